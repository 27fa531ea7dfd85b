"""Finding the model's columns in a table's header, and checking their units."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jidad.problem.columns import Column

_LONGEST = 300  # characters in a name with its unit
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


def normalise(name: str) -> str:
    """A name as history files match it: in any case, with spaces or hyphens for underscores."""
    name = unicodedata.normalize("NFKC", name)
    return "".join(name.casefold().replace("_", " ").replace("-", " ").split())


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


def unit_of(cell: Any, column: Column) -> str:
    """The unit that a header's cell gives after this column's name, if any."""
    if column.unit and as_header(column.label) in map(as_header, _texts(cell)):
        return column.unit
    name = normalise(column.name)
    return next((unit for stem, unit in _splits(cell) if normalise(stem) == name), "")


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


def as_header(label: str) -> str:
    return " ".join(label.split())


def _texts(cell: Any) -> list[str]:
    if not isinstance(cell, str) or not cell.strip():
        return []
    # An apostrophe is how a spreadsheet is told that what follows is text.
    return list(dict.fromkeys([cell.strip(), re.sub("^'", "", cell.strip())]))


def _splits(cell: Any) -> list[tuple[str, str]]:
    """Each way to read a cell as a name and then a unit in brackets. Both may hold brackets."""
    texts = [unicodedata.normalize("NFKC", text) for text in _texts(cell)]
    return [
        (text[: found.start()], text[found.end() : -1].strip())
        for text in texts
        if text.endswith((")", "]")) and len(text) <= _LONGEST
        for found in reversed(list(re.finditer(r"[(\[]", text)))
    ]


def _canonical(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    words = re.findall(r"[^\W\d_]+|[^\s*\N{MIDDLE DOT}]", unit)
    return "".join(_USUAL.get(word, word) for word in words)
