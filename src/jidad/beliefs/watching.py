"""Noticing a slip at the bench, by what a belief expected. No design is unusual to a belief."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jidad.networks import Memory, Networks
from jidad.problem.history import History

_FALSE_ALARMS = 0.002  # in an experiment, at most


class Expectations(NamedTuple):
    """It stands where a network's `Reference` does, and needs no simulations."""

    @property
    def misfit(self) -> tuple[float, float]:
        """It asks for no higher limits on misfit than perfect predictions would."""
        return 0.0, 0.0

    def start(self, networks: Networks) -> None:
        return None

    def compare(
        self, networks: Networks, kept: None, memory: Memory, design: Array, outcome: Array
    ) -> tuple[None, Array, Array, Array]:
        likelihood, draws = networks.likelihood, memory.state.draws
        assert likelihood is not None
        weights = jax.nn.softmax(draws.log_weights)
        shares = likelihood.nearness(draws.embedding, weights, History(design, outcome))
        outliers = shares < min(_FALSE_ALARMS / (likelihood.task.horizon * outcome.size), 1e-4)
        believed = History(design, jnp.where(outliers.reshape(outcome.shape), jnp.nan, outcome))
        ranks = likelihood.ranks(draws.embedding, weights, believed, memory.step)
        # The draws learn only when a stage closes, so its later readings err as its first did.
        ranks = jnp.where(
            jnp.asarray(likelihood.task.stages.place == 0)[memory.step], ranks, jnp.nan
        )
        return None, jnp.array(False), outliers, ranks
