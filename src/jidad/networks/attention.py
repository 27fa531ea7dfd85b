"""The paper's self-attention encoder, laid out for the short histories that it reads."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float

from jidad.errors import JidadError
from jidad.networks.encoders import Concatenation, Summary
from jidad.networks.layers import MLP, Style, linear

_LENGTHS = 5  # of history that a policy's attention is compiled for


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

    def summarise_in_step(self, state: tuple[Array, Array]) -> Summary:
        """Attends to few more rows than have been seen, which halves the work of a rollout."""
        rows, count = state
        stride = -(-len(rows) // _LENGTHS)

        def first(length: int, rows: Array) -> Summary:
            return self.summarise((rows[:length], count))

        # Without the checkpoint, each branch would store zeros for the insides of all the others.
        branches = [
            jax.checkpoint(functools.partial(first, length), prevent_cse=False)
            for length in range(stride, len(rows) - 1 + stride, stride)
        ]
        empty = [lambda rows: jnp.zeros(self.width, rows.dtype)]
        return jax.lax.switch(-(-count // stride), empty + branches, rows)


class _Block(nnx.Module):
    def __init__(self, width: int, heads: int, style: Style, rngs: nnx.Rngs) -> None:
        self.heads = heads
        self.projections = nnx.List([linear(width, width, style=style, rngs=rngs) for _ in "qkv"])
        self.merge = linear(width, width, style=style, rngs=rngs)
        self.mlp = MLP([width] * 3, style=style, rngs=rngs)
        self.norms = nnx.List([nnx.LayerNorm(width, epsilon=1e-5, rngs=rngs) for _ in range(2)])

    def __call__(self, rows: Float[Array, "step width"], seen: Bool[Array, " step"]) -> Array:
        query, key, value = (p(rows).reshape(len(rows), -1, self.heads) for p in self.projections)
        logits = _product(query, key.swapaxes(0, 1)) * query.shape[1] ** -0.5
        weights = jax.nn.softmax(jnp.where(seen[:, None], logits, -1e9), axis=1)
        attended = _product(weights, value).reshape(rows.shape)
        rows = self.norms[0](rows + self.merge(attended))
        return self.norms[1](rows + self.mlp(rows))


@jax.custom_vjp
def _product(a: Float[Array, "i k head"], b: Float[Array, "k j head"]) -> Float[Array, "i j head"]:
    """A matrix product for each head. As a sum, tiny ones run faster on a CPU than as a dot."""
    return jnp.sum(a[:, :, None] * b, axis=1)


def _product_gradients(inputs: tuple[Array, Array], gradient: Array) -> tuple[Array, Array]:
    a, b = inputs
    return _product(gradient, b.swapaxes(0, 1)), _product(a.swapaxes(0, 1), gradient)


_product.defvjp(lambda a, b: (_product(a, b), (a, b)), _product_gradients)
