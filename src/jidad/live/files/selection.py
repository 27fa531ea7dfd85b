"""Which rows of a table count: those of one subject, less those that the table marks otherwise."""

import re
from typing import Any

from jidad.bench import cells, numerals
from jidad.errors import JidadError
from jidad.live.files.layout import Layout, model_columns
from jidad.problem.task import Task

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]$)|//")  # but not a spreadsheet's error, as #DIV/0!
_SUMMARY = re.compile(r"(totals?|sum|mean|average|median|sd):?", re.IGNORECASE)
_NO = ("", ".", "na", "0", "no", "n", "false")


def erased_rows(layout: Layout, task: Task) -> tuple[dict[int, str], list[str]]:
    """Rows that are as good as deleted, each with the reason; and any warning."""
    sheet = layout.sheet
    at = dict(zip([*layout.positions, *layout.known], model_columns(task), strict=True))
    firsts = {
        number: text
        for number in layout.body
        if (text := cells.as_text(sheet.cell(number, 0)))
        and not (0 in at and cells.label_index(text, at[0]) is not None)
    }
    commented = [number for number, text in firsts.items() if _COMMENT.match(text)]
    notes = []
    if firsts and 0 not in at and all(re.match(r"#\d", text) for text in firsts.values()):
        commented = []
        notes = [f"{layout.source}: every row begins with # and a number, so all of them count."]
    if "C" in layout.roles:  # NONMEM's usual way to comment a row out
        commented += [n for n in layout.body if _word(layout, n, "C") == "c"]
    marked = {number: how for number, how in sheet.marked.items() if number > layout.header}
    marked |= {n: "a summary" for n, text in firsts.items() if _SUMMARY.fullmatch(text)}
    return dict.fromkeys(commented, "commented out") | marked, notes


def exclusion(layout: Layout, number: int) -> str | None:
    """The mark that says that a row is no observation, if it has one."""
    for role in ("EVID", "MDV", "exclude", "include"):
        word = _word(layout, number, role)
        if (word in _NO[3:]) if role == "include" else (word not in _NO):
            return f"{layout.name(role)} is {word}"
    return None


def is_chosen(layout: Layout, number: int) -> bool:
    """Whether a row has the values that the user picks rows by."""
    return all(
        identifier(layout.sheet.cell(number, position)).casefold() == identifier(value).casefold()
        for position, value in layout.where.items()
    )


def doses(layout: Layout, steps: list[int], task: Task) -> tuple[dict[int, str], list[str]]:
    """The rows that record a dose in NONMEM's way, with a filler for a reading; and any warning."""
    stated = [n for n in steps if _word(layout, n, "EVID") or _word(layout, n, "MDV") == "0"]
    dosed = [n for n in steps if _is_positive(_word(layout, n, "AMT"))]
    outcomes = layout.positions[len(task.design_columns) :]
    read = [n for n in dosed if not all(_is_filler(layout.sheet.cell(n, at)) for at in outcomes)]
    if read and len(dosed) == len(steps):  # it only says how much each subject had
        return {}, []
    notes = [
        f"{layout.place(number)} has both a dose and a reading, which counts. If that is only a "
        "filler, write a dot."
        for number in sorted(set(read) - set(stated))[:1]
    ]
    return dict.fromkeys(set(dosed) - {*read, *stated}, "a dose"), notes


def require_one_kind(layout: Layout, steps: list[int]) -> None:
    """Refuses rows that a column such as DVID says are readings of different things."""
    kinds = {_word(layout, number, "DVID"): number for number in reversed(steps)}
    kinds = {kind: number for kind, number in sorted(kinds.items()) if kind not in _NO[:3]}
    if len(kinds) > 1:
        name, first = layout.name("DVID"), next(iter(kinds))
        cause = (
            f"{name} is {' or '.join(list(kinds)[:10])}, so the rows are readings of different "
            f"things. Pick one with --where {name}={first} (where= in Python), or pool them with "
            f"--column {name}= (columns={{{name!r}: None}})"
        )
        raise layout.refuse(sorted(kinds.values())[1], None, cause)


def censoring(layout: Layout, number: int) -> str | None:
    """What a row's reading stands for, if a column such as Monolix's CENS says it is censored."""
    word = _word(layout, number, "CENS")
    return None if word in _NO else "ALQ" if word == "-1" else "BLQ"


def inherited(layout: Layout, numbers: list[int], role: str) -> dict[int, str]:
    """The subject or stage of each row. An empty cell means the same as the one above."""
    found, last = {}, ""
    for number in numbers:
        last = found[number] = _named(layout, number, role) or last
    return found


def choose(
    layout: Layout, owners: dict[int, str], steps: list[int], subject: Any
) -> tuple[list[int], str | None, list[str]]:
    """One subject's rows among those of `owners`, the subject's name, and any warning.

    `steps` are the rows that have something in the model's columns.
    """
    numbers = list(owners)
    if "subject" not in layout.roles:
        if subject is not None:
            raise JidadError(
                f"{layout.source} has no column of subjects, such as ID. Say which it is with "
                "--column THEIRS=subject, or columns= in Python."
            )
        return numbers, None, []
    if subject is not None:
        subject = identifier(subject)
        return by_subject(layout, owners, steps).get(subject, []), subject, []
    column = layout.name("subject")
    names = list(dict.fromkeys(owners[number] for number in steps if owners[number]))
    if len(names) < 2:
        mine = [number for number in numbers if not names or owners[number] in ("", *names)]
        return mine, next(iter(names), None), []
    if names == [_named(layout, number) for number in steps[: len(names)]] and not any(
        _named(layout, number) for number in steps[len(names) :]
    ):
        # It numbers the rows, or each measurement is on a new individual from one population.
        note = f"{layout.source}: each row has its own {column}, and all count as one experiment."
        return numbers, None, [] if column.casefold() == "id" and len(names) > 2 else [note]
    second = next(number for number in steps if owners[number] == names[1])
    cause = (
        f"{column} changes from {names[0]} to {names[1]}, so the file holds {len(names)} subjects. "
        f"Pick one with --subject {names[0]} (subject= in Python), see each with `jidad infer --by "
        f"{column}`, or pool them with --column {column}="
    )
    raise layout.refuse(second, None, f"{cause} (columns={{{column!r}: None}})")


def by_subject(layout: Layout, owners: dict[int, str], steps: list[int]) -> dict[str, list[int]]:
    """The rows of each subject, in the table's order."""
    orphans = [number for number in steps if not owners[number]]
    if orphans and len(orphans) < len(steps):
        cause = f"its {layout.name('subject')} is empty. Say whose row it is"
        raise layout.refuse(orphans[0], None, cause)
    rows: dict[str, list[int]] = {}
    for number, owner in owners.items():
        rows.setdefault(owner, []).append(number)
    return rows


def identifier(cell: Any) -> str:
    """A subject's name, alike whether it was kept as 7, 7.0 or text."""
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", cells.as_text(cell).removeprefix("'"))


def has_numbers(layout: Layout, number: int) -> bool:
    """Whether a row might be a measurement, and is not just a remark."""
    texts = (cells.as_text(layout.sheet.cell(number, position)) for position in layout.positions)
    return any(numerals.is_number(text.lstrip("#/ ")) for text in texts)


def _is_positive(text: str) -> bool:
    return numerals.is_number(text) and float(text.replace(",", ".")) > 0


def _is_filler(cell: Any) -> bool:
    text = cells.as_text(cell)
    return not text or cells.is_lost(text) or bool(re.fullmatch(r"0[.,]?0*|-99+", text))


def _named(layout: Layout, number: int, role: str = "subject") -> str:
    return identifier(layout.sheet.cell(number, layout.roles.get(role)))


def _word(layout: Layout, number: int, role: str) -> str:
    return identifier(layout.sheet.cell(number, layout.roles.get(role))).casefold()
