"""Designs that are whole numbers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jidad.bench.faults import whole_fault
from jidad.errors import JidadError
from jidad.problem.spaces.base import Past, first_fault
from jidad.problem.spaces.levels import Levels

_LARGEST = 2**23  # 32-bit floats hold every whole number up to here, and the halves between


class Integers(Levels):
    """Whole numbers from `low` to `high`, both included. A simulator gets them as integers.

    Args:
        low: the least, or an array of them for a design with several elements.
        high: the greatest.

    Example:
        >>> jidad.Integers(1, 300).equal_intervals(2)
        array([  1., 300.])
    """

    def __init__(self, low: Any, high: Any) -> None:
        self._set_ends(low, high, None)
        ends = np.array([self.low, self.high])
        if (abs(ends) > _LARGEST).any() or (ends != ends.round()).any():
            raise JidadError(
                f"Integers needs whole numbers no larger than {_LARGEST:,}; got {low} and {high}. "
                "For a larger range use jidad.Box, and round in the simulator."
            )
        self.counts = self.high - self.low + 1

    def arguments(self) -> dict[str, Any]:
        return {"low": self.low.astype(int).tolist(), "high": self.high.astype(int).tolist()}

    @property
    def jumps(self) -> np.ndarray:
        return np.ones(self.shape, bool)

    @property
    def griddable(self) -> bool:
        return True

    def for_simulator(self, design: Array) -> Array:
        return jnp.round(design).astype(int)

    def for_user(self, design: np.ndarray) -> Any:
        whole = np.rint(design).astype(int)
        return whole if whole.ndim else whole.item()

    def fault(self, design: np.ndarray, earlier: np.ndarray) -> tuple[int, str] | None:
        broken = first_fault(whole_fault(value, "designs") for value in design.flat)
        return broken or super().fault(design, earlier)

    def _position(self, design: Array) -> Array:
        return (design - self.low + 0.5) / self.counts

    def _level(self, position: Array, previous: Past) -> Array:
        return self.interval.clip(self.low + jnp.floor(position * self.counts)).astype(float)
