"""The `Simulator` of a black box, whose calls are made one by one and counted."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jidad.blackbox.calling import SMALL_BLOCK, Caller
from jidad.blackbox.forms import history_of
from jidad.blackbox.ledger import Ledger
from jidad.blackbox.pool import require_workers
from jidad.blackbox.source import Emulation
from jidad.blackbox.trial import report_on, without_calls
from jidad.display import progress_bar
from jidad.errors import require_count
from jidad.networks import Policy
from jidad.optimisation.budgets import Budget
from jidad.problem.history import History, Sample, Theta
from jidad.problem.problem import Problem
from jidad.problem.report import Report
from jidad.problem.stages import Stages
from jidad.problem.task import Task

_CHECK_CALLS, _CHECK_SECONDS, _CHECK_LEAST = 2048, 10.0, 8


@dataclasses.dataclass(frozen=True)
class PlainSimulator:
    """Calls a `BlackBox` at most `cap` times, on `workers` processes. Neither is compiled in."""

    model: Any
    cap: int | None = dataclasses.field(default=None, compare=False)
    workers: int | None = dataclasses.field(default=None, compare=False)

    def trial(self, horizon: int, thorough: bool = False) -> Report:
        """What a few seconds of calls with random designs show."""
        self.model.design_space.require_room(horizon)
        caller, began = Caller(self.model, Stages.of(horizon), jax.random.key(0)), time.monotonic()
        count = max(_CHECK_CALLS // horizon, _CHECK_LEAST)

        def in_time(ledger: Ledger) -> bool:
            return ledger.count < _CHECK_LEAST or time.monotonic() < began + _CHECK_SECONDS

        caller.extend(count, watch=in_time)
        return report_on(self, caller.ledger.first(count), caller.noise)

    def recall(self, saved: Task) -> Problem:
        return without_calls(self, saved)

    def limited(self, simulations: int | None, workers: int | None) -> "PlainSimulator":
        require_workers(workers)
        return PlainSimulator(self.model, simulations, workers)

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

    def source(self, horizon: int, budget: Budget, mesh: Mesh | None) -> Emulation:
        return Emulation(self, self.cap, self.workers, horizon, budget, mesh)
