"""Distributions of single numbers, tabulated so that JAX can draw from them and score them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.problem.history import Theta
from jidad.problem.priors.base import Prior
from jidad.problem.supports import Angle, Interval, Support

_REACH = 6.0  # normal scores. One draw in a billion lies beyond, where the table is extended
_COARSE = 65  # quantiles, which can be slow to find
_KNOTS = 4097  # values of the distribution function, which are quick

Function = Callable[[np.ndarray], np.ndarray]


class Law(NamedTuple):
    """A distribution function and its inverse, from each end, so that both tails are exact."""

    below: Function
    above: Function
    quantile: Function
    upper_quantile: Function


class Continuous(Prior):
    """A standard normal score, sent through a piecewise linear map and then into the support.

    The density is exactly that of the draws. The map works on the asinh of the unconstrained,
    standardised value, in which heavy tails and steep ends are both nearly straight.

    Raises:
        ValueError: if the distribution function is too broken to tabulate.
    """

    has_density = elementwise = True

    def __init__(self, law: Law, low: np.ndarray, high: np.ndarray) -> None:
        from scipy.special import ndtr, ndtri  # late, since only SciPy's users come here

        self.low, self.high = low, high
        ends = Interval(low, high)
        tails = ndtr(np.linspace(-_REACH, 0, _COARSE // 2 + 1)).reshape(-1, *[1] * low.ndim)
        free = _free(ends, np.r_[law.quantile(tails), law.upper_quantile(tails[-2::-1])])
        free = np.where(np.isfinite(free), free, np.nan)
        self.center, self.scale = np.nanmedian(free, axis=0), np.nanstd(free[27:38], axis=0)
        coarse = np.arcsinh((free - self.center) / self.scale).reshape(_COARSE, -1)
        fine = np.transpose([_refine(np.unique(c[np.isfinite(c)])) for c in coarse.T])
        values = _value(ends, self.center + self.scale * np.sinh(fine.reshape(-1, *low.shape)))
        below = law.below(values)
        scores = np.where(below < 0.5, ndtri(below), -ndtri(law.above(values)))
        scores *= np.sign(ends.extent)  # with an upper end alone, places run the other way
        # Rounding may have moved a value, so its place is worked out again.
        places = np.arcsinh((_free(ends, values) - self.center) / self.scale)
        rows = (array.reshape(_KNOTS, -1).T for array in (scores, places))
        self.table = np.array([_tidy(*row) for row in zip(*rows, strict=True)])

    def sample(self, key: PRNGKeyArray) -> Theta:
        def place(table: Array, score: Array) -> Array:
            scores, places, slopes, _ = table
            cell = _cell(scores, score)
            inside = places[cell] + (score - scores[cell]) / slopes[cell]
            return jnp.where(score > scores[-1], inside, jnp.minimum(inside, places[cell + 1]))

        scores = jax.random.normal(key, (len(self.table),))
        places = jax.vmap(place)(_floats(self.table), scores).reshape(self.low.shape)
        free = _floats(self.center) + _floats(self.scale) * jnp.sinh(places)
        return Interval(self.low, self.high).constrain(free)

    def log_prob(self, theta: Theta) -> Array:
        def log_density(table: Array, place: Array) -> Array:
            scores, places, slopes, bends = table
            cell = _cell(places, place)
            score = scores[cell] + slopes[cell] * (place - places[cell])
            # The slope changes in steps, which a gradient would miss.
            bend = bends[cell] * (place - jax.lax.stop_gradient(place))
            return jax.scipy.stats.norm.logpdf(score) + jnp.log(slopes[cell]) + bend

        ends, theta = Interval(self.low, self.high), jnp.asarray(theta, float)
        free = ends.unconstrain(theta)
        places = jnp.arcsinh((free - _floats(self.center)) / _floats(self.scale)).ravel()
        stretch = jnp.logaddexp(places, -places) + _floats(np.log(self.scale / 2)).ravel()
        each = jax.vmap(log_density)(_floats(self.table), places) - stretch
        return jnp.where(ends.contains(theta).all(), each.sum() - ends.log_jacobian(free), -jnp.inf)

    def support(self, name: str | None, shape: tuple[int, ...]) -> Support:
        return Interval(self.low, self.high)


class Circular(Continuous):
    """A distribution over one turn, wherever that starts, whose draws are from -pi to pi."""

    def sample(self, key: PRNGKeyArray) -> Theta:
        turn = Angle(-math.pi)
        return turn.clip(turn.wrap(super().sample(key)))

    def log_prob(self, theta: Theta) -> Array:
        low = _floats(self.low)
        # Right at the ends of the turn, rounding would leave the table.
        return super().log_prob(low + jnp.clip((theta - low) % math.tau, 1e-5, math.tau - 1e-5))

    def support(self, name: str | None, shape: tuple[int, ...]) -> Support:
        return Angle(-math.pi)


class Discrete(Prior):
    """Values and their probabilities, along the first axis of two arrays."""

    has_density = elementwise = True

    def __init__(self, values: np.ndarray, masses: np.ndarray) -> None:
        whole = (values == values.round()).all() and abs(values).max() < 2**31
        self.values, self.shares = values.astype(int if whole else float), masses / masses.sum(0)

    def sample(self, key: PRNGKeyArray) -> Theta:
        def pick(values: Any, below: Any, share: Array) -> Array:
            return values[jnp.searchsorted(below[:-1], share, side="right")]

        values, below = (x.reshape(len(x), -1).T for x in (self.values, self.shares.cumsum(axis=0)))
        picked = jax.vmap(pick)(values, below, jax.random.uniform(key, (len(values),)))
        return picked.reshape(self.values.shape[1:])

    def log_prob(self, theta: Theta) -> Array:
        matches = jnp.asarray(theta, float) == _floats(self.values)
        return jnp.log(jnp.sum(matches * _floats(self.shares), axis=0)).sum()


def _floats(array: np.ndarray) -> Array:
    # The copy keeps JAX from remembering the array's type, in case precision changes.
    return jnp.asarray(np.array(array, jnp.result_type(float)))


def _cell(knots: Array, value: Array) -> Array:
    index = jnp.searchsorted(knots, value, side="right", method="scan_unrolled")
    return jnp.clip(index - 1, 0, len(knots) - 2)


def _free(ends: Interval, value: np.ndarray) -> np.ndarray:
    """`Interval.unconstrain`, in 64 bits."""
    near = np.log((value - ends.anchor) / ends.extent)
    logit = near - np.log((ends.high - value) / ends.extent)
    return np.select([ends.bounded, ends.one_sided], [logit, near], value)


def _value(ends: Interval, free: np.ndarray) -> np.ndarray:
    share = np.select([ends.bounded, ends.one_sided], [1 / (1 + np.exp(-free)), np.exp(free)], free)
    return ends.anchor + ends.extent * share


def _stretch(knots: np.ndarray) -> np.ndarray:
    if len(knots) < 8:
        raise ValueError("its quantiles are not finite and distinct")
    return np.interp(np.linspace(0, len(knots) - 1, _KNOTS), np.arange(len(knots)), knots)


def _refine(quantiles: np.ndarray) -> np.ndarray:
    """Half the knots follow the mass; half are even, for the valleys between modes."""
    by_mass = _stretch(quantiles)
    return _stretch(np.union1d(by_mass, np.linspace(by_mass[0], by_mass[-1], _KNOTS)))


def _tidy(scores: np.ndarray, places: np.ndarray) -> np.ndarray:
    """One element's table: rising scores and places, and each cell's slope and change of slope."""
    sound = np.isfinite(scores) & np.isfinite(places)
    places, first = np.unique(places[sound], return_index=True)
    scores = scores[sound][first]
    # A numerical distribution function is at its worst far out, so errors must not spread inwards.
    middle = np.argmin(abs(scores))
    scores[middle:] = np.maximum.accumulate(scores[middle:])
    scores[middle::-1] = np.minimum.accumulate(scores[middle::-1])
    rising = np.flatnonzero(np.diff(scores) > 0)
    scores, places = (_stretch(x[min(rising) : max(rising) + 2]) for x in (scores, places))
    slopes = np.maximum(np.diff(scores) / np.diff(places), 1e-30)  # a gap in the support is flat
    bends = np.clip(np.gradient(np.log(slopes), (places[1:] + places[:-1]) / 2), -100, 100)
    return np.array([scores, places, np.r_[slopes, 1], np.r_[bends, 0]])
