"""Finding a model's `Coordinates`, from draws of its prior."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jidad.errors import ModelError
from jidad.problem.columns import Column, name_columns, require_distinct, require_labels
from jidad.problem.coordinates import Block, Coordinates, Fixed, orderings_of, unconstrained
from jidad.problem.domains import fences_of, support_of
from jidad.problem.history import Theta
from jidad.problem.model import BaseModel
from jidad.problem.supports import Angle, Categories, Interval, Simplex, Support
from jidad.runtime.compiling import jit

_HEAVY = 12.0  # tails are heavy if some draw is this many robust standard deviations out


class Parts(NamedTuple):
    """The coordinates of the parameters to be learnt, and of the other two kinds."""

    unknown: Coordinates
    known: Coordinates | None
    per_stage: Coordinates | None


def fit_coordinates(model: BaseModel, draws: Theta) -> Parts:
    """The coordinates that these draws of the prior show."""
    arrays = dict(draws) if isinstance(draws, Mapping) else {None: draws}
    apart = {"known": dict.fromkeys(model.known), "per_stage": dict.fromkeys(model.per_stage)}
    for role, names in {"support": model.support, **apart}.items():
        if isinstance(names, Mapping) and (strange := set(names) - set(arrays)):
            has = "is one array, and not a dict" if None in arrays else f"has only {list(arrays)}"
            raise ModelError(f"{role} mentions {list(strange)}, but theta {has}.")
    fixed = model.distribution.constants
    for role, names in apart.items():
        if both := fixed & set(names):
            raise ModelError(f"{sorted(both)} is a constant, so leave it out of {role}.")
    others = {*model.known, *model.per_stage, *fixed}
    if not (unknown := {name: array for name, array in arrays.items() if name not in others}):
        raise ModelError(
            "Every parameter is known, constant or per_stage, so there is nothing to learn."
        )
    swapped = _interchangeable(model, unknown)
    blocks = [
        Block(name, array.shape[1:], *_settled_support(model, name, array), name in swapped)
        for name, array in arrays.items()
    ]
    columns = name_blocks(model, blocks, model.theta_names)

    def part(names: Collection[Any]) -> Coordinates:
        chosen = [block for block in blocks if block.name in names]
        named = [column for block in chosen for column in columns[block.label]]
        return standardise(chosen, named, draws, tied=not model.distribution.elementwise)

    values = ((name, arrays[name][0]) for name in sorted(fixed))
    constants = tuple(Fixed(n, v.shape, v.dtype.name, tuple(map(float, v.flat))) for n, v in values)
    whole = dataclasses.replace(part(unknown), constants=constants)
    return Parts(whole, *(part(names) if names else None for names in apart.values()))


def name_blocks(
    model: BaseModel, blocks: Sequence[Block], names: Sequence[str] | None = None
) -> dict[str, list[Column]]:
    """The columns of each block, with the model's units and labels."""
    named = name_columns("theta", {b.label: b.shape for b in blocks}, names, model.units)
    require_distinct(named)
    remaining = iter(named)

    def described(column: Column, block: Block) -> Column:
        column = dataclasses.replace(column, given=model.distribution.condition_of(block.label))
        if not isinstance(block.support, Categories):
            return column
        values = tuple(block.support.values.tolist())
        labels = model.labels.get(column.name, model.labels.get(block.label, ()))
        if labels:
            require_labels(column.name, labels)
            if not set(values) <= set(range(len(labels))):
                raise ModelError(
                    f"{column.name} takes the values {values}, so its {len(labels)} labels cannot "
                    "stand for them. Labels stand for 0, 1, and so on."
                )
        return dataclasses.replace(column, values=values, labels=tuple(labels))

    return {b.label: [described(next(remaining), b) for _ in np.ndindex(b.shape)] for b in blocks}


def standardise(
    chosen: Sequence[Block], columns: Sequence[Column], draws: Theta, tied: bool = True
) -> Coordinates:
    """Coordinates in which these draws have mean 0 and a spread of about 1.

    Fences are looked for if the elements may be `tied` together.
    """
    blocks = tuple(chosen)
    for block in blocks:
        shares = isinstance(block.support, Simplex) and len(block.shape) < 2
        if block.interchangeable and (shares or block.discrete):
            raise ModelError(
                f"{block.label} is discrete, or the shares of a simplex, and so cannot be "
                "interchangeable; leave it out."
            )
    free = np.asarray(jit(jax.vmap(lambda theta: unconstrained(blocks, theta)))(draws), float)
    orderings = orderings_of(blocks)
    _require_symmetry(free, orderings)
    free = np.concatenate([free[:, ordering] for ordering in orderings[:24]])

    low, center, high = np.quantile(free, [0.16, 0.5, 0.84], axis=0)
    scale = np.where(high > low, (high - low) / 2, free.std(axis=0))
    heavy = abs(free - center).max(axis=0) > _HEAVY * scale
    if discrete := sum(math.prod(block.shape) for block in blocks if block.discrete):
        center[-discrete:], scale[-discrete:], heavy[-discrete:] = 0, 1, False
    # Interchangeable entries must agree to the last bit, for a swap in z to be a swap in theta.
    first = orderings.min(axis=0)
    center, scale, heavy = (tuple(array[first].tolist()) for array in (center, scale, heavy))
    plain = Coordinates(blocks, tuple(columns), center, scale, heavy)
    smooth = [tied and type(b.support) is Interval for b in blocks for _ in np.ndindex(b.shape)]
    return dataclasses.replace(plain, fences=fences_of(plain.table(draws), np.array(smooth)))


def _settled_support(model: BaseModel, name: str | None, draws: np.ndarray) -> tuple[Support, bool]:
    if name in model.distribution.constants:
        return Interval(), False
    support, guessed = support_of(model, name, draws)
    return support.settle(draws) if isinstance(support, Angle) else support, guessed


def _interchangeable(model: BaseModel, arrays: Mapping[Any, np.ndarray]) -> list[Any]:
    chosen = model.interchangeable
    names: list[Any] = (list(arrays) if chosen else []) if isinstance(chosen, bool) else [*chosen]
    lengths = {arrays[name].shape[1:2] if name in arrays else () for name in names}
    if () in lengths or len(lengths) > 1:
        shapes = {name or "theta": array.shape[1:] for name, array in arrays.items()}
        raise ModelError(
            f"interchangeable={chosen!r} needs parameters whose first axes have one length, but "
            f"the prior gives {shapes}. List the names that swap together, or leave it out."
        )
    return names


def _require_symmetry(free: np.ndarray, orderings: np.ndarray) -> None:
    low, middle, high = np.quantile(free, [0.16, 0.5, 0.84], axis=0)
    if any((abs(q[orderings] - q) > 0.1 * (high - low)).any() for q in (low, middle, high)):
        raise ModelError(
            "The model declares interchangeable parameters, but the prior treats them "
            "differently. Give them one prior, or leave interchangeable out."
        )
