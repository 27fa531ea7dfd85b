"""`init` and `step`, bound to one run's settings and compiled ahead of the first round."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from jidad.methods.catalogue import METHODS, Settings, build_networks
from jidad.methods.objectives import Conditions, Objective
from jidad.methods.recipes import optimiser_for
from jidad.methods.sources import Source
from jidad.networks.anchors import unblended
from jidad.networks.policies import AdaptivePolicy, LearntPolicy
from jidad.optimisation import ascent
from jidad.optimisation.ascent import Info, State
from jidad.optimisation.fitting import Chunk
from jidad.problem.task import Task
from jidad.runtime.compiling import LEAST_EFFORT, jit, runs_on_threads, step_options
from jidad.runtime.keys import stream
from jidad.runtime.sharding import replicate
from jidad.runtime.threads import in_background
from jidad.training.first_plan import first_plan
from jidad.training.memory import require_memory
from jidad.training.replicas import side_by_side

_PROBES = 64  # steps, in which only a few histories follow a schedule throughout
_BLURRED = 0.2, 0.5  # the fractions of the budget between which any blur fades


class Stepper:
    """Makes a run's untrained states, and takes its steps.

    Attributes:
        like: a state's shapes.
    """

    def __init__(self, objective: Objective, source: Source) -> None:
        self.objective, self.source = dataclasses.replace(objective, mesh=source.mesh), source
        settings, task = objective.settings, objective.problem.task
        self._key, self._steps = stream(settings.seed, "training"), dict[bool, Any]()
        plans = METHODS[settings.method].trains_policy and not settings.recipe.as_published
        starter = _starter(task, dataclasses.replace(settings, seed=0), plans)
        self._plan = np.full((task.horizon, *task.design_space.free_shape), np.nan, np.float32)
        traced = starter.trace(self._key, 0, self._plan)
        self.like: State = traced.out_info
        # The step is traced first, so that all the rest is done while it compiles.
        head_start = settings.recipe.head_start > 0
        self._pending = {head_start: in_background(self._compiler(head_start))}
        self._start = traced.lower().compile()
        if plans and (plan := first_plan(objective.problem, source.environment)) is not None:
            self._plan = plan

    def fresh(self, index: int) -> State:
        """The untrained state of one of the run's starts."""
        return replicate(self.source.mesh, self._start(self._key, index, self._plan))

    def conditions(
        self, fraction: float, warming: bool = False, probing: bool = False, level: float = 0.0
    ) -> Conditions:
        """Those at a `fraction` of the budget, by which the bound has reached a `level`."""
        about, recipe = self.objective.problem.target.coordinates, self.objective.settings.recipe
        error = math.exp(-max(level, 0) / max(about.size - len(about.categories), 1))
        blur = recipe.blur * error * np.interp(fraction, _BLURRED, [1, 0])
        flags = np.bool_(warming), np.bool_(probing)
        given = self.source.environment, np.float32(fraction), *flags
        return Conditions(*given, None, np.float32(blur))

    def advance(self, state: State, chunk: Chunk, head_start: bool = False) -> tuple[State, Info]:
        """`ascent.step`, by every replica. A NaN that is the simulator's fault raises an error."""
        compiled, replicas = self.compiled(head_start), self.objective.settings.recipe.replicas
        arguments = np.int32(chunk.steps), np.float32(chunk.rate), chunk.data
        state, info = side_by_side(
            lambda s: compiled(s, *arguments), state, replicas, self._threaded
        )
        if not info.finite:
            self.source.explain_nan(self._objective(head_start), state, chunk.data)
        return state, info

    def lead(self, state: State, practice: int = 0) -> float:
        """How much higher the bound is for the policy than for schedules chosen at random.

        The posterior that judges the schedules first has some steps of `practice` on them.
        """

        def stepped(state: State, steps: int, rate: float = 0.0, **flags: bool) -> Any:
            given = np.int32(steps), np.float32(rate), self.conditions(1.0, **flags)
            return self.compiled(False)(state, *given)

        own = stepped(state, _PROBES // 4)[1].bound
        for rate in (0.3, 0.1) if practice else ():
            state, _ = stepped(state, practice // 2, rate, warming=True)
        return float(own - stepped(state, _PROBES, probing=True)[1].bound)

    def compiled(self, head_start: bool) -> Any:
        if head_start not in self._steps:
            pending = self._pending.pop(head_start, None)
            self._keep(head_start, pending.result() if pending else self._compiler(head_start)())
        return self._steps[head_start]

    def _objective(self, head_start: bool) -> Objective:
        settings = dataclasses.replace(self.objective.settings, seed=0)  # so that seeds share it
        return dataclasses.replace(self.objective, settings=settings, random_designs=head_start)

    def _compiler(self, head_start: bool) -> Callable[[], Any]:
        """Lowers the step, and returns a function that compiles it, on any thread."""
        everywhere = self.source.mesh and NamedSharding(self.source.mesh, PartitionSpec())
        like = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=everywhere), self.like
        )
        recipe = self.objective.settings.recipe
        arguments = self._objective(head_start), optimiser_for(recipe), np.int32(1), np.float32(1)
        lowered = ascent.step.lower(like, *arguments, self.conditions(0))
        return functools.partial(lowered.compile, step_options(recipe.batch, quick=recipe.hasty))

    def _keep(self, head_start: bool, compiled: Any) -> None:
        settings = self.objective.settings
        if memory := compiled.memory_analysis():
            require_memory(memory.temp_size_in_bytes * settings.recipe.replicas, settings)
        self._steps[head_start] = compiled
        self._threaded = settings.recipe.replicas > 1 and runs_on_threads(compiled)


def _despite(anchors: Array, plan: Array) -> Array:
    """The plan that gives these designs, although anchors pull at all but the first."""
    later = jax.vmap(unblended, (None, 0))(anchors, plan.reshape(len(plan), -1))
    return later.reshape(plan.shape).at[0].set(plan[0])


@functools.lru_cache(maxsize=16)
def _starter(task: Task, settings: Settings, plans: bool) -> Any:
    def start(key: PRNGKeyArray, index: Array, first_plan: Array) -> State:
        """The first start follows `first_plan`, unless that is NaN; every third scatters wider."""
        weights_key, plan_key, noise_key = jax.random.split(jax.random.fold_in(key, index), 3)
        networks = build_networks(weights_key, task, settings)
        if plans and isinstance(policy := networks.policy, LearntPolicy):
            plan = policy.plan
            if isinstance(policy, AdaptivePolicy) and policy.free_first and policy.reader.anchors:
                first_plan = _despite(policy.reader.anchors.initial[...], first_plan)
            usual = jnp.where((index > 0) | jnp.isnan(first_plan), plan[...], first_plan)
            scattered = task.design_space.spread(plan_key, task.horizon, 1 + index // 3 % 2)
            plan[...] = jnp.where(index % 3 == 1, scattered, usual).astype(jnp.float32)
        return ascent.init(noise_key, networks, optimiser_for(settings.recipe))

    return jit(start, options=LEAST_EFFORT)
