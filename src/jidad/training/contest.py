"""The contest between the network, the belief policy and random designs.

It takes turns between the rounds of the network's training. In a turn, the policies that are left
play a heat on the true simulator, and the likelihood then has a lesson on calls where they went.
The clock says only whether there is another turn, so a run's schedule still repeats it.
"""

import dataclasses
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jidad.beliefs.search import search_for
from jidad.emulation import learning
from jidad.emulation.likelihood import LearntLikelihood
from jidad.errors import warn
from jidad.methods.progress import Progress
from jidad.methods.sources import Source, Stopped
from jidad.methods.standings import Entrant, Standings, policy_of
from jidad.networks import Networks, Policy
from jidad.networks.bundle import with_policy
from jidad.optimisation.budgets import Budget
from jidad.problem.history import Sample
from jidad.problem.problem import Problem
from jidad.runs import weights
from jidad.runtime.keys import stream
from jidad.training.heats import Marked, corrections, marked, power_for
from jidad.training.job import Job
from jidad.training.scoreboard import Scoreboard

_LESSON = 3000  # steps
_MOST_LESSONS, _MOST_FINALS = 24, 12
_HEAT = 4096  # steps of experiments, within the limits on their number
_FEW_ELEMENTS = 4  # of an outcome
_POOLED = 3  # earlier heats of the belief policy that count, if it has changed little since
# The fractions of the network's budget at which turns are due, with a true gradient and without.
# The first is a lesson alone, which takes place while the network's step compiles.
_SMOOTH, _ROUGH = (0.0, 0.3, 0.6), (0.0, 0.12, 0.3, 0.5, 0.7)


def opening(job: Job, by_default: bool) -> Standings | None:
    """The standings at the start, if a network's training is to have a contest."""
    problem, budget = job.problem, job.record.budget
    possible = job.record.settings.method == "idad" and "independent steps" in problem.offers
    wanted = by_default and _is_worthwhile(problem, budget) and jax.process_count() == 1
    if not (possible and (wanted or budget.turns)):
        return None
    # A belief's search is slow over many outcomes at once, where a true gradient does well.
    wide = _is_smooth(problem) and len(problem.task.outcome_columns) > _FEW_ELEMENTS
    return Standings(("network", "random") if wide else ("network", "belief", "random"))


def _is_worthwhile(problem: Problem, budget: Budget) -> bool:
    """Whether a belief could cope, and compiling it would leave most of the budget."""
    task = problem.task
    if max(len(task.outcome_columns), task.coordinates.size) > 16:
        return False
    # A belief sums over the values of a stage's parameters, which is slow, and rough for many.
    if task.shared and (task.shared.size > 2 or _is_smooth(problem)):
        return False
    if budget.minutes:
        # A network with a true gradient seldom loses a short experiment, and would miss the time.
        least = np.clip(25 / task.horizon, 1.5, 2.5) if _is_smooth(problem) else 0.75
        return budget.minutes >= least
    return (budget.steps or 0) >= np.clip(3000 // task.horizon, 50, 300)


def _is_smooth(problem: Problem) -> bool:
    return "gradient" in problem.offers and problem.task.horizon <= 50


@dataclasses.dataclass
class Contest:
    """Owns the learnt likelihood through one training run."""

    problem: Problem
    source: Source
    budget: Budget
    seed: int
    standings: Standings
    likelihood: LearntLikelihood | None = None
    _seconds: float = 0.0  # that a heat takes
    _lesson_seconds: float = 0.0

    def __post_init__(self) -> None:
        self.board = Scoreboard(_is_smooth(self.problem))

    @staticmethod
    def of(job: Job, standings: Standings) -> "Contest":
        """A job's contest, at its start or where a checkpoint left it."""
        record = job.record
        contest = Contest(job.problem, job.source, record.budget, record.settings.seed, standings)
        job.source.make_room(job.problem, len(standings.entrants))
        contest._restore(job.arrays or {})
        return contest

    def _restore(self, arrays: weights.Arrays) -> None:
        """Takes up what `arrays` put in a checkpoint."""
        if self.standings.lessons:
            like = nnx.eval_shape(lambda: LearntLikelihood(self.problem.task, nnx.Rngs(0)))
            self.likelihood = weights.unflatten("likelihood", arrays, like)
        stored = {name: arrays.get(f"marks-{name}") for name in self.standings.entrants}
        self.board.marks = {
            name: Marked(*table) for name, table in stored.items() if table is not None
        }

    def arrays(self) -> weights.Arrays:
        marks = {f"marks-{name}": np.array(table) for name, table in self.board.marks.items()}
        return marks | weights.flatten("likelihood", self.likelihood)

    @property
    def network_is_stopped(self) -> bool:
        """A budget of steps is the network's own, and only one of minutes can go to another."""
        return "network" not in self.standings.left and self.budget.minutes is not None

    @property
    def belief(self) -> Policy:
        assert self.likelihood is not None
        return policy_of("belief", None, self.likelihood, search_for)

    @property
    def status(self) -> str:
        scores = ", ".join(f"{s.entrant} {s.mean:.2f}" for s in self.standings.scores)
        return f"nats so far: {scores}" if scores else "learning a likelihood"

    @property
    def reserve(self) -> float:
        """The seconds that the finals will take out of a budget of minutes."""
        heats = 2 if "belief" in self.standings.left else 0.7
        return min(heats * self._seconds, 10 * (self.budget.minutes or 0))

    def is_due(self, progress: Progress, left: float, ended: bool) -> bool:
        """Whether to take a turn now, with `left` seconds to go; `ended` if the network has."""
        standings, taken = self.standings, len(self.standings.turns)
        if self.budget.schedule is not None:
            replayed = self.budget.turns[taken : taken + 1] == (len(progress.curve),)
            return replayed and (ended or progress.fraction < 1)
        if not ended:
            dues = (_SMOOTH if self.board.smooth else _ROUGH)[: 2 if self._is_small else None]
            wanted = taken < 2 or ("belief" in standings.left and left > 3 * self._turn_seconds)
            return wanted and taken < sum(due <= progress.fraction < 1 for due in dues)
        if not standings.lessons:
            return True
        if "network" not in standings.left:
            usual = np.clip((self.budget.steps or math.inf) / 400, 3, _MOST_LESSONS)
            closing = self._seconds * self.board.is_too_sure("belief")
            return standings.lessons < usual and left > self._turn_seconds + closing
        if not standings.finals:
            return True
        most = _MOST_FINALS if self.budget.minutes else 1 if self._is_small else 3
        return (
            standings.finals < most and left > self._seconds and self.board.is_close(standings.left)
        )

    def turn(self, progress: Progress, networks: Networks | None, stopped: Stopped) -> None:
        """A heat and a lesson; or, once the network has had its whole budget, a final heat."""
        before, played = self.standings, list[Sample]()
        final = progress.fraction >= 1 and "network" in before.left and before.lessons > 0
        keys = jax.random.split(self._key, 3)
        if before.lessons:
            played = self._heat(keys[0], networks, final)
            out = self.board.behind(before.left, progress.fraction, progress.steps, before.lessons)
            self._update(out=(*before.out, *out))
        if final:
            self._update(finals=before.finals + 1)
        else:
            self._learn(keys[1], keys[2], played, stopped)
        self._update(turns=(*before.turns, len(progress.curve)))

    def finish(self, networks: Networks | None) -> Networks:
        """The policy to keep, with whatever makes its posteriors."""
        assert self.likelihood is not None
        kept, corrects = self.board.best(self.standings.left), "always"
        if kept == "network":
            judged = {"network", "random"} <= set(self.board.marks)
            corrects = corrections(self.board.marks) if judged else "never"
        self._update(kept=kept, corrects=corrects)
        likelihood = nnx.clone(self.likelihood)
        if self.board.is_too_sure(chooser := kept if corrects == "always" else "random"):
            likelihood.exponent[...] = jnp.float32(power_for(self._current_marks(chooser)))
        if self.board.is_futile(kept):
            warn(
                "No policy did better than random designs. Either the designs hardly matter, or "
                "the budget was too short. Try more minutes, and see jidad.compare."
            )
        return with_policy(networks, policy_of(kept, networks, likelihood, search_for), likelihood)

    def _current_marks(self, entrant: Entrant) -> Marked:
        """Marks by the likelihood as it is now. A belief's pooled ones came before some lessons."""
        marks = self.board.marks[entrant]
        if entrant != "belief":
            return marks
        if count := self._heat_size(1, last=True):
            return self._play(self._key, entrant, None, count)[1]
        return marks.latest(len(marks.gap) // 2)

    def _heat(self, key: jax.Array, networks: Networks | None, final: bool) -> list[Sample]:
        """The experiments of those policies from which the likelihood should learn."""
        standings, began = self.standings, time.monotonic()
        first, entrants, played = not self.board.marks, standings.left, []
        if final and not standings.finals:  # its marks say where the likelihood may correct
            entrants = tuple(dict.fromkeys([*entrants, "random"]))
        networks = networks if "network" in entrants else None
        count = self._heat_size(len(entrants), last=final or "network" not in entrants)
        for entrant in entrants if count else ():
            sample, marks = self._play(key, entrant, networks, count)
            earlier = _POOLED * count if self.board.is_settled(entrant, marks) else 0
            self.board.record(entrant, marks, 2**30 if standings.finals else earlier)
            played += [sample] * (entrant != "random")
        self._update(scores=self.board.scores)
        self._seconds = (time.monotonic() - began) / (3 if first else 1)  # the rest was compiling
        return played

    def _heat_size(self, policies: int, last: bool) -> int:
        task = self.problem.task
        size = math.sqrt(len(task.outcome_columns)) * (4 if task.stage_sizes else 1)
        wanted = max(int(min(_HEAT / task.horizon, 128 if self.board.marks else 64) / size), 8)
        return self.source.heat_size(wanted, policies, last)

    def _play(
        self, key: jax.Array, entrant: Entrant, networks: Networks | None, count: int
    ) -> tuple[Sample, Marked]:
        assert self.likelihood is not None
        policy = policy_of(entrant, networks, self.likelihood, search_for)
        sample = self.source.play(key, policy, count)
        self._update(calls=self.standings.calls + count * self.problem.task.horizon)
        # The network's posteriors know nothing of where a belief goes.
        judge = None if entrant == "belief" else networks
        return sample, marked(self.problem, self.likelihood, judge, sample)

    def _learn(
        self, call_key: jax.Array, key: jax.Array, played: list[Sample], stopped: Stopped
    ) -> None:
        began, done = time.monotonic(), self.standings.lessons
        alone = "network" not in self.standings.entrants or self.network_is_stopped
        calls = self.source.examples_for(call_key, self.problem, played, alone, stopped)
        likelihood = self.likelihood or learning.untrained(key, self.problem, calls)
        if not done and "belief" in self.standings.entrants:
            self.source.expect(policy_of("belief", None, likelihood, search_for))
        steps = min(int(_LESSON / calls.outcomes.shape[-1] ** 0.25), 300 + int(calls.filled) // 8)
        self.likelihood = learning.fitted(key, likelihood, calls, steps, 1 / (1 + 0.6 * done))
        made = int(calls.filled) * calls.outcomes.shape[1]
        self._update(lessons=done + 1, calls=self.standings.calls + made)
        self._lesson_seconds = (time.monotonic() - began) / (1 if done else 3)

    @property
    def _key(self) -> jax.Array:
        """That of the next turn."""
        return jax.random.fold_in(stream(self.seed, "contest"), len(self.standings.turns))

    @property
    def _turn_seconds(self) -> float:
        return self._seconds + self._lesson_seconds

    @property
    def _is_small(self) -> bool:
        """Whether a budget of steps takes less time than a few turns would."""
        return (self.budget.steps or math.inf) * self.problem.task.horizon < 10_000

    def _update(self, **changes: Any) -> None:
        self.standings = dataclasses.replace(self.standings, **changes)
