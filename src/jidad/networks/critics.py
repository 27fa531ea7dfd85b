"""Critics that embed histories and parameters apart, so that a matrix product scores all pairs."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jidad.networks.anchors import Baseline
from jidad.networks.encoders import Summaries, Summary
from jidad.networks.layers import MLP, Style
from jidad.problem.coordinates import Coordinates, Z, Zs


class Critic(nnx.Module):
    """The paper's critic: the dot product of a history's embedding and a parameter's.

    Args:
        history_sizes: the layers from a summary to its embedding.
        theta_sizes: the layers from z, the flat and standardised theta, to an embedding as large.
        rngs: the source of the starting weights.
        style: "silu" for jidad's layers, or "relu" for the paper's.

    Example:
        >>> from flax import nnx
        >>> critic = jidad.networks.Critic([8, 8], [3, 8], rngs=nnx.Rngs(0))
        >>> critic(jnp.ones((2, 8)), jnp.ones((5, 3))).shape  # 2 histories by 5 parameters
        (2, 5)
    """

    def __init__(
        self,
        history_sizes: Sequence[int],
        theta_sizes: Sequence[int],
        *,
        rngs: nnx.Rngs,
        style: Style = "silu",
    ) -> None:
        gain = 1.0 if style == "relu" else 0.1
        self.history_mlp = MLP(history_sizes, style=style, gain=gain, rngs=rngs)
        self.theta_mlp = MLP(theta_sizes, style=style, rngs=rngs)

    def __call__(self, summaries: Summaries, z: Zs) -> Float[Array, "histories count"]:
        """The score of each of the `summaries`, in rows, against each `z`, in columns."""
        return _products(jax.vmap(self.history_mlp)(summaries), jax.vmap(self.theta_mlp)(z))


class DistanceCritic(Critic):
    """A critic c(h) - |a(h) * (f(theta) - g(h))|^2, expanded into a dot product.

    It sharpens by raising one number, log a, where a plain dot product must grow all its weights.
    The features f are z itself and `embedding` learnt ones. Its exponential is summed over the
    orderings of interchangeable parameters.

    Args:
        coordinates: those of z.
        history_sizes: the layers from a summary to the last hidden one.
        theta_hidden: the hidden layers from z to its learnt features.
        embedding: how many of those there are.
        anchored: how many numbers at the end of a summary are anchors' positions.
        rngs: the source of the starting weights.

    Example:
        >>> from flax import nnx
        >>> coordinates, rngs = run.task.coordinates, nnx.Rngs(0)
        >>> critic = jidad.networks.DistanceCritic(coordinates, [8, 8], [8], 2, rngs=rngs)
        >>> critic(jnp.ones((2, 8)), jnp.ones((5, coordinates.size))).shape
        (2, 5)
    """

    def __init__(
        self,
        coordinates: Coordinates,
        history_sizes: Sequence[int],
        theta_hidden: Sequence[int],
        embedding: int,
        *,
        rngs: nnx.Rngs,
        anchored: int = 0,
    ) -> None:
        self.size, self.embedding = coordinates.size, embedding
        self.coordinates, self.orderings = coordinates, coordinates.orderings
        self.baseline = Baseline(anchored, self.size) if anchored else None
        outputs = 1 + 2 * embedding + self.size * (2 + bool(anchored))
        super().__init__(
            [*history_sizes, outputs], [self.size, *theta_hidden, embedding], rngs=rngs
        )

    def __call__(self, summaries: Summaries, z: Zs) -> Float[Array, "histories count"]:
        histories = jax.vmap(self._embed_history)(summaries)
        thetas = (jax.vmap(self._embed_theta)(z[:, order]) for order in map(list, self.orderings))
        return functools.reduce(jnp.logaddexp, (_products(histories, part) for part in thetas))

    def _embed_history(self, summary: Summary) -> Array:
        count = self.size + self.embedding
        ends = [1, 1 + self.size, 1 + count, 1 + 2 * count]
        height, mean, learnt, log_scale, gates = jnp.split(self.history_mlp(summary), ends)
        center = jnp.append(self.baseline(summary, mean, gates) if self.baseline else mean, learnt)
        weight = jnp.exp(10 * jnp.tanh(log_scale / 5)) / count
        rest = 3 * height - jnp.sum(weight * center**2)
        return jnp.concatenate([-weight, 2 * weight * center, rest])

    def _embed_theta(self, z: Z) -> Array:
        z = self.coordinates.levelled(z)
        features = jnp.append(z, self.theta_mlp(2 * z))
        return jnp.concatenate([features**2, features, jnp.ones(1, features.dtype)])


def _products(histories: Array, thetas: Array) -> Float[Array, "histories count"]:
    # Scores are small differences of large terms, and accelerators round products by default.
    return jnp.matmul(histories, thetas.T, precision="highest")
