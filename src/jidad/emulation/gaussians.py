"""Mixtures of Gaussians that are fitted to weighted draws of z.

Draws lie along the last axis. Nothing here calls LAPACK or makes a random number, so all of it can
be exported, and can run on several threads at once.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jidad.problem.supports import FEW

Draws = Float[Array, "size draws"]
Weights = Float[Array, " draws"]
Pair = tuple[Array, Array]

IMPOSSIBLE = -1e9  # a log weight. It is finite so that a live experiment's state is
_BLOCK = 32  # weights; a search finds the block first
_POWERS = np.geomspace(1, 1e-8, 28, dtype=np.float32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gaussians:
    """The discrete elements that end z are independent within a component.

    Attributes:
        factors: upper triangular roots of the covariances.
        whiteners: their inverses.
        log_odds: those of every value of each discrete element, end to end.
        categories: how many values each has.
    """

    log_weights: Float[Array, " components"]
    means: Float[Array, "components size"]
    factors: Float[Array, "components size size"]
    whiteners: Float[Array, "components size size"]
    log_odds: Float[Array, "components values"]
    categories: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def standard(size: int, categories: tuple[int, ...], components: int) -> "Gaussians":
        """Standard normals, for a z of this size."""
        real = size - len(categories)
        unit = jnp.tile(jnp.eye(real, dtype=jnp.float32), (components, 1, 1))
        odds = -np.log(np.repeat(categories, categories), dtype=np.float32) if categories else []
        log_odds = jnp.tile(jnp.asarray(odds, jnp.float32), (components, 1))
        log_weights = jnp.full(components, -math.log(components), jnp.float32)
        return Gaussians(log_weights, unit.sum(axis=1) * 0, unit, unit, log_odds, categories)

    def log_probs(self, z: Draws) -> Weights:
        return log_sum(self._joint(*split(z, self.categories)), axis=0)

    def sample(self, noise: Float[Array, "size_and_1 draws"]) -> Draws:
        """Draws, from standard normal numbers. The last row chooses the components."""
        real = self.means.shape[1]
        shares = (1 + jax.lax.erf(noise[real:] / math.sqrt(2))) / 2
        chosen = choose(jnp.exp(self.log_weights), shares[-1])
        picks = (chosen == np.arange(len(self.means))[:, None]).astype(jnp.float32)
        each = self.means[..., None] + _product(self.factors, noise[:real])
        rows, start = [jnp.sum(picks[:, None] * each, axis=0)], 0
        for share, count in zip(shares, self.categories, strict=False):
            odds = jnp.exp(self.log_odds[:, start : (start := start + count)])
            below = _product(jnp.cumsum(odds, axis=1).T, picks)
            rows.append((share >= below[:-1]).sum(axis=0, keepdims=True).astype(jnp.float32))
        return jnp.concatenate(rows)

    def widened(self, factor: float) -> "Gaussians":
        factors, whiteners = self.factors * factor, self.whiteners / factor
        log_odds = _along_lines(
            self.log_odds, self.categories, lambda logs: jax.nn.log_softmax(logs / factor**2)
        )
        return dataclasses.replace(self, factors=factors, whiteners=whiteners, log_odds=log_odds)

    def _joint(self, real: Draws, marks: Array) -> Float[Array, "components draws"]:
        size = len(real)
        total = self.log_weights[:, None] + (_product(self.log_odds, marks) if len(marks) else 0)
        if not size:
            return total
        errors = _product(self.whiteners, real - self.means[..., None])
        scales = jnp.log((self.whiteners * np.eye(size, dtype=np.float32)).sum(axis=2))
        constant = scales.sum(axis=1, keepdims=True) - size * math.log(2 * math.pi) / 2
        return total + constant - jnp.sum(errors**2, axis=1) / 2


def mixed(*parts: tuple[float, Gaussians]) -> Gaussians:
    """One mixture of several, each with its share."""
    shifted = (dataclasses.replace(g, log_weights=g.log_weights + math.log(s)) for s, g in parts)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *shifted)


def fit_gaussians(
    z: Draws, weights: Weights, categories: tuple[int, ...], components: int, passes: int
) -> Gaussians:
    """Expectation maximisation, from clusters around some of the draws. `weights` sum to 1."""
    real, marks = split(z, categories)
    mean, factor, whitener = moments(real, weights)
    # Where the draws as a whole are round, a small cluster can be rounded off at little cost.
    real = _product(whitener, real - mean[:, None])
    lines = [z[len(real) + i] for i, count in enumerate(categories) if count > FEW]
    spreads = [(line, *moments(line[None], weights)) for line in lines]
    lines = [(line - middle) / (1 + sd) for line, middle, sd, _ in spreads]
    places = jnp.concatenate([real, *lines] if lines else [real, 2 * marks])
    centres = places[:, choose(weights, (np.arange(components) + 0.5) / components)]
    sizes = [_product(jnp.ones(len(places), jnp.float32), part**2) for part in (places, centres)]
    distances = sizes[0] + sizes[1][:, None] - 2 * _product(centres.T, places)
    # The floor is well above rounding errors, since a discrete draw may lie right on every centre.
    members = _memberships(-1e3 * distances / jnp.maximum(distances.min(axis=0), 1e-4))

    def improve(carry: tuple[Array, Gaussians], _: None) -> tuple[tuple[Array, Gaussians], None]:
        fit = _clusters(real, marks, carry[0] * weights, categories)
        return (_memberships(fit._joint(real, marks)), fit), None

    start = members, Gaussians.standard(len(z), categories, components)
    (_, fit), _ = jax.lax.scan(improve, start, length=passes)
    roots = _product(factor, fit.factors), _product(fit.whiteners, whitener)
    means = mean + _product(fit.means, factor.T)
    return Gaussians(fit.log_weights, means, *roots, fit.log_odds, categories)


def moments(real: Draws, weights: Weights) -> tuple[Array, Array, Array]:
    """The mean, a root of the covariance, and its inverse."""
    mean = _product(real, weights)
    errors = real - mean[:, None]
    factors, whiteners = _roots(_product(errors * weights, errors.T)[None])
    return mean, factors[0], whiteners[0]


def tempered(log_weights: Weights, least: float) -> tuple[Weights, Array]:
    """Weights that sum to 1, flattened until they are worth `least` draws; and the power used."""
    relative = log_weights - log_weights.max()
    possible = relative > IMPOSSIBLE / 2
    each = jnp.where(possible, jnp.exp(_POWERS[:, None] * relative), 0)
    sizes = each.sum(axis=1) ** 2 / jnp.sum(each**2, axis=1)
    power = jnp.max((sizes >= jnp.minimum(least, sizes[-1] / 2)) * _POWERS)
    weights = jnp.where(possible, jnp.exp(power * relative), 0)
    return weights / weights.sum(), power


def sample_size(log_weights: Weights) -> Array:
    """How many independent draws some weighted ones are worth."""
    return 1 / jnp.sum(jax.nn.softmax(log_weights) ** 2)


def choose(weights: Weights, shares: Array | np.ndarray) -> Int[Array, " count"]:
    """The index at which the running sum of the weights passes each share of their total."""

    def passed(wanted: Array, below: Array) -> Array:
        return (
            (wanted[:, None] >= below[..., :-1]).astype(jnp.float32).sum(axis=1).astype(jnp.int32)
        )

    below = jnp.cumsum(weights)
    wanted = jnp.asarray(shares, jnp.float32) * below[-1]
    if len(weights) % _BLOCK or len(weights) <= 4 * _BLOCK:
        return passed(wanted, below)
    blocks = below.reshape(-1, _BLOCK)
    block = passed(wanted, blocks[:, -1])
    return _BLOCK * block + passed(wanted, blocks[block])


def log_sum(logs: Array, axis: int) -> Array:
    """`logsumexp` of finite numbers, in fewer operations."""
    most = jax.lax.stop_gradient(logs.max(axis=axis, keepdims=True))
    return jnp.log(jnp.exp(logs - most).sum(axis=axis)) + most.squeeze(axis)


def split(z: Draws, categories: tuple[int, ...]) -> tuple[Draws, Float[Array, "values draws"]]:
    """The continuous elements, and a mark for each value of the discrete ones."""
    real = len(z) - len(categories)
    marks = [z[real + i] == np.arange(count)[:, None] for i, count in enumerate(categories)]
    return z[:real], jnp.concatenate([z[:0], *marks]).astype(jnp.float32)


def _memberships(logs: Float[Array, "components draws"]) -> Array:
    """A softmax of huge numbers. XLA may compute them twice, and round their maximum otherwise."""
    odds = jnp.exp(jnp.clip(logs - logs.max(axis=0), -60, 0))
    return odds / odds.sum(axis=0)


def _clusters(real: Draws, marks: Array, shares: Array, categories: tuple[int, ...]) -> Gaussians:
    """The Gaussian of each row of weights."""
    size, masses = len(real), shares.sum(axis=1) + 1e-12
    shares /= masses[:, None]
    means = _product(shares, real.T)
    errors = real - means[..., None]
    spreads = _product(errors * shares[:, None], errors.mT)
    counts = 1 / jnp.maximum(jnp.sum(shares**2, axis=1), 1e-6)
    counts = jnp.where(masses > 1e-9, counts, 1.0)[:, None, None]
    # A cluster of a few draws shows neither its correlations nor its size.
    unit = np.eye(size, dtype=np.float32)
    spreads = spreads * (counts + size * unit) / (counts + size) + unit / (1 + counts) ** 4
    values = np.repeat(categories, categories).astype(np.float32) if categories else 1.0
    odds = (counts[:, 0] * _product(shares, marks.T) + 0.5 / values) / (counts[:, 0] + 0.5)
    odds = _along_lines(odds, categories, lambda odds: _smoothed(odds, counts[:, 0]))
    return Gaussians(jnp.log(masses), means, *_roots(spreads), jnp.log(odds), categories)


def _along_lines(
    odds: Array, categories: tuple[int, ...], change: Callable[[Array], Array]
) -> Array:
    """The odds, with a change to those of each element that has many values."""
    if max(categories, default=0) <= FEW:
        return odds
    parts = jnp.split(odds, np.cumsum(categories)[:-1], axis=1)
    return jnp.hstack([change(part) if part.shape[1] > FEW else part for part in parts])


def _smoothed(odds: Float[Array, "components values"], counts: Array) -> Array:
    """Frequencies, blended with a bell curve so that draws can reach the values beside them."""
    places = jnp.arange(odds.shape[1], dtype=jnp.float32)
    squares = (places - _product(odds, places)[:, None]) ** 2
    variances = jnp.sum(odds * squares, axis=1, keepdims=True) + 1
    trust = 0.95 * counts / (counts + 20 * jnp.sqrt(variances))
    bell = jax.nn.softmax(-squares / variances / 2) + 1e-20  # so that no log is infinite
    return trust * odds + (1 - trust) * bell


def _roots(covariances: Array) -> tuple[Array, Array]:
    """Upper triangular U with U Uᵀ = each covariance, and its inverse, by elimination."""
    size = covariances.shape[-1]
    unit = np.eye(size, dtype=np.float32)
    floors = 1e-5 * (covariances * unit).sum(axis=2) + 1e-13

    def eliminate(carry: Pair, masks: Any) -> tuple[Pair, Any]:
        (rest, inverse), (own, earlier) = carry, masks
        column = (rest * own).sum(axis=2)
        pivot = jnp.sqrt((jnp.maximum(column, floors) * own).sum(axis=1, keepdims=True))
        column = earlier * column / pivot + own * pivot
        row = (inverse * own[:, None]).sum(axis=1) / pivot
        across = column[..., None]
        return (rest - across * column[:, None], inverse - across * row[:, None]), (column, row)

    start = covariances, jnp.broadcast_to(unit, covariances.shape)
    masks = jnp.asarray(unit), jnp.tri(size, k=-1, dtype=jnp.float32)
    found: Pair = jax.lax.scan(eliminate, start, masks, reverse=True)[1]
    return jnp.moveaxis(found[0], 0, 2), jnp.moveaxis(found[1], 0, 1)


def _product(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")
