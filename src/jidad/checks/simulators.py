"""The `Simulator` of a JAX model, and how any model gets its own."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jidad.checks.density import density_doubts
from jidad.checks.draws import outcomes_and_gradients
from jidad.checks.freshness import current, current_function, digest_by_tracing
from jidad.checks.likelihood import likelihood_doubts
from jidad.checks.report import guesses, ranges_of
from jidad.checks.trial import try_model
from jidad.display import Show
from jidad.emulation.calling import simulated_calls
from jidad.emulation.learning import Calls
from jidad.errors import JidadError
from jidad.methods.catalogue import Settings
from jidad.methods.gradients import Pathwise, gradient_for
from jidad.methods.objectives import Conditions, Objective
from jidad.methods.progress import Spending
from jidad.methods.sources import Source, Stopped
from jidad.networks import Policy
from jidad.optimisation.ascent import State
from jidad.optimisation.budgets import Budget
from jidad.problem.coordinates import Coordinates
from jidad.problem.history import History, Sample, Theta
from jidad.problem.model import JaxModel, require_model
from jidad.problem.origins import origin_of
from jidad.problem.problem import Problem
from jidad.problem.report import Report
from jidad.problem.simulators import Simulator, Take
from jidad.problem.stages import Stages, by_stage, in_stage
from jidad.problem.targets import Target, Wanted, fit_target
from jidad.problem.task import Task
from jidad.problem.validity import require_finite
from jidad.rollouts.scan import compile_parts, replay, simulate, simulate_in_parts, trajectory
from jidad.runtime.compiling import LOW_EFFORT, jit
from jidad.runtime.sharding import default_mesh, replicate


@functools.singledispatch
def simulator_of(model: Any) -> Simulator:
    """The simulator of a model as its code now stands. Other kinds of model register their own."""
    require_model(model)
    return JaxSimulator(current(model, digest_by_tracing))


@dataclasses.dataclass(frozen=True)
class JaxSimulator:
    """A simulator that runs inside compiled programs, so that its calls cost little."""

    model: JaxModel

    def trial(self, horizon: int, thorough: bool = False) -> Report:
        doubted = thorough or not origin_of(self.model)
        return _report(self, horizon, doubted, jnp.result_type(float))

    def recall(self, saved: Task) -> Problem:
        return self.trial(saved.horizon).problem

    def limited(self, simulations: int | None, workers: int | None) -> Simulator:
        if simulations is not None or workers is not None:
            raise JidadError(
                "simulations and workers are for a jidad.BlackBox. A JAX simulator runs inside "
                "compiled programs, so leave them out."
            )
        return self

    def portion(self, share: float, most: int) -> Simulator:
        return self

    @property
    def calls(self) -> int:
        return 0

    def target_for(self, wanted: Wanted, whole: Coordinates, draws: Theta) -> Target:
        wanted = current_function(wanted, self.model) if callable(wanted) else wanted
        return fit_target(self.model, whole, draws, wanted)

    def affordable(
        self, usual: int, asked: int | None, least: int, horizon: int, spent: int
    ) -> int:
        return usual if asked is None else asked

    def batch_size(self, wanted: int, usual: int) -> int:
        return usual  # one size compiles only once

    def experiments(
        self, key: PRNGKeyArray, policy: Policy, count: int, mesh: Mesh | None = None
    ) -> Sample:
        if policy.bulky:
            return _sound(simulate_in_parts(key, self.model.refined, jax.device_get(policy), count))
        given = replicate(mesh, key), self.model.refined, policy, count
        return _sound(jax.device_get(simulate(*given, mesh=mesh)))

    def experiment(self, key: PRNGKeyArray, policy: Policy, theta: Theta) -> History:
        return _experiment(key, self.model.refined, policy, theta)

    def replay(
        self, key: PRNGKeyArray, task: Task, thetas: Theta, designs: np.ndarray
    ) -> np.ndarray:
        return np.asarray(_replays(key, self.model.refined, thetas, designs, task.stages))

    def side_by_side(self, key: PRNGKeyArray, task: Task, thetas: Theta) -> tuple[Theta, Take]:
        model, (start_key, key) = self.model.refined, jax.random.split(key)
        thetas, states = _reset_each(start_key, model, thetas, task.stages)

        def take(step: int, designs: np.ndarray) -> np.ndarray:
            nonlocal states
            given = thetas, task.stages.index[step], np.asarray(designs, float), states
            outcomes, states = _advance_each(key, model, step, *given)
            seen = np.asarray(outcomes)
            require_finite(thetas, designs[:, None], seen[:, None], "an outcome")
            return seen

        return jax.device_get(thetas), take

    def source(self, horizon: int, budget: Budget, mesh: Mesh | None) -> Source:
        return _Direct(self, default_mesh(mesh))


class _Direct(Source):
    """Training on the simulator itself."""

    def __init__(self, simulator: JaxSimulator, mesh: Mesh | None) -> None:
        self.simulator, self.environment, self.mesh = simulator, simulator.model, mesh

    def open(
        self,
        settings: Settings,
        wanted: Wanted,
        saved: Spending | None,
        folder: Callable[[], Path | None],
        show: Show,
    ) -> Report:
        return self.simulator.trial(settings.horizon)

    def heat_size(self, wanted: int, policies: int, last: bool) -> int:
        return wanted

    def expect(self, policy: Policy) -> None:
        compile_parts(self.simulator.model.refined, policy)

    def play(self, key: PRNGKeyArray, policy: Policy, count: int) -> Sample:
        return _sound(simulate_in_parts(key, self.simulator.model.refined, policy, count))

    def examples_for(
        self, key: PRNGKeyArray, problem: Problem, played: list[Sample], alone: bool, stop: Stopped
    ) -> Calls:
        return simulated_calls(key, problem, played)

    def explain_nan(self, objective: Objective, state: State, conditions: Conditions) -> None:
        """Reruns the batch at which `step` stopped, and looks for sound designs that gave NaN."""
        key = jax.random.fold_in(state.key, state.count)

        def batch(networks: Any, key: PRNGKeyArray) -> Any:
            return objective.keys(key), objective.simulate(networks, key, conditions)[:2]

        keys, made = jit(batch, out_shardings=key.sharding)(state.networks, key)
        thetas, (designs, outcomes) = jax.device_get(made)
        sound = np.isfinite(designs).reshape(*designs.shape[:2], -1).all(axis=-1)
        sound = sound.reshape(*sound.shape, *[1] * (outcomes.ndim - 2))
        require_finite(thetas, designs, np.where(sound, outcomes, 0), "an outcome")
        if sound.all() and type(objective.gradient) is Pathwise:
            given = self.simulator.model, keys, thetas, designs, np.ones(outcomes.shape[2:])
            gradients = np.asarray(outcomes_and_gradients(*given)[1])
            require_finite(thetas, designs, gradients, "a gradient")


def _sound(sample: Sample) -> Sample:
    """Networks would read a NaN as a reading that was lost."""
    require_finite(sample.theta, sample.history.designs, sample.history.outcomes, "an outcome")
    return sample


@functools.lru_cache(maxsize=8)
def _report(simulator: JaxSimulator, horizon: int, doubted: bool, precision: Any) -> Report:
    model, doubts = simulator.model, dict[str, str]()
    task, draws, slopes, seconds = try_model(model, horizon)
    if doubted:
        doubts |= density_doubts(model, task.coordinates, draws.prior)
        doubts |= likelihood_doubts(model, task.coordinates, draws)
    if "likelihood" in doubts and task.lacks_gradient:  # it may have been the gradient
        task, draws, slopes, seconds = try_model(model, horizon, scorable=False)
    trusted = (model.offers & task.offers) - set(doubts)
    notes, cautions = guesses(task, draws.prior)
    if model.log_likelihood is not None and model.per_stage:
        notes.append("log_likelihood is not used, because per_stage must be integrated out of it.")
    elif model.log_likelihood is not None and "likelihood" not in model.offers:
        notes.append(
            "log_likelihood is not used, because the chance of a reading at a limit can be worked "
            "out only for a Model whose outcome is one real number, or one count with log_tail=."
        )
    slope = f"{slopes.gradient:.2g} standard deviations of outcome for each one of design"
    other = f"training will use {gradient_for(task)}"
    return Report(
        problem=Problem(task, task.target, trusted, simulator),
        draws=draws.prior,
        ranges=ranges_of(task, draws.prior, History(draws.designs, draws.outcomes)),
        seconds=seconds,
        gradient=slopes.gradient,
        remarks={
            "Cost": f"{1e6 * seconds:,.1f} µs to simulate {horizon} steps",
            "Design gradient": other if task.lacks_gradient or task.explored else slope,
        },
        notes=(*slopes.notes, *notes),
        cautions=(*slopes.cautions, *cautions, *doubts.values()),
    )


@jit
def _experiment(key: PRNGKeyArray, model: JaxModel, policy: Policy, theta: Theta) -> History:
    return trajectory(key, model, policy, policy.task.horizon, theta=theta).history


@functools.partial(jit, static_argnums=4)
def _replays(
    key: PRNGKeyArray, model: JaxModel, thetas: Theta, designs: Array, stages: Stages
) -> Array:
    keys = jax.random.split(key, len(jax.tree.leaves(thetas)[0]))
    return jax.vmap(lambda key, theta: replay(key, model, theta, designs, stages))(keys, thetas)


@functools.partial(jit, static_argnums=3, options=LOW_EFFORT)
def _reset_each(key: PRNGKeyArray, model: JaxModel, thetas: Theta, stages: Stages) -> Any:
    def one(keys: Array, theta: Theta) -> tuple[Theta, Any]:
        theta = by_stage(keys[0], model, theta, stages)
        return theta, model.reset(keys[1], in_stage(theta, model.per_stage, 0))

    return jax.vmap(one)(jax.random.split(key, (len(jax.tree.leaves(thetas)[0]), 2)), thetas)


@functools.partial(jit, options=LOW_EFFORT)
def _advance_each(
    key: PRNGKeyArray,
    model: JaxModel,
    step: Array,
    thetas: Theta,
    stage: Array,
    designs: Array,
    states: Any,
) -> tuple[Array, Any]:
    keys = jax.random.split(jax.random.fold_in(key, step), len(designs))
    now = in_stage(thetas, model.per_stage, np.s_[:, stage])
    return jax.vmap(model.advance)(keys, now, designs, states)
