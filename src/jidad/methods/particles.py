"""Weighted draws of the prior, arranged so that nuisance parameters can be summed out."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jidad.problem.coordinates import Coordinates
from jidad.problem.history import Theta
from jidad.problem.model import BaseModel
from jidad.problem.problem import Problem
from jidad.problem.targets import Target, marks_of
from jidad.runtime.compiling import jit

_SURPLUS = 8  # draws for each one that is kept
_LEAST_GROUP = 16  # draws, below which chance differences between groups look like information


class Particles(NamedTuple):
    """Draws in groups of one size, each of which stands for one value of the target.

    Attributes:
        thetas: the draws, one group after another.
        log_weights: theirs under the prior, up to a constant.
        groups: how many there are. With no target, each draw is a group.
        known: the draws' own known parameters, as z, if these say something about the target or
            the other parameters. Only draws that resemble the subject should then count.
    """

    thetas: Theta
    log_weights: np.ndarray
    groups: int
    known: np.ndarray | None = None


def draw_particles(problem: Problem, count: int) -> Particles:
    """About `count` draws, which is a power of two. They are the same at every call."""
    model, task, target = problem.model, problem.task, problem.target
    if (grid := _whole_grid(problem, count)) is not None:
        return grid
    key = jax.random.key(0)
    pool = jax.device_get(jit(model.sample_thetas, static_argnums=1)(key, _SURPLUS * count))
    table = task.coordinates.table(pool)
    tied = "separable" not in problem.offers or _uses_known(model, target, pool)
    if tied and task.known:
        table = np.hstack([table, task.known.table(pool)])
    if "all of theta" in problem.offers:
        rows, log_weights = _strata(table, count)[:, None], np.zeros((count, 1))
    elif not tied and not target.coordinates.categories and target.is_independent(model):
        marks = marks_of(model, target.picks)
        aimed = np.concatenate([marks[block.name].ravel() for block in task.coordinates.blocks])
        return _crossed(task.coordinates, pool, aimed, count)
    else:
        rows, log_weights = _grouped(target.coordinates, _targets(target, pool), table, count)
    thetas = _rows(pool, rows.ravel())
    known = np.asarray(jax.vmap(task.known.encode)(thetas)) if tied and task.known else None
    return Particles(thetas, log_weights.ravel(), len(rows), known)


def _whole_grid(problem: Problem, count: int) -> Particles | None:
    """Every value of theta with its probability, if they are all discrete and few enough."""
    model, coordinates = problem.model, problem.task.coordinates
    sizes = coordinates.categories
    listed = len(sizes) == coordinates.size and math.prod(sizes) <= count
    if not listed or model.known or "density" not in problem.offers:
        return None
    z = jnp.asarray(np.indices(sizes).reshape(len(sizes), -1).T, float)
    thetas = jax.device_get(jit(jax.vmap(coordinates.decode))(z))
    log_weights = np.asarray(jit(lambda z: coordinates.log_priors(model, z))(z))
    if "all of theta" in problem.offers:
        return Particles(thetas, log_weights, len(z))
    members = _by_value(_targets(problem.target, thetas))
    size = max(map(len, members))
    if size * len(members) > 4 * count:
        return None
    rows = np.concatenate([np.resize(group, size) for group in members])
    padding = np.concatenate([np.arange(size) >= len(group) for group in members])
    log_weights = np.where(padding, -np.inf, log_weights[rows])
    return Particles(_rows(thetas, rows), log_weights, len(members))


def _crossed(coordinates: Coordinates, pool: Theta, aimed: np.ndarray, count: int) -> Particles:
    """Every one of some draws of the target, with every one of some draws of the nuisance."""
    table, bits = coordinates.table(pool), math.log2(count)
    groups = 2 ** round(bits * np.clip(aimed.mean(), 0.4, 0.6))
    targets, others = _strata(table[:, aimed], groups), _strata(table[:, ~aimed], count // groups)
    first, second = _rows(pool, targets.repeat(len(others))), _rows(pool, np.tile(others, groups))
    ends = np.cumsum([math.prod(block.shape) for block in coordinates.blocks])
    masks = dict(zip(coordinates.blocks, np.split(aimed, ends[:-1]), strict=True))
    thetas = coordinates.assemble(
        lambda block: np.where(masks[block].reshape(block.shape), block.of(first), block.of(second))
    )
    return Particles(first | thetas if isinstance(first, dict) else thetas, np.zeros(count), groups)


def _grouped(
    about: Coordinates, targets: np.ndarray, table: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and log weights by group: a value of the discrete targets, and a cell of the others."""
    discrete = np.array([b.discrete for b in about.blocks for _ in np.ndindex(b.shape)])
    members = _by_value(targets[:, discrete])
    if len(members) * _LEAST_GROUP > count:
        members, discrete = [np.arange(len(targets))], np.zeros_like(discrete)
    bits = int(math.log2(count / len(members)))
    cells = 1 if discrete.all() else 2 ** (bits // 2)
    rows, log_weights = [], []
    for group in members:
        # A rare value gets as many draws as any other, and smaller weights.
        filled = np.resize(group, max(len(group), 2**bits))
        for cell in filled[_cells(targets[filled][:, ~discrete], cells)]:
            rows.append(cell[_strata(table[cell], 2**bits // cells)])
            log_weights.append(np.full(len(rows[-1]), math.log(len(group))))
    return np.array(rows), np.array(log_weights)


def _strata(table: np.ndarray, count: int) -> np.ndarray:
    """One row at random from each of `count` equally likely cells, which spreads them evenly."""
    return _cells(table, count).min(axis=1)  # rows come in no order, so the first is as good as any


def _cells(table: np.ndarray, count: int) -> np.ndarray:
    """The rows in each of `count` cells, made by halving along each column in turn."""
    cells = np.arange(len(table) - len(table) % count)[None]
    for depth in range(int(math.log2(count))):
        order = np.argsort(table[cells, depth % table.shape[1]], axis=1, kind="stable")
        cells = np.take_along_axis(cells, order, axis=1).reshape(2 * len(cells), -1)
    return cells


def _by_value(table: np.ndarray) -> list[np.ndarray]:
    if not table.size:
        return [np.arange(len(table))]
    values, which = np.unique(table, axis=0, return_inverse=True)
    return [np.flatnonzero(which.ravel() == index) for index in range(len(values))]


def _targets(target: Target, thetas: Theta) -> np.ndarray:
    return target.coordinates.table(jax.vmap(target.values)(thetas))


def _uses_known(model: BaseModel, target: Target, pool: Theta) -> bool:
    if not (model.known and target.derived):
        return False
    swapped = pool | {name: pool[name][::-1] for name in model.known}
    return not np.array_equal(_targets(target, pool), _targets(target, swapped))


def _rows(thetas: Theta, rows: np.ndarray) -> Theta:
    return jax.tree.map(lambda leaf: leaf[rows], thetas)
