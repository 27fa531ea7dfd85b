"""Judges: posteriors that are as good for one protocol as for another."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.analysis.belief_heads import AnyHead, BeliefHead, observed_of
from jidad.analysis.sample_fitting import fit_to_sample
from jidad.beliefs.tracking import means_by_stage
from jidad.emulation import learning
from jidad.emulation.calling import simulated_calls
from jidad.emulation.gaussians import Draws
from jidad.emulation.learning import Calls
from jidad.emulation.likelihood import LearntLikelihood, Likelihood
from jidad.emulation.prior import learn_prior
from jidad.emulation.stated import StatedLikelihood
from jidad.networks import Networks, RandomPolicy
from jidad.networks.bundle import Head, head_for
from jidad.networks.reader import memory_after
from jidad.planning.goals import Goals
from jidad.planning.protocols import Played, Protocol, Trained, play_all
from jidad.planning.tables import of_length
from jidad.problem.history import History, Sample, Theta
from jidad.problem.problem import Problem
from jidad.problem.targets import Target, Whole
from jidad.problem.task import Task
from jidad.runtime.compiling import ONE_CORE, Jitted, jit
from jidad.runtime.threads import in_background, in_parts

Means = Float[np.ndarray, "experiments stages_and_1 moments"]

_PART = 16  # experiments that one core takes at a time
_LESSON, _BLOCKS = 2400, 16  # steps, and blocks of a JAX simulator's calls
_PRACTICE = 65_536  # experiments of each protocol, for a network to learn from
_DRAWS = 128  # from a network's posterior


class Judge(abc.ABC):
    """It knows each protocol's experiments by the protocol's name."""

    @abc.abstractmethod
    def head(self, name: str, played: Played, target: Target) -> AnyHead:
        """What gives the posterior of a target, for these experiments."""

    @abc.abstractmethod
    def means(self, name: str, played: Played, goals: Goals) -> Means:
        """The posterior means of the goals' moments: at the start, and after each stage."""


@dataclasses.dataclass(frozen=True)
class ByLikelihood(Judge):
    """A likelihood does not care who chose the designs. The task of `problem` is the longest."""

    problem: Problem
    likelihood: Likelihood

    def head(self, name: str, played: Played, target: Target) -> AnyHead:
        return BeliefHead(_for_task(self.likelihood, played.task), target)

    def means(self, name: str, played: Played, goals: Goals) -> Means:
        means = _mapped(*self._work(played, goals))
        return means[:, : len(played.task.stages) + 1]

    def expect(self, played: Played, goals: Goals) -> None:
        """Begins to compile `means` in the background."""
        program, likelihood, cases = self._work(played, goals)
        part = jax.tree.map(lambda leaf: np.resize(leaf, (_PART, *leaf.shape[1:])), cases)
        in_background(program.lower(*jax.device_put((likelihood, part))).compile)

    def _work(self, played: Played, goals: Goals) -> tuple[Jitted, Likelihood, Any]:
        # One compiled program serves all the protocols whose stages begin as the longest's do.
        own, longest = played.task, self.problem.task
        task = longest if longest.stages.first(own.horizon) == own.stages else own
        rows = np.minimum(np.arange(task.horizon), own.horizon - 1)
        history = History(*(np.float32(leaf[:, rows]) for leaf in played.sample.history))
        cases = history, played.steps, _known(own, played.sample.theta)
        return _tracking(self.problem, goals), _for_task(self.likelihood, task), cases

    def __str__(self) -> str:
        if isinstance(self.likelihood, StatedLikelihood):
            return "the model's likelihood"
        return "a likelihood learnt from the simulator"


class ByNetworks(Judge):
    """Means from draws of a network's posterior."""

    def means(self, name: str, played: Played, goals: Goals) -> Means:
        head, task = self.head(name, played, goals.about), played.task
        cases = played.sample.history, played.steps, _known(task, played.sample.theta)
        return _mapped(_reading(goals, head.target), head, cases)


@dataclasses.dataclass(frozen=True)
class ByOwnNetwork(ByNetworks):
    """For the one policy that they were trained with, and as its live posteriors use them."""

    networks: Networks

    def head(self, name: str, played: Played, target: Target) -> AnyHead:
        aimed = head_for(self.networks, target)
        return aimed if target.picks and aimed.posterior else self.networks.heads[0]

    def __str__(self) -> str:
        return "the run's learnt posterior"


@dataclasses.dataclass(frozen=True)
class ByNewNetworks(ByNetworks):
    """Each protocol gets its own, from one start, and from as many experiments of `practice`."""

    key: PRNGKeyArray
    practice: Mapping[str, Played]
    _heads: dict[tuple[str, Target], Head] = dataclasses.field(default_factory=dict)

    def head(self, name: str, played: Played, target: Target) -> AnyHead:
        if (name, target) not in self._heads:
            (task, sample), empty = self.practice[name], Head(target, None, None, None)
            self._heads[name, target] = fit_to_sample(self.key, task, empty, sample, _cuts(task))
        return self._heads[name, target]

    def __str__(self) -> str:
        count = len(next(iter(self.practice.values())).sample.history.designs)
        return f"a network for each protocol, fitted to {count:,} other experiments"


def practice_steps(problem: Problem, protocols: Mapping[str, Protocol]) -> int:
    """The calls that `judge_for` may make of a black box, for each experiment that is judged."""
    return sum(one.task.horizon for one in protocols.values()) + problem.task.horizon


def judge_for(
    key: PRNGKeyArray,
    problem: Problem,
    protocols: Mapping[str, Protocol],
    played: Mapping[str, Played],
    learnt: Likelihood | None = None,
    goals: Goals | None = None,
) -> Judge:
    """One for all these protocols, which may start from a likelihood that a run has `learnt`.

    If the `goals` that it will be asked about are given, it is ready for them sooner.
    """
    # A likelihood would have to sum over what a stage's steps share, which takes many minutes.
    if "independent steps" not in problem.offers or problem.task.shared:
        return by_new_networks(key, problem, protocols, played)
    if "likelihood" in problem.offers:
        return by_likelihood(problem, played, None)
    problem, (call_key, key) = without_target(problem), jax.random.split(key)
    calls = _calls(call_key, problem, protocols, played)
    if isinstance(learnt, LearntLikelihood):
        start, rate = _for_task(learnt, problem.task), 0.4
    else:
        start, rate = learning.untrained(key, problem, calls), 1.0
    if goals is not None:
        by_likelihood(problem, played, start).expect(next(iter(played.values())), goals)
    steps = min(_LESSON, 300 + int(calls.filled) // 4)
    return by_likelihood(problem, played, learning.fitted(key, start, calls, steps, rate))


def by_likelihood(
    problem: Problem, played: Mapping[str, Played], learnt: Likelihood | None
) -> ByLikelihood:
    """By a likelihood that is `learnt`, or else by the model's own."""
    problem = without_target(problem)
    likelihood = learnt or StatedLikelihood(problem, learn_prior(problem))
    longest = max((one.task for one in played.values()), key=lambda task: task.horizon)
    task = of_length(problem.task, longest.horizon, longest.stage_sizes)
    return ByLikelihood(problem.replace(task=task), likelihood)


def by_new_networks(
    key: PRNGKeyArray,
    problem: Problem,
    protocols: Mapping[str, Protocol],
    played: Mapping[str, Played],
) -> ByNewNetworks:
    count = _PRACTICE if "jax" in problem.offers else _count(played)
    play_key, key = jax.random.split(key)
    return ByNewNetworks(key, play_all(play_key, problem.simulator, protocols, count))


def without_target(problem: Problem) -> Problem:
    whole = Whole(problem.task.coordinates)
    return problem.replace(task=problem.task.aimed_at(whole), target=whole)


def _calls(
    key: PRNGKeyArray,
    problem: Problem,
    protocols: Mapping[str, Protocol],
    played: Mapping[str, Played],
) -> Calls:
    """Fresh calls for a likelihood to learn from: where each protocol goes, and at random."""
    task, random = of_length(problem.task, problem.task.horizon), np.random.default_rng(0)
    if "jax" in problem.offers:
        guides = [_guides(random, one, task.horizon) for one in played.values()]
        return simulated_calls(key, problem.replace(task=task), guides, _BLOCKS)
    teachers = {**protocols, "": Trained(task, RandomPolicy(task))}
    parts = [
        learning.calls_of(problem.replace(task=own), [sample], _count(played) * own.horizon)[:-1]
        for own, sample in play_all(key, problem.simulator, teachers, _count(played)).values()
    ]
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = random.permutation(len(columns[0]))
    return jax.device_put(Calls._make([*(c[order] for c in columns), np.int32(len(order))]))


def _guides(random: np.random.Generator, played: Played, horizon: int) -> Sample:
    """The experiments at one length for all protocols, by drawing from their steps."""
    (thetas, history, _), steps = played.sample, played.steps[:, None]
    rows = np.arange(len(steps))[:, None], random.integers(steps, size=(len(steps), horizon))
    if fresh := played.task.per_stage:
        thetas = thetas | {block.name: thetas[block.name][:, :1] for block in fresh.blocks}
    return Sample(thetas, History(*(np.float32(leaf[rows]) for leaf in history)), {})


def _for_task(likelihood: Any, task: Task) -> Any:
    """The same likelihood, for experiments of another length, and with no target."""
    other = (
        copy.copy(likelihood) if isinstance(likelihood, StatedLikelihood) else nnx.clone(likelihood)
    )
    other.task = task.aimed_at(Whole(task.coordinates))
    if isinstance(other, LearntLikelihood):
        other.target = None
    return other


def _count(played: Mapping[str, Played]) -> int:
    return len(next(iter(played.values())).sample.history.designs)


def _cuts(task: Task) -> np.ndarray:
    return np.cumsum([0, *task.stages.sizes], dtype=np.int32)


def _known(task: Task, thetas: Theta) -> Theta:
    return task.known.assemble(lambda block: block.of(thetas)) if task.known else None


def _moments(goals: Goals, target: Target, z: Draws, known: Theta) -> Array:
    return jax.vmap(lambda z: goals.moments_at(target, z, known), 1, 1)(z)


def _mapped(program: Jitted, judge: Any, cases: Any) -> np.ndarray:
    count, judge = len(cases[1]), jax.device_put(judge)
    rows = np.resize(np.arange(count), (-(-count // _PART), _PART))
    parts = [(judge, jax.tree.map(lambda leaf, r=r: leaf[r], cases)) for r in rows]
    return np.concatenate(in_parts(program, parts))[:count]


@functools.lru_cache(maxsize=8)
def _tracking(problem: Problem, goals: Goals) -> Jitted:
    def means(likelihood: Likelihood, case: tuple[History, Array, Theta]) -> Array:
        observed = observed_of(likelihood, *case)

        def log_priors(z: Draws) -> Array:
            if "density" in problem.offers:
                return goals.whole.log_priors(problem.model, z.T)
            inside = jax.vmap(lambda z: goals.whole.within_fences(goals.whole.decode(z)), 1)(z)
            return jnp.where(inside, likelihood.prior.log_probs(z, observed.known), -jnp.inf)

        moments = functools.partial(_moments, goals, Whole(goals.whole), known=case[2])
        return means_by_stage(likelihood, observed, log_priors, moments)

    return _over_cases(means)


@functools.lru_cache(maxsize=8)
def _reading(goals: Goals, target: Target) -> Jitted:
    def means(head: Any, case: tuple[History, Array, Theta]) -> Array:
        (history, steps, known), reader = case, head.reader
        memories = reader.read(history, known)

        def after(cut: Array) -> Array:
            summary = reader.summarise(memory_after(jnp.minimum(cut, steps), *memories))
            z = head.posterior(summary).sample(jax.random.key(0), _DRAWS)[0].T
            return _moments(goals, target, _reined(target, z), known).mean(axis=1)

        return jax.vmap(after)(jnp.asarray(_cuts(reader.task)))

    return _over_cases(means)


def _reined(target: Target, z: Draws) -> Draws:
    """A network puts a little mass far out, where one draw would rule a mean."""
    real = target.coordinates.size - len(target.coordinates.categories)
    middle = z[:real].mean(axis=1, keepdims=True)
    reach = 4 * abs(z[:real] - middle).mean(axis=1, keepdims=True)
    return z.at[:real].set(jnp.clip(z[:real], middle - reach, middle + reach))


def _over_cases(means: Any) -> Jitted:
    def part(judge: Any, cases: Any) -> Array:
        return jax.lax.map(functools.partial(means, judge), cases)

    return jit(part, options=ONE_CORE)
