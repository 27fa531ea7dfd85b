"""A dose-response curve on plates of eight wells, with its exact posterior and the usual protocol.

Given the EC50 and the slope, readings are linear in the curve's two ends and in the plates'
offsets. So those integrate out in closed form, and the other two go on a grid.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jaxtyping import Array, PRNGKeyArray

import jidad
from jidad.networks import Memory, RandomPolicy
from jidad.problem.task import Task

NOISE, OFFSET, ENDS, SLOPES = 4.6, 5.0, 10.0, 0.35  # standard deviations
LOG_EC50 = np.log(1e-9) + np.log(1e5) * (np.arange(1000) + 0.5) / 1000
_LOG_SLOPES = np.linspace(-4, 4, 33)  # in standard deviations


def hill(offsets: bool = True) -> jidad.Model:
    def simulate(key: PRNGKeyArray, theta: Any, dose: Array) -> Array:
        share = jax.nn.sigmoid(-theta["hill"] * jnp.log(dose / theta["ec50"]))
        curve = theta["bottom"] + (theta["top"] - theta["bottom"]) * share
        return curve + theta.get("offset", 0.0) + NOISE * jax.random.normal(key)

    prior = {
        "ec50": scipy.stats.loguniform(1e-9, 1e-4),
        "hill": scipy.stats.lognorm(SLOPES),
        "top": scipy.stats.norm(100, ENDS),
        "bottom": scipy.stats.norm(0, ENDS),
    }
    fresh = {"offset": scipy.stats.norm(0, OFFSET)} if offsets else {}
    space = jidad.Box(1e-10, 1e-3, log=True)
    return jidad.Model(
        prior=prior | fresh, simulate=simulate, design_space=space, per_stage=list(fresh)
    )


class Series(RandomPolicy):
    """Eight dilutions of 1 in 6 about the middle of the prior, again and again."""

    def start(self, key: PRNGKeyArray) -> Memory:
        doses = math.sqrt(1e-9 * 1e-4) * 6.0 ** (np.arange(self.task.horizon) % 8 - 3.5)
        return Memory.empty(self.task, jnp.asarray(doses, float))


def posterior(task: Task, history: jidad.History) -> np.ndarray:
    """The probability of each of `LOG_EC50`."""
    doses, readings = (np.asarray(rows, float) for rows in history)
    together = task.stages.index == task.stages.index[:, None]
    covariance = NOISE**2 * np.eye(len(doses)) + bool(task.per_stage) * OFFSET**2 * together
    whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
    slopes = np.exp(SLOPES * _LOG_SLOPES)[:, None, None]
    share = 1 / (1 + np.exp(slopes * (np.log(doses) - LOG_EC50[:, None])))
    top, ones = share @ whitener, whitener.sum(axis=0)
    errors, top, bottom = readings @ whitener - 100 * top, ENDS * top, ENDS * (ones - top)
    a, b, c = 1 + np.vecdot(top, top), np.vecdot(top, bottom), 1 + np.vecdot(bottom, bottom)
    u, v, determinant = np.vecdot(top, errors), np.vecdot(bottom, errors), a * c - b**2
    explained = (c * u**2 - 2 * b * u * v + a * v**2) / determinant
    logs = explained - np.vecdot(errors, errors) - np.log(determinant) - _LOG_SLOPES[:, None] ** 2
    weights = np.exp((logs - logs.max()) / 2).sum(axis=0)
    return weights / weights.sum()


def gain(task: Task, history: jidad.History) -> float:
    """The divergence of the EC50's posterior from its prior."""
    return math.log(len(LOG_EC50)) - scipy.stats.entropy(posterior(task, history))


def summary(task: Task, history: jidad.History) -> tuple[float, float, float]:
    """The EC50's posterior mean, and the ends of its 90% interval."""
    weights = posterior(task, history)
    ends = np.interp([0.05, 0.95], np.cumsum(weights) - weights / 2, LOG_EC50)
    return weights @ np.exp(LOG_EC50), *np.exp(ends)
