"""Adding steps to a history file and taking them back, durably and in the file's own dialect."""

import contextlib
import dataclasses
import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jidad.bench import cells, headers
from jidad.bench.numerals import is_blank
from jidad.durable import replace_file, sole_writer
from jidad.errors import JidadError
from jidad.live.awaiting import AWAITED, WORD, is_awaited, says_awaited
from jidad.live.files import editing
from jidad.live.files.layout import View, as_named, model_columns
from jidad.live.files.reading import Table, read_table
from jidad.live.files.selection import identifier
from jidad.live.files.sheets import read_bytes
from jidad.live.files.stages import name_of
from jidad.problem.columns import Column
from jidad.problem.task import Task

Rows = Sequence[np.ndarray]


class Journal:
    """A history file that is open for writing. `recording` makes one.

    Attributes:
        table: what the file held when it was last read or written.
    """

    def __init__(self, path: Path, task: Task, view: View) -> None:
        content = read_bytes(path) if path.exists() else b""
        if path.exists() and not os.access(path, os.W_OK):
            raise JidadError(f"Cannot write to {path}: it is read-only. Use a copy.")
        editing.require_plain(content, path)
        if (table := read_table(content, path, task, view)) is None:
            *named, subject, stage = as_named(task, view)
            named = (
                [stage] * bool(task.stage_sizes) + named + [subject] * (view.subject is not None)
            )
            plain = all(label.isascii() for column in named for label in column.labels)
            header = [headers.as_header(column.label) for column in named] + list(view.where)
            content = editing.new_file(content, path, header, plain)
            table = read_table(content, path, task, view)
            _store(path, content, "Its header was not saved.")
        assert table is not None
        if table.layout.by_hand:
            raise JidadError(
                f"{path} has spaces between its cells, or row names, so rows cannot be added to "
                "it from here. Keep it by hand and use `jidad next`, or save it as plain CSV."
            )
        self.table, self.closed = table, False
        # An experiment that is planned again may outgrow the horizon, and checks its own length.
        self._path, self._view = path, view
        self._task = task if task.stage_sizes else dataclasses.replace(task, horizon=sys.maxsize)

    def put(
        self, rows: Rows, place: int, row: np.ndarray | None, known: Mapping[str, float]
    ) -> None:
        """Writes a step at a place among `rows`, or after them, with the known values by name.

        With `None`, it erases the last. Notes on its line are kept.
        """
        if row is None:
            self._change(rows, rows[:-1], self._erased, "The last step was not undone.")
            return
        pairs = zip(row.tolist(), model_columns(self._task), strict=False)
        words = [
            WORD if value == AWAITED else cells.spell(value, column) for value, column in pairs
        ]
        failure = f"The row {', '.join(words)} was not saved; write it down."

        def plan(table: Table) -> editing.Changes:
            if place == len(rows):
                return self._added(table, row, known)
            return self._answered(table, list(table.rows)[place], row)

        self._change(rows, [*rows[:place], row, *rows[place + 1 :]], plan, failure)

    def _change(
        self, before: Rows, after: Rows, plan: Callable[[Table], editing.Changes], failure: str
    ) -> None:
        if self.closed:
            raise JidadError(
                "The history file is closed. Tell and undo inside `with run.record(path)`."
            )
        path, reading = self._path, (self._path, self._task, self._view)
        try:  # notes may have been added meanwhile, and must be kept
            content = read_bytes(path)
            table = read_table(content, *reading)
            if table is None or not _holds(table, before) or table.known != self.table.known:
                raise JidadError(
                    f"Another program or experiment changed the steps in {path}. Start again "
                    "from it."
                )
            editing.require_plain(content, path)
            changes = {**self._still_awaited(table), **plan(table)}
            content = editing.edit(content, path, table.layout.sheet, changes, _mark(table))
            table = read_table(content, *reading)
            if table is None or not _holds(table, after):
                raise JidadError(f"{path} would not read back as it should. Edit it by hand.")
        except JidadError as error:
            raise JidadError(f"{error} {failure}") from error
        _store(path, content, failure)
        self.table = table

    def _added(self, table: Table, row: np.ndarray, known: Mapping[str, float]) -> editing.Changes:
        layout, columns = table.layout, as_named(self._task, self._view)[:-2]
        sheet = layout.sheet
        width = max(map(len, sheet.rows.values()))
        values = row.tolist() + [known[c.name] for c in model_columns(self._task)[len(row) :]]
        new: dict[int, Any] = {}
        header: dict[int, str] = {}
        if table.pending is None:
            new = dict.fromkeys(range(len(sheet.rows[layout.header])) if sheet.dialect else ())
            new |= {layout.roles[role]: 0.0 for role in ("MDV", "EVID") if role in layout.roles}
            if subject := table.subject:
                new[layout.roles["subject"]] = _as_cell(subject)
            new |= {at: _as_cell(identifier(value)) for at, value in layout.where.items()}
            if "stage" in layout.roles and (table.stages or not table.rows):
                index = int(self._task.stages.index[len(table.rows)])
                new[layout.roles["stage"]] = _as_cell(name_of(index, table.stages))
        elif not is_awaited(row):
            self._require_agreement(table, table.pending, row)
        for column, position, value in zip(
            columns, layout.positions + layout.known, values, strict=True
        ):
            if position is None:
                position = width + len(header)
                header[position] = headers.as_header(column.label)
            if value != AWAITED or is_blank(sheet.cell(table.pending or -1, position)):
                new[position] = self._cell(table, value, column)
        return {table.pending: new, **({layout.header: header} if header else {})}

    def _answered(self, table: Table, number: int, row: np.ndarray) -> editing.Changes:
        """An outcome for a row that was awaited; or the other way round."""
        size = len(self._task.design_columns)
        if not is_awaited(row):
            self._require_agreement(table, number, row)
        each = zip(
            self._task.outcome_columns, table.layout.positions[size:], row[size:], strict=True
        )
        return {number: {at: self._cell(table, float(value), column) for column, at, value in each}}

    def _still_awaited(self, table: Table) -> editing.Changes:
        """Without stages, an empty cell would be read as lost once a result stands below it."""
        layout, positions = table.layout, table.layout.positions[len(self._task.design_columns) :]
        awaited = [
            n for n, row in table.rows.items() if is_awaited(row) and not self._task.stage_sizes
        ]
        return {
            n: {at: WORD for at in positions if is_blank(layout.sheet.cell(n, at))} for n in awaited
        }

    def _cell(self, table: Table, value: float, column: Column) -> str | float | None:
        if value == AWAITED:
            return None if self._task.stage_sizes else WORD
        return cells.write(value, column, _mark(table))

    def _require_agreement(self, table: Table, number: int, row: np.ndarray) -> None:
        """A row that waits for the rest of its outcome must not lose what it has."""
        layout, size = table.layout, len(self._task.design_columns)
        outcomes = self._task.outcome_columns, layout.positions[size:], row[size:]
        for column, position, value in zip(*outcomes, strict=True):
            cell = layout.sheet.cell(number, position)
            if is_blank(cell) or says_awaited(cell, [column]):
                continue
            with contextlib.suppress(ValueError):
                if _same(cells.read_outcome(cell, column, table.marks), value):
                    continue
            raise layout.refuse(number, column, f"it already holds {cell}. Correct or clear it")

    def _erased(self, table: Table) -> editing.Changes:
        layout = table.layout
        *earlier, last = table.rows
        ours = [*layout.positions, *(p for p in layout.known if p is not None)]
        ours += [position for role, position in layout.roles.items() if role != "subject"]
        if last != layout.body[-1] and "stage" in layout.roles:  # rows below may inherit it
            ours.remove(layout.roles["stage"])
        ours += layout.where
        rest = [p for p, cell in enumerate(layout.sheet.rows[last]) if not is_blank(cell)]
        # Rows below may take their subject from this one, and notes belong to it.
        if last == layout.body[-1] and set(rest) - set(ours) == {layout.roles.get("subject")}:
            ours = rest
        changes: dict[int | None, editing.Cells] = {last: {p: None for p in ours if p in rest}}
        for number in earlier[-1:]:  # once it is the last, an empty cell would mean not measured
            filled = zip(
                model_columns(self._task), layout.positions, table.rows[number], strict=False
            )
            if lost := {
                position: cells.write(value, column)
                for column, position, value in filled
                if math.isnan(value) and is_blank(layout.sheet.cell(number, position))
            }:
                changes[number] = lost
        return changes


@contextlib.contextmanager
def recording(path: Path, task: Task, view: View) -> Iterator[Journal]:
    """Opens a history file, or makes one. Other writers are refused."""
    path = path.expanduser().resolve()
    with sole_writer(path.with_name(f".{path.name}.lock"), path):
        journal = Journal(path, task, view)
        try:
            yield journal
        finally:
            journal.closed = True


def _as_cell(name: str) -> str | float:
    return float(name) if name.isdecimal() and f"{float(name):.0f}" == name else name


def _holds(table: Table, rows: Rows) -> bool:
    return len(table.rows) == len(rows) and _same(list(table.rows.values()), rows)


def _same(first: Any, second: Any) -> bool:
    """A 32-bit number is written with only the digits that it needs."""
    return np.allclose(first, second, rtol=1.2e-7, atol=1e-44, equal_nan=True)


def _mark(table: Table) -> str:
    layout, dialect = table.layout, table.layout.sheet.dialect
    if dialect is None:
        return "."
    texts = (
        layout.sheet.cell(n, position) or "" for n in layout.body for position in layout.positions
    )
    undecided = dialect.delimiter == ";" and not any("." in text.strip(" .") for text in texts)
    return "," if table.marks == {","} or undecided else "."


def _store(path: Path, content: bytes, failure: str) -> None:
    try:
        replace_file(path, content)
    except OSError as error:
        raise JidadError(
            f"Cannot write to {path}: {error.strerror}. {failure} Free some space, or close the "
            "file in other programs."
        ) from error
