"""Asking a person to compare two baskets of goods, with constant elasticity of substitution."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logit
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.models.catalogue import built_in
from jidad.models.distributions import require_distrax
from jidad.models.normal import LogNormal, Normal
from jidad.problem.model import Model
from jidad.problem.spaces import Box
from jidad.problem.supports import Simplex

GOODS = 3
NOISE = 0.005
EDGE = 2.0**-22  # how near to 0 and 1 a preference is censored
_FAR = -10.0  # standard deviations, beyond which a Gaussian's tail follows its series


class _EvenShares:
    """Dirichlet(1, 1, 1). The general sampler loops, which would slow every training step."""

    def sample(self, *, seed: PRNGKeyArray) -> Array:
        sizes = jax.random.exponential(seed, (GOODS,)) + 1e-12
        return sizes / sizes.sum()

    def log_prob(self, shares: Array) -> Array:
        return jnp.where(shares.min() >= 0, math.lgamma(GOODS), -jnp.inf)


def response(theta: Mapping[str, Array], baskets: Float[Array, "2 goods"]) -> tuple[Array, Array]:
    """The mean and standard deviation of the logit of a preference."""
    rho, alpha, u = theta["rho"], theta["alpha"], theta["u"]
    # For a small rho every x**rho is close to 1, so only its distance from 1 is carried.
    excess = jnp.sum(alpha * jnp.expm1(rho * jnp.log(baskets)), axis=-1)
    first, second = jnp.exp(jnp.log1p(excess) / rho)
    distance = jnp.sqrt(jnp.sum((baskets[0] - baskets[1]) ** 2) + 1e-12)
    return u * (first - second), NOISE * u * (1 + distance)


@built_in("ces", horizon=10)
def ces() -> Model:
    """A utility function with constant elasticity of substitution, learnt from preferences.

    Theta is a dict of the elasticity `rho`, the three goods' weights `alpha` and the scale `u`. A
    design is two baskets, each with 0.01 to 100 of every good. The outcome is a preference for
    the first, between 0 and 1, and is censored within 2**-22 of either end.

    Example:
        >>> jidad.models.ces().design_space.shape
        (2, 3)
    """

    def simulate(key: PRNGKeyArray, theta: Mapping[str, Array], design: Array) -> Array:
        mean, scale = response(theta, design)
        eta = mean + scale * jax.random.normal(key)
        # Next to 1 floats are sparse: round once, and never up to the limit from below it.
        rest = jax.nn.sigmoid(-eta)
        rest = jnp.where(rest > EDGE, jnp.maximum(rest, EDGE + jnp.finfo(eta.dtype).epsneg), rest)
        return jnp.where(eta > 0, 1 - rest, jax.nn.sigmoid(eta))

    def log_likelihood(outcome: Array, theta: Mapping[str, Array], design: Array) -> Array:
        mean, scale = response(theta, design)
        slope = outcome * (1 - outcome)
        # The rounding of the outcome can be as large as the noise, so it counts as noise too.
        rounding = jnp.finfo(mean.dtype).epsneg * jnp.minimum(2 * outcome, 1) / slope
        scale = jnp.sqrt(scale**2 + rounding**2 / 12)
        return Normal(mean, scale).log_prob(logit(outcome)) - jnp.log(slope)

    def log_tail(limit: Array, above: Array, theta: Mapping[str, Array], design: Array) -> Array:
        mean, scale = response(theta, design)
        z = jnp.where(above, 1, -1) * (mean - logit(limit)) / scale
        far = jnp.clip(z, -1e15, _FAR)  # where the slope of `log_ndtr` loses all its digits
        series = jax.scipy.stats.norm.logpdf(far) - jnp.log(-far) - 1 / far**2
        return jnp.where(z < _FAR, series, log_ndtr(jnp.maximum(z, _FAR)))

    return Model(
        prior={
            "rho": require_distrax().Uniform(0.01, 1.0),
            "alpha": _EvenShares(),
            "u": LogNormal(math.e, 3.0),
        },
        support={"alpha": Simplex()},
        simulate=simulate,
        design_space=Box(np.full((2, GOODS), 0.01), 100.0),
        log_likelihood=log_likelihood,
        log_tail=log_tail,
        limits={"preference": (EDGE, 1 - EDGE)},
        design_names=[f"basket{b + 1}_good{g + 1}" for b in range(2) for g in range(GOODS)],
        outcome_names=["preference"],
    )
