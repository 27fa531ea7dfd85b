"""How the contest between policies stands, as plain data that a saved run keeps."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from jidad.beliefs.policy import belief_policy
from jidad.beliefs.search import Search
from jidad.display import nats_in_words
from jidad.emulation.likelihood import Likelihood
from jidad.networks import Networks, Policy, RandomPolicy
from jidad.problem.task import Task

Entrant = Literal["network", "belief", "random"]

_NAMES = {"network": "the network", "belief": "the belief policy", "random": "random designs"}


class Score(NamedTuple):
    """What a policy's experiments on the true simulator revealed, in nats."""

    entrant: Entrant
    mean: float
    error: float
    experiments: int


@dataclasses.dataclass(frozen=True)
class Standings:
    """A run has these once it has a belief policy to consider.

    Attributes:
        entrants: those that began.
        out: those that were stopped, since they were clearly behind.
        turns: for each turn that the contest has had, how many rounds of training came before it.
        lessons: how many times the likelihood has been fitted.
        finals: the heats that have been played since training ended.
        calls: those of a JAX simulator that all this took.
        kept: the policy of the finished run.
        corrects: when the learnt likelihood gives better posteriors than the network: "always",
            for "other designs" than the policy's, only for "unfamiliar designs", or "never".
        stated: whether the belief reads the model's own likelihood, so that nothing was learnt.
    """

    entrants: tuple[Entrant, ...]
    out: tuple[Entrant, ...] = ()
    scores: tuple[Score, ...] = ()
    turns: tuple[int, ...] = ()
    lessons: int = 0
    finals: int = 0
    calls: int = 0
    kept: Entrant | None = None
    corrects: Literal["always", "other designs", "unfamiliar designs", "never"] = "never"
    stated: bool = False

    @property
    def left(self) -> tuple[Entrant, ...]:
        return tuple(entrant for entrant in self.entrants if entrant not in self.out)

    def prefers_likelihood(self, departed: bool, unfamiliar: bool) -> bool:
        """Whether it is the better way to the posterior, for designs that were as described."""
        cases = {"always": True, "other designs": departed, "unfamiliar designs": unfamiliar}
        return cases.get(self.corrects, False)

    def describe(self, network: str, quantities: int) -> str:
        """What was kept and why, given a sentence on how any `network` was trained.

        See `nats_in_words` for the `quantities`.
        """
        source = (
            "the model's likelihood" if self.stated else "a likelihood learnt from the simulator"
        )
        belief = f"The belief policy chooses each design greedily, by {source}."
        if self.kept is None or len(self.entrants) == 1:
            return network if "network" in self.entrants else belief
        scores = ", ".join(
            f"{_NAMES[s.entrant]} {s.mean:.2f} ± {s.error:.2f}"
            + " (stopped early)" * (s.entrant in self.out and s.entrant != "random")
            for s in sorted(self.scores, key=lambda score: -score.mean)
        )
        how = {"network": f" {network}", "belief": f" {belief}", "random": ""}[self.kept]
        means = {score.entrant: score.mean for score in self.scores}
        if (lead := means.get(self.kept, -math.inf) - means.get("random", math.inf)) > 0:
            how = f" That is like {nats_in_words(lead, quantities)} than with random designs.{how}"
        return f"Kept {_NAMES[self.kept]}. On the true simulator, in nats: {scores}.{how}"


def policy_of(
    entrant: Entrant,
    networks: Networks | None,
    likelihood: Likelihood,
    search: Callable[[Task], Search],
) -> Policy:
    """An entrant's policy. Only the network's needs `networks`."""
    if entrant == "belief":
        return belief_policy(likelihood, search(likelihood.task))
    return networks.policy if networks and entrant == "network" else RandomPolicy(likelihood.task)
