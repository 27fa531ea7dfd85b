"""Finding a sensory threshold with the Weibull function of QUEST+ (Watson, 2017)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.errors import JidadError, require_count
from jidad.models.catalogue import built_in
from jidad.models.distributions import require_distrax
from jidad.problem.history import Theta
from jidad.problem.model import Model
from jidad.problem.spaces import Choice


@built_in("weibull", horizon=40)
def weibull(choices: int = 2) -> Model:
    """QUEST+'s psychometric function, with its names, and with intensities in log10 units.

    The chance of a correct answer is `1 - lapse_rate - (1 - lower_asymptote - lapse_rate) *
    exp(-10 ** (slope * (intensity - threshold)))`. The priors are uniform: `threshold` from -2 to
    0, `slope` from 2 to 5, and `lapse_rate` from 0 to 0.04. A design is one of 41 intensities from
    -2 to 0, and the outcome is `True` for a correct answer.

    Args:
        choices: the alternatives in a forced choice, which fix `lower_asymptote` at one over their
            number. With 0 the task is yes or no, and it is a fourth unknown, from 0 to 0.1.

    Example:
        >>> list(jidad.models.weibull().prior)
        ['threshold', 'slope', 'lapse_rate']
    """
    require_count("choices", choices, least=0)
    if choices == 1:
        raise JidadError("choices must be 2 or more for a forced choice, or 0 for yes or no.")

    def chances(theta: Theta, intensity: Array) -> tuple[Array, Array]:
        """Those of each answer are worked out apart, to keep a small one exact."""
        floor = 1 / choices if choices else theta["lower_asymptote"]
        span = 1 - floor - theta["lapse_rate"]
        strength = 10.0 ** (theta["slope"] * (intensity - theta["threshold"]))
        return floor - span * jnp.expm1(-strength), theta["lapse_rate"] + span * jnp.exp(-strength)

    def simulate(key: PRNGKeyArray, theta: Theta, design: Array) -> Array:
        return jax.random.bernoulli(key, chances(theta, design)[0])

    def log_likelihood(outcome: Array, theta: Theta, design: Array) -> Array:
        return jnp.log(jnp.maximum(jnp.where(outcome, *chances(theta, design)), 1e-30))

    ranges = {"threshold": (-2.0, 0.0), "slope": (2.0, 5.0), "lapse_rate": (0.0, 0.04)}
    ranges |= {} if choices else {"lower_asymptote": (0.0, 0.1)}
    return Model(
        prior={name: require_distrax().Uniform(*ends) for name, ends in ranges.items()},
        simulate=simulate,
        design_space=Choice(np.arange(-40, 1) / 20),
        log_likelihood=log_likelihood,
        design_names=["intensity"],
        outcome_names=["response"],
    )
