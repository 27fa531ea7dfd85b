"""Separable critics: one matrix product scores every history against every parameter."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jidad.coordinates import Z
from jidad.networks.encoders import Summary
from jidad.networks.layers import MLP, Style


class Critic(nnx.Module):
    """The paper's critic: the dot product of a history's embedding and a parameter's.

    Args:
        history_sizes: the layers from a summary to the last hidden one.
        theta_sizes: likewise from z.
        embedding: the size of each embedding.
    """

    def __init__(
        self,
        history_sizes: Sequence[int],
        theta_sizes: Sequence[int],
        embedding: int,
        *,
        rngs: nnx.Rngs,
        style: Style = "silu",
    ) -> None:
        outputs = self._history_outputs(embedding)
        gain = 1.0 if style == "relu" else 0.1
        self.history_mlp = MLP([*history_sizes, outputs], style=style, gain=gain, rngs=rngs)
        self.theta_mlp = MLP([*theta_sizes, embedding], style=style, rngs=rngs)

    def __call__(
        self, summaries: Float[Array, "histories width"], z: Float[Array, "parameters size"]
    ) -> Float[Array, "histories parameters"]:
        histories, thetas = jax.vmap(self.embed_history)(summaries), jax.vmap(self.embed_theta)(z)
        # Scores are small differences of large terms, and accelerators round products by default.
        return jnp.matmul(histories, thetas.T, precision="highest")

    def embed_history(self, summary: Summary) -> Array:
        return self.history_mlp(summary)

    def embed_theta(self, z: Z) -> Array:
        return self.theta_mlp(z)

    @staticmethod
    def _history_outputs(embedding: int) -> int:
        return embedding


class DistanceCritic(Critic):
    """A critic c(h) - |a(h) * (f(theta) - g(h))|^2, expanded into a dot product.

    It sharpens by raising one number, log a, where a plain dot product must grow all its weights.
    And no score exceeds c(h), which keeps NWJ's exponential in check.
    """

    def embed_history(self, summary: Summary) -> Array:
        outputs = self.history_mlp(summary)
        height, (center, log_scale) = 3 * outputs[0], jnp.split(outputs[1:], 2)
        weight = jnp.exp(8 * jnp.tanh(log_scale / 4)) / len(center)
        rest = height - jnp.sum(weight * center**2)
        return jnp.concatenate([-weight, 2 * weight * center, rest[None]])

    def embed_theta(self, z: Z) -> Array:
        features = self.theta_mlp(2 * z)
        return jnp.concatenate([features**2, features, jnp.ones(1, features.dtype)])

    @staticmethod
    def _history_outputs(embedding: int) -> int:
        return 2 * embedding + 1
