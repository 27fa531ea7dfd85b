"""Carrying on from a checkpoint, and refusing to where the result would be a different run."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jidad.checks.differences import difference_in_draws, difference_in_form
from jidad.errors import JidadError
from jidad.methods.catalogue import Settings
from jidad.methods.progress import Spending
from jidad.optimisation.budgets import Budget
from jidad.planning.pilots import read_pilot
from jidad.problem.origins import Origin
from jidad.problem.problem import Problem
from jidad.runs import weights
from jidad.runs.record import Record
from jidad.runs.weights import Arrays
from jidad.runtime.sharding import replicate
from jidad.training.stepper import Stepper
from jidad.training.supervision import Supervisor

_KINDS = "in JAX", "a black box"
_REMEDY = "Resume with the run's own settings, or train into another folder."


def require_same_settings(
    saved: Record, origin: Origin | None, settings: Settings, budget: Budget, calls: Spending | None
) -> None:
    def described(
        origin: Origin | None, settings: Settings, budget: Budget, calls: Spending | None
    ) -> dict[str, Any]:
        name = f"{origin.name} {origin.arguments}" if origin else "a user's own"
        recipe = {f"recipe's {key}": value for key, value in vars(settings.recipe).items()}
        chosen = vars(settings) | {"recipe": settings.recipe.name}
        counted = {"cap on simulations": calls and calls.cap, "simulator": _KINDS[bool(calls)]}
        return {"model": name, **chosen, "budget": budget, **recipe, **counted}

    if not saved.settings.recipe.detours:  # as in every run of format 1, which could not say
        settings = dataclasses.replace(settings, recipe=settings.recipe.replace(detours=0.0))
    before = described(saved.origin, saved.settings, saved.budget, saved.calls)
    now = described(origin, settings, budget, calls)
    if changed := [key for key in now if before[key] != now[key]]:
        differences = [f"{key} was {before[key]}, not {now[key]}" for key in changed]
        raise JidadError(f"Cannot resume: the {'; the '.join(differences[:3])}. {_REMEDY}")


def require_same_pilot(saved: Record, given: Any) -> None:
    """A run keeps its pilot, so none need be given again."""
    if given is None:
        return
    rows = read_pilot(saved.task, given).rows
    if not (saved.pilot and len(rows) == len(saved.pilot.rows) and saved.pilot.is_in(rows)):
        cause = "the pilot was another" if saved.pilot else "the run had no pilot"
        raise JidadError(f"Cannot resume: {cause}. {_REMEDY}")


def continued(saved: Record, problem: Problem) -> Problem:
    """The problem with a run's own task and scales, unless it is another problem than the run's."""
    if saved.precision != (precision := jnp.result_type(float).name):
        raise JidadError(
            f"Cannot resume: the precision was {saved.precision}, not {precision}. {_REMEDY}"
        )
    before, now = saved.task.target, problem.target
    if str(before) != str(now):
        raise JidadError(f"Cannot resume: the target was {before}, not {now}. {_REMEDY}")
    tasks = saved.task, problem.task
    if difference := difference_in_form(*tasks) or difference_in_draws(*tasks):
        raise JidadError(f"Cannot resume: the model has changed; {difference}. {_REMEDY}")
    target = dataclasses.replace(now, coordinates=before.coordinates) if now.derived else before
    return problem.replace(task=saved.task, target=target)


def arrays_of(supervisor: Supervisor) -> Arrays:
    state, best = supervisor.state, supervisor.best
    return weights.flatten("state", state) | weights.flatten("best", best)


def supervisor_for(stepper: Stepper, record: Record, arrays: Arrays | None) -> Supervisor:
    """A supervisor at the start of training, or where the checkpoint's `arrays` left off."""
    if arrays is None:
        state = best = stepper.fresh(0)
    else:
        try:
            states = [weights.unflatten(name, arrays, stepper.like) for name in ("state", "best")]
        except (KeyError, ValueError) as error:
            raise JidadError(
                f"Cannot resume: the optimiser's state does not fit ({error}). Use the library "
                f"versions that began the run: {record.libraries}."
            ) from error
        state, best = replicate(stepper.source.mesh, states)
    return Supervisor(record.settings.recipe, stepper.fresh, state, best, record.progress)
