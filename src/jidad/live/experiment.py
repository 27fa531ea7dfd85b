"""A live experiment: ask for a design, tell the outcome, and see the posterior."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from jidad.analysis.posteriors import Posterior
from jidad.bench import cells
from jidad.bench.costs import total_cost
from jidad.errors import JidadError, warn
from jidad.live.awaiting import AWAITED, evidence, says_awaited
from jidad.live.cautions import cautions
from jidad.live.course import Course
from jidad.live.engine import Account, Engine
from jidad.live.files import Journal
from jidad.live.kernel import Position
from jidad.optimisation.budgets import choose_budget
from jidad.problem.history import History


class Experiment:
    """One experiment under way. `run.start()` makes one.

    Example:
        >>> experiment = run.start()
        >>> time = experiment.ask()
        >>> experiment.tell(6.2)
        >>> experiment.tell(14.0, design=3.5)  # measured at another time than was asked for
        >>> experiment.undo()
        >>> experiment.step
        2
    """

    def __init__(
        self,
        engine: Engine,
        key: PRNGKeyArray,
        rows: Sequence[np.ndarray],
        known: Mapping[str, float],
        *,
        journal: Journal | None = None,
        until: Mapping[str, float] | None = None,
        places: Sequence[str] = (),
        in_hand: np.ndarray | None = None,
    ) -> None:
        """`rows` are the steps so far, already checked, and `places` say where a file has them.

        `in_hand` is the design of the next step, if the file has that too.
        """
        engine.require_prefix(rows, known)
        self._engine, self._task, self._key = engine, engine.task, key
        self._known, self._journal = dict(known), journal
        self._until = engine.checked_until(until)
        self._size = len(self._task.design_columns)
        first = engine.kernel.begin(key, engine.forms.theta(known))
        self._course = Course(engine.kernel, self._task.stages, first)
        self._rows, self._filled = self._course.rows, dict[int, list[int]]()
        self._in_hand: tuple[int, np.ndarray] | None = (
            None if in_hand is None else (len(rows), in_hand)
        )
        self._precise: bool | None = None
        for index, row in enumerate(rows):
            place = places[index] if places else f"Step {index + 1}"
            if self._is_spent:
                raise JidadError(
                    f"{place}: the steps before it have used up the spend of {self._task.spend:g}. "
                    "Remove the rest, or train with a larger spend."
                )
            self._course.change(index, row, self._advance(index, row, place))

    @property
    def horizon(self) -> int:
        """The most steps that the experiment can have."""
        return self._task.horizon

    @property
    def step(self) -> int:
        """The number of the next step, counting from 1."""
        return len(self._rows) + 1

    @property
    def stage(self) -> int:
        """The number of the stage that the next outcome belongs to, counting from 1."""
        place = self._course.awaited[0] if self.waiting else len(self._rows)
        return int(np.r_[self._task.stages.index, len(self._task.stages)][place]) + 1

    @property
    def spent(self) -> float:
        """What the steps so far have cost, awaited ones included. With no `Cost`, each costs 1."""
        return total_cost(self._task.prices, [row[: self._size] for row in self._rows])

    @property
    def awaited(self) -> list[Any]:
        """The designs whose outcomes are not yet back."""
        rows = [self._rows[place] for place in self._course.awaited]
        rows += [] if self._held is None else [self._held]
        return [self._engine.forms.design(row[: self._size]) for row in rows]

    @property
    def done(self) -> bool:
        """Whether the experiment has come to any `ending`."""
        return self.ending is not None

    @property
    def ending(self) -> Literal["horizon", "spend", "until"] | None:
        """Why it is done, if it is.

        Every outcome is in, and no step is left or none can be afforded; or else the posterior is
        as precise as `until` asks.
        """
        if self._is_over and not self._course.awaited:
            return "horizon" if len(self._rows) == self._task.horizon else "spend"
        return "until" if self._is_precise() else None

    @property
    def waiting(self) -> bool:
        """Whether there can be no next design until more of the `awaited` outcomes are told."""
        if not self._course.awaited or self._is_over:
            return bool(self._course.awaited)
        stages, step = self._task.stages, len(self._rows)
        if self._task.marks_lost:  # a stage is worth waiting for, and a single step is not
            return bool(not stages.stepwise and stages.start[step] == step)
        return bool(self._course.awaited[0] < stages.start[step])

    @property
    def unusual(self) -> bool:
        """Whether the designs are unlike training's, or there is an outlier, or any `misfits`."""
        return any(designs or any(odd + misfits) for designs, odd, misfits in self._course.flags)

    @property
    def misfits(self) -> list[str]:
        """The names of the outcome's elements whose readings, as a whole, do not fit the model."""
        flags, columns = self._course.flags, enumerate(self._task.outcome_columns)
        return [column.name for i, column in columns if any(step.misfits[i] for step in flags)]

    @property
    def history(self) -> History:
        """The designs used and the outcomes told so far, in a form that `run.start` takes.

        A lost reading is NaN, or `None` for a label. A censored one is its limit, and one that is
        not yet back is "awaited".
        """
        return self._engine.forms.history(self._rows)

    @property
    def known(self) -> dict[str, Any]:
        """The values of the known parameters, by name; empty if the model has none."""
        columns = self._task.known_columns
        return {column.name: cells.write(self._known[column.name], column) for column in columns}

    def ask(self) -> Any:
        """The next design, in the model's units. Asking again gives the same one.

        It is an array for a continuous space, the listed item for a `Choice`, an integer for
        `Integers`, and a dict for a dict of spaces.
        """
        self._require_free()
        return self._engine.forms.design(self._asked)

    def ask_stage(self) -> list[Any]:
        """The designs that are left of this stage. Their outcomes may be told in any order.

        They are sorted, unless the order in which they are carried out matters.

        Example:
            >>> len(run.start().ask_stage())
            1
        """
        self._require_free()
        return list(map(self._engine.forms.design, [self._asked, *self._course.plan[1:]]))

    def tell(self, outcome: Any, design: Any = None) -> None:
        """Records a step. If it is refused, the experiment stays as it was.

        A dict or a pandas Series is matched by name.

        Args:
            outcome: numbers, bools or labels. `None` or a masked value is a lost reading, for the
                whole outcome or for one element. Text such as "<0.5" or "BLQ" is a censored one.
                "awaited" records the design alone, until its outcome is told.
            design: the one really used, if it was not the one that `ask` gives. If it is among the
                `awaited`, the outcome is that step's.
        """
        place, row = self._row(outcome, design)
        position, count = self._advance(place, row, f"Step {place + 1}"), len(self._rows)
        if self._journal is not None:
            self._journal.put(self._rows, place, row, self._known)
        if place < count:
            self._filled.setdefault(count, []).append(place)
        self._course.change(place, row, position)
        self._in_hand = self._in_hand if place < count else None
        self._precise = None

    def outliers(self, outcome: Any, design: Any = None) -> list[str]:
        """The names of the elements that `tell` would warn of as slips. Nothing is recorded.

        Args:
            outcome: as for `tell`.
            design: as for `tell`.
        """
        flags = self._engine.kernel.flags(self._course.after(*self._row(outcome, design)))
        pairs = zip(self._task.outcome_columns, flags.outcomes, strict=True)
        return [column.name for column, outlying in pairs if outlying]

    def undo(self) -> None:
        """Takes back the last `tell`, in the history file too if `run.record` is keeping one."""
        if not self._rows:
            raise JidadError("There is nothing to undo: no step has been recorded.")
        if len(self._rows) == len(self._engine.prefix):
            raise JidadError(
                f"The policy was replanned after step {len(self._rows)}, so that step cannot be "
                "undone here. Undo it with the run that it was planned by, and replan."
            )
        place, row = len(self._rows) - 1, None
        if filled := self._filled.get(len(self._rows)):  # it becomes awaited again
            place = filled[-1]
            row = np.r_[
                self._rows[place][: self._size], [AWAITED] * len(self._task.outcome_columns)
            ]
        if self._journal is not None:
            self._journal.put(self._rows, place, row, self._known)
        if filled:
            filled.pop()
        self._course.change(place, row)
        self._precise = None

    def posterior(self, *, correct: bool = True, draws: int | None = None) -> Posterior:
        """The posterior given the outcomes so far.

        If the designs are unlike those in training and no likelihood corrects it, it is first
        refitted for them, which takes some seconds and needs a JAX model at hand.

        Args:
            correct: whether to weight it by the likelihood, where the run has one.
            draws: how many weighted draws stand behind it.
        """
        forms, rows = self._engine.forms, evidence(self._task, self._rows)
        doubts: dict[str, Any] = {
            "departed": self._course.departed,
            "unfamiliar": any(flags.designs for flags in self._course.flags),
        }
        given = forms.arrays(rows), forms.theta(self._known)
        return self._engine.infer(*given, **doubts, correct=correct, draws=draws)

    def report(
        self, path: Any, *, title: str | None = None, experiments: int | None = None
    ) -> Path:
        """Writes one page of HTML, with the data, estimates, fit, checks and methods.

        The model's predictions and the check of calibration need the run to have its model.

        Args:
            path: where to write; a file that is there is replaced.
            title: what heads the page.
            experiments: how many to simulate for the check of calibration, or 0 for none. By
                default it is 400, or as many as a tenth of a black box's training calls make.

        Returns:
            The path.

        Example:
            >>> experiment = run.start(jidad.History([0.5, 3.0], [7.1, 14.8]))
            >>> experiment.report("report.html", experiments=0).name
            'report.html'
        """
        course = self._course
        state = self.known, len(course.awaited), course.departed, self.posterior
        return self._engine.report(
            Account(self._rows, course.flags, *state), path, title, experiments
        )

    def replan(
        self,
        horizon: int | None = None,
        *,
        minutes: float | None = None,
        steps: int | None = None,
        out: Any = None,
        progress: bool = True,
    ) -> "Experiment":
        """A new experiment with this history and file, whose policy has trained on from here.

        A network needs the model, which must have no hidden state. A belief policy has nothing to
        train, and only takes the new horizon.

        Args:
            horizon: the number of steps in all, which may be more than were planned.
            minutes: a budget of wall time, compilation included; one minute by default.
            steps: a budget of gradient steps instead.
            out: a folder in which to save the new run, which serves this history alone.
            progress: whether to show a progress bar.

        Example:
            >>> experiment = run.start(jidad.History([0.5, 3.0], [7.1, 14.8]))
            >>> experiment.replan(horizon=8, steps=5, progress=False).horizon
            8
        """
        if self._course.awaited:
            raise JidadError("Replanning needs every result. Tell those that are awaited first.")
        horizon = self.horizon if horizon is None else horizon
        budget = choose_budget(steps, 1.0 if minutes is steps is None else minutes, None, None)
        rows = np.reshape(self._rows, (-1, self._size + len(self._task.outcome_columns)))
        given = self.posterior, rows, self._known, horizon, budget, out, progress
        options: dict[str, Any] = {"journal": self._journal, "until": self._until or None}
        return Experiment(
            self._engine.replan(*given), self._key, self._rows, self._known, **options
        )

    @property
    def _held(self) -> np.ndarray | None:
        """The design of the step in hand, if a file has it already."""
        return self._in_hand[1] if self._in_hand and self._in_hand[0] == len(self._rows) else None

    @property
    def _asked(self) -> np.ndarray:
        return self._course.next_design if self._held is None else self._held

    @property
    def _is_spent(self) -> bool:
        return self._task.spend is not None and math.isnan(self._course.next_design[0])

    @property
    def _is_over(self) -> bool:
        return len(self._rows) == self._task.horizon or self._is_spent

    def _row(self, outcome: Any, design: Any) -> tuple[int, np.ndarray]:
        """The place that an outcome is for, and its checked row."""
        forms, awaited, place = self._engine.forms, self._course.awaited, None
        if awaited and not says_awaited(outcome, self._task.outcome_columns):
            first = awaited[0] if self.waiting else None
            place = first if design is None else forms.place_among(self._rows, awaited, design)
        if place is not None:
            used = self._rows[place][: self._size]
            return place, forms.row(self._rows[:place], outcome, None, used)
        self._require_free()
        asked = self._asked if design is None else None
        return len(self._rows), forms.row(self._rows, outcome, design, asked)

    def _advance(self, step: int, row: np.ndarray, place: str) -> Position:
        """The position after a row, with a warning of whatever is unusual in it."""
        position = self._course.after(step, row)
        flags = self._engine.kernel.flags(position)
        if flags.designs or any(flags.outcomes) or any(flags.misfits):
            for caution in cautions(self._task, row, flags, self._course.flags, place):
                warn(caution)
        return position

    def _is_precise(self) -> bool:
        if self._until and self._precise is None:
            sd = self.posterior().sd()
            if missing := [name for name in self._until if name not in sd]:
                raise JidadError(
                    f"until needs {', '.join(missing)}, which this run cannot derive without its "
                    "code. Load it with its model and target function."
                )
            self._precise = all(sd[name] <= most for name, most in self._until.items())
        return bool(self._precise)

    def _require_free(self) -> None:
        """Refuses to go on to another design, unless there is one."""
        if self.waiting:
            awaited = self._course.awaited
            designs = "; ".join(self._engine.forms.spelt(self._rows[i]) for i in awaited[:8])
            raise JidadError(
                f"Waiting for {len(awaited)} result(s): {designs}{'; ...' * (len(awaited) > 8)}. "
                "Give each its outcome, or mark it as lost."
            )
        if len(self._rows) == self._task.horizon:
            raise JidadError(
                f"The experiment is complete: all {self.horizon} steps are done. See "
                "posterior(), or train with a longer horizon."
            )
        if self._is_spent:
            raise JidadError(
                f"The experiment is complete: it has cost {self.spent:g} of {self._task.spend:g}, "
                "and no further step can be afforded. See posterior()."
            )
        if self._is_precise():
            raise JidadError(
                "The experiment is complete: the posterior is as precise as until asks. See "
                "posterior(), or carry on with run.start(experiment.history)."
            )
