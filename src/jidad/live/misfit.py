"""Testing a whole history against what was predicted for each reading before it came.

If the model is right, each reading's rank among its predictions is uniform, whatever went before
and however the design was chosen (Dawid, 1984). So sums of scores of the ranks stay near zero. We
keep several for each element of the outcome: for a shift, a trend, a wrong shape in the design, and
too much scatter. A discrete reading stands for a range of ranks, and scores its mean over that.
"""

import math
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidad.problem.spaces import Past
from jidad.problem.task import Task

Ranks = Float[Array, "2 elements"]  # the chances of a lower reading, and of one no higher

FALSE_ALARMS = 0.005  # the share of sound experiments that a limit is set to let fail
_FEATURES = 8  # of a design, at most
_SHIFT_SLACK, _SCATTER_SLACK = 0.04, 0.08  # steady errors of prediction that are let pass, in sds
_RAREST = 0.003  # no reading counts as further out, so that none can pass the limit by itself
_NODES, _SHARES = (x[:, None].astype("f") / 2 for x in np.polynomial.legendre.leggauss(4))


class Tally(NamedTuple):
    """Running sums, over the readings that were not lost."""

    scores: Float[Array, "tests elements"]
    variances: Float[Array, "tests elements"]
    slack: Float[Array, "tests elements"]
    features: Float[Array, " features"]  # the mean of the designs' so far

    @staticmethod
    def empty(task: Task) -> "Tally":
        space = task.design_space
        count = jax.eval_shape(lambda: _features(task, space.example(), space.origin())).size
        sums = jnp.zeros((2 * count + 3, len(task.outcome_columns)), jnp.float32)
        return Tally(sums, sums, sums, jnp.zeros(count, jnp.float32))

    def after(self, task: Task, step: Array, design: Array, past: Past, ranks: Ranks) -> "Tally":
        """With one more step, counted from 0. An element whose ranks are NaN is left out."""
        count, away = step.astype(jnp.float32) + 1, _features(task, design, past) - self.features
        shape = jnp.append(1.0, jnp.where(step > 0, away, 0))
        weights = jnp.concatenate([shape, shape * count / task.horizon])[:, None]
        seen = ~jnp.isnan(ranks[0])
        low, high = jnp.where(seen, ranks, 0.5)
        normal = _probit(jnp.clip(low + (high - low) * (_NODES + 0.5), _RAREST, 1 - _RAREST))
        shift, shift_variance = _moments(normal)
        scatter, scatter_variance = _moments((abs(normal) - 0.798) / 0.603)

        def added(sums: Array, shifts: Array, scatters: Array | float) -> Array:
            return (sums + jnp.vstack([shifts * seen, scatters * seen])).astype(jnp.float32)

        return Tally(
            added(self.scores, weights * shift, scatter),
            added(self.variances, weights**2 * shift_variance, scatter_variance),
            added(self.slack, abs(weights) * _SHIFT_SLACK, _SCATTER_SLACK),
            self.features + away / count,
        )

    def excess(self) -> Float[Array, " elements"]:
        """The furthest that any sum is from zero, in sds. Too little scatter does not count."""
        each = self.scores / jnp.sqrt(self.variances + self.slack**2 + 1e-12)
        return jnp.maximum(abs(each[:-1]).max(axis=0), each[-1])

    def least_limit(self, horizon: int) -> float:
        """On `excess`, for perfect predictions. Looks at a running sum count as 3 per e-fold."""
        looks = min(horizon, 1 + 3 * math.log(horizon))
        return -statistics.NormalDist().inv_cdf(FALSE_ALARMS / (2 * self.scores.size * looks))


def _features(task: Task, design: Array, past: Past) -> Array:
    return task.design_space.features(design, past)[:_FEATURES].astype(jnp.float32)


def _probit(share: Array) -> Array:
    """Tukey's approximation to the normal quantile, which an export can hold."""
    return 4.91 * (jnp.exp(0.14 * jnp.log(share)) - jnp.exp(0.14 * jnp.log(1 - share)))


def _moments(scores: Float[Array, "nodes elements"]) -> tuple[Array, Array]:
    """A score's mean over a range of ranks, and an unbiased estimate of that mean's variance."""
    mean = (_SHARES * scores).sum(axis=0)
    return mean, jnp.maximum(1 - (_SHARES * (scores - mean) ** 2).sum(axis=0), 0)
