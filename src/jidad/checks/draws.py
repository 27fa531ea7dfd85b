"""Experiments with random designs, which the checks rerun with one thing changed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.checks.tracing import is_differentiable
from jidad.problem.coordinates import Coordinates
from jidad.problem.history import Theta
from jidad.problem.model import BaseModel, JaxModel
from jidad.rollouts.scan import replay
from jidad.runtime.compiling import LEAST_EFFORT, LOW_EFFORT, QUICK_TO_COMPILE, jit

PRIOR_DRAWS = 32_768


class Draws(NamedTuple):
    """Experiments with random designs, and a function that reruns them.

    Attributes:
        prior: many more draws of theta, of which `thetas` are the first.
    """

    keys: Array
    thetas: Theta
    designs: np.ndarray
    outcomes: np.ndarray
    rerun: Callable[..., Any]  # (keys, thetas, designs, weights) -> outcomes, gradients
    prior: Theta | None = None

    def outcomes_with(self, **changes: Any) -> np.ndarray:
        """The outcomes with other `keys`, `thetas` or `designs`."""
        return np.asarray(self._replace(**changes)._run(np.zeros(()))[0])

    def gradients(self, weights: np.ndarray, **changes: Any) -> np.ndarray:
        """The gradient in the designs of a sum of outcomes, whose elements `weights` lists flat."""
        weights = weights.reshape(weights.shape[:-1] + self.outcomes.shape[2:])
        return np.asarray(self._replace(**changes)._run(weights)[1])

    def _run(self, weights: np.ndarray) -> Any:
        # Weights of one shape and type, so that one compiled program serves every call.
        shape = self.designs.shape[:2] + self.outcomes.shape[2:]
        return self.rerun(*self[:3], np.broadcast_to(weights.astype(float), shape))


@functools.partial(jit, static_argnums=0, options=LOW_EFFORT)
def outcomes_and_gradients(
    model: JaxModel, keys: Array, thetas: Theta, designs: Array, weights: Array
) -> tuple[Array, Array]:
    """Histories' outcomes for given designs, and a weighted sum's gradient in those designs.

    The gradient is zero if JAX cannot differentiate the simulator.
    """
    if not is_differentiable(model):
        return _replay_each(model, keys, thetas, designs), jnp.zeros_like(designs)

    def total(designs: Array, key: PRNGKeyArray, theta: Theta, weights: Array) -> Any:
        outcomes = replay(key, model, theta, designs)
        return jnp.sum(weights * outcomes), outcomes

    each_its_own = jnp.ndim(weights) == 2 + _outcome_axes(model)
    each = jax.vmap(jax.grad(total, has_aux=True), (0, 0, 0, 0 if each_its_own else None))
    gradients, outcomes = each(designs, keys, thetas, weights)
    return outcomes, gradients


@functools.partial(jit, static_argnums=0, options=LOW_EFFORT)
def outcomes_of(model: JaxModel, keys: Array, thetas: Theta, designs: Array) -> Array:
    """Histories' outcomes for given designs."""
    return _replay_each(model, keys, thetas, designs)


def _replay_each(model: JaxModel, keys: Array, thetas: Theta, designs: Array) -> Array:
    return jax.vmap(lambda key, *given: replay(key, model, *given))(keys, thetas, designs)


def _outcome_axes(model: JaxModel) -> int:
    first = model.stated_form[0]
    return len(first.shape) if first.name is None else 1


def prior_draws(model: BaseModel) -> Theta:
    """Many draws, from a fixed key, so that no seed changes what is concluded from them."""
    return jax.device_get(_prior_draws(model))


@functools.partial(jit, options=QUICK_TO_COMPILE)
def _prior_draws(model: BaseModel) -> Theta:
    return model.sample_thetas(jax.random.key(0), PRIOR_DRAWS)


@functools.partial(jit, static_argnums=0, options=LEAST_EFFORT)
def encoded(coordinates: Coordinates, thetas: Theta) -> Array:
    return jax.vmap(coordinates.encode)(thetas)
