"""Optimisers, composed from Optax's parts."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jidad.optimisation.soap import scale_by_soap

_WARM_UP = 100  # steps
TILE_ROWS = 32  # of Muon's tiles
_TILE_SIDE = 64  # of SOAP's


@functools.cache
def make_optimiser(
    kind: str,
    learning_rate: float,
    weight_decay: float,
    columns: int,
    schedule: str = "anneal",
    decay: float = 1.0,
) -> optax.GradientTransformation:
    """The same object each time, so that `step` compiles once. `Recipe` describes the arguments.

    `columns` are those of Muon's tiles.
    """
    rate: Any = learning_rate
    if schedule == "anneal":  # the fall is `step`'s rate, which can follow the clock
        rate = optax.linear_schedule(rate / _WARM_UP, rate, _WARM_UP)
    elif schedule == "exponential":
        rate = optax.exponential_decay(rate, 1000, decay, staircase=True)
    if kind == "adam":
        parts = [optax.adam(rate)]
    else:
        parts = [
            tiled_muon(TILE_ROWS, columns) if kind == "muon" else tiled_soap(),
            optax.add_decayed_weights(weight_decay, _is_matrix),
            optax.scale_by_learning_rate(rate),
        ]
    if schedule == "plateau":
        # PyTorch's patience of 5 is Optax's 6, and a relative tolerance misreads a negative loss.
        plateau = optax.contrib.reduce_on_plateau(
            decay, patience=6, rtol=0.0, atol=1e-4, accumulation_size=400
        )
        parts.append(plateau)
    return optax.chain(*parts)


def tiled_soap(side: int = _TILE_SIDE) -> optax.GradientTransformation:
    """SOAP on square tiles of the weight matrices, and Adam on the rest."""
    parts = {"soap": scale_by_soap(), "adam": optax.scale_by_adam(b2=0.99, nesterov=True)}
    return _tiled(parts, side, side)


def tiled_muon(rows: int, columns: int) -> optax.GradientTransformation:
    """Muon on tiles of the weight matrices, and Adam on the rest."""
    axes = optax.contrib.MuonDimensionNumbers(1, 2)
    muon = optax.contrib.scale_by_muon(
        beta=0.9,
        nesterov=True,
        weight_dimension_numbers=lambda tree: jax.tree.map(lambda _: axes, tree),
    )
    parts = {"muon": muon, "adam": optax.scale_by_adam(nesterov=True)}
    # This gain gives an orthogonal tile the size of an Adam update (Liu et al., 2025).
    return _tiled(parts, rows, columns, gain=0.2 * columns**0.5)


def _tiled(
    parts: dict[str, optax.GradientTransformation], rows: int, columns: int, gain: float = 1.0
) -> optax.GradientTransformation:
    """Clips to a norm of 1, and applies one part to a stack of tiles and the other to the rest.

    On whole matrices, the first part would take a third of a step on a CPU, and each matrix would
    compile a loop of its own. Tiles of one shape go through one loop, at a fraction of the cost.
    """
    inner = optax.chain(optax.clip_by_global_norm(1.0), optax.partition(parts, tuple(parts)))

    def pack(tree: Any) -> tuple[Array, Array]:
        pairs = list(zip(jax.tree.leaves(tree), jax.tree.leaves(_is_matrix(tree)), strict=True))
        tiles = [_tile(leaf, rows, columns) for leaf, is_matrix in pairs if is_matrix]
        rest, _ = ravel_pytree([leaf for leaf, is_matrix in pairs if not is_matrix])
        return jnp.concatenate(tiles or [jnp.zeros((1, rows, columns), rest.dtype)]), rest

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        (tiles, rest), state = inner.update(pack(gradients), state)
        # Packing only moves and pads, so its transpose unpacks.
        return jax.linear_transpose(pack, gradients)((gain * tiles, rest))[0], state

    return optax.GradientTransformation(lambda params: inner.init(pack(params)), update)


def _tile(matrix: Array, rows: int, columns: int) -> Array:
    """A matrix cut into tiles, padded with zeros, and turned whichever way needs fewer."""
    counts = [
        -(-np.array(shape) // (rows, columns)) for shape in (matrix.shape, matrix.shape[::-1])
    ]
    if counts[1].prod() < counts[0].prod():
        matrix = matrix.T
    down, across = min(counts, key=np.prod)
    padding = (0, down * rows - matrix.shape[0]), (0, across * columns - matrix.shape[1])
    tiles = jnp.pad(matrix, padding).reshape(down, rows, across, columns)
    return tiles.swapaxes(1, 2).reshape(-1, rows, columns)


def _is_matrix(params: Any) -> Any:
    """Planned designs and step embeddings have two axes too, but multiply nothing."""
    return jax.tree.map_with_path(
        lambda path, leaf: "kernel" in jax.tree_util.keystr(path) and leaf.ndim == 2, params
    )
