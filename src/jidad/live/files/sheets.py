"""Grids of cells, and a text file's bytes as such grids, in each way that they might be meant."""

import codecs
import csv
import dataclasses
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jidad.bench.numerals import is_blank
from jidad.errors import JidadError

_SPACES = " "  # the delimiter that stands for any run of spaces and tabs

_LARGEST_FILE = 5_000_000
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?!\S)|\S+')

# UTF-32's marks come first, because one of them begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


@dataclasses.dataclass(frozen=True)
class Dialect:
    """How a text file is written."""

    delimiter: str = ","
    encoding: str = "utf-8"
    newline: str = "\n"


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Rows of cells: a worksheet, or a text file split at one delimiter.

    Attributes:
        rows: by their number as an editor shows it. Blank ones are left out.
        title: a worksheet's.
        dialect: a text file's.
        fault: why the text could not be split to its end, if it could not.
        hidden: whether the whole worksheet is.
        marked: the rows that a worksheet shows as not counting, and how.
        quoted: the rows of a text file that begin with a quote.
    """

    rows: dict[int, list[Any]]
    title: str | None = None
    dialect: Dialect | None = None
    fault: str | None = None
    hidden: bool = False
    marked: dict[int, str] = dataclasses.field(default_factory=dict)
    quoted: frozenset[int] = frozenset()

    @property
    def spaced(self) -> bool:
        return self.dialect is not None and self.dialect.delimiter == _SPACES

    def without_row_names(self, header: int) -> "Sheet":
        """R's `write.table` begins each row with a name, and gives those no heading."""
        width = len(self.rows[header])
        body = {n: row for n, row in self.rows.items() if n > header and self.dialect}
        longer = all(len(row) == width + 1 and not is_blank(row[-1]) for row in body.values())
        names = [row[0] for row in body.values()]
        counted = self.spaced and all(map(str.isdecimal, names))
        if not (body and longer and len(set(names)) == len(names)):
            return self
        if not (counted or self.quoted.issuperset(body)):
            return self
        return dataclasses.replace(self, rows=self.rows | {header: ["", *self.rows[header]]})

    def cell(self, number: int, position: int | None) -> Any:
        row = self.rows.get(number, [])
        return row[position] if position is not None and position < len(row) else None


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise JidadError(
            f"Cannot read {path}: {error.strerror}. Give a CSV, TSV or xlsx file."
        ) from error
    if len(content) > _LARGEST_FILE:
        raise JidadError(
            f"{path} is over 5 MB, far more than a history needs. Is it the right file?"
        )
    return content


def text_sheets(content: bytes, path: Path) -> list[Sheet]:
    _, text, encoding = decode(content, path)
    newline = re.search(r"\r\n|\r|\n", text)
    ending = newline[0] if newline else "\n"
    lines = dict(enumerate(io.StringIO(text, newline=""), 1))
    sheets = [_split(text, Dialect(delimiter, encoding, ending)) for delimiter in ",;\t|"]
    words = {number: _words(line) for number, line in lines.items() if line.strip()}
    sheets.append(Sheet(words, dialect=Dialect(_SPACES, encoding, ending)))
    quoted = frozenset(number for number, line in lines.items() if line.startswith('"'))
    return [dataclasses.replace(sheet, quoted=quoted) for sheet in sheets]


def decode(content: bytes, path: Path) -> tuple[bytes, str, str]:
    """A file's byte order mark, its text, and its encoding."""
    encodings = ["utf-8", "cp1252"]
    if marked := [mark for mark in _MARKS if content.startswith(mark)]:
        content, encodings = content[len(marked[0]) :], [_MARKS[marked[0]]]
    elif content.count(0) > len(content) // 4:  # UTF-16 with no mark
        encodings = ["utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return b"".join(marked[:1]), text.removesuffix("\x1a"), encoding
    raise JidadError(f"{path} is neither text nor an xlsx workbook. Save it as CSV or xlsx.")


def row_reader(lines: Iterable[str], dialect: Dialect) -> Any:
    return csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True, strict=True)


def _split(text: str, dialect: Dialect) -> Sheet:
    reader = row_reader(io.StringIO(text, newline=""), dialect)
    rows, line = {}, 1
    try:
        for row in reader:
            if not all(map(is_blank, row)):
                rows[line] = row
            line = reader.line_num + 1
    except csv.Error as error:  # an open quote would otherwise swallow the rows after it
        return Sheet(rows, dialect=dialect, fault=f"row {line}: a quote is out of place ({error})")
    return Sheet(rows, dialect=dialect)


def _words(line: str) -> list[str]:
    """A unit in brackets belongs to the name before it, and a lone # or < to the word after."""
    words: list[str] = []
    for found in _WORD.finditer(line):
        word = found[0] if found[1] is None else re.sub(r'\\(.)|"(")', r"\1\2", found[1])
        unit = words and found[0][0] in "([" and not words[-1].startswith(("(", "[", "-"))
        if unit or (words and words[-1] in ("#", "<", ">")):
            words[-1] += f" {word}"
        else:
            words.append(word)
    return words
