"""Multilayer perceptrons. Networks compute in 32 bits, whatever the simulator uses."""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

# The paper's layers are ReLUs that start as PyTorch's do; ours are SiLUs that keep unit variance.
Style = Literal["silu", "relu"]


@jax.custom_jvp
def silu(x: Array) -> Array:
    """`jax.nn.silu`, but with one tanh and one saved slope, which is quicker on a CPU."""
    return x * sigmoid(x)


@silu.defjvp
def _silu_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    gate = sigmoid(x)
    return x * gate, tangent * (gate * (1 + x * (1 - gate)))


def sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * jnp.tanh(0.5 * x)


def linear(
    inputs: int, outputs: int, *, style: Style, rngs: nnx.Rngs, gain: float = 1.0
) -> nnx.Linear:
    limit = gain * ((1 if style == "relu" else 3) / inputs) ** 0.5

    def uniform(key: PRNGKeyArray, shape: Sequence[int], dtype: Any = jnp.float32) -> Array:
        return jax.random.uniform(key, shape, dtype, -limit, limit)

    kernel_init: Any = uniform
    bias_init = kernel_init if style == "relu" else nnx.initializers.zeros
    return nnx.Linear(inputs, outputs, kernel_init=kernel_init, bias_init=bias_init, rngs=rngs)


def dense(layer: nnx.Linear, x: Array) -> Array:
    """`layer(x)`, with a gradient that a CPU finds sooner for batches as large as the paper's.

    The kernel's gradient is the transpose of a product. The barrier keeps XLA from moving that
    transpose to the operands, which its fast matrix library would then not take.
    """
    products = jnp.inner(x, jax.lax.optimization_barrier(layer.kernel[...].T))
    return products if layer.bias is None else products + layer.bias[...]


class MLP(nnx.Module):
    """A multilayer perceptron, whose last layer is linear.

    Args:
        sizes: the size of the input, of each hidden layer, and of the output.
        rngs: the source of the starting weights.
        style: "silu" for jidad's layers, or "relu" for the paper's.
        gain: a factor on the last layer's starting weights.

    Example:
        >>> from flax import nnx
        >>> jidad.networks.MLP([3, 8, 8], rngs=nnx.Rngs(0))(jnp.ones(3)).shape
        (8,)
    """

    def __init__(
        self, sizes: Sequence[int], *, rngs: nnx.Rngs, style: Style = "silu", gain: float = 1.0
    ) -> None:
        self.style = style
        *hidden, last = itertools.pairwise(sizes)
        layers = [linear(*pair, style=style, rngs=rngs) for pair in hidden]
        self.layers = nnx.List([*layers, linear(*last, style=style, rngs=rngs, gain=gain)])

    def __call__(self, x: Array) -> Array:
        apply, activate = _STYLES[self.style]
        *hidden, last = self.layers
        for layer in hidden:
            x = activate(apply(layer, x))
        return apply(last, x)


_STYLES: dict[Style, tuple[Callable[[nnx.Linear, Array], Array], Callable[[Array], Array]]] = {
    "silu": (operator.call, silu),
    "relu": (dense, jax.nn.relu),
}
