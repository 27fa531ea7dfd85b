"""History encoders. Each takes in one (design, outcome) pair at a time, and embeds it once.

All are made alike: from the size of a pair's features, the sizes of the `hidden` layers that read
a pair, and the `width` of the encoding.
"""

import abc
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float, PyTree

from jidad.errors import JidadError
from jidad.networks.layers import MLP, Style, linear, sigmoid

Pair = Float[Array, " features"]
Summary = Float[Array, " width"]


class Encoder(nnx.Module, abc.ABC):
    """A fold over a history. The state is any tree of arrays whose shapes never change.

    Attributes:
        width: the size of a summary.
    """

    width: int

    def initial(self) -> PyTree:
        """The state of an empty history."""
        return jnp.zeros(self.width, jnp.float32)

    @abc.abstractmethod
    def update(self, state: PyTree, pair: Pair) -> PyTree:
        """The state after one more pair."""

    def summarise(self, state: PyTree) -> Summary:
        return state


class Recurrent(Encoder):
    """A state that moves towards a candidate, by a gate. Both read the state and the new pair."""

    def __init__(
        self,
        features: int,
        hidden: Sequence[int],
        width: int,
        *,
        rngs: nnx.Rngs,
        style: Style = "silu",
    ) -> None:
        self.width = width
        self.cell = MLP([width + features, *hidden, 2 * width], style=style, rngs=rngs)

    def update(self, state: Array, pair: Pair) -> Array:
        # Amplified, the pair's few features are not drowned by the state's many.
        gate, candidate = jnp.split(self.cell(jnp.concatenate([state, 3 * pair])), 2)
        return state + sigmoid(gate - 1) * (candidate - state)


class Pooling(Encoder):
    """The sum of the pairs' embeddings, which ignores their order (Foster et al., 2021)."""

    def __init__(
        self,
        features: int,
        hidden: Sequence[int],
        width: int,
        *,
        rngs: nnx.Rngs,
        style: Style = "silu",
    ) -> None:
        self.width = width
        self.embed = MLP([features, *hidden, width], style=style, rngs=rngs)

    def update(self, state: Array, pair: Pair) -> Array:
        return state + self.embed(pair)


class LSTM(Pooling):
    """Two LSTM layers over the pairs' embeddings, for experiments whose order matters."""

    def __init__(
        self,
        features: int,
        hidden: Sequence[int],
        width: int,
        *,
        rngs: nnx.Rngs,
        style: Style = "silu",
    ) -> None:
        super().__init__(features, hidden, width, style=style, rngs=rngs)
        self.gates = nnx.List(
            [linear(2 * width, 4 * width, style=style, rngs=rngs) for _ in range(2)]
        )

    def initial(self) -> Float[Array, "layer 2 width"]:
        return jnp.zeros((len(self.gates), 2, self.width), jnp.float32)

    def update(self, state: Array, pair: Pair) -> Array:
        x, updated = self.embed(pair), []
        for gates, (cell, output) in zip(self.gates, state, strict=True):
            write, keep, candidate, show = jnp.split(gates(jnp.concatenate([x, output])), 4)
            cell = sigmoid(keep) * cell + sigmoid(write) * jnp.tanh(candidate)
            x = sigmoid(show) * jnp.tanh(cell)
            updated.append([cell, x])
        return jnp.array(updated)

    def summarise(self, state: Array) -> Summary:
        return state[-1, 1]


class Concatenation(Encoder):
    """The pairs' embeddings side by side, with zeros for the steps to come."""

    def __init__(
        self,
        features: int,
        hidden: Sequence[int],
        width: int,
        *,
        horizon: int,
        rngs: nnx.Rngs,
        style: Style = "silu",
    ) -> None:
        self.shape, self.width = (horizon, width), horizon * width
        self.embed = MLP([features, *hidden, width], style=style, rngs=rngs)

    def initial(self) -> tuple[Array, Array]:
        return jnp.zeros(self.shape, jnp.float32), jnp.zeros((), jnp.int32)

    def update(self, state: tuple[Array, Array], pair: Pair) -> tuple[Array, Array]:
        rows, count = state
        return jnp.where(jnp.arange(len(rows))[:, None] == count, self.embed(pair), rows), count + 1

    def summarise(self, state: tuple[Array, Array]) -> Summary:
        return state[0].ravel()


class Attention(Concatenation):
    """Two blocks of self-attention, then a sum, which ignores the order (Ivanova et al., 2021)."""

    def __init__(
        self,
        features: int,
        hidden: Sequence[int],
        width: int,
        *,
        horizon: int,
        rngs: nnx.Rngs,
        style: Style = "silu",
        heads: int = 8,
    ) -> None:
        if width % heads:
            raise JidadError(f"Attention needs a width that its {heads} heads divide; got {width}.")
        super().__init__(features, hidden, width, horizon=horizon, style=style, rngs=rngs)
        self.width = width
        self.blocks = nnx.List([_Block(width, heads, style, rngs) for _ in range(2)])
        self.output = linear(width, width, style=style, rngs=rngs)

    def summarise(self, state: tuple[Array, Array]) -> Summary:
        rows, count = state
        seen = jnp.arange(len(rows)) < count
        for block in self.blocks:
            rows = block(rows, seen)
        # The sum of a linear layer's outputs, with the layer applied once.
        mean = jnp.where(seen[:, None], rows, 0).sum(axis=0) / jnp.maximum(count, 1)
        return count * self.output(mean)


class _Block(nnx.Module):
    def __init__(self, width: int, heads: int, style: Style, rngs: nnx.Rngs) -> None:
        self.heads = heads
        self.project = linear(width, 3 * width, style=style, rngs=rngs)
        self.merge = linear(width, width, style=style, rngs=rngs)
        self.mlp = MLP([width] * 3, style=style, rngs=rngs)
        self.norms = nnx.List([nnx.LayerNorm(width, epsilon=1e-5, rngs=rngs) for _ in range(2)])

    def __call__(self, rows: Float[Array, "step width"], seen: Bool[Array, " step"]) -> Array:
        query, key, value = self.project(rows).reshape(len(rows), 3, self.heads, -1).swapaxes(0, 1)
        logits = jnp.einsum("qhd,khd->hqk", query, key) * query.shape[-1] ** -0.5
        weights = jax.nn.softmax(jnp.where(seen, logits, -1e9))
        attended = jnp.einsum("hqk,khd->qhd", weights, value).reshape(rows.shape)
        rows = self.norms[0](rows + self.merge(attended))
        return self.norms[1](rows + self.mlp(rows))
