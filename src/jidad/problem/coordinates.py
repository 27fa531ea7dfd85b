"""The flat, unconstrained, standardised form in which networks see theta. Its name is `z`."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.errors import JidadError, require_choice
from jidad.problem.columns import Column
from jidad.problem.domains import Fence
from jidad.problem.history import Theta
from jidad.problem.model import BaseModel
from jidad.problem.supports import FEW, Angle, Categories, Interval, Simplex, Support

Z = Float[Array, " size"]
Zs = Float[Array, "count size"]

_LIMIT = 15.0  # a draw that rounds onto the edge of its support is this far out, at most


@dataclasses.dataclass(frozen=True)
class Block:
    """One array of theta: all of it, or the entry `name` of a dict."""

    name: str | None
    shape: tuple[int, ...]
    support: Support
    guessed: bool
    interchangeable: bool

    @property
    def label(self) -> str:
        return self.name or "theta"

    @property
    def free_shape(self) -> tuple[int, ...]:
        if isinstance(self.support, Simplex):
            return (*self.shape[:-1], self.shape[-1] - 1)
        return self.shape

    @property
    def discrete(self) -> bool:
        return isinstance(self.support, Categories)

    def of(self, theta: Theta) -> Any:
        return theta if self.name is None else theta[self.name]

    def element(self, index: int) -> Support:
        """The support of one element, by its flat index."""
        if isinstance(self.support, Simplex):
            return Interval(0, 1)
        if isinstance(self.support, Interval) and self.support.low.ndim:
            ends = self.support.low, self.support.high
            return Interval(*(np.broadcast_to(end, self.shape).flat[index] for end in ends))
        return self.support


class Fixed(NamedTuple):
    """An entry of theta that has one value. Its elements lie flat."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    elements: tuple[float, ...]

    def array(self, leading: tuple[int, ...]) -> np.ndarray:
        value = np.array(self.elements, jax.dtypes.canonicalize_dtype(self.dtype))
        return np.broadcast_to(value.reshape(self.shape), leading + self.shape)


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """A smooth one-to-one map between theta and z. Discrete parameters end z, as indices.

    Attributes:
        fences: limits on several columns together, which z does not keep to by itself.
        constants: entries that z leaves out, and that the model's functions are given.
    """

    blocks: tuple[Block, ...]
    columns: tuple[Column, ...]
    center: tuple[float, ...]
    scale: tuple[float, ...]
    heavy: tuple[bool, ...]  # elements whose tails are drawn in by asinh
    fences: tuple[Fence, ...] = ()
    constants: tuple[Fixed, ...] = ()

    @property
    def size(self) -> int:
        return len(self.center)

    @property
    def categories(self) -> tuple[int, ...]:
        """How many values each discrete element of z can take."""
        return tuple(len(support.values) for support in self.discrete_supports)

    @property
    def orderings(self) -> tuple[tuple[int, ...], ...]:
        """Permutations of z that leave the model unchanged, as a group; the identity is first."""
        return tuple(map(tuple, orderings_of(self.blocks).tolist()))

    @functools.cached_property
    def supports(self) -> tuple[Support, ...]:
        """The support of each of `columns`."""
        return tuple(b.element(i) for b in self.blocks for i in range(math.prod(b.shape)))

    @property
    def columns_by_block(self) -> dict[Block, tuple[Column, ...]]:
        columns = iter(self.columns)
        return {b: tuple(itertools.islice(columns, math.prod(b.shape))) for b in self.blocks}

    def numbers(self, theta: Theta) -> Theta:
        """A user's theta, or many along leading axes, as floats; a label becomes its index."""
        names = [block.name for block in self.blocks if block.name is not None]
        if missing := [n for n in names if not isinstance(theta, Mapping) or n not in theta]:
            raise JidadError(f"Values are needed for {missing}, in a dict by name.")
        labels = {block: own[0].labels for block, own in self.columns_by_block.items()}

        def array_of(block: Block) -> Any:
            given = block.of(theta)
            if (
                labels[block]
                and not isinstance(given, Array)
                and np.array(given).dtype.kind in "UO"
            ):
                for word in np.ravel(given).tolist():
                    require_choice(block.label, word, labels[block])
                given = np.vectorize(labels[block].index)(given)
            return given.astype(float) if isinstance(given, Array) else np.asarray(given, float)

        return self.assemble(array_of)

    def typed(self, theta: Theta) -> Theta:
        """Theta as a model takes it: angles in their turn, and discrete values in their type."""

        def array_of(block: Block) -> Any:
            support, array = block.support, block.of(theta)
            if isinstance(support, Categories):
                return array.astype(jax.dtypes.canonicalize_dtype(support.dtype))
            return support.wrap(array) if isinstance(support, Angle) else array

        return self._with_constants(self.assemble(array_of))

    def assemble(self, array_of: Callable[[Block], Any]) -> Theta:
        """Theta, from the array of each block."""
        arrays = {block.name: array_of(block) for block in self.blocks}
        return arrays.get(None, arrays)

    def encode(self, theta: Theta) -> Z:
        z = (unconstrained(self.blocks, theta) - np.array(self.center)) / np.array(self.scale)
        z = jnp.where(np.array(self.heavy), jnp.arcsinh(z), z) if any(self.heavy) else z
        highest = np.r_[np.full(self.size - len(self.categories), _LIMIT), self.categories]
        return jnp.clip(z, -_LIMIT, highest if self.categories else _LIMIT).astype(jnp.float32)

    def features(self, z: Float[Array, "size *draws"]) -> Float[Array, "features *draws"]:
        """z for a network to read, with a mark for each value of an element that has few."""
        first = self.size - len(self.categories)

        def shown(index: Array, support: Categories) -> Array:
            if (count := len(support.values)) > FEW:
                return (index[None] - support.places[0]) / support.places[1]
            return index == np.arange(count).reshape(-1, *[1] * index.ndim)

        marks = [shown(z[first + i], support) for i, support in enumerate(self.discrete_supports)]
        return jnp.concatenate([z[:first], *marks]).astype(jnp.float32)

    def levelled(self, z: Z) -> Z:
        """z with the index of any element that has many values standardised, as the rest is."""
        if max(self.categories, default=0) <= FEW:
            return z
        places = [s.places if len(s.values) > FEW else (0, 1) for s in self.discrete_supports]
        center, scale = np.array([(0, 1)] * (self.size - len(places)) + places, np.float32).T
        return (z - center) / scale

    @property
    def feature_count(self) -> int:
        return self.size + sum(count - 1 for count in self.categories if count <= FEW)

    def from_features(self, rows: Float[Array, "features draws"]) -> Float[Array, "size draws"]:
        """The z whose features are nearest to these."""
        start = self.size - len(self.categories)
        parts = [rows[:start]]
        for support, count in zip(self.discrete_supports, self.categories, strict=True):
            own = rows[start : (start := start + (count if count <= FEW else 1))]
            place = jnp.clip(jnp.round(support.places[0] + support.places[1] * own), 0, count - 1)
            parts.append(own.argmax(axis=0).astype(jnp.float32) if count <= FEW else place)
        return jnp.vstack(parts)

    def rough_log_priors(self, z: Zs) -> Float[Array, " count"]:
        """What stands in for a density that is not known: a standard normal, and frequencies."""
        first = self.size - len(self.categories)
        total = -jnp.sum(z[:, :first] ** 2 + math.log(2 * math.pi), axis=-1) / 2
        for i, support in enumerate(self.discrete_supports):
            total += jnp.log(jnp.asarray(support.shares, z.dtype))[z[:, first + i].astype(int)]
        return total

    def decode(self, z: Z) -> Theta:
        free = self._split(z)
        return self._with_constants(self.assemble(lambda b: b.support.constrain(free[b])))

    def log_jacobian(self, z: Z) -> Array:
        """log |d theta / d z|: add it to a log density of theta to get that of z."""
        total = sum(block.support.log_jacobian(free) for block, free in self._split(z).items())
        if any(self.heavy):
            total += jnp.sum(np.array(self.heavy) * (jnp.logaddexp(z, -z) - math.log(2)))
        return jnp.asarray(total + np.log(self.scale).sum())

    def sample_prior(self, key: PRNGKeyArray, model: BaseModel, count: int) -> Zs:
        return jax.vmap(self.encode)(model.sample_thetas(key, count))

    def log_priors(self, model: BaseModel, z: Zs) -> Float[Array, " count"]:
        """The prior's log density of each z."""
        each = jax.vmap(lambda z: model.log_prior(self.decode(z)) + self.log_jacobian(z))
        return each(z).astype(jnp.float32)

    def contains(self, theta: Theta) -> Array:
        inside = [block.support.contains(block.of(theta)).all() for block in self.blocks]
        return jnp.stack([*inside, self.within_fences(theta)]).all()

    def within_fences(self, theta: Theta) -> Array:
        row = jnp.hstack([block.of(theta).ravel() for block in self.blocks])
        return jnp.array([fence.allows(row) for fence in self.fences], bool).all()

    def table(self, draws: Theta) -> np.ndarray:
        """Many draws of theta as a matrix that has one column for each of `columns`."""
        arrays = [np.asarray(block.of(draws), float) for block in self.blocks]
        return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)

    def sorted_table(self, draws: Theta) -> np.ndarray:
        """`table`, with interchangeable entries sorted by their first element."""
        swapped = [block for block in self.blocks if block.interchangeable]
        if not swapped:
            return self.table(draws)
        first = np.asarray(swapped[0].of(draws))
        order = np.argsort(first.reshape(*first.shape[:2], -1)[..., 0], axis=1)

        def in_order(block: Block) -> np.ndarray:
            array = np.asarray(block.of(draws))
            return array[np.arange(len(order))[:, None], order] if block in swapped else array

        return self.table(self.assemble(in_order))

    @property
    def discrete_supports(self) -> list[Categories]:
        return [support for support in self.supports if isinstance(support, Categories)]

    def _with_constants(self, theta: Theta) -> Theta:
        if not self.constants:
            return theta
        first = self.blocks[0]
        leading = first.of(theta).shape[: first.of(theta).ndim - len(first.shape)]
        return theta | {fixed.name: jnp.asarray(fixed.array(leading)) for fixed in self.constants}

    def _split(self, z: Z) -> dict[Block, Array]:
        z = z.astype(float)
        if any(self.heavy):
            z = jnp.where(np.array(self.heavy), jnp.sinh(jnp.clip(z, -2 * _LIMIT, 2 * _LIMIT)), z)
        free = np.array(self.center) + np.array(self.scale) * z
        blocks = _in_z_order(self.blocks)
        ends = np.cumsum([math.prod(block.free_shape) for block in blocks])
        parts = jnp.split(free, ends[:-1]) if len(ends) > 1 else [free]
        return {b: part.reshape(b.free_shape) for b, part in zip(blocks, parts, strict=True)}


def _in_z_order(blocks: tuple[Block, ...]) -> list[Block]:
    return sorted(blocks, key=lambda block: block.discrete)


def unconstrained(blocks: tuple[Block, ...], theta: Theta) -> Array:
    parts = [block.support.unconstrain(block.of(theta)).ravel() for block in _in_z_order(blocks)]
    return jnp.concatenate(parts)


def orderings_of(blocks: tuple[Block, ...]) -> np.ndarray:
    count = next((block.shape[0] for block in blocks if block.interchangeable), 1)
    if count <= 4:
        swaps = [np.array(swap) for swap in itertools.permutations(range(count))]
    else:  # all permutations would be too many; rotations are a group too
        swaps = [np.roll(np.arange(count), shift) for shift in range(count)]
    start, parts = 0, []
    for block in _in_z_order(blocks):
        index = start + np.arange(math.prod(block.free_shape)).reshape(block.free_shape)
        parts.append([(index[swap] if block.interchangeable else index).ravel() for swap in swaps])
        start += index.size
    return np.concatenate(parts, axis=1)
