"""What designs cost. The formula uses operators alone, so it serves NumPy and JAX alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jidad.problem.costs import Prices


def varying_cost(prices: Prices, design: Any, last: Any, moved: Any) -> Any:
    """What a flat design costs beyond `prices.each`. Unless it has `moved`, `last` is ignored."""
    total = 0 * design[0]
    for column, rate in prices.per_unit:
        total = total + rate * abs(design[column])
    for column, rate in prices.per_move:
        total = total + moved * rate * abs(design[column] - last[column])
    for column, price in prices.per_change:
        total = total + moved * price * (design[column] != last[column])
    for column, item, price in prices.per_item:
        total = total + price * (abs(design[column] - item) <= 1e-6 * abs(item))
    return total


def total_cost(prices: Prices, designs: Sequence[Any]) -> float:
    """What some flat designs cost, in this order."""
    rows = np.asarray(designs, float)
    parts = [varying_cost(prices, row, rows[i - 1], i > 0) for i, row in enumerate(rows)]
    return float(prices.each * len(rows) + np.sum(parts))
