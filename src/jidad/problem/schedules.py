"""How experiments go when people choose the designs, so that networks learn to read those too.

They are drawn once, with NumPy. Drawing them inside a training step would double its compilation.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_MOST_NUMBERS, _MOST_ROWS = 2**19, 2**13  # compiled programs hold the tables
_MOST_LOST = 0.5  # the share of an experiment's readings


class Habits(NamedTuple):
    """Many ways for an experiment to go, one in each row."""

    shares: Float[np.ndarray, "row step element"]  # a schedule, for `DesignSpace.at`
    detours: Bool[np.ndarray, "row step"]  # the steps that follow it
    lost: Bool[np.ndarray, "row step element"]


@functools.lru_cache(maxsize=8)
def habits(
    horizon: int, design_size: int, outcome_size: int, stages: tuple[int, ...] = ()
) -> Habits:
    """With the sizes of `stages`, most schedules have a series for each, as plates do."""
    rng = np.random.default_rng(0)
    rows = int(np.clip(_MOST_NUMBERS // (horizon * (design_size + outcome_size)), 64, _MOST_ROWS))
    shares = _schedules(rng, rows, horizon, design_size).astype(np.float32)
    if stages:
        kind, usual = rng.random((rows, 1, 1)), shares
        same = {size: _schedules(rng, rows, size, design_size) for size in sorted(set(stages))}
        repeated = np.hstack([same[size] for size in stages])
        varied = np.hstack([_schedules(rng, rows, size, design_size) for size in stages])
        shares = np.select([kind < 0.4, kind < 0.8], [repeated, varied], usual).astype(np.float32)
    return Habits(shares, _detours(rng, rows, horizon), _losses(rng, rows, horizon, outcome_size))


def _schedules(rng: np.random.Generator, rows: int, horizon: int, size: int) -> np.ndarray:
    """Random designs, or a series: even or by dilution, with replicates, up, down or shuffled."""
    kind, copies, cycled, shuffled = rng.random((4, rows, 1, 1))
    spacing, top, bottom, depth, reverse = rng.random((5, rows, 1, size))
    scattered, steps = rng.random((rows, horizon, size)), np.arange(horizon)[:, None]

    # Half of the series have no replicates, and a few have nothing else.
    replicates = np.where(copies > 0.95, horizon, np.clip(np.floor(6 * copies - 1), 1, 4))
    levels = np.ceil(horizon / replicates)
    level = np.where(cycled < 0.3, steps % levels, steps // replicates).astype(int)
    level = np.where(shuffled < 0.25, rng.permuted(level, axis=1), level)
    rank = np.where(levels > 1, level / np.maximum(levels - 1, 1), cycled)
    rank = np.where(reverse < 0.35, 1 - rank, rank)

    top = 1 - 0.9 * np.maximum(1.2 * top - 0.2, 0) ** 2
    even = top * (rank + (1 - rank) * np.maximum(bottom - 0.4, 0))
    # Real dilutions are rounded to convenient numbers, and so are never quite regular.
    wobble = np.take_along_axis(rng.uniform(-0.6, 0.6, scattered.shape), level, axis=1)
    diluted = top * (0.2 * 0.005**depth) ** (1 - rank) * (1 + wobble * np.maximum(bottom - 0.4, 0))
    series = np.minimum(np.where(spacing < 0.5, even, diluted), 1)
    return np.select([kind < 0.25, kind < 0.35], [scattered, top * scattered], series)


def _detours(rng: np.random.Generator, rows: int, horizon: int) -> np.ndarray:
    """Mostly all steps; or the first few, the last few, or any."""
    kind, switch = rng.random((2, rows, 1))
    early = np.arange(horizon) < 1 + switch * (horizon - 1)
    anywhere = rng.random((rows, horizon)) < switch
    return np.select([kind < 0.65, kind < 0.85, kind < 0.93], [True, early, ~early], anywhere)


def _losses(rng: np.random.Generator, rows: int, horizon: int, size: int) -> np.ndarray:
    """Half of experiments lose nothing. The others lose whole outcomes, or single elements."""
    (rate, whole), shares = rng.random((2, rows, 1, 1)), rng.random((rows, horizon, size))
    return np.where(whole < 0.5, shares[..., :1], shares) < _MOST_LOST * (2 * rate - 1)
