"""Training as `fit` sees it: chunks of steps that mind the clock, the disk and the user."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from jidad.display import clock
from jidad.errors import warn
from jidad.live.novelty import reference_from
from jidad.methods.bounds import Bound
from jidad.methods.catalogue import METHODS
from jidad.methods.objectives import Objective
from jidad.networks import Networks
from jidad.optimisation.ascent import Info, State
from jidad.optimisation.fitting import Chunk, fit
from jidad.runs import weights
from jidad.runs.contents import Contents
from jidad.runs.run import Run
from jidad.training import resuming
from jidad.training.contest import Contest, opening
from jidad.training.job import Job
from jidad.training.replicas import PERIOD
from jidad.training.signals import deferred_signals
from jidad.training.stepper import Stepper
from jidad.training.supervision import Supervisor

_JUDGED_STEPS = 300  # a shorter run is a trial, of which nobody expects a good policy
_PRACTICE, _MOST_PRACTICE = 0.03, 400  # a share of the budget, and steps
_CALL_SECONDS = 2.0  # the longest that an interruption waits for a compiled call


def by_gradient(job: Job, bound: str | Bound | None, by_default: bool) -> Run:
    """Trains the networks. If the settings are the defaults, there may be a contest too."""
    standings = job.record.standings if job.arrays else opening(job, by_default)
    contest = Contest.of(job, standings) if standings else None
    restore = functools.partial(weights.unflatten, "emulator", job.arrays) if job.arrays else None
    job.source.begin(job.problem, restore)
    stepper = Stepper(Objective.of(job.problem, job.record.settings, bound), job.source)
    supervisor = resuming.supervisor_for(stepper, job.record, job.arrays)
    return Loop(job, stepper, supervisor, contest).run()


@dataclasses.dataclass
class Loop:
    """Takes a run from where its supervisor stands to the end of its budget.

    Attributes:
        contest: takes its turns between the rounds, and chooses the policy at the end.
    """

    job: Job
    stepper: Stepper
    supervisor: Supervisor
    contest: Contest | None = None
    _pace: float = _CALL_SECONDS  # seconds for a step

    def run(self) -> Run:
        stepper, supervisor = self.stepper, self.supervisor
        with deferred_signals(terminate=self.job.saver.folder is not None) as received:
            for _ in fit(self._advance, supervisor.state, self._chunks(received), self._review):
                self.job.show(supervisor.progress.fraction, self._status())
            networks = supervisor.state.networks
            if not (self.contest and self.contest.network_is_stopped):
                networks = self.job.source.finish(stepper.objective, networks, received)
            if networks is None:
                self.job.stop(received(), self._snapshot())
            if self.contest:
                networks = jax.device_put(jax.device_get(networks))
                while self._take_turn(networks, received, ended=True):
                    self._pause(received)
                networks = self.contest.finish(networks)
            supervisor.update(finished=True, seconds=self.job.elapsed)
            run = self.job.saver.finish(self._snapshot(networks))
        if METHODS[run.method].trains_policy and not self.contest:
            self._warn_if_poor(run)
        return run

    def _chunks(self, received: Callable[[], int]) -> Iterator[Chunk]:
        """The steps that the budget has room for. Between them it saves, and heeds signals."""
        supervisor, source, budget = self.supervisor, self.job.source, self.job.record.budget
        while True:
            (now, pace), progress = self._pause(received), supervisor.progress
            if progress.current is None:
                if self.contest and self.contest.network_is_stopped:
                    return
                if source.refresh(progress.fraction, supervisor.state, received):
                    supervisor.forget_best()
                    continue
                if self._take_turn(None, received, ended=False):
                    continue
                reserve = source.reserve + self.job.reserve
                reserve += self.contest.reserve if self.contest else 0.0
                reserve += min(self._practice * 60 * (budget.minutes or 0), _MOST_PRACTICE * pace)
                if (current := budget.next_round(progress.schedule, now + reserve, pace)) is None:
                    return
                supervisor.begin(current)
            # The clock must not say when replicas meet.
            most = PERIOD if self.job.record.settings.recipe.replicas > 1 else _CALL_SECONDS / pace
            conditions = self.stepper.conditions(
                progress.fraction, supervisor.warming, level=supervisor.level
            )
            yield Chunk(
                min(supervisor.progress.owed, max(1, int(most))), supervisor.rate, conditions
            )

    def _pause(self, received: Callable[[], int]) -> tuple[float, float]:
        """Heeds signals, and saves if that is due. It gives the time, and the pace."""
        now, pace, signal = _agreed(self.job.elapsed, self._pace, received())
        if signal:
            self.job.stop(int(signal), self._snapshot())
        saver, timed = self.job.saver, bool(self.job.record.budget.minutes)
        if saver.due(now, self.supervisor.progress.fraction, timed):
            saver.begin(self._snapshot())
        return now, pace

    def _take_turn(
        self, networks: Networks | None, received: Callable[[], int], ended: bool
    ) -> bool:
        """Gives any contest a turn if one is due, and says whether it was."""
        contest, progress = self.contest, self.supervisor.progress
        # While starts are being tried, the network in hand may be a new one.
        if (
            not contest
            or (progress.start and not ended)
            or not contest.is_due(progress, self.job.left, ended)
        ):
            return False
        self.job.show(max(progress.fraction, self.job.spent), contest.status)
        networks = networks or jax.device_put(jax.device_get(self.supervisor.state.networks))
        contest.turn(progress, networks, received)
        self.supervisor.update(seconds=self.job.elapsed)
        return True

    def _advance(self, state: State, chunk: Chunk) -> tuple[State, Info]:
        self.stepper.compiled(head_start := self.supervisor.in_head_start)
        began = time.perf_counter()
        state, info = self.stepper.advance(state, chunk, head_start)
        self._pace = (time.perf_counter() - began) / int(info.steps) if info.steps else self._pace
        return state, info

    def _review(self, state: State, info: Info) -> State:
        self.supervisor.accept(state, info, self.job.elapsed)
        return self.supervisor.state

    def _snapshot(self, networks: Networks | None = None) -> Contents:
        """The run so far, on one device. Until it is finished, it carries what resuming needs."""
        progress, source, stored = self.supervisor.progress, self.job.source, {}
        networks = jax.device_put(jax.device_get(networks or self.supervisor.state.networks))
        if not progress.finished:
            stored = resuming.arrays_of(self.supervisor) | weights.flatten(
                "emulator", source.weights
            )
            stored |= self.contest.arrays() if self.contest else {}
        if networks.heads[0].reader and (examples := source.examples):
            stored |= weights.flatten("reference", reference_from(networks, *examples))
        standings = self.contest and self.contest.standings
        return self.job.contents(networks, stored, progress=progress, standings=standings)

    def _status(self) -> str:
        progress, minutes = self.supervisor.progress, self.job.record.budget.minutes
        if minutes:
            left = 60 * minutes - progress.seconds
        else:
            left = self._pace * progress.steps * (1 / max(progress.fraction, 1e-9) - 1)
        measured = {"density", "all of theta"} <= self.job.problem.offers
        shifted = self.job.record.settings.bound == "barber-agakov" and not measured
        bound = f"bound {float(self.supervisor.state.level):.2f} nats{' + a constant' * shifted}"
        return f"{self.job.source.adjective}{bound}, step {progress.steps:,}, {clock(left)} left"

    @property
    def _practice(self) -> float:
        """The share of the budget that makes the last judge fair, where no contest can be held."""
        return 0.0 if "independent steps" in self.job.problem.offers else _PRACTICE

    def _warn_if_poor(self, run: Run) -> None:
        if (budget := self.job.record.budget).minutes and run.steps < 100:
            warn(
                f"Only {run.steps} step(s) fitted into {budget} after compilation, so "
                "this policy is hardly trained. Give it more minutes."
            )
        comparable = run.steps >= _JUDGED_STEPS and run.recipe.detours * run.recipe.batch >= 4
        practice = min(int(self._practice * run.steps), _MOST_PRACTICE)
        if comparable and (lead := self.stepper.lead(self.supervisor.state, practice)) <= 0:
            warn(
                f"This policy does no better than random designs: its bound is {-lead:.2f} nats "
                "below theirs. Either the designs hardly matter, or training is stuck. Try more "
                "minutes or another seed, and see jidad.compare."
            )


def _agreed(*readings: float) -> list[float]:
    """The largest of each reading over all processes, which must make the same decisions."""
    if jax.process_count() == 1:
        return list(readings)
    return multihost_utils.process_allgather(np.array(readings, np.float32)).max(axis=0).tolist()
