"""A prior as weights alone, so that a saved run can draw from it and knows its density."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jidad.emulation.gaussians import Draws, Gaussians, Weights, fit_gaussians
from jidad.problem.problem import Problem
from jidad.problem.task import Task
from jidad.runtime.compiling import LOW_EFFORT, jit

DRAWS = 1024  # in a belief
NOISE = 8 * DRAWS  # evenly spread points of a standard normal
COMPONENTS, _PASSES, _FITTED = 16, 30, 2**15
_SETS = 256  # of nodes, which draws take in turn


class Stored(nnx.Module):
    """`Gaussians`, as variables that training leaves alone."""

    def __init__(self, gaussians: Gaussians) -> None:
        self.categories = gaussians.categories
        self.arrays = nnx.List(map(nnx.Variable, jax.tree.leaves(gaussians)))

    def __call__(self) -> Gaussians:
        parts: list[Any] = [*(array[...] for array in self.arrays), self.categories]
        return Gaussians(*parts)


class LearntPrior(nnx.Module):
    """Mixtures for z, for the target, and for z together with any known values that it is tied to.

    Attributes:
        noise: what `Gaussians.sample` needs. Any stretch of it is more even than chance would be.
        nodes: values of any parameters that a stage's steps share, as z. Each column is an even
            sample of their prior, over which a draw's likelihood is averaged.
    """

    def __init__(self, task: Task) -> None:
        def standard(*parts: Any) -> Stored:
            size, categories = sum(c.size for c in parts), sum((c.categories for c in parts), ())
            return Stored(Gaussians.standard(size, categories, COMPONENTS))

        self.task = task
        self.whole, self.target = standard(task.coordinates), standard(task.target.coordinates)
        self.joint = None if task.separable else standard(task.coordinates, task.known)
        self.noise = nnx.Variable(jnp.zeros((task.coordinates.size + 1, NOISE), jnp.float32))
        shape = task.shared and (_node_count(task), task.shared.size, _SETS)
        self.nodes = nnx.Variable(jnp.zeros(shape, jnp.float32)) if shape else None

    def given(self, known: Array | None, count: int, node: Array | int = 0) -> Array | None:
        """The known values, followed for each of `count` draws by one of its `nodes`, if any."""
        if self.nodes is None:
            return known
        own = jnp.tile(self.nodes[...][node], -(-count // _SETS))[:, :count]
        return own if known is None else jnp.vstack([jnp.tile(known[:, None], count), own])

    def log_probs(self, z: Draws, known: Array | None) -> Weights:
        """The log density, up to a constant that depends on the known values."""
        if self.joint is None or known is None:
            return self.whole().log_probs(z)
        return self.joint().log_probs(_joined(self.task, z, known[:, None]))

    def stretch(self, index: Array | int, count: int) -> Float[Array, "size_and_1 count"]:
        """One of the stretches of `noise`, which take turns."""
        noise = self.noise[...]
        return noise.reshape(len(noise), -1, count)[:, index % (NOISE // count)]


def learn_prior(problem: Problem) -> LearntPrior:
    from scipy import special, stats  # late, since it is slow to import

    prior = _fitted(problem)
    shares = stats.qmc.Sobol(len(prior.noise[...]), seed=0).random(NOISE)
    shares = np.concatenate([_in_order(part) for part in np.split(shares, NOISE // DRAWS)]).T
    prior.noise[...] = jnp.asarray(special.ndtri(np.clip(shares, 1e-7, 1 - 1e-7)), jnp.float32)
    if prior.nodes is not None:
        prior.nodes[...] = jnp.asarray(_nodes(problem, len(prior.nodes[...])), jnp.float32)
    return prior


def _node_count(task: Task) -> int:
    """The more steps share a value, the narrower is the peak that is to be summed over it."""
    several, steps = task.shared and task.shared.size > 1, task.stages.largest
    return 64 if several or steps > 32 else 32 if steps > 8 else 16


def _nodes(problem: Problem, count: int) -> np.ndarray:
    """The prior is cut into `count` equal cells. A column has a draw from each, shuffled."""
    shared = problem.task.shared
    assert shared is not None
    thetas = jit(problem.model.sample_thetas, static_argnums=1)(jax.random.key(0), NOISE)
    z, random = np.asarray(jit(jax.vmap(shared.encode))(thetas)), np.random.default_rng(0)
    cells = _in_order(np.c_[z, np.zeros(NOISE)], 5)[:, :-1].reshape(count, -1, shared.size)
    order = random.permuted(np.tile(np.arange(count)[:, None], _SETS), axis=0)
    return cells[order, random.integers(cells.shape[1], size=_SETS)].swapaxes(1, 2)


@functools.partial(jit, static_argnums=0, options=LOW_EFFORT)
def _fitted(problem: Problem) -> LearntPrior:
    task, count = problem.task, max(_FITTED // max(1, problem.task.coordinates.size // 4), 4096)
    thetas, prior = problem.model.sample_thetas(jax.random.key(0), count), LearntPrior(task)

    def fit(z: Draws, like: Stored) -> Stored:
        weights = jnp.full(count, 1 / count, jnp.float32)
        return Stored(fit_gaussians(z, weights, like.categories, COMPONENTS, _PASSES))

    z = jax.vmap(task.coordinates.encode)(thetas).T
    prior.whole = fit(z, prior.whole)
    if "all of theta" in problem.offers:
        prior.target = Stored(prior.whole())
    else:
        prior.target = fit(jax.vmap(problem.target.encode)(thetas).T, prior.target)
    if prior.joint and task.known:
        prior.joint = fit(_joined(task, z, jax.vmap(task.known.encode)(thetas).T), prior.joint)
    return prior


def _in_order(points: np.ndarray, depth: int = 0) -> np.ndarray:
    """Points of `Gaussians.sample`'s noise, with neighbours together.

    Every n-th of the draws that they make is then an even sample of them all.
    """
    if len(points) == 1:
        return points
    axis = -1 if depth < 4 else (depth - 5) % max(points.shape[1] - 1, 1)
    halves = np.split(points[np.argsort(points[:, axis])], 2)
    return np.concatenate([_in_order(half, depth + 1) for half in halves])


def _joined(task: Task, z: Draws, known: Draws) -> Draws:
    """Both, with all the discrete elements last."""
    assert task.known is not None
    known = jnp.broadcast_to(known, (len(known), z.shape[1]))
    ours, theirs = (c.size - len(c.categories) for c in (task.coordinates, task.known))
    return jnp.concatenate([z[:ours], known[:theirs], z[ours:], known[theirs:]])
