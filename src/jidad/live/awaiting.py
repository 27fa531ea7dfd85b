"""Results that are awaited: steps whose design has been carried out, and whose outcome is not back.

In a row, each element of such an outcome is `AWAITED`. Networks and likelihoods take it as lost.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jidad.bench.cells import as_text, label_index
from jidad.problem.columns import Column
from jidad.problem.task import Task

AWAITED = 7.77e307  # far beyond what a reading may be
WORD = "awaited"


def says_awaited(outcome: Any, columns: Sequence[Column]) -> bool:
    """Whether an outcome, or any element of it, is given as the word. A label comes first."""
    if isinstance(outcome, str):
        word = as_text(outcome).casefold() in (WORD, "pending")
        return word and all(label_index(outcome, column) is None for column in columns)
    if isinstance(outcome, Mapping):
        outcome = list(outcome.values())
    elif getattr(getattr(outcome, "dtype", None), "kind", "f") in "OU":
        outcome = np.ravel(outcome).tolist()
    return isinstance(outcome, list | tuple) and any(says_awaited(e, columns) for e in outcome)


def is_awaited(row: np.ndarray) -> bool:
    return bool(row[-1] == AWAITED)


def as_lost(row: np.ndarray) -> np.ndarray:
    return np.where(row == AWAITED, np.nan, row) if is_awaited(row) else row


def evidence(task: Task, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The rows that a posterior rests on, in one order however they were told."""
    order = list(range(len(rows)))
    if task.pools_stages:
        keys = [(is_awaited(row), *np.nan_to_num(row, nan=np.inf)) for row in rows]
        order.sort(key=lambda index: (task.stages.index[index], keys[index]))
    while order and is_awaited(rows[order[-1]]):
        order.pop()
    return [as_lost(rows[index]) for index in order]
