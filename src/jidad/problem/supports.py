"""Sets that values may lie in, each with a smooth one-to-one map from the real numbers."""

import abc
import functools
import math
import zlib
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jidad.errors import JidadError

TURN = 2 * math.pi
FEW = 64  # values. Networks take more than this as points on a line, and fewer as unrelated


class Described(abc.ABC):
    """An immutable object that its constructor's arguments describe in full.

    The description is what a saved run stores, and what equality and hashing go by.
    """

    _kinds: ClassVar[dict[str, type["Described"]]] = {}

    def __init_subclass__(cls) -> None:
        Described._kinds.setdefault(cls.__name__, cls)

    @abc.abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The constructor's keyword arguments, as plain numbers, strings and lists."""

    def describe(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **self.arguments()}

    @staticmethod
    def rebuild(description: dict[str, Any]) -> "Described":
        arguments = dict(description)
        return Described._kinds[arguments.pop("kind")](**arguments)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({arguments})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Described) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return zlib.crc32(repr(self).encode())  # the same in every process, so it may be pickled


class Support(Described):
    """The set that a parameter lies in."""

    dtype: Any = float  # in which a model takes its values

    @abc.abstractmethod
    def constrain(self, free: Array) -> Array:
        """Maps real numbers into the set."""

    @abc.abstractmethod
    def unconstrain(self, value: Array) -> Array:
        """Inverts `constrain`. The edge of the set maps to large finite numbers."""

    @abc.abstractmethod
    def log_jacobian(self, free: Array) -> Array:
        """The log of the volume by which `constrain` stretches space at `free`."""

    @abc.abstractmethod
    def contains(self, value: Any) -> Any:
        """Whether each element is allowed, for NumPy and JAX arrays alike."""


class Interval(Support):
    """Values between `low` and `high`, element by element. Either end may be infinite.

    Args:
        low: the lower ends.
        high: the upper ends.

    Example:
        >>> jidad.Interval(0)  # the positive numbers
        Interval(low=0.0, high=inf)
    """

    def __init__(self, low: Any = -np.inf, high: Any = np.inf) -> None:
        try:
            self.low, self.high = np.broadcast_arrays(np.array(low, float), np.array(high, float))
        except (TypeError, ValueError) as error:
            raise JidadError(
                f"low and high must be numbers, or arrays of one shape; got {low!r} and {high!r}."
            ) from error
        if not self.low.size or not (self.low < self.high).all():
            raise JidadError(f"low must be below high in every element; got {low} and {high}.")
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        self.bounded, self.one_sided = has_low & has_high, has_low ^ has_high
        self._has_ends = bool((has_low | has_high).any())
        self.anchor = np.where(has_low, self.low, np.where(has_high, self.high, 0.0))
        # The width where there are two ends; otherwise the direction away from the only one.
        self.extent = np.where(
            self.bounded, self.high - self.low, np.where(has_high & ~has_low, -1.0, 1.0)
        )

    def arguments(self) -> dict[str, Any]:
        return {"low": self.low.tolist(), "high": self.high.tolist()}

    def constrain(self, free: Array) -> Array:
        share = self._by_kind(free, jax.nn.sigmoid, _safe_exp, lambda free: free)
        value = self.anchor + self.extent * share
        # Rounding can land on an end, where a density may be infinite, or just beyond it.
        return _clip(value, *self._inner_ends(value.dtype)) if self._has_ends else value

    def clip(self, value: Array) -> Array:
        return _clip(value, self.low, self.high) if self._has_ends else value

    def unconstrain(self, value: Array) -> Array:
        share = (value - self.anchor) / self.extent
        return self._by_kind(share, _safe_logit, _safe_log, lambda share: share)

    def log_jacobian(self, free: Array) -> Array:
        def sigmoid_slope(free: Array) -> Array:
            return jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)

        slope = self._by_kind(free, sigmoid_slope, lambda free: free, jnp.zeros_like)
        return jnp.sum(slope + jnp.broadcast_to(np.log(abs(self.extent)), free.shape))

    def contains(self, value: Any) -> Any:
        low, high = self.low.astype(value.dtype), self.high.astype(value.dtype)
        return (value >= low) & (value <= high)

    def _inner_ends(self, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.low.astype(dtype), self.high.astype(dtype)
        tiny = np.finfo(dtype).tiny  # anything smaller is flushed to zero
        inner_low = np.maximum(np.nextafter(low, high), low + tiny)
        return inner_low, np.minimum(np.nextafter(high, low), high - tiny)

    def _by_kind(self, x: Array, bounded: Any, one_sided: Any, unbounded: Any) -> Array:
        """Applies to each element the function for its kind, tracing only those in use."""
        result = unbounded(x)
        for mask, function in ((self.bounded, bounded), (self.one_sided, one_sided)):
            if mask.any():
                result = function(x) if mask.all() else jnp.where(mask, function(x), result)
        return result


class Angle(Interval):
    """A phase or a direction, in radians. Its summaries are circular.

    Args:
        low: where its one turn starts, so that it lies between `low` and `low + 2 pi`. By default
            this is -pi or 0, whichever suits the prior's draws.

    Example:
        >>> jidad.Angle(low=0).contains(np.array([6.0, 7.0]))
        array([ True, False])
    """

    def __init__(self, low: float | None = None) -> None:
        self.settled = low is not None
        try:
            start = -math.pi if low is None else float(low)
        except (TypeError, ValueError):
            start = math.nan
        if not math.isfinite(start):
            raise JidadError(f"An angle's low must be one finite number, in radians; got {low!r}.")
        super().__init__(start, start + TURN)

    def arguments(self) -> dict[str, Any]:
        return {"low": self.low.item()} if self.settled else {}

    def contains(self, value: Any) -> Any:
        inside = super().contains(value)
        if self.settled:
            return inside
        # One turn must hold all the values.
        positive = Angle(0).contains(value)
        return inside | (positive & positive.all())

    def settle(self, draws: np.ndarray) -> "Angle":
        """This support with a definite turn: the one that holds `draws` nearest its middle."""
        if self.settled:
            return self
        turns = [turn for turn in (Angle(-math.pi), Angle(0)) if turn.contains(draws).all()]
        return min(turns, key=lambda turn: abs(draws.mean() - turn.low - math.pi))

    def wrap(self, value: Any) -> Any:
        """The same angles within this turn, for NumPy and JAX arrays alike."""
        turns = (value - self.low.item()) // TURN
        return value - TURN * turns * ~super().contains(value)

    def unconstrain(self, value: Array) -> Array:
        return super().unconstrain(self.wrap(jnp.asarray(value, float)))


class Simplex(Support):
    """Positive values that sum to one along the last axis.

    Example:
        >>> jidad.Simplex().contains(np.array([0.2, 0.8])).all()
        np.True_
    """

    def arguments(self) -> dict[str, Any]:
        return {}

    def constrain(self, free: Array) -> Array:
        return jnp.exp(self._log_shares(free))

    def unconstrain(self, value: Array) -> Array:
        logs = _safe_log(value)
        return logs[..., :-1] - logs[..., -1:]

    def log_jacobian(self, free: Array) -> Array:
        return self._log_shares(free).sum()

    def contains(self, value: Any) -> Any:
        return (value >= 0) & (abs(value.sum(axis=-1, keepdims=True) - 1) < 1e-4)

    @staticmethod
    def _log_shares(free: Array) -> Array:
        return jax.nn.log_softmax(jnp.concatenate([free, jnp.zeros_like(free[..., :1])], axis=-1))


class Categories(Support):
    """Separate values, for a discrete parameter. In z, each is its index in `values`.

    Args:
        values: in increasing order.
        shares: how often the prior gives each, for want of its density.
        dtype: the type in which the prior gives them.
    """

    def __init__(self, values: Any, shares: Any, dtype: str) -> None:
        self.values, self.shares = np.array(values, float), np.array(shares, float)
        self.dtype = dtype

    @property
    def places(self) -> tuple[float, float]:
        """The mean and standard deviation of the index, under the prior."""
        indices = np.arange(len(self.values))
        mean = self.shares @ indices
        return float(mean), max(math.sqrt(self.shares @ (indices - mean) ** 2), 1.0)

    def arguments(self) -> dict[str, Any]:
        return {"values": self.values.tolist(), "shares": self.shares.tolist(), "dtype": self.dtype}

    def constrain(self, free: Array) -> Array:
        index = jnp.clip(jnp.round(free), 0, len(self.values) - 1).astype(int)
        return jnp.asarray(self.values)[index].astype(jax.dtypes.canonicalize_dtype(self.dtype))

    def unconstrain(self, value: Array) -> Array:
        if len(self.values) > FEW and np.ptp(steps := np.diff(self.values)) == 0:
            index = jnp.round((jnp.asarray(value, float) - self.values[0]) / steps[0])
            return jnp.clip(index, 0, len(steps))
        middles = (self.values[1:] + self.values[:-1]) / 2
        return jnp.sum(jnp.asarray(value, float)[..., None] > middles, axis=-1).astype(float)

    def log_jacobian(self, free: Array) -> Array:
        return jnp.zeros(())

    def contains(self, value: Any) -> Any:
        return (abs(value[..., None] - self.values) <= 1e-6 * abs(self.values)).any(axis=-1)


def _clip(x: Array, low: np.ndarray, high: np.ndarray) -> Array:
    # Unlike `jnp.clip`, this passes the whole gradient to a value that is exactly at an end.
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def _safe_exp(x: Array) -> Array:
    return jnp.exp(jnp.clip(x, -80.0, 80.0))


def _safe_log(x: ArrayLike) -> Array:
    return jnp.log(jnp.maximum(x, 1e-35))


def _safe_logit(share: Array) -> Array:
    # Next to 1, floating point resolves nothing finer than its epsilon.
    return _safe_log(share) - jnp.log(jnp.maximum(1 - share, jnp.finfo(share.dtype).eps / 2))
