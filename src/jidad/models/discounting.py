"""Asking a person to choose between rewards, with the settings of Kerrigan et al. (2026)."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jidad.models.catalogue import built_in
from jidad.models.normal import Normal
from jidad.problem.model import Model
from jidad.problem.spaces import Box
from jidad.problem.supports import Interval

DELAYED_REWARD = 100.0
LAPSE = 0.01  # the chance of each answer, whatever the offer


class _Prior:
    """A log-normal discount rate k and a half-normal decision noise alpha."""

    def __init__(self) -> None:
        self.log_k = Normal(-4.25, 1.5)
        self.signed_alpha = Normal(0.0, 2.0)

    def sample(self, *, seed: PRNGKeyArray) -> Array:
        k_key, alpha_key = jax.random.split(seed)
        k = jnp.exp(self.log_k.sample(seed=k_key))
        return jnp.stack([k, jnp.abs(self.signed_alpha.sample(seed=alpha_key))])

    def log_prob(self, theta: Array) -> Array:
        k, alpha = theta
        log_k = jnp.log(k)
        return self.log_k.log_prob(log_k) - log_k + self.signed_alpha.log_prob(alpha) + math.log(2)


@built_in("temporal-discounting", horizon=20)
def temporal_discounting() -> Model:
    """How steeply a person discounts a reward that comes later.

    Theta holds the discount rate `k` and the decision noise `alpha`. A design offers a `reward`
    now, or 100 after a `delay`, and the outcome is 1 if the person waits.

    Example:
        >>> jidad.models.temporal_discounting().design_names
        ['delay', 'reward']
    """

    def chance_of_waiting(theta: Array, design: Array) -> Array:
        (k, alpha), (delay, reward) = theta, design
        advantage = DELAYED_REWARD / (1 + k * delay) - reward
        attentive = jax.scipy.special.ndtr(advantage / jnp.maximum(alpha, 1e-9))
        return LAPSE + (1 - 2 * LAPSE) * attentive

    def simulate(key: PRNGKeyArray, theta: Array, design: Array) -> Array:
        return jax.random.bernoulli(key, chance_of_waiting(theta, design)).astype(int)

    def log_likelihood(outcome: Array, theta: Array, design: Array) -> Array:
        chance = chance_of_waiting(theta, design)
        return jnp.log(jnp.where(outcome == 1, chance, 1 - chance))

    return Model(
        prior=_Prior(),
        support=Interval(0.0),
        simulate=simulate,
        design_space=Box(
            [0.0, 0.0], [math.inf, DELAYED_REWARD], scale=[math.exp(3.125), 1.0], random="normal"
        ),
        log_likelihood=log_likelihood,
        theta_names=["k", "alpha"],
        design_names=["delay", "reward"],
        outcome_names=["chose_delayed"],
        units={"k": "1/day", "delay": "day"},
    )
