"""Sorting a few rows by counting, which any runtime can do."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def ranks(table: Float[Array, "rows keys"]) -> Float[Array, " rows"]:
    """How many rows come before each, by the first key that differs. Ties keep their order."""
    before: Any = np.tri(len(table), k=-1, dtype=bool)
    for index in reversed(range(table.shape[1])):
        keys = table[:, index]
        before = (keys < keys[:, None]) | ((keys == keys[:, None]) & before)
    return jnp.asarray(before).astype(jnp.float32).sum(axis=1)


def least(table: Float[Array, "rows keys"], count: int) -> Array:
    """The indices of the first `count` rows in sorted order."""
    return abs(ranks(table) - np.arange(count, dtype=np.float32)[:, None]).argmin(axis=1)
