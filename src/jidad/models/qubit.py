"""Measuring a qubit's frequency by Ramsey interferometry."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jidad.errors import require_count
from jidad.models.catalogue import built_in
from jidad.models.distributions import require_distrax
from jidad.problem.costs import Cost
from jidad.problem.model import Model
from jidad.problem.spaces import Box


@built_in("ramsey", horizon=125)
def ramsey(coherence: int = 100, overhead: int = 0) -> Model:
    """A qubit that precesses at an unknown frequency, and slowly forgets its phase.

    Theta is the `frequency`, which is uniform from 0 to 1 radian per unit of time. A design is a
    `wait` from 0.5 to 200 units, and the outcome is `True` if the qubit is then found as it was
    prepared. A long wait measures finely, but cannot tell apart frequencies whose phases differ by
    whole turns.

    Args:
        coherence: the time T2, in which the fringes fade by a factor of e.
        overhead: the time that a shot takes beside its wait. The two together are its cost.

    Example:
        >>> jidad.models.ramsey(coherence=10).design_names
        ['wait']
    """
    require_count("coherence", coherence)
    require_count("overhead", overhead, least=0)

    def fringe(frequency: Array, wait: Array) -> Array:
        return jnp.exp(-wait / coherence) * jnp.cos(frequency * wait)

    def simulate(key: PRNGKeyArray, theta: Array, design: Array) -> Array:
        return jax.random.bernoulli(key, (1 + fringe(theta, design)) / 2)

    def log_likelihood(outcome: Array, theta: Array, design: Array) -> Array:
        return jnp.log((1 + jnp.where(outcome, 1, -1) * fringe(theta, design)) / 2)

    return Model(
        prior=require_distrax().Uniform(0.0, 1.0),
        simulate=simulate,
        design_space=Box(0.5, 200.0, log=True),
        log_likelihood=log_likelihood,
        theta_names=["frequency"],
        design_names=["wait"],
        outcome_names=["unchanged"],
        cost=Cost(each=overhead, per_unit={"wait": 1.0}),
    )
