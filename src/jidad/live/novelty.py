"""Noticing designs that are unlike those of training, and outcomes that look like slips.

Designs are compared, step by step, with those of simulated experiments. An outcome is compared with
what the run's predictor expects after the earlier ones; or, where a run has no predictor, the whole
history is compared as its designs are. Each limit is set on those simulations.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jidad.beliefs.watching import Expectations
from jidad.live.misfit import FALSE_ALARMS, Ranks, Tally
from jidad.methods.departures import Rows
from jidad.methods.recipes import Recipe
from jidad.networks import Memory, Networks, Policy
from jidad.networks.predictor import Recent
from jidad.problem.history import History, Theta
from jidad.problem.model import JaxModel
from jidad.problem.purses import within_budget
from jidad.problem.spaces import Past, remember
from jidad.problem.task import Task
from jidad.problem.validity import require_finite
from jidad.rollouts.experimenters import Experimenter
from jidad.rollouts.scan import simulate
from jidad.runtime.compiling import LEAST_EFFORT, LOW_EFFORT, jit

_FALSE_ALARMS = 0.002  # the share of simulated experiments in which some outcome is an outlier
_STEPS_AT_ONCE = 2**15  # that the networks read, since each takes kilobytes
_KEPT = 384  # histories whose designs are kept, where there is a predictor
_MOST_PEERS = 16
_UNSET = {"surprise": np.zeros(1, np.float32), "misfit": np.full(2, 1e30, np.float32)}


class Flags(NamedTuple):
    """What is unusual about a history."""

    designs: bool  # whether the designs so far are unlike those of training
    outcomes: tuple[bool, ...]  # which elements of the last outcome are outliers
    misfits: tuple[bool, ...]  # and for which the history has just ceased to fit the model


class Kept(NamedTuple):
    """What a `Reference` keeps of an experiment."""

    distances: Float[Array, "2 histories"]  # squared: in designs alone, and in all that is stored
    recent: Recent | None


class Reference(NamedTuple):
    """Simulated histories, as networks see them.

    Attributes:
        features: those of their designs; and, with no predictor, of their outcomes too.
        limits: on the squared distance to the nearest of them, after each step.
        surprise: the most that the predictor may be surprised; 0 if there is none.
        misfit: the limits on a `Tally`'s excess that the predictor's own errors call for: near the
            policy's designs, and on other schedules, where it errs more.
    """

    features: Float[np.ndarray, "step features histories"]
    limits: Float[np.ndarray, " step"]
    surprise: np.ndarray
    misfit: np.ndarray

    def start(self, networks: Networks) -> Kept:
        shape = 1 if self.surprise.any() else 2, self.features.shape[-1]
        recent = networks.predictor.start() if networks.predictor else None
        return Kept(jnp.zeros(shape, jnp.float32), recent)

    def compare(
        self, networks: Networks, kept: Kept, memory: Memory, design: Array, outcome: Array
    ) -> tuple[Kept, Array, Bool[Array, " elements"], Ranks]:
        """What is kept, whether the designs are far, the outliers, and the others' ranks."""
        task, (distances, recent) = networks.policy.task, kept
        own = task.design_space.features(design, memory.previous).size
        pair = task.features(design, memory.previous, outcome)[: self.features.shape[1]]
        peers = jnp.asarray(_peers(task))[memory.step] if task.pools_stages else memory.step
        squares = (jnp.asarray(self.features)[peers] - pair[:, None]) ** 2
        squares = squares.reshape(-1, *self.features.shape[1:])
        low, high = np.min(self.features, axis=(0, 2)), np.max(self.features, axis=(0, 2))
        margin = 0.25 * (high - low) + 0.1
        outside = (pair < low - margin) | (pair > high + margin)
        limits = jnp.asarray(self.limits)
        sums = [squares[:, :own].sum(1).min(0), squares.sum(1).min(0)]
        later = distances + jnp.stack(sums[: len(distances)])
        far = later.min(axis=1) > limits[memory.step]
        if (predictor := networks.predictor) and recent is not None and self.surprise.any():
            forecast = predictor(networks.reader.summarise(memory), recent, design, memory.previous)
            outliers = forecast.surprise(outcome) > self.surprise
            believed = jnp.where(outliers, jnp.nan, outcome.ravel())
            recent, ranks = predictor.observe(recent, believed), forecast.ranks(believed)
        else:
            ranks = jnp.full((2, outcome.size), jnp.nan)
            was_far = distances[1].min() > limits[jnp.maximum(memory.step - 1, 0)]
            count = len(task.outcome_columns)
            beyond = outside[own : own + 2 * count].reshape(2, count).any(axis=0)
            outliers = jnp.where(beyond.any(), beyond, far[1] & ~was_far & ~far[0])
            outliers &= ~jnp.isnan(outcome.ravel().astype(float))
        return Kept(later, recent), far[0] | outside[:own].any(), outliers, ranks


Watch = Reference | Expectations


def make_reference(key: PRNGKeyArray, model: JaxModel, networks: Networks, count: int) -> Reference:
    """A reference from fresh experiments, of which half depart from the policy, as real ones do."""
    slipped, detours = (0.25, 0.25) if networks.predictor else (0.5, 0.0)
    recipe, policy = Recipe(slipped=slipped, detours=detours), networks.policy
    # A policy that searches at each step takes longer to run than to compile.
    simulator = _searched_experiments if policy.searches else _experiments
    theta, history = jax.device_get(simulator(key, model, policy, recipe, count))
    require_finite(theta, history.designs, history.outcomes, "an outcome")
    return reference_from(networks, theta, history, Rows.of(recipe, count).is_detoured)


def reference_from(
    networks: Networks, theta: Theta, history: History, detoured: np.ndarray | None = None
) -> Reference:
    """A reference from experiments that have been simulated already, some perhaps `detoured`."""
    features, judged = jax.device_get(_measure(networks, theta, history))
    surprise, misfit = _UNSET["surprise"], _UNSET["misfit"]
    if judged is not None:
        surprises, excesses = judged
        mixed = detoured is not None and 0 < detoured.mean() < 0.75
        groups = [excesses[detoured == side] for side in (False, True)] if mixed else [excesses] * 2
        highest = [np.quantile(group, 1 - FALSE_ALARMS) for group in groups]
        misfit = np.maximum.accumulate(highest).astype(np.float32)
        worst = surprises.reshape(len(surprises), -1).max(axis=1)
        # With few simulations the quantile is too low, so a perfect predictor's is the least.
        floor = np.log(2 * surprises[0].size / _FALSE_ALARMS) - 1
        surprise = np.array([max(np.quantile(worst, 1 - _FALSE_ALARMS), floor)], np.float32)
        features = features[..., :_KEPT]
    distances, limits = np.diag(np.full(features.shape[-1], np.inf)), []
    task, points = networks.policy.task, features.astype(float)
    norms = (points**2).sum(axis=1)
    for step, peers in enumerate(_peers(task)):
        each = (
            norms[step, :, None] + norms[i] - 2 * points[step].T @ points[i] for i in set(peers)
        )
        distances += functools.reduce(np.minimum, each)
        nearest = np.sqrt(np.maximum(distances.min(axis=1), 0))
        limit = np.quantile(nearest, 0.99) + 0.2 if surprise.any() else 1.25 * nearest.max() + 0.5
        limits.append(limit**2)
    # Any of a stage's steps may come first, so all have the limit of the last.
    steps = task.stages.end - 1 if task.pools_stages else slice(None)
    return Reference(features, np.array(limits, np.float32)[steps], surprise, misfit)


def load_reference(arrays: Mapping[str, np.ndarray]) -> Reference | None:
    """The reference among a saved run's arrays, if there is one."""
    if "reference-limits" not in arrays:
        return None
    stored = {
        name: arrays[key] for name in Reference._fields if (key := f"reference-{name}") in arrays
    }
    return Reference(**_UNSET | stored)


def reference_size(task: Task) -> int:
    """1,024 histories, or fewer where that would take over about 16 MB."""
    numbers = 2 * task.horizon * (len(task.design_columns) + len(task.outcome_columns))
    return int(np.clip(4_000_000 // numbers, 64, 1024))


def _peers(task: Task) -> np.ndarray:
    """The steps that each is compared with: itself, or some of its stage if the order is free."""
    if not task.pools_stages:
        return np.arange(task.horizon)[:, None]
    stages = task.stages
    shares = np.linspace(0, 1, min(stages.largest, _MOST_PEERS))
    places = np.rint(np.outer(stages.end - stages.start - 1, shares))
    return stages.start[:, None] + places.astype(np.int32)


def _with_departures(
    key: PRNGKeyArray, model: JaxModel, policy: Policy, recipe: Recipe, count: int
) -> tuple[Theta, History]:
    keys = jax.random.split(jax.random.fold_in(key, 1), count)
    task = dataclasses.replace(policy.task, marks_lost=False)
    hands = Rows.of(recipe, count).wrap(Experimenter(), keys, task)
    return simulate(key, model, policy, count, hands)[:2]


_experiments = jit(_with_departures, static_argnums=(3, 4), options=LOW_EFFORT)
_searched_experiments = jit(_with_departures, static_argnums=(3, 4))


@functools.partial(jit, options=LEAST_EFFORT)
def _measure(networks: Networks, thetas: Theta, histories: History) -> tuple[Array, Any]:
    """Features; and, with a predictor, its surprises and each history's greatest excess."""
    task, predictor = networks.policy.task, networks.predictor

    def features(past: Past, row: History) -> tuple[Past, Array]:
        design, outcome = row
        alone = task.design_space.features(design, past).astype(jnp.float32)
        return remember(past, design), alone if predictor else task.features(design, past, outcome)

    def one(theta: Theta, history: History) -> tuple[Array, Any]:
        pairs = jax.lax.scan(features, task.design_space.origin(task.horizon), history)[1]
        if predictor is None:
            return pairs, None
        _, memories = networks.reader.read(history, theta)
        history = within_budget(task, history)

        def judge(memory: Memory, recent: Recent, row: History) -> tuple[Array, Ranks]:
            summary = networks.reader.summarise(memory)
            forecast = predictor(summary, recent, row.designs, memory.previous)
            return forecast.surprise(row.outcomes), forecast.ranks(row.outcomes)

        def count(tally: Tally, step: tuple) -> tuple[Tally, Array]:
            later = tally.after(task, *step)
            return later, later.excess()

        surprises, ranks = jax.vmap(judge)(memories, predictor.read(history.outcomes), history)
        steps = memories.step, history.designs, memories.previous, ranks
        return pairs, (surprises, jax.lax.scan(count, Tally.empty(task), steps)[1].max())

    at_once = max(1, _STEPS_AT_ONCE // task.horizon)
    pairs, judged = jax.lax.map(lambda row: one(*row), (thetas, histories), batch_size=at_once)
    return jnp.moveaxis(pairs, 0, -1), judged
