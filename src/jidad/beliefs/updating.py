"""A belief through an experiment: its draws are weighted by each outcome, and moved in time.

When too few carry the weight, new draws are made around them, to be weighted by the whole history.
That work is spread over the steps: this reserve catches up a few rows at each, and takes over when
it has arrived, if it is then worth more. So no step takes long, however long the history is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jidad.emulation.gaussians import (
    IMPOSSIBLE,
    Draws,
    Gaussians,
    Weights,
    fit_gaussians,
    mixed,
    sample_size,
    tempered,
)
from jidad.emulation.likelihood import Embedding, Likelihood
from jidad.emulation.prior import COMPONENTS, DRAWS
from jidad.problem.history import History
from jidad.runtime.trees import where

FEWEST = 12  # effective draws, below which a belief is not to be trusted until they have moved
TOO_FEW = 0.3 * DRAWS  # effective draws, at which a move begins
_PACE = 6  # rows that the reserve takes in at each step
_IDLE = -1  # `Belief.caught` between moves


class Population(NamedTuple):
    z: Draws
    embedding: Embedding
    log_weights: Weights


class Belief(NamedTuple):
    """Its `history` is padded to the horizon, and its `reserve` has seen `caught` rows of that."""

    draws: Population
    reserve: Population
    caught: Array
    history: History


def begin(likelihood: Likelihood, known: Array | None) -> Belief:
    """The belief before any outcome."""
    task, prior = likelihood.task, likelihood.prior
    draws = drawn(likelihood, known, prior.whole(), prior.stretch(0, DRAWS))
    designs = jnp.broadcast_to(
        example := task.design_space.example(), (task.horizon, *example.shape)
    )
    outcomes = jnp.zeros((task.horizon, *task.outcome_shape), jnp.float32)
    return Belief(draws, draws, jnp.full((), _IDLE, jnp.int32), History(designs, outcomes))


def update(
    likelihood: Likelihood, known: Array | None, belief: Belief, step: Array, row: History
) -> Belief:
    """The belief after the row of a step, counted from 0."""

    def weighed(population: Population, rows: History, counted: Array) -> Population:
        logs = population.log_weights + total(
            likelihood.log_probs(population.embedding, rows), counted
        )
        return population._replace(log_weights=relative(logs))

    def drawn_again(belief: Belief) -> Belief:
        fit, _ = around(likelihood, belief.draws.z, belief.draws.log_weights)
        noise = likelihood.prior.stretch(step + 1, DRAWS)
        reserve = drawn(likelihood, known, proposal(likelihood, fit), noise)
        return belief._replace(reserve=reserve, caught=jnp.zeros_like(belief.caught))

    def caught_up(belief: Belief) -> Belief:
        steps = belief.caught + jnp.arange(_PACE)
        rows = jax.tree.map(lambda leaf: leaf[jnp.minimum(steps, step)], history)
        reserve = weighed(belief.reserve, rows, steps <= step)
        return belief._replace(reserve=reserve, caught=belief.caught + _PACE)

    def taken_over(belief: Belief) -> Belief:
        better = (worth < 2 * FEWEST) | (sample_size(belief.reserve.log_weights) > worth)
        draws = where(better, belief.reserve, belief.draws)
        return belief._replace(draws=draws, caught=jnp.full_like(belief.caught, _IDLE))

    history = written(belief.history, step, row)
    latest = jax.tree.map(lambda new, rows: new.astype(rows.dtype)[None], row, history)
    belief = belief._replace(draws=weighed(belief.draws, latest, jnp.ones(1)), history=history)
    worth = sample_size(belief.draws.log_weights)
    belief = _if((belief.caught == _IDLE) & (worth < TOO_FEW), drawn_again, belief)
    belief = _if(belief.caught != _IDLE, caught_up, belief)
    return _if(belief.caught > step, taken_over, belief)


def written(history: History, step: Array, row: History) -> History:
    def write(rows: Array, new: Array) -> Array:
        here = (jnp.arange(len(rows)) == step).reshape(-1, *[1] * (rows.ndim - 1))
        return jnp.where(here, new.astype(rows.dtype), rows)

    return jax.tree.map(write, history, row)


def around(likelihood: Likelihood, z: Draws, log_weights: Weights) -> tuple[Gaussians, Array]:
    """A mixture that covers some weighted draws, and the power to which it took their weights."""
    least = min(32 + 12 * len(z), len(log_weights) // 4)
    weights, power = tempered(log_weights, least)
    return fit_gaussians(
        z, weights, likelihood.task.coordinates.categories, COMPONENTS // 2, 3
    ), power


def proposal(likelihood: Likelihood, fit: Gaussians | None) -> Gaussians:
    """Where to draw next. The wider parts can find again what the draws have lost."""
    prior = likelihood.prior.whole()
    if fit is None:  # the prior, in the same shape
        return mixed((0.5, prior), (0.5, prior))
    return mixed((0.7, fit.widened(1.1)), (0.2, fit.widened(2.5)), (0.1, prior))


def drawn(
    likelihood: Likelihood, known: Array | None, source: Gaussians, noise: Array
) -> Population:
    z = source.sample(noise)
    log_weights = likelihood.prior.log_probs(z, known) - source.log_probs(z)
    return Population(
        z, likelihood.embed(z, likelihood.prior.given(known, z.shape[1])), log_weights
    )


def total(logs: Float[Array, "rows draws"], counted: Array) -> Weights:
    """The sum of some rows. As a product it is several times as quick on a CPU."""
    return jnp.matmul(counted.astype(logs.dtype), logs, precision="highest")


def _if(needed: Array, change: Callable[[Belief], Belief], belief: Belief) -> Belief:
    return jax.lax.cond(needed, change, lambda same: same, belief)


def relative(log_weights: Weights) -> Weights:
    possible = jnp.where(log_weights > IMPOSSIBLE, log_weights, IMPOSSIBLE)
    return possible - possible.max()
