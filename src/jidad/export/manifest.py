"""What `policy.json` says: all that a program needs to ask, tell and refuse as the run does."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jidad.export.steps import DRAWS, Steps
from jidad.problem.columns import Column
from jidad.problem.coordinates import Coordinates
from jidad.problem.costs import Prices
from jidad.problem.spaces import Box, Choice, DesignSpace, IncreasingTimes, Integers, Shares
from jidad.problem.supports import Angle, Interval, Simplex
from jidad.problem.task import Task

FORMAT = 2  # it adds stages, costs, limits on moves, and mixtures; an export with none is of 1


def describe(steps: Steps, title: str, first: dict[str, np.ndarray] | None) -> dict[str, Any]:
    """The manifest. `first` is the start of every experiment, unless known values decide it."""
    task, known = steps.task, steps.task.known
    spaces = task.design_space.entries
    rules = [rule for space in spaces.values() for rule in _design_rules(space)]
    noise = steps.inputs.get("posterior", {}).get("noise", (DRAWS, 0))
    fields = [_design_field(name, space) for name, space in spaces.items()]
    added = _added(task)
    plain = not added and not any({"max_move", "shares"} & set(one) for one in [*rules, *fields])
    return {
        "format": 1 if plain else FORMAT,
        "title": title,
        "horizon": task.horizon,
        "design": [_column(c, **rule) for c, rule in zip(task.design_columns, rules, strict=True)],
        "design_form": fields,
        "outcome": [
            _column(column, whole=whole, low=column.least)
            for column, whole in zip(task.outcome_columns, task.whole, strict=True)
        ],
        "outcome_form": [_field(field.name, field.shape) for field in task.form],
        "takes_lost": task.marks_lost or steps.networks.policy.searches,
        "known": [_parameter(column, known) for column in known.columns] if known else [],
        "known_range": task.known_range,
        "known_form": [_field(block.name, block.shape) for block in known.blocks] if known else [],
        "parameters": [_parameter(*pair) for pair in steps.parameters],
        "noise_shape": noise,
        **added,
        "first_design": first and _numbers(first["first_design"]),
        "first_state": first and _numbers(first["first_state"]),
    }


def _added(task: Task) -> dict[str, Any]:
    cost = None if task.prices == Prices() else dataclasses.asdict(task.prices)
    added = {"stages": task.stage_sizes, "cost": cost, "spend": task.spend}
    return {name: value for name, value in added.items() if value}


def _numbers(array: np.ndarray) -> list[float | None]:
    """JSON has no NaN, which marks the rows of a plan that are not needed."""
    return [None if math.isnan(value) else value for value in array.tolist()]


def _column(column: Column, **rules: Any) -> dict[str, Any]:
    words = {"name": column.name, "unit": column.unit, "labels": column.labels}
    usual = {"values": column.values, "limits": column.limits, "low": None, "high": None}
    return words | usual | {"whole": False} | rules


def _field(name: str | None, shape: Sequence[int], **rules: Any) -> dict[str, Any]:
    return {"name": name, "shape": shape, "size": math.prod(shape), **rules}


def _ends(low: float, high: float) -> dict[str, float | None]:
    return {k: float(v) if math.isfinite(v) else None for k, v in [("low", low), ("high", high)]}


def _design_rules(space: DesignSpace) -> Iterator[dict[str, Any]]:
    for index in range(space.low.size):
        rules: dict[str, Any] = _ends(space.low.flat[index], space.high.flat[index])
        if isinstance(space, Choice):
            rules["levels"] = sorted({row[index] for row in _rows(space)})
        if isinstance(space, Box) and math.isfinite(most := space.max_move.flat[index]):
            rules["max_move"] = float(most)
        yield rules | {"whole": isinstance(space, Integers)}


def _design_field(name: str | None, space: DesignSpace) -> dict[str, Any]:
    if isinstance(space, IncreasingTimes):
        return _field(name, (), increasing={"gap": space.gap, "slack": space.tick})
    if isinstance(space, Choice) and not space.repeat:
        return _field(name, space.shape, once=_rows(space))
    return _field(name, space.shape, **{"shares": True} if isinstance(space, Shares) else {})


def _rows(space: Choice) -> Any:
    """The items as rows of numbers, in which integers stay integers."""
    items = np.array(space.items)
    numbers = items if items.dtype.kind in "fiub" else np.arange(len(items))
    return numbers.reshape(len(items), -1).tolist()


def _parameter(column: Column, coordinates: Coordinates) -> dict[str, Any]:
    elements = [(block, i) for block in coordinates.blocks for i in range(math.prod(block.shape))]
    block, index = elements[coordinates.columns.index(column)]
    support = Interval(0, 1) if isinstance(block.support, Simplex) else block.support
    ends = {}
    if isinstance(support, Interval):
        low, high = (np.broadcast_to(end, block.shape) for end in (support.low, support.high))
        ends = _ends(low.flat[index], high.flat[index])
    given = None
    if column.given:
        chooser = next(c for c in coordinates.columns if c.name == column.given[0])
        given = chooser.labels[int(column.given[1])]
    return _column(column, **ends, circular=isinstance(support, Angle), given=given)
