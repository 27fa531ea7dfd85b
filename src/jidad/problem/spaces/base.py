"""What every design space can do.

Inside the library a design is always an array of floats, in which a label is its index. Simulators
and people get it through `for_simulator` and `for_user`. Methods take the `previous` designs' trace
because it can set what is allowed, as for times that must increase.
"""

import abc
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jidad.bench.faults import range_fault
from jidad.errors import JidadError
from jidad.problem.columns import Column, name_columns
from jidad.problem.supports import Described, Interval

Slip = Float[Array, "2 *design"]  # a relative and an absolute error, each between -1 and 1

# What a space keeps of earlier designs: the last one, or a tree of arrays with a method `after`.
Past = Any

RELATIVE_SLIP = 0.35  # how far `perturb` moves a design at most, as a share of its size
FREE_LIMIT = 9.0  # networks cannot tell apart designs nearer to an end than a sigmoid of this


def remember(previous: Past, design: Array) -> Past:
    """The past after one more design."""
    return previous.after(design) if hasattr(previous, "after") else design.astype(previous.dtype)


def first_fault(causes: Iterable[str | None]) -> tuple[int, str] | None:
    """Of a cause or `None` for each element, the first cause with its index."""
    return next(((index, cause) for index, cause in enumerate(causes) if cause), None)


class DesignSpace(Described):
    """The designs that an experiment may use."""

    interval: Interval
    span: tuple[float, float] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.interval.low.shape

    @property
    def entries(self) -> Mapping[Any, "DesignSpace"]:
        """The space of each entry of a design that is a dict; or this one, under `None`."""
        return {None: self}

    @property
    def free_shape(self) -> tuple[int, ...]:
        """The shape of what a network gives for one design."""
        return self.shape

    @property
    def jumps(self) -> np.ndarray:
        """Which elements of a design move in steps too large for a gradient to mean anything."""
        return np.zeros(self.shape, bool)

    @property
    def griddable(self) -> bool:
        """Whether designs are numbers, any of which may follow any other."""
        return False

    @property
    def logarithmic(self) -> np.ndarray:
        """Which elements of a design span decades, so that an axis of them should too."""
        return np.zeros(self.shape, bool)

    @property
    def sequential(self) -> bool:
        """Whether designs that are allowed in one order may be forbidden in another."""
        return False

    @property
    def landmarks(self) -> np.ndarray:
        """Designs among which the cheapest lies, if it cannot be found element by element."""
        return np.zeros((0, *self.shape))

    @property
    def element_names(self) -> Sequence[str] | None:
        """The names that the space itself gives to its elements, if any."""
        return None

    @property
    def low(self) -> np.ndarray:
        return self.interval.low

    @property
    def high(self) -> np.ndarray:
        return self.interval.high

    @property
    def ordered(self) -> bool:
        """Whether a design is one number between two finite ends."""
        return self.low.size == 1 and bool(self.interval.bounded.all())

    def origin(self, horizon: int = 1) -> Past:
        """The past at the first of `horizon` steps."""
        return self.example()

    def example(self) -> Array:
        """An array of a design's shape and type."""
        return jnp.asarray(self.interval.anchor, float)

    def require_room(self, horizon: int) -> None:
        """Refuses a horizon for which there are not enough designs."""

    def columns(self, names: Sequence[str] | None, units: Mapping[str, str]) -> tuple[Column, ...]:
        return name_columns("design", {"design": self.shape}, names or self.element_names, units)

    def for_simulator(self, design: Array) -> Any:
        """A design, or many along leading axes, as a JAX simulator takes it."""
        return design

    def from_simulator(self, design: Any) -> Array:
        """Inverts `for_simulator`, for one design."""
        return jnp.asarray(design, float).reshape(self.shape)

    def for_user(self, design: np.ndarray) -> Any:
        """A design, or many along leading axes, as people and Python simulators take it."""
        return np.array(design)

    def exact(self, design: np.ndarray) -> np.ndarray:
        """A design from a network in 64 bits, where listed numbers have all their digits."""
        return np.asarray(design, float)

    @abc.abstractmethod
    def constrain(self, free: Array, previous: Past) -> Array:
        """The design that a network's unconstrained output stands for."""

    @abc.abstractmethod
    def unconstrain(self, design: Array, previous: Past) -> Array:
        """Inverts `constrain`."""

    @abc.abstractmethod
    def features(self, design: Array, previous: Past) -> Float[Array, " features"]:
        """A design as numbers of order one, for a network to read."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, horizon: int) -> Float[Array, "horizon *design"]:
        """The designs of one experiment under the random policy."""

    @abc.abstractmethod
    def at(self, shares: Float[Array, "horizon *design"]) -> Float[Array, "horizon *design"]:
        """The designs that lie these shares of the way through the space, as in a fixed series."""

    @abc.abstractmethod
    def spread(
        self, key: PRNGKeyArray, horizon: int, width: ArrayLike = 1.0
    ) -> Float[Array, "horizon *design"]:
        """Unconstrained designs to start training from, scattered by `width`."""

    @abc.abstractmethod
    def perturb(self, design: Array, previous: Past, slip: Slip) -> Array:
        """A design as it might really be carried out: late, early or a little off."""

    def explore(
        self, key: PRNGKeyArray, free: Array, previous: Past, noise: Array, where: np.ndarray
    ) -> tuple[Array, Array]:
        """A network's output with noise on the elements `where`, and the log density of the result.

        Those elements pass no gradient on. The policy's gradient is that of the density instead.
        """
        scale = noise * self._coarseness
        tried = jax.lax.stop_gradient(free + scale * jax.random.normal(key, free.shape))
        return jnp.where(where, tried, free), -jnp.sum(where * ((tried - free) / scale) ** 2) / 2

    @property
    def _coarseness(self) -> Any:
        """How much more noise than usual it takes to reach a neighbouring design."""
        return 1.0

    def nearest(self, design: Array, previous: Past) -> Array:
        """The allowed design closest to one that was planned without knowing `previous`."""
        return self.interval.clip(design)

    def equal_intervals(self, horizon: int) -> np.ndarray:
        """Evenly spaced designs, which only a bounded space of single numbers has."""
        if not self.ordered:
            raise JidadError(
                "Equal intervals need designs that have an order: one number between two finite "
                f"ends. {self!r} has no such order; use method 'random' as the baseline."
            )
        shares = np.linspace(0, 1, horizon) if horizon > 1 else np.array([0.5])
        return self._evenly(shares).reshape(horizon, *self.shape)

    def _evenly(self, shares: np.ndarray) -> np.ndarray:
        first, last = self.span or (self.low.item(), self.high.item())
        return first + shares * (last - first)

    def fault(self, design: np.ndarray, earlier: np.ndarray) -> tuple[int, str] | None:
        """The flat index of an element that is forbidden after the `earlier` designs, and why."""
        ends = zip(design.flat, self.low.flat, self.high.flat, strict=True)
        return first_fault(range_fault(*element) for element in ends)

    def _hypercube(self, key: PRNGKeyArray, horizon: int) -> Array:
        """Shares from 0 to 1, in which each element visits every one of `horizon` equal slices."""
        order, within = jax.random.uniform(key, (2, horizon, *self.shape))
        return (jnp.argsort(order, axis=0) + 0.1 + 0.8 * within) / horizon

    def _set_ends(self, low: Any, high: Any, span: tuple[float, float] | None) -> None:
        self.interval = Interval(low, high)
        if span is not None:
            self.span = (float(span[0]), float(span[1]))
            if not (self.span[0] < self.span[1] and self.interval.contains(np.array(span)).all()):
                raise JidadError(
                    f"span must be two increasing values inside the space; got {span}."
                )
