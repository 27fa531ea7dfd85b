"""Which stage each row of a table belongs to."""

import re

from jidad.bench import numerals
from jidad.live.files import selection
from jidad.live.files.layout import Layout

_LOST = "A measurement that failed needs its row too, with NA as its outcome"


def in_stages(
    layout: Layout, steps: list[int], skipped: list[int], sizes: tuple[int, ...]
) -> tuple[list[int], list[str]]:
    """The rows in the order of their stages, and the name of each stage if the table says."""
    if not sizes:
        return steps, []
    if "stage" not in layout.roles:
        if gaps := [number for number in skipped if number < max(steps, default=0)]:
            cause = "it does not count, so the stages cannot be told by counting rows"
            raise layout.refuse(min(gaps), None, f"{cause}. Add a stage column. {_LOST}")
        return steps, []
    rows, column = as_grouped(layout, steps), layout.name("stage")
    if not rows:
        return steps, []
    other = f"If {column} is not the stage, ignore it with --column {column}= (columns= in Python)"
    for index, (name, own) in enumerate(rows.items()):
        if index == len(sizes):
            cause = f"{column} {name} would be stage {index + 1}, and the run has {len(sizes)}"
            raise layout.refuse(own[0], None, f"{cause}. {other}")
        cause = f"{column} {name} has {len(own)} row(s), but that stage has {sizes[index]} steps"
        if len(own) > sizes[index]:
            raise layout.refuse(own[sizes[index]], None, f"{cause}. Remove the rest. {other}")
        if len(own) < sizes[index] and index + 1 < len(rows):
            raise layout.refuse(own[-1], None, f"{cause}. {_LOST}")
    return [number for own in rows.values() for number in own], list(rows)


def as_grouped(layout: Layout, steps: list[int]) -> dict[str, list[int]]:
    """The rows of each stage that the table names, if it names any.

    Names that are all numbers give the order. Otherwise it is that in which they first appear.
    """
    names = selection.inherited(layout, layout.body, "stage")
    if not any(names[number] for number in steps):
        return {}
    column = layout.name("stage")
    rows: dict[str, list[int]] = {}
    for number in steps:
        if not names[number]:
            raise layout.refuse(number, None, f"its {column} is empty. Say which stage it is in")
        rows.setdefault(names[number], []).append(number)
    if all(map(numerals.is_number, rows)):
        rows = dict(sorted(rows.items(), key=lambda pair: float(pair[0].replace(",", "."))))
    return rows


def name_of(index: int, names: list[str]) -> str:
    """That of a stage, counted from 0. A new one follows on from the last of the `names` so far."""
    if index < len(names):
        return names[index]
    found = re.fullmatch(r"(.*?)(\d{1,9})", names[-1]) if names else None
    name = f"{found[1]}{int(found[2]) + 1:0{len(found[2])}d}" if found else str(index + 1)
    return f"stage {index + 1}" if name in names else name
