"""The designs that a live experiment still has to carry out in its stage."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidad.networks import Memory, Policy
from jidad.problem.task import Task
from jidad.rollouts.knowledge import afforded
from jidad.runtime.sorting import least

# It has room for the largest stage. Rows beyond the end of the stage, or of the budget, are NaN.
Plan = Float[Array, "steps *design"]


def planned(policy: Policy, memory: Memory) -> Plan:
    """That of the stage which begins with this memory. If its order is free, it is sorted."""
    task = policy.task
    if task.stages.stepwise:
        return _if_open(memory, afforded(memory, policy.design(memory)))[None]
    plan = _filled(task, memory, lambda index, memory: policy.design(memory), policy.expect)
    if task.in_order:
        return plan
    table = plan.reshape(len(plan), -1)
    return plan[least(jnp.where(jnp.isnan(table), jnp.inf, table), len(plan))]


def matched(task: Task, plan: Plan, memory: Memory, design: Array) -> Array | int:
    """Which of the plan's designs this one was meant to be."""
    if not task.pools_stages:
        return 0
    features = jax.vmap(task.design_space.features, (0, None))
    gaps = features(jnp.nan_to_num(plan), memory.previous) - features(design[None], memory.previous)
    spare = jnp.isnan(plan.reshape(len(plan), -1)[:, 0])
    return jnp.where(spare, jnp.inf, jnp.sum(gaps**2, axis=1)).argmin()


def following(policy: Policy, plan: Plan, index: Array | int, memory: Memory) -> Plan:
    """The plan once its design at `index` has been carried out, which led to this memory."""
    task = policy.task
    if task.stages.stepwise:
        return planned(policy, memory)

    def rest() -> Plan:
        places = jnp.arange(len(plan))
        later = jnp.concatenate([plan, plan[:1] * jnp.nan])[places + (places >= index)]
        if not task.in_order and memory.purse is None:
            return later

        def allowed(place: Array, memory: Memory) -> Array:
            """The design that was used may have changed what can be reached or afforded."""
            design = jnp.where(jnp.isnan(later[place]), plan[index], later[place])
            return task.design_space.nearest(design, memory.previous)

        bare = memory._replace(state=None, anchors=None)
        return _filled(task, bare, allowed, lambda memory, design: memory.after(design, None))

    closed = jnp.asarray(task.stages.closes)[memory.step - 1]
    return jax.lax.cond(closed, lambda: planned(policy, memory), rest)


def _filled(
    task: Task,
    memory: Memory,
    choose: Callable[[Array, Memory], Array],
    expect: Callable[[Memory, Array], Memory],
) -> Plan:
    stages, shape = task.stages, task.design_space.shape

    def add(place: Array, carry: tuple[Plan, Memory]) -> tuple[Plan, Memory]:
        plan, memory = carry
        design = afforded(memory, choose(place, memory))
        here = (jnp.arange(len(plan)) == place).reshape(-1, *[1] * len(shape))
        return jnp.where(here, _if_open(memory, design), plan), expect(memory, design)

    count = jnp.asarray(np.r_[stages.end, task.horizon], jnp.int32)[memory.step] - memory.step
    empty = jnp.full((stages.largest, *shape), jnp.nan, float)
    return jax.lax.fori_loop(0, count, add, (empty, memory))[0]


def _if_open(memory: Memory, design: Array) -> Array:
    if memory.purse is None:
        return design
    return jnp.where(memory.purse.is_open(memory.previous), design, jnp.nan)
