"""The paper's self-attention encoder, laid out for the short histories that it reads."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float

from jidad.errors import JidadError
from jidad.networks.encoders import Concatenation, Pair, Summary
from jidad.networks.layers import Style, dense, linear

Rows = Float[Array, "step width"]

# A policy's attention is compiled for so many lengths of history. More would pad less, but each
# takes seconds to compile.
_LENGTHS = 5


class Attention(Concatenation):
    """Two blocks of self-attention, then a sum, which ignores the order (Ivanova et al., 2021).

    Args:
        features: the size of a pair, which `Reader.features` gives.
        hidden: the sizes of the hidden layers that read a pair.
        width: the size of an embedding, and of the summary.
        horizon: the most pairs that a history may have.
        rngs: the source of the starting weights.
        style: "silu" for jidad's layers, or "relu" for the paper's.
        heads: the number of attention heads, which must divide `width`.

    Example:
        >>> from flax import nnx
        >>> encoder = jidad.networks.Attention(3, [8], 8, horizon=5, heads=2, rngs=nnx.Rngs(0))
        >>> state = encoder.update(encoder.initial(), jnp.ones(3))
        >>> jax.jit(lambda state: encoder.summarise(state))(state).shape
        (8,)
    """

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
        self.blocks = nnx.List([_Block(width, heads, rngs) for _ in range(2)])
        self.output = linear(width, width, style=style, rngs=rngs)

    def update(self, state: tuple[Array, Array], pair: Pair) -> tuple[Array, Array]:
        # To embed a pair again costs a gradient less than to store the hidden layers of each step.
        append = functools.partial(Concatenation.update, self)
        return jax.checkpoint(append, prevent_cse=False)(state, pair)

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
        longest = len(rows) - 1
        lengths = sorted({-(-longest * part // _LENGTHS) for part in range(_LENGTHS + 1)})

        def first(length: int, rows: Rows) -> Summary:
            if not length:
                return jnp.zeros(self.width, rows.dtype)
            return self.summarise((rows[:length], count))

        # Without the checkpoint, each branch would store zeros for the insides of all the others.
        branches = [jax.checkpoint(functools.partial(first, n), prevent_cse=False) for n in lengths]
        return jax.lax.switch(jnp.sum(count > jnp.array(lengths)), branches, rows)


class _Block(nnx.Module):
    """The authors' block, with their starting weights. No layer follows the joining of heads."""

    def __init__(self, width: int, heads: int, rngs: nnx.Rngs) -> None:
        self.heads = heads
        square = functools.partial(nnx.Linear, width, width, rngs=rngs)
        glorot = nnx.initializers.normal((2 / (width + width // heads)) ** 0.5)  # for one head
        self.query = square(kernel_init=glorot)
        self.key, self.value = (square(kernel_init=glorot, use_bias=False) for _ in range(2))
        self.hidden, self.output = (
            square(kernel_init=nnx.initializers.he_uniform()) for _ in range(2)
        )
        self.norms = nnx.List([nnx.LayerNorm(width, epsilon=1e-5, rngs=rngs) for _ in range(2)])

    @jax.jit  # so that all blocks share one trace
    def __call__(self, rows: Rows, seen: Bool[Array, " step"]) -> Rows:
        split = len(rows), -1, self.heads
        query, key, value = (
            dense(layer, rows).reshape(split) for layer in (self.query, self.key, self.value)
        )
        logits = _product(query, key.swapaxes(0, 1)) * query.shape[1] ** -0.5
        weights = _softmax(jnp.where(seen[:, None], logits, -1e9))
        rows = self.norms[0]((rows.reshape(split) + _product(weights, value)).reshape(rows.shape))
        return self.norms[1](rows + dense(self.output, jax.nn.relu(dense(self.hidden, rows))))


def _softmax(logits: Float[Array, "i j head"]) -> Float[Array, "i j head"]:
    weights = _exp(logits - jax.lax.stop_gradient(logits).max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


@jax.custom_jvp
def _exp(x: Array) -> Array:
    """`jnp.exp`, which training takes of a flat array: XLA vectorises it along long axes only."""
    return jnp.exp(x)


@_exp.defjvp
def _exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    value = jnp.exp(jax.lax.optimization_barrier(x.ravel())).reshape(x.shape)
    return value, value * tangent


@jax.custom_jvp
def _product(a: Float[Array, "i k head"], b: Float[Array, "k j head"]) -> Float[Array, "i j head"]:
    """A matrix product for each head. As a sum, tiny ones run faster on a CPU than as a dot."""
    return jnp.sum(a[:, :, None] * b, axis=1)


@_product.defjvp
def _product_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Each term has its own order of axes, so that its transpose is a `_product` too.

    With one order for all, XLA would share their broadcasts, and so write them out in full.
    """
    (a, b), (da, db) = primals, tangents
    (i, k, heads), j = a.shape, b.shape[1]
    spread, ijk, kij = jax.lax.broadcast_in_dim, (i, j, k, heads), (k, i, j, heads)
    by_a = spread(da, ijk, (0, 2, 3)) * spread(b.swapaxes(0, 1), ijk, (1, 2, 3))
    by_b = spread(a.swapaxes(0, 1), kij, (0, 1, 3)) * spread(db, kij, (0, 2, 3))
    return _product(a, b), by_a.sum(axis=2) + by_b.sum(axis=0)
