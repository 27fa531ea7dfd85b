"""The posterior of a whole history, by importance sampling from mixtures that close in on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jidad.beliefs.updating import around, proposal, total
from jidad.emulation.gaussians import Draws, Gaussians, Weights, sample_size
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


def log_likelihoods(likelihood: Likelihood, observed: Observed, z: Draws) -> Weights:
    history, steps, known = observed

    def some(z: Draws) -> Weights:
        draws = likelihood.embed(z, known)

        def add(index: Array, fits: Array) -> Array:
            rows = _ROWS * index + jnp.arange(_ROWS)
            taken = jax.tree.map(lambda leaf: leaf[jnp.minimum(rows, steps - 1)], history)
            return fits + total(likelihood.log_probs(draws, taken), rows < steps)

        return jax.lax.fori_loop(0, -(-steps // _ROWS), add, jnp.zeros(z.shape[1], jnp.float32))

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
