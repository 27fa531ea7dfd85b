"""The learnt posterior: a mixture of Gaussians over z, given a summary of the history."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jidad.networks.anchors import Baseline
from jidad.networks.encoders import Summary
from jidad.networks.layers import MLP, Style
from jidad.problem.coordinates import Coordinates, Z, Zs
from jidad.problem.supports import FEW
from jidad.runtime.unrolling import unrolled

_LOG_PRECISION_CAP = 10.0  # a soft one; without it long runs diverge


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture:
    """Gaussians, averaged over the orderings of interchangeable parameters.

    Component k whitens z by diag(exp(log_precisions[:, k])) (I + N), where N is strictly upper
    triangular and its b-th diagonal is `bands[b - 1, :-b, k]`. Components lie on the last axis,
    where a CPU's vector instructions run. Discrete parameters, which end z, are independent within
    a component, with the log probabilities `log_odds`.

    Example:
        >>> reader = run.networks.reader
        >>> before_any_outcome = run.networks.posterior(reader.summarise(reader.start()))
        >>> before_any_outcome.sample(jax.random.key(0), 100)[0].shape
        (100, 3)
    """

    log_weights: Float[Array, " components"]
    means: Float[Array, "size components"]
    log_precisions: Float[Array, "size components"]
    bands: Float[Array, "bands size components"]
    orderings: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    log_odds: Float[Array, "discrete values components"] | None = None

    def log_prob(self, z: Z) -> Array:
        if self.log_odds is not None:
            size = len(self.means)
            taken = self.log_odds[np.arange(len(self.log_odds)), z[size:].astype(jnp.int32)]
            log_weights = self.log_weights + taken.sum(axis=0)
            if not size:
                return jax.nn.logsumexp(log_weights)
            gaussians = dataclasses.replace(self, log_weights=log_weights, log_odds=None)
            return gaussians.log_prob(z[:size])
        orderings = np.array(self.orderings)
        errors = (z[orderings] if len(orderings) > 1 else z[None])[..., None] - self.means
        whitened = errors
        for offset, band in enumerate(self.bands, 1):
            whitened += band * jnp.pad(errors[:, offset:], ((0, 0), (0, offset), (0, 0)))
        whitened *= jnp.exp(self.log_precisions)
        terms = self.log_weights + jnp.sum(self.log_precisions - whitened**2 / 2, axis=1)
        return jax.nn.logsumexp(terms) - self._constant

    def log_probs(self, z: Zs) -> Float[Array, " count"]:
        """`log_prob` of many points, one Gaussian at a time, with the points on the fast axis."""
        if self.log_odds is not None:
            return jax.vmap(self.log_prob)(z)

        def add(total: Array, component: Mixture) -> tuple[Array, None]:
            def log_density(z: Z) -> Array:
                errors = z - component.means
                whitened = errors
                for offset, band in enumerate(component.bands, 1):
                    whitened += band * jnp.append(errors[offset:], jnp.zeros(offset, z.dtype))
                return -jnp.sum((whitened * precisions) ** 2) / 2

            precisions = jnp.exp(component.log_precisions)
            constant = component.log_weights + component.log_precisions.sum()
            densities = constant + jax.vmap(unrolled(log_density), -1)(columns)
            return jnp.logaddexp(total, densities), None

        columns = jnp.concatenate([z[:, np.array(ordering)] for ordering in self.orderings]).T
        components = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), self)
        total, _ = jax.lax.scan(add, jnp.full(columns.shape[1], -jnp.inf, z.dtype), components)
        by_ordering = jnp.split(total, len(self.orderings))
        return functools.reduce(jnp.logaddexp, by_ordering) - self._constant

    @property
    def _constant(self) -> float:
        return len(self.orderings[0]) * math.log(2 * math.pi) / 2 + math.log(len(self.orderings))

    def sample(self, key: PRNGKeyArray, count: int) -> tuple[Zs, Int[Array, " count"]]:
        """Draws, which are differentiable given their components; and those components."""
        choice_key, noise_key = jax.random.split(key)
        size, components = self.means.shape
        component_share, ordering_share = jax.random.uniform(choice_key, (2, count))
        edges = jnp.cumsum(jnp.exp(self.log_weights))[:-1]
        chosen = (component_share >= edges[:, None]).sum(axis=0)
        picks = jax.nn.one_hot(chosen, components, dtype=jnp.float32)

        def pick(array: Array) -> Array:
            return jnp.einsum("...k,nk->...n", array, picks, precision="highest")

        def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            error = row[0] - jnp.sum(row[1] * later, axis=0)
            return jnp.concatenate([error[None], later])[: len(later)], error

        indices = jnp.zeros((count, 0), jnp.float32)
        if self.log_odds is not None:
            shares = jax.random.uniform(jax.random.fold_in(key, 2), (len(self.log_odds), 1, count))
            below = jnp.cumsum(pick(jnp.exp(self.log_odds)), axis=1)
            indices = (shares * below[:, -1:] >= below).sum(axis=1).T.astype(jnp.float32)
        if not size:
            return indices, chosen
        noise = jax.random.normal(noise_key, (size, count), jnp.float32)
        rows = noise * jnp.exp(-pick(self.log_precisions)), pick(self.bands).swapaxes(0, 1)
        later = jnp.zeros((len(self.bands), count), jnp.float32)
        draws = (pick(self.means) + jax.lax.scan(substitute, later, rows, reverse=True)[1]).T
        if len(self.orderings) > 1:
            ordering = (ordering_share * len(self.orderings)).astype(int)
            draws = jnp.take_along_axis(draws, jnp.array(self.orderings)[ordering], axis=1)
        return jnp.hstack([draws, indices]) if indices.size else draws, chosen


class MixtureHead(nnx.Module):
    """Maps a summary of `width` numbers, the last `anchored` of them anchors', to a `Mixture`.

    Args:
        coordinates: those of z.
        width: the size of a summary.
        hidden: the sizes of the hidden layers.
        components: how many Gaussians there are.

    Example:
        >>> from flax import nnx
        >>> head = jidad.networks.MixtureHead(run.task.coordinates, 32, [64], 8, rngs=nnx.Rngs(0))
        >>> head(jnp.zeros(32)).means.shape
        (3, 8)
    """

    def __init__(
        self,
        coordinates: Coordinates,
        width: int,
        hidden: Sequence[int],
        components: int,
        *,
        rngs: nnx.Rngs,
        style: Style = "silu",
        anchored: int = 0,
    ) -> None:
        self.categories, self.components = coordinates.categories, components
        self.size = coordinates.size - len(self.categories)
        # Covariances are full up to 14 parameters, and banded beyond, to keep the cost linear.
        self.bands = min(self.size - 1, max(4, 200 // self.size)) if self.size else 0
        self.orderings = tuple(ordering[: self.size] for ordering in coordinates.orderings)
        self.baseline = Baseline(anchored, self.size) if anchored and self.size else None
        outputs = components * (1 + self.size * (2 + self.bands + bool(anchored)))
        self.places = tuple(support.places for support in coordinates.discrete_supports)
        # An element with many values has a bell curve over them, with a centre and a width.
        self.scores = max((2 if count > FEW else count for count in self.categories), default=0)
        outputs += components * len(self.categories) * self.scores
        self.mlp = MLP([width, *hidden, outputs], style=style, gain=0.3, rngs=rngs)

    def __call__(self, summary: Summary) -> Mixture:
        rows = self.mlp(summary).reshape(-1, self.components)
        log_odds = None
        if counts := self.categories:
            rows, scores = jnp.split(rows, [len(rows) - len(counts) * self.scores])
            exists = (np.arange(max(counts)) < np.array(counts)[:, None])[..., None]
            scores = scores.reshape(len(counts), -1, self.components)
            if max(counts) > FEW:
                scores = jnp.stack(list(map(self._over_values, scores, counts, self.places)))
                scores -= jnp.max(jnp.where(exists, scores, -1e30), axis=1, keepdims=True)
            log_odds = jax.nn.log_softmax(jnp.where(exists, scores, -1e4), axis=1)
        ends = 1 + self.size * np.array([0, 1, 2, 2 + self.bands])
        logits, means, log_precisions, bands, gates = jnp.split(rows, ends)
        return Mixture(
            jax.nn.log_softmax(logits[0]),
            self.baseline(summary, means, gates) if self.baseline else means,
            _LOG_PRECISION_CAP * jnp.tanh(log_precisions / _LOG_PRECISION_CAP),
            bands.reshape(self.bands, self.size, self.components),
            self.orderings,
            log_odds,
        )

    def _over_values(self, scores: Array, count: int, places: tuple[float, float]) -> Array:
        most = max(self.categories)
        if count <= FEW:
            return jnp.pad(scores, ((0, most - len(scores)), (0, 0)))
        line = (np.arange(most, dtype=np.float32)[:, None] - places[0]) / places[1]
        cap = math.log(6 * places[1])  # at which one value has all the mass
        return -(((line - scores[0]) * jnp.exp(cap - jax.nn.softplus(cap - scores[1]))) ** 2) / 2
