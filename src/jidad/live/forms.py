"""Designs and outcomes as Python programs give and take them, to and from rows of floats.

A row holds a step's design and then its outcome.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jidad.bench import cells, faults, values
from jidad.errors import JidadError
from jidad.live.awaiting import AWAITED, WORD, as_lost, is_awaited, says_awaited
from jidad.problem.columns import Column
from jidad.problem.coordinates import Block
from jidad.problem.history import History, Theta
from jidad.problem.outcomes import unpack
from jidad.problem.spaces import DesignSpace
from jidad.problem.task import Task


class Forms:
    """Converts between the forms that one task's users see and rows."""

    def __init__(self, task: Task) -> None:
        self._task, self._size = task, len(task.design_columns)
        space = task.design_space
        self._design_shapes = {name: part.shape for name, part in space.entries.items()}
        self._outcome_shapes = {field.name: field.shape for field in task.form}
        self._continuous = type(space).for_user is DesignSpace.for_user
        self._float = jax.dtypes.canonicalize_dtype(float)
        self._outcome_dtype = jax.dtypes.canonicalize_dtype(task.outcome_dtype)

    def row(
        self,
        earlier: Sequence[np.ndarray],
        outcome: Any,
        design: Any,
        asked: np.ndarray | None = None,
        nan_is_lost: bool = False,
    ) -> np.ndarray:
        """The checked row of a step, with `design` or else with the one that was `asked`."""
        task, step = self._task, len(earlier) + 1
        try:
            if asked is None:
                used = values.design_values(design, self._design_shapes, task.design_columns)
            else:
                used = self.exact(asked).tolist()
            shapes, columns = self._outcome_shapes, task.outcome_columns
            seen = [AWAITED] * len(columns)
            if not says_awaited(outcome, columns):
                seen = values.outcome_values(outcome, shapes, columns, nan_is_lost)
            row = np.array(used + seen)
        except JidadError as error:
            raise JidadError(f"Step {step}, {str(error).replace('The ', 'the ', 1)}") from None
        if fault := row_fault(task, row, earlier, check_design=asked is None):
            raise JidadError(f"Step {step}, {fault[0].name}: {fault[1]}.")
        return row

    def place_among(
        self, rows: Sequence[np.ndarray], places: Sequence[int], design: Any
    ) -> int | None:
        """The first of some places whose row has this design, to the six digits that are shown."""
        with contextlib.suppress(JidadError):  # `row` explains what is wrong with it
            used = values.design_values(design, self._design_shapes, self._task.design_columns)
            for place in places:
                if np.allclose(rows[place][: self._size], used, rtol=1e-5, atol=0):
                    return place
        return None

    def spelt(self, row: np.ndarray) -> str:
        """A row's design, for a message."""
        pairs = zip(self._task.design_columns, row.tolist(), strict=False)
        return ", ".join(f"{c.name} = {cells.spell(float(f'{x:.6g}'), c)}" for c, x in pairs)

    def rows(self, history: Any) -> list[np.ndarray]:
        """The checked rows of a `History`."""
        if not isinstance(history, tuple | list | np.ndarray) or len(history) != 2:
            raise JidadError(
                f"The history is a {type(history).__name__}. Give jidad.History(designs, "
                "outcomes), a pandas DataFrame, or the path of a file."
            )
        designs, outcomes = map(steps_of, History._fields, history)
        if len(designs) != len(outcomes) or len(designs) > self._task.horizon:
            raise JidadError(
                f"The history has {len(designs)} designs and {len(outcomes)} outcomes. It "
                f"needs as many of each, and at most the horizon of {self._task.horizon}."
            )
        rows: list[np.ndarray] = []
        for design, outcome in zip(designs, outcomes, strict=True):
            rows.append(self.row(rows, outcome, design, nan_is_lost=True))
        return rows

    def known(self, given: Any, filed: Mapping[str, float]) -> dict[str, float]:
        """Every known value by its column's name, from what is `given` and what a file holds."""
        task = self._task
        shapes = {block.name: block.shape for block in task.known.blocks} if task.known else {}
        return values.known_values(given, shapes, task.known_columns, task.known_range, filed)

    def theta(self, known: Mapping[str, float]) -> Theta:
        """The known values as entries of theta."""
        flat = (known[column.name] for column in self._task.known_columns)

        def array(block: Block) -> np.ndarray:
            entry = np.fromiter(flat, float, math.prod(block.shape)).reshape(block.shape)
            return entry.astype(block.support.dtype)

        return self._task.known.assemble(array) if self._task.known else {}

    def exact(self, design: np.ndarray) -> np.ndarray:
        """The allowed design that a network's flat one stands for, flat too."""
        space = self._task.design_space
        return design if self._continuous else space.exact(design.reshape(space.shape)).ravel()

    def design(self, design: np.ndarray) -> Any:
        """A network's flat design as a user takes it."""
        space = self._task.design_space
        design = design.reshape(space.shape)
        return design.copy() if self._continuous else space.for_user(space.exact(design))

    def arrays(self, rows: Sequence[np.ndarray]) -> History:
        """Rows as the library takes them. Outcomes become floats if their type cannot hold them."""
        task, table = self._task, self._table(rows)
        designs = table[:, : self._size].reshape(len(rows), *task.design_space.shape)
        outcomes = table[:, self._size :].reshape(len(rows), *task.outcome_shape)
        with np.errstate(invalid="ignore"):
            typed = outcomes.astype(self._outcome_dtype)
        if typed.dtype.kind != "f" and (typed != outcomes).any():
            typed = outcomes.astype(self._float)
        return History(designs.astype(self._float), typed)

    def history(self, rows: Sequence[np.ndarray]) -> History:
        """Rows as a user takes them."""
        task, space, awaited = self._task, self._task.design_space, list(map(is_awaited, rows))
        rows = list(map(as_lost, rows))
        designs, outcomes = self.arrays(rows)
        exact = self._table(rows)[:, self._size :].reshape(outcomes.shape)
        if outcomes.dtype != self._outcome_dtype and (abs(exact) < 2**53).all():
            outcomes = exact if (exact % 1).any() else exact.astype(int)  # counts beyond 32 bits
        if not self._continuous:
            designs = space.for_user(self._table(rows)[:, : self._size].reshape(designs.shape))
        entries = unpack(task.form, outcomes, cast=False)
        entries, start = entries if task.form[0].name else {None: entries}, 0
        for field in task.form:
            columns = task.outcome_columns[start : (start := start + math.prod(field.shape))]
            array = entries[field.name]
            if any(column.labels for column in columns):
                entries[field.name] = _labelled(array, columns)
            elif field.name and field.kind != "f" and not np.isnan(array).any():
                entries[field.name] = array.astype(bool if field.kind == "b" else int)
            if any(awaited):
                entries[field.name] = np.array(entries[field.name], object)
                entries[field.name][awaited] = WORD
        return History(designs, entries.get(None, entries))

    def _table(self, rows: Sequence[np.ndarray]) -> np.ndarray:
        return np.array(rows).reshape(len(rows), self._size + len(self._task.outcome_columns))


def row_fault(
    task: Task, row: np.ndarray, earlier: Sequence[np.ndarray], check_design: bool = True
) -> tuple[Column, str] | None:
    """The column at fault and the cause, for a row that follows the `earlier` ones."""
    size, numbers = len(task.design_columns), row.tolist()
    for column, value in zip(task.design_columns, numbers, strict=False):
        if cause := faults.value_fault(column, value):
            return column, cause
    for column, value, whole in zip(task.outcome_columns, numbers[size:], task.whole, strict=True):
        if value != AWAITED and (
            cause := faults.outcome_fault(column, value, whole, task.marks_lost)
        ):
            return column, cause
    if check_design:
        shape = task.design_space.shape
        before = np.reshape([row[:size] for row in earlier], (len(earlier), *shape))
        if fault := task.design_space.fault(row[:size].reshape(shape), before):
            return task.design_columns[fault[0]], fault[1]
    return None


def steps_of(role: str, given: Any) -> list[Any]:
    """A history's designs or outcomes, one step at a time."""
    if values.is_frame(given):
        return [row for _, row in given.iterrows()]
    if isinstance(given, Mapping):
        entries = {name: steps_of(role, entry) for name, entry in given.items()}
        if len({len(entry) for entry in entries.values()}) > 1:
            lengths = {name: len(entry) for name, entry in entries.items()}
            raise JidadError(
                f"The history's {role} have the lengths {lengths}. Give as many of each."
            )
        return [
            dict(zip(entries, step, strict=True)) for step in zip(*entries.values(), strict=True)
        ]
    if isinstance(given, list | tuple):
        return list(given)
    if not np.ndim(given):
        raise JidadError(f"The history's {role} must have an entry for each step; got {given!r}.")
    return list(values.without_gaps(given) if values.is_series(given) else np.asanyarray(given))


def _labelled(array: np.ndarray, columns: Sequence[Column]) -> np.ndarray:
    """Strings where every element is one; otherwise objects, with `None` for a lost label."""

    def word(value: float, column: Column) -> Any:
        if not column.labels:
            return value
        return None if math.isnan(value) else column.labels[round(value)]

    table = array.reshape(len(array), len(columns)).tolist()
    words = [word(*pair) for row in table for pair in zip(row, columns, strict=True)]
    kind = str if all(isinstance(one, str) for one in words) else object
    return np.array(words, kind).reshape(array.shape)
