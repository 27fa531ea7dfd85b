"""The search for the design whose outcome would reveal most.

Many designs are judged roughly, on a few draws. The best of them, and others near them, are then
judged on more. The designs that were used last take part too, so the search builds on itself.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jidad.beliefs.information import grouped, information
from jidad.beliefs.listings import every_design, list_designs
from jidad.beliefs.updating import FEWEST
from jidad.emulation.gaussians import choose, tempered
from jidad.emulation.likelihood import Likelihood
from jidad.emulation.readings import every_outcome
from jidad.networks import Memory
from jidad.problem.coordinates import Coordinates
from jidad.problem.spaces import DesignSpace, Past
from jidad.problem.task import Task
from jidad.runtime.compiling import jit
from jidad.runtime.sorting import least

_FEW = 64  # designs, all of which are judged closely
_MOST_LISTED = 512  # designs, all of which are judged roughly
_WINDOWS = 4  # a larger space is spread with so many lists, which take turns
_RECENT = 8
_GOLDEN = (5**0.5 - 1) / 2


class _Effort(NamedTuple):
    kept: int  # designs that go on from one round to the next
    new: int  # designs that a round adds to them
    draws: int  # by which those are judged closely
    pairs: int  # of a design and a draw, that are judged roughly at first


class Search(nnx.Module):
    """Holds the designs to begin from, and all the noise that a search uses."""

    def __init__(self, task: Task) -> None:
        space, self.task = task.design_space, task
        size, every = math.prod(space.shape), every_design(space, _FEW)
        every = None if every is None or len(every) > _MOST_LISTED else every
        self.rounds = min(size, 4) if every is None else int(len(every) > _FEW)
        self.spread = every is None
        # Outcomes that can be listed cost half as much to foresee.
        count = 128 if size == 1 else 256 if every_outcome(task) is None else 512
        count = count // (1 if _part(task) is None else 4) - _RECENT
        shape = (_WINDOWS, count) if every is None else (1, len(every))
        self.kept, self.new, self.draws, self.pairs = _effort(task, self.rounds)
        self.designs = nnx.Variable(jnp.zeros((*shape, *space.shape), jnp.float32))
        self.steps = nnx.Variable(jnp.zeros((16, self.new, *space.free_shape), jnp.float32))
        self.noise = nnx.Variable(jnp.zeros((16, 2, len(task.outcome_columns), 16), jnp.float32))

    def __call__(
        self, likelihood: Likelihood, memory: Memory, log_weights: Float[Array, "*series draws"]
    ) -> Array:
        """The best design for the draws of a memory's belief, on average over any `series`."""
        task, space, about = self.task, self.task.design_space, _part(self.task)
        step, past, belief = memory.step, memory.previous, memory.state
        weights = _each(lambda logs: tempered(logs, FEWEST)[0], log_weights)

        def gains(weights: Array, count: int, outcomes: int, designs: Array) -> Array:
            shares = (np.arange(count, dtype=np.float32) + (0.5 + step * _GOLDEN) % 1) / count
            chosen = choose(weights, shares)
            draws, groups = _columns(belief.draws.embedding, chosen), None
            if about is not None:
                z = belief.draws.z[:, chosen]
                groups = grouped(
                    likelihood.aim(z, memory.known) if task.aim else z, about.categories
                )
            noise = self.noise[step % len(self.noise[...]), ..., :outcomes]
            return _finite(information(likelihood.predictive(draws, designs, noise), groups))

        def judge(count: int, outcomes: int, designs: Array) -> Array:
            each = _each(lambda weights: gains(weights, count, outcomes, designs), weights)
            return _worth(memory, designs, each.reshape(-1, len(designs)).mean(axis=0))

        designs = self.designs[step % len(self.designs[...])]
        if self.spread:
            recent = belief.history.designs[jnp.maximum(step - 1 - jnp.arange(_RECENT), 0)]
            designs = jnp.concatenate([designs, jnp.where(step > 0, recent, designs[:_RECENT])])
        designs = jax.vmap(space.nearest, (0, None))(designs.astype(float), past)
        closely = functools.partial(judge, self.draws, 16)
        if not self.rounds:
            return designs[closely(designs).argmax()]

        def improve(best: Array, index: Array) -> tuple[Array, None]:
            steps = self.steps[(step * self.rounds + index) % len(self.steps[...])]
            designs = jnp.concatenate([best, _near(space, best, steps, past)])
            return _best(designs, closely(designs), self.kept), None

        count = max(2 ** round(math.log2(self.pairs / len(designs))), 32 if about is None else 64)
        best = _best(designs, judge(count, 12, designs), self.kept)
        return jax.lax.scan(improve, best, jnp.arange(self.rounds))[0][0]


def search_for(task: Task) -> Search:
    """A search with its lists in place of zeros."""
    from scipy.special import ndtri  # late, since it is slow to import

    search = Search(task)
    random, shape = np.random.default_rng(0), search.designs.shape
    count = shape[0] * shape[1]
    designs = list_designs(task.design_space, count if search.spread else _FEW)
    designs = designs[np.arange(count) * len(designs) // count]
    if search.spread:  # a simulator may fail right at an end, where a network never goes
        designs = np.asarray(jit(jax.vmap(functools.partial(_inside, task.design_space)))(designs))
    windows = designs.reshape(shape[1], shape[0], *shape[2:]).swapaxes(0, 1)
    search.designs[...] = jnp.asarray(windows, jnp.float32)
    search.steps[...] = jnp.asarray(random.normal(size=search.steps.shape), jnp.float32)
    # The noise of the simulated outcomes comes in opposite pairs, evenly spread in each half.
    quarters = np.argsort(random.random((*search.noise.shape[:-1], 2, 4)), axis=-1)
    sizes = ndtri(0.5 + (2 * quarters + np.arange(2)[:, None] + 0.5) / 16)
    noise = np.stack([sizes, -sizes], axis=-1).reshape(search.noise.shape)
    search.noise[...] = jnp.asarray(noise, jnp.float32)
    return search


def _columns(table: Array, chosen: Array) -> Array:
    """`table[:, chosen]`, for which XLA would transpose the table and read the result strided."""
    starts = np.arange(0, table.size, table.shape[1], dtype=np.int32)
    return table.ravel()[starts[:, None] + chosen]


def _inside(space: DesignSpace, design: Array) -> Array:
    return space.constrain(space.unconstrain(design, space.origin()), space.origin())


def _near(space: DesignSpace, best: Array, steps: Array, past: Past) -> Array:
    """Designs at many distances from the best few, most of them from the very best."""
    parents = best[np.resize([0, 1, 0, 2, 0, 1, 3], len(steps))]
    free = jax.vmap(space.unconstrain, (0, None))(parents, past)
    free += steps * np.geomspace(1.0, 0.01, len(steps), dtype=np.float32).reshape(
        -1, *[1] * (steps.ndim - 1)
    )
    return jax.vmap(space.constrain, (0, None))(free, past).astype(best.dtype)


def _best(designs: Array, gains: Float[Array, " designs"], count: int) -> Array:
    """Those with the greatest gains, in order."""
    return designs[least(-gains[:, None], count)]


def _part(task: Task) -> Coordinates | None:
    """What is to be learnt, if outcomes also reveal something else."""
    return task.target.coordinates if task.aim or task.shared else None


def _effort(task: Task, rounds: int) -> _Effort:
    if _part(task) is not None:
        # A target's share of the information is noisier, so it gets more draws for fewer designs.
        return _Effort(kept=4, new=12, draws=512, pairs=8192)
    if rounds <= 1 and _is_one_reading(task):
        # The time that more rounds would take goes to more draws.
        return _Effort(kept=8, new=24, draws=256, pairs=16_384)
    return _Effort(kept=8, new=24, draws=128, pairs=4096)


def _is_one_reading(task: Task) -> bool:
    """Whether each design is chosen for a single number, of too many values to list."""
    single = task.stages.stepwise and len(task.outcome_columns) == 1
    return single and every_outcome(task) is None


def _each(function: Callable[[Array], Array], weights: Float[Array, "*series draws"]) -> Array:
    return function(weights) if weights.ndim == 1 else jax.lax.map(function, weights)


def _worth(memory: Memory, designs: Array, gains: Float[Array, " designs"]) -> Array:
    """With a budget, the gain for each unit of cost; and below any gain if it cannot be afforded.

    Steps are limited too, so none is taken to cost less than an even share of what is left.
    """
    if (purse := memory.purse) is None:
        return gains
    prices, share = jax.vmap(purse.price)(designs), purse.left / (purse.task.horizon - memory.step)
    worth = gains / jnp.maximum(prices / jnp.maximum(share, 1e-30), 1)
    worth = jnp.where(
        jax.vmap(purse.affords)(designs), worth, -2 - prices / (purse.spent + purse.left)
    )
    return worth.astype(gains.dtype)


def _finite(gains: Array) -> Array:
    return jnp.where(jnp.isnan(gains), -1.0, gains)
