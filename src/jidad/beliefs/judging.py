"""What one simulated experiment revealed, by a judge that does not care who chose its designs."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jidad.beliefs.sampling import Observed, closed_in, weighed
from jidad.emulation.gaussians import Draws, Gaussians, Weights, fit_gaussians, tempered
from jidad.emulation.likelihood import Likelihood

_SAFETY = 0.01  # the prior's share of a posterior, so that one miss cannot outweigh all the rest


class Marks(NamedTuple):
    """Logs of the posterior over the prior, and what shows whether that posterior is too sure.

    Attributes:
        target: at the true target. Its mean is below the information, whatever the judge's errors.
        expected: its mean under the posterior, which has less noise but trusts the judge.
        whole: at the true value of all the parameters.
        gap: the posterior's mean log-likelihood less the truth's. It should average 0.
        spread: the posterior's variance of the log-likelihood.
    """

    target: Array
    expected: Array
    whole: Array
    gap: Array
    spread: Array


def marks(likelihood: Likelihood, observed: Observed, z: Array, target: Array) -> Marks:
    """Those of an experiment whose true parameters and target these were."""
    prior, drawn = likelihood.prior, closed_in(likelihood, observed)
    truth, weights = weighed(likelihood, observed, drawn.source, z[:, None]), drawn.log_weights
    # With the truth among the draws, a mode that they missed cannot count as information.
    log_mass = jax.nn.logsumexp(jnp.append(weights, truth.log_weights)) - math.log(len(weights) + 1)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), drawn[:3], truth[:3])
    ratios = both[1] + drawn.source.log_probs(both[0]) - prior.whole().log_probs(both[0]) - log_mass
    weights, gains = jax.nn.softmax(weights), ratios
    if likelihood.task.aim is not None:
        aimed = likelihood.aim(drawn.z, observed.known)
        fit = summarised(aimed, drawn.log_weights, prior.target.categories, 4)
        aimed = jnp.hstack([aimed, target[:, None]])
        gains = fit.log_probs(aimed) - prior.target().log_probs(aimed)
    mean, gains = weights @ drawn.fits, safe(gains)
    spread, gap = weights @ (drawn.fits - mean) ** 2, mean - truth.fits[0]
    gap = jnp.minimum(gap, 10 + 5 * spread)
    return Marks(gains[-1], weights @ gains[:-1], safe(ratios[-1]), gap, spread)


def safe(gains: Array) -> Array:
    return jnp.logaddexp(jnp.nan_to_num(gains, nan=-1e3) + math.log1p(-_SAFETY), math.log(_SAFETY))


def summarised(
    z: Draws, log_weights: Weights, categories: tuple[int, ...], parts: int
) -> Gaussians:
    """A density for some weighted draws."""
    return fit_gaussians(z, tempered(log_weights, 8 + 2 * len(z))[0], categories, parts, 8)
