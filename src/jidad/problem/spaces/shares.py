"""Designs that are mixtures."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jidad.bench.faults import shares_fault
from jidad.problem.columns import require_labels
from jidad.problem.spaces.base import (
    FREE_LIMIT,
    RELATIVE_SLIP,
    DesignSpace,
    Past,
    Slip,
    first_fault,
)

_TRACE = np.exp(-FREE_LIMIT).item()  # a share that networks cannot tell from none


class Shares(DesignSpace):
    """A mixture: one share for each ingredient, none negative, which sum to one.

    A design is an array of the shares, in this order. Random designs are uniform over all mixtures.

    Args:
        names: those of two or more ingredients. They head the columns of a history file.

    Example:
        >>> jidad.Shares(["water", "ethanol", "oil"]).shape
        (3,)
    """

    def __init__(self, names: Sequence[str]) -> None:
        require_labels("Shares", names)
        self.names = list(names)
        self._set_ends(np.zeros(len(names)), 1.0, None)

    def arguments(self) -> dict[str, Any]:
        return {"names": self.names}

    @property
    def element_names(self) -> Sequence[str]:
        return self.names

    @property
    def landmarks(self) -> np.ndarray:
        return np.eye(len(self.names))

    def example(self) -> Array:
        return jnp.full(self.shape, 1 / len(self.names), float)

    def exact(self, design: np.ndarray) -> np.ndarray:
        shares = np.asarray(design, float)
        return shares / shares.sum(axis=-1, keepdims=True)

    def constrain(self, free: Array, previous: Past) -> Array:
        return jax.nn.softmax(free.astype(float))

    def unconstrain(self, design: Array, previous: Past) -> Array:
        logs = jnp.log(jnp.maximum(design, _TRACE))
        return logs - logs.mean()

    def features(self, design: Array, previous: Past) -> Float[Array, " features"]:
        return jnp.append(self.unconstrain(design, previous) / 3, 3 * (design - self.example()))

    def sample(self, key: PRNGKeyArray, horizon: int) -> Float[Array, "horizon *design"]:
        return self.at(jax.random.uniform(key, (horizon, *self.shape)))

    def at(self, shares: Array) -> Array:
        return _normalised(_amounts(shares))

    def spread(self, key: PRNGKeyArray, horizon: int, width: ArrayLike = 1.0) -> Array:
        return jnp.asarray(width) * (jnp.log(_amounts(self._hypercube(key, horizon))) + 0.58)

    def perturb(self, design: Array, previous: Past, slip: Slip) -> Array:
        return self.nearest(design * (1 + RELATIVE_SLIP * slip[0]) + 0.03 * slip[1] ** 3, previous)

    def nearest(self, design: Array, previous: Past) -> Array:
        return _normalised(jnp.maximum(design, 0) + 1e-12 * (design.max() <= 0))

    def fault(self, design: np.ndarray, earlier: np.ndarray) -> tuple[int, str] | None:
        return super().fault(design, earlier) or first_fault([shares_fault(design.tolist())])


def _amounts(shares: Array) -> Array:
    """Quantiles of an exponential. Independent ones make a mixture that is uniform."""
    return -jnp.log1p(-jnp.clip(shares, 1e-6, 1 - 1e-6))


def _normalised(amounts: Array) -> Array:
    return amounts / amounts.sum(axis=-1, keepdims=True)
