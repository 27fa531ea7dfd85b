"""Targets: the quantities that an experiment is to learn about. By default that is all of theta."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jidad.errors import JidadError, describe, require_choice
from jidad.problem.coordinates import Block, Coordinates, Z
from jidad.problem.domains import guessed_support
from jidad.problem.history import Theta, completed
from jidad.problem.model import BaseModel
from jidad.problem.needs import EVERYTHING, Offers, offered
from jidad.problem.priors.base import Marks
from jidad.problem.standardising import name_blocks, standardise
from jidad.runtime.compiling import jit

Function = Callable[[Theta], Any]
Wanted = str | Sequence[str] | Function | None  # a target as a user states it

_MOST_MATCHED = 64  # values of a discrete target, for draws of the prior to match it exactly


@dataclasses.dataclass(frozen=True)
class Pick:
    """A parameter that is named as a target: the entry `block` of theta, or one element of it."""

    name: str
    block: str | None
    element: int | None

    def of(self, theta: Theta) -> Array:
        array = theta if self.block is None else theta[self.block]
        return array if self.element is None else array.ravel()[self.element]


@dataclasses.dataclass(frozen=True)
class Target:
    """Some quantities, as a dict. This class is plain data, which a saved run can hold.

    Attributes:
        coordinates: those in which networks see the quantities.
        picks: where they lie in theta; none if a function derives them.
    """

    coordinates: Coordinates
    picks: tuple[Pick, ...] = ()

    most_draws: ClassVar[int | None] = None  # that a posterior may ask `beyond` for
    caveat: ClassVar[str | None] = None  # why information about it cannot be bounded

    @property
    def exact(self) -> "Target":
        """This target, with nothing standing in for its function in `beyond`."""
        return self

    @property
    def name(self) -> str | None:
        """What an estimate says that it is about."""
        return ", ".join(block.label for block in self.coordinates.blocks)

    @property
    def derived(self) -> bool:
        """Whether its quantities are other than parameters."""
        return not self.picks

    @property
    def continuous(self) -> int:
        """How many quantities it has, if they all have intervals; and otherwise 0."""
        few = any(count <= _MOST_MATCHED for count in self.coordinates.categories)
        return 0 if few else self.coordinates.size

    @property
    def discrete(self) -> bool:
        """Whether it takes few enough values for draws of the prior to match it exactly."""
        sizes = self.coordinates.categories
        return len(sizes) == self.coordinates.size and math.prod(sizes) <= _MOST_MATCHED

    def values(self, theta: Theta) -> Theta:
        """The quantities, for one theta."""
        assert self.picks, "whatever calls this must declare that it needs the target function"
        return {pick.name: pick.of(theta) for pick in self.picks}

    def encode(self, theta: Theta) -> Z:
        """The quantities as z, for one theta."""
        return self.coordinates.encode(self.values(theta))

    def beyond(self, thetas: Theta, known: Theta = None) -> list[tuple[Coordinates, Theta]]:
        """What it can add to a table of many draws of theta."""
        return []

    def with_function(self, function: Function | None) -> "Target":
        """This target with its code, if it is derived and that is at hand."""
        return Derived(self.coordinates, (), function) if function and self.derived else self

    def is_made_of(self, function: Function) -> bool:
        """Whether it has been fitted to calls of this function, which are not to be made again."""
        return False

    def is_same(self, other: "Target") -> bool:
        """Whether both are of the same quantities, with or without their code."""
        ours, theirs = (dataclasses.replace(t.coordinates, fences=()) for t in (self, other))
        return (ours, self.picks) == (theirs, other.picks)

    def offers(self, model: BaseModel | None, whole: Coordinates) -> Offers:
        conditions = {
            "all of theta": False,
            "target function": self.picks or isinstance(self, Derived),
            "part of theta": self.discrete or self.places(whole),
            "independent target": self.discrete or (model and self.is_independent(model)),
        }
        return offered(conditions)

    def is_independent(self, model: BaseModel) -> bool:
        """Whether the prior shows it to be independent of all the other parameters."""
        return bool(self.picks and model.distribution.independent(marks_of(model, self.picks)))

    def places(self, whole: Coordinates) -> tuple[int, ...]:
        """Where it lies in the z of all parameters; nowhere, if it is no subset of that."""
        start, indices = 0, {}
        for block in sorted(whole.blocks, key=lambda block: block.discrete):
            indices[block.name] = block, range(start, start := start + math.prod(block.free_shape))
        places: list[int] = []
        for pick in self.picks:
            block, own = indices[pick.block]
            if pick.element is not None and block.free_shape != block.shape:
                return ()
            places += own if pick.element is None else [own[pick.element]]
        return tuple(sorted(places))

    def __str__(self) -> str:
        return self.name or "every parameter"


@dataclasses.dataclass(frozen=True)
class Whole(Target):
    """All the unknown parameters."""

    name = None
    derived = False

    def values(self, theta: Theta) -> Theta:
        return theta

    def offers(self, model: BaseModel | None, whole: Coordinates) -> Offers:
        return EVERYTHING


@dataclasses.dataclass(frozen=True)
class Derived(Target):
    """A function of theta, whose code is at hand."""

    function: Function = dict

    def values(self, theta: Theta) -> Theta:
        return _derived(self.function, theta)

    def beyond(self, thetas: Theta, known: Theta = None) -> list[tuple[Coordinates, Theta]]:
        return [(self.coordinates, _each_value(self, thetas, known))]


@functools.partial(jit, static_argnums=0)
def _each_value(target: Target, thetas: Theta, known: Theta) -> Theta:
    return jax.vmap(lambda theta: target.values(completed(theta, known)))(thetas)


def marks_of(model: BaseModel, picks: Sequence[Pick]) -> Marks:
    """The picked elements of each entry of theta."""
    theta = jax.eval_shape(model.sample_theta, jax.eval_shape(jax.random.key, 0))
    arrays = theta if isinstance(theta, Mapping) else {None: theta}
    marks = {name: np.zeros(array.shape, bool) for name, array in arrays.items()}
    for pick in picks:
        marks[pick.block].flat[slice(None) if pick.element is None else pick.element] = True
    return marks


def are_independent(model: BaseModel, names: Sequence[str]) -> bool | None:
    """Whether the prior shows some entries of theta to be independent of the rest, if it can."""
    picks = [Pick(name, name, None) for name in names]
    return not picks or model.distribution.independent(marks_of(model, picks))


def holding(picks: Sequence[Pick], own: Theta, thetas: Theta) -> Theta:
    """Many `thetas`, each with the picked entries of `own`."""
    count = len(jax.tree.leaves(thetas)[0])
    for pick in picks:
        value = pick.of(own)
        if pick.element is None:
            array = jnp.broadcast_to(value, (count, *value.shape))
        else:
            array = thetas if pick.block is None else thetas[pick.block]
            chosen = np.arange(array[0].size).reshape(array.shape[1:]) == pick.element
            array = jnp.where(chosen, value, array)
        thetas = array if pick.block is None else {**thetas, pick.block: array}
    return thetas


def fit_target(model: BaseModel, whole: Coordinates, draws: Theta, wanted: Wanted) -> Target:
    """The target that a user states, with the scales that draws of the prior show."""
    if wanted is None:
        return Whole(whole)
    if callable(wanted):
        return _fit_derived(model, wanted, whole, draws)
    names = [wanted] if isinstance(wanted, str) else wanted
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise JidadError(
            f"target must be a list of parameters' names, or a function of theta; got {wanted!r}."
        )
    names = list(dict.fromkeys(names))
    if known := set(names) & set(model.known):
        raise JidadError(f"{sorted(known)} is known from the start, so it cannot be a target.")
    if fresh := set(names) & set(model.per_stage):
        raise JidadError(f"{sorted(fresh)} differs from stage to stage, so it cannot be a target.")
    choices, columns = _choices(whole)
    for name in names:
        require_choice("target", name, choices)
    chosen = [column for name in names for column in columns[name]]
    if len(set(chosen)) < len(chosen):
        raise JidadError(f"The target {names} names one parameter twice.")
    if len(chosen) == len(whole.columns):
        return Whole(whole)
    picks, blocks = zip(*(choices[name] for name in names), strict=True)
    swapped = {block.name for block in whole.blocks if block.interchangeable}
    entire = {pick.block for pick in picks if pick.element is None}
    if any(pick.block in swapped for pick in picks) and not swapped <= entire:
        raise JidadError(
            "Interchangeable parameters cannot be told apart, so one cannot be a target alone. "
            "Give a function of theta that does not depend on their order, such as the least."
        )
    values = jax.vmap(lambda theta: {pick.name: pick.of(theta) for pick in picks})(draws)
    return Target(standardise(blocks, chosen, values, not model.distribution.elementwise), picks)


def _choices(coordinates: Coordinates) -> tuple[dict[str, tuple[Pick, Block]], dict[str, Any]]:
    """What each name would pick, and its columns. A name is a column's, or a whole entry's."""
    choices, columns = {}, dict[str, Any]()
    for block, own in coordinates.columns_by_block.items():
        for index, column in enumerate(own):
            element = Block(column.name, (), block.element(index), block.guessed, False)
            choices[column.name] = Pick(column.name, block.name, index), element
            columns[column.name] = (column,)
        if block.name is not None:
            choices[block.name] = Pick(block.name, block.name, None), block
            columns[block.name] = own
    return choices, columns


def _fit_derived(model: BaseModel, function: Any, coordinates: Coordinates, draws: Theta) -> Target:
    fresh = ""
    if model.per_stage:
        draws = {name: array for name, array in draws.items() if name not in model.per_stage}
        fresh = f" It cannot use {list(model.per_stage)}, which differ from stage to stage."
    try:
        values = jax.device_get(jit(jax.vmap(lambda t: _derived(function, t)))(draws))
    except Exception as error:  # the user's own code, which may raise anything
        raise JidadError(
            "target(theta) failed. Write it with jax.numpy, for one theta, and return a dict of "
            f"numbers.{fresh}\n{describe(error)}"
        ) from error
    return Derived(coordinates_of(model, coordinates, draws, values), (), function)


def coordinates_of(
    model: BaseModel, whole: Coordinates, draws: Theta, values: Theta
) -> Coordinates:
    """Those of the quantities that have these values for these draws of theta."""
    blocks = [
        Block(name, array.shape[1:], guessed_support(name, array), True, False)
        for name, array in values.items()
    ]
    columns = [column for named in name_blocks(model, blocks).values() for column in named]
    table = np.hstack([array.reshape(len(array), -1) for array in values.values()])
    parameters = dict(zip(whole.columns, whole.table(draws).T, strict=True))
    for column, derived in zip(columns, table.T, strict=True):
        namesakes = [value for other, value in parameters.items() if other.name == column.name]
        if namesakes and not np.allclose(namesakes[0], derived):
            raise JidadError(f"The target {column.name!r} has a parameter's name. Give it its own.")
    return standardise(blocks, columns, values)


def _derived(function: Any, theta: Theta) -> dict[str, Array]:
    result = function(theta)
    named = result if isinstance(result, Mapping) else {"target": result}
    return {name: jnp.asarray(value) for name, value in named.items()}
