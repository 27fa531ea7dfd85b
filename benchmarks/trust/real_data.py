"""Posteriors with no likelihood, on published data and on designs that people choose.

    python benchmarks real-data puromycin|oxygen

The data are R's `Puromycin` (Treloar, 1974) and `BOD` (Marske, 1967), both by way of Bates and
Watts, Nonlinear Regression Analysis and Its Applications (1988).
"""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jidad
from harness.records import RUNS, write_record
from jidad.rollouts.experimenters import Detouring, Experimenter, Losing
from jidad.rollouts.scan import simulate
from problems.questions import gaussian

CONCENTRATIONS = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
SERIES = {
    "puromycin": {
        "treated": (CONCENTRATIONS, [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]),
        "untreated": (CONCENTRATIONS[:11], [67, 51, 84, 86, 98, 115, 131, 124, 144, 158, 160]),
    },
    "oxygen": {"demand": ([1, 2, 3, 4, 5, 7], [8.3, 10.3, 19.0, 16.0, 15.6, 19.8])},
}
NOISE = {"puromycin": 11.0, "oxygen": 2.5}
MODELS = {
    "puromycin": gaussian(
        lambda theta, conc: (theta["Vm"] * conc / (theta["K"] + conc), NOISE["puromycin"]),
        prior={"Vm": scipy.stats.uniform(50, 300), "K": scipy.stats.lognorm(1.0, scale=0.1)},
        design_space=jidad.Box(0.0, 1.2),
    ),
    # The limit censors many simulated readings, and none of the real ones.
    "oxygen": gaussian(
        lambda theta, day: (-theta["total"] * jnp.expm1(-theta["rate"] * day), NOISE["oxygen"]),
        prior={"total": scipy.stats.uniform(5, 35), "rate": scipy.stats.lognorm(0.7, scale=0.4)},
        design_space=jidad.Box(0.0, 8.0),
        limits={"outcome": (6.0, None)},
    ),
}
EXPERIMENTS = 4000


def against_exact(run: jidad.Run, model: jidad.Model, name: str) -> Iterator[dict[str, Any]]:
    """Each series in both orders, beside a million draws of the prior weighted exactly."""
    thetas = jax.jit(lambda key: model.sample_thetas(key, 1_000_000))(jax.random.key(0))
    weigh = jax.jit(jax.vmap(model.log_likelihood, (None, 0, None)))
    for series, rows in SERIES[name].items():
        designs, outcomes = np.array(rows, float)
        logs = sum(weigh(y, thetas, x) for x, y in zip(designs, outcomes, strict=True))
        weights = np.asarray(jax.nn.softmax(logs), float)
        for order, step in {"as published": 1, "reversed": -1}.items():
            live = run.start(jidad.History(designs[::step], outcomes[::step]))
            posterior = live.posterior()
            for parameter, draws in thetas.items():
                mean = np.average(draws, weights=weights)
                yield {
                    "series": f"{series}, {order}",
                    "parameter": parameter,
                    "exact": [
                        mean,
                        np.average((np.asarray(draws) - mean) ** 2, weights=weights) ** 0.5,
                    ],
                    "learnt": [posterior.mean()[parameter], posterior.sd()[parameter]],
                    "unusual": live.unusual,
                }


def coverage(run: jidad.Run, model: jidad.Model) -> dict[str, dict[str, float]]:
    rng, shape = np.random.default_rng(0), (EXPERIMENTS, run.horizon)
    top, always = model.design_space.high.item(), np.ones(shape, bool)
    series = np.linspace(top / run.horizon, top, run.horizon), top / 1.5 ** np.arange(run.horizon)
    lost = np.random.default_rng(1).random(shape) < 0.2
    cases = {
        "the policy": Experimenter(),
        "even steps": Detouring(Experimenter(), series[0] * always, always),
        "dilutions": Detouring(Experimenter(), series[1] * always, always),
        "random designs": Detouring(Experimenter(), top * rng.random(shape), always),
        "a fifth lost": Losing(Experimenter(), lost),
    }
    networks, coordinates = run.networks, run.task.coordinates

    @jax.jit
    @jax.vmap
    def ranks(key: jax.Array, theta: Any, history: jidad.History) -> jax.Array:
        mixture = networks.posterior(networks.reader.summarise(networks.reader.read(history)[0]))
        return (mixture.sample(key, 1000)[0] < coordinates.encode(theta)).mean(axis=0)

    found, keys = {}, jax.random.split(jax.random.key(1), EXPERIMENTS)
    for case, hands in cases.items():
        theta, history, _ = simulate(jax.random.key(2), model, run.policy, EXPERIMENTS, hands)
        if isinstance(hands, Losing):
            history = history._replace(outcomes=np.where(lost, np.nan, history.outcomes))
        by_name = zip(coordinates.columns, np.transpose(ranks(keys, theta, history)), strict=True)
        found[case] = jidad.Calibration({c.name: each for c, each in by_name}).coverage()
    return found


def alarms(run: jidad.Run, model: jidad.Model, noise: float) -> dict[str, float]:
    """On the policy's histories. A slip is made in one outcome of over five times the noise."""
    rng, counts = np.random.default_rng(0), dict[str, list[bool]]()
    histories = jax.device_get(simulate(jax.random.key(3), model, run.policy, 2000).history)
    for designs, outcomes in zip(*histories, strict=True):
        live, large = run.start(), np.flatnonzero(outcomes > 5 * noise)
        slip = rng.choice(large) if len(large) else None
        for step, (design, outcome) in enumerate(zip(designs, outcomes, strict=True)):
            for name, factor in {"times ten": 10, "a tenth": 0.1}.items() if step == slip else ():
                counts.setdefault(name, []).append(bool(live.outliers(factor * outcome, design)))
            live.tell(outcome, design)
        counts.setdefault("false alarms", []).append(live.unusual)
    return {name: float(np.mean(marks)) for name, marks in counts.items()}


def measure(name: str) -> None:
    model, folder = MODELS[name], RUNS / f"real_{name}"
    horizon = max(len(designs) for designs, _ in SERIES[name].values())
    implicit = dataclasses.replace(model, log_likelihood=None)
    jidad.train(implicit, horizon, minutes=2, out=folder, resume=True)
    run = jidad.load(folder)  # with no model, so that nothing is corrected or refitted
    warnings.simplefilter("ignore", jidad.JidadWarning)  # they are counted instead
    measured = {
        "steps": run.steps,
        "posteriors": list(against_exact(run, model, name)),
        "coverage": coverage(run, model),
        "alarms": alarms(run, model, NOISE[name]),
    }
    write_record(f"real_{name}", measured)


def main(*names: str) -> None:
    """Measure puromycin or oxygen; by default both."""
    for name in names or MODELS:
        measure(name)
