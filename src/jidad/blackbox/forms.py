"""A plain simulator's outcomes, which may be words, as the numbers that networks read."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jidad.blackbox.ledger import Experiments
from jidad.errors import ModelError
from jidad.problem.columns import Column
from jidad.problem.history import History
from jidad.problem.outcomes import Field, Form, limit_arrays
from jidad.problem.task import Task

_MOST_LABELS = 64


def form_of(outcomes: Mapping[str, np.ndarray]) -> Form:
    """The form of some experiments' outcomes, which have experiments and steps as leading axes."""
    kinds: dict[str, Any] = {"f": "f", "b": "b", "i": "i", "u": "i", "U": "i"}
    return tuple(
        Field(name or None, array.shape[2:], kinds[array.dtype.kind])
        for name, array in outcomes.items()
    )


def labels_of(
    outcomes: Mapping[str, np.ndarray], columns: Sequence[Column]
) -> dict[str, tuple[str, ...]]:
    """The words that each column was seen to take, where the model has not listed them."""
    found = {}
    for column, values in zip(columns, _by_column(outcomes), strict=True):
        if values.dtype.kind == "U" and not column.labels:
            found[column.name] = words = tuple(np.unique(values).tolist())
            if not 1 < len(words) <= _MOST_LABELS:
                raise ModelError(
                    f"{column.name} is text, with {len(words)} different value(s) in the trial "
                    f"run. Return numbers as numbers, or list 2 to {_MOST_LABELS} labels with "
                    f"labels={{{column.name!r}: [...]}}."
                )
    return found


def packed(outcomes: Mapping[str, np.ndarray], form: Form, columns: Sequence[Column]) -> np.ndarray:
    """Outcomes as one array of floats, censored at the limits."""
    shapes = {name: array.shape[2:] for name, array in outcomes.items()}
    if shapes != (expected := {field.name or "": field.shape for field in form}):
        raise ModelError(
            f"simulate returns outcomes of the shapes {shapes}, but this run is for {expected}. "
            "Use the model that it was trained on."
        )
    ordered = _by_column({field.name or "": outcomes[field.name or ""] for field in form})
    table = np.stack([_numbers(*pair) for pair in zip(columns, ordered, strict=True)], -1)
    table = np.clip(table, *limit_arrays(columns))
    return table if form[0].name is not None else table.reshape(table.shape[:2] + form[0].shape)


def history_of(made: Experiments, task: Task) -> History:
    return History(made.designs, packed(made.outcomes, task.form, task.outcome_columns))


def _by_column(outcomes: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    tables = [array.reshape(*array.shape[:2], -1) for array in outcomes.values()]
    return [column for table in tables for column in np.moveaxis(table, -1, 0)]


def _numbers(column: Column, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "U":
        return values.astype(float)
    matches = values[..., None] == np.array(column.labels, str)
    if (strange := ~matches.any(axis=-1)).any():
        raise ModelError(
            f"simulate gave {str(values[strange][0])!r} for {column.name}, which is none of "
            f"{list(column.labels)}. List every label, with labels={{{column.name!r}: [...]}}."
        )
    return matches.argmax(axis=-1).astype(float)
