"""Asking a person whether they noticed a stimulus, with the settings of Huang et al. (2025)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.models.catalogue import built_in
from jidad.models.distributions import require_distrax
from jidad.problem.model import Model
from jidad.problem.spaces import Choice


def chances(theta: Float[Array, " 4"], intensity: Array) -> tuple[Array, Array]:
    """The chances of "yes" and of "no". They are worked out apart, to keep a small one exact."""
    threshold, slope, guess, lapse = theta
    # The stimulus is always noticed long before this cap, and the power would overflow beyond it.
    strength = 10.0 ** jnp.minimum((intensity - threshold) / slope, 3.0)
    yes = lapse * guess - (1 - lapse) * jnp.expm1(-strength)
    return yes, lapse * (1 - guess) + (1 - lapse) * jnp.exp(-strength)


@built_in("psychometric", horizon=30)
def psychometric() -> Model:
    """A psychometric function: how the chance of noticing a stimulus rises with its intensity.

    Theta holds `threshold`, `slope`, `guess` and `lapse`, each with a uniform prior. A design is
    one of 41 intensities from -5 to 5, and the outcome is `True` if the person says yes.

    Example:
        >>> model = jidad.models.psychometric()
        >>> model.theta_names
        ['threshold', 'slope', 'guess', 'lapse']
    """

    def simulate(key: PRNGKeyArray, theta: Array, design: Array) -> Array:
        return jax.random.bernoulli(key, chances(theta, design)[0])

    def log_likelihood(outcome: Array, theta: Array, design: Array) -> Array:
        return jnp.log(jnp.maximum(jnp.where(outcome, *chances(theta, design)), 1e-30))

    distrax = require_distrax()
    low, high = np.array([[-3.0, 3.0], [0.1, 2.0], [0.1, 0.9], [0.0, 0.5]]).T
    return Model(
        prior=distrax.Independent(distrax.Uniform(low, high), 1),
        simulate=simulate,
        design_space=Choice(np.linspace(-5, 5, 41)),
        log_likelihood=log_likelihood,
        theta_names=["threshold", "slope", "guess", "lapse"],
        design_names=["intensity"],
        outcome_names=["response"],
    )
