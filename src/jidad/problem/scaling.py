"""Outcomes as numbers of order one, whatever their unit and however many decades they span."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_DECADES = 17  # the most that 32 bits can show, since the slope of asinh squares its argument

_CROWDED = 0.35  # of the sizes below some size, in its lowest tenth. An even spread puts 0.1 there


@dataclasses.dataclass(frozen=True)
class OutcomeScaling:
    """Shows each element of an outcome twice, in ways that do not depend on its unit.

    One view is linear in the bulk and logarithmic in the tails. The other is logarithmic down to
    `small`, for outcomes such as counts, where 0 against 5 matters more than 400 against 405.
    A share that crowds both 0 and 1 is first turned into its `logit`.
    """

    center: tuple[float, ...]
    scale: tuple[float, ...]
    small: tuple[float, ...]
    log_center: tuple[float, ...]
    log_scale: tuple[float, ...]
    logit: tuple[bool, ...] = ()

    def __call__(self, outcome: Array) -> Float[Array, " features"]:
        center, scale, small, log_center, log_scale = np.array(dataclasses.astuple(self)[:5])
        outcome = outcome.ravel().astype(float)
        if self.logit:
            share = jnp.clip(outcome, 1e-30, 1 - 2.0**-24)
            outcome = jnp.where(np.array(self.logit), jnp.log(share / (1 - share)), outcome)
        linear = 4 * _asinh((outcome - center) / (4 * scale))
        return jnp.concatenate([linear, (_asinh(outcome / small) - log_center) / log_scale])


def fit_scaling(table: np.ndarray) -> OutcomeScaling:
    crowded = np.minimum((table < 1e-3).mean(axis=0), (table > 1 - 1e-3).mean(axis=0)) > 0.05
    logit = crowded & ((table > 0) & (table < 1)).all(axis=0)
    share = np.where(logit, table, 0.5)
    table = np.where(logit, np.log(share / (1 - share)), table)
    center, scale = _center_and_scale(table)
    lower, upper = np.quantile(abs(table), [0.25, 0.95], axis=0)
    small = np.maximum(lower, 3e-3 * np.minimum(upper, 30 * scale))
    small = np.array(list(map(_finest_size, table.T, np.where(small > 0, small, scale))))
    parts = (center, scale, small, *_center_and_scale(np.arcsinh(table / small)))
    return OutcomeScaling(
        *(tuple(part.tolist()) for part in (*parts, *[logit] * bool(logit.any())))
    )


def _finest_size(values: np.ndarray, usual: float) -> float:
    """The size below which values need not be told apart by their ratios.

    It is the `usual` one, unless they go on spreading over the decades below that.
    """
    sizes, size = abs(values[values != 0]), usual
    while (sizes < size / 10).sum() > max(_CROWDED * (sizes < size).sum(), 0.05 * len(values)):
        size /= 10
    return usual if size == usual else max(size / 30, min(usual, sizes.max() / 10.0**_DECADES))


def _center_and_scale(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation, with the outer 1% drawn in unless that is all there is."""
    trimmed = np.clip(table, *np.quantile(table, [0.01, 0.99], axis=0))
    scale = np.where(np.ptp(trimmed, axis=0) > 0, trimmed.std(axis=0), table.std(axis=0))
    constant = np.where(table[0] == 0, 1.0, abs(table[0]))
    return trimmed.mean(axis=0), np.where(np.ptp(table, axis=0) > 0, scale, constant)


def _asinh(x: Array) -> Array:
    return jnp.arcsinh(jnp.clip(x, -1e18, 1e18))
