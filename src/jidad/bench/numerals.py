"""Numbers as people write them. One that could mean two things is refused, never guessed."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
# The minus sign, and the full-width forms that East Asian keyboards type.
PLAIN = {0x2212: ord("-"), **{0xFEE0 + code: code for code in range(0x21, 0x7F)}}
_TRUTHS = {"true": 1.0, "false": 0.0}


class Percentage(float):
    """A number that a spreadsheet shows as a percentage: 0.45 for 45%."""


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def decimal_marks(cells: Iterable[Any], delimiter: str | None) -> frozenset[str]:
    """The decimal marks that a table surely uses; failing any, the usual one for its delimiter."""
    texts = [_clean(cell).strip("<>≤≥=% ") for cell in cells if isinstance(cell, str)]
    sure = [
        text for text in texts if _NUMBER.fullmatch(text) and not _LIKE_THOUSANDS.fullmatch(text)
    ]
    marks = {mark for mark in ".," if any(mark in text for text in sure)}
    usual = "," if delimiter == ";" and any("," in text for text in texts) else "."
    return frozenset(marks or usual)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(_clean(text)))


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


def shortest(value: float, dtype: Any = float) -> str:
    """The fewest digits that read back as this value, at this precision."""
    return re.sub(r"\.0$", "", str(np.dtype(dtype).type(value)))


def write_number(value: float, mark: str) -> str:
    text = shortest(value, np.float32 if float(np.float32(value)) == value and value % 1 else float)
    return (text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text).replace(".", mark)


def _clean(cell: str) -> str:
    return cell.strip().translate(PLAIN)
