"""A live experiment: ask for a design, tell the outcome, and see the posterior."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import PRNGKeyArray

from jidad.analysis.posteriors import Posterior
from jidad.bench import cells
from jidad.errors import JidadError, require_choice, warn
from jidad.live.files import Journal
from jidad.live.forms import Forms
from jidad.live.kernel import Kernel, Position
from jidad.optimisation.budgets import choose_budget
from jidad.problem.history import History, Theta
from jidad.problem.task import Task

_UNDONE = 8  # the latest steps, which can be undone without going through the history again


class Infer(Protocol):
    def __call__(
        self,
        history: History,
        known: Theta,
        *,
        departed: bool,
        unfamiliar: bool,
        correct: bool,
        draws: int | None,
    ) -> Posterior: ...


@dataclasses.dataclass(frozen=True)
class Engine:
    """All that an experiment needs from its run.

    Attributes:
        task: the run's, in which `marks_lost` says whether a reading may be lost.
        prefix: the rows that an experiment must begin with; none, unless the run was replanned.
        prefix_known: and the known values that it must have.
    """

    task: Task
    make_kernel: Callable[[], Kernel]
    infer: Infer
    replan: Callable[..., "Engine"]
    prefix: Sequence[Sequence[float | None]]
    prefix_known: Mapping[str, float]

    @functools.cached_property
    def kernel(self) -> Kernel:
        return self.make_kernel()

    @functools.cached_property
    def forms(self) -> Forms:
        return Forms(self.task)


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
    ) -> None:
        """`rows` are the steps so far, already checked, and `places` say where a file has them."""
        _require_prefix(engine, rows, known)
        self._engine, self._task, self._key = engine, engine.task, key
        self._known, self._journal = dict(known), journal
        self._until = checked_until(self._task, until)
        self._size = len(self._task.design_columns)
        self._positions = [engine.kernel.begin(key, engine.forms.theta(known))]
        self._first = self._positions[0]
        self._rows: list[np.ndarray] = []
        self._precise: bool | None = None
        for index, row in enumerate(rows):
            self._accept(row, self._advance(row, places[index] if places else None))

    @property
    def horizon(self) -> int:
        """The most steps that the experiment can have."""
        return self._task.horizon

    @property
    def step(self) -> int:
        """The number of the next step, counting from 1."""
        return len(self._rows) + 1

    @property
    def done(self) -> bool:
        """Whether every step is taken, or the posterior is as precise as `until` asks."""
        return len(self._rows) == self._task.horizon or self._is_precise()

    @property
    def unusual(self) -> bool:
        """Whether the designs are unlike training's, or there is an outlier, or any `misfits`."""
        flags = map(self._engine.kernel.flags, self._positions)
        return any(designs or any(outliers + misfits) for designs, outliers, misfits in flags)

    @property
    def misfits(self) -> list[str]:
        """The names of the outcome's elements whose readings, as a whole, do not fit the model."""
        flags = zip(*(self._engine.kernel.flags(at).misfits for at in self._positions), strict=True)
        pairs = zip(self._task.outcome_columns, flags, strict=True)
        return [column.name for column, steps in pairs if any(steps)]

    @property
    def history(self) -> History:
        """The designs used and the outcomes told so far, in a form that `run.start` takes.

        A lost reading is NaN, or `None` for a label. A censored one is its limit.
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
        self._require_open()
        return self._engine.forms.design(self._asked)

    def tell(self, outcome: Any, design: Any = None) -> None:
        """Records a step. If it is refused, the experiment stays as it was.

        A dict or a pandas Series is matched by name.

        Args:
            outcome: numbers, bools or labels. `None` or a masked value is a lost reading, for the
                whole outcome or for one element. Text such as "<0.5" or "BLQ" is a censored one.
            design: the one really used, if it was not the one asked for.
        """
        self._require_open()
        row = self._row(outcome, design)
        position = self._advance(row)
        if self._journal is not None:
            self._journal.append(self._rows, row, self._known)
        self._accept(row, position)

    def outliers(self, outcome: Any, design: Any = None) -> list[str]:
        """The names of the elements that `tell` would warn of as slips. Nothing is recorded.

        Args:
            outcome: as for `tell`.
            design: as for `tell`.
        """
        self._require_open()
        kernel = self._engine.kernel
        flags = kernel.flags(kernel.advance(self._positions[-1], self._row(outcome, design)))
        pairs = zip(self._task.outcome_columns, flags.outcomes, strict=True)
        return [column.name for column, outlying in pairs if outlying]

    def undo(self) -> None:
        """Takes back the last step, in the history file too if `run.record` is keeping one."""
        if not self._rows:
            raise JidadError("There is nothing to undo: no step has been recorded.")
        if len(self._rows) == len(self._engine.prefix):
            raise JidadError(
                f"The policy was replanned after step {len(self._rows)}, so that step cannot be "
                "undone here. Undo it with the run that it was planned by, and replan."
            )
        if self._journal is not None:
            self._journal.retract(self._rows)
        del self._rows[-1], self._positions[-1]
        if self._positions[-1].bulk is None:
            self._positions[-1] = functools.reduce(
                self._engine.kernel.advance, self._rows, self._first
            )
        self._precise = None

    def posterior(self, *, correct: bool = True, draws: int | None = None) -> Posterior:
        """The posterior given the outcomes so far.

        If the designs are unlike those in training and no likelihood corrects it, it is first
        refitted for them, which takes some seconds and needs a JAX model at hand.

        Args:
            correct: whether to weight it by the likelihood, where the run has one.
            draws: how many weighted draws stand behind it.
        """
        given = self._engine.forms.arrays(self._rows), self._engine.forms.theta(self._known)
        pairs = zip(self._rows, map(self._engine.kernel.design, self._positions), strict=False)
        departed = not all(np.allclose(row[: self._size], asked, 1e-3, 0) for row, asked in pairs)
        return self._engine.infer(
            *given, departed=departed, unfamiliar=self._unfamiliar(), correct=correct, draws=draws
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
        horizon = self.horizon if horizon is None else horizon
        budget = choose_budget(steps, 1.0 if minutes is steps is None else minutes, None, None)
        rows = np.reshape(self._rows, (-1, self._size + len(self._task.outcome_columns)))
        given = self.posterior, rows, self._known, horizon, budget, out, progress
        options: dict[str, Any] = {"journal": self._journal, "until": self._until or None}
        return Experiment(
            self._engine.replan(*given), self._key, self._rows, self._known, **options
        )

    @property
    def _asked(self) -> np.ndarray:
        return self._engine.kernel.design(self._positions[-1])

    def _row(self, outcome: Any, design: Any) -> np.ndarray:
        asked = self._asked if design is None else None
        return self._engine.forms.row(self._rows, outcome, design, asked)

    def _advance(self, row: np.ndarray, place: str | None = None) -> Position:
        """The position after a row, with a warning of whatever is unusual in it."""
        kernel, place = self._engine.kernel, place or f"Step {self.step}"
        position = kernel.advance(self._positions[-1], row)
        flags = kernel.flags(position)
        if flags.designs and not self._unfamiliar():
            warn(
                f"{place}: the designs so far are unlike those in training, so the learnt "
                "posterior may be off. With a JAX model at hand, its likelihood or a refit for "
                "them mends that; a saved run gets its model back by --model, or model= in load."
            )
        for index, column in enumerate(self._task.outcome_columns):
            if flags.outcomes[index]:
                source = "the earlier outcomes predict" if self._rows else "the model predicts"
                cell = cells.write(row[self._size + index], column)
                value = cell if isinstance(cell, str) else f"{cell:.7g}"
                warn(
                    f"{place}, column {column.name}: {value} is an outlier, far from what {source}."
                    " Check it for a slip or a wrong unit; if it is right, the model may not fit."
                    + self._earlier_outlier()
                )
            if flags.misfits[index]:
                warn(
                    f"{place}, column {column.name}: the model cannot explain the readings so far. "
                    "They stray from its predictions too steadily, or too widely, for chance, so "
                    "the posterior may be wrong. Check their coding and units, and look for a "
                    "drift or another effect that the model lacks."
                )
        return position

    def _earlier_outlier(self) -> str:
        """One slip spoils the predictions after it, so that sound readings look like slips."""
        for step, position in enumerate(self._positions):
            if any(self._engine.kernel.flags(position).outcomes):
                return f" The outlier at step {step} may be the cause, so check that one first."
        return ""

    def _accept(self, row: np.ndarray, position: Position) -> None:
        self._rows.append(row)
        self._positions.append(position)
        if len(self._positions) > _UNDONE:  # a belief is large
            self._positions[-_UNDONE] = self._engine.kernel.summary(self._positions[-_UNDONE])
        self._precise = None

    def _unfamiliar(self) -> bool:
        return any(self._engine.kernel.flags(position).designs for position in self._positions)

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

    def _require_open(self) -> None:
        if len(self._rows) == self._task.horizon:
            raise JidadError(
                f"The experiment is complete: all {self.horizon} steps are done. See "
                "posterior(), or train with a longer horizon."
            )
        if self._is_precise():
            raise JidadError(
                "The experiment is complete: the posterior is as precise as until asks. See "
                "posterior(), or carry on with run.start(experiment.history)."
            )


def _require_prefix(engine: Engine, rows: Sequence[np.ndarray], known: Mapping[str, float]) -> None:
    count, wanted = len(engine.prefix), engine.prefix_known
    ours, theirs = (np.array(part, float).ravel() for part in (rows[:count], engine.prefix))
    ours = np.append(ours, [known[name] for name in wanted])
    theirs = np.append(theirs, list(wanted.values()))
    if len(rows) < count or not np.allclose(ours, theirs, rtol=1e-5, atol=0, equal_nan=True):
        raise JidadError(
            f"This run was replanned after {count} step(s) of one experiment, and serves no other. "
            "Give it that experiment's history, or use the run that it came from."
        )


def checked_until(task: Task, until: Mapping[str, float] | None) -> dict[str, float]:
    if until is None:
        return {}
    columns = task.coordinates.columns + task.target.coordinates.columns
    by_name = {column.name: column for column in columns}
    if not isinstance(until, Mapping):
        example = {columns[0].name: 0.1}
        raise JidadError(f"until must be a dict of sds, such as {example}; got {until!r}.")
    for name, sd in until.items():
        require_choice("parameter", name, by_name)
        if not isinstance(sd, numbers.Real) or not 0 < float(sd) < math.inf:
            raise JidadError(f"until needs a positive sd for {name}; got {sd!r}.")
        if by_name[name].labels[2:]:
            raise JidadError(f"until cannot use {name}, since labels with no order have no sd.")
    return dict(until)
