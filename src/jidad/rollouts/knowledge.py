"""What a policy may know when it chooses: the outcomes of stages that are over, and no others."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jidad.networks import Memory
from jidad.problem.history import Theta
from jidad.problem.spaces import DesignSpace
from jidad.problem.stages import Stages
from jidad.rollouts.experimenters import Chooser, Decision, Experimenter, Turn
from jidad.runtime.trees import where


class Knowledge(NamedTuple):
    """A policy's memories of one experiment.

    Attributes:
        memory: of every step so far.
        blind: the same, without the outcomes of the stage in hand; `None` if each step is a stage.
    """

    memory: Memory
    blind: Memory | None

    @staticmethod
    def at_start(key: PRNGKeyArray, policy: Chooser, stages: Stages, theta: Theta) -> "Knowledge":
        memory = policy.inform(policy.start(key), theta)
        return Knowledge(memory, None if stages.stepwise else memory)

    def decide(
        self,
        key: PRNGKeyArray,
        step: Array,
        space: DesignSpace,
        policy: Chooser,
        hands: Experimenter,
    ) -> Decision:
        memory = self.blind or self.memory
        decision = hands.choose(Turn(key, step, space, policy, memory))
        return decision._replace(design=afforded(memory, decision.design))

    def after(self, policy: Chooser, stages: Stages, design: Array, outcome: Array) -> "Knowledge":
        memory = policy.observe(self.memory, design, outcome)
        if self.blind is None:
            return Knowledge(memory, None)
        closes = jnp.asarray(stages.closes)[self.memory.step]
        return Knowledge(memory, where(closes, memory, policy.expect(self.blind, design)))


def afforded(memory: Memory, design: Array) -> Array:
    """The design, cut down if need be to what is left of any budget."""
    design = jnp.asarray(design, float)
    return design if memory.purse is None else memory.purse.afford(design, memory.previous)
