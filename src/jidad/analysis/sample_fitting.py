"""Fitting a posterior to experiments that have been played already, by whatever protocol."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.analysis.fitting import begun
from jidad.methods.recipes import EncoderRecipe, Recipe, optimiser_for
from jidad.networks.bundle import Head
from jidad.networks.reader import memory_after
from jidad.optimisation.budgets import annealed
from jidad.optimisation.fitting import Chunk, advancing, best_of, fit, scorer
from jidad.problem.history import History, Sample, Theta
from jidad.problem.task import Task
from jidad.runtime.compiling import LEAST_EFFORT, jit, step_options

_RECIPE = Recipe(encoder=EncoderRecipe(hidden=(64,), width=32, anchors=4), optimiser="soap")
_MOST_STEPS, _CHUNKS = 3000, 16
_CUTS = 3  # of each history in a batch, beside its last


class _Examples(NamedTuple):
    z: Array
    theta: Theta
    history: History
    cuts: Any  # the numbers of steps after which the posterior matters
    held: Any  # whether to draw from the tenth that is held out


def fit_to_sample(
    key: PRNGKeyArray, task: Task, head: Head, sample: Sample, cuts: np.ndarray
) -> Head:
    """The head, which is built first if it is empty, as it did best on experiments held out."""
    z, count = _encoded(head.target, sample.theta), len(sample.history.designs)
    examples = jax.device_put(_Examples(z, sample.theta, sample.history, cuts, np.bool_(False)))
    advance = advancing(
        _Objective(), optimiser_for(_RECIPE), step_options(_RECIPE.batch, quick=True)
    )
    start, steps = begun(key, head, task, _RECIPE), min(_MOST_STEPS, 300 + count // 2)
    chunks = (Chunk(steps // _CHUNKS, annealed(i / _CHUNKS), examples) for i in range(_CHUNKS))
    batches = int(np.clip(count // (5 * _RECIPE.batch), 2, 16))
    score = scorer(advance, start, batches, examples._replace(held=np.bool_(True)))
    return best_of(start, fit(advance, start, chunks), score).networks


@functools.partial(jit, static_argnums=0, options=LEAST_EFFORT)
def _encoded(target: Any, thetas: Theta) -> Array:
    return jax.vmap(target.encode)(thetas)


@dataclasses.dataclass(frozen=True)
class _Objective:
    """The mean log density of the truth, after the last cut and after a few others."""

    def __call__(self, head: Any, key: PRNGKeyArray, examples: _Examples) -> Array:
        def one(z: Array, theta: Theta, history: History, cut: Array) -> Array:
            memories = head.reader.read(history, theta)

            def log_density(steps: Array) -> Array:
                summary = head.reader.summarise(memory_after(steps, *memories))
                return head.posterior(summary).log_prob(z)

            return jax.vmap(log_density)(jnp.append(cut, examples.cuts[-1])).mean()

        (row_key, cut_key), count = jax.random.split(key), len(examples.z)
        first, end = jnp.where(
            examples.held, jnp.array([0, count // 10]), jnp.array([count // 10, count])
        )
        rows = jax.random.randint(row_key, (_RECIPE.batch,), first, end)
        cuts = jax.random.choice(
            cut_key, examples.cuts, (_RECIPE.batch, min(_CUTS, len(examples.cuts) - 1))
        )
        z, theta, history = jax.tree.map(lambda leaf: leaf[rows], examples[:3])
        return jax.vmap(one)(z, theta, history, cuts).mean()
