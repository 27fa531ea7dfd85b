"""Finishing a posterior on real experiments, so that an emulator's errors do not stay in it."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from jidad.methods.gradients import Gradient
from jidad.methods.objectives import Objective
from jidad.networks import Networks
from jidad.optimisation import ascent
from jidad.optimisation.fitting import Chunk, advancing, best_of, fit, scorer
from jidad.problem.history import History, Theta
from jidad.rollouts.scan import Trajectory
from jidad.runtime.compiling import QUICK_TO_COMPILE, jit

_HELD_OUT = 3  # one in this many of the last round's experiments decides when to stop
_MOST_HELD_OUT = 1536
_PATIENCE = 3  # chunks without a gain
_OPTIMISER = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(2e-4))
_TRAINABLE = nnx.All(nnx.Param, nnx.Not(nnx.PathContains("policy")))


class Real(NamedTuple):
    """Whole experiments on the real simulator."""

    theta: Theta
    history: History
    seen: Any  # the outcomes, with NaN for those that the policy was not shown


class _Draw(NamedTuple):
    """The experiments, and those of their rows from which a batch is drawn."""

    real: Real
    rows: Array


@dataclasses.dataclass(frozen=True)
class _OnReal:
    objective: Objective

    def __call__(self, networks: Networks, key: PRNGKeyArray, data: _Draw) -> Array:
        choice_key, key = jax.random.split(key)
        rows = jax.random.choice(choice_key, data.rows, (self.objective.settings.recipe.batch,))
        theta, history, seen = jax.tree.map(lambda leaf: leaf[rows], data.real)
        memory: Any = None
        memories: Any = None
        if reader := networks.policy.reader:
            memory, memories = jax.vmap(reader.read)(History(history.designs, seen), theta)
        unknown = jnp.zeros(history.designs.shape[:2])  # and, with no gradient, unused
        paths = Trajectory(theta, history, seen, memory, memories, None, unknown, unknown)
        return self.objective.judge(networks, paths, key)[0]


def finish(
    key: PRNGKeyArray,
    objective: Objective,
    networks: Networks,
    real: Real,
    last: int,
    steps: int,
) -> Networks:
    """The networks after at most `steps` on real experiments.

    The policy stays as it is. The `last` experiments are its own, and count for half of a batch.
    """
    count = len(real.seen)
    recent = np.arange(count - last, count)
    held = recent[::_HELD_OUT][:_MOST_HELD_OUT]
    every = np.setdiff1d(np.arange(count), held)
    rows = np.concatenate([every, np.resize(np.setdiff1d(recent, held), max(0, len(every) - last))])
    real = jax.device_put(real)
    advance = advancing(_OnReal(dataclasses.replace(objective, gradient=Gradient())), _OPTIMISER)
    start = _start(key, networks)
    training, testing = (_Draw(real, jnp.asarray(np.resize(r, len(rows)))) for r in (rows, held))
    score = scorer(advance, start, 2 + 2 * len(held) // objective.settings.recipe.batch, testing)

    def chunks(taken: int = 0) -> Iterator[Chunk]:
        while count := min(steps - taken, 10 + taken // 2):
            yield Chunk(count, 1 - taken / steps, training)
            taken += count

    return best_of(start, fit(advance, start, chunks()), score, _PATIENCE, score(start)).networks


@functools.partial(jit, options=QUICK_TO_COMPILE)
def _start(key: PRNGKeyArray, networks: Networks) -> ascent.State:
    return ascent.init(key, networks, _OPTIMISER, _TRAINABLE)
