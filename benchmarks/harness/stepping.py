"""Timing the training step alone."""

import time
from collections.abc import Callable

import jax

import jidad
from jidad.checks.simulators import simulator_of
from jidad.methods.catalogue import Settings, ready_for
from jidad.methods.objectives import Objective
from jidad.optimisation.budgets import Budget
from jidad.optimisation.fitting import Chunk
from jidad.training.stepper import Stepper


def step_timer(model: jidad.Model, settings: Settings) -> tuple[Stepper, Callable[[int], float]]:
    """What `train` would step with; and a function of a number of steps that times one of them."""
    simulator = simulator_of(model)
    problem = ready_for(simulator.trial(settings.horizon).problem, settings)
    source = simulator.source(settings.horizon, Budget(steps=1), None)
    stepper = Stepper(Objective.of(problem, settings), source)
    state = jax.block_until_ready(stepper.fresh(0))
    stepper.compiled(settings.recipe.head_start > 0)

    def pace(steps: int) -> float:
        began = time.perf_counter()
        _, info = stepper.advance(state, Chunk(steps, 0.0, stepper.conditions(0.0)))
        return (time.perf_counter() - began) / max(1, int(info.steps))

    return stepper, pace
