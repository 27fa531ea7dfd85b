"""The emulator's network: a distribution of the outcome, given the parameters and the design.

Elements of an outcome are drawn in turn, each given those before it. An element with a few values
is categorical. Any other is a mixture of Gaussians, which takes in skew and several modes; a count
is that mixture rounded, and a censored reading is its tail.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.networks import MLP
from jidad.networks.layers import linear, silu
from jidad.problem.outcomes import limit_arrays
from jidad.problem.task import Task

_COMPONENTS = 4
_DISTANCES, _RANK = 8, 3
_SHARPEST = 2e-3  # a floor on scales, in units of the outcome's spread
_DECADES = 12.0  # outcomes whose 99% point is this many medians are modelled on a log scale


class Element(NamedTuple):
    """How one element of an outcome is modelled. With a leading axis, how all are."""

    shift: Array
    small: Array  # asinh((outcome - shift) / small) is linear within this, and logarithmic beyond
    center: Array
    scale: Array
    low: Array  # readings at or beyond these stand for all that is beyond
    high: Array
    whole: Array
    values: Array  # those of a categorical element; NaN for the rest of the row

    def to_view(self, outcome: Array) -> Array:
        return (jnp.arcsinh((outcome - self.shift) / self.small) - self.center) / self.scale

    def from_view(self, view: Array) -> Array:
        logs = jnp.clip(self.center + self.scale * view, -42, 42)
        return self.shift + self.small * jnp.sinh(logs)


@dataclasses.dataclass(frozen=True)
class Elements:
    """The `Element`s of an outcome, as plain numbers."""

    rows: tuple[tuple[float, ...], ...]
    values: tuple[tuple[float, ...], ...]

    @staticmethod
    def of(task: Task, outcomes: np.ndarray) -> "Elements":
        columns, rows = task.outcome_columns, []
        table = outcomes.reshape(-1, len(columns))
        each = columns, table.T, task.outcome_scaling.small, *limit_arrays(columns)
        for column, seen, floor, low, high in zip(*each, strict=True):
            lower, middle, upper = np.quantile(abs(seen), [0.25, 0.5, 0.99])
            whole = bool((seen == seen.round()).all() and middle < 2**20)
            shift, small = seen.mean(), 8 * (seen.std() if np.ptp(seen) else abs(seen[0]) or 1.0)
            usual = max(lower, 1e-3 * upper, 2.0 * whole)
            if upper > _DECADES * middle or floor < usual / 100:
                shift, small = 0.0, floor if floor < usual / 100 else usual
            view = np.arcsinh((seen - shift) / small)
            low = max(low, 0.0) if column.least == 0 else low
            rows.append(
                (shift, small, view.mean(), view.std() if np.ptp(seen) else 1.0, low, high, whole)
            )
        listed = tuple(c.values if task.lacks_gradient else () for c in columns)
        return Elements(tuple(tuple(map(float, row)) for row in rows), listed)

    @property
    def stacked(self) -> Element:
        width = max(1, *map(len, self.values))
        values = [[*row, *[math.nan] * (width - len(row))] for row in self.values]
        return Element._make([*jnp.array(self.rows, jnp.float32).T, jnp.array(values, jnp.float32)])

    @property
    def has_intervals(self) -> bool:
        """Whether any reading stands for a range of values."""
        return any(
            whole or math.isfinite(low) or math.isfinite(high) for *_, low, high, whole in self.rows
        )


class Density(nnx.Module):
    """Maps `inputs` numbers to a distribution of outcomes."""

    def __init__(self, inputs: int, width: int, elements: Elements, *, rngs: nnx.Rngs) -> None:
        self.elements, count = elements, len(elements.rows)
        outputs = max(3 * _COMPONENTS, *map(len, elements.values))
        self.projections = linear(inputs, _DISTANCES * _RANK, style="silu", gain=0.5, rngs=rngs)
        self.mlp = MLP([inputs + _DISTANCES, width, width, width], rngs=rngs)
        self.earlier = nnx.Param(
            0.3 * jax.random.normal(rngs.params(), (count, width), jnp.float32)
        )
        heads = jax.random.normal(rngs.params(), (count, width, outputs), jnp.float32)
        self.heads = nnx.Param(0.3 * heads / width**0.5)
        self.offsets = nnx.Param(jnp.zeros((count, outputs), jnp.float32))

    def log_prob(self, inputs: Array, outcome: Float[Array, " elements"]) -> Array:
        return jax.vmap(self._log_prob)(*self._given(inputs, outcome), outcome).sum()

    def ranks(self, key: PRNGKeyArray, inputs: Array, outcome: Array) -> Float[Array, " elements"]:
        """The chance of a lower reading than each element. It is uniform if the fit is right."""

        def rank(element: Element, settings: Array, value: Array, share: Array) -> Array:
            log_weights, means, scales = _mixture(settings)
            ends = ndtr((jnp.stack(interval(element, value))[:, None] - means) / scales)
            low, high = ends @ jnp.exp(log_weights)
            odds = jnp.exp(_log_odds(element, settings))
            listed = odds @ ((element.values < value) + share * (element.values == value))
            return jnp.where(jnp.isnan(element.values[0]), low + share * (high - low), listed)

        shares = jax.random.uniform(key, outcome.shape)
        return jax.vmap(rank)(*self._given(inputs, outcome), outcome, shares)

    def sample(self, key: PRNGKeyArray, inputs: Array) -> Float[Array, " elements"]:
        """A draw, with the gradient that its quantile would have (Figurnov et al., 2018)."""

        def draw(hidden: Array, row: tuple) -> tuple[Array, Array]:
            element, earlier, head, offset, (choice, noise) = row
            settings = silu(hidden) @ head + offset
            value = _draw(element, settings, choice, noise)
            if any(self.elements.values):
                listed = element.values[_pick(_log_odds(element, settings), choice)]
                value = jnp.where(jnp.isnan(element.values[0]), value, listed)
            return hidden + earlier * element.to_view(value), value

        count = len(self.elements.rows)
        noise = jax.random.uniform(key, (count, 2), jnp.float32, 1e-7, 1 - 1e-7)
        rows = self.elements.stacked, self.earlier[...], self.heads[...], self.offsets[...], noise
        return jax.lax.scan(draw, self._trunk(inputs), rows, unroll=count <= 4)[1]

    def _trunk(self, inputs: Array) -> Array:
        """Plain layers blur narrow peaks, as of a resonance, so they also get log distances."""
        squares = jnp.split(self.projections(inputs) ** 2, _RANK)
        return self.mlp(jnp.append(inputs, jnp.log(1e-4 + sum(squares)) / 2))

    def _given(self, inputs: Array, outcome: Array) -> tuple[Element, Array]:
        elements = self.elements.stacked
        terms = elements.to_view(outcome)[:, None] * self.earlier[...]
        hidden = self._trunk(inputs) + (jnp.cumsum(terms, axis=0) - terms if len(terms) > 1 else 0)
        hidden = jnp.broadcast_to(silu(hidden), terms.shape)
        return elements, jnp.einsum("ew,ewo->eo", hidden, self.heads[...]) + self.offsets[...]

    def _log_prob(self, element: Element, settings: Array, value: Array) -> Array:
        total = jnp.zeros((), jnp.float32)
        if not all(self.elements.values):
            log_weights, means, scales = _mixture(settings)
            errors = (element.to_view(value) - means) / scales
            each = -(errors**2) / 2 - jnp.log(scales) - math.log(2 * math.pi) / 2
            if self.elements.has_intervals:
                each = _over_interval(each, *interval(element, value), means, scales)
            total = jax.nn.logsumexp(log_weights + each)
        if any(self.elements.values):
            nearest = jnp.argmin(jnp.nan_to_num(abs(element.values - value), nan=jnp.inf))
            listed = _log_odds(element, settings)[nearest]
            total = jnp.where(jnp.isnan(element.values[0]), total, listed)
        return total


def _mixture(settings: Array) -> tuple[Array, Array, Array]:
    logits, means, sizes = settings[: 3 * _COMPONENTS].reshape(3, _COMPONENTS)
    # Components differ from the first by offsets, so that one which is seldom used still follows.
    means = 2 * means[0] + jnp.where(np.arange(_COMPONENTS) > 0, means, 0)
    return jax.nn.log_softmax(logits), means, _SHARPEST + jnp.exp(5 * jnp.tanh(sizes / 3) - 1)


def _log_odds(element: Element, settings: Array) -> Array:
    logits = 3 * settings[: len(element.values)]
    return jax.nn.log_softmax(jnp.where(jnp.isnan(element.values), -1e4, logits))


def _pick(log_weights: Array, share: Array) -> Array:
    below = jnp.cumsum(jnp.exp(log_weights))
    return jnp.sum(share * below[-1] >= below[:-1])


def _draw(element: Element, settings: Array, choice: Array, noise: Array) -> Array:
    log_weights, means, scales = _mixture(settings)
    chosen = np.arange(_COMPONENTS) == _pick(log_weights, choice)
    normal = math.sqrt(2) * jax.scipy.special.erfinv(2 * noise - 1)
    view = jax.lax.stop_gradient(jnp.sum(chosen * (means + scales * normal)))
    errors, weights = (view - means) / scales, jnp.exp(log_weights)
    below = jnp.sum(weights * (1 + jax.scipy.special.erf(errors / math.sqrt(2)))) / 2
    density = jnp.sum(weights * jnp.exp(-(errors**2) / 2) / scales) / math.sqrt(2 * math.pi)
    view -= (below - jax.lax.stop_gradient(below)) / jax.lax.stop_gradient(density + 1e-4)
    value = jnp.clip(element.from_view(jnp.clip(view, -40, 40)), element.low, element.high)
    return value + element.whole * jax.lax.stop_gradient(jnp.round(value) - value)


def interval(element: Element, value: Array) -> tuple[Array, Array]:
    """The range of the view that a reading stands for."""
    low, high = (element.to_view(value + side * element.whole / 2) for side in (-1, 1))
    return jnp.where(value <= element.low, -1e3, low), jnp.where(value >= element.high, 1e3, high)


def _over_interval(
    log_density: Array, low: Array, high: Array, means: Array, scales: Array
) -> Array:
    """Each component's log mass in an interval; its log density, if that is a single point."""
    start, end = (low - means) / scales, (high - means) / scales
    narrow = end - start < 0.05
    # The difference of two values of the distribution function is precise only in its lower tail.
    flip = start + end > 0
    start, end = jnp.where(flip, -end, start), jnp.where(flip, -start, end)
    upper = log_ndtr(jnp.minimum(end, 10))
    lower = log_ndtr(jnp.maximum(start, jnp.minimum(end, 0) - 40))
    mass = upper + jnp.log(-jnp.expm1(jnp.minimum(lower - upper, -1e-6)))
    return jnp.where(narrow, log_density + jnp.log(jnp.where(high > low, high - low, 1)), mass)
