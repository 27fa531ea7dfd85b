"""A policy compiled for one live experiment at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from jidad.live import plans
from jidad.live.misfit import Tally
from jidad.live.novelty import Flags, Watch
from jidad.networks import Memory, Networks
from jidad.networks.reader import informed
from jidad.problem.history import Theta
from jidad.runtime.compiling import UNSPLIT, WIDE_VECTORS, jit

_SAME = 1e-3  # designs whose features are this close count as one
_STRAYED = 0.2  # and this far apart, on average, as another schedule than the policy's
_LARGE = 8192  # numbers, beyond which an array stays on the device
_OUTLIER, _MISFIT = 1, 2  # as flags of an outcome's element, here and in an export


class Carry(NamedTuple):
    """All that a live experiment keeps between steps."""

    memory: Memory  # the policy's
    read: Memory | None  # that of the posterior's reader, if it has one of its own
    plan: plans.Plan  # what is left of the stage
    departed: Array  # whether any design so far was not the one asked for
    strayed: Array  # the sum of how far each was from it, up to 1
    watched: Any  # whatever the `Watch` keeps
    tally: Tally
    misfits: Array  # the elements of the outcome whose tally has ever passed its limit
    trusted: Memory | None  # the predictor's, to which an outlier is a lost reading


def begin(networks: Networks, reference: Watch, key: PRNGKeyArray, known: Theta) -> Carry:
    """The carry before the first design."""
    policy = networks.policy
    reader = networks.heads[0].reader and networks.own_reader
    memory = policy.inform(policy.start(key), known)
    read = informed(policy.task, reader.start(), known) if reader else None
    trusted = (read or memory) if networks.predictor else None
    plan = plans.planned(policy, memory)
    no, misfits = jnp.array(False), jnp.zeros(len(policy.task.outcome_columns), bool)
    watched, tally = reference.start(networks), Tally.empty(policy.task)
    return Carry(
        memory, read, plan, no, jnp.zeros((), jnp.float32), watched, tally, misfits, trusted
    )


def advance(
    networks: Networks, reference: Watch, carry: Carry, design: Array, outcome: Array
) -> tuple[Carry, Array]:
    """The carry after one step, and its `Flags` as an array. The outcome is floats; NaN is lost."""
    policy, memory, space = networks.policy, carry.memory, networks.policy.task.design_space
    watched, far, outliers, ranks = reference.compare(
        networks, carry.watched, carry.trusted or memory, design, outcome
    )
    index = plans.matched(policy.task, carry.plan, memory, design)
    used, asked = (space.features(one, memory.previous) for one in (design, carry.plan[index]))
    gaps = abs(used - asked)
    departed = carry.departed | (gaps > _SAME).any()
    unfamiliar = far & departed
    ranks = jnp.where(unfamiliar, jnp.nan, ranks)  # predictions there are not to be trusted
    tally = carry.tally.after(policy.task, memory.step, design, memory.previous, ranks)
    strayed = carry.strayed + jnp.minimum(gaps.max(), 1).astype(jnp.float32)
    near, elsewhere = np.maximum(reference.misfit, tally.least_limit(policy.task.horizon))
    limit = jnp.where(strayed > _STRAYED * (memory.step + 1), elsewhere, near)
    misfits = carry.misfits | (tally.excess() > limit)
    read = networks.reader.observe(carry.read, design, outcome) if carry.read else None
    believed = jnp.where(outliers.reshape(outcome.shape), jnp.nan, outcome)
    trusted = networks.reader.observe(carry.trusted, design, believed) if carry.trusted else None
    memory = policy.observe(memory, design, outcome)
    plan = plans.following(policy, carry.plan, index, memory)
    later = Carry(memory, read, plan, departed, strayed, watched, tally, misfits, trusted)
    flags = jnp.where(outliers, _OUTLIER, jnp.where(misfits & ~carry.misfits, _MISFIT, 0))
    return later, jnp.append(unfamiliar, flags)


class Position(NamedTuple):
    """Where a live experiment stands.

    Passing an array to or from a compiled call costs more than a network does, so the small ones
    travel together. Large ones stay on the device, since it is copying that costs most for them.

    Attributes:
        vector: a design, an outcome, the flags, the plan, and the small arrays of the `Carry`.
        bulk: its large arrays; or `None` if the carry has been dropped, so that none can advance.
    """

    vector: np.ndarray
    bulk: list[Array] | None


class Kernel:
    """Steps a policy, with its weights built in, from one `Position` to the next."""

    def __init__(self, networks: Networks, reference: Watch, key: PRNGKeyArray) -> None:
        task = networks.policy.task
        size, count = len(task.design_columns), len(task.outcome_columns)
        self._size, self._row, self._plan = size, size + count, size + 2 * count + 1
        self._head = self._plan + task.stages.largest * size
        known = task.known and task.known.assemble(lambda block: np.ones(block.shape))

        def packed(carry: Carry, flags: Array) -> tuple[Array, list[Array]]:
            small, bulk = _by_size(jax.tree.leaves(carry))
            parts = jnp.zeros(self._row), flags, carry.plan.ravel(), ravel_pytree(small)[0]
            return jnp.hstack(parts).astype(float), bulk

        def first(key: PRNGKeyArray, known: Theta) -> tuple[Array, list[Array]]:
            return packed(begin(networks, reference, key, known), jnp.zeros(1 + count))

        def following(vector: Array, bulk: list[Array]) -> tuple[Array, list[Array]]:
            like = begin(networks, reference, key, known)
            flat, unravel = ravel_pytree(_by_size(jax.tree.leaves(like))[0])
            small, large = iter(unravel(vector[self._head :].astype(flat.dtype))), iter(bulk)
            carry = jax.tree.map(lambda leaf: next(large if _is_large(leaf) else small), like)
            design = vector[:size].reshape(task.design_space.shape)
            outcome = vector[size : self._row].reshape(task.outcome_shape)
            return packed(*advance(networks, reference, carry, design, outcome))

        self._begin: Any = jit(first)
        self._advance: Any = jit(following, options=WIDE_VECTORS | UNSPLIT).resolved()
        self._advance(*self.begin(key, known))  # so that no `tell` waits for the compiler

    def begin(self, key: PRNGKeyArray, known: Theta = None) -> Position:
        known = known and {name: np.asarray(value, float) for name, value in known.items()}
        vector, bulk = self._begin(key, known or None)
        return Position(np.asarray(vector), bulk)

    def advance(self, position: Position, row: np.ndarray) -> Position:
        vector = position.vector.copy()
        vector[: self._row] = row
        vector, bulk = self._advance(vector, position.bulk)
        return Position(np.asarray(vector), bulk)

    def summary(self, position: Position) -> Position:
        """A position without its carry."""
        return Position(position.vector[: self._head].copy(), None)

    def design(self, position: Position) -> np.ndarray:
        """The one that is asked for next, as a row; NaN if the budget is spent."""
        return position.vector[self._plan : self._plan + self._size]

    def designs(self, position: Position) -> np.ndarray:
        """All that are left of the stage, in rows."""
        plan = position.vector[self._plan : self._head].reshape(-1, self._size)
        return plan[~np.isnan(plan[:, 0])]

    def flags(self, position: Position) -> Flags:
        designs, *outcomes = position.vector[self._row : self._plan].tolist()
        kinds = (tuple(flag == kind for flag in outcomes) for kind in (_OUTLIER, _MISFIT))
        return Flags(designs > 0, *kinds)


def _is_large(leaf: Array) -> bool:
    return jnp.size(leaf) > _LARGE


def _by_size(leaves: list[Array]) -> tuple[list[Array], list[Array]]:
    return [leaf for leaf in leaves if not _is_large(leaf)], list(filter(_is_large, leaves))
