"""Anchors: a few points of the design space that a reader keeps beside its encoder's state.

Good policies often close in on something, so that late designs differ in their third digit. That
is finer than the noise that training leaves in a network's weights. An anchor passes through no
weights: networks only say how far to move it, and give designs and estimates as offsets from it.
"""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jidad.networks.encoders import Summary
from jidad.networks.layers import linear, sigmoid
from jidad.problem.spaces import DesignSpace

Positions = Float[Array, "design count"]  # unconstrained, with designs flattened
Free = Float[Array, " design"]

_RESOLUTION = 0.02  # offsets much smaller than this look alike
_RELUCTANCE = 2  # at a logit of 0, an anchor weighs exp(-2) times as much as a proposed design
_REACH = 9.0  # an anchor that is pushed away at every step would otherwise run off exponentially


class Anchors(nnx.Module):
    """Points of a design space that move as a history is read. Give them to a `Reader`.

    Args:
        space: the design space, over which they start scattered.
        count: the number of anchors.
        width: the size of the encoder's summaries, which decide how they move.
        rngs: the source of the starting positions and weights.

    Example:
        >>> from flax import nnx
        >>> anchors = jidad.networks.Anchors(jidad.Unbounded(2), 4, 8, rngs=nnx.Rngs(0))
        >>> anchors.moved(anchors.initial[...], jnp.zeros(2), jnp.ones(8)).shape
        (2, 4)
    """

    def __init__(self, space: DesignSpace, count: int, width: int, *, rngs: nnx.Rngs) -> None:
        self.count = count
        # Anchors that start together tend to follow one and the same thing.
        scattered = space.spread(rngs.params(), count).reshape(count, -1)
        self.initial = nnx.Param(scattered.T.astype(jnp.float32))
        self.gains = linear(width, 2 * count, style="silu", rngs=rngs)

    def moved(self, positions: Positions, free: Free, summary: Summary) -> Positions:
        """Each anchor goes part of the way towards a design, or away from it, or stays put.

        Args:
            positions: the anchors, one in each column.
            free: the latest design, unconstrained and flat.
            summary: the encoder's summary of the history.
        """
        size, direction = jnp.split(self.gains(summary), 2)
        gain = sigmoid(size - 2) * jnp.tanh(direction + 1)
        return jnp.clip(positions + gain * (free[:, None] - positions), -_REACH, _REACH)


def bearings(positions: Positions, free: Free) -> Float[Array, " features"]:
    """The direction and log distance of a design from each anchor."""
    offsets = free[:, None] - positions
    squares = _RESOLUTION**2 + jnp.sum(offsets**2, axis=0)
    return jnp.append(offsets * jax.lax.rsqrt(squares) / 2, jnp.log(squares) / 8)


def blend(positions: Positions, free: Free, logits: Float[Array, " count"]) -> Free:
    """A weighted mean of a proposed design and the anchors; at logits of 0, mostly the design."""
    weights = jnp.exp(12 * jnp.tanh((logits - _RELUCTANCE) / 12))
    return (free + jnp.sum(weights * positions, axis=1)) / (1 + weights.sum())


def unblended(positions: Positions, free: Free) -> Free:
    """The proposal that `blend` turns into `free`, at logits of 0."""
    weight = jnp.exp(12 * jnp.tanh(-_RELUCTANCE / 12))
    return free + weight * jnp.sum(free[:, None] - positions, axis=1)


class Baseline(nnx.Module):
    """An estimate of z that is linear in the `anchored` numbers at the end of a summary."""

    def __init__(self, anchored: int, size: int) -> None:
        self.slopes = nnx.Param(jnp.zeros((anchored, size), jnp.float32))

    def __call__(self, summary: Summary, offsets: Array, gates: Array) -> Array:
        """The estimate plus gated offsets, which have z's elements on their first axis."""
        slopes = self.slopes[...]
        # The factor lets slopes of order one be learnt as fast as a layer's smaller weights.
        estimate = 3 * jnp.matmul(summary[-len(slopes) :], slopes, precision="highest")
        return (estimate + 2 * sigmoid(gates.T) * offsets.T).T
