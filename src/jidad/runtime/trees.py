"""Array operations for whole trees."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree


def where(condition: ArrayLike, chosen: PyTree, other: PyTree) -> PyTree:
    """One of two trees of the same shape."""
    return jax.tree.map(lambda *both: jnp.where(condition, *both), chosen, other)
