"""Designs, outcomes and known values as Python programs give them, as one float for each column.

A label becomes its index, a lost reading NaN, and a censored one its limit.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jidad.bench.cells import is_lost, label_index, read_outcome, read_setting, spell
from jidad.bench.faults import censor, value_fault
from jidad.bench.headers import locate, unit_fault, unit_of
from jidad.errors import JidadError, warn

if TYPE_CHECKING:
    from jidad.problem.columns import Column

    # The shapes of a dict's entries; that of one array is under `None`.
    Shapes = Mapping[str | None, tuple[int, ...]]


def design_values(given: Any, shapes: Shapes, columns: Sequence[Column]) -> list[float]:
    return list(map(_setting, elements("design", given, shapes, columns), columns))


def outcome_values(
    given: Any, shapes: Shapes, columns: Sequence[Column], nan_is_lost: bool = False
) -> list[float]:
    if given is None or given is np.ma.masked:
        return [math.nan] * len(columns)
    pairs = zip(elements("outcome", given, shapes, columns), columns)
    return [_reading(value, column, nan_is_lost) for value, column in pairs]


def known_values(
    given: Any,
    shapes: Shapes,
    columns: Sequence[Column],
    ranges: Sequence[Sequence[float]],
    filed: Mapping[str, float],
) -> dict[str, float]:
    """Every known value by its column's name, from what is `given` and what a file holds.

    It warns of any that is outside its range, which is that of the draws in training.
    """
    if not columns:
        if given is not None and len(given):
            raise JidadError(
                "This run has no known parameters. Leave known out, or name them with "
                "Model(known=[...]) and train again."
            )
        return {}
    if given is not None and not hasattr(given, "items"):
        raise JidadError(
            f"known must be a dict, such as {{{columns[0].name!r}: 1}}; got {given!r}."
        )
    named, known = {} if given is None else dict(given.items()), dict(filed)
    for index, element in match("known values", named, shapes, columns).items():
        column = columns[index]
        value = _setting(element, column)
        if cause := value_fault(column, value):
            raise JidadError(f"{column.name}: {cause}.")
        if not math.isclose(known.setdefault(column.name, value), value, rel_tol=1e-6):
            raise JidadError(
                f"{column.name} is given as {spell(value, column)}, but the history has "
                f"{spell(known[column.name], column)}. Correct one of them."
            )
    if missing := [column.name for column in columns if column.name not in known]:
        raise JidadError(
            f"This run must know {', '.join(missing)} before the first design. Give --known "
            f"{missing[0]}=VALUE (known= in Python), or a column in the history file."
        )
    known = {column.name: known[column.name] for column in columns}
    for column, (low, high) in zip(columns, ranges):
        slack = 1e-3 * (high - low) + 1e-6 * max(abs(low), abs(high))  # draws stop short of an end
        if not low - slack <= known[column.name] <= high + slack:
            warn(
                f"{column.label} is {known[column.name]:g}, outside the range that the run was "
                f"trained on, about {low:.3g} to {high:.3g}. Check its unit; otherwise the designs "
                "and posterior may be wrong, so train again with a wider prior."
            )
    return known


def elements(role: str, value: Any, shapes: Shapes, columns: Sequence[Column]) -> list[Any]:
    """One element for each column. Whatever has names is matched by them, and not by order."""
    if (named := by_name(value, columns)) is None:
        shape = shapes.get(None, (len(columns),))
        return _flat(f"The {role}", value, shape)
    found = match(role, named, shapes, columns)
    if missing := [column.name for i, column in enumerate(columns) if i not in found]:
        hint = " Give None for a reading that was lost." if role == "outcome" else ""
        raise JidadError(f"The {role} has no {', '.join(missing)}.{hint}")
    return [found[i] for i in range(len(columns))]


def by_name(value: Any, columns: Sequence[Column]) -> Mapping[Any, Any] | None:
    """The entries of a dict, a named tuple or a pandas row, unless it has no names to go by."""
    if isinstance(value, (float, np.ndarray)):  # the usual case, which must be quick
        names = getattr(getattr(value, "dtype", None), "names", None)
        return {name: np.asarray(value)[name] for name in names} if names else None
    if isinstance(value, Mapping):
        return value
    if is_frame(value) and len(value) == 1:
        value = value.iloc[0]
    if is_series(value) and any(isinstance(name, str) for name in value.index):
        if not value.index.is_unique:
            raise JidadError(f"The names {list(value.index)} repeat. Give each value once.")
        named = dict(zip(value.index, without_gaps(value)))
        return None if len(value) == len(columns) == 1 else named
    if hasattr(value, "_asdict") and any(locate(value._fields, columns)):
        return value._asdict()
    return None


def match(
    role: str, named: Mapping[Any, Any], shapes: Shapes, columns: Sequence[Column]
) -> dict[int, Any]:
    """The elements that some entries give, by the index of their column."""
    starts = dict(zip(shapes, np.cumsum([0, *map(math.prod, shapes.values())]).tolist()))
    found: dict[int, Any] = {}
    for name, value in named.items():
        if name is not None and name in shapes:
            given = dict(enumerate(_flat(name, value, shapes[name]), starts[name]))
        elif places := [i for i, hits in enumerate(locate([name], columns)) if hits]:
            column = columns[places[0]]
            if cause := unit_fault(unit_of(name, column), name, column):
                raise JidadError(f"{name}: {cause}.")
            given = {places[0]: _flat(name, value, ())[0]}
        else:
            names = ", ".join(column.name for column in columns)
            raise JidadError(f"{name!r} is no part of the {role}, whose names are: {names}.")
        if twice := set(given) & set(found):
            raise JidadError(f"{columns[min(twice)].name} is given twice in the {role}.")
        found.update(given)
    return found


def _setting(value: Any, column: Column) -> float:
    """One element of a design or of the known values."""
    if value is None:
        raise JidadError(f"{column.name}: it is missing. Give the value that was used.")
    return _number(value, column, read_setting)


def is_frame(value: Any) -> bool:
    """pandas is recognised by its attributes, since it need not be installed."""
    return hasattr(value, "iloc") and value.ndim == 2


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def without_gaps(series: Any) -> list[Any]:
    return [None if gap else value for value, gap in zip(series, series.isna())]


def _flat(name: str, value: Any, shape: tuple[int, ...]) -> list[Any]:
    """The elements of an array of this shape, with `None` for any that is masked."""
    size = math.prod(shape)
    if value is None or (isinstance(value, str) and is_lost(value)):
        return [value] * size
    if is_series(value):
        value = without_gaps(value)
    if isinstance(value, (list, tuple)):
        array = np.array(_plain(value), object)
    else:
        array = np.asanyarray(value)
    if array.shape not in (shape, (size,)) and not (array.size == 1 == size):
        raise JidadError(f"{name} must have shape {shape}; got {array.shape}.")
    return array.reshape(-1).tolist()


def _plain(value: Any) -> Any:
    """Nested lists of Python values. NumPy would drop the masks of arrays inside a list."""
    if isinstance(value, (list, tuple)):
        return list(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _reading(value: Any, column: Column, nan_is_lost: bool) -> float:
    if value is None or type(value).__name__ == "NAType":  # pandas' own mark of a missing value
        return math.nan
    if isinstance(value, float) and math.isnan(value):
        if nan_is_lost:
            return value
        raise JidadError(
            f"{column.name}: nan is not a usable number. Give the measured value, or None if the "
            "reading was lost."
        )
    return censor(column, _number(value, column, read_outcome))


def _number(value: Any, column: Column, read_text: Callable[[str, Column], float]) -> float:
    try:
        if isinstance(value, str):
            return read_text(value, column)
        if not isinstance(value, (float, numbers.Real, np.bool_)):
            raise ValueError(
                f"it takes real numbers{' or labels' * bool(column.labels)}; got {value!r}"
            )
        index = label_index(value, column)
        if index is not None and index != value and value in range(len(column.labels)):
            raise ValueError(f"{value} is a label, and also the index of another. Give it as text")
        return float(value) if index is None else index
    except (ValueError, OverflowError) as error:
        raise JidadError(f"{column.name}: {error}.") from None
