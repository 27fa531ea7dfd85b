"""What a run and its live experiments know of each other."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from jidad.analysis.posteriors import Posterior
from jidad.errors import JidadError, require_choice
from jidad.live.forms import Forms
from jidad.live.kernel import Kernel
from jidad.live.novelty import Flags
from jidad.problem.history import History, Theta
from jidad.problem.task import Task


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


class Account(NamedTuple):
    """An experiment as it stands, for its report.

    Attributes:
        awaited: how many of its rows have no outcome yet.
        departed: whether any design was not one that had been asked for.
    """

    rows: Sequence[np.ndarray]
    flags: Sequence[Flags]
    known: Mapping[str, Any]
    awaited: int
    departed: bool
    posterior: Callable[[], Posterior]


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
    report: Callable[..., Path]
    prefix: Sequence[Sequence[float | None]]
    prefix_known: Mapping[str, float]

    @functools.cached_property
    def kernel(self) -> Kernel:
        return self.make_kernel()

    @functools.cached_property
    def forms(self) -> Forms:
        return Forms(self.task)

    def require_prefix(self, rows: Sequence[np.ndarray], known: Mapping[str, float]) -> None:
        count, wanted = len(self.prefix), self.prefix_known
        ours, theirs = (np.array(part, float).ravel() for part in (rows[:count], self.prefix))
        ours = np.append(ours, [known[name] for name in wanted])
        theirs = np.append(theirs, list(wanted.values()))
        if len(rows) < count or not np.allclose(ours, theirs, rtol=1e-5, atol=0, equal_nan=True):
            raise JidadError(
                f"This run was replanned after {count} step(s) of one experiment, and serves no "
                "other. Give it that experiment's history, or use the run that it came from."
            )

    def checked_until(self, until: Mapping[str, float] | None) -> dict[str, float]:
        """The sds at which an experiment is to stop, by parameter."""
        if until is None:
            return {}
        columns = self.task.coordinates.columns + self.task.target.coordinates.columns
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
