"""What one count of an SIR outbreak can tell, found with histograms and no critic.

    python benchmarks single-count

It sets the day that the default policy chooses for T=1 beside other days.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import rel_entr

import jidad
from harness.records import write_record
from paper.cells import SIR

OTHER_DAYS = (20.0, 30.0, 50.0, 60.0)
THETAS = 4096
EPIDEMICS = 512  # for each theta
BINS = np.arange(0, 23, 0.2) ** 2  # a count's noise grows as its square root


def histograms(key: jax.Array, model: jidad.StatefulModel, days: np.ndarray) -> jax.Array:
    """Draws a theta, and bins the number infected in its outbreaks on each day."""
    theta_key, paths_key = jax.random.split(key)
    theta = model.prior.sample(seed=theta_key)

    def epidemic(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, last, *keys = jax.random.split(key, 2 + len(days))
        state, counts = model.initial_state(first, theta), []
        for day_key, day in zip(keys, days, strict=True):
            count, state = model.fine_simulate(day_key, theta, jnp.asarray(day), state)
            counts.append(count)
        return jnp.stack(counts), model.subsets["outbreaks"](last, theta, state)

    counts, kept = jax.vmap(epidemic)(jax.random.split(paths_key, EPIDEMICS))
    return jax.vmap(lambda day: jnp.histogram(day, BINS, weights=1.0 * kept)[0])(counts.T)


def information(table: np.ndarray) -> tuple[float, float]:
    """The mutual information of a table's rows and columns, and its standard error over rows."""
    sizes = table.sum(axis=1)
    totals = rel_entr(table, np.outer(sizes, table.sum(axis=0) / sizes.sum())).sum(axis=1)
    totals -= np.maximum(np.count_nonzero(table, axis=1) - 1, 0) / 2  # Miller and Madow's bias
    mean = totals.sum() / sizes.sum()
    return mean, np.linalg.norm(totals - mean * sizes) / sizes.sum()


def main() -> None:
    cell, model = replace(SIR, horizon=1), jidad.models.sir()
    run = cell.train(model)
    chosen = float(run.start().ask())
    days = np.sort([chosen, *OTHER_DAYS])
    one = jax.jit(lambda key: histograms(key, model, days))
    tables = np.stack([one(key) for key in jax.random.split(jax.random.key(0), THETAS)], axis=1)
    rows = [[day, *information(t.astype(float))] for day, t in zip(days, tables, strict=True)]
    write_record("single_count", {"run": cell.name, "chosen": chosen, "days": rows})
