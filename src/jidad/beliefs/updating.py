"""A belief through an experiment: its draws are weighted by each outcome, and moved in time.

To move them, new draws are made around the old ones, and weighted by the whole history. That work
is spread over the steps: a reserve of new draws catches up a few rows at each, and takes over when
it has arrived, if it is then worth more. So every step costs the same, however long the history.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jidad.emulation.gaussians import (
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

_PACE = 4  # rows that the reserve takes in at each step
_IMPOSSIBLE = -1e9  # a log weight. It is finite so that a live experiment's state is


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
    draws = _drawn(likelihood, known, prior.whole(), prior.stretch(0, DRAWS))
    designs = jnp.broadcast_to(
        example := task.design_space.example(), (task.horizon, *example.shape)
    )
    outcomes = jnp.zeros((task.horizon, *task.outcome_shape), jnp.float32)
    return Belief(draws, draws, jnp.zeros((), jnp.int32), History(designs, outcomes))


def update(
    likelihood: Likelihood, known: Array | None, belief: Belief, step: Array, row: History
) -> Belief:
    """The belief after the row of a step, counted from 0."""

    def written(rows: Array, new: Array) -> Array:
        here = (jnp.arange(len(rows)) == step).reshape(-1, *[1] * (rows.ndim - 1))
        return jnp.where(here, new.astype(rows.dtype), rows)

    def weighed(population: Population, steps: Array) -> Population:
        rows = jax.tree.map(lambda leaf: leaf[jnp.minimum(steps, step)], history)
        logs = likelihood.log_probs(population.embedding, rows)
        logs = population.log_weights + jnp.where((steps <= step)[:, None], logs, 0).sum(axis=0)
        return population._replace(log_weights=_levelled(logs))

    def renewed(draws: Population, reserve: Population) -> tuple[Population, Population]:
        better = sample_size(reserve.log_weights) > sample_size(draws.log_weights)
        draws = jax.tree.map(lambda new, old: jnp.where(better, new, old), reserve, draws)
        fit, _ = around(likelihood, draws.z, draws.log_weights)
        noise = likelihood.prior.stretch(step + 1, DRAWS)
        return draws, _drawn(likelihood, known, proposal(likelihood, fit), noise)

    history = jax.tree.map(written, belief.history, row)
    draws = weighed(belief.draws, step[None])
    reserve = weighed(belief.reserve, belief.caught + jnp.arange(_PACE))
    arrived = belief.caught + _PACE > step
    draws, reserve = jax.lax.cond(arrived, renewed, lambda *both: both, draws, reserve)
    return Belief(draws, reserve, jnp.where(arrived, 0, belief.caught + _PACE), history)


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


def _drawn(
    likelihood: Likelihood, known: Array | None, source: Gaussians, noise: Array
) -> Population:
    z = source.sample(noise)
    log_weights = likelihood.prior.log_probs(z, known) - source.log_probs(z)
    return Population(z, likelihood.embed(z, known), log_weights)


def _levelled(log_weights: Weights) -> Weights:
    possible = jnp.where(log_weights > _IMPOSSIBLE, log_weights, _IMPOSSIBLE)
    return possible - possible.max()
