"""Forecasts and pilots beside exact answers, with no likelihood given.

    python benchmarks planning [--only TEXT] [--seeds 1 2 3]

The plates also draw docs/forecast.png. Runs are kept, so that only the forecasts are made again.
"""

import functools
import math
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any

import cyclopts
import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from matplotlib.figure import Figure

import jidad
from harness.records import ROOT, RUNS, write_record
from jidad.planning.protocols import Played, play_all, protocols_for
from jidad.planning.tables import of_length
from jidad.rollouts.scan import simulate_in_parts
from jidad.runs import actions
from problems import plates

_KEY = jax.random.key(2027)
_NOISE, _WITHIN = 0.5, {"level": 0.25, "slope": 0.4}
_SERIES = np.tile(np.linspace(-1, 1, 5), 4)
_DILUTIONS = np.tile(math.sqrt(1e-9 * 1e-4) * 6.0 ** (np.arange(8) - 3.5), 6)


def line() -> jidad.Model:
    def simulate(key: jax.Array, theta: Any, x: jax.Array) -> jax.Array:
        return theta["level"] + theta["slope"] * x + _NOISE * jax.random.normal(key)

    prior = {"level": scipy.stats.norm(), "slope": scipy.stats.norm()}
    return jidad.Model(prior=prior, simulate=simulate, design_space=jidad.Box(-1.0, 1.0))


def chance_on_line(designs: np.ndarray) -> np.ndarray:
    """After each step. Given the designs, the errors are normal with the posterior's covariance."""
    rows = np.stack([np.ones_like(designs), designs], axis=-1)
    covariances = np.linalg.inv(
        np.eye(2) + np.cumsum(rows[..., None] * rows[..., None, :], -3) / _NOISE**2
    )
    (a, b), (_, c) = np.moveaxis(covariances[..., None], (-3, -2), (0, 1))
    levels = _WITHIN["level"] * (np.arange(100) - 49.5) / 50
    slopes = scipy.stats.norm(b / a * levels, np.sqrt(c - b**2 / a))
    inside = slopes.cdf(_WITHIN["slope"]) - slopes.cdf(-_WITHIN["slope"])
    return 2 * _WITHIN["level"] * np.mean(scipy.stats.norm(0, np.sqrt(a)).pdf(levels) * inside, -1)


def forecast_line(seed: int) -> dict[str, Any]:
    run = trained("line", line(), 10, seed, minutes=0.5)
    designs = simulate_in_parts(_KEY, run.model, run.policy, 256).history.designs
    exact = [chance_on_line(np.float64(designs)).mean(axis=0), chance_on_line(_SERIES)]
    return beside(run, _WITHIN, _SERIES, exact)[1]


def forecast_plates(seed: int) -> dict[str, Any]:
    run = trained("plates", plates.hill(), 24, seed, minutes=3, stages=3, target=["ec50"])

    def exact(played: Played) -> np.ndarray:
        (thetas, histories, _), chances = played.sample, np.full(played.task.horizon, np.nan)
        for steps in range(8, len(chances) + 1, 8):
            summary = functools.partial(plates.summary, of_length(run.task, steps))
            with ThreadPoolExecutor(2) as threads:
                found = threads.map(summary, map(jidad.History, *(h[:, :steps] for h in histories)))
            means = np.array([mean for mean, *_ in found])
            chances[steps - 1] = np.mean(abs(means / thetas["ec50"] - 1) <= 0.2)
        return chances

    # These are the forecast's own experiments, so that the luck of the draw is no part of a gap.
    protocols, contents = (
        protocols_for(run.task, {"": run.policy, "series": _DILUTIONS}),
        run._contents,
    )
    key = jax.random.split(contents.key("forecast"))[0]
    played = play_all(key, contents.problem_for(actions.FORECAST).simulator, protocols, 2000)
    plan, record = beside(run, {"ec50": "20%"}, _DILUTIONS, list(map(exact, played.values())))
    if seed == 1:
        figure = Figure((6, 3.8), dpi=130, layout="constrained")
        jidad.plots.forecast(plan, figure.subplots()).set_xlabel("Wells, at eight to a plate")
        figure.savefig(ROOT / "docs" / "forecast.png")
    return record


def trained(name: str, model: Any, horizon: int, seed: int, **options: Any) -> jidad.Run:
    out = RUNS / "planning" / f"{name}_seed{seed}"
    out.parent.mkdir(parents=True, exist_ok=True)
    return jidad.train(model, horizon, seed=seed, out=out, resume=True, progress=False, **options)


def beside(
    run: jidad.Run, within: Any, series: np.ndarray, exact: list[np.ndarray]
) -> tuple[jidad.Forecast, dict[str, Any]]:
    """The forecast with the series, and a record of it and of the policy's alone."""
    record: dict[str, Any] = {"curves": {}, "seconds": {}}
    for case, against in ("alone", None), ("beside", {"Fixed series": series}):
        jax.clear_caches()
        began = time.monotonic()
        plan = run.forecast(within, against)
        record["seconds"][case] = round(time.monotonic() - began, 1)
        for (name, chance), truth in zip(plan.chance.items(), exact, strict=False):
            steps = np.flatnonzero(~np.isnan(truth))
            curves = steps + 1, chance[steps], plan.chance_se[name][steps], truth[steps]
            record["curves"][f"{name}, {case}"] = np.round(curves, 4).tolist()
    return plan, record | {"needed": plan.needed(0.8)}


def pilot_on_line(seed: int) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    rows = np.c_[np.ones(12), random.uniform(0, 1, 12)]
    outcomes = rows @ random.normal(size=2) + _NOISE * random.normal(size=12)
    covariance = np.linalg.inv(np.eye(2) + rows.T @ rows / _NOISE**2)
    means, sds = covariance @ rows.T @ outcomes / _NOISE**2, np.sqrt(np.diag(covariance))
    return piloted(line(), jidad.History(rows[:, 1], outcomes), seed, means, sds)


def pilot_on_counts(seed: int) -> dict[str, Any]:
    """Colonies that survive a dose, from a simulator in NumPy."""

    def mean(theta: Any, dose: Any) -> Any:
        return theta["plated"] * np.exp(-theta["kill"] * dose)

    prior = {"kill": scipy.stats.lognorm(0.8, scale=0.5), "plated": scipy.stats.uniform(50, 250)}
    model = jidad.BlackBox(
        prior=prior,
        simulate=lambda rng, theta, dose: rng.poisson(mean(theta, dose)),
        design_space=jidad.Box(0.0, 8.0),
    )
    random, doses = np.random.default_rng(seed), np.array([0.0, 1, 1, 2, 4, 6])
    counts = random.poisson(mean({n: p.rvs(random_state=random) for n, p in prior.items()}, doses))
    shares = (np.arange(1500) + 0.5) / 1500
    grid = dict(zip(prior, np.meshgrid(*(p.ppf(shares) for p in prior.values())), strict=True))
    logs = sum(
        scipy.stats.poisson.logpmf(n, mean(grid, x)) for x, n in zip(doses, counts, strict=True)
    )
    weights = scipy.special.softmax(logs)
    means = np.array([np.sum(weights * values) for values in grid.values()])
    sds = np.sqrt(
        [np.sum(weights * (v - m) ** 2) for v, m in zip(grid.values(), means, strict=True)]
    )
    return piloted(model, jidad.History(doses, counts), seed, means, sds, simulations=20_000)


def pilot_on_tank(seed: int) -> dict[str, Any]:
    """A level that drifts, and is pushed by each design. It is hidden, and read with noise."""

    def simulate(key: jax.Array, theta: Any, push: jax.Array, level: jax.Array) -> Any:
        wander, noise = 0.3 * jax.random.normal(key, (2,))
        level = level + theta["drift"] + theta["gain"] * push + wander
        return level + noise, level

    model = jidad.StatefulModel(
        prior={"drift": scipy.stats.norm(), "gain": scipy.stats.norm()},
        initial_state=lambda key, theta: jnp.zeros(()),
        simulate=simulate,
        design_space=jidad.Box(-1.0, 1.0),
    )
    random, sums = np.random.default_rng(seed), np.tri(6)
    pushes = random.uniform(-1, 1, 6)
    rows, noise = sums @ np.c_[np.ones(6), pushes], 0.09 * (sums @ sums.T + np.eye(6))
    outcomes = random.multivariate_normal(rows @ random.normal(size=2), noise)
    covariance = np.linalg.inv(np.eye(2) + rows.T @ np.linalg.solve(noise, rows))
    means = covariance @ rows.T @ np.linalg.solve(noise, outcomes)
    return piloted(
        model, jidad.History(pushes, outcomes), seed, means, np.sqrt(np.diag(covariance))
    )


def piloted(
    model: Any, pilot: jidad.History, seed: int, means: Any, sds: Any, **options: Any
) -> dict[str, Any]:
    """The posterior of a run before any step of its own, beside the pilot's exact one."""
    began = time.monotonic()
    run = jidad.train(model, 4, pilot=pilot, seed=seed, steps=299, progress=False, **options)
    seconds, posterior = time.monotonic() - began, run.start().posterior()
    ours = [np.array(list(figures.values())) for figures in (posterior.mean(), posterior.sd())]
    shifts, ratios = (ours[0] - means) / sds, ours[1] / sds
    return {"shifts": shifts.tolist(), "ratios": ratios.tolist(), "seconds": round(seconds, 1)}


CASES: dict[str, Callable[[int], dict[str, Any]]] = {
    "forecast-line": forecast_line,
    "forecast-plates": forecast_plates,
    "pilot-line": pilot_on_line,
    "pilot-counts": pilot_on_counts,
    "pilot-tank": pilot_on_tank,
}


def main(
    *,
    only: str = "",
    seeds: Annotated[list[int] | None, cyclopts.Parameter(consume_multiple=True)] = None,
) -> None:
    """Measure forecasts and pilots.

    Args:
        only: Run just the cases whose names match this regular expression.
        seeds: Those to train with; by default 1.
    """
    for name in (name for name in CASES if re.search(only, name)):
        for seed in seeds or [1]:
            write_record(f"planning_{name}_seed{seed}", CASES[name](seed))
