"""The one way in which policies, critics, posteriors and live experiments take in a history."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, PyTree

from jidad.networks.anchors import Anchors, Positions, bearings
from jidad.networks.encoders import Encoder, Pair, Summary
from jidad.problem.history import History, Theta
from jidad.problem.purses import Purse
from jidad.problem.spaces import Past, remember
from jidad.problem.task import Task
from jidad.runtime.trees import where

_BUDGET_WIDTH = 2  # numbers in a summary, for what is left to spend


class Memory(NamedTuple):
    """What is kept of a history so far.

    Example:
        >>> int(run.policy.start(jax.random.key(0)).step)
        0
    """

    step: Array  # how many outcomes have been seen
    previous: Past  # the last design, or whatever else the design space needs of the past
    state: PyTree
    anchors: Positions | None = None
    known: Array | None = None  # the parameters that were seen at the start, as z
    purse: Purse | None = None  # what has been spent, if there is a budget

    @staticmethod
    def empty(task: Task, state: PyTree = None) -> "Memory":
        known = jnp.zeros(task.known.size, jnp.float32) if task.known else None
        past = task.design_space.origin(task.horizon)
        purse = None if task.spend is None else Purse.full(task)
        return Memory(jnp.zeros((), jnp.int32), past, state, None, known, purse)

    def after(self, design: Array, state: PyTree) -> "Memory":
        past, purse = remember(self.previous, design), self.purse and self.purse.after(design)
        return Memory(self.step + 1, past, state, None, self.known, purse)


class Reader(nnx.Module):
    """An encoder behind the task's scaling, so that it takes histories in the model's units.

    Args:
        task: the shapes and scales.
        encoder: an encoder for pairs of `Reader.features(task, scaled, anchors.count)` numbers.
        scaled: if false, the encoder sees the unconstrained design and the bare outcome, as in
            the paper.
        anchors: points of the design space to keep track of. Their positions end each summary.

    Example:
        >>> reader = run.networks.reader
        >>> memory, _ = reader.read(jidad.History(jnp.array([0.5, 3.0]), jnp.array([7.0, 15.0])))
        >>> reader.summarise(memory).shape == (reader.width,)
        True
    """

    def __init__(
        self, task: Task, encoder: Encoder, *, scaled: bool = True, anchors: Anchors | None = None
    ) -> None:
        self.task, self.encoder, self.scaled, self.anchors = task, encoder, scaled, anchors

    @property
    def anchored(self) -> int:
        """How many of a summary's numbers are anchors' positions."""
        size = math.prod(self.task.design_space.free_shape)
        return size * self.anchors.count if self.anchors else 0

    @property
    def width(self) -> int:
        """The size of a summary."""
        budget = 0 if self.task.spend is None else _BUDGET_WIDTH
        return self.encoder.width + _known_width(self.task) + budget + self.anchored

    @staticmethod
    def features(task: Task, scaled: bool = True, anchors: int = 0) -> int:
        """The size of a pair, as an encoder gets it."""
        design = jax.ShapeDtypeStruct(task.design_space.shape, jnp.float32)
        outcome = jax.ShapeDtypeStruct(task.outcome_shape, jnp.float32)
        pair = jax.eval_shape(
            lambda *a: _pair(task, scaled, Memory.empty(task), *a), design, outcome
        )
        return pair.size + anchors * (math.prod(task.design_space.free_shape) + 1)

    def start(self) -> Memory:
        memory = Memory.empty(self.task, self.encoder.initial())
        return memory._replace(anchors=self.anchors.initial[...]) if self.anchors else memory

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        later = self._read(memory, design, outcome)
        if memory.purse is None:
            return later
        # A simulated experiment has further rows after its budget is spent, which do not count.
        counts, was = memory.purse.is_open(memory.previous), (memory.state, memory.anchors)
        state, anchors = where(counts, (later.state, later.anchors), was)
        return later._replace(state=state, anchors=anchors)

    def _read(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        pair = _pair(self.task, self.scaled, memory, design, outcome)
        if self.anchors is None or memory.anchors is None:
            return memory.after(design, self.encoder.update(memory.state, pair))
        free = _free(self.task, design, memory.previous)
        state = self.encoder.update(memory.state, jnp.append(pair, bearings(memory.anchors, free)))
        moved = self.anchors.moved(memory.anchors, free, self.encoder.summarise(state))
        return memory.after(design, state)._replace(anchors=moved)

    def summarise(self, memory: Memory, *, in_step: bool = False) -> Summary:
        summarise = self.encoder.summarise_in_step if in_step else self.encoder.summarise
        summary = _with_known(self.task, memory, summarise(memory.state))
        if memory.purse is not None:
            left = memory.purse.share_left.astype(jnp.float32)
            summary = jnp.hstack([summary, 3 * left - 1.5, jnp.log(left + 0.01) / 2 + 1])
        return summary if memory.anchors is None else jnp.append(summary, memory.anchors)

    def read(self, history: History, known: Theta = None) -> tuple[Memory, Memory]:
        """The memory after a whole history, and the memories before each step, stacked.

        A model with known parameters needs their values too, in a dict that may hold others.
        """
        start = informed(self.task, self.start(), known)
        return jax.lax.scan(lambda m, pair: (self.observe(m, *pair), m), start, history)


def informed(task: Task, memory: Memory, theta: Theta) -> Memory:
    """A memory at the start, with those entries of theta that are known then."""
    return memory._replace(known=task.known.encode(theta)) if task.known else memory


def known_in(task: Task, memory: Memory) -> Theta:
    """Inverts `informed`."""
    return task.known.decode(memory.known) if task.known and memory.known is not None else {}


def _pair(task: Task, scaled: bool, memory: Memory, design: Array, outcome: Array) -> Pair:
    if scaled:
        pair = task.features(design, memory.previous, outcome)
        if task.in_order and task.shared:  # whether the stage's parameters have just changed
            pair = jnp.append(pair, jnp.asarray(task.stages.place == 0)[memory.step])
        return _with_known(task, memory, pair)
    bare = jnp.append(_free(task, design, memory.previous), outcome.astype(jnp.float32))
    return _with_known(task, memory, bare)


def _with_known(task: Task, memory: Memory, numbers: Array) -> Array:
    if task.known is None or memory.known is None:
        return numbers
    return jnp.append(numbers, task.known.features(memory.known))


def _known_width(task: Task) -> int:
    known = task.known
    return known.feature_count if known else 0


def _free(task: Task, design: Array, previous: Past) -> Array:
    return task.design_space.unconstrain(design, previous).ravel().astype(jnp.float32)


def memory_after(steps: int | Array, last: Memory, earlier: Memory) -> Memory:
    """Of the memories that `Reader.read` gives, the one after so many steps."""
    return jax.tree.map(lambda end, rest: jnp.concatenate([rest, end[None]])[steps], last, earlier)
