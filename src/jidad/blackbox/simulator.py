"""The `Simulator` of a black box, whose calls are made one by one and counted."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jidad.blackbox import targets
from jidad.blackbox.calling import SMALL_BLOCK, Caller
from jidad.blackbox.forms import history_of
from jidad.blackbox.ledger import Ledger
from jidad.blackbox.pool import require_workers
from jidad.blackbox.source import Emulation
from jidad.blackbox.trial import report_on, without_calls
from jidad.checks.freshness import current_function
from jidad.display import progress_bar
from jidad.errors import require_count
from jidad.networks import Policy
from jidad.optimisation.budgets import Budget
from jidad.problem.coordinates import Coordinates
from jidad.problem.history import History, Sample, Theta
from jidad.problem.problem import Problem
from jidad.problem.report import Report
from jidad.problem.simulators import Take
from jidad.problem.stages import Stages
from jidad.problem.targets import Target, Wanted, fit_target
from jidad.problem.task import Task

_CHECK_CALLS, _CHECK_SECONDS, _CHECK_LEAST = 2048, 10.0, 8


@dataclasses.dataclass(frozen=True)
class PlainSimulator:
    """Calls a `BlackBox` at most `cap` times, on `workers` processes. Neither is compiled in."""

    model: Any
    cap: int | None = dataclasses.field(default=None, compare=False)
    workers: int | None = dataclasses.field(default=None, compare=False)
    _made: list[int] = dataclasses.field(default_factory=list, compare=False)

    def trial(self, horizon: int, thorough: bool = False) -> Report:
        """What calls with random designs show: those of a few seconds, or all within a cap."""
        self.model.design_space.require_room(horizon)
        caller, began = Caller(self.model, Stages.of(horizon), jax.random.key(0)), time.monotonic()
        count = max(_CHECK_CALLS // horizon, _CHECK_LEAST)

        def in_time(ledger: Ledger) -> bool:
            early = ledger.count < _CHECK_LEAST or time.monotonic() < began + _CHECK_SECONDS
            return early or self.cap is not None

        caller.cap = None if self.cap is None else max(self.cap, 2 * horizon)
        caller.extend(count, watch=in_time)
        self._made.append(caller.ledger.spent)
        return report_on(self, caller.ledger.first(count), caller.noise)

    def recall(self, saved: Task) -> Problem:
        return without_calls(self, saved)

    def limited(self, simulations: int | None, workers: int | None) -> "PlainSimulator":
        require_workers(workers)
        return PlainSimulator(self.model, simulations, workers)

    def portion(self, share: float, most: int) -> "PlainSimulator":
        cap = most if self.cap is None else min(int(share * self.cap), most)
        return dataclasses.replace(self, cap=cap)

    @property
    def calls(self) -> int:
        return sum(self._made)

    def target_for(self, wanted: Wanted, whole: Coordinates, draws: Theta) -> Target:
        if callable(wanted) and targets.is_plain(wanted, targets.first_theta(self.model)):
            return targets.fit_plain(self.model, whole, wanted, targets.calls_within(self.cap))
        wanted = current_function(wanted, self.model) if callable(wanted) else wanted
        return fit_target(self.model, whole, draws, wanted)

    def affordable(
        self, usual: int, asked: int | None, least: int, horizon: int, spent: int
    ) -> int:
        if self.cap is None:
            return min(usual, max(spent // horizon, least)) if asked is None else asked
        require_count("simulations", self.cap, least=least * horizon)
        return min(usual if asked is None else asked, self.cap // horizon)

    def batch_size(self, wanted: int, usual: int) -> int:
        return wanted

    def experiments(
        self, key: PRNGKeyArray, policy: Policy, count: int, mesh: Mesh | None = None
    ) -> Sample:
        task = policy.task
        caller = Caller(self.model, task.stages, key, self.workers)
        caller.block = SMALL_BLOCK if policy.bulky else caller.block
        caller.extend(count, policy, watch=lambda ledger: False)  # one batch shows the pace
        slow = caller.ledger.pace * count * task.horizon > _CHECK_SECONDS
        with progress_bar("Simulating", slow) as show:

            def watch(ledger: Ledger) -> bool:
                show(ledger.count / count, f"{ledger.spent:,} of {count * task.horizon:,} calls")
                return True

            caller.extend(count, policy, watch=watch)
        made = caller.ledger.first(count)
        return Sample(made.theta, jax.tree.map(np.float32, history_of(made, task)), {})

    def experiment(self, key: PRNGKeyArray, policy: Policy, theta: Theta) -> History:
        made = Caller(self.model, policy.task.stages, key, self.workers).lead(theta, policy)
        return History(*(rows[0] for rows in history_of(made, policy.task)))

    def replay(
        self, key: PRNGKeyArray, task: Task, thetas: Theta, designs: np.ndarray
    ) -> np.ndarray:
        made = Caller(self.model, task.stages.first(len(designs)), key, self.workers).follow(
            thetas, designs
        )
        return history_of(made, task).outcomes

    def side_by_side(self, key: PRNGKeyArray, task: Task, thetas: Theta) -> tuple[Theta, Take]:
        self._made.append(len(jax.tree.leaves(thetas)[0]) * task.horizon)
        return Caller(self.model, task.stages, key, self.workers).side_by_side(task, thetas)

    def source(self, horizon: int, budget: Budget, mesh: Mesh | None) -> Emulation:
        return Emulation(self, self.cap, self.workers, horizon, budget, mesh)
