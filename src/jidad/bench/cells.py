"""One value as people write it: a number, a label, yes or no, or a lost or censored reading."""

from __future__ import annotations

import math
import re
import unicodedata
from typing import TYPE_CHECKING, Any

from jidad.bench.faults import censor
from jidad.bench.numerals import (
    PLAIN,
    Percentage,
    is_blank,
    is_number,
    parse_number,
    shortest,
    write_number,
)

if TYPE_CHECKING:
    from jidad.problem.columns import Column

_LOST = ("NA", "lost", ".", "N/A", "#N/A", "missing")
_ANSWERS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}
_BELOW = re.compile(r"b(lq|ql|loq|lod|dl)|<\s*(l?loq|lod)", re.IGNORECASE)
_ABOVE = re.compile(r"a(lq|ql|loq)|>\s*u?loq", re.IGNORECASE)
_BEYOND = re.compile(r"([<≤>≥])=?\s*(.+)")
_POINT = frozenset(".")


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


def as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return shortest(cell)
    if cell is None:
        return ""
    # Not NFKC, which would turn 10² into 102.
    return unicodedata.normalize("NFC", str(cell)).translate(PLAIN).strip()


def is_lost(cell: Any) -> bool:
    return as_text(cell).casefold() in map(str.casefold, _LOST)


def is_percent(unit: str | None) -> bool:
    return unit is not None and ("%" in unit or unit.casefold() in ("percent", "per cent"))


def _is_code(text: str, column: Column) -> bool:
    """Whether this is the model's own number for a label, and no label could be taken for one."""
    numbered = any(is_number(label) for label in column.labels)
    return is_number(text) and not numbered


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
