"""Designs that are times, each later than the last."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jidad.bench.faults import time_fault
from jidad.errors import JidadError, require_choice
from jidad.problem.spaces.base import (
    FREE_LIMIT,
    RELATIVE_SLIP,
    DesignSpace,
    Past,
    Slip,
    first_fault,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Clock:
    """The past of times that keep a gap, and so must leave room for those to come."""

    last: Array
    left: Array  # steps, the next included

    def after(self, design: Array) -> "_Clock":
        return _Clock(design.astype(self.last.dtype), self.left - 1)


class IncreasingTimes(DesignSpace):
    """Measurement times between `low` and `high`, each later than the last.

    A time is the previous one plus a sigmoid's share of what remains. Only `high` may repeat.

    Args:
        low: the start of the experiment.
        high: its end.
        random: the random policy's times, before sorting. "uniform" is uniform over the range;
            "sigmoid" squashes a uniform on (-5, 5), which favours both ends.
        span: the first and last times of the equal-interval policy. By default they are one
            interval after `low`, and `high`.
        gap: the least time between two measurements. A policy then leaves room for all that are
            still to come.

    Example:
        >>> jidad.IncreasingTimes(0, 24, gap=0.25).equal_intervals(4)
        array([ 6., 12., 18., 24.])
    """

    def __init__(
        self,
        low: float,
        high: float,
        *,
        random: str = "uniform",
        span: tuple[float, float] | None = None,
        gap: float = 0.0,
    ) -> None:
        require_choice("kind of random design", random, ("uniform", "sigmoid"))
        self._set_ends(low, high, span)
        if self.shape or not self.interval.bounded:
            raise JidadError(f"Times need two finite numbers as ends; got {low} and {high}.")
        if not 0 <= gap <= float(self.interval.extent):
            raise JidadError(f"gap must be a time from 0 to high - low; got {gap!r}.")
        self.random, self.gap = random, float(gap)
        self._width = float(self.interval.extent)
        # The least step between two times, wide enough to survive rounding to six digits.
        self.tick = 2e-5 * max(self._width, abs(float(self.low)), abs(float(self.high)))

    def arguments(self) -> dict[str, Any]:
        gap = {"gap": self.gap} if self.gap else {}
        return {**self.interval.arguments(), "random": self.random, "span": self.span, **gap}

    @property
    def sequential(self) -> bool:
        return True

    def origin(self, horizon: int = 1) -> Past:
        start = self.example()
        return _Clock(start - self.gap, jnp.asarray(horizon, float)) if self.gap else start

    def require_room(self, horizon: int) -> None:
        if self.gap and (horizon - 1) * self.gap > self._width * (1 + 1e-9):
            raise JidadError(
                f"{horizon} times that are {self.gap:g} apart do not fit between {self.low:g} and "
                f"{self.high:g}. Shorten the horizon or the gap."
            )

    def constrain(self, free: Array, previous: Past) -> Array:
        earliest, latest = self._window(previous)
        return jnp.minimum(earliest + jax.nn.sigmoid(free) * (latest - earliest), latest)

    def unconstrain(self, design: Array, previous: Past) -> Array:
        earliest, latest = self._window(previous)
        used = jnp.maximum((design - earliest) / self._width, 1e-6)
        left = jnp.maximum((latest - design) / self._width, 1e-6)
        return jnp.clip(jnp.log(used / left), -FREE_LIMIT, FREE_LIMIT)

    def features(self, design: Array, previous: Past) -> Float[Array, " features"]:
        last = previous.last if self.gap else previous
        position, wait = (design - self.low) / self._width, (design - last) / self._width
        logs = jnp.log(jnp.stack([position, wait]) + 0.01) + 2
        return jnp.append(logs, 3 * (position - 0.5))

    def sample(self, key: PRNGKeyArray, horizon: int) -> Float[Array, " horizon"]:
        shares = jnp.sort(jax.random.uniform(key, (horizon,)))
        if self.random == "sigmoid":
            shares = jax.nn.sigmoid(10 * shares - 5)
        return self.at(shares)

    def at(self, shares: Array) -> Array:
        if not self.gap:
            return self.low + self._width * jnp.sort(shares)
        gaps = self.gap * jnp.arange(len(shares))
        return self.interval.clip(self.low + gaps + (self._width - gaps[-1]) * jnp.sort(shares))

    def spread(
        self, key: PRNGKeyArray, horizon: int, width: ArrayLike = 1.0
    ) -> Float[Array, " horizon"]:
        # Taking 1/(n + 1) of what remains, with n times to go, spaces them evenly.
        return width * jax.random.normal(key, (horizon,)) / 2 - jnp.log(jnp.arange(horizon, 0, -1))

    def perturb(self, design: Array, previous: Past, slip: Slip) -> Array:
        return self.nearest(design + RELATIVE_SLIP * slip[0] * (design - self.low), previous)

    def nearest(self, design: Array, previous: Past) -> Array:
        earliest, latest = self._window(previous)
        return jnp.where(design < earliest, earliest, jnp.where(design > latest, latest, design))

    def equal_intervals(self, horizon: int) -> np.ndarray:
        if self.span is None and self._width / horizon >= self.gap:
            return np.linspace(self.low, self.high, horizon + 1)[1:]
        return super().equal_intervals(horizon)

    def fault(self, design: np.ndarray, earlier: np.ndarray) -> tuple[int, str] | None:
        if (outside := super().fault(design, earlier)) or not len(earlier):
            return outside
        times = float(design), float(earlier[-1]), float(self.high)
        return first_fault([time_fault(*times, self.gap, self.tick)])

    def _window(self, previous: Past) -> tuple[Array, Any]:
        """The earliest and the latest that the next time may be."""
        if not self.gap:
            return jnp.minimum(previous + self.tick, self.high), self.high
        earliest = self.interval.clip(previous.last + self.gap)
        return earliest, jnp.maximum(self.high - self.gap * (previous.left - 1), earliest)
