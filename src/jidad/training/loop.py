"""A thin loop over `init` and `step` that minds the clock, the disk and the user."""

import dataclasses
import time
from collections.abc import Callable
from typing import NoReturn

import jax
import numpy as np
from jax.experimental import multihost_utils

from jidad.display import Show, clock
from jidad.errors import Interrupted, warn
from jidad.methods.catalogue import METHODS
from jidad.networks import Networks
from jidad.problem.model import BaseModel
from jidad.runs.record import Record
from jidad.runs.run import Run
from jidad.runs.weights import Arrays
from jidad.training import resuming
from jidad.training.checkpoints import Saver
from jidad.training.replicas import PERIOD
from jidad.training.rounds import Rounds
from jidad.training.signals import deferred_signals
from jidad.training.stepper import Stepper
from jidad.training.supervision import Supervisor

_LAST_SAVE_SECONDS = 1.0  # kept back from a budget of minutes
_JUDGED_STEPS = 300  # a shorter run is a trial, of which nobody expects a good policy
_CALL_SECONDS = 2.0  # the longest that an interruption waits for a compiled call


@dataclasses.dataclass
class Loop:
    """Takes a run from where its supervisor stands to the end of its budget.

    Attributes:
        rounds: the calls and the emulator, for a black box.
        as_run: makes a `Run` of a record, networks and arrays to store.
        began: when training would have begun, had it never been stopped.
    """

    stepper: Stepper
    supervisor: Supervisor
    record: Record
    saver: Saver
    rounds: Rounds | None
    as_run: Callable[[Record, Networks, Arrays], Run]
    began: float
    show: Show

    def run(self) -> Run:
        with deferred_signals(terminate=self.saver.folder is not None) as received:
            self._climb(received)
            networks = self.supervisor.state.networks
            if self.rounds:
                networks = self.rounds.finish(self.stepper.objective(False), networks, received)
                if networks is None:
                    self._stop(received())
                self.supervisor.update(seconds=self._elapsed())
                self.show(1.0, self.rounds.calls.summary)
            self.supervisor.update(finished=True)
            run = self.saver.finish(self._snapshot(networks))
        if METHODS[run.method].trains_policy:
            self._warn_if_poor(run)
        return run

    def _climb(self, received: Callable[[], int]) -> None:
        stepper, supervisor, rounds, pace = (
            self.stepper,
            self.supervisor,
            self.rounds,
            _CALL_SECONDS,
        )
        reserve = _LAST_SAVE_SECONDS if self.saver.folder else 0.0
        while True:
            now, pace, signal = _agreed(self._elapsed(), pace, received())
            progress = supervisor.progress
            if signal:
                self._stop(int(signal))
            if self.saver.due(now, progress.fraction, bool(self.record.budget.minutes)):
                self.saver.begin(self._snapshot())
            if progress.current is None:
                if rounds and rounds.due(progress.fraction):
                    rounds.refresh(supervisor.state.networks.policy, received)
                    stepper.simulator = rounds.network
                    supervisor.forget_best()
                    continue
                later = now + reserve + (rounds.reserve if rounds else 0.0)
                current = self.record.budget.next_round(progress.schedule, later, pace)
                if current is None:
                    return
                supervisor.begin(current)

            count = min(supervisor.progress.owed, max(1, int(_CALL_SECONDS / pace)))
            if self.record.settings.recipe.replicas > 1:  # the clock must not say when they meet
                count = min(supervisor.progress.owed, PERIOD)
            when = supervisor.in_head_start, progress.fraction, supervisor.warming
            state, info, seconds = stepper.step(supervisor.state, count, supervisor.rate, *when)
            pace = seconds / int(info.steps) if info.steps else pace
            supervisor.accept(state, info, self._elapsed())
            status = _status(supervisor, self.record, stepper.model, pace)
            self.show(supervisor.progress.fraction, "emulated " * bool(rounds) + status)

    def _elapsed(self) -> float:
        return time.monotonic() - self.began - (self.rounds.aside if self.rounds else 0.0)

    def _stop(self, signal: int) -> NoReturn:
        raise Interrupted(signal, self.saver.finish(self._snapshot()), self.saver.folder)

    def _snapshot(self, networks: Networks | None = None) -> Run:
        """The run so far, on one device. Until it is finished, it carries what resuming needs."""
        progress, rounds = self.supervisor.progress, self.rounds
        networks = jax.device_put(jax.device_get(networks or self.supervisor.state.networks))
        stored = {} if progress.finished else resuming.arrays_of(self.supervisor)
        stored |= rounds.arrays(networks, progress.finished) if rounds else {}
        calls = rounds.calls if rounds else None
        record = dataclasses.replace(self.record, progress=progress, calls=calls)
        return self.as_run(record, networks, stored)

    def _warn_if_poor(self, run: Run) -> None:
        if self.record.budget.minutes and run.steps < 100:
            warn(
                f"Only {run.steps} step(s) fitted into {self.record.budget} after compilation, so "
                "this policy is hardly trained. Give it more minutes."
            )
        comparable = run.steps >= _JUDGED_STEPS and run.recipe.detours * run.recipe.batch >= 4
        if comparable and (lead := self.stepper.lead(self.supervisor.state)) <= 0:
            warn(
                f"This policy does no better than random designs: its bound is {-lead:.2f} nats "
                "below theirs. Either the designs hardly matter, or training is stuck. Try more "
                "minutes or another seed, and see jidad.compare."
            )


def _status(supervisor: Supervisor, record: Record, model: BaseModel, pace: float) -> str:
    progress, minutes = supervisor.progress, record.budget.minutes
    if minutes:
        left = 60 * minutes - progress.seconds
    else:
        left = pace * progress.steps * (1 / max(progress.fraction, 1e-9) - 1)
    measured = model.has_density and record.task.aim is None
    shifted = record.settings.bound == "barber-agakov" and not measured
    bound = f"bound {float(supervisor.state.level):.2f} nats{' + a constant' * shifted}"
    return f"{bound}, step {progress.steps:,}, {clock(left)} left"


def _agreed(*readings: float) -> list[float]:
    """The largest of each reading over all processes, which must make the same decisions."""
    if jax.process_count() == 1:
        return list(readings)
    return multihost_utils.process_allgather(np.array(readings, np.float32)).max(axis=0).tolist()
