"""Design spaces: where a design may lie, and how networks reach it from the real numbers."""

from jidad.problem.spaces.base import DesignSpace, Past, remember
from jidad.problem.spaces.boxes import Box, Unbounded
from jidad.problem.spaces.choices import Choice
from jidad.problem.spaces.integers import Integers
from jidad.problem.spaces.product import Product
from jidad.problem.spaces.shares import Shares
from jidad.problem.spaces.times import IncreasingTimes

__all__ = [
    "Box",
    "Choice",
    "DesignSpace",
    "IncreasingTimes",
    "Integers",
    "Past",
    "Product",
    "Shares",
    "Unbounded",
    "remember",
]
