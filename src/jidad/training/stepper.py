"""`init` and `step`, bound to one run's settings and compiled ahead of the first round."""

import dataclasses
import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree

from jidad.checks.trial import outcomes_and_gradients
from jidad.methods import ascent
from jidad.methods.ascent import Info, State
from jidad.methods.bounds import Bound
from jidad.methods.catalogue import METHODS, Settings, build_networks
from jidad.methods.gradients import Gradient, Pathwise, gradient_for
from jidad.methods.objectives import BoundObjective, Moment
from jidad.methods.optimisers import optimiser_for
from jidad.networks import AdaptivePolicy
from jidad.networks.anchors import unblended
from jidad.problem.model import BaseModel
from jidad.problem.task import Task
from jidad.problem.validity import require_finite
from jidad.runtime.compiling import LEAST_EFFORT, jit, runs_on_threads, step_options
from jidad.runtime.keys import stream
from jidad.runtime.sharding import replicate
from jidad.training.first_plan import first_plan
from jidad.training.memory import require_memory
from jidad.training.replicas import side_by_side

_PROBES = 64  # steps, in which only a few histories follow a schedule throughout


class Stepper:
    """Makes a run's untrained states, and takes its steps.

    Attributes:
        like: a state's shapes.
        simulator: the weights of an emulator, if the model is one.
        warms: whether the policy waits at first. A posterior that has not seen designs contrasted
            leads it astray, above all where something hidden must be told from what is wanted.
    """

    def __init__(
        self,
        model: BaseModel,
        task: Task,
        settings: Settings,
        mesh: Mesh | None,
        bound: Bound,
        simulator: PyTree = None,
    ) -> None:
        self.bound, self.simulator = bound, simulator
        hidden = task.aim is not None or model.stateful
        trained = METHODS[settings.method].trains_policy
        self.warms = (hidden or settings.recipe.patient) and trained and settings.recipe.detours > 0
        self.model, self.task, self.settings, self.mesh = model, task, settings, mesh
        self._key, self._steps = stream(settings.seed, "training"), dict[bool, Any]()
        plans = METHODS[settings.method].trains_policy and not settings.recipe.as_published
        starter = _starter(task, dataclasses.replace(settings, seed=0), plans)
        self._plan = np.full((task.horizon, *task.design_space.free_shape), np.nan, np.float32)
        traced = starter.trace(self._key, 0, self._plan)
        self.like: State = traced.out_info
        head_start = settings.recipe.head_start > 0
        # Tracing holds Python's lock and compiling does not, so the step is traced first, and the
        # rest is done while it compiles. JAX's settings are per thread, so all tracing stays here.
        with ThreadPoolExecutor(1) as pool:
            step = pool.submit(self._compiler(head_start))
            self._start = traced.lower().compile()
            if plans and (plan := self._first_plan()) is not None:
                self._plan = plan
            self._keep(head_start, step.result())

    def fresh(self, index: int) -> State:
        """The untrained state of one of the run's starts."""
        return replicate(self.mesh, self._start(self._key, index, self._plan))

    def objective(self, head_start: bool) -> BoundObjective:
        recipe, gradient = self.settings.recipe, Gradient()
        if METHODS[self.settings.method].trains_policy:
            gradient = gradient_for(self.task)
        parts = self.model, self.bound, recipe, gradient
        return BoundObjective(*parts, head_start, self.mesh, self.warms)

    def step(
        self,
        state: State,
        steps: int,
        rate: float,
        head_start: bool,
        fraction: float = 0.0,
        warming: bool = False,
    ) -> tuple[State, Info, float]:
        """`ascent.step` and its duration. A NaN that is the simulator's fault raises an error."""
        compiled = self.compiled(head_start)
        moment = self._moment(fraction, warming)

        def advance(copy: State) -> tuple[State, Info]:
            return compiled(copy, np.int32(steps), np.float32(rate), moment)

        began = time.perf_counter()
        state, info = side_by_side(advance, state, self.settings.recipe.replicas, self._threaded)
        seconds = time.perf_counter() - began
        if not info.finite and self.simulator is None:
            self._blame_simulator(state, self.objective(head_start), moment)
        return state, info, seconds

    def lead(self, state: State) -> float:
        """How much higher the bound is for the policy than for schedules chosen at random."""
        compiled, means = self.compiled(False), []
        for probing, steps in ((False, _PROBES // 4), (True, _PROBES)):
            moment = self._moment(1.0, False)._replace(probing=np.bool_(probing))  # type: ignore[arg-type]
            means.append(float(compiled(state, np.int32(steps), np.float32(0), moment)[1].bound))
        return means[0] - means[1]

    def compiled(self, head_start: bool) -> Any:
        if head_start not in self._steps:
            self._keep(head_start, self._compiler(head_start)())
        return self._steps[head_start]

    def _compiler(self, head_start: bool) -> Callable[[], Any]:
        """Lowers the step, and returns a function that compiles it, on any thread."""
        everywhere = self.mesh and NamedSharding(self.mesh, PartitionSpec())
        like = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=everywhere), self.like
        )
        recipe = self.settings.recipe
        arguments = self.objective(head_start), optimiser_for(recipe)
        lowered = ascent.step.lower(
            like, *arguments, np.int32(1), np.float32(1), self._moment(0, False)
        )
        return functools.partial(lowered.compile, step_options(recipe.batch, hasty=recipe.hasty))

    def _keep(self, head_start: bool, compiled: Any) -> None:
        if memory := compiled.memory_analysis():
            require_memory(memory.temp_size_in_bytes * self.settings.recipe.replicas, self.settings)
        self._steps[head_start] = compiled
        self._threaded = self.settings.recipe.replicas > 1 and runs_on_threads(compiled)

    def _first_plan(self) -> np.ndarray | None:
        if self.simulator:
            return first_plan(self.model, self.task, self.simulator)
        return _remembered_plan(self.model, self.task)

    def _moment(self, fraction: float, warming: bool) -> Moment:
        return Moment(np.float32(fraction), np.bool_(warming), self.simulator, np.bool_(False))  # type: ignore[arg-type]

    def _blame_simulator(self, state: State, objective: BoundObjective, moment: Moment) -> None:
        """Reruns the batch at which `step` stopped, and looks for sound designs that gave NaN."""
        key = jax.random.fold_in(state.key, state.count)
        keys = jax.random.split(objective.batch_key(key), objective.recipe.batch)
        batch = jax.jit(
            lambda networks, key: objective.simulate(networks, key, moment)[:2],
            out_shardings=key.sharding,
        )
        thetas, (designs, outcomes) = jax.device_get(batch(state.networks, key))
        sound = np.isfinite(designs).reshape(*designs.shape[:2], -1).all(axis=-1)
        sound = sound.reshape(*sound.shape, *[1] * (outcomes.ndim - 2))
        require_finite(thetas, designs, np.where(sound, outcomes, 0), "an outcome")
        if sound.all() and type(objective.gradient) is Pathwise:
            _, gradients = outcomes_and_gradients(
                self.model, keys, thetas, designs, np.ones(outcomes.shape[2:])
            )
            require_finite(thetas, designs, np.asarray(gradients), "a gradient")


def _despite(anchors: Array, plan: Array) -> Array:
    """The plan that gives these designs, although anchors pull at all but the first."""
    later = jax.vmap(unblended, (None, 0))(anchors, plan.reshape(len(plan), -1))
    return later.reshape(plan.shape).at[0].set(plan[0])


_remembered_plan = functools.lru_cache(maxsize=16)(first_plan)


@functools.lru_cache(maxsize=16)
def _starter(task: Task, settings: Settings, plans: bool) -> Any:
    def start(key: PRNGKeyArray, index: Array, first_plan: Array) -> State:
        """The first start follows `first_plan`, unless that is NaN; every third scatters wider."""
        weights_key, plan_key, noise_key = jax.random.split(jax.random.fold_in(key, index), 3)
        networks = build_networks(weights_key, task, settings)
        if plans:
            policy = networks.policy
            plan = policy.plan  # type: ignore[attr-defined]
            if isinstance(policy, AdaptivePolicy) and policy.free_first and policy.reader.anchors:
                first_plan = _despite(policy.reader.anchors.initial[...], first_plan)
            usual = jnp.where((index > 0) | jnp.isnan(first_plan), plan[...], first_plan)
            scattered = task.design_space.spread(plan_key, task.horizon, 1 + index // 3 % 2)
            plan[...] = jnp.where(index % 3 == 1, scattered, usual).astype(jnp.float32)
        return ascent.init(noise_key, networks, optimiser_for(settings.recipe))

    return jit(start, options=LEAST_EFFORT)
