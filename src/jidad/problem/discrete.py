"""Which values a discrete quantity can take, when draws show only the likelier ones."""

from collections.abc import Callable

import numpy as np

OFTEN = 20  # times that the rarest value must be seen, to be sure that there are no others

_MISSED = 12  # times that a value beyond the last should have been seen, if there were one
_OUTERMOST = 30  # draws, whose spread shows how fast a tail falls
_NEGLIGIBLE = 1e-10

Masses = Callable[[np.ndarray], np.ndarray]


def is_closed(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether sorted values, seen so many times, are evidently all that there are.

    Many zeros and a few ones might be a count whose twos are rarer still.
    """
    lowest = values[0] == 0 or _stops(counts)
    return bool(counts.min() >= OFTEN and lowest and _stops(counts[::-1]))


def possible_values(
    draws: np.ndarray, masses: Masses | None, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The values that these draws may have come from, in order, and the share of each.

    Whole numbers that were not drawn are added, likeliest first, until there are `most`.
    """
    seen, counts = np.unique(draws.astype(float), return_counts=True)
    if (seen != seen.round()).any() or np.ptp(seen) > 64 * len(seen) or len(seen) > most:
        return seen, counts / counts.sum()  # they are codes or levels, and no count
    values, shares = (masses and _stated(seen, masses)) or _continued(seen, counts)
    times = np.where(shares > _NEGLIGIBLE, shares * counts.sum(), 0)
    times[np.searchsorted(values, seen)] = counts
    order = np.lexsort([abs(values - np.median(seen)), -times, ~np.isin(values, seen)])
    kept = np.sort(order[: min(most, np.count_nonzero(times))])
    return values[kept], times[kept] / times[kept].sum()


def _stated(seen: np.ndarray, masses: Masses) -> tuple[np.ndarray, np.ndarray] | None:
    reach = 2 * np.ptp(seen) + 8
    shares = masses(values := np.arange(seen[0] - reach, seen[-1] + reach + 1))
    # Some libraries apply their formula outside the support too.
    return (values, shares) if abs(shares.sum() - 1) < 0.01 else None


def _continued(seen: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unless the draws are a closed list, their gaps are filled and their thin tails carried on."""
    if counts.min() >= OFTEN or len(seen) < 3:
        return seen, counts / counts.sum()
    ordered, step = np.repeat(seen, counts), np.gcd.reduce(np.diff(seen).astype(int))
    below, above = 2 * abs(ordered[[_OUTERMOST, -1 - _OUTERMOST]] - seen[[0, -1]])
    values = np.arange(seen[0] - below, seen[-1] + above + step, step)
    return values, 0.02 / counts.sum() * ((values >= 0) | (seen[0] < 0))


def _stops(counts: np.ndarray) -> bool:
    """Whether a tail that fell as fast as a Poisson one would have gone beyond the first value."""
    return bool(counts[0] ** 2 / (2 * counts[1]) >= _MISSED)
