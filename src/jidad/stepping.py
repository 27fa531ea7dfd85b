"""`init` and `step`, bound to one run's settings and compiled ahead of the first round."""

import functools
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PRNGKeyArray

from jidad import learning
from jidad.keys import stream
from jidad.learning import Info, State
from jidad.limits import require_memory
from jidad.methods import METHODS, Settings, build_networks
from jidad.model import BaseModel
from jidad.objectives import BoundObjective
from jidad.optimisers import optimiser_for
from jidad.sharding import replicate
from jidad.task import Task
from jidad.trial import outcomes_and_gradients, require_finite


class Stepper:
    """Makes a run's untrained states, and takes its steps.

    Attributes:
        like: a state's shapes.
    """

    def __init__(self, model: BaseModel, task: Task, settings: Settings, mesh: Mesh | None) -> None:
        self.model, self.settings, self.mesh = model, settings, mesh
        self._key, self._steps = stream(settings.seed, "training"), dict[bool, Any]()
        starter = _starter(task, settings.method, settings.bound, settings.recipe).trace(
            self._key, 0
        )
        self.like: State = starter.out_info
        lowered = starter.lower()
        # Tracing the step holds Python's lock, so another core is free to compile meanwhile.
        with ThreadPoolExecutor(1) as pool:
            start = pool.submit(lowered.compile)
            self._compiled(settings.recipe.head_start > 0)
            self._start = start.result()

    def fresh(self, index: int) -> State:
        """The untrained state of one of the run's starts."""
        return replicate(self.mesh, self._start(self._key, index))

    def objective(self, head_start: bool) -> BoundObjective:
        settings = self.settings
        trains_policy = METHODS[settings.method].trains_policy
        return BoundObjective(
            self.model, settings.bound, settings.recipe, trains_policy, head_start, self.mesh
        )

    def step(
        self, state: State, steps: int, rate: float, head_start: bool
    ) -> tuple[State, Info, float]:
        """`learning.step` and its duration. A NaN that is the simulator's fault raises an error."""
        compiled = self._compiled(head_start)
        began = time.perf_counter()
        state, info = compiled(state, np.int32(steps), np.float32(rate))
        info = jax.device_get(info)
        seconds = time.perf_counter() - began
        if not info.finite:
            self._blame_simulator(state, self.objective(head_start))
        return state, info, seconds

    def _compiled(self, head_start: bool) -> Any:
        if head_start not in self._steps:
            everywhere = self.mesh and NamedSharding(self.mesh, PartitionSpec())
            like = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=everywhere), self.like
            )
            arguments = self.objective(head_start), optimiser_for(self.settings.recipe)
            compiled = learning.step.lower(like, *arguments, np.int32(1), np.float32(1)).compile()
            require_memory(compiled.memory_analysis().temp_size_in_bytes, self.settings)
            self._steps[head_start] = compiled
        return self._steps[head_start]

    def _blame_simulator(self, state: State, objective: BoundObjective) -> None:
        """Reruns the batch at which `step` stopped, and looks for sound designs that gave NaN."""
        key = jax.random.fold_in(state.key, state.count)
        keys = jax.random.split(objective.batch_key(key), objective.recipe.batch)
        batch = jax.jit(
            lambda networks, key: objective.simulate(networks, key)[:2], out_shardings=key.sharding
        )
        thetas, (designs, outcomes) = jax.device_get(batch(state.networks, key))
        sound = np.isfinite(designs).reshape(*designs.shape[:2], -1).all(axis=-1)
        sound = sound.reshape(*sound.shape, *[1] * (outcomes.ndim - 2))
        require_finite(thetas, designs, np.where(sound, outcomes, 0), "an outcome")
        if sound.all() and objective.trains_policy:
            _, gradients = outcomes_and_gradients(
                self.model, keys, thetas, designs, np.ones(outcomes.shape[2:])
            )
            require_finite(thetas, designs, np.asarray(gradients), "a gradient")


@functools.lru_cache(maxsize=16)
def _starter(task: Task, method: str, bound: str, recipe: Any) -> Any:
    settings = Settings(task.horizon, method, bound, recipe, seed=0)

    def start(key: PRNGKeyArray, index: int) -> State:
        weights_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        networks = build_networks(weights_key, task, settings)
        return learning.init(noise_key, networks, optimiser_for(recipe))

    return jax.jit(start)
