"""Driving a pendulum to learn its mass and length, with the settings of Kerrigan et al. (2026)."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.models.catalogue import built_in
from jidad.models.normal import LogNormal, Normal
from jidad.problem.history import History
from jidad.problem.model import StatefulModel
from jidad.problem.spaces import Box

GRAVITY = 9.81
DAMPING = 0.1
STEP = 0.05  # seconds
NOISE = math.sqrt(STEP * 0.01)


@built_in("pendulum", horizon=50)
def pendulum() -> StatefulModel:
    """A pendulum of unknown `mass` and `length`, which starts at rest.

    A design is a torque from -1 to 1, and the outcome is the angle and velocity 0.05 s later.

    Example:
        >>> jidad.models.pendulum().outcome_names
        ['angle', 'velocity']
    """

    def simulate(
        key: PRNGKeyArray, theta: Array, design: Array, state: Array
    ) -> tuple[Array, Array]:
        state = jnp.stack(_euler_step(theta, design, *state)) + NOISE * jax.random.normal(key, (2,))
        return state, state

    def log_likelihood(history: History, theta: Array) -> Array:
        before = jnp.concatenate([jnp.zeros((1, 2)), history.outcomes[:-1]])
        means = _euler_step(theta, history.designs, *before.T)
        angle, velocity = (
            Normal(mean, NOISE).log_prob(seen)
            for mean, seen in zip(means, history.outcomes.T, strict=True)
        )
        return jnp.sum(angle + velocity)

    return StatefulModel(
        prior=LogNormal([1.0, 1.0], 0.1),
        initial_state=lambda key, theta: jnp.zeros(2),
        simulate=simulate,
        design_space=Box(-1.0, 1.0),
        log_likelihood=log_likelihood,
        theta_names=["mass", "length"],
        design_names=["torque"],
        outcome_names=["angle", "velocity"],
        units={"mass": "kg", "length": "m", "torque": "N m", "angle": "rad", "velocity": "rad/s"},
    )


def _euler_step(
    theta: Float[Array, " 2"], torque: Array, angle: Array, velocity: Array
) -> tuple[Array, Array]:
    mass, length = theta
    drive = (torque - DAMPING * velocity) / (mass * length**2)
    acceleration = 3 * (drive - GRAVITY / (2 * length) * jnp.sin(angle))
    return angle + STEP * velocity, velocity + STEP * acceleration
