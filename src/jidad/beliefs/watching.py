"""Noticing a slip at the bench, by what a belief expected. No design is unusual to a belief."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jidad.emulation.likelihood import LearntLikelihood
from jidad.networks import Memory, Networks

_FALSE_ALARMS = 0.002  # in an experiment, at most


class Expectations(NamedTuple):
    """It stands where a network's `Reference` does, and needs no simulations."""

    def start(self) -> Array:
        return jnp.zeros(0, jnp.float32)

    def compare(
        self, networks: Networks, distances: Array, memory: Memory, design: Array, outcome: Array
    ) -> tuple[Array, Array, Array]:
        likelihood, draws = networks.likelihood, memory.state.draws
        assert isinstance(likelihood, LearntLikelihood)
        settings = likelihood.settings(draws.embedding, likelihood.read(design[None])[..., None])
        outcome = outcome.astype(jnp.float32).reshape(-1, 1, 1, 1)
        shares = likelihood.readings.nearness(settings, outcome, jax.nn.softmax(draws.log_weights))
        limit = min(_FALSE_ALARMS / (likelihood.task.horizon * len(outcome)), 1e-4)
        return distances, jnp.array(False), shares.ravel() < limit
