"""A learnt posterior, widened so that it is safe to use for importance sampling.

A draw comes from the posterior as learnt, from it at three times the scale, or from the prior. The
prior's share bounds every weight, however wrong the network is.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.networks import Mixture
from jidad.problem.coordinates import Coordinates, Zs
from jidad.problem.model import BaseModel

_LEARNT, _WIDE, _PRIOR = 0.7, 0.2, 0.1
_WIDENING = 3.0
_NO_SUCH_VALUE = -9e3  # log odds below this pad an element that has fewer values than another
_ALL_SEEN = 16  # values; of more, some may have been too rare for training to meet


def defensive_sample(
    key: PRNGKeyArray, model: BaseModel, coordinates: Coordinates, mixture: Mixture, count: int
) -> Zs:
    """Independent draws, as the lower bounds need them: the three sources are not stratified."""
    choice_key, prior_key, mixture_key = jax.random.split(key, 3)
    from_prior = jax.random.uniform(choice_key, (count, 1)) < _PRIOR
    draws, _ = with_wide_copies(mixture).sample(mixture_key, count)
    return jnp.where(from_prior, coordinates.sample_prior(prior_key, model, count), draws)


def defensive_log_ratios(
    model: BaseModel, coordinates: Coordinates, mixture: Mixture, z: Zs
) -> Float[Array, " count"]:
    """The log of the prior's density over that of `defensive_sample`."""
    log_prior, learnt = coordinates.log_priors(model, z), with_wide_copies(mixture).log_probs(z)
    log_proposal = jnp.logaddexp(learnt + math.log1p(-_PRIOR), log_prior + math.log(_PRIOR))
    return jnp.where(log_prior > -jnp.inf, log_prior - log_proposal, -jnp.inf)


def with_wide_copies(mixture: Mixture) -> Mixture:
    """The mixture with a share of its weight moved to wider copies of its components."""
    learnt, wide = np.log(np.array([_LEARNT, _WIDE]) / (_LEARNT + _WIDE)).tolist()
    copies = (
        dataclasses.replace(mixture, log_weights=mixture.log_weights + learnt),
        dataclasses.replace(
            mixture,
            log_weights=mixture.log_weights + wide,
            log_precisions=mixture.log_precisions - math.log(_WIDENING),
            log_odds=_flattened(mixture.log_odds),
        ),
    )
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), *copies)


def _flattened(log_odds: Array | None) -> Array | None:
    if log_odds is None or log_odds.shape[1] <= _ALL_SEEN:
        return log_odds
    # A bell curve becomes a Cauchy one, which reaches the truth even if the network is too sure.
    heavy = -jnp.log1p(-jnp.minimum(log_odds, 0) * 2 / _WIDENING**2)
    return jax.nn.log_softmax(jnp.where(log_odds > _NO_SUCH_VALUE, heavy, log_odds), axis=1)
