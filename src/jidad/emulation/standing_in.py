"""A learnt likelihood as a simulator, for a model whose own cannot run in a compiled program."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jidad.emulation.emulator import Surrogate, encode
from jidad.emulation.likelihood import Embedding, LearntLikelihood
from jidad.problem.history import History, Theta


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StandIn(Surrogate):
    """Its state is theta's embedding."""

    likelihood: LearntLikelihood

    def reset(self, key: PRNGKeyArray | None, theta: Theta) -> Embedding:
        z, known = encode(self.likelihood.task, theta)
        return self.likelihood.embed(z[:, None], known)

    def advance(
        self, key: PRNGKeyArray, theta: Theta, design: Array, state: Embedding
    ) -> tuple[Array, Embedding]:
        shape = 2, len(self.likelihood.task.outcome_columns), 1
        noise = jax.random.normal(key, shape, jnp.float32)
        return self.likelihood.outcomes(state, design, noise)[0], state

    def log_likelihood_terms(self, history: History, theta: Theta) -> Array:
        return self.likelihood.log_probs(self.reset(None, theta), history)[:, 0]
