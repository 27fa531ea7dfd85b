"""Reading a history from a table. Whatever is wrong is reported by row, column and cause."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jidad.bench import cells, numerals
from jidad.bench.faults import value_fault
from jidad.bench.numerals import Percentage, is_blank
from jidad.errors import JidadError, warn
from jidad.live.awaiting import AWAITED, WORD, is_awaited, says_awaited
from jidad.live.files import selection
from jidad.live.files.layout import Layout, View, as_named, find_layout
from jidad.live.files.sheets import Sheet, read_bytes, text_sheets
from jidad.live.files.stages import in_stages
from jidad.live.files.workbooks import is_workbook, worksheets
from jidad.live.forms import row_fault
from jidad.problem.columns import Column
from jidad.problem.task import Task


@dataclasses.dataclass(frozen=True)
class Table:
    """A history as a table holds it.

    Attributes:
        marks: the decimal marks in use.
        rows: the values of each step, by the number of its row.
        pending: the number of a last row whose outcome is not yet measured, if there are no stages
            and it is the only one. It is the step in hand, and is not among the `rows`.
        in_hand: that row's design, if it has one.
        stages: the name of each stage so far, if it says.
        known: the known values that it gives, by name.
        subject: whose history it is, if it says.
        others: the subjects that it has, if the one that was asked for is not among them.
        notes: what the user should be warned of.
    """

    layout: Layout
    marks: frozenset[str]
    rows: dict[int, np.ndarray]
    pending: int | None
    in_hand: np.ndarray | None
    stages: list[str]
    known: dict[str, float]
    subject: str | None
    others: list[str]
    notes: list[str]


def read_file(path: Path, task: Task, view: View) -> Table | None:
    """The history in a CSV, TSV or xlsx file; `None` if the file is missing or empty."""
    as_named(task, view)  # a wrong name is refused at the first step, and not the second
    if not path.exists():
        warn(f"{path} does not exist, so this is step 1. If that is a surprise, check the name.")
        return None
    return read_table(read_bytes(path), path, task, view)


def read_table(content: bytes, path: Path, task: Task, view: View) -> Table | None:
    """The table in a file's bytes, or `None` if there is nothing in it at all."""
    sheets = sheets_of(content, path)
    if not any(sheet.rows or sheet.fault for sheet in sheets):
        return None
    return _table(find_layout(sheets, str(path), task, view), task, view)


def read_frame(frame: Any, task: Task, view: View) -> Table:
    """The history in a pandas DataFrame, whose rows are numbered from 0."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(drop=bool(set(frame.index.names) & set(frame.columns)))
    grid = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = {
        number: [cell.item() if isinstance(cell, np.generic) else cell for cell in row]
        for number, row in enumerate([list(map(str, frame.columns)), *grid], -1)
    }
    try:
        layout = find_layout([Sheet({-1: rows[-1]})], "The DataFrame", task, view)
    except JidadError as error:  # its header has no row to name
        raise JidadError(str(error).replace(", row -1", "", 1)) from None
    layout = dataclasses.replace(layout, sheet=Sheet(rows), body=list(rows)[1:])
    table = _table(layout, task, view)
    at = layout.positions[len(task.design_columns) :]
    awaited = [n for n, row in table.rows.items() if is_awaited(row)]
    empty = [n for n in awaited if any(rows[n][position] is None for position in at)]
    # pandas reads an empty cell and NA alike.
    for number in empty[:1] if table.pending is None else [table.pending]:
        table.notes.append(
            f"{layout.place(number)} has no outcome, and is taken as not yet measured. If "
            "the reading was lost, write 'lost'."
        )
    return table


def read_subjects(path: Path, task: Task, view: View) -> Iterator[Table]:
    """The history of each subject that a file has rows for, in its order."""
    layout = find_layout(sheets_of(read_bytes(path), path), str(path), task, view)
    body = _body(layout, task)
    for subject, mine in selection.by_subject(layout, body.owners, sorted(body.filled)).items():
        if subject and not body.filled.isdisjoint(mine):
            yield _history(body, task, mine, subject, [])
            body = body._replace(erased={}, notes=[])  # these are said once


def sheets_of(content: bytes, path: Path) -> list[Sheet]:
    return (worksheets if is_workbook(content) else text_sheets)(content, path)


class _Body(NamedTuple):
    """What holds for a table's rows whoever is read.

    Attributes:
        owners: the subject of each row that is not erased.
        filled: those of them that have something in the model's columns.
        erased: why each row that looks like a measurement does not count.
    """

    layout: Layout
    owners: dict[int, str]
    filled: set[int]
    erased: dict[int, str]
    marks: frozenset[str]
    notes: list[str]


def _body(layout: Layout, task: Task) -> _Body:
    sheet, columns = layout.sheet, task.design_columns + task.outcome_columns
    erased, notes = selection.erased_rows(layout, task)
    owners = selection.inherited(layout, [n for n in layout.body if n not in erased], "subject")
    filled = {number for number in owners if _filled(layout, number)}
    if sheet.spaced:
        _require_whole_rows(layout, sorted(filled), task)
    numeric = [p for p, column in zip(layout.positions, columns, strict=True) if not column.labels]
    texts = (sheet.cell(number, position) for number in filled for position in numeric)
    marks = numerals.decimal_marks(texts, sheet.dialect.delimiter if sheet.dialect else None)
    chosen = {number for number in filled if selection.is_chosen(layout, number)}
    if filled and not chosen:
        notes.append(f"{layout.source}: no row has the values that --where (where=) asks for.")
    erased = {n: how for n, how in erased.items() if selection.has_numbers(layout, n)}
    return _Body(layout, owners, chosen, erased, marks, layout.notes + notes)


def _table(layout: Layout, task: Task, view: View) -> Table:
    body = _body(layout, task)
    mine, subject, doubts = selection.choose(layout, body.owners, sorted(body.filled), view.subject)
    table = _history(body, task, mine, subject, doubts)
    names = body.owners.values() if view.subject is not None and not mine else ()
    return dataclasses.replace(table, others=list(dict.fromkeys(filter(None, names))))


def _history(
    body: _Body, task: Task, mine: list[int], subject: str | None, doubts: list[str]
) -> Table:
    layout, marks = body.layout, body.marks
    steps = [number for number in mine if number in body.filled]
    doses, dosing = selection.doses(layout, steps, task)
    skipped = body.erased | doses
    skipped |= {n: how for n in steps if (how := selection.exclusion(layout, n))}
    steps = [number for number in steps if number not in skipped]
    selection.require_one_kind(layout, steps)
    notes = body.notes + doubts + dosing
    if skipped:
        listed = [f"row {number} ({skipped[number]})" for number in sorted(skipped)]
        more = f" and {len(listed) - 10} more" if listed[10:] else ""
        notes.append(f"{layout.source}: skipped {', '.join(listed[:10])}{more}.")
    gaps = [number for number in skipped if number not in doses]
    steps, stages = in_stages(layout, steps, gaps, task.stage_sizes)
    rows, pending = _rows(body, task, steps, notes)
    known = _known(layout, mine, task, marks)
    in_hand = None if pending is None else _design(body, task, pending, list(rows.values()))
    return Table(layout, marks, rows, pending, in_hand, stages, known, subject, [], notes)


def _rows(
    body: _Body, task: Task, steps: list[int], notes: list[str]
) -> tuple[dict[int, np.ndarray], int | None]:
    """`Table.rows` and `Table.pending`. It adds to the `notes`."""
    layout, rows, size = body.layout, dict[int, np.ndarray](), len(task.design_columns)
    unmeasured = _unmeasured(layout, task, steps)
    for number in steps:
        given, awaited = _cells(layout, number, task), number in unmeasured
        outcomes = zip(task.outcome_columns, given[size:], strict=True)
        empty = [column for column, cell in outcomes if is_blank(cell)]
        place = f"{layout.place(number)}, column {', '.join(column.name for column in empty)}"
        if awaited and len(empty) < len(task.outcome_columns):
            notes.append(
                f"{place}: it is empty, so the row does not count yet. Write NA if it is lost."
            )
        if unmeasured == {number} and not task.stage_sizes:
            return rows, number
        if len(rows) == task.horizon:
            cause = f"there are more rows than the run's horizon of {task.horizon}"
            raise layout.refuse(
                number, None, f"{cause}. Remove the rest, or train with a longer horizon"
            )
        if awaited := awaited or says_awaited(given[size:], task.outcome_columns):
            given[size:] = [None] * len(task.outcome_columns)
        row = _row(layout, number, given, task, body.marks)
        row[size:] = AWAITED if awaited else row[size:]
        if fault := row_fault(task, row, list(rows.values())):
            empties = "it is empty, so " if fault[0] in empty else ""
            raise layout.refuse(number, fault[0], empties + fault[1])
        if empty and not awaited:
            notes.append(
                f"{place}: it is empty, and is taken as lost. Write NA if that is so, or "
                f"'{WORD}' if the result is still to come."
            )
        rows[number] = row
    return rows, None


def _unmeasured(layout: Layout, task: Task, steps: list[int]) -> set[int]:
    """The rows whose empty outcomes are awaited. Without stages, only those at the end are."""

    def blanks(number: int) -> list[bool]:
        return list(map(is_blank, _cells(layout, number, task)[len(task.design_columns) :]))

    if task.stage_sizes:
        return {number for number in steps if any(blanks(number))}
    if not steps or not any(blanks(steps[-1])):
        return set()
    return {steps[-1], *itertools.takewhile(lambda number: all(blanks(number)), steps[::-1])}


def _design(body: _Body, task: Task, number: int, earlier: list[np.ndarray]) -> np.ndarray | None:
    """That of a row with no outcome, if it is one that may come next."""
    size, count = len(task.design_columns), len(task.outcome_columns)
    try:
        given = [*_cells(body.layout, number, task)[:size], *[None] * count]
        design = _row(body.layout, number, given, task, body.marks)[:size]
    except JidadError:
        return None
    return None if row_fault(task, np.r_[design, [AWAITED] * count], earlier) else design


def _require_whole_rows(layout: Layout, numbers: list[int], task: Task) -> None:
    """Spaces do not show which cell is the empty one. Only whole outcomes at the end may be."""
    width, size = len(layout.sheet.rows[layout.header]), len(task.design_columns)
    for index, number in enumerate(numbers):
        count = len(layout.sheet.rows[number])
        later = (len(layout.sheet.rows[n]) for n in numbers[index:])
        if count != width and set(later) != {min(layout.positions[size:])}:
            cause = f"it has {count} cells between its spaces, and the header {width}"
            remedy = "Write NA in an empty cell, and put quotes around text that has a space"
            raise layout.refuse(number, None, f"{cause}. {remedy}")


def _filled(layout: Layout, number: int) -> bool:
    """A row with nothing in the model's columns is a note, or a line ruled in advance."""
    return not all(is_blank(layout.sheet.cell(number, position)) for position in layout.positions)


def _cells(layout: Layout, number: int, task: Task) -> list[Any]:
    sheet = layout.sheet
    row, width = sheet.rows[number], len(sheet.rows[layout.header])
    if sheet.dialect and not all(map(is_blank, row[width:])):
        cause = f"it has {len(row)} cells, and the header {width}"
        stray = f"Look for a stray {sheet.dialect.delimiter!r}, such as a decimal comma"
        raise layout.refuse(number, None, f"{cause}. {stray}")
    given = [sheet.cell(number, position) for position in layout.positions]
    if task.outcome_columns and (word := selection.censoring(layout, number)):
        if len(task.outcome_columns) > 1:
            cause = f"{layout.name('CENS')} does not say which reading is censored"
            raise layout.refuse(number, None, f"{cause}. Clear it, and write {word} in that cell")
        given[-1] = word
    return given


def _row(
    layout: Layout, number: int, given: list[Any], task: Task, marks: frozenset[str]
) -> np.ndarray:
    columns = task.design_columns + task.outcome_columns
    values: list[float] = []
    for column, position, cell in zip(columns, layout.positions, given, strict=True):
        try:
            _require_one_scale(layout, position, cell, column)
            if len(values) < len(task.design_columns):
                values.append(cells.read_setting(cell, column, marks))
            else:
                values.append(
                    math.nan if is_blank(cell) else cells.read_outcome(cell, column, marks)
                )
        except ValueError as error:
            raise layout.refuse(number, column, error) from None
    return np.array(values)


def _known(
    layout: Layout, numbers: list[int], task: Task, marks: frozenset[str]
) -> dict[str, float]:
    known: dict[str, float] = {}
    for column, position in zip(task.known_columns, layout.known, strict=True):
        for number in numbers:
            cell = layout.sheet.cell(number, position)
            if is_blank(cell) or (cells.is_lost(cell) and cells.label_index(cell, column) is None):
                continue
            try:
                _require_one_scale(layout, position, cell, column)
                value = cells.read_setting(cell, column, marks)
            except ValueError as error:
                if not _filled(layout, number):
                    continue
                raise layout.refuse(number, column, error) from None
            first = known.setdefault(column.name, value)
            cause = value_fault(column, value)
            if not cause and not math.isclose(value, first, rel_tol=1e-6):
                cause = (
                    f"it is {cells.spell(value, column)} here and {cells.spell(first, column)} "
                    "above, but a known value holds for a whole experiment. Correct one of them"
                )
            if cause:
                raise layout.refuse(number, column, cause)
    return known


def _require_one_scale(layout: Layout, position: int | None, cell: Any, column: Column) -> None:
    if isinstance(cell, Percentage) and position in layout.percent and not column.unit:
        raise ValueError(
            f"it shows {100 * cell:g}%, and the model has no unit to say whether that is "
            f"{100 * cell:g} or {cell:g}. Format the cell as a plain number"
        )
