"""Fitting a learnt likelihood to a simulator's calls."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.emulation.emulator import encode, encode_steps
from jidad.emulation.likelihood import LearntLikelihood
from jidad.emulation.prior import learn_prior
from jidad.optimisation import ascent
from jidad.optimisation.budgets import annealed
from jidad.optimisation.fitting import Chunk, advancing, best_of, fit, scorer
from jidad.optimisation.optimisers import make_optimiser
from jidad.problem.history import History, Sample, Theta
from jidad.problem.problem import Problem
from jidad.problem.task import Task
from jidad.runtime.compiling import LEAST_EFFORT, jit, step_options

BATCH = 256
_CHUNKS = 12
_RATE = 4e-3
_MEMORY = 12  # passes over the calls, in which weights that they do not support decay
_SCALING = 8192  # calls that set the sizes of inputs and outputs


class Calls(NamedTuple):
    """Pairs of theta and a design, in no order, each with one or more outcomes.

    Attributes:
        filled: how many rows are not padding. The first tenth of those are held out.
    """

    z: Float[Array, "pairs size"]
    known: Float[Array, "pairs given"]
    target: Float[Array, "pairs target"]
    designs: Float[Array, "pairs *design"]
    outcomes: Float[Array, "pairs repeats elements"]  # NaN counts for nothing
    filled: Array


def encoded(problem: Problem, theta: Theta) -> tuple[Array, Array, Array]:
    """The first three fields of one row of `Calls`."""
    return *encode(problem.task, theta), _derived(problem, theta)


def calls_of(problem: Problem, samples: Sequence[Sample], size: int) -> Calls:
    """The steps of some experiments, padded to one `size` for every fit.

    The calls that are held out stay the same as more experiments follow.
    """
    thetas, history = jax.tree.map(lambda *parts: np.concatenate(parts), *(s[:2] for s in samples))
    count, horizon = history.designs.shape[:2]
    padded = jax.tree.map(lambda leaf: np.resize(leaf, (size // horizon, *leaf.shape[1:])), thetas)
    places = np.concatenate([np.arange(s.history.designs.shape[0] * horizon) for s in samples])
    order = np.random.default_rng(0).permutation(len(places))
    order = np.resize(order[np.argsort((places * 0.618034 % 1)[order] >= 0.1, stable=True)], size)
    rows, steps = np.divmod(order, horizon)
    z, known, target = jax.device_get(_encode_all(problem, padded))
    columns = z[rows], known[rows, steps], target[rows]
    designs, outcomes = (np.float32(leaf[rows, steps]) for leaf in history)
    parts = *columns, designs, outcomes.reshape(size, 1, -1), np.int32(min(count * horizon, size))
    return jax.device_put(Calls._make(parts))


def untrained(key: PRNGKeyArray, problem: Problem, calls: Calls) -> LearntLikelihood:
    """A likelihood with the model's prior, and the scales of these calls at random designs."""
    likelihood, count = _built(key, problem.task), min(int(calls.filled), _SCALING)
    z, known, _, designs, outcomes = (np.asarray(part)[:count] for part in calls[:-1])
    sound = np.isfinite(outcomes[:, 0]).all(axis=1)
    likelihood.scale_for(z.T, known.T, History(designs, outcomes[sound, 0]))
    likelihood.prior = learn_prior(problem)
    return likelihood


def fitted(
    key: PRNGKeyArray, likelihood: LearntLikelihood, calls: Calls, steps: int, rate: float
) -> LearntLikelihood:
    """The likelihood after further fitting, from where it did best on the calls held out."""
    optimiser = _optimiser(math.prod(calls.outcomes.shape[:2]))
    advance = advancing(_objective, optimiser, step_options(BATCH, quick=True))
    begun, held = _start(key, likelihood, optimiser), np.bool_(True)
    chunks = (
        Chunk(-(-steps // _CHUNKS), rate * annealed((index + 0.5) / _CHUNKS), (calls, ~held))
        for index in range(_CHUNKS)
    )
    batches = int(np.clip(int(calls.filled) // (5 * BATCH), 2, 32))
    score = scorer(advance, begun, batches, (calls, held))
    states = fit(advance, begun, chunks)
    if steps * BATCH < 4 * int(calls.filled):  # too few passes to learn the calls by heart
        return best_of(begun, states, lambda state: float(state.count)).networks
    return best_of(begun, states, score, math.inf, score(begun)).networks


@functools.partial(jit, static_argnums=0, options=LEAST_EFFORT)
def _encode_all(problem: Problem, thetas: Theta) -> tuple[Array, Array, Array]:
    return jax.vmap(lambda t: (*encode_steps(problem.task, t), _derived(problem, t)))(thetas)


def _derived(problem: Problem, theta: Theta) -> Array:
    return problem.target.encode(theta) if problem.target.derived else jnp.zeros(0, jnp.float32)


@functools.partial(jit, static_argnums=1, options=LEAST_EFFORT)
def _built(key: PRNGKeyArray, task: Task) -> LearntLikelihood:
    return LearntLikelihood(task, nnx.Rngs(key))


@functools.cache
def _optimiser(calls: int) -> optax.GradientTransformation:
    decay = BATCH / (_MEMORY * max(calls, 16 * BATCH) * _RATE)
    return make_optimiser("soap", learning_rate=_RATE, weight_decay=decay, columns=64)


_start = jit(ascent.init, static_argnums=2, options=LEAST_EFFORT)


def _objective(
    likelihood: LearntLikelihood, key: PRNGKeyArray, data: tuple[Calls, Array]
) -> tuple[Array, Array]:
    (*columns, filled), held = data
    first, end = jnp.where(held, 0, filled // 10), jnp.where(held, filled // 10, filled)
    rows = jax.random.randint(key, (BATCH,), first, end)
    z, known, target, designs, outcomes = (column[rows].T for column in columns)
    designs = likelihood.read(designs.T)[:, :, None]
    settings = likelihood.settings(likelihood.embed(z, known), designs)
    fit = likelihood.readings.log_probs(settings, outcomes[:, None]).mean()
    total = fit - likelihood.roughness() / (filled * outcomes.shape[1]).astype(jnp.float32)
    if likelihood.target is None:
        return total, fit
    wanted = likelihood.task.target.coordinates.features(target)
    errors = jnp.mean((likelihood.guesses(z, known) - wanted) ** 2, axis=1)
    return total - 0.02 * jnp.log(errors + 1e-8).mean(), fit
