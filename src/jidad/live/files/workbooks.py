"""An xlsx workbook as grids of cells, with what a person who opens it would see."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from jidad.bench.numerals import Percentage, is_blank
from jidad.errors import JidadError
from jidad.live.files.sheets import Sheet

_LARGEST_UNPACKED = 50_000_000
_MOST_CELLS = 2_000_000
_LITERALS = re.compile(r'"[^"]*"|[\\_*].')  # in a number format, where % does not scale
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def worksheets(content: bytes, path: Path) -> list[Sheet]:
    from openpyxl.reader.excel import ExcelReader  # late, since most histories are text

    try:
        # `zipfile` never yields more than an entry declares, so the declared sizes can be trusted.
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_UNPACKED:
            raise JidadError(
                f"{path} unpacks to over 50 MB. Copy the history into a workbook of its own."
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about parts that are not read
            stored, typed = (
                ExcelReader(io.BytesIO(content), read_only=True, data_only=values)
                for values in (True, False)
            )
            stored.read()
            typed.read()
            parts = {sheet.name: link.target for sheet, link in stored.parser.find_sheets()}
            # openpyxl reports this flag as set where a workbook does not mention it.
            stale = bool(_UNCALCULATED.search(archive.read(stored.parser.workbook_part_name)))
            return [
                _sheet(values, formulas, _hidden(archive.read(parts[values.title])), stale, path)
                for values, formulas in zip(stored.wb.worksheets, typed.wb.worksheets, strict=True)
            ]
    except JidadError:
        raise
    except Exception as error:  # zip, XML and openpyxl each have kinds of their own
        raise JidadError(
            f"{path} is damaged, or not an xlsx workbook ({error}). Save it again."
        ) from error


def shows_percent(number_format: str | None) -> bool:
    return "%" in _LITERALS.sub("", number_format or "")


def _sheet(values: Any, formulas: Any, hidden: set[int], stale: bool, path: Path) -> Sheet:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs record the wrong ones, which would hide rows
    rows, marked, cells = {}, {}, 0
    for number, (stored, typed) in enumerate(zip(values.rows, formulas.values, strict=True), 1):
        row = [_value(cell, text, stale) for cell, text in zip(stored, typed, strict=True)]
        if (cells := cells + len(row) + 1) > _MOST_CELLS:
            raise JidadError(f"{path} has millions of cells. Copy the history into a new workbook.")
        if not all(map(is_blank, row)):
            rows[number] = row
            numbers = [cell for cell in stored if isinstance(cell.value, int | float)]
            if number in hidden:
                marked[number] = "hidden"
            elif any(cell.font.strike for cell in numbers):
                marked[number] = "struck out"
    return Sheet(rows, title=values.title, hidden=values.sheet_state != "visible", marked=marked)


def _value(cell: Any, typed: Any, stale: bool) -> Any:
    """A formula that was never calculated stays as its text, so as not to pass for a blank or 0."""
    if cell.data_type != "n":
        return cell.value
    if cell.value is None or (stale and cell.value == 0 and typed != 0):
        return typed if typed is None or isinstance(typed, str) else "="
    return Percentage(cell.value) if shows_percent(cell.number_format) else cell.value


def _hidden(xml: bytes) -> set[int]:
    """The numbers of a worksheet's hidden rows, which openpyxl's streaming reader leaves out."""
    hidden, number = set(), 0
    for tag in re.finditer(rb"<(?:\w+:)?row(\s[^<>]*)?>", xml):
        given = dict(re.findall(rb"""\s(r|hidden)=["'](\w+)""", tag[1] or b""))
        number = int(given.get(b"r", number + 1))
        if given.get(b"hidden") in (b"1", b"true"):
            hidden.add(number)
    return hidden
