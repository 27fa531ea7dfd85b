"""Checks of a run's posteriors."""

import functools
from typing import Any

import jax
import numpy as np

import jidad
from defaults.scores import KEY, mean_and_error, played
from jidad.analysis.calibration import simulated_posteriors
from jidad.analysis.inference import Inference
from problems import plates


def coverage_of(run: jidad.Run, count: int) -> dict[str, Any]:
    """That of 90% intervals, at the policy's own designs and at random ones."""

    def anywhere(key: jax.Array, design: jax.Array) -> jax.Array:
        return run.task.design_space.sample(key, 1)[0]

    calibrate = functools.partial(run.calibrate, experiments=count, draws=2048, seed=KEY)
    return {"own": calibrate().coverage(), "random": calibrate(move=anywhere).coverage()}


def errors_of(run: jidad.Run, count: int) -> dict[str, Any]:
    """For each parameter, the squared error of the run's own posterior mean: mean, se, median."""
    contents = run._contents
    by_belief = run._record.standings and run._record.standings.prefers_likelihood(False, False)
    how = Inference.best(contents.problem, run.networks, run.bound, True, bool(by_belief))
    cases = simulated_posteriors(jax.random.key(KEY), how, run.networks, count, run.horizon, 2048)
    table = [{n: (m.mean - truths[n]) ** 2 for n, m in found.items()} for truths, found in cases]
    squares = {name: np.array([row[name] for row in table]) for name in table[0]}
    squares = {name: values[~np.isnan(values)] for name, values in squares.items()}
    return {"squared": {n: (*mean_and_error(v), float(np.median(v))) for n, v in squares.items()}}


def ec50_of(run: jidad.Run, count: int) -> dict[str, Any]:
    """How often a live EC50 is within 20%, and how its intervals compare with exact ones.

    Each plate's wells are told in a random order.
    """
    random, stages, rows = np.random.default_rng(KEY), run.task.stages.index, []
    series = played(run.model, plates.Series(run.task), count)
    for (theta, history), (_, usual) in zip(
        played(run.model, run.policy, count), series, strict=True
    ):
        order = np.lexsort([random.random(len(stages)), stages])
        found = run.start(jidad.History(*(part[order] for part in history))).posterior(draws=4096)
        (low, high), (mean, *ends) = found.intervals()["ec50"], plates.summary(run.task, history)
        means = found.mean()["ec50"], mean, plates.summary(run.task, usual)[0]
        close = abs(np.array(means) / theta["ec50"] - 1) < 0.2
        rows.append(
            [*close, low < theta["ec50"] < high, np.log(high / low) / np.log(ends[1] / ends[0])]
        )
    names = "within", "within_by_exact", "within_by_series", "covered", "width"
    columns = dict(zip(names, np.array(rows).T, strict=True))
    columns["width_within"] = abs(columns["width"] - 1) < 0.15
    return {name: mean_and_error(column) for name, column in columns.items()}


CHECKS = {"coverage": coverage_of, "errors": errors_of, "ec50": ec50_of}


def lacking(record: dict[str, Any], wanted: dict[str, int]) -> dict[str, int]:
    """The checks that a record does not have on so many experiments."""
    return {c: count for c, count in wanted.items() if count > record.get(c, {}).get("count", 0)}
