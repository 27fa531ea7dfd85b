"""The rows of a live experiment, and where each of them has taken the policy."""

import numpy as np

from jidad.live.awaiting import as_lost, is_awaited
from jidad.live.kernel import Kernel, Position
from jidad.live.novelty import Flags
from jidad.problem.stages import Stages

_WHOLE = 8  # the latest positions, which can be gone back to without going through earlier rows


class Course:
    """It changes only by `change`, which cannot fail.

    Attributes:
        rows: the design and outcome of each step.
        awaited: the places of those whose outcome is not back.
    """

    def __init__(self, kernel: Kernel, stages: Stages, first: Position) -> None:
        self.rows: list[np.ndarray] = []
        self.awaited: list[int] = []
        self._kernel, self._stages, self._positions = kernel, stages, [first]

    @property
    def flags(self) -> list[Flags]:
        """Those of each row."""
        return list(map(self._kernel.flags, self._positions[1:]))

    @property
    def next_design(self) -> np.ndarray:
        return self._kernel.design(self._positions[-1])

    @property
    def plan(self) -> np.ndarray:
        return self._kernel.designs(self._positions[-1])

    @property
    def departed(self) -> bool:
        """Whether any design was not one that had been asked for."""
        plans = zip(self.rows, map(self._kernel.designs, self._positions), strict=False)
        same = (np.isclose(row[: plan.shape[1]], plan, 1e-3, 0).all(axis=1) for row, plan in plans)
        return not all(each.any() for each in same)

    def after(self, place: int, row: np.ndarray) -> Position:
        """Where the first `place` rows and then this one would lead."""
        return self._kernel.advance(self._whole(place), as_lost(row))

    def change(self, place: int, row: np.ndarray | None, position: Position | None = None) -> None:
        """Puts a row at a place, which may be the end; or with `None`, removes the last.

        The `position` is what `after` gave, if that has been worked out.
        """
        rows = [] if row is None else [row, *self.rows[place + 1 :]]
        self._positions[place:] = [self._whole(place)]
        self.awaited = [index for index in self.awaited if index < place]
        del self.rows[place:]
        for one in rows:
            self._add(one, position or self.after(len(self.rows), one))
            position = None

    def _add(self, row: np.ndarray, position: Position) -> None:
        self.awaited += [len(self.rows)] * is_awaited(row)
        self.rows.append(row)
        self._positions.append(position)
        old, stages = len(self._positions) - _WHOLE, self._stages
        # A belief is large. But the start of a stage is where results that come late lead back to.
        if old > 0 and (stages.stepwise or stages.start[old] != old):
            self._positions[old] = self._kernel.summary(self._positions[old])

    def _whole(self, place: int) -> Position:
        start = next(i for i in range(place, -1, -1) if self._positions[i].bulk is not None)
        position = self._positions[start]
        for row in self.rows[start:place]:
            position = self._kernel.advance(position, as_lost(row))
        return position
