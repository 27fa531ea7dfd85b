"""Proposals for the nuisance parameters, given the target: Gaussian mixtures, conditioned."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidad.analysis.proposals import with_wide_copies
from jidad.networks import Mixture
from jidad.problem.coordinates import Coordinates, Z, Zs

_BROAD = 0.1  # the share of draws that ignore the history


def nuisance_proposal(
    broad: Mixture, posterior: Mixture | None, places: tuple[int, ...], z: Z
) -> Mixture:
    """A mixture over the elements of z that are not at `places`, given those that are."""
    safe = conditioned(with_wide_copies(broad), places, z)
    if posterior is None:
        return safe
    learnt = conditioned(with_wide_copies(posterior), places, z)
    parts = (
        dataclasses.replace(part, log_weights=part.log_weights + math.log(share))
        for part, share in ((safe, _BROAD), (learnt, 1 - _BROAD))
    )
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), *parts)


def moment_matched(coordinates: Coordinates, z: Zs) -> Mixture:
    """One Gaussian with the draws' mean and covariance, and their discrete elements' shares."""
    counts = coordinates.categories
    size = coordinates.size - len(counts)
    mean = z[:, :size].mean(axis=0)
    errors = z[:, :size] - mean
    covariance = jnp.matmul(errors.T, errors, precision="highest") / len(z)
    covariance += 1e-5 * jnp.eye(size, dtype=z.dtype)
    factor = jnp.linalg.cholesky(jnp.linalg.inv(covariance)).T if size else covariance
    log_odds = None
    if counts:
        values = np.arange(max(counts))
        seen = jnp.log1p((z[:, size:, None] == values).sum(axis=0)).astype(z.dtype)
        exists = values < np.array(counts)[:, None]
        log_odds = jax.nn.log_softmax(jnp.where(exists, seen, -1e4), axis=1)[..., None]
    return assembled(jnp.zeros(1, z.dtype), mean[None], factor[None], log_odds)


def conditioned(mixture: Mixture, places: tuple[int, ...], z: Z) -> Mixture:
    """The mixture's density of the other elements of z, given those at `places`."""
    size = len(mixture.means)
    free = np.setdiff1d(np.arange(size), places)
    log_weights, log_odds = mixture.log_weights, mixture.log_odds
    if log_odds is not None:
        held = np.isin(size + np.arange(len(log_odds)), places)
        taken = (z[size:, None] == np.arange(log_odds.shape[1])) & held[:, None]
        log_weights += jnp.sum(taken[..., None] * log_odds, axis=(0, 1))
        log_odds = None if held.all() else jnp.tile(log_odds[~held], len(mixture.orderings))

    # Each ordering of each component becomes a component, since orderings may mix the two parts.
    inverses = [np.argsort(np.array(ordering, int)) for ordering in mixture.orderings]
    factors = jnp.concatenate([_factors(mixture)[:, :, inverse] for inverse in inverses])
    means = jnp.concatenate([mixture.means.T[:, inverse] for inverse in inverses])
    log_weights = jnp.tile(log_weights + mixture.log_precisions.sum(axis=0), len(inverses))

    def given(mean: Array, factor: Array) -> tuple[Array, Array, Array]:
        offset = jnp.where(np.isin(np.arange(size), places), z[:size] - mean, 0)
        whitened = jnp.sum(factor * offset, axis=1)
        if not len(free):
            return -jnp.sum(whitened**2) / 2, mean[:0], factor[:0, :0]
        triangle, shift, rest = _least_squares(factor[:, free], whitened)
        log_mass = -jnp.sum(rest**2) / 2 - jnp.log(jnp.diag(triangle)).sum()
        return log_mass, mean[free] - shift, triangle

    log_masses, means, factors = jax.vmap(given)(means, factors)
    return assembled(jax.nn.log_softmax(log_weights + log_masses), means, factors, log_odds)


def _least_squares(matrix: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The R of the matrix's QR, the solution and the residual, by modified Gram-Schmidt.

    Normal equations are too ill-conditioned for float32. `jnp.linalg.qr` would call LAPACK once
    for each of thousands of tiny matrices, whereas this runs over all of them at once.
    """
    size = matrix.shape[1]

    def project(columns: Array, index: Array) -> tuple[Array, Array]:
        unit = columns[:, index, None] / jnp.linalg.norm(columns[:, index])
        row = jnp.where(np.arange(size + 1) >= index, jnp.sum(unit * columns, axis=0), 0)
        return columns - unit * row, row

    def substitute(solution: Array, index: Array) -> tuple[Array, None]:
        row = rows[index]
        return solution.at[index].set((row[-1] - jnp.sum(row[:-1] * solution)) / row[index]), None

    rest, rows = jax.lax.scan(project, jnp.column_stack([matrix, wanted]), jnp.arange(size))
    solution, _ = jax.lax.scan(substitute, jnp.zeros_like(rows[:, 0]), jnp.arange(size)[::-1])
    return rows[:, :-1], solution, rest[:, -1]


def _factors(mixture: Mixture) -> Float[Array, "components size size"]:
    """The matrix by which each component whitens z."""
    size, dtype = len(mixture.means), mixture.means.dtype
    unit = jnp.eye(size, dtype=dtype)[None]
    for offset, band in enumerate(mixture.bands, 1):
        unit += band.T[:, :, None] * jnp.eye(size, k=offset, dtype=dtype)
    return jnp.exp(mixture.log_precisions).T[:, :, None] * unit


def assembled(log_weights: Array, means: Array, factors: Array, log_odds: Array | None) -> Mixture:
    """A `Mixture` from upper triangular whitening matrices, with components leading."""
    components, size = means.shape
    diagonal = jnp.diagonal(factors, axis1=1, axis2=2)
    unit = jnp.pad(factors / diagonal[:, :, None], ((0, 0), (0, 0), (0, size)))
    rows = np.arange(size)
    bands = jnp.zeros((0, size, components), means.dtype)
    if size > 1:
        bands = jnp.moveaxis(unit[:, rows, rows + np.arange(1, size)[:, None]], 0, -1)
    orderings = (tuple(range(size)),)
    return Mixture(log_weights, means.T, jnp.log(diagonal).T, bands, orderings, log_odds)
