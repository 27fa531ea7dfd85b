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
_POWERS = 1.0, 0.4, 0.1  # of the likelihood; the lower ones forgive its errors


class Marks(NamedTuple):
    """Logs of the posterior over the prior, and what shows whether that posterior is too sure.

    Each has an entry for the likelihood as it is, and then for lower powers of it. The last two
    are the same in all.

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
    truth = weighed(likelihood, observed, drawn.source, z[:, None])
    points, log_weights, fits = jax.tree.map(lambda *parts: jnp.hstack(parts), drawn[:3], truth[:3])
    unweighting = drawn.source.log_probs(points) - prior.whole().log_probs(points)
    aimed = likelihood.aim(drawn.z, observed.known) if likelihood.task.aim else None

    def tempered_by(power: Array) -> tuple[Array, Array, Array]:
        logs = log_weights - (1 - power) * likelihood.power * fits
        # With the truth among the draws, a mode that they missed cannot count as information.
        gains = ratios = logs + unweighting - jax.nn.logsumexp(logs) + math.log(len(logs))
        if aimed is not None:
            fit = summarised(aimed, logs[:-1], prior.target.categories, 4)
            both = jnp.hstack([aimed, target[:, None]])
            gains = fit.log_probs(both) - prior.target().log_probs(both)
        gains = safe(gains)
        return gains[-1], jax.nn.softmax(logs[:-1]) @ gains[:-1], safe(ratios[-1])

    weights = jax.nn.softmax(drawn.log_weights)
    mean = weights @ drawn.fits
    spread, gap = weights @ (drawn.fits - mean) ** 2, mean - truth.fits[0]
    by_power = jax.lax.map(tempered_by, jnp.array(_POWERS, jnp.float32))
    return Marks._make(jnp.broadcast_arrays(*by_power, jnp.minimum(gap, 10 + 5 * spread), spread))


def safe(gains: Array) -> Array:
    return jnp.logaddexp(jnp.nan_to_num(gains, nan=-1e3) + math.log1p(-_SAFETY), math.log(_SAFETY))


def summarised(
    z: Draws, log_weights: Weights, categories: tuple[int, ...], parts: int
) -> Gaussians:
    """A density for some weighted draws."""
    return fit_gaussians(z, tempered(log_weights, 8 + 2 * len(z))[0], categories, parts, 8)
