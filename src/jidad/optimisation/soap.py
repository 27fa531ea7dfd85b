"""SOAP (Vyas et al., 2024): Adam, in the axes along which a matrix's gradients vary independently.

A network's inputs are correlated, and so are the errors of its outputs. Adam scales each weight on
its own, and so must go at the pace of the steepest mixture of them. In these axes it need not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

Stack = Float[Array, "count size size"]
Sides = Float[Array, "2 count size size"]  # for the rows, and for the columns

_RIDGE = 1e-5  # keeps the axes along which no gradient varies, such as those of padding


class SoapState(NamedTuple):
    adam: optax.ScaleByAdamState  # in the rotated axes
    covariances: Sides
    axes: Sides  # one in each row


def scale_by_soap(memory: float = 0.95, period: int = 32) -> optax.GradientTransformation:
    """For a tree with one array, which is a stack of square matrices.

    Args:
        memory: the share of the gradient's second moments that each step keeps.
        period: the steps between changes of axes, which cost several steps' work.
    """
    adam = optax.scale_by_adam(b2=memory, nesterov=True)

    def init(params: Any) -> SoapState:
        (stack,) = jax.tree.leaves(params)
        axes = jnp.broadcast_to(jnp.eye(stack.shape[-1], dtype=stack.dtype), (2, *stack.shape))
        return SoapState(adam.init(stack), jnp.zeros_like(axes), axes)

    def update(updates: Any, state: SoapState, params: Any = None) -> tuple[Any, SoapState]:
        (gradients,), tree = jax.tree.flatten(updates)
        both = jnp.stack([gradients, gradients.mT])
        covariances = optax.incremental_update(both @ both.mT, state.covariances, 1 - memory)
        due = state.adam.count % period == 0
        axes, mean = jax.lax.cond(
            due, _realigned, lambda _, *kept: kept, covariances, state.axes, state.adam.mu
        )
        scaled, moments = adam.update(_into(axes, gradients), state.adam._replace(mu=mean))
        direction = jax.tree.unflatten(tree, [_out_of(axes, scaled)])
        return direction, SoapState(moments, covariances, axes)

    return optax.GradientTransformation(init, update)


def _realigned(covariances: Sides, axes: Sides, mean: Stack) -> tuple[Sides, Stack]:
    """The axes, moved towards the eigenvectors by orthogonal iteration; and `mean` in them."""
    # Unlike a full decomposition, this keeps the axes in order, so each keeps its second moment.
    sizes = jnp.trace(covariances, axis1=-2, axis2=-1)[..., None, None]
    new = _orthonormal(axes @ covariances / (sizes + 1e-30) + _RIDGE * axes)
    return new, _into(new, _out_of(axes, mean))


def _orthonormal(rows: Sides) -> Sides:
    """Gram-Schmidt. LAPACK's QR is no faster, and two programs that call it at once can hang."""

    def add(index: Array, done: Sides) -> Sides:
        row = rows[..., index, :]
        for _ in range(2):  # the second pass removes what rounding left of the first
            row -= jnp.vecmat(jnp.matvec(done, row), done)
        return done.at[..., index, :].set(row / jnp.linalg.norm(row, axis=-1, keepdims=True))

    with jax.default_matmul_precision("highest"):
        return jax.lax.fori_loop(0, rows.shape[-2], add, jnp.zeros_like(rows))


def _into(axes: Sides, stack: Stack) -> Stack:
    return axes[0] @ stack @ axes[1].mT


def _out_of(axes: Sides, stack: Stack) -> Stack:
    return axes[0].mT @ stack @ axes[1]
