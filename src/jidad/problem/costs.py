"""What measurements cost: as a user states it, and as a saved run holds it."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jidad.errors import JidadError, ModelError
from jidad.problem.columns import Column
from jidad.problem.spaces import Choice, DesignSpace

Rates = tuple[tuple[int, float], ...]  # each with the index of its column


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cost:
    """What one step costs, in any one unit, such as seconds or money. The parts add up.

    The keys are the names of design columns. That of an entry of a dict stands for all its columns.

    Args:
        each: the cost of any step.
        per_unit: the cost of each unit of a column's size, such as 1 for a wait.
        per_move: the cost of each unit by which a column differs from the step before. For labels,
            it is the cost of any change. The first step makes no move.
        per_item: for a column that is a `Choice`, the cost of any of its items.

    Example:
        >>> cost = jidad.Cost(each=30.0, per_unit={"wait": 1.0}, per_item={"probe": {"red": 5.0}})
    """

    each: float = 0.0
    per_unit: Mapping[str, float] = dataclasses.field(default_factory=dict)
    per_move: Mapping[str, float] = dataclasses.field(default_factory=dict)
    per_item: Mapping[str, Mapping[Any, float]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        amounts = [self.each, *_entries("per_unit", self.per_unit)]
        amounts += _entries("per_move", self.per_move)
        for items in _entries("per_item", self.per_item):
            amounts += _entries("Each value of per_item", items)
        for amount in amounts:
            if not (_is_number(amount) and 0 <= amount < math.inf):
                raise ModelError(f"A cost must be a finite number, 0 or more; got {amount!r}.")
        if not any(amounts):
            raise ModelError("Every step of this Cost is free. Give each=, or another price.")


@dataclasses.dataclass(frozen=True)
class Prices:
    """A `Cost` by the indices of the design's columns. By default it counts steps."""

    each: float = 1.0
    per_unit: Rates = ()
    per_move: Rates = ()
    per_change: Rates = ()
    per_item: tuple[tuple[int, float, float], ...] = ()  # a column, an item and its price

    @property
    def columns(self) -> set[int]:
        """Those on which the cost depends."""
        parts = self.per_unit, self.per_move, self.per_change, self.per_item
        return {entry[0] for part in parts for entry in part}

    @property
    def depends_on_order(self) -> bool:
        return bool(self.per_move or self.per_change)


def prices_of(cost: Cost | None, space: DesignSpace, columns: Sequence[Column]) -> Prices:
    """The prices of a space's designs. It refuses names and items that the space does not have."""
    if cost is None:
        return Prices()
    owners = [(n, part, i) for n, part in space.entries.items() for i in range(part.low.size)]

    def by_column(role: str, stated: Mapping[str, Any]) -> list[tuple[int, Any]]:
        found = []
        for name, value in stated.items():
            own = [i for i, column in enumerate(columns) if column.name == name]
            own = own or [i for i, (entry, *_) in enumerate(owners) if name == (entry or "design")]
            if not own:
                names = [column.name for column in columns]
                raise ModelError(f"The cost's {role} mentions {name!r}; the design has {names}.")
            found += [(index, value) for index in own]
        return sorted(found, key=lambda pair: pair[0])

    def rates(role: str, labelled: bool) -> Rates:
        pairs = by_column(role, getattr(cost, role))
        return tuple((i, float(r)) for i, r in pairs if r and bool(columns[i].labels) == labelled)

    if labels := rates("per_unit", True):
        name = columns[labels[0][0]].name
        raise ModelError(f"{name} is a label, and has no size. Price it with per_item.")
    items = (
        (index, _code(columns[index], *owners[index][1:], item), float(price))
        for index, prices in by_column("per_item", cost.per_item)
        for item, price in prices.items()
    )
    moves = rates("per_move", False), rates("per_move", True)
    return Prices(float(cost.each), rates("per_unit", False), *moves, tuple(items))


def checked_spend(spend: Any) -> float:
    if not (_is_number(spend) and 0 < spend < math.inf):
        raise JidadError(f"spend must be a positive, finite number; got {spend!r}.")
    return float(spend)


def _code(column: Column, space: DesignSpace, element: int, item: Any) -> float:
    """The number that an item is in its column."""
    if not isinstance(space, Choice):
        raise ModelError(f"{column.name} is no Choice, and has no items. Price it with per_unit.")
    codes = space.landmarks.reshape(len(space.items), -1)[:, element]
    if item in column.labels:
        return float(column.labels.index(item))
    if not column.labels and _is_number(item) and np.isclose(codes, item, 1e-9, 0).any():
        return float(item)
    listed = list(column.labels or np.unique(codes).tolist())
    raise ModelError(f"per_item prices {item!r}, but the items of {column.name} are {listed[:20]}.")


def _entries(role: str, stated: Any) -> list[Any]:
    if not isinstance(stated, Mapping):
        raise ModelError(f"{role} must be a dict, by name; got {stated!r}.")
    return list(stated.values())


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
