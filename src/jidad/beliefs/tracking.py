"""The posterior means after every stage of a history, with the few draws that means need."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jidad.beliefs.sampling import Observed, log_likelihoods
from jidad.beliefs.updating import FEWEST, around, proposal, relative, total
from jidad.emulation.gaussians import Draws, Gaussians, Weights, sample_size
from jidad.emulation.likelihood import Embedding, Likelihood
from jidad.emulation.prior import DRAWS
from jidad.problem.task import Task

_MOST_ROUNDS = 8  # of new draws, after one stage
_ENOUGH = 0.2  # of the draws, for their effective number


class _Draws(NamedTuple):
    z: Draws
    embedding: Embedding
    quantities: Float[Array, "quantities draws"]
    log_weights: Weights
    worth: Array  # their effective number when they were made
    made: Array  # how many sets there have been


def means_by_stage(
    likelihood: Likelihood,
    observed: Observed,
    log_priors: Callable[[Draws], Weights],
    quantities: Callable[[Draws], Float[Array, "quantities draws"]],
) -> Float[Array, "stages_and_1 quantities"]:
    """The means of some quantities before any outcome, and after each stage or its counted part."""
    prior, stages = likelihood.prior, likelihood.task.stages
    count, (history, steps, known) = _draw_count(likelihood.task), observed

    def drawn(source: Gaussians, made: Array, end: Array) -> _Draws:
        z = source.sample(prior.stretch(made, DRAWS)[:, :: DRAWS // count])
        fits = likelihood.power * log_likelihoods(likelihood, observed._replace(steps=end), z)
        log_weights = relative(log_priors(z) - source.log_probs(z) + fits)
        embedding = likelihood.embed(z, prior.given(known, count))
        return _Draws(z, embedding, quantities(z), log_weights, sample_size(log_weights), made + 1)

    def fits_of(draws: _Draws, first: Array, end: Array) -> Weights:
        if prior.nodes is not None:
            return log_likelihoods(likelihood, observed._replace(steps=end), draws.z, first)
        rows = first + jnp.arange(stages.largest)
        taken = jax.tree.map(lambda leaf: leaf[jnp.minimum(rows, end - 1)], history)
        return total(likelihood.log_probs(draws.embedding, taken), rows < end)

    def after(draws: _Draws, first: Array, end: Array) -> _Draws:
        def again(carry: tuple[Array, Array, _Draws]) -> tuple[Array, Array, _Draws]:
            rounds, _, old = carry
            fit, power = around(likelihood, old.z, old.log_weights)
            new = drawn(proposal(likelihood, fit), old.made, end)
            return rounds + 1, (new.worth < _ENOUGH * count) & (power < 1), new

        log_weights = relative(draws.log_weights + likelihood.power * fits_of(draws, first, end))
        few = sample_size(log_weights) < jnp.clip(draws.worth / 2, 2 * FEWEST, _ENOUGH * count)
        start = jnp.int32(0), few, draws._replace(log_weights=log_weights)
        return jax.lax.while_loop(lambda c: c[1] & (c[0] < _MOST_ROUNDS), again, start)[-1]

    def means(draws: _Draws) -> Array:
        possible = jnp.where(jnp.isfinite(draws.quantities), draws.quantities, 0)
        return total(possible.T, jax.nn.softmax(draws.log_weights))

    def advance(draws: _Draws, ends: tuple[Array, Array]) -> tuple[_Draws, Array]:
        first, end = ends[0], jnp.minimum(ends[1], steps)
        draws = jax.lax.cond(first < end, lambda: after(draws, first, end), lambda: draws)
        return draws, means(draws)

    start = drawn(prior.whole(), jnp.int32(0), jnp.int32(0))
    ends = stages.start[stages.closes], stages.end[stages.closes]
    return jnp.vstack([means(start), jax.lax.scan(advance, start, ends)[1]])


def _draw_count(task: Task) -> int:
    """A mean from 50 effective draws errs by only 1% more than the exact one."""
    size = task.coordinates.size
    return max(DRAWS // (4 if size < 3 else 2 if size < 5 else 1) // (2 if task.shared else 1), 256)
