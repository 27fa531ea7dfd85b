"""Heats: experiments by each policy on the true simulator, and what their marks show."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jidad.analysis.belief_heads import observed_of
from jidad.analysis.estimates import mean_and_error
from jidad.beliefs import judging
from jidad.emulation.likelihood import LearntLikelihood
from jidad.methods.standings import Entrant, Score
from jidad.networks import Networks
from jidad.problem.history import History, Sample, Theta
from jidad.problem.problem import Problem
from jidad.problem.purses import counted
from jidad.rollouts.scan import PART
from jidad.runtime.compiling import LEAST_EFFORT, ONE_CORE, jit
from jidad.runtime.threads import in_parts

CLEAR = 2.0  # standard errors
_UNJUDGED = -1e3  # the mark from a network that is not there, which any other beats


class Marked(NamedTuple):
    """`judging.Marks` for each experiment, and then the same gains by the network's posteriors."""

    target: np.ndarray
    expected: np.ndarray
    whole: np.ndarray
    gap: np.ndarray
    spread: np.ndarray
    network_target: np.ndarray
    network_whole: np.ndarray

    @property
    def gains(self) -> np.ndarray:
        """Each judge can only understate, so a policy gets the one that does it most justice."""
        trusted = abs(lead(self.expected, self.target)[1]) < CLEAR and len(self.target) >= 16
        ours = self.expected if trusted else self.target
        return self.network_target if self.network_target.mean() > ours.mean() else ours

    def latest(self, count: int) -> "Marked":
        return Marked(*(values[-count:] for values in self))


def marked(
    problem: Problem, likelihood: LearntLikelihood, networks: Networks | None, sample: Sample
) -> Marked:
    count = len(sample.history.designs)
    rows = np.resize(np.arange(count), (-(-count // PART), PART))
    history = History(sample.history.designs, np.float32(sample.history.outcomes))
    parts = [jax.tree.map(lambda leaf, r=r: leaf[r], (sample.theta, history)) for r in rows]
    ours = in_parts(_judge(problem), [(likelihood, *part) for part in parts])
    theirs: Any = [np.full((2, PART), _UNJUDGED)] * len(parts)
    if networks is not None:
        theirs = [_by_networks(problem, likelihood, networks, *part) for part in parts]
    tables = (np.vstack([table, np.hstack(theirs)]) for table in np.concatenate(ours, axis=-1))
    return fairest([Marked(*table[:, :count].astype(float)) for table in tables])


def fairest(by_power: Sequence[Marked]) -> Marked:
    """The marks by the likelihood as it is; or if that is too sure, by its best lower power.

    A learnt likelihood's errors cost most where the designs are best, since the posterior is
    narrowest there. Untempered, it would favour a policy that learns little.
    """
    fair = by_power if is_too_sure(by_power[0]) else by_power[:1]
    return max(fair, key=lambda marks: marks.target.mean())


def score_of(entrant: Entrant, marks: Marked) -> Score:
    gains = marks.gains
    return Score(entrant, *mean_and_error(gains), len(gains))


def lead(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The mean difference over the latest experiments that both have; in nats, and in errors."""
    count = min(len(first), len(second))
    mean, error = mean_and_error(first[-count:] - second[-count:])
    return mean, mean / (error + 1e-9)


def has_improved(earlier: Marked, later: Marked) -> bool:
    """Whether the later marks, which are of other experiments, are clearly higher."""
    (before, first), (after, second) = (mean_and_error(marks.gains) for marks in (earlier, later))
    return after - before > CLEAR * math.hypot(first, second)


def is_too_sure(marks: Marked) -> bool:
    """Whether the truth clearly fits worse than the posteriors expected."""
    return lead(marks.gap, np.zeros_like(marks.gap))[1] > CLEAR


def power_for(marks: Marked) -> float:
    """The power of the likelihood that makes up for posteriors that are too sure."""
    gap, spread = float(marks.gap.mean()), float(marks.spread.mean())
    return max(1 / (1 + max(gap, 0) / (spread + 1e-9)), 0.1)


def corrections(marks: Mapping[Entrant, Marked]) -> Any:
    """`Standings.corrects`, for a run that keeps its network."""

    def worst(marks: Marked) -> tuple[float, float]:
        pairs = (marks.target, marks.network_target), (marks.whole, marks.network_whole)
        return min(lead(*pair) for pair in pairs)

    own, others = worst(marks["network"]), worst(marks["random"])
    if own[0] > 0:
        return "always"
    if others[0] < 0 and others[1] < -CLEAR:
        return "never"
    return "other designs" if own[0] > -0.3 else "unfamiliar designs"


@functools.lru_cache(maxsize=8)
def _judge(problem: Problem) -> Any:
    def judge(likelihood: LearntLikelihood, thetas: Theta, histories: History) -> Array:
        def one(row: tuple[Theta, History]) -> Array:
            theta, history = row
            observed = observed_of(
                likelihood, history, counted(problem.task, history.designs).sum(), theta
            )
            truths = problem.task.coordinates.encode(theta), problem.target.encode(theta)
            return jnp.stack(judging.marks(likelihood, observed, *truths))

        return jax.lax.map(one, (thetas, histories)).T

    return jit(judge, options=ONE_CORE)


@functools.partial(jit, static_argnums=0, options=LEAST_EFFORT)
def _by_networks(
    problem: Problem,
    likelihood: LearntLikelihood,
    networks: Networks,
    thetas: Theta,
    histories: History,
) -> Array:
    def one(theta: Theta, history: History) -> Array:
        def gain(head: Any, prior: Any, z: Array) -> Array:
            _, posterior = head.read(history, len(history.designs), theta)
            return judging.safe(posterior.log_prob(z) - prior().log_probs(z[:, None])[0])

        heads, prior = networks.heads, likelihood.prior
        whole = gain(heads[0], prior.whole, problem.task.coordinates.encode(theta))
        aimed = gain(heads[1], prior.target, problem.target.encode(theta)) if heads[1:] else whole
        return jnp.stack([aimed, whole])

    return jax.vmap(one)(thetas, histories).T
