"""From a judge's posterior means to a `Forecast`."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jidad.bench.costs import varying_cost
from jidad.planning.forecasts import Costs, Errors, Forecast
from jidad.planning.goals import Goals, RightCall
from jidad.planning.judges import Judge
from jidad.planning.protocols import Played
from jidad.problem.costs import Prices
from jidad.problem.history import Theta
from jidad.runtime.compiling import LEAST_EFFORT, jit

_AMOUNTS = 200  # along a curve of costs, where experiments differ in what they spend


class _Scores(NamedTuple):
    reached: np.ndarray  # by experiment, and after 0, 1, ... steps
    error: dict[str, Errors]
    relative_error: dict[str, Errors]


def truths_of(goals: Goals, thetas: Theta) -> np.ndarray:
    """The moments of the parameters that experiments were simulated with."""
    derived = goals.target.exact.beyond(thetas)[0][1] if goals.target else None
    return np.asarray(jit(jax.vmap(goals.moments), options=LEAST_EFFORT)(thetas, derived))


def forecast_of(
    judge: Judge,
    played: Mapping[str, Played],
    goals: Goals,
    truths: np.ndarray,
    prices: Prices | None,
) -> Forecast:
    scores = {
        n: _scores(one, goals, judge.means(n, one, goals), truths) for n, one in played.items()
    }
    return Forecast(
        goal=str(goals),
        experiments=len(truths),
        chance={name: one.reached[:, 1:].mean(axis=0) for name, one in scores.items()},
        error={name: one.error for name, one in scores.items()},
        relative_error={name: one.relative_error for name, one in scores.items()},
        stages={name: one.task.stages.sizes for name, one in played.items()},
        cost={n: _costs(prices, played[n], one.reached) for n, one in scores.items() if prices},
        judge=str(judge),
    )


def _scores(played: Played, goals: Goals, means: np.ndarray, truths: np.ndarray) -> _Scores:
    stages, steps = played.task.stages, np.arange(played.task.horizon + 1)
    closed = np.where(steps < played.steps[:, None], np.r_[stages.index, 0], len(stages))
    means = np.take_along_axis(means, closed[..., None], axis=1)
    scores = _Scores(np.ones(closed.shape, bool), {}, {})
    for goal, ours, true in zip(goals.each, goals.split(means), goals.split(truths), strict=True):
        applies, name = ~np.isnan(true[:, 0]), goal.column.name  # not if another rival is true
        errors = np.nan_to_num(goal.errors(ours, true[:, None])[applies], nan=np.inf)
        if not isinstance(goal, RightCall):
            scores.error[name] = _medians(errors[:, 1:])
        if goal.relative:
            errors = errors / np.maximum(abs(true[applies]), 1e-300)
            scores.relative_error[name] = _medians(errors[:, 1:])
        scores.reached[applies] &= errors <= goal.tolerance
    return scores


def _medians(errors: np.ndarray) -> Errors:
    """The rank of a median has a standard error of half the root of the count."""
    if not len(errors):
        return Errors(*np.full((2, errors.shape[1]), np.nan))
    shares = 0.5 + np.array([-0.5, 0, 0.5]) / math.sqrt(len(errors))
    low, median, high = np.quantile(errors, shares, axis=0, method="nearest")
    return Errors(median, (high - low) / 2)


def _costs(prices: Prices, played: Played, reached: np.ndarray) -> Costs:
    designs, horizon = played.sample.history.designs, played.task.horizon
    flat = np.moveaxis(designs.reshape(len(designs), horizon, -1).astype(float), -1, 0)
    each = prices.each + varying_cost(prices, flat, np.roll(flat, 1, -1), np.arange(horizon) > 0)
    counts = np.arange(horizon) < played.steps[:, None]
    totals = np.cumsum(each * counts, axis=1)
    spent = np.unique(totals[0, played.task.stages.closes])
    if not np.allclose(totals, totals[0]):
        spent = np.linspace(0, played.task.spend or totals.max(), _AMOUNTS + 1)[1:]
    paid = [np.sum(totals <= amount * (1 + 1e-6), axis=1) for amount in spent]
    return Costs(spent, reached[np.arange(len(designs)), np.array(paid)].mean(axis=1))
