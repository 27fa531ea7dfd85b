"""Draws from the learnt posterior, driven by noise that the caller supplies and not by a key."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidad.networks.mixture import Mixture
from jidad.problem.coordinates import Block, Coordinates, Zs


def draw(mixture: Mixture, noise: Float[Array, "count size+1"]) -> Zs:
    """`Mixture.sample` from standard normal noise, but in just one of the mixture's orderings."""
    size, components = mixture.means.shape
    shares = (1 + jax.lax.erf(noise[:, size:] * 0.5**0.5)) / 2
    chosen = (shares[:, :1] >= jnp.cumsum(jnp.exp(mixture.log_weights))[:-1]).sum(axis=1)
    picks = (chosen[:, None] == jnp.arange(components)).astype(jnp.float32)

    def pick(array: Array) -> Array:
        return jnp.einsum("...k,nk->...n", array, picks, precision="highest")

    parts = []
    if size:
        errors = list(noise[:, :size].T * jnp.exp(-pick(mixture.log_precisions)))
        for i in reversed(range(size - 1)):
            later = jnp.stack(errors[i + 1 : i + 1 + len(mixture.bands)])
            errors[i] -= jnp.sum(pick(mixture.bands[: len(later), i]) * later, axis=0)
        parts.append(pick(mixture.means) + jnp.stack(errors))
    if mixture.log_odds is not None:
        below = jnp.cumsum(pick(jnp.exp(mixture.log_odds)), axis=1)
        passed = shares[:, 1:].T[:, None] * below[:, -1:] >= below[:, :-1]
        parts.append(passed.sum(axis=1).astype(jnp.float32))
    return jnp.concatenate(parts).T


def tabulate(coordinates: Coordinates, z: Zs) -> Float[Array, "count columns"]:
    """`Coordinates.sorted_table` of these draws, in operations that ONNX has."""

    def row(z: Array) -> Array:
        theta = coordinates.decode(z)

        def in_order(block: Block) -> Array:
            array = block.of(theta).astype(jnp.float32)
            if not block.interchangeable:
                return array.ravel()
            first = next(one for one in coordinates.blocks if one.interchangeable)
            keys, places = first.of(theta).reshape(len(array), -1)[:, 0], jnp.arange(len(array))
            before = (keys < keys[:, None]) | ((keys == keys[:, None]) & (places < places[:, None]))
            moves = (places[:, None] == before.sum(axis=1))[..., None]
            return jnp.where(moves, array.reshape(len(array), -1), 0).sum(axis=1).ravel()

        return jnp.concatenate([in_order(block) for block in coordinates.blocks])

    return jax.vmap(row)(_fenced(coordinates, z))


def _fenced(coordinates: Coordinates, z: Zs) -> Zs:
    """Each draw that lies beyond a fence gives way to one nearby in the list that does not."""
    if not coordinates.fences or len(z) == 1:
        return z
    inside = jax.vmap(lambda z: coordinates.within_fences(coordinates.decode(z)))(z)
    for shift in 2 ** np.arange(math.ceil(math.log2(len(z)))):
        z = jnp.where(inside[:, None], z, jnp.roll(z, shift, axis=0))
        inside |= jnp.roll(inside, shift)
    return z
