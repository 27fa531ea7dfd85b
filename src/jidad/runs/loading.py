"""Reading a saved run, and making sure that the model and target given for it are its own."""

import dataclasses
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from jidad.blackbox import targets
from jidad.checks.differences import difference_in_draws, difference_in_form, difference_in_names
from jidad.checks.simulators import simulator_of
from jidad.errors import JidadError, ModelError, warn
from jidad.problem.model import BaseModel
from jidad.problem.origins import origin_of
from jidad.problem.problem import Problem
from jidad.runs import folder as storage
from jidad.runs.contents import Contents
from jidad.runs.record import Record


def load(folder: Path, model: BaseModel | None, function: Any) -> Contents:
    record, arrays = storage.read(folder)
    if model is not None:
        _require_own_model(folder, record, model)
    target = record.task.target
    if function is not None and not (callable(function) and target.derived):
        raise JidadError(
            f"{folder} is for {target}, and needs no function. Leave target out; to measure "
            "another target, pass it to evaluate."
        )
    if not record.progress.finished:
        warn(
            f"{folder} is only {record.progress.fraction:.0%} trained. Finish it with "
            "`jidad train --resume`, or resume=True."
        )
    if function is not None and record.calls:
        target = targets.loaded(record.task, function, record.model_from(model))
    else:
        target = target.with_function(function)
    problem = Problem.without_code(record.task).replace(target=target)
    return Contents.restored(record, problem, model, arrays)


def _require_own_model(folder: Path, record: Record, model: BaseModel) -> None:
    simulator, saved = simulator_of(model), record.task
    if record.origin is not None and origin_of(model) == record.origin:
        return
    if record.pilot is not None:
        names = [b.name for b in record.pilot.density.coordinates.blocks]
        if difference := difference_in_names(model, names):
            raise ModelError(f"This is not the model of {folder}: {difference}. Pass that model.")
        simulator = simulator_of(record.pilot.applied_to(model))
    task = simulator.recall(saved).task
    if difference := difference_in_form(saved, task):
        raise ModelError(f"This is not the model of {folder}: {difference}. Pass that model.")
    # A JAX twin of the simulator whose calls were counted has draws of its own.
    twin = record.calls is not None and task.outcome_scaling != saved.outcome_scaling
    if record.prefix_known is not None:  # its scales are from a trial run of another horizon
        task = dataclasses.replace(task, outcome_scaling=saved.outcome_scaling)
    comparable = record.precision == jnp.result_type(float).name and not twin
    if comparable and (difference := difference_in_draws(saved, task)):
        warn(f"This model is not the one that {folder} was trained on: {difference}.")
