"""Changing some cells of a file's bytes, and leaving all else as it was."""

import csv
import io
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jidad.bench import numerals
from jidad.bench.numerals import is_blank
from jidad.errors import JidadError
from jidad.live.files.sheets import Dialect, Sheet, decode, row_reader
from jidad.live.files.workbooks import is_workbook, shows_percent, worksheets

Cells = Mapping[int, str | float | None]  # by position; `None` empties one
Changes = Mapping[int | None, Cells]  # by the row's number; `None` is a new last row

# Parts of a workbook, and of a worksheet, that openpyxl would drop or alter in saving it.
_FRAGILE = ("xl/drawings/drawing", "xl/charts", "xl/media", "xl/pivot", "xl/vba", "xl/threaded")
_EXTRAS = re.compile(rb"<f[ >]|<\w+:(sparkline|slicer|conditionalFormatting|dataValidation)")


def new_file(content: bytes, path: Path, header: list[str], plain: bool) -> bytes:
    """An empty file with a header. `plain` says that all later text will be ASCII."""
    if path.suffix.lower() != ".xlsx":
        dialect = Dialect("\t" if path.suffix.lower() == ".tsv" else ",")
        line = _line([_text(name, ".") for name in header], dialect)
        return line.encode("utf-8" if plain and line.isascii() else "utf-8-sig")  # for Excel
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content)) if content else openpyxl.Workbook()
    return _edit_book(book, book.active, {1: dict(enumerate(header))})


def edit(content: bytes, path: Path, sheet: Sheet, changes: Changes, mark: str) -> bytes:
    if sheet.dialect:
        return _edit_text(content, path, sheet.dialect, changes, mark)
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), rich_text=True)
    page, free = book[sheet.title], max(sheet.rows) + 1
    merged = page.merged_cells.ranges
    while page.row_dimensions[free].hidden or any(
        span.min_row <= free <= span.max_row and span.min_col <= position + 1 <= span.max_col
        for span in merged
        for position in changes.get(None, ())
    ):
        free += 1
    return _edit_book(book, page, {number or free: row for number, row in changes.items()})


def require_plain(content: bytes, path: Path) -> None:
    """Refuses a workbook that could not be saved again whole."""
    if not is_workbook(content):
        return
    worksheets(content, path)  # refuses one that is damaged or too large
    archive = zipfile.ZipFile(io.BytesIO(content))
    if any(
        name.startswith(_FRAGILE)
        or (name.startswith("xl/worksheets/") and _EXTRAS.search(archive.read(name)))
        for name in archive.namelist()
    ):
        raise JidadError(
            f"{path} has formulas, charts, sparklines, pictures or other extras, which saving it "
            "from here could lose. Keep it by hand and use `jidad next`, or record into a plain "
            "file."
        )


def _edit_text(content: bytes, path: Path, dialect: Dialect, changes: Changes, mark: str) -> bytes:
    start, text, _ = decode(content, path)
    lines = list(io.StringIO(text, newline=""))
    if not text.endswith(("\r", "\n")):
        lines[-1] += dialect.newline
    for number in sorted(changes, key=lambda number: -(number or len(lines) + 1)):
        first = number - 1 if number else len(lines)
        reader = row_reader(lines[first:], dialect)
        row: list[str] = next(reader, [])
        for position, value in changes[number].items():
            row += [""] * (position + 1 - len(row))
            row[position] = _text(value, mark)
        kept = [] if all(map(is_blank, row)) else [_line(row, dialect)]
        lines[first : first + reader.line_num] = kept
    try:
        return start + "".join(lines).encode(dialect.encoding)
    except UnicodeEncodeError as error:
        letter = error.object[error.start]
        raise JidadError(f"The encoding of {path} has no {letter!r}. Save it as UTF-8.") from error


def _edit_book(book: Any, page: Any, changes: Mapping[int, Cells]) -> bytes:
    from openpyxl.cell import MergedCell
    from openpyxl.styles.numbers import is_date_format
    from openpyxl.utils.exceptions import IllegalCharacterError

    for number, row in changes.items():
        for position, value in row.items():
            cell = page.cell(number, position + 1)
            if isinstance(cell, MergedCell):
                if value is None:
                    continue
                raise JidadError(f"Cell {cell.coordinate} is merged with another. Unmerge it.")
            try:
                cell.value = float(_text(value, ".")) if isinstance(value, float) else value
            except IllegalCharacterError as error:
                raise JidadError(f"A workbook cannot hold {value!r}. Use a CSV file.") from error
            if isinstance(value, str):
                cell.data_type = "s"  # even if it looks like a formula
            elif shows_percent(cell.number_format) or is_date_format(cell.number_format):
                cell.number_format = "General"  # or it would be read back as something else
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _text(value: str | float | None, mark: str) -> str:
    if isinstance(value, str):  # a spreadsheet would run text that looks like a formula
        return "'" + value if value.lstrip().startswith(tuple("=+-@'")) else value
    return "" if value is None else numerals.write_number(value, mark)


def _line(cells: list[str], dialect: Dialect) -> str:
    text = io.StringIO()
    # With both characters as the ending, a cell that holds either is quoted.
    csv.writer(text, delimiter=dialect.delimiter, lineterminator="\r\n").writerow(cells)
    return text.getvalue().removesuffix("\r\n") + dialect.newline
