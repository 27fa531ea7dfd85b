"""When to draw blood after a dose, in a one-compartment pharmacokinetic model."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.errors import JidadError
from jidad.models.catalogue import built_in
from jidad.models.normal import LogNormal, Normal
from jidad.problem.model import Model
from jidad.problem.spaces import Box, IncreasingTimes

DOSE = 400.0  # mg


def concentration(theta: Float[Array, " 3"], time: Array) -> Array:
    """The mean concentration in mg/L, `time` hours after the dose."""
    absorption, elimination, volume = theta
    # The textbook (exp(-k_e t) - exp(-k_a t)) / (k_a - k_e) is 0/0 where the rates meet. It equals
    # t exp(-min(k) t) (1 - exp(-x)) / x with x = |k_a - k_e| t, whose last factor has a series.
    x = jnp.abs(absorption - elimination) * time
    safe = jnp.where(x < 1e-2, 1.0, x)
    ratio = jnp.where(x < 1e-2, 1 - x / 2 + x**2 / 6 - x**3 / 24, -jnp.expm1(-safe) / safe)
    slower = jnp.where(absorption < elimination, absorption, elimination)
    return DOSE / volume * absorption * time * jnp.exp(-slower * time) * ratio


@built_in("pharmacokinetic", horizon=5)
def pharmacokinetic(ordered: bool = False) -> Model:
    """A drug's concentration in the blood, in the 24 hours after a dose.

    Theta holds the absorption rate `k_a`, the elimination rate `k_e` and the `volume`, each with a
    log-normal prior. A design is a time, and the outcome is the concentration then.

    Args:
        ordered: whether times must increase, at least 15 minutes apart, as they must for one
            patient. Otherwise each sample is from a new patient, as in the paper.

    Example:
        >>> jidad.models.pharmacokinetic(ordered=True).design_space.gap
        0.25
    """
    if ordered not in (False, True):
        raise JidadError(f"ordered must be True or False (or 1 or 0); got {ordered!r}.")
    times = IncreasingTimes(0, 24, gap=0.25) if ordered else Box(0.0, 24.0, span=(5 / 60, 23.9))

    def measurement(theta: Array, design: Array) -> Normal:
        mean = concentration(theta, design)
        return Normal(mean, jnp.sqrt(0.01 * mean**2 + 0.1))

    def simulate(key: PRNGKeyArray, theta: Array, design: Array) -> Array:
        return measurement(theta, design).sample(seed=key)

    def log_likelihood(outcome: Array, theta: Array, design: Array) -> Array:
        return measurement(theta, design).log_prob(outcome)

    return Model(
        prior=LogNormal([1.0, 0.1, 20.0], math.sqrt(0.05)),
        simulate=simulate,
        design_space=times,
        log_likelihood=log_likelihood,
        theta_names=["k_a", "k_e", "volume"],
        design_names=["time"],
        outcome_names=["concentration"],
        units={"k_a": "1/h", "k_e": "1/h", "volume": "L", "time": "h", "concentration": "mg/L"},
    )
