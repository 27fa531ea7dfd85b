"""The distribution of an outcome, from a network's settings for many draws and designs at once.

An element with a few values is categorical. Any other is a mixture of Gaussians, which is rounded
for a count, and whose tail is a censored reading. Each element leans on the errors of those before
it, which makes up for noise that they share.

Settings have the axes (setting, element, design, 1, draw), and outcomes (element, design, outcome,
1). Any axis but the first may be broadcast.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jidad.emulation.density import Element, Elements, interval
from jidad.emulation.gaussians import log_sum
from jidad.problem.outcomes import limit_arrays
from jidad.problem.task import Task

_COMPONENTS = 3
_SHARPEST = 1e-3  # a floor on scales, in units of the outcome's spread
_STRAY = 1e-7  # the weight of a heavy tail, so that no reading rules out every draw alike
_COARSEST = 1.7  # sds of the noise, between the points of a grid
_MOST_LISTED = 16  # outcomes; more are sampled


class _Mixture(NamedTuple):
    weights: Array
    means: Array
    scales: Array
    mean: Array
    sd: Array


def every_outcome(task: Task) -> np.ndarray | None:
    """Every possible outcome, one in each column, if they are few."""
    values = [column.values for column in task.outcome_columns]
    few = 0 < math.prod(map(len, values)) <= _MOST_LISTED
    return np.array(list(itertools.product(*values)), np.float32).T if few else None


class Readings(nnx.Module):
    """Its `leanings`, below their diagonal, carry the error of each element to later ones."""

    def __init__(self, task: Task) -> None:
        self.task, count = task, len(task.outcome_columns)
        self.views = nnx.Variable(jnp.ones((4, count), jnp.float32))
        self.leanings = nnx.Param(jnp.zeros((count, count), jnp.float32))

    def scale_for(self, outcomes: np.ndarray) -> None:
        rows = np.array(Elements.of(self.task, outcomes).rows, np.float32)
        self.views[...] = jnp.asarray(rows.T[:4])

    @property
    def width(self) -> int:
        """How many settings each element takes."""
        return max(len(values) or 3 * _COMPONENTS for values in self._values)

    def log_probs(self, settings: Array, outcomes: Array) -> Float[Array, "design outcome draw"]:
        """Up to a term that depends on the outcome alone. An element that is NaN is left out."""
        return self._log_each(settings, outcomes).sum(axis=0)

    def ranks(self, settings: Array, outcomes: Array, weights: Array) -> Array:
        """The chances of a lower reading, and of one no higher, given the elements before it."""
        element, lost, count = self._element, jnp.isnan(outcomes), len(outcomes)
        if count > 1:
            before = np.tri(count, k=-1, dtype=np.float32)
            logs = jnp.tensordot(before, self._log_each(settings, outcomes), 1)
            weights = jax.nn.softmax(jnp.log(weights + 1e-30) + logs)
        outcomes = jnp.where(lost, element.shift, outcomes)
        lean, extra = self._lean(settings, outcomes, lost)
        below = jnp.zeros((), jnp.float32)
        if not all(self._values):
            shares, means, scales, _, sd = _mixture(settings)
            edges = jnp.stack(interval(element, outcomes))[:, None]
            errors = (edges - lean * sd - means) / jnp.sqrt(scales**2 + extra * sd**2)
            below = jnp.sum(shares * (1 + jax.lax.erf(errors / math.sqrt(2))), axis=1) / 2
        if any(self._values):
            lower = (
                np.nan_to_num(self._table) < jnp.stack([outcomes - 0.5, outcomes + 0.5])[:, None]
            )
            listed = jnp.sum(lower * jnp.exp(self._log_odds(settings, lean)), axis=1)
            below = jnp.where(self._is_listed, listed, below)
        return jnp.where(lost, jnp.nan, jnp.sum(below * weights, axis=-1, keepdims=True))

    def nearness(self, settings: Array, outcomes: Array, weights: Array) -> Array:
        """For each element, roughly the chance of a reading as far out, given weighted draws.

        Scales are taken to be wider than they are, since the fit is least sure in the tails.
        """
        element, near = self._element, jnp.ones((), jnp.float32)
        if not all(self._values):
            mixture = _mixture(settings)
            spread = (mixture.mean - (mixture.mean @ weights)[..., None]) ** 2 @ weights
            low, high = interval(element, outcomes)
            gaps = jnp.maximum(jnp.maximum(low - mixture.means, mixture.means - high), 0)
            variances = 2 * mixture.scales**2 + 0.04 * spread[..., None]
            near = jnp.sum(mixture.weights * jnp.exp(-(gaps**2) / variances / 2), axis=0)
            # An element that leans on others varies more than its own scale says.
            leanings = self.leanings[...] * np.tri(len(outcomes), k=-1, dtype=np.float32)
            near **= 1 / (1 + abs(leanings).sum(axis=1) ** 2).reshape(element.shift.shape)
        if any(self._values):
            odds = jnp.exp(self._log_odds(settings, 0.0))
            near = jnp.where(self._is_listed, 100 * jnp.sum(self._marks(outcomes) * odds, 0), near)
        return jnp.where(jnp.isnan(outcomes), 1, near) @ weights

    def centres(self, settings: Array) -> Array:
        """Numbers that rise with the mean of each element."""
        centres = jnp.zeros((), jnp.float32) if all(self._values) else _mixture(settings).mean
        if any(self._values):
            listed = jnp.sum(self._places * jnp.exp(self._log_odds(settings, 0.0)), axis=0)
            centres = jnp.where(self._is_listed, listed, centres)
        return centres

    def grid(
        self, settings: Array, count: int
    ) -> tuple[Array, Float[Array, "design outcome"], Array]:
        """Values of one element that span what the draws expect, with their weights in an integral.

        The last result says whether they are close enough together to resolve the noise.
        """
        element, mixture = self._element, _mixture(settings)
        low = (mixture.mean - 2.5 * mixture.sd).min(axis=-1, keepdims=True)
        high = (mixture.mean + 2.5 * mixture.sd).max(axis=-1, keepdims=True)
        views = low + (high - low) * np.linspace(0, 1, count, dtype=np.float32)[:, None]
        values = jnp.clip(element.from_view(views), element.low, element.high)
        (whole,) = self.task.whole
        values = jnp.round(values) if whole else values
        places = (values if whole else element.to_view(values))[0, ..., 0]
        gaps = places[:, 1:] - places[:, :-1]
        measure = (jnp.pad(gaps, ((0, 0), (1, 0))) + jnp.pad(gaps, ((0, 0), (0, 1)))) / 2
        # The likelihood of a censored reading is that of a whole tail, which counts once.
        censored = ((values <= element.low) | (values >= element.high))[0, ..., 0]
        ends = np.isin(np.arange(count), [0, count - 1])
        measure = jnp.where(censored, ends, measure + whole * ends / 2)
        sharpness = _across(mixture.weights / mixture.scales).mean(axis=-1, keepdims=True)
        fine = (high - low) * sharpness < _COARSEST * (count - 1)
        return values, measure, fine | (whole & (gaps.max(axis=1) <= 1))[None, :, None, None]

    def sample(self, settings: Array, noise: Float[Array, "2 element design 1 draw"]) -> Array:
        """Outcomes from standard normal numbers, with the gradient that their quantiles have."""
        shares, element = (1 + jax.lax.erf(noise[0] / math.sqrt(2))) / 2, self._element

        def draw(lean: Array | float) -> Array:
            outcomes = jnp.zeros((), jnp.float32)
            if not all(self._values):
                mixture = _mixture(settings)
                view = _quantile(mixture, shares, noise[1]) + lean * mixture.sd
                outcomes = jnp.clip(element.from_view(view), element.low, element.high)
                outcomes += element.whole * jax.lax.stop_gradient(jnp.round(outcomes) - outcomes)
            if any(self._values):
                chosen = _chosen(jnp.exp(self._log_odds(settings, lean)), shares)
                listed = jnp.sum(chosen * np.nan_to_num(self._table), axis=0)
                outcomes = jnp.where(self._is_listed, listed, outcomes)
            return outcomes

        def settle(outcomes: Array, _: None) -> tuple[Array, None]:
            return draw(self._lean(settings, outcomes, jnp.isnan(outcomes))[0]), None

        # Each pass settles one more element, and brings the later ones nearer.
        passes = min(len(self._values) - 1, 8)
        return jax.lax.scan(settle, draw(0.0), length=passes)[0] if passes else draw(0.0)

    def _log_each(self, settings: Array, outcomes: Array) -> Array:
        element, lost = self._element, jnp.isnan(outcomes)
        outcomes = jnp.where(lost, element.shift, outcomes)
        lean, extra = self._lean(settings, outcomes, lost)
        logs = jnp.zeros((), jnp.float32)
        if not all(self._values):
            logs = self._log_mixture(_mixture(settings), outcomes, lean, extra)
        if any(self._values):
            listed = jnp.sum(self._marks(outcomes) * self._log_odds(settings, lean), axis=0)
            logs = jnp.where(self._is_listed, listed, logs)
        return jnp.where(lost, 0, logs)

    def _lean(self, settings: Array, outcomes: Array, lost: Array) -> tuple[Any, Any]:
        """How many sds the earlier elements move each one, and the variance that lost ones add."""
        if (count := len(self._values)) == 1:
            return 0.0, 0.0
        errors = jnp.zeros((), jnp.float32)
        if not all(self._values):
            mixture = _mixture(settings)
            errors = jnp.clip(
                (self._element.to_view(outcomes) - mixture.mean) / mixture.sd, -30, 30
            )
        if any(self._values):
            surprises = self._marks(outcomes) - jnp.exp(self._log_odds(settings, 0.0))
            errors = jnp.where(self._is_listed, jnp.sum(self._places * surprises, axis=0), errors)
        leanings = self.leanings[...] * np.tri(count, k=-1, dtype=np.float32)
        extra = jnp.tensordot(leanings**2, lost.astype(jnp.float32), 1)
        return jnp.tensordot(leanings, jnp.where(lost, 0, errors), 1), extra

    def _log_mixture(self, mixture: _Mixture, outcomes: Array, lean: Any, extra: Any) -> Array:
        element, (weights, means, scales, mean, sd) = self._element, mixture
        precisions = 1 / scales if len(self._values) == 1 else (scales**2 + extra * sd**2) ** -0.5
        heights, view = weights * precisions / math.sqrt(2 * math.pi), element.to_view(outcomes)

        def errors(view: Array, index: int) -> Array:
            return (view - lean * sd - means[index]) * precisions[index]

        # Sums are written out, so that the compiler makes one loop of all the components.
        total = sum(heights[i] * jnp.exp(-(errors(view, i) ** 2) / 2) for i in range(_COMPONENTS))
        if any(self.task.whole) or np.isfinite([element.low, element.high]).any():
            low, high = interval(element, outcomes)
            each = (weights[i] * _mass(errors(low, i), errors(high, i)) for i in range(_COMPONENTS))
            total = jnp.where(high - low > 1e-4, sum(each), total)
        return jnp.log(total + _STRAY / (1 + ((view - mean) / sd) ** 2))

    def _log_odds(self, settings: Array, lean: Array | float) -> Array:
        logits = 3 * settings[: len(self._table)] + lean * self._places
        logits = jnp.where(np.isnan(self._table), -1e4, logits)
        return logits - log_sum(logits, axis=0)

    def _marks(self, outcomes: Array) -> Array:
        return abs(outcomes - np.nan_to_num(self._table, nan=np.inf)) < 0.5

    @property
    def _values(self) -> list[tuple[float, ...]]:
        return [column.values for column in self.task.outcome_columns]

    @property
    def _table(self) -> Float[np.ndarray, "value element 1 1 1"]:
        rows = itertools.zip_longest(*self._values, fillvalue=math.nan)
        return np.array(list(rows), np.float32)[..., None, None, None]

    @property
    def _places(self) -> np.ndarray:
        return np.arange(len(self._table), dtype=np.float32).reshape(-1, 1, 1, 1, 1)

    @property
    def _is_listed(self) -> np.ndarray:
        return ~np.isnan(self._table[0])

    @property
    def _element(self) -> Element:
        columns = self.task.outcome_columns
        low, high = limit_arrays(columns)
        low = np.where([column.least == 0 for column in columns], np.maximum(low, 0), low)
        rows = [*self.views[...], *np.array([low, high, self.task.whole, low], np.float32)]
        return Element._make(row.reshape(-1, 1, 1, 1) for row in rows)


def _mixture(settings: Array) -> _Mixture:
    logits, means, sizes = jnp.split(settings[: 3 * _COMPONENTS], 3)
    # Components differ from the first by offsets, so that one which is seldom used still follows.
    later = (np.arange(_COMPONENTS) > 0).astype(np.float32).reshape(-1, 1, 1, 1, 1)
    means, sizes = 2 * means[0] + later * means / 2, sizes[0] + later * sizes
    scales = _SHARPEST + jnp.exp(6 * jnp.tanh(sizes / 3) - 1)
    odds = jnp.exp(12 * jnp.tanh(logits / 6) - 2 * later)
    weights = odds / _across(odds)
    mean = _across(weights * means)
    sd = jnp.sqrt(_across(weights * (scales**2 + (means - mean) ** 2)))
    return _Mixture(weights, means, scales, mean, sd)


def _across(components: Array) -> Array:
    """Their sum, written out so that it joins the loop around it."""
    return sum(components[1:], components[0])


def _mass(start: Array, end: Array) -> Array:
    """That of a standard normal between two points, to 4e-4, and with the right tails."""
    start, end = (jnp.clip(x, -12, 12) for x in (start, end))
    start, end = (x * jnp.sqrt(8 / math.pi + 0.24 * x**2) for x in (start, end))
    below, above = jnp.exp(jnp.minimum(start, 40)), jnp.exp(jnp.minimum(-end, 40))
    return jnp.maximum(1 - below * above, 0) / ((1 + below) * (1 + above))


def _chosen(weights: Array, shares: Array) -> Array:
    """A mark on the first axis, where the running sum of the weights passes each share."""
    passed = sum(shares >= below for below in itertools.accumulate(weights[:-1]))
    return jnp.asarray(passed) == np.arange(len(weights)).reshape(-1, 1, 1, 1, 1)


@jax.custom_jvp
def _quantile(mixture: _Mixture, shares: Array, normal: Array) -> Array:
    """A draw, with the gradient of its quantile (Figurnov et al., 2018)."""
    return _across(_chosen(mixture.weights, shares) * (mixture.means + mixture.scales * normal))


@_quantile.defjvp
def _quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def below(mixture: _Mixture, view: Array) -> Array:
        return jnp.sum(mixture.weights * ndtr((view - mixture.means) / mixture.scales), axis=0)

    mixture, view = primals[0], _quantile(*primals)
    rise = jax.jvp(lambda mixture: below(mixture, view), (mixture,), tangents[:1])[1]
    density = jax.jvp(lambda view: below(mixture, view), (view,), (jnp.ones_like(view),))[1]
    return view, -rise / (density + 1e-4)
