"""How many prey to offer a predator, with the settings of Moffat et al. (2020)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.models.catalogue import built_in
from jidad.models.normal import LogNormal
from jidad.problem.model import Model
from jidad.problem.spaces import Integers

MOST_PREY = 300
HOURS = 24.0
_REACH = 48  # counts on each side of the mean: 5.5 standard deviations of the widest binomial


def log_odds_eaten(theta: Float[Array, " 2"], prey: Array) -> Array:
    """For each animal, from the solution of dN/dt = -a N^2 / (1 + a h N^2)."""
    attack, handling = theta
    q = attack * handling
    b = HOURS * attack - q * prey + 1 / prey
    # The number left is a root of a quadratic. Neither of these forms subtracts near equals.
    total = jnp.hypot(b, 2 * jnp.sqrt(q)) + abs(b)
    left = jnp.where(b > 0, 2 / total, total / (2 * q))
    return jnp.log(HOURS * attack / (1 / prey + q * left))


def _log_binomial(count: Array, trials: Array, log_odds: Array) -> Array:
    table = jnp.asarray([math.lgamma(n + 1) for n in range(MOST_PREY + 1)])
    rest = trials - count
    ways = table[trials] - table[count] - table[rest]
    chance = count * jax.nn.log_sigmoid(log_odds) + rest * jax.nn.log_sigmoid(-log_odds)
    return jnp.where((count >= 0) & (rest >= 0), ways + chance, -jnp.inf)


def _binomial(key: PRNGKeyArray, trials: Array, log_odds: Array) -> Array:
    """Inverts the distribution function. `jax.random.binomial` loops, and is much slower."""
    first = jnp.maximum((trials * jax.nn.sigmoid(log_odds)).astype(int) - _REACH, 0)
    masses = jnp.exp(_log_binomial(first + jnp.arange(2 * _REACH), trials, log_odds))
    below = jnp.matmul(np.tri(2 * _REACH), masses, precision="highest")  # quicker than `cumsum`
    return jnp.minimum(first + jnp.sum(below <= below[-1] * jax.random.uniform(key)), trials)


@built_in("prey-population", horizon=10)
def prey_population() -> Model:
    """A predator's functional response: how many prey it eats in a day, of those on offer.

    Theta holds the `attack` rate and the `handling` time, each with a log-normal prior. A design
    is a number of prey from 1 to 300, and the outcome is the number eaten.

    Example:
        >>> jidad.models.prey_population().design_space
        Integers(low=1, high=300)
    """

    def simulate(key: PRNGKeyArray, theta: Array, design: Array) -> Array:
        prey = jnp.asarray(design).astype(int)
        return _binomial(key, prey, log_odds_eaten(theta, prey))

    def log_likelihood(outcome: Array, theta: Array, design: Array) -> Array:
        eaten, prey = jnp.asarray(outcome).astype(int), jnp.asarray(design).astype(int)
        return _log_binomial(eaten, prey, log_odds_eaten(theta, prey))

    return Model(
        prior=LogNormal([math.exp(-1.4)] * 2, 1.35),
        simulate=simulate,
        design_space=Integers(1, MOST_PREY),
        log_likelihood=log_likelihood,
        theta_names=["attack", "handling"],
        design_names=["prey"],
        outcome_names=["eaten"],
        units={"attack": "1/h", "handling": "h"},
    )
