"""Whether the prior's `log_prob` is the density of its draws, in the coordinates that networks use.

Let p be that density and q one that is known, and w = p / (p + q). Then for any set A, the mean of
(1 - w) in A under p equals the mean of w in A under q (Meng and Wong, 1996). Both are bounded, so
their errors can be trusted however badly q fits.
"""

import functools

import numpy as np
from jaxtyping import Array

from jidad.checks.draws import encoded
from jidad.problem.coordinates import Coordinates
from jidad.problem.history import Theta
from jidad.problem.model import BaseModel
from jidad.runtime.compiling import LEAST_EFFORT, jit

_THRESHOLD = 6.0  # standard errors
_MATERIAL = 0.003  # the least mass that matters
_EDGES = [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]  # the quantiles at which sets are cut
_MOST_ELEMENTS = 64  # along which they are cut


def density_doubts(model: BaseModel, coordinates: Coordinates, thetas: Theta) -> dict[str, str]:
    """The offer of a density with a caution, if it does not describe the prior's draws."""
    if "density" not in model.offers or not (fault := _fault(model, coordinates, thetas)):
        return {}
    return {
        "density": f"The prior's log_prob is not the density of its draws: {fault}. It will not be "
        "used, so bounds and posteriors that need it are not available."
    }


def _fault(model: BaseModel, coordinates: Coordinates, thetas: Theta) -> str | None:
    z = np.asarray(encoded(coordinates, thetas), float)
    smooth = coordinates.size - len(coordinates.categories)
    for index, column in enumerate(z.T[:smooth]):
        if share := _atom(column):
            return (
                f"{share:.1%} of its draws of {_name(coordinates, index)} are one value, because "
                "it has an atom there or floating point rounds them"
            )

    fitted, own = np.array_split(z, [len(z) // 4])
    reference = _Reference(fitted, smooth)
    both = np.concatenate([own, reference.sample(np.random.default_rng(0), len(own))])
    log_p = np.asarray(_log_priors(model, coordinates, both.astype(np.float32)), float)
    if (share := np.mean(~np.isfinite(log_p[: len(own)]))) > _MATERIAL / 3:
        return f"it is NaN or infinite at {share:.1%} of them"
    log_q = reference.log_prob(both)
    w = (1 + np.tanh((np.where(np.isnan(log_p), -np.inf, log_p) - log_q) / 2)) / 2
    weights = np.stack([1 - w[: len(own)], w[len(own) :]])

    for feature in (log_q, *both.T[:_MOST_ELEMENTS]):
        halves = feature.reshape(2, -1)
        below = halves <= np.quantile(halves[0], _EDGES)[:, None, None]
        terms = weights * np.concatenate([below, ~below, np.ones_like(below[:1])])
        gap = abs(np.diff(terms.mean(axis=-1))[:, 0])
        error = np.sqrt(terms.var(axis=-1).sum(axis=-1) / len(own))
        if (gap > np.maximum(_THRESHOLD * error, _MATERIAL)).any():
            return (
                "it is not normalised, or it describes other draws, or they lie on a surface "
                "such as a sphere"
            )
    return None


class _Reference:
    """A normal distribution over the first `smooth` elements, and frequencies for the rest."""

    def __init__(self, z: np.ndarray, smooth: int) -> None:
        self.smooth, self.mean = smooth, z[:, :smooth].mean(axis=0)
        centred = z[:, :smooth] - self.mean
        self.root = np.linalg.cholesky(centred.T @ centred / len(z) + 1e-4 * np.eye(smooth))
        self.shares = [np.bincount(column.astype(int)) / len(z) for column in z.T[smooth:]]

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        normal = self.mean + generator.normal(size=(count, self.smooth)) @ self.root.T
        return np.column_stack(
            [normal, *(generator.choice(len(p), count, p=p) for p in self.shares)]
        )

    def log_prob(self, z: np.ndarray) -> np.ndarray:
        white = (z[:, : self.smooth] - self.mean) @ np.linalg.inv(self.root).T
        total = -(white**2 + np.log(2 * np.pi)).sum(axis=1) / 2 - np.log(self.root.diagonal()).sum()
        for shares, column in zip(self.shares, z.T[self.smooth :], strict=True):
            total += np.log(np.r_[shares, 0].take(column.astype(int), mode="clip") + 1e-30)
        return total


def _atom(values: np.ndarray) -> float:
    """The share of values in the largest atom. An even grid of floats, however coarse, has none."""
    counts = np.unique(values, return_counts=True)[1]
    padded = np.pad(counts, 1, mode="reflect")
    atoms = (counts > 2 * (padded[:-2] + padded[2:])) & (counts > _MATERIAL * len(values))
    return float((counts * atoms).max() / len(values))


def _name(coordinates: Coordinates, index: int) -> str:
    blocks = [block for block in coordinates.blocks if not block.discrete]
    return [block.label for block in blocks for _ in np.ndindex(block.free_shape)][index]


@functools.partial(jit, static_argnums=(0, 1), options=LEAST_EFFORT)
def _log_priors(model: BaseModel, coordinates: Coordinates, z: Array) -> Array:
    return coordinates.log_priors(model, z)
