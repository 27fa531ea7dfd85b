"""The terms of the training objective, each a small function of a batch of experiments.

Each is to be maximised. Only the bound and the gradient's surrogate steer the policy.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jidad.bounds import Values
from jidad.errors import JidadError
from jidad.gradients import returns
from jidad.methods.bounds import Batch, Bound
from jidad.methods.gradients import Credit
from jidad.methods.recipes import Recipe
from jidad.networks import Memory, Networks
from jidad.networks.bundle import Head
from jidad.problem.history import History
from jidad.problem.problem import Problem
from jidad.problem.purses import Purse
from jidad.problem.targets import Target, Whole
from jidad.rollouts.scan import Trajectory

_SIDE_WEIGHT = 0.01  # keeps a network that steers nothing from using up the clipped gradient
_PREDICTED = 16  # the predictor practises on one in this many of a history's steps


class Reading(NamedTuple):
    """Experiments as one head has read them."""

    paths: Trajectory
    batch: Batch
    memories: Memory | None  # the reader's before each step, if the head has any network


def read(
    key: PRNGKeyArray,
    problem: Problem,
    recipe: Recipe,
    networks: Networks,
    target: Target,
    paths: Trajectory,
    unfinished: int,
) -> Reading:
    """What the critic and posterior of `networks` make of histories, whole and `unfinished`."""
    task, size = networks.policy.task, len(paths.seen)
    summaries, memories, z = jnp.zeros((size, 0)), None, jax.vmap(target.encode)(paths.theta)
    if networks.critic or networks.posterior:
        memory, memories = paths.memory, paths.memories
        if networks.own_reader is not None:
            seen = History(paths.history.designs, paths.seen)
            memory, memories = jax.vmap(networks.reader.read)(seen, paths.theta)
        summarise = jax.vmap(networks.reader.summarise)
        summaries = summarise(memory)
        if unfinished:
            cut = _at_random_steps(key, memories, unfinished, task.horizon)
            summaries = jnp.concatenate([summaries, summarise(cut)])
            z = jnp.concatenate([z, z[:unfinished]])
    aim = None if isinstance(target, Whole) else target
    given = problem.model, recipe, task, aim, paths.theta, paths.history
    return Reading(paths, Batch(*given, summaries, z, problem.offers), memories)


def blurred(key: PRNGKeyArray, reading: Reading, sd: ArrayLike) -> Reading:
    """The reading with noise on the continuous elements of its z."""
    batch = reading.batch
    about = batch.task.target.coordinates
    real = np.arange(about.size) < about.size - len(about.categories)
    sharp = batch.z
    z = sharp + sd * real * jax.random.normal(key, sharp.shape, sharp.dtype)
    # The prior may rule out a point beside a true one.
    z = jnp.where(jnp.isfinite(batch.log_priors(z))[:, None], z, sharp)
    return reading._replace(batch=dataclasses.replace(batch, z=z))


def bound_term(
    key: PRNGKeyArray, bound: Bound, networks: Networks, batch: Batch
) -> tuple[Array, Values]:
    """A bound's surrogate, and its value for each whole history."""
    result = bound.score(networks, batch, key)
    surrogates, values = result if isinstance(result, tuple) else (result, result)
    count = len(batch.history.designs)
    if not {jnp.shape(surrogates), jnp.shape(values)} <= {(len(batch.z),), (count,)}:
        raise JidadError(
            f"Bound {bound.name!r} gave shape {jnp.shape(values)}. Return one value for each of "
            f"the {len(batch.z)} summaries in the batch, and not their mean."
        )
    return surrogates.sum() / batch.recipe.batch, values[:count]


def prediction_term(key: PRNGKeyArray, networks: Networks, reading: Reading) -> Array | float:
    """How well the predictor foresees a few steps of some histories."""
    if (predictor := networks.predictor) is None:
        return 0.0
    paths, batch, memories = reading
    count = max(1, int(batch.recipe.partial * len(paths.seen)))
    memories, designs, seen = jax.lax.stop_gradient((memories, paths.history.designs, paths.seen))
    rows = memories, jax.vmap(predictor.read)(seen[:count]), designs, seen
    each = -(-batch.task.horizon // _PREDICTED)
    memory, recent, design, outcome = _at_random_steps(key, rows, count, batch.task.horizon, each)
    summaries = jax.lax.stop_gradient(jax.vmap(networks.reader.summarise)(memory))
    given = summaries, recent, design, memory.previous
    fits = jax.vmap(lambda y, *given: predictor(*given).log_prob(y))(outcome, *given)
    return _SIDE_WEIGHT * fits.mean()


def credit_of(
    networks: Networks, head: Head, reading: Reading, values: Values, by_posterior: bool
) -> tuple[Credit, Array | float]:
    """What each step revealed beyond what was expected of it; and the term that fits the baseline.

    Only `by_posterior` can it be said what a history had revealed before its end.
    """
    paths, batch, memories = reading
    if memories is None or head.reader is None:
        return Credit(values, values[:, None]), 0.0
    summaries, z = jax.vmap(jax.vmap(head.reader.summarise))(memories), batch.z[: len(values)]
    summaries, values = jax.lax.stop_gradient((summaries, values))
    count, horizon, _ = summaries.shape
    revealed, gained = jnp.zeros((count, horizon)), values[:, None]
    if by_posterior and head.posterior is not None:
        mixtures = jax.vmap(jax.vmap(head.posterior))(summaries)
        each = jax.vmap(jax.vmap(lambda q, z: q.log_prob(z), (0, None)))(mixtures, z)
        revealed = jax.lax.stop_gradient(each - batch.log_priors(z)[:, None])
        usual = _usual_return(paths, jnp.c_[revealed, values])
        gained = returns(values - usual[:, -1], revealed - usual[:, :-1], batch.recipe.foresight)
    if networks.baseline is None:
        return Credit(values, gained), 0.0
    # It sees the true parameters, which the policy cannot, and so adds no bias.
    whole = batch.task.coordinates
    truth = jax.vmap(lambda theta: whole.levelled(whole.encode(theta)))(batch.theta)
    inputs = [
        summaries,
        jnp.broadcast_to(truth[:, None], (count, horizon, truth.shape[1])),
        jnp.stack([jnp.arcsinh(revealed), 4 * memories.step / horizon - 2], axis=-1),
    ]
    expected = networks.baseline(jnp.concatenate(inputs, axis=-1))[..., 0]
    error = optax.huber_loss(expected, jnp.broadcast_to(gained, expected.shape), delta=2.0)
    return Credit(values, gained - expected), -error.mean()


def _usual_return(paths: Trajectory, revealed: Array) -> Array:
    """What as much of the budget usually reveals, before each step and at the end.

    With this taken off, a design is charged at once for the later steps that it makes unaffordable.
    """
    if (before := paths.memories.purse) is None or (last := paths.memory.purse) is None:
        return jnp.zeros_like(revealed)
    spent = 1 - jnp.c_[before.share_left, last.share_left]
    curves = jnp.stack([spent, jnp.log1p(20 * spent) / 3], axis=-1)
    means, gains = curves.mean(axis=0), (revealed - revealed[:, :1]).mean(axis=0)
    weights = jnp.linalg.solve(means.T @ means + 1e-3 * jnp.eye(2), means.T @ gains)
    # Money is worth nothing to an experiment that runs out of steps first.
    scarce = 1 - jax.vmap(Purse.is_open)(last, paths.memory.previous).mean()
    return jax.lax.stop_gradient(scarce * curves @ weights).astype(revealed.dtype)


def _at_random_steps(
    key: PRNGKeyArray, rows: PyTree, count: int, horizon: int, each: int = 1
) -> PyTree:
    """`each` steps of the first `count` rows."""
    steps = jax.random.randint(key, (count * each,), 0, horizon)
    return jax.tree.map(lambda leaf: leaf[:count][jnp.arange(count * each) % count, steps], rows)
