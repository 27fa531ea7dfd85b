"""Finding hidden sources from the strength of their summed signal."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.errors import require_count
from jidad.models.catalogue import built_in
from jidad.models.normal import Normal
from jidad.problem.model import Model
from jidad.problem.spaces import Unbounded

BACKGROUND = 0.1
SATURATION = 1e-4  # the signal at a source is the inverse of this
NOISE = 0.5


def log_signal(
    theta: Float[Array, "sources dimensions"], design: Float[Array, " dimensions"]
) -> Float[Array, ""]:
    """The log of the noiseless signal, which falls with the square of the distance."""
    squared_distances = jnp.sum((theta - design) ** 2, axis=-1)
    return jnp.log(BACKGROUND + jnp.sum(1 / (SATURATION + squared_distances)))


@built_in("location-finding", horizon=10)
def location_finding(sources: int = 2, dimensions: int = 2) -> Model:
    """Hidden sources whose signals fall with distance (Foster et al., 2021).

    Theta holds the sources' positions, with a standard normal prior. A design is a place, and the
    outcome is the log of the total signal there, with noise.

    Args:
        sources: how many there are.
        dimensions: those of the space that they lie in.

    Example:
        >>> jidad.models.location_finding(sources=2, dimensions=3).design_names
        ['x1', 'x2', 'x3']
    """
    require_count("sources", sources)
    require_count("dimensions", dimensions)

    def simulate(key: PRNGKeyArray, theta: Array, design: Array) -> Array:
        return log_signal(theta, design) + NOISE * jax.random.normal(key)

    def log_likelihood(outcome: Array, theta: Array, design: Array) -> Array:
        return Normal(log_signal(theta, design), NOISE).log_prob(outcome)

    axes = [f"x{axis + 1}" for axis in range(dimensions)]
    return Model(
        prior=Normal(np.zeros((sources, dimensions)), 1.0),
        simulate=simulate,
        design_space=Unbounded(dimensions),
        log_likelihood=log_likelihood,
        interchangeable=True,
        theta_names=[f"source{source + 1}_{axis}" for source in range(sources) for axis in axes],
        design_names=axes,
        outcome_names=["log_signal"],
    )
