"""The information that each of some protocols gains, on the same parameters and by one judge."""

import dataclasses
from collections.abc import Mapping

import jax
from jaxtyping import PRNGKeyArray

from jidad.analysis import evaluation
from jidad.analysis.belief_heads import AnyHead
from jidad.analysis.estimates import Estimate
from jidad.analysis.scoring import Scoring
from jidad.networks import Networks, RandomPolicy
from jidad.planning import judges
from jidad.planning.protocols import Played, Protocol, play_all
from jidad.problem.history import Sample
from jidad.problem.problem import Problem
from jidad.problem.targets import Target

_HISTORIES = 1024


def information(
    key: PRNGKeyArray,
    problem: Problem,
    protocols: Mapping[str, Protocol],
    histories: int | None,
    spent: int,
) -> dict[str, Estimate]:
    """A black box whose calls have no cap gets no more for each protocol than were `spent`."""
    play_key, judge_key, key = jax.random.split(key, 3)
    steps = 2 * judges.practice_steps(problem, protocols) // len(protocols)
    count = problem.simulator.affordable(_HISTORIES, histories, 20, steps, spent)
    played = play_all(play_key, problem.simulator, protocols, count)
    judge = judges.judge_for(judge_key, problem, protocols, played)
    estimates = {}
    for name, one in played.items():
        given = problem.replace(task=one.task), Networks(RandomPolicy(one.task))
        scoring = _Judged(
            key, key, *given, None, one.task.horizon, 0, judge=judge, name=name, played=one
        )
        estimates[name] = evaluation.best_estimate(key, scoring, None, count, None)[1]
    return estimates


@dataclasses.dataclass(kw_only=True)
class _Judged(Scoring):
    """Its experiments and its heads are given, so its policy is never asked for a design."""

    judge: judges.Judge
    name: str
    played: Played

    @property
    def has_posterior(self) -> bool:
        return True

    def head(self, target: Target, critic_will_do: bool = False) -> AnyHead:
        return self.judge.head(self.name, self.played, target)

    def fit(self, target: Target) -> None:
        return None

    def _sample(self, count: int) -> Sample:
        return self.played.sample
