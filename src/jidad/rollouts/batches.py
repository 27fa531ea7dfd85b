"""A policy's part in many experiments at once, one step at a time, for a loop in Python."""

import functools

import jax
from jaxtyping import Array, PRNGKeyArray

from jidad.networks import Policy
from jidad.problem.history import History, Theta
from jidad.rollouts.experimenters import Experimenter
from jidad.rollouts.knowledge import Knowledge
from jidad.runtime.compiling import QUICK_TO_COMPILE, jit


@functools.partial(jit, options=QUICK_TO_COMPILE)
def begin(policy: Policy, keys: Array, theta: Theta) -> Knowledge:
    stages = policy.task.stages
    return jax.vmap(lambda key, theta: Knowledge.at_start(key, policy, stages, theta))(keys, theta)


@jit
def design(
    policy: Policy, keys: Array, step: Array, memories: Knowledge, hands: Experimenter
) -> Array:
    def one(key: PRNGKeyArray, memory: Knowledge, hands: Experimenter) -> Array:
        return memory.decide(key, step, policy.task.design_space, policy, hands).design

    return jax.vmap(one)(keys, memories, hands)


@jit
def observe(
    policy: Policy, step: Array, memories: Knowledge, rows: History, hands: Experimenter
) -> Knowledge:
    def one(memory: Knowledge, row: History, hands: Experimenter) -> Knowledge:
        seen = hands.read(step, row.outcomes)[1]
        return memory.after(policy, policy.task.stages, row.designs, seen)

    return jax.vmap(one)(memories, rows, hands)
