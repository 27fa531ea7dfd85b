"""Where a table keeps what: its sheet, its header, and the place of each column."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from jidad.bench import cells, headers
from jidad.bench.headers import normalise
from jidad.bench.numerals import is_blank
from jidad.errors import JidadError, require_choice
from jidad.live.files.sheets import Sheet
from jidad.problem.columns import Column
from jidad.problem.task import Task

_TITLE_ROWS = 200  # that may stand above the header
_QUANTITY = re.compile(r"[<>≤≥=]|[+-]?[.,]?\d+(?![\d/^])")  # begins as no unit does

# Columns that are not the model's but say something of a row, by their usual names, best first.
ROLES = {
    "subject": "subject subject_id subj subjid usubjid patient patient_id participant "
    "participant_id id",
    "stage": "stage plate batch",
    "MDV": "mdv",
    "EVID": "evid",
    "exclude": "exclude excluded ignore omit",
    "include": "include included",
    "C": "c",
    "CENS": "cens blq bloq",
    "AMT": "amt",
    "DVID": "dvid ytype",
}


@dataclasses.dataclass(frozen=True)
class View:
    """What the user says of a table.

    Attributes:
        columns: the model's name for any of the table's own; `None` for one to be ignored.
        subject: whose rows count, if it has several subjects.
        where: the value that a row must have in each of these columns, to count.
        own_stages: whether to look for a column of stages, though the task has none.
    """

    columns: Mapping[str, str | None] = dataclasses.field(default_factory=dict)
    subject: Any = None
    where: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    own_stages: bool = False


@dataclasses.dataclass(frozen=True)
class Layout:
    """A table whose header has been found.

    Attributes:
        source: what messages call it.
        header: the number of the header's row.
        body: the numbers of the rows below the header and its units.
        positions: where the design's columns are, and then the outcome's.
        known: where those of the known values are, if they are there.
        roles: where those in `ROLES` are, if they are there.
        percent: the positions whose header or unit says %.
        notes: what the user should be warned of.
        where: `View.where`, by position.
        by_hand: whether it is laid out in a way that a row cannot be added to.
    """

    source: str
    sheet: Sheet
    header: int
    body: list[int]
    positions: list[int]
    known: list[int | None]
    roles: dict[str, int]
    percent: set[int]
    notes: list[str]
    where: dict[int, Any]
    by_hand: bool

    def place(self, number: int) -> str:
        return f"{self.source}, row {number}"

    def refuse(self, number: int, column: Column | None, cause: object) -> JidadError:
        named = f", column {column.name}" if column else ""
        return JidadError(f"{self.place(number)}{named}: {cause}.")

    def name(self, role: str) -> str:
        return cells.as_text(self.sheet.cell(self.header, self.roles[role]))


def model_columns(task: Task) -> tuple[Column, ...]:
    """Those of the design, the outcome and the known values, in that order."""
    return task.design_columns + task.outcome_columns + task.known_columns


def as_named(task: Task, view: View) -> list[Column]:
    """`model_columns`, and then the subject's and the stage's, as the table names them."""
    if not isinstance(view.columns, Mapping):
        raise JidadError(
            f"columns must be a dict, such as {{'DV': 'level'}}; got {view.columns!r}."
        )
    if not isinstance(view.where, Mapping):
        raise JidadError(f"where must be a dict, such as {{'DVID': 1}}; got {view.where!r}.")
    columns = [*model_columns(task), Column("subject"), Column("stage")]
    keys, renamed = [normalise(column.name) for column in columns], list(columns)
    for theirs, ours in view.columns.items():
        if not ours:
            continue
        if normalise(str(ours)) not in keys:
            require_choice("column", ours, [column.name for column in columns])
        index = keys.index(normalise(ours))
        if index == len(columns) - 1 and not task.stage_sizes:
            raise JidadError(f"This run has no stages. Leave {theirs} out, or train with stages=.")
        if renamed[index] is not columns[index]:
            raise JidadError(f"Both {renamed[index].name} and {theirs} are given as {ours}.")
        renamed[index] = dataclasses.replace(columns[index], name=str(theirs))
    return renamed


def find_layout(sheets: list[Sheet], source: str, task: Task, view: View) -> Layout:
    *columns, subject, stage = as_named(task, view)
    needed = len(task.design_columns + task.outcome_columns)
    as_written, header, notes = _find_header(sheets, columns, needed, source)
    sheet = as_written.without_row_names(header)
    if sheet.fault:
        raise JidadError(f"{source}, {sheet.fault}. Close it or remove it.")
    source += f", sheet {sheet.title!r}" if sheet.title else ""
    names, body = sheet.rows[header], [number for number in sheet.rows if number > header]
    found = headers.locate(names, columns)
    positions = [places[0] for places in found[:needed]]
    known = [places[0] if places else None for places in found[needed:]]
    by_hand = sheet.spaced or sheet is not as_written
    layout = Layout(source, sheet, header, body, positions, known, {}, set(), notes, {}, by_hand)

    first = [sheet.cell(body[0], position) for position in positions] if body else []
    units = body.pop(0) if _are_units(first, columns) else None
    if units and not any(column.unit for column in columns[:needed]):
        notes.append(f"{layout.place(units)} has no values, and is taken to hold units.")
    for column, places in zip(columns, found, strict=True):
        if len(places) > 1:
            raise layout.refuse(header, column, "it appears more than once. Rename all but one")
        for position in places:
            stated = [(header, headers.unit_of(names[position], column), names[position])]
            if units:
                unit = _bare(sheet.cell(units, position), column)
                stated.append((units, unit, f"{names[position]} {unit}"))
            for number, unit, text in stated:
                if cause := headers.unit_fault(unit, text, column):
                    raise layout.refuse(number, column, cause)
                if cells.is_percent(unit):
                    layout.percent.add(position)

    spoken = [Column(str(theirs)) for theirs in view.columns]
    taken = {position for places in found + headers.locate(names, spoken) for position in places}
    free = [
        "" if position in taken else normalise(cells.as_text(cell).lstrip("#'"))
        for position, cell in enumerate(names)
    ]
    for role, words in ROLES.items():
        present = [word for word in map(normalise, words.split()) if word in free]
        if present and (role != "stage" or task.stage_sizes or view.own_stages):
            layout.roles[role] = free.index(present[0])
    stated_roles = {normalise(ours or "") for ours in view.columns.values()}
    stated_roles -= {normalise(column.name) for column in model_columns(task)}
    for role, column in {"subject": subject, "stage": stage}.items():
        if role in stated_roles:
            (places,) = headers.locate(names, [column])
            if not places:
                raise layout.refuse(header, None, f"the header has no column {column.name}")
            layout.roles[role] = places[0]
    for name, value in view.where.items():
        (places,) = headers.locate(names, [Column(str(name))])
        if not places or places[0] in positions:
            cause = f"the header has no column {name}, beside the model's, to pick rows by"
            raise layout.refuse(header, None, cause)
        layout.where[places[0]] = value
    return layout


def _find_header(
    sheets: list[Sheet], columns: list[Column], needed: int, source: str
) -> tuple[Sheet, int, list[str]]:
    """The first row that names every column, in the one visible sheet that has such a row."""
    found: list[tuple[Sheet, int]] = []
    nearest = columns[:needed], 0
    for sheet in sheets:
        if found and sheet.spaced:  # a title might name the columns too
            continue
        for number, row in list(sheet.rows.items())[:_TITLE_ROWS]:
            pairs = zip(columns[:needed], headers.locate(row, columns), strict=False)
            missing = [column for column, places in pairs if not places]
            if not missing:
                found.append((sheet, number))
                break
            nearest = min(nearest, (missing, number), key=lambda pair: len(pair[0]))
    hidden = [sheet.title for sheet, _ in found if sheet.hidden]
    found = [(sheet, number) for sheet, number in found if not sheet.hidden]
    filled = [(sheet, number) for sheet, number in found if max(sheet.rows) > number]
    if len(filled) > 1 and filled[0][0].title:
        titles = [sheet.title for sheet, _ in filled]
        raise JidadError(f"{source} has a history in each of the sheets {titles}. Keep just one.")
    if found:
        notes = [f"{source}: skipped the hidden sheet {title!r}." for title in hidden]
        return *(filled or found)[0], notes
    if hidden:
        raise JidadError(f"{source} has a history only in the hidden sheet {hidden[0]!r}. Show it.")
    labels = ", ".join(column.label for column in columns[:needed])
    missing, number = nearest
    remedy = (
        f"{labels}. If a column has another name, say so with --column THEIRS={missing[0].name}, "
        "or columns= in Python."
    )
    if likely := number or _likely_header(sheets):
        names = ", ".join(column.name for column in missing)
        raise JidadError(
            f"{source}, row {likely}: the header has no column {names}. It needs: {remedy}"
        )
    fault = f" ({sheets[0].fault})" if sheets[0].fault else ""
    raise JidadError(f"{source} has no header row{fault}. Add one that names: {remedy}")


def _likely_header(sheets: list[Sheet]) -> int | None:
    """The first row that has words alone, and more than one."""
    for sheet in sheets:
        for number, row in list(sheet.rows.items())[:_TITLE_ROWS]:
            texts = [cells.as_text(cell) for cell in row if not is_blank(cell)]
            if len(texts) > 1 and not any(_QUANTITY.match(text) for text in texts):
                return number
    return None


def _are_units(row: list[Any], columns: list[Column]) -> bool:
    def is_unit(cell: Any, column: Column) -> bool:
        if not isinstance(cell, str) or cell.lstrip().startswith("#"):
            return False
        try:
            cells.read_outcome(cell, column)
        except ValueError:
            return _bare(cell, column) == column.unit or not _QUANTITY.match(cells.as_text(cell))
        return False

    given = [pair for pair in zip(row, columns, strict=False) if not is_blank(pair[0])]
    return bool(given) and all(is_unit(*pair) for pair in given)


def _bare(cell: Any, column: Column) -> str:
    """A cell in a row of units, without the brackets around it or the dash that means none."""
    text = cells.as_text(cell)
    if text != column.unit and text.startswith(("(", "[")) and text.endswith((")", "]")):
        text = text[1:-1].strip()
    return "" if text == "-" else text
