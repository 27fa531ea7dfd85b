"""The one scan, which simulates experiments for training, evaluation and calibration."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jidad.errors import JidadError, require_count
from jidad.networks import Memory, Policy
from jidad.problem.history import History, Sample, Theta
from jidad.problem.model import JaxModel
from jidad.problem.simulators import Environment
from jidad.problem.spaces import DesignSpace
from jidad.problem.stages import Stages, by_stage, in_stage
from jidad.rollouts.experimenters import Chooser, Experimenter
from jidad.rollouts.knowledge import Knowledge
from jidad.runtime.compiling import LOW_EFFORT, ONE_CORE, jit
from jidad.runtime.sharding import gather_from, split_over
from jidad.runtime.threads import in_background, in_parts

PART = 4  # experiments that one core takes at a time, where each is much work


class Trajectory(NamedTuple):
    """One simulated experiment, with what the policy and the simulator carried through it."""

    theta: Theta  # any `per_stage` entries have an axis of stages
    history: History
    seen: Array  # the outcomes, with NaN for those that were lost
    memory: Memory  # the policy's, at the end
    memories: Memory  # the policy's before each step, stacked
    state: PyTree  # the simulator's, at the end
    log_probs: Float[Array, " step"]  # of each design, under the noise with which it explored
    own: Bool[Array, " step"]  # which designs were the policy's


def trajectory(
    key: PRNGKeyArray,
    environment: Environment,
    policy: Policy,
    horizon: int,
    *,
    theta: Theta = None,
    experimenter: Experimenter | None = None,
    remat: bool = False,
    smooth: bool = True,
) -> Trajectory:
    """`rollout`, with everything that it carries, and with designs and outcomes as single arrays.

    Args:
        key: the source of theta and of all noise.
        environment: the prior and simulator.
        policy: chooses the designs.
        horizon: the number of steps, up to the policy's own horizon.
        theta: parameters to use in place of a draw from the prior, apart from any `per_stage`.
        experimenter: carries the designs out; by default, exactly.
        remat: whether a gradient recomputes each step instead of storing its insides.
        smooth: whether a gradient passes through the simulator, if the task has one.
    """
    require_count("horizon", horizon)
    if horizon > policy.task.horizon:
        raise JidadError(
            f"This policy has designs for {policy.task.horizon} steps, not {horizon}. "
            f"Train one with horizon={horizon}."
        )

    def loop(body: Any, *given: Any) -> Any:
        return jax.lax.scan(jax.checkpoint(body, prevent_cse=False) if remat else body, *given)

    smooth = smooth and not policy.task.lacks_gradient
    stages = policy.task.stages.first(horizon)
    return take_turns(key, environment, policy, stages, theta, experimenter, smooth, loop)


def take_turns(
    key: PRNGKeyArray,
    environment: Environment,
    policy: Chooser,
    stages: Stages,
    theta: Theta = None,
    experimenter: Experimenter | None = None,
    smooth: bool = True,
    loop: Callable[..., Any] = jax.lax.scan,
) -> Trajectory:
    horizon, space, fresh = len(stages.index), environment.design_space, environment.per_stage
    keys, hands = jax.random.split(key, horizon + 4), experimenter or Experimenter()
    theta_key, state_key, policy_key = keys[:3]
    theta = environment.sample_theta(theta_key) if theta is None else theta
    theta = by_stage(jax.random.fold_in(theta_key, 2**30), environment, theta, stages)

    def advance(carry: tuple[Knowledge, PyTree], inputs: tuple[PRNGKeyArray, Array, Array]) -> Any:
        (knowledge, state), (key, step, stage) = carry, inputs
        design, *chosen = knowledge.decide(key, step, space, policy, hands)
        # Where a score function or a policy gradient stands in, nothing need be differentiable.
        used = design if smooth else jax.lax.stop_gradient(design)
        outcome, state = environment.advance(key, in_stage(theta, fresh, stage), used, state)
        outcome, seen = hands.read(step, outcome)
        later = knowledge.after(policy, stages, design, seen)
        return (later, state), (knowledge.memory, History(design, outcome), *chosen)

    first, steps = in_stage(theta, fresh, 0), jnp.arange(horizon)
    start = (
        Knowledge.at_start(policy_key, policy, stages, first),
        environment.reset(state_key, first),
    )
    ((memory, _), state), rows = loop(advance, start, (keys[4:], steps, jnp.asarray(stages.index)))
    memories, history, *chosen = rows
    _, seen = jax.vmap(hands.read)(steps, history.outcomes)
    return Trajectory(theta, history, seen, memory, memories, state, *chosen)


def replay(
    key: PRNGKeyArray,
    environment: Environment,
    theta: Theta,
    designs: Array,
    stages: Stages | None = None,
) -> Array:
    """The outcomes of given designs, with the noise that `trajectory` would draw from this key."""
    script = _Script(environment.design_space, jnp.asarray(designs))
    stages = (stages or Stages.of(len(designs))).first(len(designs))
    return take_turns(key, environment, script, stages, theta).seen


def draw_slips(key: PRNGKeyArray, space: DesignSpace, horizon: int, size: Array | float) -> Array:
    """`Slipping.slips` of a `size` from 0 to 1, for the trajectory that has this key."""
    slip_key = jax.random.split(key, horizon + 4)[3]
    return size * jax.random.uniform(slip_key, (horizon, 2, *space.shape), minval=-1.0)


@functools.partial(jit, static_argnames=("count", "mesh"))
def simulate(
    key: PRNGKeyArray,
    model: JaxModel,
    policy: Policy,
    count: int,
    experimenters: Experimenter | None = None,
    mesh: Mesh | None = None,
) -> Sample:
    """`count` experiments, each by its own row of `experimenters`, as they happened."""
    each = jax.vmap(lambda key, hands: _sample(key, model, policy, hands))
    return gather_from(mesh, each(split_over(mesh, key, count), experimenters))


def simulate_in_parts(key: PRNGKeyArray, model: JaxModel, policy: Policy, count: int) -> Sample:
    """`simulate`, a few experiments on each core at a time. One compilation serves any `count`."""
    keys = [jax.random.fold_in(key, index) for index in range(-(-count // PART))]
    program = _searching_part if policy.searches else _quick_part
    parts = in_parts(program, [(key, model, policy) for key in keys])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def compile_parts(model: JaxModel, policy: Policy) -> None:
    """Begins to compile `simulate_in_parts` in the background, for a policy that searches."""
    arguments = jax.device_put((jax.random.key(0), model, policy))
    in_background(_searching_part.lower(*arguments).compile)


def _part(key: PRNGKeyArray, model: JaxModel, policy: Policy) -> Sample:
    return jax.lax.map(lambda key: _sample(key, model, policy, None), jax.random.split(key, PART))


# Any other policy takes far longer to compile than to run.
_searching_part, _quick_part = jit(_part, options=ONE_CORE), jit(_part, options=LOW_EFFORT)


def _sample(
    key: PRNGKeyArray, model: JaxModel, policy: Policy, hands: Experimenter | None
) -> Sample:
    key, subset_key = jax.random.split(key)
    path = trajectory(key, model, policy, policy.task.horizon, experimenter=hands)
    last = in_stage(path.theta, model.per_stage, -1)
    inside = {name: test(subset_key, last, path.state) for name, test in model.subsets.items()}
    return Sample(path.theta, path.history, inside)


class _Script(NamedTuple):
    """Follows a list of designs. It stands in for a policy before there is a task to build one."""

    space: DesignSpace
    designs: Array

    def start(self, key: PRNGKeyArray) -> Memory:
        return Memory(jnp.zeros((), jnp.int32), self.space.origin(), None)

    def inform(self, memory: Memory, known: Theta) -> Memory:
        return memory

    def design(self, memory: Memory) -> Array:
        return self.designs[memory.step]

    def intent(self, memory: Memory) -> Array:
        return self.space.unconstrain(self.design(memory), memory.previous)

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        return self.expect(memory, design)

    def expect(self, memory: Memory, design: Array) -> Memory:
        return memory.after(design, None)
