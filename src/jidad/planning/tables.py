"""Tables and tasks of any length, for protocols and pilots, which no horizon limits."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from jidad.bench.values import is_frame
from jidad.errors import JidadError, warn
from jidad.live import files
from jidad.live.files.stages import as_grouped
from jidad.problem.task import Task

LONGEST = 100_000  # steps


def is_table(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) or is_frame(given)


def of_length(task: Task, steps: int, sizes: tuple[int, ...] = ()) -> Task:
    """The task with so many steps and no spend. Unless given, its last stage is repeated."""
    if task.stage_sizes and not sizes:
        longer = task.stage_sizes + task.stage_sizes[-1:] * steps
        sizes = tuple(np.bincount(np.repeat(np.arange(len(longer)), longer)[:steps]).tolist())
    return dataclasses.replace(task, horizon=steps, stage_sizes=sizes, spend=None)


def unlimited(task: Task) -> Task:
    """The task as one for reading rows by: as many as there are, and any of them lost."""
    return dataclasses.replace(task, horizon=LONGEST, stage_sizes=(), marks_lost=True)


def designs_only(task: Task) -> Task:
    return dataclasses.replace(task, outcome_columns=(), whole=(), known=None)


def read_rows(task: Task, given: Any) -> tuple[list[np.ndarray], tuple[int, ...], dict[str, float]]:
    """A table's rows, the sizes of its stages if the task and it have any, and its known values."""
    view = files.View(own_stages=bool(task.stage_sizes))
    if is_frame(given):
        table = files.read_frame(given, unlimited(task), view)
    elif not (path := Path(given).expanduser()).is_file():
        raise JidadError(f"{path} is no file. Check its name.")
    elif (found := files.read_file(path, unlimited(task), view)) is None:
        return [], (), {}
    else:
        table = found
    for note in table.notes:
        warn(note)
    if table.pending is not None and not is_frame(given):
        warn(f"{table.layout.place(table.pending)} has no outcome, and is left out.")
    groups = as_grouped(table.layout, list(table.rows))
    numbers = [number for own in groups.values() for number in own] or table.rows
    return [table.rows[n] for n in numbers], tuple(map(len, groups.values())), table.known
