"""Lists of the designs that a search may choose, and of the outcomes that may follow."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.errors import JidadError
from jidad.problem.model import JaxModel
from jidad.problem.spaces import Choice, DesignSpace, Integers, Product
from jidad.problem.task import Task
from jidad.runtime.compiling import jit

MOST_OUTCOMES = 1024
_SIMULATIONS = 2**16  # in which the possible outcomes are looked for
_FEW = 16  # values of an element, which are then taken to be all that it has


class TooManyOutcomes(JidadError):
    """They cannot all go in a table."""


def list_outcomes(model: JaxModel, task: Task) -> np.ndarray:
    """Every outcome that the simulator gives, and any whole numbers between them."""

    def simulate(key: PRNGKeyArray) -> Array:
        theta_key, design_key, key = jax.random.split(key, 3)
        design = task.design_space.sample(design_key, 1)[0]
        return model.advance(key, model.sample_theta(theta_key), design, None)[0].ravel()

    def values(seen: np.ndarray) -> np.ndarray:
        distinct = np.unique(seen).astype(float)
        whole = (distinct == distinct.round()).all() and np.ptp(distinct) < MOST_OUTCOMES
        return (
            np.arange(distinct[0], distinct[-1] + 1) if whole and distinct[_FEW:].size else distinct
        )

    columns = [np.array(column.values) for column in task.outcome_columns]
    if not all(column.size for column in columns):
        keys = jax.random.split(jax.random.key(0), _SIMULATIONS)
        table = np.asarray(jit(jax.vmap(simulate))(keys))
        columns = [c if c.size else values(seen) for c, seen in zip(columns, table.T, strict=True)]
    if math.prod(map(len, columns)) > MOST_OUTCOMES:
        raise TooManyOutcomes(
            f"A table takes at most {MOST_OUTCOMES:,} outcomes, and this model has more."
        )
    every = np.array(list(itertools.product(*columns)), task.outcome_dtype)
    return every.reshape(-1, *task.outcome_shape)


def list_designs(space: DesignSpace, count: int) -> np.ndarray:
    """All the designs if there are at most `count`, and otherwise that many, well spread."""
    if (every := every_design(space, count)) is not None:
        return every
    size = math.prod(space.shape)
    even = np.linspace(0, 1, count)[:, None] if size == 1 else _lattice(count, size)
    # The best design is often at an end of its range, or close to one, so shares crowd there.
    shares = np.clip(0.5 - 0.51 * np.cos(np.pi * even), 0, 1).reshape(count, 1, *space.shape)
    designs = np.asarray(jit(jax.vmap(space.at))(jnp.asarray(shares)))
    return np.unique(designs[:, 0], axis=0)


def every_design(space: DesignSpace, most: int) -> np.ndarray | None:
    """All the designs, if there are at most so many or if none can stand for its neighbours."""
    # Any item of a list may be the best, and one that may not repeat needs them all.
    whole = isinstance(space, Choice) and (space.shape or not space.repeat or not space.ordered)
    every = _every(space, math.inf if whole else most)
    return None if every is None else every.reshape(-1, *space.shape)


def _every(space: DesignSpace, most: float) -> np.ndarray | None:
    """A row for each design, if they can be listed and there are at most so many."""
    if isinstance(space, Choice):
        labelled = isinstance(space.items[0], str)
        items = np.arange(len(space.items)) if labelled else np.array(space.items)
        return items.reshape(len(items), -1).astype(float) if len(items) <= most else None
    if isinstance(space, Integers) and space.counts.prod() <= most:
        steps = np.indices([int(count) for count in np.ravel(space.counts)])
        return space.low.ravel() + steps.reshape(space.low.size, -1).T
    if isinstance(space, Product):
        parts = [rows for part in space if (rows := _every(part, most)) is not None]
        if len(parts) == len(space.parts) and math.prod(map(len, parts)) <= most:
            return np.array([np.concatenate(rows) for rows in itertools.product(*parts)])
    return None


def _lattice(count: int, size: int) -> np.ndarray:
    """Points that fill the unit cube evenly: multiples of powers of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, size + 1)) % 1
