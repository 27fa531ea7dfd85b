"""Working out where draws can lie: from a declaration, from the prior, or from the draws."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jidad.errors import ModelError
from jidad.problem.discrete import Masses, possible_values
from jidad.problem.model import BaseModel
from jidad.problem.supports import FEW, Categories, Interval, Simplex, Support

_MOST_VALUES = 2048  # of a whole-number parameter
_MOST_FENCED = 24  # elements, among which pairs are tried
_LOOKED_AT = 2048  # draws, in counting an element's values; and the fewest that can show an edge
_MARGIN = 10  # mean gaps between draws. An edge lies further from the last once in 20,000 times


class Fence(NamedTuple):
    """A limit on several elements together, as in low < high: a weighted sum is never less."""

    weights: tuple[float, ...]
    least: float

    def allows(self, row: Any) -> Any:
        return sum(weight * row[i] for i, weight in enumerate(self.weights) if weight) >= self.least


def support_of(model: BaseModel, name: str | None, draws: np.ndarray) -> tuple[Support, bool]:
    """The support of theta, or of its entry `name`, and whether it had to be guessed from draws."""
    masses, stem = model.distribution.masses(name, draws), name or "theta"
    labelled = {stem, *(model.theta_names or ())} & set(model.labels)
    if categories := _categories(stem, draws, masses, complete=bool(labelled) and not masses):
        return categories, False
    declared = model.support
    if isinstance(declared, Mapping):
        declared = declared.get(name or "")
    if declared is not None:
        if not isinstance(declared, Support) or not _holds(declared, draws):
            raise ModelError(
                f"The prior's draws of {name or 'theta'}, of shape {draws.shape[1:]} and between "
                f"{draws.min():g} and {draws.max():g}, do not fit the declared support "
                f"{declared!r}. Give a jidad.Interval or jidad.Simplex that holds them all."
            )
        return declared, False
    read = model.distribution.support(name, draws.shape[1:])
    if read is not None and _holds(read, draws):
        return read, False
    return _guess(draws), True


def guessed_support(name: str, draws: np.ndarray) -> Support:
    """The support of a quantity of which nothing is known but draws."""
    return _categories(name, draws, None, complete=False) or _guess(draws)


def fences_of(table: np.ndarray, smooth: np.ndarray) -> tuple[Fence, ...]:
    """The limits that draws keep to in sums and differences of their `smooth` columns."""
    columns = np.flatnonzero(smooth)[:_MOST_FENCED]
    if len(columns) < 2 or len(table) < _LOOKED_AT:
        return ()
    # These draws have the same columns, but nothing ties them together.
    loose, fences = np.random.default_rng(0).permuted(table[:_LOOKED_AT], axis=0), []
    for weights in _directions(columns, table.shape[1]):
        sums = table @ weights
        if np.mean(loose @ weights < sums.min()) < 0.01 or np.ptp(sums) < 1e-4 * abs(sums).max():
            continue
        in_order = sums.min() >= 0 and not weights.sum()
        least, _ = _lower_end(np.unique(sums), 0.0 if in_order else -math.inf)
        if np.mean(loose @ weights < least) >= 0.01:
            fences.append(Fence(tuple(weights.tolist()), float(least)))
    return tuple(fences)


def _directions(columns: np.ndarray, size: int) -> Iterator[np.ndarray]:
    units = np.eye(size)[columns]
    for first, second in itertools.combinations(units, 2):
        yield from (first + second, first - second, second - first, -first - second)
    if len(units) > 2:
        yield from (units.sum(axis=0), -units.sum(axis=0))


def _categories(
    name: str, draws: np.ndarray, masses: Masses | None, complete: bool
) -> Categories | None:
    """The values of a discrete quantity. One that is neither that nor continuous is refused.

    If the draws are taken to be `complete`, no value is added to theirs.
    """
    if not np.isfinite(draws).all():
        raise ModelError(f"The prior draws NaN or infinite values of {name}; check its scale.")
    columns = draws.reshape(len(draws), -1).T
    if (columns == columns[:, :1]).all(axis=1).any():
        raise ModelError(
            f"An element of {name} is the same in every draw from the prior. Draw it at random, "
            "from the key. A constant may be an entry of a dict of priors, as in "
            "prior={'rate': norm(), 'volume': 2.0}."
        )
    fewest = min(len(np.unique(column[:_LOOKED_AT])) for column in columns)
    if fewest >= FEW and draws.dtype.kind == "f":
        return None
    most = _MOST_VALUES if (draws % 1 == 0).all() else FEW
    values, shares = possible_values(draws, masses, 0 if complete else most)
    if len(values) > most:
        raise ModelError(
            f"{name} is not continuous, but it takes {len(values):,} values, and such a parameter "
            f"may take {most:,}. Put discrete and continuous parameters in separate entries of a "
            "dict; draw a large count as a continuous number, and round it in the simulator."
        )
    if draws.dtype.kind == "f" and np.diff(values).min() < 1e-5 * abs(values).max():
        raise ModelError(
            f"An element of {name} takes only {fewest} values, because floating point rounds its "
            "draws. Measure it from its typical value."
        )
    return Categories(values, shares, draws.dtype.name)


def _holds(support: Support, draws: np.ndarray) -> bool:
    try:
        inside = support.contains(draws)
    except ValueError:  # bounds of another shape
        return False
    return inside.shape == draws.shape and bool(inside.all())


def _guess(draws: np.ndarray) -> Support:
    """Recognises shares that sum to one, probabilities, numbers of one sign, and hard edges."""
    if draws.ndim > 1 and draws.shape[-1] > 1 and _holds(Simplex(), draws):
        return Simplex()
    least, most = draws.min(axis=0), draws.max(axis=0)
    # Only draws that come close to 1 suggest that it is a limit, and not an accident of units.
    probability = (least >= 0) & (most <= 1) & (most > 0.8)
    high = np.where(probability, 1.0, np.where(most <= 0, 0.0, np.inf))
    low = np.where(least >= 0, 0.0, -np.inf)
    columns = [np.unique(column) for column in draws.reshape(len(draws), -1).T]
    mirrored = [-column[::-1] for column in columns]
    return Interval(_lower_ends(columns, low), 0.0 - _lower_ends(mirrored, -high))


def _lower_ends(columns: list[np.ndarray], otherwise: np.ndarray) -> np.ndarray:
    ends, margins = np.transpose(list(map(_lower_end, columns, otherwise.ravel())))
    # Elements that share an edge get the same number for it, as interchangeable ones must.
    shared = [
        ends[(ends >= end - 2 * margin) & (ends <= end)].min()
        for end, margin in zip(ends, margins, strict=True)
    ]
    return np.reshape(shared, otherwise.shape)


def _lower_end(ordered: np.ndarray, otherwise: float) -> tuple[float, float]:
    """A limit just below distinct, sorted draws if they stop abruptly, and how uncertain it is."""
    if len(ordered) < _LOOKED_AT:
        return otherwise, 0.0
    least = float(ordered[0])
    reach = {count: float(ordered[count]) - least for count in (8, 32, 64, 512)}
    # At an edge the outermost draws are as dense as those further in, so these ratios are about
    # 1/8 and 1/16. In a tail they thin out. Draws that crowd towards zero have that as their limit.
    abrupt = reach[8] < 0.33 * reach[64] and reach[32] < 0.15 * reach[512]
    if not abrupt or least - otherwise < reach[512] / 2:
        return otherwise, 0.0
    margin = _MARGIN * reach[64] / 64
    # A number this round is seldom so close by chance.
    tidy = round(least, -math.ceil(math.log10(30 * margin)))
    fits = least - margin <= tidy and ordered.dtype.type(tidy) <= ordered[0]
    return tidy if fits else least - margin, margin
