"""Designs that are dicts, with a space for each entry."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jidad.errors import JidadError
from jidad.problem.columns import Column, name_columns
from jidad.problem.spaces.base import DesignSpace, Past, Slip, remember
from jidad.problem.supports import Described


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Pasts:
    parts: tuple[Past, ...]
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    def after(self, design: Array) -> "_Pasts":
        return _Pasts(tuple(map(remember, self.parts, _split(design, self.shapes))), self.shapes)


class Product(DesignSpace):
    """What a dict of design spaces becomes. Inside the library its entries lie end to end."""

    def __init__(self, parts: Mapping[str, Any]) -> None:
        self.parts: dict[str, Any] = {
            name: Described.rebuild(part) if isinstance(part, dict) and "kind" in part else part
            for name, part in parts.items()
        }
        plain = [isinstance(part, DesignSpace) and not isinstance(part, Product) for part in self]
        if not plain or not all(plain) or not all(isinstance(name, str) for name in parts):
            raise JidadError(
                "A dict of design spaces needs a name and one space for each entry, such as "
                "{'probe': jidad.Choice(['red', 'green']), 'power': jidad.Box(0, 1)}."
            )
        self._shapes = tuple(part.shape for part in self)
        low, high = np.hstack([[part.low.ravel(), part.high.ravel()] for part in self])
        self._set_ends(low, high, None)

    def __iter__(self) -> Any:
        return iter(self.parts.values())

    def arguments(self) -> dict[str, Any]:
        return {"parts": {name: part.describe() for name, part in self.parts.items()}}

    def __repr__(self) -> str:
        return repr(self.parts)

    @property
    def entries(self) -> Mapping[Any, DesignSpace]:
        return self.parts

    @property
    def free_shape(self) -> tuple[int, ...]:
        return (sum(math.prod(part.free_shape) for part in self),)

    @property
    def jumps(self) -> np.ndarray:
        return np.hstack([part.jumps.ravel() for part in self])

    @property
    def ordered(self) -> bool:
        return len(self.parts) == 1 and next(iter(self)).ordered

    @property
    def sequential(self) -> bool:
        return any(part.sequential for part in self)

    def origin(self, horizon: int = 1) -> Past:
        return _Pasts(tuple(part.origin(horizon) for part in self), self._shapes)

    def example(self) -> Array:
        return _join(part.example() for part in self)

    def require_room(self, horizon: int) -> None:
        for part in self:
            part.require_room(horizon)

    def columns(self, names: Sequence[str] | None, units: Mapping[str, str]) -> tuple[Column, ...]:
        shapes = {name: part.shape for name, part in self.parts.items()}
        if names is None:
            usual = (column.name for column in name_columns("design", shapes, None, {}))
            own = (name for part in self for name in part.element_names or [None] * part.low.size)
            names = [first or second for first, second in zip(own, usual, strict=True)]
        named = name_columns("design", shapes, names, units)
        labels = [column.labels for part in self for column in part.columns(None, {})]
        return tuple(dataclasses.replace(c, labels=s) for c, s in zip(named, labels, strict=True))

    def for_simulator(self, design: Array) -> dict[str, Any]:
        values = [part.for_simulator(piece) for part, piece in self._each(design)]
        return dict(zip(self.parts, values, strict=True))

    def from_simulator(self, design: Any) -> Array:
        return _join(part.from_simulator(design[name]) for name, part in self.parts.items())

    def for_user(self, design: np.ndarray) -> dict[str, Any]:
        values = [part.for_user(piece) for part, piece in self._each(design)]
        plain = [v.item() if isinstance(v, np.ndarray) and not v.ndim else v for v in values]
        return dict(zip(self.parts, plain, strict=True))

    def exact(self, design: np.ndarray) -> np.ndarray:
        pieces = [part.exact(piece) for part, piece in self._each(design)]
        return np.concatenate([piece.reshape(*design.shape[:-1], -1) for piece in pieces], axis=-1)

    def constrain(self, free: Array, previous: Past) -> Array:
        rows = zip(self, self._frees(free), previous.parts, strict=True)
        return _join(part.constrain(*given) for part, *given in rows)

    def unconstrain(self, design: Array, previous: Past) -> Array:
        return _join(part.unconstrain(*given) for part, *given in self._each(design, previous))

    def features(self, design: Array, previous: Past) -> Array:
        return _join(part.features(*given) for part, *given in self._each(design, previous))

    def nearest(self, design: Array, previous: Past) -> Array:
        return _join(part.nearest(*given) for part, *given in self._each(design, previous))

    def perturb(self, design: Array, previous: Past, slip: Slip) -> Array:
        rows = zip(self._each(design, previous), _split(slip, self._shapes), strict=True)
        return _join(part.perturb(*given, slip) for (part, *given), slip in rows)

    def sample(self, key: PRNGKeyArray, horizon: int) -> Array:
        return _join((part.sample(key, horizon) for part, key in self._keyed(key)), horizon)

    def at(self, shares: Array) -> Array:
        return _join((part.at(piece) for part, piece in self._each(shares)), len(shares))

    def spread(self, key: PRNGKeyArray, horizon: int, width: ArrayLike = 1.0) -> Array:
        return _join((part.spread(key, horizon, width) for part, key in self._keyed(key)), horizon)

    def explore(
        self, key: PRNGKeyArray, free: Array, previous: Past, noise: Array, where: np.ndarray
    ) -> tuple[Array, Array]:
        masks = _split(where, self._shapes)
        rows = zip(self._keyed(key), self._frees(free), previous.parts, masks, strict=True)
        tried = [part.explore(key, x, past, noise, mask) for (part, key), x, past, mask in rows]
        return _join(free for free, _ in tried), _join(odds for _, odds in tried).sum()

    def equal_intervals(self, horizon: int) -> np.ndarray:
        if not self.ordered:
            return super().equal_intervals(horizon)
        return next(iter(self)).equal_intervals(horizon).reshape(horizon, 1)

    def fault(self, design: np.ndarray, earlier: np.ndarray) -> tuple[int, str] | None:
        start = 0
        rows = zip(self._each(design), _split(earlier, self._shapes), strict=True)
        for (part, piece), before in rows:
            if fault := part.fault(piece, before):
                return start + fault[0], fault[1]
            start += piece.size
        return None

    def _each(self, design: Any, previous: Past = None) -> Iterable[tuple[Any, ...]]:
        pasts = [] if previous is None else [previous.parts]
        return zip(self, _split(design, self._shapes), *pasts, strict=True)

    def _frees(self, free: Array) -> list[Array]:
        return _split(free, [part.free_shape for part in self])

    def _keyed(self, key: PRNGKeyArray) -> Iterable[tuple[DesignSpace, PRNGKeyArray]]:
        return zip(self, jax.random.split(key, len(self.parts)), strict=True)


def _split(array: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, shapes))])
    return [
        array[..., start:end].reshape((*array.shape[:-1], *shape))
        for (start, end), shape in zip(ends, shapes, strict=True)
    ]


def _join(pieces: Iterable[Array], *leading: int) -> Array:
    return jnp.concatenate([piece.reshape(*leading, -1) for piece in pieces], axis=-1)
