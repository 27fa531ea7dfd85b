"""Designs that are real numbers, between bounds or without any."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jidad.bench.faults import move_fault
from jidad.errors import JidadError, require_choice
from jidad.problem.spaces.base import (
    FREE_LIMIT,
    RELATIVE_SLIP,
    DesignSpace,
    Past,
    Slip,
    first_fault,
)
from jidad.problem.supports import Interval

_ABSOLUTE_SLIP = 0.15  # how far `perturb` moves a design at most, as a share of the space's scale
_PULL = 0.25  # of the gradient that a design passes to an aim which is just out of its reach


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Place:
    """The past of designs that can move only so far. The first may be anywhere."""

    last: Array
    started: Array

    def after(self, design: Array) -> "_Place":
        return _Place(design.astype(self.last.dtype), jnp.ones_like(self.started))


class Box(DesignSpace):
    """Designs between `low` and `high`, element by element, with the shape of those bounds.

    Args:
        low: the lower bounds, which may be `-inf`.
        high: the upper bounds, which may be `inf`.
        scale: for an element with an infinite bound, the size of a typical design in the model's
            units: its distance from the finite bound, or from `center` if there is none.
        center: the middle of the elements that have no finite bound.
        random: the random policy's designs. "uniform" is uniform between two finite bounds;
            "normal" is a standard normal, squashed. Other elements are always "normal".
        span: the first and last designs of the equal-interval policy, if not the bounds.
        log: whether designs span decades, so that ratios matter and not differences. Both bounds
            must then be positive and finite. Random and equal-interval designs are even in the
            logarithm. It may be one flag for each element.
        max_move: the most that an element may differ from the design before, in the model's units.
            It may be one number for each element, with `inf` for those that are free.

    Example:
        >>> jidad.Box([0, 20], [24, 40]).shape  # a time and a temperature
        (2,)
        >>> jidad.Box(1e-9, 1e-3, log=True).equal_intervals(3)
        array([1.e-09, 1.e-06, 1.e-03])
    """

    def __init__(
        self,
        low: Any,
        high: Any,
        *,
        scale: Any = 1.0,
        center: Any = 0.0,
        random: str = "uniform",
        span: tuple[float, float] | None = None,
        log: Any = False,
        max_move: Any = None,
    ) -> None:
        require_choice("kind of random design", random, ("uniform", "normal"))
        self._set_ends(low, high, span)
        self.random = random
        self.scale = self._per_element("scale", scale)
        self.center = self._per_element("center", center)
        if (self.scale <= 0).any():
            raise JidadError(f"scale must be positive; got {scale}.")
        self.log = self._per_element("log", log).astype(bool)
        if (self.log & ~((self.low > 0) & self.interval.bounded)).any():
            raise JidadError(f"log=True needs positive, finite bounds; got {low} and {high}.")
        self.max_move = self._moves(np.inf if max_move is None else max_move)
        ends = (np.log(end, where=self.log, out=np.array(end)) for end in (self.low, self.high))
        self._axis = Interval(*ends)  # the bounds, on the scale that networks work on
        self._open = ~self.interval.bounded & ~self.interval.one_sided
        self._stretch = np.where(self._open, self.scale, 1.0)
        self._shift = np.where(
            self._open, self.center, np.log(self.scale) * self.interval.one_sided
        )

    def arguments(self) -> dict[str, Any]:
        sizes = {"scale": self.scale.tolist(), "center": self.center.tolist()}
        usual = self.interval.arguments() | sizes | {"random": self.random, "span": self.span}
        log = {"log": self.log.tolist()} if self.log.any() else {}
        return usual | log | ({"max_move": self.max_move.tolist()} if self.sequential else {})

    @property
    def griddable(self) -> bool:
        return not self.sequential

    @property
    def sequential(self) -> bool:
        return bool(np.isfinite(self.max_move).any())

    @property
    def logarithmic(self) -> np.ndarray:
        return self.log

    def origin(self, horizon: int = 1) -> Past:
        return _Place(self.example(), jnp.array(False)) if self.sequential else self.example()

    def constrain(self, free: Array, previous: Past) -> Array:
        aim = self._off_axis(self._axis.constrain(self._shift + self._stretch * free.astype(float)))
        if not self.sequential:
            return aim
        # It heads straight for its aim. Clipping each element would leave no gradient to steer by.
        limited = np.isfinite(self.max_move) & previous.started
        move = jnp.where(limited, aim - previous.last, 0)
        excess = jnp.maximum(jnp.max(abs(move) / self.max_move), 1)
        beyond = move - move / excess
        # Nor is there any along that line, so a little passes, or a far aim could never come back.
        pull = jax.lax.stop_gradient(_PULL / excess**2) * (beyond - jax.lax.stop_gradient(beyond))
        return jnp.where(limited & (excess > 1), previous.last + move / excess, aim) + pull

    def unconstrain(self, design: Array, previous: Past) -> Array:
        free = (self._axis.unconstrain(self._on_axis(design)) - self._shift) / self._stretch
        if self._open.all():
            return free
        return jnp.where(self._open, free, jnp.clip(free, -FREE_LIMIT, FREE_LIMIT))

    def features(self, design: Array, previous: Past) -> Float[Array, " features"]:
        free = self.unconstrain(design, previous).ravel()
        bounded = self.interval.bounded.ravel()
        if not bounded.any():
            return free
        # The position resolves the middle of a range, and its logit the two ends.
        shares = (self._on_axis(design) - self._axis.anchor) / self._axis.extent
        position = shares.ravel()[bounded]
        return jnp.concatenate([free / np.where(bounded, 3.0, 1.0), 3 * (position - 0.5)])

    def sample(self, key: PRNGKeyArray, horizon: int) -> Float[Array, "horizon *design"]:
        shares = jax.random.uniform(key, (horizon, *self.shape), minval=1e-7)
        aims = self.constrain(self._quantile(shares), self.origin())

        def towards(place: _Place, aim: Array) -> tuple[_Place, Array]:
            return place.after(design := self._reached(aim, place)), design

        return jax.lax.scan(towards, self.origin(), aims)[1] if self.sequential else aims

    def at(self, shares: Array) -> Array:
        usual = self.constrain(self._quantile(jnp.clip(shares, 1e-3, 1 - 1e-3)), self.origin())
        even = self._off_axis(self._axis.anchor + self._axis.extent * shares)
        return jnp.where(self.interval.bounded, even, usual)

    def spread(
        self, key: PRNGKeyArray, horizon: int, width: ArrayLike = 1.0
    ) -> Float[Array, "horizon *design"]:
        return jnp.asarray(width) * self._quantile(self._hypercube(key, horizon))

    def _quantile(self, shares: Array) -> Array:
        """The unconstrained design below which the random policy puts these shares."""
        uniform = self.interval.bounded & (self.random == "uniform")
        normal = np.sqrt(2).item() * jax.scipy.special.erfinv(2 * shares - 1)
        return jnp.where(uniform, jax.scipy.special.logit(shares), normal)

    def perturb(self, design: Array, previous: Past, slip: Slip) -> Array:
        relative, absolute = slip
        design = self._on_axis(design)
        distance = jnp.where(self._open, 0.0, design - self.interval.anchor)
        distance = jnp.where(self.log, 1.0, distance) if self.log.any() else distance
        size = np.where(self.interval.bounded, self._axis.extent / 4, 2 * self.scale)
        # Cubing makes most slips small next to an end, where the relative ones matter.
        absolute = jnp.where(self._open, absolute, absolute**3)
        move = RELATIVE_SLIP * relative * distance + _ABSOLUTE_SLIP * absolute * size
        return self._reached(self._off_axis(self._axis.clip(design + move)), previous)

    def nearest(self, design: Array, previous: Past) -> Array:
        return self._reached(self.interval.clip(design), previous)

    def fault(self, design: np.ndarray, earlier: np.ndarray) -> tuple[int, str] | None:
        if (outside := super().fault(design, earlier)) or not (self.sequential and len(earlier)):
            return outside
        return first_fault(map(move_fault, design.flat, earlier[-1:].flat, self.max_move.flat))

    def _reached(self, aim: Array, previous: Past) -> Array:
        """The design that goes as far towards an aim as it may."""
        if not self.sequential:
            return aim
        low, high = previous.last - self.max_move, previous.last + self.max_move
        within = jnp.where(aim < low, low, jnp.where(aim > high, high, aim))
        return jnp.where(previous.started, within, aim)

    def _moves(self, given: Any) -> np.ndarray:
        with contextlib.suppress(TypeError, ValueError):
            if ((moves := np.broadcast_to(np.asarray(given, float), self.shape)) > 0).all():
                return moves
        raise JidadError(
            f"max_move must be a positive number, or one for each element; got {given!r}."
        )

    def _on_axis(self, design: Array) -> Array:
        if not self.log.any():
            return design
        return jnp.where(self.log, jnp.log(jnp.where(self.log, design, 1.0)), design)

    def _off_axis(self, value: Array) -> Array:
        if not self.log.any():
            return value
        return self.interval.clip(jnp.where(self.log, jnp.exp(self.log * value), value))

    def _evenly(self, shares: np.ndarray) -> np.ndarray:
        if not self.log.any():
            return super()._evenly(shares)
        first, last = self.span or (self.low.item(), self.high.item())
        return first * (last / first) ** shares

    def _per_element(self, name: str, value: Any) -> np.ndarray:
        array = np.array(value, float)
        if array.shape not in ((), self.shape) or not np.isfinite(array).all():
            raise JidadError(f"{name} must be finite, and a number or of shape {self.shape}.")
        return np.broadcast_to(array, self.shape)


class Unbounded(Box):
    """Designs that may be any real numbers.

    Training starts, and the random policy stays, within a few `scale` of `center`.

    Args:
        shape: the shape of one design.
        scale: the size of a typical distance from `center`, in the model's units.
        center: a typical design.

    Example:
        >>> jidad.Unbounded(2, scale=10.0).shape  # a place in the plane
        (2,)
    """

    def __init__(
        self, shape: int | tuple[int, ...] = (), *, scale: Any = 1.0, center: Any = 0.0
    ) -> None:
        super().__init__(np.full(shape, -np.inf), np.inf, scale=scale, center=center)

    def arguments(self) -> dict[str, Any]:
        return {"shape": self.shape, "scale": self.scale.tolist(), "center": self.center.tolist()}
