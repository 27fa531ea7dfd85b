"""Keeping one experiment's gradient from drowning those of the rest of its batch.

Each design moves all the later ones, so a long rollout is chaotic: now and then its gradient is
hundreds of times the usual size. Clipping the batch's sum would keep only that one's direction.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def clip_outliers(value: Array, most: float) -> Array:
    """The value. Under `vmap`, its gradient is at most `most` times the batch's typical size."""
    return value


def _backward(most: float, _: None, gradient: Array) -> tuple[Array]:
    size = jnp.sqrt(jnp.sum(gradient**2))
    return (gradient * jnp.where(size > 0, jnp.minimum(1, most * _typical(size) / size), 1),)


clip_outliers.defvjp(lambda value, most: (value, None), _backward)


@jax.custom_batching.custom_vmap
def _typical(size: Array) -> Array:
    return size


@_typical.def_vmap
def _across_batch(count: int, batched: list[bool], sizes: Array) -> tuple[Array, bool]:
    """A mean of fourth roots, which a few huge or tiny sizes hardly move. Zeros do not count."""
    mean = jnp.sum(sizes**0.25) / jnp.maximum(jnp.sum(sizes > 0), 1)
    return jnp.full_like(sizes, mean**4), True
