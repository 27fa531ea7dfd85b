"""What every way of training works with: the problem, its source, the clock and the disk."""

import dataclasses
import math
import time
from typing import Any, NoReturn

from jidad.display import Show
from jidad.errors import Interrupted
from jidad.methods.sources import Source
from jidad.networks import Networks
from jidad.problem.model import BaseModel
from jidad.problem.problem import Problem
from jidad.runs.contents import Contents
from jidad.runs.record import Record
from jidad.runs.weights import Arrays
from jidad.training.checkpoints import Saver

_LAST_SAVE_SECONDS = 1.0  # kept back from a budget of minutes


@dataclasses.dataclass(frozen=True)
class Job:
    """One call of `train`, once all is settled.

    Attributes:
        record: the run as this call found it.
        arrays: those of the checkpoint that it resumes, if any.
        model: the user's own object, for the run to hold.
        began: when training would have begun, had it never been stopped.
    """

    record: Record
    arrays: Arrays | None
    problem: Problem
    model: BaseModel
    source: Source
    saver: Saver
    began: float
    show: Show

    @property
    def elapsed(self) -> float:
        """The seconds that count against the budget."""
        return time.monotonic() - self.began - self.source.aside

    @property
    def reserve(self) -> float:
        """The seconds that the last save will take."""
        return _LAST_SAVE_SECONDS * bool(self.saver.folder)

    @property
    def left(self) -> float:
        """The seconds that remain for training. There is no end to them in a budget of steps."""
        return self._seconds - self.elapsed - self.reserve

    @property
    def spent(self) -> float:
        """The share of a budget of minutes that has gone, and 0 of any other."""
        return self.elapsed / self._seconds

    def contents(self, networks: Networks, stored: Arrays, **changes: Any) -> Contents:
        """The run with these networks, and with some `changes` to its record."""
        record = dataclasses.replace(self.record, calls=self.source.calls, **changes)
        return Contents(record, networks, self.problem, self.model, stored)

    def stop(self, signal: int, run: Contents) -> NoReturn:
        raise Interrupted(signal, self.saver.finish(run), self.saver.folder)

    @property
    def _seconds(self) -> float:
        return 60 * (self.record.budget.minutes or math.inf)
