"""Who carries out a policy's designs, and how faithfully.

A rollout asks its experimenter for each design, and hands it each outcome. The first three here
choose as the policy does. Each of the others wraps an experimenter, and departs from it in one way,
mostly as real experiments do. They are trees of arrays, so a batch of them is a `vmap`.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jidad.networks import Memory
from jidad.problem.history import History, Theta
from jidad.problem.spaces import DesignSpace
from jidad.rollouts.clipping import clip_outliers


class Chooser(Protocol):
    """What a rollout needs of a `Policy`."""

    def start(self, key: PRNGKeyArray) -> Memory: ...
    def inform(self, memory: Memory, known: Theta) -> Memory: ...
    def design(self, memory: Memory) -> Array: ...
    def intent(self, memory: Memory) -> Array: ...
    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory: ...

    def expect(self, memory: Memory, design: Array) -> Memory: ...


class Turn(NamedTuple):
    """The moment at which a design is to be chosen."""

    key: PRNGKeyArray
    step: Array
    space: DesignSpace
    policy: Chooser
    memory: Memory


class Decision(NamedTuple):
    design: Array
    log_prob: ArrayLike = 0.0  # under the noise with which the policy explores, if it does
    own: ArrayLike = True  # whether it is the policy's, however roughly it is carried out

    def overruled(self, where: Array, design: Array) -> "Decision":
        chosen = jnp.where(where, design, self.design)
        return Decision(chosen, jnp.where(where, 0, self.log_prob), ~where & self.own)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Experimenter:
    """Does as the policy says, and sees every outcome."""

    def choose(self, turn: Turn) -> Decision:
        return Decision(turn.policy.design(turn.memory))

    def read(self, step: Array, outcome: Array) -> tuple[Array, Array]:
        """The outcome as it happened, and as it was seen: NaN where it was lost."""
        return outcome, outcome


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Faithful(Experimenter):
    """Passes no gradient to the policy while `frozen`."""

    frozen: ArrayLike = False

    def choose(self, turn: Turn) -> Decision:
        return Decision(_unless(self.frozen, turn.policy.design(turn.memory)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exploring(Experimenter):
    """Adds `noise` to some flat `elements` of each unconstrained design, for a policy gradient."""

    noise: Array
    elements: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    frozen: ArrayLike = False

    def choose(self, turn: Turn) -> Decision:
        key, _, space, policy, memory = turn
        where, free = np.reshape(self.elements, space.shape), policy.intent(memory)
        given = jax.random.fold_in(key, 2**30), _unless(self.frozen, free), memory.previous
        free, log_prob = space.explore(*given, self.noise, where)
        design = space.constrain(free, memory.previous)
        return Decision(jax.lax.stop_gradient(design) if where.all() else design, log_prob)


@dataclasses.dataclass(frozen=True)
class _Wrapper(Experimenter):
    inner: Experimenter

    def choose(self, turn: Turn) -> Decision:
        return self.inner.choose(turn)

    def read(self, step: Array, outcome: Array) -> tuple[Array, Array]:
        return self.inner.read(step, outcome)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Clipping(_Wrapper):
    """Changes no design, but passes back at `most` so many times the batch's typical gradient."""

    most: float = dataclasses.field(metadata={"static": True})

    def choose(self, turn: Turn) -> Decision:
        asked = self.inner.choose(turn)
        return asked._replace(design=clip_outliers(asked.design, self.most))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Detouring(_Wrapper):
    """Follows a `schedule` of its own at some steps."""

    schedule: Float[Array, "step *design"]
    detours: Bool[Array, " step"]

    def choose(self, turn: Turn) -> Decision:
        asked = self.inner.choose(turn)
        planned = turn.space.nearest(self.schedule[turn.step], turn.memory.previous)
        return asked.overruled(self.detours[turn.step], planned)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Slipping(_Wrapper):
    """Is late, early or a little off; see `DesignSpace.perturb`."""

    slips: Float[Array, "step 2 *design"]

    def choose(self, turn: Turn) -> Decision:
        asked = self.inner.choose(turn)
        used = turn.space.perturb(asked.design, turn.memory.previous, self.slips[turn.step])
        return asked._replace(design=used)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Losing(_Wrapper):
    """Loses some readings."""

    lost: Bool[Array, "step *outcome"]

    def read(self, step: Array, outcome: Array) -> tuple[Array, Array]:
        outcome, seen = self.inner.read(step, outcome)
        return outcome, jnp.where(self.lost[step], jnp.nan, seen)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Continuing(_Wrapper):
    """Repeats a real `past`, and then carries on. That is padded to the horizon with NaN."""

    past: History

    def choose(self, turn: Turn) -> Decision:
        used = self.past.designs[turn.step]
        return self.inner.choose(turn).overruled(~jnp.isnan(used).any(), jnp.nan_to_num(used))

    def read(self, step: Array, outcome: Array) -> tuple[Array, Array]:
        used, recorded = (rows[step] for rows in self.past)
        outcome, seen = self.inner.read(step, outcome)
        repeated = jnp.nan_to_num(recorded).astype(outcome.dtype)
        outcome = jnp.where(jnp.isnan(recorded), outcome, repeated)
        return outcome, jnp.where(jnp.isnan(used).any(), seen, recorded)


def _unless(frozen: ArrayLike, value: Array) -> Array:
    return jnp.where(frozen, jax.lax.stop_gradient(value), value)
