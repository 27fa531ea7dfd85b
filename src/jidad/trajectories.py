"""The rollout: a policy and a simulator taking turns, in one differentiable scan."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jidad.errors import JidadError, require_count
from jidad.history import History
from jidad.model import BaseModel, Theta
from jidad.networks import Memory, Networks, Policy


class Trajectory(NamedTuple):
    """One simulated experiment, with what the policy and the simulator carried through it."""

    theta: Theta
    history: History
    memory: Memory  # the policy's, at the end
    memories: Memory  # the policy's before each step, stacked
    state: PyTree  # the simulator's, at the end

    def read_by(self, networks: Networks) -> tuple[Memory, Memory]:
        """`memory` and `memories` as the critic and posterior have them."""
        if networks.own_reader is None:
            return self.memory, self.memories
        return networks.reader.read(self.history)


def rollout(
    key: PRNGKeyArray, model: BaseModel, policy: Policy, horizon: int
) -> tuple[Theta, History]:
    """Draws theta from the prior and runs one experiment of `horizon` steps on it.

    The key fixes all the noise, so the history is a differentiable function of the policy's
    weights. For many experiments, `jax.vmap` over keys.
    """
    theta, history, *_ = trajectory(key, model, policy, horizon)
    return theta, history


def trajectory(
    key: PRNGKeyArray,
    model: BaseModel,
    policy: Policy,
    horizon: int,
    *,
    theta: Theta | None = None,
    slip: Array | float | None = None,
    remat: bool = False,
) -> Trajectory:
    """`rollout`, with everything that it carries.

    Args:
        key: the source of theta and of all noise.
        model: the prior and simulator.
        policy: chooses the designs.
        horizon: the number of steps, up to the policy's own horizon.
        theta: parameters to use in place of a draw from the prior.
        slip: how far the designs used stray from those asked for, from 0 to 1.
        remat: whether a gradient recomputes each step instead of storing its insides.
    """
    require_count("horizon", horizon)
    if horizon > policy.task.horizon:
        raise JidadError(
            f"This policy has designs for {policy.task.horizon} steps, not {horizon}. "
            f"Train one with horizon={horizon}."
        )
    space = model.design_space
    keys = jax.random.split(key, horizon + 4)
    theta_key, state_key, policy_key, slip_key = keys[:4]
    theta = model.sample_theta(theta_key) if theta is None else theta
    slips = None
    if slip is not None:
        slips = slip * jax.random.uniform(slip_key, (horizon, 2, *space.shape), minval=-1.0)

    def advance(
        carry: tuple[Memory, PyTree], inputs: tuple[PRNGKeyArray, Array | None]
    ) -> tuple[tuple[Memory, PyTree], tuple[History, Memory]]:
        (memory, state), (key, slip) = carry, inputs
        design = policy.design(memory)
        if slip is not None:
            design = space.perturb(design, memory.previous, slip)
        design = jnp.asarray(design, float)
        outcome, state = model.advance(key, theta, design, state)
        if policy.task.discrete:  # the score function carries the whole gradient instead
            outcome, state = jax.lax.stop_gradient((outcome, state))
        return (policy.observe(memory, design, outcome), state), (History(design, outcome), memory)

    start = policy.start(policy_key), model.reset(state_key, theta)
    body = jax.checkpoint(advance, prevent_cse=False) if remat else advance
    (memory, state), (history, memories) = jax.lax.scan(body, start, (keys[4:], slips))
    return Trajectory(theta, history, memory, memories, state)
