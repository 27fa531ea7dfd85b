"""Summaries of an export's posterior draws, which are copied into its `jidad_policy.py`."""

import math
from typing import Any

import numpy as np


class Posterior:
    """Draws and their summaries, each by the parameter's name.

    Attributes:
        draws: the draws. A label is its index. A rival model's parameter is NaN in the draws where
            another is true, so its summaries take its own model to be true.
    """

    def __init__(self, columns: list[dict[str, Any]], table: np.ndarray) -> None:
        self._columns = {column["name"]: column for column in columns}
        self.draws = dict(zip(self._columns, table.T))

    def mean(self) -> dict[str, float]:
        """The means. That of an angle is circular."""
        return self._each(lambda column, values: _moments(column, values)[0])

    def sd(self) -> dict[str, float]:
        """The standard deviations. That of an angle is circular."""
        return self._each(lambda column, values: _moments(column, values)[1])

    def quantile(self, share: float) -> dict[str, float]:
        """The values below which this share of the posterior lies."""
        if not 0 <= share <= 1:
            raise ValueError(f"A quantile must be between 0 and 1; got {share}.")
        return self._each(lambda column, values: _quantile(_beside(column, values), share))

    def intervals(self, probability: float = 0.9) -> dict[str, tuple[float, float]]:
        """Central credible intervals."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1; got {probability}.")
        low, high = self.quantile((1 - probability) / 2), self.quantile((1 + probability) / 2)
        return {name: (low[name], high[name]) for name in low}

    def probabilities(self, name: str) -> dict[Any, float]:
        """The probability of each value of a discrete parameter, by label if it has labels."""
        discrete = [key for key, column in self._columns.items() if column["values"]]
        if name not in discrete:
            raise ValueError(f"{name!r} is not one of the discrete parameters, {discrete}.")
        column, values = self._columns[name], self.draws[name]
        counts = [np.isclose(values, value, rtol=1e-6, atol=0).sum() for value in column["values"]]
        names = [column["labels"][int(v)] if column["labels"] else v for v in column["values"]]
        return {key: float(n) / (int(sum(counts)) or math.nan) for key, n in zip(names, counts)}

    def _each(self, summary: Any) -> dict[str, float]:
        kept = {name: values[~np.isnan(values)] for name, values in self.draws.items()}
        return {
            name: float(summary(self._columns[name], values)) if len(values) else math.nan
            for name, values in kept.items()
        }


def _quantile(values: np.ndarray, share: float) -> float:
    return np.sort(values)[max(math.ceil(share * len(values)) - 1, 0)]


def _beside(column: dict[str, Any], values: np.ndarray) -> np.ndarray:
    """The draws; those of an angle, within half a turn of their mean."""
    turns = np.round((values - _direction(column, values)) / math.tau) if column["circular"] else 0
    return values - math.tau * turns


def _direction(column: dict[str, Any], angles: np.ndarray) -> float:
    return column["low"] + (np.angle(np.exp(1j * angles).mean()) - column["low"]) % math.tau


def _moments(column: dict[str, Any], values: np.ndarray) -> tuple[float, float]:
    """As in jidad, a network's strays are drawn in first, since they would rule the moments."""
    kept = _beside(column, values)
    if not column["values"]:
        ends = {} if column["circular"] else {1: column["low"], -1: column["high"]}
        gaps = {side: side * (kept - end) for side, end in ends.items() if end is not None}
        logs = [side * np.log(np.maximum(gap, 1e-300)) for side, gap in gaps.items()]
        free = np.sum(logs, axis=0) if logs else kept
        low, high = _quantile(free, 0.02), _quantile(free, 0.98)
        offsets, fence = free - (low + high) / 2, 1.25 * (high - low)
        inside = kept[(offsets >= -_reach(-offsets, fence)) & (offsets <= _reach(offsets, fence))]
        kept = np.clip(kept, inside.min(), inside.max())
    if column["circular"]:
        length = min(abs(np.exp(1j * kept).mean()), 1)
        return _direction(column, values), math.sqrt(2 * abs(math.log(length)))
    return kept.mean(), kept.std()


def _reach(offsets: np.ndarray, fence: float) -> float:
    """How far out draws are believed: to the fence, or to the end of a mode that is clear of it."""
    if (offsets > fence).mean() < 0.004:
        return fence
    low, middle, high = (_quantile(offsets[offsets > fence], q) for q in (0.25, 0.5, 0.75))
    return middle + 4 * (high - low) if high - low < (middle - fence) / 2 else fence
