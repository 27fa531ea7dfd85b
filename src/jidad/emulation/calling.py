"""Calls of a JAX simulator for a likelihood to learn from: at random, and where policies go."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.emulation.learning import Calls, encoded
from jidad.problem.history import Sample, Theta
from jidad.problem.problem import Problem
from jidad.problem.purses import lengths
from jidad.problem.spaces import DesignSpace
from jidad.problem.stages import in_stage
from jidad.runtime.compiling import LOW_EFFORT, WIDE_VECTORS, jit
from jidad.runtime.counting import operations

_BLOCK = 4096  # pairs in one compiled call
_MOST_BLOCKS = 64
_WORK = 4e9  # operations for one set of calls, which take a second or two
_NUMBERS = 32  # in the outcomes of one pair, whose repeats share the networks' work
_GUIDES = 256  # experiments that calls are modelled on


def size_of_calls(problem: Problem) -> tuple[int, int]:
    """How many pairs `simulated_calls` makes, and the repeats of each."""
    task, model, key = problem.task, problem.environment, jax.random.key(0)
    discrete = all(column.values for column in task.outcome_columns)
    repeats = max(1, _NUMBERS // (1 if discrete else 4) // len(task.outcome_columns))
    example = jax.eval_shape(model.sample_theta, key), task.design_space.example()
    while True:
        work = operations(functools.partial(_outcomes, problem, repeats), key, *example)
        if (blocks := int(_WORK / work / _BLOCK)) >= _MOST_BLOCKS or repeats == 1:
            return _BLOCK * int(np.clip(blocks, 2, _MOST_BLOCKS)), repeats
        repeats //= 2


def simulated_calls(
    key: PRNGKeyArray, problem: Problem, played: Sequence[Sample], blocks: int = _MOST_BLOCKS
) -> Calls:
    """Fresh calls, in at most so many `blocks`. With experiments `played`, most are like theirs.

    Of those, some repeat a step, perhaps with a slip. The others have a new theta, and a design
    from the experiment whose theta is nearest.
    """
    (pairs, repeats), task = size_of_calls(problem), problem.task
    pairs = min(pairs, blocks * _BLOCK)
    if played:
        guides = jax.tree.map(lambda *parts: np.concatenate(parts), *(s[:2] for s in played))
        order = np.random.default_rng(0).permutation(len(guides[1].designs))
        thetas, designs = jax.tree.map(
            lambda leaf: leaf[np.resize(order, _GUIDES)], (guides[0], guides[1].designs)
        )
        thetas = jax.vmap(lambda own: in_stage(own, problem.model.per_stage, 0))(thetas)
    else:
        theta = jax.eval_shape(problem.model.sample_theta, key)
        thetas = jax.tree.map(lambda leaf: np.ones((_GUIDES, *leaf.shape), leaf.dtype), theta)
        designs = np.ones((_GUIDES, task.horizon, *task.design_space.shape), jnp.result_type(float))
    guides = jax.device_put(
        (thetas, designs, lengths(task, designs), np.float32(0.7 * bool(played)))
    )
    keys = jax.random.split(key, pairs // _BLOCK)
    made = jax.device_get([_block(key, problem, repeats, *guides) for key in keys])
    columns = (jnp.asarray(np.concatenate(parts)) for parts in zip(*made, strict=True))
    return Calls._make([*columns, jnp.asarray(pairs, jnp.int32)])


@functools.partial(jit, static_argnums=(1, 2), options=LOW_EFFORT | WIDE_VECTORS)
def _block(
    key: PRNGKeyArray,
    problem: Problem,
    repeats: int,
    thetas: Theta,
    designs: Array,
    counts: Array,
    share: Array,
) -> tuple[Array, ...]:
    task, space, model = problem.task, problem.task.design_space, problem.model
    places = jax.vmap(task.coordinates.encode)(thetas)

    def one(key: PRNGKeyArray) -> tuple[Array, ...]:
        theta_key, design_key, key, noise_key = jax.random.split(key, 4)
        shares = jax.random.uniform(key, (4 + 2 * math.prod(space.shape),))
        (kind, guide, step, size), slip = shares[:4], 2 * shares[4:].reshape(2, *space.shape) - 1
        theta, repeated = model.sample_theta(theta_key), kind < share / 2
        nearest = jnp.sum((places - task.coordinates.encode(theta)) ** 2, axis=1).argmin()
        guide = jnp.where(repeated, (guide * _GUIDES).astype(int), nearest)
        theta = jax.tree.map(lambda old, new: jnp.where(repeated, old[guide], new), thetas, theta)
        design = designs[guide, (step * counts[guide]).astype(int)]
        design = space.perturb(design, space.origin(), size**3 * slip)
        # Random designs may be rare near the ends of a space, where the best often lie.
        anywhere = jnp.where(size < 0.7, space.sample(design_key, 1), _crowded(space, slip[:1]))
        design = jnp.where(kind < share, design, anywhere[0])
        outcomes = _outcomes(problem, repeats, noise_key, theta, design)
        return *encoded(problem, theta), design.astype(jnp.float32), outcomes

    return jax.vmap(one)(jax.random.split(key, _BLOCK))


def _crowded(space: DesignSpace, even: Array) -> Array:
    return space.at(jnp.clip(0.5 + 0.51 * jnp.sin(even * math.pi / 2), 0, 1))


def _outcomes(
    problem: Problem, repeats: int, key: PRNGKeyArray, theta: Theta, design: Array
) -> Array:
    def call(key: PRNGKeyArray) -> Array:
        return problem.environment.refined.advance(key, theta, design, None)[0].ravel()

    outcomes = jax.vmap(call)(jax.random.split(key, repeats)).astype(jnp.float32)
    return jnp.where(jnp.isfinite(outcomes), outcomes, jnp.nan)
