"""Designs from a list: of numbers, of rows of numbers, or of labels."""

import bisect
import dataclasses
import itertools
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jidad.bench.faults import repeat_fault
from jidad.errors import JidadError
from jidad.problem.columns import Column, require_labels
from jidad.problem.spaces.base import Past, Slip
from jidad.problem.spaces.levels import Levels

_DENSE = 16  # levels, from which a simulator's slope between neighbours can guide a policy
_FAR = 1e4  # added to the distance of an item that is used up


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Used:
    """The past of a list whose items may not repeat."""

    marks: Float[Array, " items"]
    space: "Choice" = dataclasses.field(metadata={"static": True})

    def after(self, design: Array) -> "_Used":
        index = self.space._index(self.space._position(design), self)
        marks = jnp.where(jnp.arange(len(self.marks)) == index, 1, self.marks)
        return _Used(marks, self.space)


class Choice(Levels):
    """One item from a list.

    Numbers and rows of numbers are used in their order of size, so that what is learnt of one
    serves its neighbours; a design that was really used may lie between them. Strings have no
    order. A JAX simulator gets a string's index in the list, and a `BlackBox` gets the string.

    Args:
        items: numbers, rows of numbers, or strings.
        repeat: whether an item may be used more than once in an experiment.

    Example:
        >>> jidad.Choice([0.1, 0.3, 1, 3]).shape
        ()
        >>> jidad.Choice([[-1.0, 0.5], [0.0, 2.0], [1.5, 1.0]], repeat=False).shape  # an item bank
        (2,)
    """

    def __new__(cls, items: Any = (), *, repeat: bool = True) -> "Choice":
        sized = isinstance(items, Sized) and len(items)
        labelled = sized and all(isinstance(item, str) for item in _listed(items))
        return super().__new__(Labels if labelled else cls)

    def __init__(self, items: Any, *, repeat: bool = True) -> None:
        self.items, self.repeat = _listed(items), bool(repeat)
        self._values = self._codes()
        low, high = self._values.min(axis=0), self._values.max(axis=0)
        if (low == high).all():
            raise JidadError(f"Choice needs two or more different items; got {self.items}.")
        self._set_ends(low, np.where(low < high, high, low + np.maximum(abs(low), 1)), None)
        table = self._values.reshape(len(self.items), -1)
        self._knots = [np.unique(column) for column in table.T]
        self._levels = [knots.tolist() for knots in self._knots]
        self._whole = np.array(self.items).dtype.kind in "iu"
        self.counts = np.reshape([len(knots) for knots in self._knots], self.shape)
        ranks = [np.searchsorted(*pair) for pair in zip(self._knots, table.T, strict=True)]
        self._positions = (np.transpose(ranks) + 0.5) / self.counts.ravel()

    def arguments(self) -> dict[str, Any]:
        return {"items": self.items, "repeat": self.repeat}

    @property
    def jumps(self) -> np.ndarray:
        # The nearest row is not the nearest in each element, so no slope leads to it.
        return (self.counts < _DENSE) | (self.counts.size > 1) | (not self.repeat)

    @property
    def griddable(self) -> bool:
        return self.repeat and self.free_shape == self.shape

    @property
    def logarithmic(self) -> np.ndarray:
        return (self.low > 0) & (self.high >= 100 * self.low)

    @property
    def landmarks(self) -> np.ndarray:
        return self._values

    def origin(self, horizon: int = 1) -> Past:
        return self.example() if self.repeat else _Used(jnp.zeros(len(self.items)), self)

    def example(self) -> Array:
        return jnp.asarray(self._values[0], float)

    def require_room(self, horizon: int) -> None:
        if not self.repeat and horizon > len(self.items):
            raise JidadError(
                f"{len(self.items)} items that may not repeat cannot fill {horizon} steps. List "
                "more, shorten the horizon, or allow repeats."
            )

    def exact(self, design: np.ndarray) -> np.ndarray:
        # For the few numbers of a live step, Python is many times as quick as NumPy.
        exact = map(_snapped, np.ravel(design).tolist(), itertools.cycle(self._levels))
        return np.fromiter(exact, float).reshape(np.shape(design))

    def for_user(self, design: np.ndarray) -> Any:
        exact = self.exact(design)
        if exact.ndim == 0:
            value = exact.item()
            return self.items[self.items.index(value)] if value in self.items else value
        return exact.astype(int) if self._whole and (exact == exact.round()).all() else exact

    def sample(self, key: PRNGKeyArray, horizon: int) -> Float[Array, "horizon *design"]:
        again = self.repeat or horizon > len(self.items)
        return jax.random.choice(key, jnp.asarray(self._values, float), (horizon,), replace=again)

    def fault(self, design: np.ndarray, earlier: np.ndarray) -> tuple[int, str] | None:
        if not self.repeat and (cause := repeat_fault(design, self._values, earlier)):
            return 0, cause
        return super().fault(design, earlier)

    def _codes(self) -> np.ndarray:
        try:
            values = np.array(self.items)
        except ValueError:  # ragged
            values = np.array(None)
        if values.dtype.kind not in "fiub" or not values.size or not np.isfinite(values).all():
            raise JidadError(
                "Choice needs a list of finite numbers, of rows of one length, or of strings, with "
                "no mixture of these. To combine kinds, use a dict of design spaces."
            )
        return values.astype(float)

    def _position(self, design: Array) -> Array:
        # A sum does what a search would, and has a twin in every runtime.
        def along(value: Array, knots: np.ndarray) -> Array:
            passed = jnp.clip((value - knots[:-1]) / np.diff(knots), 0, 1)
            return (passed.sum() + 0.5) / len(knots)

        parts = [along(design.ravel()[i], knots) for i, knots in enumerate(self._knots)]
        return jnp.stack(parts).reshape(self.shape)

    def _index(self, position: Array, previous: Past) -> Array:
        distances = jnp.sum((self._positions - position.ravel()) ** 2, axis=1)
        return jnp.argmin(distances if self.repeat else distances + _FAR * previous.marks)

    def _level(self, position: Array, previous: Past) -> Array:
        index = self._index(position, previous)
        level = jnp.asarray(self._values, float)[index]
        if self.jumps.all():
            return level
        # The design is the level, but its gradient is that of a line through its neighbours.
        knots = self._knots[0]
        slopes = (np.gradient(knots) * len(knots))[np.searchsorted(knots, self._values.ravel())]
        return level + jnp.asarray(slopes)[index] * (position - jax.lax.stop_gradient(position))


class Labels(Choice):
    """The `Choice` of strings. A network scores each, and the best is used."""

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "kind": "Choice"}

    def __repr__(self) -> str:
        return super().__repr__().replace("Labels", "Choice", 1)

    @property
    def free_shape(self) -> tuple[int, ...]:
        return (len(self.items),)

    @property
    def jumps(self) -> np.ndarray:
        return np.ones((), bool)

    @property
    def ordered(self) -> bool:
        return False

    def columns(self, names: Sequence[str] | None, units: Mapping[str, str]) -> tuple[Column, ...]:
        (column,) = super().columns(names, units)
        return (dataclasses.replace(column, labels=tuple(self.items)),)

    def for_simulator(self, design: Array) -> Array:
        return jnp.round(design).astype(int)

    def for_user(self, design: np.ndarray) -> Any:
        labels = np.array(self.items)[np.rint(design).astype(int)]
        return labels if np.ndim(design) else str(labels)

    def constrain(self, free: Array, previous: Past) -> Array:
        return jnp.argmax(self._allowed(free, previous)).astype(float)

    def unconstrain(self, design: Array, previous: Past) -> Array:
        return (jnp.arange(len(self.items)) == design).astype(float)

    def features(self, design: Array, previous: Past) -> Float[Array, " features"]:
        return 2 * self.unconstrain(design, previous) - 2 / len(self.items)

    def spread(self, key: PRNGKeyArray, horizon: int, width: ArrayLike = 1.0) -> Array:
        return jnp.asarray(width) * jax.random.normal(key, (horizon, len(self.items))) / 2

    def explore(
        self, key: PRNGKeyArray, free: Array, previous: Past, noise: Array, where: np.ndarray
    ) -> tuple[Array, Array]:
        # Bounded scores keep every label within reach for as long as the noise is large.
        logits = self._allowed(2 * free / jnp.sqrt(4 + free**2) / (3 * noise), previous)
        tried = self.unconstrain(jax.random.categorical(key, logits), previous)
        return tried, jnp.sum(tried * jax.nn.log_softmax(logits))

    def perturb(self, design: Array, previous: Past, slip: Slip) -> Array:
        other = self._level(self._position(design) + slip[0], previous)
        return jnp.where(abs(slip[1]) > 0.7, other, design)

    def fault(self, design: np.ndarray, earlier: np.ndarray) -> tuple[int, str] | None:
        if design.item() not in range(len(self.items)):
            return 0, f"{design:g} is none of {', '.join(self.items)}"
        return super().fault(design, earlier)

    def _codes(self) -> np.ndarray:
        require_labels("Choice", self.items)
        return np.arange(len(self.items), dtype=float)

    def _allowed(self, scores: Array, previous: Past) -> Array:
        return scores if self.repeat else scores - _FAR * previous.marks


def _listed(items: Any) -> list[Any]:
    """Plain Python numbers, strings and lists, which a saved run can hold."""
    if isinstance(items, str | Mapping | set | frozenset) or not hasattr(items, "__len__"):
        raise JidadError(f"Choice needs a list of items, in order; got {items!r}.")

    def plain(item: Any) -> Any:
        item = item.tolist() if hasattr(item, "tolist") else item
        return [plain(part) for part in item] if isinstance(item, list | tuple | range) else item

    return plain(items.to_numpy() if hasattr(items, "to_numpy") else list(items))


def _snapped(value: float, levels: list[float]) -> float:
    """The one of some rising levels that 32 bits cannot tell from a value; or else the value."""
    above = bisect.bisect(levels, value)
    nearest = min(levels[max(above - 1, 0) : above + 1], key=lambda level: abs(level - value))
    return nearest if abs(nearest - value) <= 2e-7 * abs(nearest) else value
