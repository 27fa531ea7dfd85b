"""One quantity at a time, from weighted draws: its summaries, on a line or on a circle."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jidad.problem.columns import Column
from jidad.problem.coordinates import Coordinates
from jidad.problem.history import Theta
from jidad.problem.supports import TURN, Angle, Interval, Support

LOW_SAMPLE_SIZE = 100
_TAIL = 0.02  # the most mass, on each side, that may be put down to a network's error
_LEAST_MODE = 0.004  # a compact clump of this much mass is believed, however far out it lies
_HOLLOW = 0.01  # a Gaussian has 20 times this much of its mass near its mean
_VALLEY = 0.06  # this much is still too little, between two peaks that are three times as high


@dataclasses.dataclass(frozen=True, eq=False)
class Marginal:
    """The posterior of one column, given its own rival model if it has one.

    Attributes:
        values: its draws; none, if nothing that was tried meets its condition.
        weights: theirs, which sum to one.
        learnt: whether the draws are a network's own, with nothing to correct their tails.
        share: the probability of its condition.
    """

    column: Column
    support: Support
    values: np.ndarray
    weights: np.ndarray
    learnt: bool = False
    share: float = 1.0

    @property
    def sample_size(self) -> float:
        return float(1 / (self.weights**2).sum()) if len(self.weights) else 0.0

    @functools.cached_property
    def mean(self) -> float:
        if not len(self.values):
            return math.nan
        if isinstance(self.support, Angle):
            return float(self.support.wrap(np.angle(self._resultant(self.values))))
        return float(self.weights @ self._reined)

    @property
    def sd(self) -> float:
        if not len(self.values):
            return math.nan
        if isinstance(self.support, Angle):
            length = np.clip(abs(self._resultant(self._reined)), 1e-300, 1)
            return math.sqrt(2 * abs(math.log(length)))
        return math.sqrt(self.weights @ (self._reined - self.mean) ** 2)

    def quantile(self, share: float) -> float:
        if not len(self.values):
            return math.nan
        values, below = self._sorted
        return float(values[min(int(np.searchsorted(below, share)), len(values) - 1)])

    def beside(self, value: Any) -> Any:
        """Values as the summaries have them: an angle within half a turn of the mean."""
        if not isinstance(self.support, Angle):
            return value
        return value - TURN * np.round((value - self.mean) / TURN)

    def rank(self, truth: float, tie: float) -> float:
        """The mass below `truth`, plus the share `tie` of the mass that is at it."""
        values, truth = self.beside(self.values), self.beside(truth)
        return float(self.weights @ ((values < truth) + tie * (values == truth)))

    @property
    def probabilities(self) -> np.ndarray:
        """For a discrete column, the probability of each of its `values`."""
        if not len(self.values):
            return np.full(len(self.column.values), math.nan)
        indices = nearest(self.column, self.values)
        return np.bincount(indices, self.weights, len(self.column.values))

    @property
    def hollow(self) -> bool:
        """Whether there is almost no mass near the mean, as between two modes."""
        if self.column.values or self.sample_size < LOW_SAMPLE_SIZE:
            return False
        # A small, far mode inflates the sd, and with it what would count as near.
        spread = min(self.sd, (self.quantile(0.84) - self.quantile(0.16)) / 2)
        if not spread > 0:
            return False
        edges = self.mean + spread / 2 * (np.arange(-8, 10) - 0.5)
        masses, _ = np.histogram(self.beside(self.values), edges, weights=self.weights)
        near, peak = masses[8], min(masses[:8].max(), masses[9:].max())
        return bool(near < _HOLLOW or near < min(_VALLEY, peak / 3))

    def _resultant(self, angles: np.ndarray) -> complex:
        return complex(self.weights @ np.cos(angles), self.weights @ np.sin(angles))

    @functools.cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        values = self.beside(self.values)
        order = np.argsort(values)
        return values[order], np.cumsum(self.weights[order])

    @functools.cached_property
    def _reined(self) -> np.ndarray:
        """The draws, with a network's strays drawn in.

        Training barely penalises a little mass in the wrong place, but moments are ruled by it.
        Strays lie outside 2.5 times the central 96% interval, on the scale that the network works
        on, which is five standard deviations of a normal or log-normal posterior.
        """
        if not self.learnt or self.column.values:
            return self.values
        values = self.beside(self.values)
        low, high = self._free(np.array([self.quantile(_TAIL), self.quantile(1 - _TAIL)]))
        offsets, fence = self._free(values) - (low + high) / 2, 1.25 * (high - low)
        below, above = (_reach(side * offsets, self.weights, fence) for side in (-1, 1))
        inside = values[(offsets >= -below) & (offsets <= above)]
        return np.clip(values, inside.min(), inside.max()) if inside.size else values

    def _free(self, values: np.ndarray) -> np.ndarray:
        assert isinstance(self.support, Interval)
        if isinstance(self.support, Angle):
            return values
        ends = {1: self.support.low, -1: self.support.high}
        logs = [
            sign * np.log(np.maximum(sign * (values - end), 1e-300))
            for sign, end in ends.items()
            if np.isfinite(end)
        ]
        return np.sum(logs, axis=0) if logs else values


class JointDraws(NamedTuple):
    """Weighted draws of several quantities together, by name."""

    columns: dict[str, tuple[Column, Support]]
    values: dict[str, np.ndarray]
    log_weights: np.ndarray
    learnt: bool

    @staticmethod
    def of(
        parts: Sequence[tuple[Coordinates, Theta]], log_weights: Any, learnt: bool
    ) -> "JointDraws":
        columns = {
            column.name: (column, support)
            for coordinates, _ in parts
            for column, support in zip(coordinates.columns, coordinates.supports, strict=True)
        }
        return JointDraws(columns, by_name(parts), np.asarray(log_weights, float), learnt)

    def given(self, conditions: Mapping[str, float]) -> "JointDraws":
        """The draws, with no weight on those whose discrete columns have other values."""
        log_weights = self.log_weights
        for name, value in conditions.items():
            meets = is_value(self.columns[name][0], self.values[name], value)
            log_weights = np.where(meets, log_weights, -np.inf)
        return self._replace(log_weights=log_weights)

    @property
    def log_mass(self) -> float:
        """The log of the mean weight."""
        top = self.log_weights.max()
        return float(top + np.log(np.exp(self.log_weights - top).mean()) if top > -np.inf else top)

    @property
    def weights(self) -> np.ndarray:
        """The weights, normalised. They are all zero if no draw counts."""
        if (log_mass := self.log_mass) == -math.inf:
            return np.zeros(len(self.log_weights))
        return np.exp(self.log_weights - log_mass) / len(self.log_weights)

    def marginals(self) -> dict[str, Marginal]:
        """Those of the columns whose condition, if they have one, is in the table too."""
        marginals = {}
        for condition in {column.given for column, _ in self.columns.values()}:
            if condition and condition[0] not in self.columns:
                continue
            table = self.given(dict([condition])) if condition else self
            weights, share = table.weights, math.exp(table.log_mass - self.log_mass)
            kept = weights > 0
            for name, (column, support) in self.columns.items():
                if column.given == condition:
                    drawn = self.values[name][kept], weights[kept]
                    marginals[name] = Marginal(column, support, *drawn, self.learnt, share)
        return {name: marginals[name] for name in self.columns if name in marginals}


def _reach(offsets: np.ndarray, weights: np.ndarray, fence: float) -> float:
    """How far out draws are believed: to the fence, or to the end of a mode that lies beyond it."""
    beyond = offsets > fence
    if weights[beyond].sum() < _LEAST_MODE:
        return fence
    low, middle, high = np.quantile(
        offsets[beyond], [0.25, 0.5, 0.75], weights=weights[beyond], method="inverted_cdf"
    )
    # A tail thins out from the fence on, but a mode stands clear of it.
    return middle + 4 * (high - low) if high - low < (middle - fence) / 2 else fence


def best_marginals(tables: Sequence[JointDraws]) -> dict[str, Marginal]:
    """Each column's marginal, from the last table that can give it."""
    return {name: found for table in tables for name, found in table.marginals().items()}


def by_name(parts: Sequence[tuple[Coordinates, Theta]]) -> dict[str, np.ndarray]:
    """Draws as one array for each column, with interchangeable entries in order."""
    return {
        column.name: values
        for coordinates, draws in parts
        for column, values in zip(
            coordinates.columns, coordinates.sorted_table(draws).T, strict=True
        )
    }


def where_they_apply(values: dict[str, np.ndarray], columns: Sequence[Column]) -> dict[str, Any]:
    """Draws by name, with NaN for a rival's parameter in those where another rival is true."""
    return values | {
        column.name: np.where(
            values[column.given[0]] == column.given[1], values[column.name], np.nan
        )
        for column in columns
        if column.given
    }


def nearest(column: Column, values: Any) -> Any:
    """The index of each among a discrete column's values, which 32 bits may have rounded."""
    listed = np.array(column.values)
    return np.searchsorted((listed[1:] + listed[:-1]) / 2, values)


def is_value(column: Column, values: Any, value: float) -> Any:
    return nearest(column, values) == nearest(column, value)


def names_of(column: Column) -> list[Any]:
    """A discrete column's values as people know them: labels, or else ints or floats."""
    if column.labels:
        return [column.labels[int(value)] for value in column.values]
    if all(value.is_integer() for value in column.values):
        return [int(value) for value in column.values]
    # The shortest digits of a 32-bit 0.1 are 0.1, which is what its user wrote.
    return [float(str(np.float32(v))) if float(np.float32(v)) == v else v for v in column.values]
