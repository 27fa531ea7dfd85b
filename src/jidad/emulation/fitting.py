"""Fitting an emulator to whole experiments, and testing it on others."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from jidad.emulation.density import Elements
from jidad.emulation.emulator import Network, encode_steps
from jidad.optimisation import ascent
from jidad.optimisation.budgets import annealed
from jidad.optimisation.fitting import Chunk, advancing, best_of, fit
from jidad.optimisation.optimisers import make_optimiser
from jidad.problem.history import History, Theta
from jidad.problem.task import Task
from jidad.runtime.compiling import QUICK_TO_COMPILE, jit, step_options

_BATCH = 256  # calls in a step of fitting
_HELD_OUT = 10  # one experiment in this many decides when to stop
_CHUNKS = 80
_OPTIMISER = make_optimiser("muon", learning_rate=1.2e-2, weight_decay=0.02, columns=64)


class Examples(NamedTuple):
    """Real experiments as an emulator learns from them, padded to one size for every fit."""

    z: Array
    known: Array
    history: History  # outcomes are flat
    filled: Array  # how many rows are not padding


def as_examples(task: Task, theta: Theta, history: History, size: int) -> Examples:
    count = len(history.designs)
    outcomes = history.outcomes.reshape(count, task.horizon, -1)

    def padded(array: np.ndarray) -> np.ndarray:
        return array[np.arange(size) % count]

    z, known = _encode_all(task, jax.tree.map(padded, theta))
    rows = jax.device_put(
        History(np.float32(padded(history.designs)), np.float32(padded(outcomes)))
    )
    return Examples(z, known, rows, jnp.asarray(count, jnp.int32))


@functools.partial(jit, static_argnums=(1, 2, 3), options=QUICK_TO_COMPILE)
def untrained(key: PRNGKeyArray, task: Task, elements: Elements, stateful: bool) -> Network:
    return Network(task, elements, stateful, nnx.Rngs(key))


def fitted(key: PRNGKeyArray, network: Network, examples: Examples, steps: int) -> Network:
    """The network after further fitting, from where it did best on calls held out."""
    rates = (annealed((index + 0.5) / _CHUNKS) for index in range(_CHUNKS))
    chunks = (Chunk(-(-steps // _CHUNKS), rate, examples) for rate in rates)
    advance = advancing(_objective, _OPTIMISER, step_options(_BATCH))

    def means(mean: Network) -> Iterator[Network]:
        """Weights that are still moving are biased by their own noise, and their mean is not."""
        for count, state in enumerate(fit(advance, _start(key, network), chunks), 1):
            yield (mean := _blend(mean, state.networks, max(1 / count, 0.15)))

    every_fifth = itertools.islice(means(network), 4, None, 5)
    return best_of(network, every_fifth, lambda mean: float(_held_out(mean, examples)))


@functools.partial(jit, options=QUICK_TO_COMPILE)
def _blend(mean: Network, latest: Network, share: float) -> Network:
    return optax.incremental_update(latest, mean, share)


@functools.partial(jit, options=QUICK_TO_COMPILE)
def misfit(key: PRNGKeyArray, network: Network, examples: Examples) -> Array:
    """For each element of the outcome, how far the ranks of unseen calls are from uniform."""

    def ranks(key: PRNGKeyArray, z: Array, known: Array, history: History) -> Array:
        keys = jax.random.split(key, len(history[1]))
        inputs = network.every_input(z, known, history)
        return jax.vmap(network.density.ranks)(keys, inputs, history.outcomes)

    every = jax.vmap(ranks)(jax.random.split(key, len(examples.z)), *examples[:3])
    grid = jnp.linspace(0, 1, 51)
    below = (every.reshape(-1, every.shape[-1], 1) <= grid).mean(axis=0)
    return abs(below - grid).max(axis=1)


@functools.partial(jit, static_argnums=0, options=QUICK_TO_COMPILE)
def _encode_all(task: Task, thetas: Theta) -> tuple[Array, Array]:
    return jax.vmap(lambda theta: encode_steps(task, theta))(thetas)


@functools.partial(jit, options=QUICK_TO_COMPILE)
def _start(key: PRNGKeyArray, network: Network) -> ascent.State:
    return ascent.init(key, network, _OPTIMISER)


def _objective(network: Network, key: PRNGKeyArray, examples: Examples) -> Array:
    task = network.task
    size = max(32, _BATCH // task.horizon) if network.stateful else _BATCH
    rows, steps, swaps = jax.random.randint(key, (3, size), 0, 2**30)
    rows %= examples.filled
    rows = jnp.where(rows % _HELD_OUT == 0, (rows + 1) % examples.filled, rows)
    index: Any = rows if network.stateful else (rows[:, None], steps[:, None] % task.horizon)
    history = jax.tree.map(lambda leaf: leaf[index], examples.history)
    # Interchangeable parameters make each call count for all their orderings.
    orderings = jnp.array(task.coordinates.orderings)
    z = jnp.take_along_axis(examples.z[rows], orderings[swaps % len(orderings)], axis=1)
    return _mean_log_prob(network, z, examples.known[index], history)


@jit
def _held_out(network: Network, examples: Examples) -> Array:
    size = min(-(-len(examples.z) // _HELD_OUT), max(64, 8192 // network.task.horizon))
    available = -(-examples.filled // _HELD_OUT)
    rows = (available - 1 - jnp.arange(size) % available) * _HELD_OUT  # the latest matter most
    return _mean_log_prob(network, *jax.tree.map(lambda leaf: leaf[rows], examples[:3]))


def _mean_log_prob(network: Network, z: Array, known: Array, history: History) -> Array:
    logs = jax.vmap(network.log_probs)(z, known, history)
    # One wild call must not undo the fit, so a very poor score counts by its logarithm.
    logs = jnp.where(logs < -20, -20 - 20 * jnp.log(jnp.maximum(-logs, 20) / 20), logs)
    return logs.mean()
