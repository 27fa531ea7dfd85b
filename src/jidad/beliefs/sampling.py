"""The posterior of a whole history, by importance sampling from mixtures that close in on it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jidad.beliefs.updating import around, proposal, total
from jidad.emulation.gaussians import Draws, Gaussians, Weights, log_sum, sample_size
from jidad.emulation.likelihood import Likelihood
from jidad.emulation.prior import DRAWS
from jidad.problem.history import History

_ROWS = 5  # that are weighed at once
_MOST_ROUNDS = 24
_ENOUGH = 0.3  # of the draws, for their effective number


class Observed(NamedTuple):
    """The first `steps` rows of a history, and the known parameters as z."""

    history: History
    steps: Array
    known: Array | None


class Weighed(NamedTuple):
    """Draws from `source`. Their `log_weights` hold the learnt prior, and the `fits`."""

    z: Draws
    log_weights: Weights
    fits: Weights  # the log-likelihoods
    source: Gaussians
    following: Gaussians  # where it would be best to draw next


def log_likelihoods(
    likelihood: Likelihood, observed: Observed, z: Draws, first: Array | int = 0
) -> Weights:
    """Those of the rows from `first` on, which must begin a stage."""
    (history, steps, known), prior, stages = observed, likelihood.prior, likelihood.task.stages

    def summed(z: Draws, node: Array | int, parts: Callable[[Array], Array]) -> Array:
        """Over each of the parts that the rows are marked as being in."""
        draws = likelihood.embed(z, prior.given(known, z.shape[1], node))

        def add(index: Array, fits: Array) -> Array:
            rows = first + _ROWS * index + jnp.arange(_ROWS)
            taken = jax.tree.map(lambda leaf: leaf[jnp.minimum(rows, steps - 1)], history)
            return fits + total(likelihood.log_probs(draws, taken), parts(rows) & (rows < steps))

        zeros = jnp.zeros((*parts(jnp.arange(_ROWS)).shape[:-1], z.shape[1]), jnp.float32)
        return jax.lax.fori_loop(0, -((first - steps) // _ROWS), add, zeros)

    def by_stage(rows: Array) -> Array:
        index = jnp.asarray(stages.index)[jnp.minimum(rows, len(stages.index) - 1)]
        return index == jnp.arange(len(stages))[:, None]

    def some(z: Draws) -> Weights:
        if prior.nodes is None:
            return summed(z, 0, lambda rows: rows >= 0)
        each = jax.lax.map(
            lambda n: summed(z, n, by_stage), jnp.arange(count := len(prior.nodes[...]))
        )
        return jnp.sum(log_sum(each, axis=0) - math.log(count), axis=0)

    if (count := z.shape[1]) <= 2 * DRAWS:
        return some(z)
    parts = jnp.pad(z, ((0, 0), (0, -count % DRAWS))).reshape(len(z), -1, DRAWS)
    return jax.lax.map(some, parts.swapaxes(0, 1)).ravel()[:count]


def weighed(likelihood: Likelihood, observed: Observed, source: Gaussians, z: Draws) -> Weighed:
    fits = log_likelihoods(likelihood, observed, z)
    ratios = likelihood.prior.log_probs(z, observed.known) - source.log_probs(z)
    return Weighed(z, ratios + likelihood.power * fits, fits, source, source)


def closed_in(likelihood: Likelihood, observed: Observed, count: int = DRAWS) -> Weighed:
    """Draws that begin as the prior's, and are made again until enough of them carry weight.

    Each round follows the weights only as far as some dozens of draws can show the way.
    """

    def again(carry: tuple[Array, Array, Weighed]) -> tuple[Array, Array, Weighed]:
        index, settled, source = carry[0], carry[1], carry[2].following
        z = source.sample(likelihood.prior.stretch(index, count))
        drawn = weighed(likelihood, observed, source, z)
        fit, power = around(likelihood, z, drawn.log_weights)
        settled += (power == 1) + 3 * (sample_size(drawn.log_weights) > _ENOUGH * count)
        return index + 1, settled, drawn._replace(following=proposal(likelihood, fit))

    first, zeros = proposal(likelihood, None), jnp.zeros(count, jnp.float32)
    z = jnp.tile(zeros, (likelihood.task.coordinates.size, 1))
    start = jnp.int32(0), jnp.int32(0), Weighed(z, zeros, zeros, first, first)
    return jax.lax.while_loop(lambda c: (c[0] < _MOST_ROUNDS) & (c[1] < 3), again, start)[-1]
