"""A policy that jidad trained and exported. This file needs only NumPy and onnxruntime.

    from jidad_policy import Policy

    experiment = Policy().start()
    while not experiment.done:
        experiment.tell(measure(experiment.ask()))
    print(experiment.posterior().intervals())

`Staircase` is the same experiment in the shape of PsychoPy's staircase handlers.
"""

from __future__ import annotations

import itertools
import json
import math
import numbers
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import onnxruntime

from collections.abc import Callable
from collections.abc import Sequence
import re
import sys
import unicodedata
import warnings


def varying_cost(prices: Prices, design: Any, last: Any, moved: Any) -> Any:
    """What a flat design costs beyond `prices.each`. Unless it has `moved`, `last` is ignored."""
    total = 0 * design[0]
    for column, rate in prices.per_unit:
        total = total + rate * abs(design[column])
    for column, rate in prices.per_move:
        total = total + moved * rate * abs(design[column] - last[column])
    for column, price in prices.per_change:
        total = total + moved * price * (design[column] != last[column])
    for column, item, price in prices.per_item:
        total = total + price * (abs(design[column] - item) <= 1e-6 * abs(item))
    return total


def total_cost(prices: Prices, designs: Sequence[Any]) -> float:
    """What some flat designs cost, in this order."""
    rows = np.asarray(designs, float)
    parts = [varying_cost(prices, row, rows[i - 1], i > 0) for i, row in enumerate(rows)]
    return float(prices.each * len(rows) + np.sum(parts))


def move_fault(value: float, last: float, most: float) -> str | None:
    """For a design that may move only so far. Both ends may have been rounded to six digits."""
    if abs(value - last) <= most + 1e-5 * max(abs(value), abs(last)):
        return None
    return f"{value:g} is more than max_move, {most:g}, from the previous {last:g}"


_LARGEST = float(np.finfo(np.float32).max)


def value_fault(column: Column, value: float) -> str | None:
    """Why a column cannot hold a value, if it cannot."""
    if not abs(value) <= _LARGEST:
        return f"{value} is not a usable number; give the measured value"
    if column.values and not any(math.isclose(value, v, rel_tol=1e-6) for v in column.values):
        allowed = column.labels or [f"{v:g}" for v in column.values]
        if len(allowed) == 2:
            return f"{value:g} is neither {allowed[0]} nor {allowed[1]}"
        return f"{value:g} is none of {', '.join(allowed)}"
    if column.least is not None and value < column.least:
        return f"{value:g} is below {column.least:g}, the least that this model can give"
    return None


def whole_fault(value: float, kind: str) -> str | None:
    broken = value != round(value)
    return f"{value:g} is not a whole number, as this model's {kind} are" if broken else None


def outcome_fault(column: Column, value: float, whole: bool, takes_lost: bool) -> str | None:
    """For a reading, which is NaN if it was lost and its limit if it was censored."""
    if math.isnan(value) and not takes_lost:
        return (
            "the reading is lost, but this run was not trained with lost readings. Repeat the "
            "measurement and leave this one out, or train again with the default recipe"
        )
    if math.isnan(value) or value in column.limits:
        return None
    return value_fault(column, value) or (whole_fault(value, "outcomes") if whole else None)


def range_fault(value: float, low: float, high: float) -> str | None:
    """A design at an end may come back rounded to the digits that it was shown with."""
    if low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high):
        return None
    return f"{value:g} is outside the design space [{low:g}, {high:g}]"


def repeat_fault(design: Any, items: Any, earlier: Any) -> str | None:
    """For a list whose items may each be used once."""

    def copies(designs: Any) -> int:
        rows = np.reshape(designs, (-1, np.size(design)))
        return int(np.isclose(rows, np.ravel(design), rtol=1e-6, atol=0).all(axis=1).sum())

    used_up = 0 < copies(items) <= copies(earlier)
    return "this item was used before, and items may not repeat" if used_up else None


def shares_fault(shares: Any) -> str | None:
    """For a mixture, whose shares may have been rounded to whole percentages."""
    if abs(sum(shares) - 1) <= 0.005 * len(shares) + 1e-9:
        return None
    return f"the shares of the mixture sum to {sum(shares):g}, and not to 1"


def time_fault(time: float, last: float, end: float, gap: float, slack: float) -> str | None:
    """For times that must increase, and of which only the `end` may repeat."""
    if time >= end - slack / 2:
        return None
    if time <= last:
        return f"times must increase, but {time:g} is not after the previous {last:g}"
    if time < last + gap - slack:
        return f"times must be {gap:g} apart, but {time:g} follows {last:g}"
    return None


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def shortest(value: float, dtype: Any = float) -> str:
    """The fewest digits that read back as this value, at this precision."""
    return re.sub(r"\.0$", "", str(np.dtype(dtype).type(value)))


PLAIN = {0x2212: ord("-"), **{0xFEE0 + code: code for code in range(0x21, 0x7F)}}


def as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return shortest(cell)
    if cell is None:
        return ""
    # Not NFKC, which would turn 10² into 102.
    return unicodedata.normalize("NFC", str(cell)).translate(PLAIN).strip()


def label_index(cell: Any, column: Column) -> float | None:
    """Which label a cell holds. Case counts only where it tells two labels apart."""
    if not column.labels or is_blank(cell):
        return None
    if cell in column.labels:
        return float(column.labels.index(cell))
    text, labels = as_text(cell), [as_text(label) for label in column.labels]
    for fold in (str, str.casefold):
        for word in (text, re.sub("^'", "", text).strip()):  # an apostrophe marks text in a CSV
            found = [i for i, label in enumerate(labels) if fold(label) == fold(word)]
            if len(found) == 1:
                return float(found[0])
    return None


class JidadError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    Example:
        >>> try:
        ...     jidad.Box(1.0, 0.0)
        ... except jidad.JidadError:
        ...     print("refused")
        refused
    """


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


_POINT = frozenset(".")


def is_percent(unit: str | None) -> bool:
    return unit is not None and ("%" in unit or unit.casefold() in ("percent", "per cent"))


def _clean(cell: str) -> str:
    return cell.strip().translate(PLAIN)


_TRUTHS = {"true": 1.0, "false": 0.0}


_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)


def parse_number(cell: Any, marks: frozenset[str]) -> float:
    """A cell's number. Raises `ValueError` with the cause."""
    if is_blank(cell):
        raise ValueError("it is empty. Give the value, or delete the row if it was not measured")
    if isinstance(cell, (int, float)):
        return float(str(+cell))  # an integer too large for a float becomes infinite
    if not isinstance(cell, str):
        raise ValueError(f"it holds a date or time, {cell}. Give a plain number")
    text = _clean(cell)
    if text.casefold() in _TRUTHS:
        return _TRUTHS[text.casefold()]
    if text.startswith("="):
        raise ValueError(
            "it is a formula with no stored value. Recalculate the file in a spreadsheet, and "
            "save it"
        )
    if not _NUMBER.fullmatch(text):
        raise ValueError(
            f"{text[:40]!r} is not a number. Give digits alone, with no unit or grouping"
        )
    if _LIKE_THOUSANDS.fullmatch(text) and marks != {text[-4]}:
        raise ValueError(
            f"{text!r} is ambiguous. Write {text[:-4]}{text[-3:]} if that is meant, or "
            f"{text}0 if the mark is a decimal one"
        )
    return float(text.replace(",", "."))


_ANSWERS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}


class Percentage(float):
    """A number that a spreadsheet shows as a percentage: 0.45 for 45%."""


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(_clean(text)))


def _is_code(text: str, column: Column) -> bool:
    """Whether this is the model's own number for a label, and no label could be taken for one."""
    numbered = any(is_number(label) for label in column.labels)
    return is_number(text) and not numbered


def read_setting(cell: Any, column: Column, marks: frozenset[str] = _POINT) -> float:
    """A cell of a design or of a known value. Raises `ValueError` with the cause."""
    if (index := label_index(cell, column)) is not None:
        return index
    text = as_text(cell)
    if column.values == (0, 1) and text.casefold() in _ANSWERS:
        return _ANSWERS[text.casefold()]
    # A design's labels have no numbers but those of their order, which nobody at a bench sees.
    if column.labels and text and not (column.values and _is_code(text, column)):
        raise ValueError(f"{text[:40]!r} is none of {', '.join(column.labels)}")
    if is_percent(column.unit):
        if isinstance(cell, Percentage):
            return float(f"{100 * cell:.15g}")
        cell = re.sub("%$", "", text) if isinstance(cell, str) else cell
    return parse_number(cell, marks)


def _setting(value: Any, column: Column) -> float:
    """One element of a design or of the known values."""
    if value is None:
        raise JidadError(f"{column.name}: it is missing. Give the value that was used.")
    return _number(value, column, read_setting)


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def without_gaps(series: Any) -> list[Any]:
    return [None if gap else value for value, gap in zip(series, series.isna())]


_LOST = ("NA", "lost", ".", "N/A", "#N/A", "missing")


def is_lost(cell: Any) -> bool:
    return as_text(cell).casefold() in map(str.casefold, _LOST)


def _plain(value: Any) -> Any:
    """Nested lists of Python values. NumPy would drop the masks of arrays inside a list."""
    if isinstance(value, (list, tuple)):
        return list(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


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


_SPELLINGS = {
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "day": "d days",
    "l": "litre litres liter liters",
    "m": "metre metres meter meters",
    "%": "percent pct",
    "rad": "radian radians",
    "people": "person persons individuals",
}


_USUAL = {word: usual for usual, words in _SPELLINGS.items() for word in words.split()}


def _canonical(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    words = re.findall(r"[^\W\d_]+|[^\s*\N{MIDDLE DOT}]", unit)
    return "".join(_USUAL.get(word, word) for word in words)


def unit_fault(unit: str, text: str, column: Column) -> str | None:
    """Why a unit that is part of a cell's `text` contradicts the model's, if it does."""
    if not unit or not column.unit or unit == column.unit:
        return None
    agrees = _canonical(unit) == _canonical(column.unit)
    # Case tells mM from mm and MW from mW, unless the whole header was put into one case.
    letters = [re.findall("[mM]", word) for word in (unit, column.unit)]
    recased = text.isupper() or text.istitle() or (text.islower() and not column.name.islower())
    if agrees and len(unit) == len(column.unit) and letters[0] != letters[1]:
        agrees = recased or (text.islower() and "/" in unit)
    if agrees:
        return None
    return (
        f"its unit is {unit}, but the model's is {column.unit}. Convert the values and the header"
    )


def normalise(name: str) -> str:
    """A name as history files match it: in any case, with spaces or hyphens for underscores."""
    name = unicodedata.normalize("NFKC", name)
    return "".join(name.casefold().replace("_", " ").replace("-", " ").split())


def as_header(label: str) -> str:
    return " ".join(label.split())


def _texts(cell: Any) -> list[str]:
    if not isinstance(cell, str) or not cell.strip():
        return []
    # An apostrophe is how a spreadsheet is told that what follows is text.
    return list(dict.fromkeys([cell.strip(), re.sub("^'", "", cell.strip())]))


_LONGEST = 300  # characters in a name with its unit


def _splits(cell: Any) -> list[tuple[str, str]]:
    """Each way to read a cell as a name and then a unit in brackets. Both may hold brackets."""
    texts = [unicodedata.normalize("NFKC", text) for text in _texts(cell)]
    return [
        (text[: found.start()], text[found.end() : -1].strip())
        for text in texts
        if text.endswith((")", "]")) and len(text) <= _LONGEST
        for found in reversed(list(re.finditer(r"[(\[]", text)))
    ]


def unit_of(cell: Any, column: Column) -> str:
    """The unit that a header's cell gives after this column's name, if any."""
    if column.unit and as_header(column.label) in map(as_header, _texts(cell)):
        return column.unit
    name = normalise(column.name)
    return next((unit for stem, unit in _splits(cell) if normalise(stem) == name), "")


def locate(row: Sequence[Any], columns: Sequence[Column]) -> list[list[int]]:
    """For each column, where in a row a cell names it.

    A cell that is one column's whole name is not also another's with a unit: `log(signal)` is
    not `log`, if the model has both.
    """
    labels = [normalise(column.label) for column in columns]
    names = [normalise(column.name) for column in columns]
    found: list[list[int]] = [[] for _ in columns]
    for position, cell in enumerate(row):
        whole = [normalise(text) for text in _texts(cell)]
        stems = [normalise(stem) for stem, _ in _splits(cell)]
        tries = [(text, keys) for text in whole for keys in (labels, names)]
        for text, keys in tries + [(stem, names) for stem in stems]:
            if text in keys:
                found[keys.index(text)].append(position)
                break
    return found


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


def is_frame(value: Any) -> bool:
    """pandas is recognised by its attributes, since it need not be installed."""
    return hasattr(value, "iloc") and value.ndim == 2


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


def design_values(given: Any, shapes: Shapes, columns: Sequence[Column]) -> list[float]:
    return list(map(_setting, elements("design", given, shapes, columns), columns))


class JidadWarning(UserWarning):
    """A result that stands, but should be read with care.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jidad.JidadWarning)  # stop at any doubt
        ...     run.start("misspelt.csv")
        Traceback (most recent call last):
        jidad.errors.JidadWarning: misspelt.csv does not exist, so this is step 1...
    """


def warn(message: str) -> None:
    """Warns at the caller's own line, so that Python's filters tell one use from another."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jidad.", __name__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JidadWarning, stacklevel=level)


def write_number(value: float, mark: str) -> str:
    text = shortest(value, np.float32 if float(np.float32(value)) == value and value % 1 else float)
    return (text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text).replace(".", mark)


def write(value: float, column: Column, mark: str = ".") -> str | float:
    """The text of a value that is more than a number; otherwise the number."""
    if math.isnan(value):
        return next(word for word in _LOST if label_index(word, column) is None)
    if column.labels:
        return column.labels[round(value)]
    if value in column.limits:
        return "<>"[column.limits.index(value)] + write_number(value, mark)
    return value


def spell(value: float, column: Column) -> str:
    """A value for a message."""
    cell = write(value, column)
    return cell if isinstance(cell, str) else write_number(cell, ".")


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


def censor(column: Column, value: float) -> float:
    """A reading beyond a limit counts as the limit, as does one that 32 bits cannot tell apart."""
    low, high = column.limits
    if abs(value) <= _LARGEST:
        if low is not None and value <= low + 1e-7 * abs(low):
            return low
        if high is not None and value >= high - 1e-7 * abs(high):
            return high
    return value


def _limit(text: str, column: Column, above: bool, stated: float | None) -> float:
    limit, side = column.limits[above], "upper" if above else "lower"
    if limit is None:
        ends = ["None" if end is None else f"{end:g}" for end in column.limits]
        ends[above] = "LIMIT" if stated is None else f"{stated:g}"
        raise ValueError(
            f"{text!r} is a censored reading, but the model declares no {side} limit. Give it "
            f"limits={{{column.name!r}: ({', '.join(ends)})}}, and train again"
        )
    if stated is not None and not math.isclose(stated, limit, rel_tol=1e-6):
        raise ValueError(
            f"{text!r} disagrees with the model's {side} limit, {limit:g}. Correct the reading, or "
            "change limits= and train again"
        )
    return limit


_BELOW = re.compile(r"b(lq|ql|loq|lod|dl)|<\s*(l?loq|lod)", re.IGNORECASE)


_ABOVE = re.compile(r"a(lq|ql|loq)|>\s*u?loq", re.IGNORECASE)


_BEYOND = re.compile(r"([<≤>≥])=?\s*(.+)")


def read_outcome(cell: Any, column: Column, marks: frozenset[str] = _POINT) -> float:
    """A cell of an outcome. Raises `ValueError` with the cause."""
    if isinstance(cell, str) and label_index(cell, column) is None:
        text = as_text(cell)
        if is_lost(text):
            return math.nan
        if text.casefold() == "nan":
            raise ValueError(f"{text!r} is not a number. Write NA if the reading was lost")
        if _BELOW.fullmatch(text) or _ABOVE.fullmatch(text):
            return _limit(text, column, bool(_ABOVE.fullmatch(text)), None)
        if found := _BEYOND.fullmatch(text):
            return _limit(text, column, found[1] in ">≥", read_setting(found[2], column, marks))
    return censor(column, read_setting(cell, column, marks))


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


def outcome_values(
    given: Any, shapes: Shapes, columns: Sequence[Column], nan_is_lost: bool = False
) -> list[float]:
    if given is None or given is np.ma.masked:
        return [math.nan] * len(columns)
    pairs = zip(elements("outcome", given, shapes, columns), columns)
    return [_reading(value, column, nan_is_lost) for value, column in pairs]


_KEPT = 16  # a state may be large, so we keep the latest 16, and one in 16 before them


class Policy:
    """The exported files in `folder`, which by default is the one that holds this file."""

    def __init__(self, folder: str | Path | None = None) -> None:
        self.folder = Path(__file__).parent if folder is None else Path(folder)
        self.about = json.loads((self.folder / "policy.json").read_text("utf-8"))
        if self.about.get("format") not in (1, 2):
            raise ValueError(f"Use the jidad_policy.py that was exported to {self.folder}.")
        roles = "design", "outcome", "known"
        self.columns = [[_column(one, role) for one in self.about[role]] for role in roles]
        self._sessions: dict[str, Any] = {}
        self._session("policy")  # now, so that no trial waits for it

    def start(self, known: Mapping[str, Any] | None = None) -> Experiment:
        """A new experiment. `known` gives the model's known values by name, if it has any."""
        return Experiment(self, known)

    def run(self, graph: str, **inputs: Any) -> list[np.ndarray]:
        """The outputs of one ONNX file."""
        arrays = {name: np.asarray(value, np.float32) for name, value in inputs.items()}
        return self._session(graph).run(None, arrays)

    def _session(self, graph: str) -> Any:
        if graph not in self._sessions:
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads, options.log_severity_level = 1, 3
            content = (self.folder / f"{graph}.onnx").read_bytes()
            cpu = ["CPUExecutionProvider"]
            self._sessions[graph] = onnxruntime.InferenceSession(content, options, cpu)
        return self._sessions[graph]


class Experiment:
    """One experiment under way. What it refuses raises `ValueError`, and changes nothing.

    Attributes:
        rows: for each step, the design used and then the outcome. A label is its index, a lost
            or awaited reading is NaN, and a censored one is its limit.
    """

    def __init__(self, policy: Policy, known: Mapping[str, Any] | None = None) -> None:
        self._policy, self._about = policy, policy.about
        self.horizon: int = policy.about["horizon"]
        self.rows: list[list[float]] = []
        self._told: list[tuple[int, bool]] = []  # each tell's place, and whether it was "awaited"
        state, design = policy.about["first_state"], policy.about["first_design"]
        shapes, ranges = _shapes(self._about["known_form"]), self._about.get("known_range", ())
        if values := known_values(known, shapes, policy.columns[2], ranges, {}):
            state, design = policy.run("start", known=list(values.values()))
        self._positions = [(state, design, False)]

    @property
    def step(self) -> int:
        """The number of the next step, counting from 1."""
        return len(self.rows) + 1

    @property
    def done(self) -> bool:
        """Whether every outcome is in, and no step is left or none can be afforded."""
        return self._is_over() and not self._awaited()

    @property
    def awaited(self) -> list[Any]:
        """The designs whose outcomes are not yet back."""
        return [self._shown(self._design(place)) for place in self._awaited()]

    @property
    def waiting(self) -> bool:
        """Whether there can be no next design until more of the `awaited` outcomes are told."""
        ends = itertools.accumulate(self._about.get("stages", ()))
        return bool(self._awaited()) and (self._is_over() or len(self.rows) in ends)

    @property
    def spent(self) -> float:
        """What the steps so far have cost. If the model has no cost, each costs 1."""
        if "cost" not in self._about:
            return float(len(self.rows))
        return total_cost(SimpleNamespace(**self._about["cost"]), self.rows)  # type: ignore[arg-type]

    @property
    def unusual(self) -> bool:
        """Whether any step so far was unlike those of training, or the model does not fit."""
        return any(position[2] for position in self._positions)

    def ask(self) -> Any:
        """The next design, in the model's units: a number, a label, an array or a dict of these."""
        return self._shown(self._asked()[0])

    def ask_stage(self) -> list[Any]:
        """The designs that are left of this stage. `tell` takes them in any order."""
        return [self._shown(design) for design in self._asked()]

    def tell(self, outcome: Any, design: Any = None) -> None:
        """Records an outcome, and the `design` really used if it was not the one asked for.

        A reading that was lost is `None`. One beyond a limit may be given as "<0.5".
        "awaited" records the design alone, until an outcome is told with the same design.
        """
        labels = [label for column in self._about["outcome"] for label in column["labels"]]
        awaited = isinstance(outcome, str) and outcome == "awaited" and outcome not in labels
        place = len(self.rows) if awaited else self._place(design)
        row = self._row(place, None if awaited else outcome, design)
        later = self._after(self._state(place), row)
        far, *kinds = later[2].tolist()
        pairs = list(zip(self._about["outcome"], kinds))
        odd, misfits = ([c["name"] for c, flag in pairs if flag == kind] for kind in (1, 2))
        if odd or (far and not self.unusual):
            what = ", ".join(odd) or "the design"
            warn(f"At step {place + 1}, {what} is unlike what training saw. Check its units.")
        if what := ", ".join(misfits):
            warn(
                f"By step {place + 1}, the model cannot explain the readings of {what} as a whole."
            )
        self._put(place, row, later)
        self._told.append((place, awaited))

    def undo(self) -> None:
        """Takes back the last `tell`."""
        if not self.rows:
            raise ValueError("There is no step to undo.")
        place, _ = self._told.pop()
        if (place, True) in self._told:  # it is awaited again
            row = self._design(place) + [math.nan] * len(self._about["outcome"])
            self._put(place, row, self._after(self._state(place), row))
        else:
            del self.rows[-1], self._positions[-1]

    def posterior(self, draws: int = 20_000, seed: int = 0) -> Posterior:
        """The learnt posterior given the outcomes so far, as `draws` draws."""
        if not self._about["parameters"]:
            raise ValueError("This run learnt no posterior. Use `jidad infer` on its history.")
        if not isinstance(draws, numbers.Integral) or draws < 2:
            raise ValueError(f"draws must be a whole number, 2 or more; got {draws!r}.")
        count, width = self._about["noise_shape"]
        noises = np.random.default_rng(seed).standard_normal((-(-draws // count), count, width))
        state = self._state(len(self.rows))
        table = np.vstack([self._policy.run("posterior", state=state, noise=n)[0] for n in noises])
        return Posterior(self._about["parameters"], table[:draws].astype(float))

    def _put(self, place: int, row: list[float], later: Any) -> None:
        """Puts a row at a place, given what `_after` made of it, and redoes the rest."""
        rows = [row, *self.rows[place + 1 :]]
        del self.rows[place:], self._positions[place + 1 :]
        for index, one in enumerate(rows):
            later = self._after(later[0], one) if index else later
            self._positions.append((later[0], later[1], bool(later[2].any())))
            self.rows.append(one)
            if (old := len(self.rows) - _KEPT) > 0 and old % _KEPT:
                self._positions[old] = (None, *self._positions[old][1:])

    def _awaited(self) -> list[int]:
        return [place for place, awaited in dict(self._told).items() if awaited]

    def _design(self, place: int) -> list[float]:
        return self.rows[place][: len(self._about["design"])]

    def _is_over(self) -> bool:
        return len(self.rows) == self.horizon or not self._plan()

    def _place(self, design: Any) -> int:
        """That of the step which an outcome is for."""
        places = self._awaited()
        if design is None or not places:
            return places[0] if self.waiting else len(self.rows)
        used = design_values(design, _shapes(self._about["design_form"]), self._policy.columns[0])
        same = (place for place in places if np.allclose(self._design(place), used, 1e-5, 0))
        return next(same, len(self.rows))

    def _state(self, steps: int) -> Any:
        """That after some steps. If it was let go, it is made again from the last that was kept."""
        kept = steps
        while (state := self._positions[kept][0]) is None:
            kept -= 1
        for row in self.rows[kept:steps]:
            state = self._after(state, row)[0]
        return state

    def _after(self, state: Any, row: list[float]) -> Any:
        size = len(self._about["design"])
        return self._policy.run("policy", state=state, design=row[:size], outcome=row[size:])[:3]

    def _plan(self) -> list[list[float]]:
        plan = np.array(self._positions[-1][1], float).reshape(-1, len(self._about["design"]))
        return [row for row in plan.tolist() if not math.isnan(row[0])]

    def _asked(self) -> list[list[Any]]:
        if self.waiting:
            raise ValueError(
                f"Waiting for {self.awaited}. Tell each outcome, or None if it is lost."
            )
        if len(self.rows) == self.horizon:
            raise ValueError(f"The experiment is complete: all {self.horizon} steps are done.")
        if not (plan := self._plan()):
            raise ValueError("The experiment is complete: no further step can be afforded.")
        return [[_exact(*pair) for pair in zip(self._about["design"], row)] for row in plan]

    def _shown(self, design: list[Any]) -> Any:
        pairs = zip(self._about["design"], design)
        values = [c["labels"][int(value)] if c["labels"] else value for c, value in pairs]
        parts = {
            f["name"]: np.reshape(values[at], f["shape"]) if f["shape"] else values[at][0]
            for f, at in _places(self._about["design_form"])
        }
        return parts.get(None, parts)

    def _row(self, place: int, outcome: Any, design: Any) -> list[float]:
        about, (designs, outcomes, _) = self._about, self._policy.columns
        if place < len(self.rows):
            used, design = self._design(place), None
        else:
            used = self._asked()[0]
        try:
            if design is not None:
                used = design_values(design, _shapes(about["design_form"]), designs)
            seen = outcome_values(outcome, _shapes(about["outcome_form"]), outcomes)
        except ValueError as error:
            raise ValueError(f"Step {place + 1}, {error}") from None
        faults = [] if design is None else list(self._design_faults(used))
        for column, value in zip(outcomes, seen):
            faults.append((column, outcome_fault(column, value, column.whole, about["takes_lost"])))
        for column, cause in faults:
            if cause:
                raise ValueError(f"Step {place + 1}, {column.name}: {cause}.")
        return used + seen

    def _design_faults(self, design: list[float]) -> Iterator[tuple[Any, str | None]]:
        columns = self._policy.columns[0]
        for column, value in zip(columns, design):
            low = -math.inf if column.low is None else column.low
            high = math.inf if column.high is None else column.high
            cause = value_fault(column, value) or range_fault(value, low, high)
            yield column, cause or (whole_fault(value, "designs") if column.whole else None)
        for column, value, last in zip(columns, design, self.rows[-1] if self.rows else ()):
            yield column, move_fault(value, last, getattr(column, "max_move", math.inf))
        for field, at in _places(self._about["design_form"]):
            column, now, earlier = columns[at][0], design[at], [row[at] for row in self.rows]
            if "once" in field:
                yield column, repeat_fault(now, field["once"], earlier)
            if "shares" in field:
                yield column, shares_fault(now)
            if "increasing" in field and earlier:
                yield column, time_fault(now[0], earlier[-1][0], column.high, **field["increasing"])


class Posterior:
    """Draws and their summaries, each by the parameter's name.

    Attributes:
        draws: the draws. A label is its index. A rival model's parameter is NaN in the draws where
            another is true, so its summaries take its own model to be true.
    """

    def __init__(self, columns: list[dict[str, Any]], table: np.ndarray) -> None:
        self._columns = {column["name"]: column for column in columns}
        self.draws = dict(zip(self._columns, table.T))

    def mean(self) -> dict[str, float]:
        """The means. That of an angle is circular."""
        return self._each(lambda column, values: _moments(column, values)[0])

    def sd(self) -> dict[str, float]:
        """The standard deviations. That of an angle is circular."""
        return self._each(lambda column, values: _moments(column, values)[1])

    def quantile(self, share: float) -> dict[str, float]:
        """The values below which this share of the posterior lies."""
        if not 0 <= share <= 1:
            raise ValueError(f"A quantile must be between 0 and 1; got {share}.")
        return self._each(lambda column, values: _quantile(_beside(column, values), share))

    def intervals(self, probability: float = 0.9) -> dict[str, tuple[float, float]]:
        """Central credible intervals."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1; got {probability}.")
        low, high = self.quantile((1 - probability) / 2), self.quantile((1 + probability) / 2)
        return {name: (low[name], high[name]) for name in low}

    def probabilities(self, name: str) -> dict[Any, float]:
        """The probability of each value of a discrete parameter, by label if it has labels."""
        discrete = [key for key, column in self._columns.items() if column["values"]]
        if name not in discrete:
            raise ValueError(f"{name!r} is not one of the discrete parameters, {discrete}.")
        column, values = self._columns[name], self.draws[name]
        counts = [np.isclose(values, value, rtol=1e-6, atol=0).sum() for value in column["values"]]
        names = [column["labels"][int(v)] if column["labels"] else v for v in column["values"]]
        return {key: float(n) / (int(sum(counts)) or math.nan) for key, n in zip(names, counts)}

    def _each(self, summary: Any) -> dict[str, float]:
        kept = {name: values[~np.isnan(values)] for name, values in self.draws.items()}
        return {
            name: float(summary(self._columns[name], values)) if len(values) else math.nan
            for name, values in kept.items()
        }


class Staircase:
    """PsychoPy's shape of staircase handler. Its `experiment` has `undo` and `posterior`."""

    def __init__(self, folder: str | Path | None = None, known: Any = None) -> None:
        self.experiment = Policy(folder).start(known)
        self.nTrials = self.experiment.horizon
        self._trials: list[tuple[Any, Any]] = []

    def __iter__(self) -> Staircase:
        return self

    def __next__(self) -> Any:
        if self.finished:
            raise StopIteration
        return self.experiment.ask()

    next = __next__

    def addResponse(self, response: Any, intensity: Any = None) -> None:
        """Records a response, and the `intensity` shown if it was not the one given out."""
        earlier, asked = len(self.experiment.rows), self.experiment.ask()
        self.experiment.tell(response, intensity)
        self._trials[earlier:] = [(asked if intensity is None else intensity, response)]

    @property
    def finished(self) -> bool:
        return self.experiment.done

    @property
    def intensities(self) -> list[Any]:
        """The intensity of each trial that has been answered."""
        return [trial[0] for trial in self._trials[: len(self.experiment.rows)]]

    @property
    def data(self) -> list[Any]:
        """The responses."""
        return [trial[1] for trial in self._trials[: len(self.experiment.rows)]]

    @property
    def paramEstimate(self) -> dict[str, float]:
        """The posterior means, by name."""
        return self.experiment.posterior().mean()


def _places(form: list[dict[str, Any]]) -> list[tuple[dict[str, Any], slice]]:
    ends = np.cumsum([field["size"] for field in form]).tolist()
    return [(field, slice(end - field["size"], end)) for field, end in zip(form, ends)]


def _shapes(form: list[dict[str, Any]]) -> dict[Any, tuple[int, ...]]:
    return {field["name"]: tuple(field["shape"]) for field in form}


def _column(described: dict[str, Any], role: str) -> Any:
    """A column of `policy.json`, as the functions that read values take it."""
    name, unit = described["name"], described["unit"]
    lists = {key: tuple(described[key]) for key in ("labels", "values", "limits")}
    least, label = (
        described["low"] if role == "outcome" else None,
        f"{name} ({unit})" if unit else name,
    )
    return SimpleNamespace(**{**described, **lists}, least=least, label=label)


def _exact(column: dict[str, Any], value: float) -> Any:
    """A listed design gets back the digits that 32 bits lost."""
    if "levels" in column:
        return min(column["levels"], key=lambda level: abs(level - value))
    return round(value) if column["whole"] else value


def _quantile(values: np.ndarray, share: float) -> float:
    return np.sort(values)[max(math.ceil(share * len(values)) - 1, 0)]


def _beside(column: dict[str, Any], values: np.ndarray) -> np.ndarray:
    """The draws; those of an angle, within half a turn of their mean."""
    turns = np.round((values - _direction(column, values)) / math.tau) if column["circular"] else 0
    return values - math.tau * turns


def _direction(column: dict[str, Any], angles: np.ndarray) -> float:
    return column["low"] + (np.angle(np.exp(1j * angles).mean()) - column["low"]) % math.tau


def _moments(column: dict[str, Any], values: np.ndarray) -> tuple[float, float]:
    """As in jidad, a network's strays are drawn in first, since they would rule the moments."""
    kept = _beside(column, values)
    if not column["values"]:
        ends = {} if column["circular"] else {1: column["low"], -1: column["high"]}
        gaps = {side: side * (kept - end) for side, end in ends.items() if end is not None}
        logs = [side * np.log(np.maximum(gap, 1e-300)) for side, gap in gaps.items()]
        free = np.sum(logs, axis=0) if logs else kept
        low, high = _quantile(free, 0.02), _quantile(free, 0.98)
        offsets, fence = free - (low + high) / 2, 1.25 * (high - low)
        inside = kept[(offsets >= -_reach(-offsets, fence)) & (offsets <= _reach(offsets, fence))]
        kept = np.clip(kept, inside.min(), inside.max())
    if column["circular"]:
        length = min(abs(np.exp(1j * kept).mean()), 1)
        return _direction(column, values), math.sqrt(2 * abs(math.log(length)))
    return kept.mean(), kept.std()


def _reach(offsets: np.ndarray, fence: float) -> float:
    """How far out draws are believed: to the fence, or to the end of a mode that is clear of it."""
    if (offsets > fence).mean() < 0.004:
        return fence
    low, middle, high = (_quantile(offsets[offsets > fence], q) for q in (0.25, 0.5, 0.75))
    return middle + 4 * (high - low) if high - low < (middle - fence) / 2 else fence
