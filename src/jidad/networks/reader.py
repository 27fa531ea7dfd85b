"""The one way in which policies, critics, posteriors and live experiments take in a history."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, PyTree

from jidad.history import History
from jidad.networks.encoders import Encoder, Pair, Summary
from jidad.task import Task


class Memory(NamedTuple):
    """What is kept of a history so far."""

    step: Array  # how many outcomes have been seen
    previous: Array  # the last design
    state: PyTree

    @staticmethod
    def empty(task: Task, state: PyTree = None) -> "Memory":
        return Memory(jnp.zeros((), jnp.int32), task.design_space.origin(), state)

    def after(self, design: Array, state: PyTree) -> "Memory":
        return Memory(self.step + 1, design.astype(self.previous.dtype), state)


class Reader(nnx.Module):
    """An encoder behind the task's scaling, so that it takes histories in the model's units.

    Args:
        task: the shapes and scales.
        encoder: an encoder for pairs of `Reader.features(task, scaled)` numbers.
        scaled: if false, the encoder sees the unconstrained design and the bare outcome, as in
            the paper.
    """

    def __init__(self, task: Task, encoder: Encoder, *, scaled: bool = True) -> None:
        self.task, self.encoder, self.scaled = task, encoder, scaled

    @staticmethod
    def features(task: Task, scaled: bool = True) -> int:
        design = jax.ShapeDtypeStruct(task.design_space.shape, jnp.float32)
        outcome = jax.ShapeDtypeStruct(task.outcome_shape, jnp.float32)
        return jax.eval_shape(lambda d, y: _pair(task, scaled, d, d, y), design, outcome).size

    def start(self) -> Memory:
        return Memory.empty(self.task, self.encoder.initial())

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        pair = _pair(self.task, self.scaled, design, memory.previous, outcome)
        return memory.after(design, self.encoder.update(memory.state, pair))

    def summarise(self, memory: Memory) -> Summary:
        return self.encoder.summarise(memory.state)

    def read(self, history: History) -> tuple[Memory, Memory]:
        """The memory after a whole history, and the memories before each step, stacked."""
        return jax.lax.scan(lambda m, pair: (self.observe(m, *pair), m), self.start(), history)


def _pair(task: Task, scaled: bool, design: Array, previous: Array, outcome: Array) -> Pair:
    if scaled:
        return task.features(design, previous, outcome)
    free = task.design_space.unconstrain(design, previous)
    return jnp.concatenate([free.ravel(), outcome.ravel()]).astype(jnp.float32)
