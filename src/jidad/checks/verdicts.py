"""From what a user states to a `Problem`: for a new run, or for one that exists."""

import dataclasses

from jidad.checks.draws import prior_draws
from jidad.checks.freshness import current_function
from jidad.checks.simulators import simulator_of
from jidad.errors import require_count
from jidad.problem.history import Theta
from jidad.problem.model import BaseModel
from jidad.problem.origins import origin_of
from jidad.problem.problem import Problem
from jidad.problem.report import Report
from jidad.problem.targets import Derived, Wanted
from jidad.problem.task import require_known_names


def check(model: BaseModel, horizon: int = 5) -> Report:
    """Tries a model on random designs. Raises `ModelError`, with the remedy, if it is unusable.

    It finds which gradient can train each element of the design, and tests the prior's density
    against its draws and the likelihood against the simulators.

    Args:
        model: the model to try.
        horizon: the number of steps in an experiment.

    Example:
        >>> jidad.check(run.model, horizon=5).cautions
        ()
    """
    require_count("horizon", horizon)
    report = simulator_of(model).trial(int(horizon), thorough=True)
    require_known_names(model, report.task)
    return report


def posed(report: Report, wanted: Wanted) -> Problem:
    """The problem that a new run is for."""
    problem = asking(report.problem, wanted, report.draws)
    task = problem.task.aimed_at(problem.target)
    require_known_names(problem.model, task)
    return problem.replace(task=task)


def asking(problem: Problem, wanted: Wanted, draws: Theta = None) -> Problem:
    """The same problem with another target. Its task stays that of its networks."""
    model, own = problem.model, problem.task.target
    if callable(wanted) and problem.target.is_made_of(wanted):
        return problem
    draws = prior_draws(model) if draws is None and wanted is not None else draws
    target = problem.simulator.target_for(wanted, problem.task.coordinates, draws)
    same = target.picks and set(target.picks) == set(own.picks)
    return problem.replace(target=own if same else target)


def reopened(problem: Problem, model: BaseModel) -> Problem:
    """A run's problem, with its model and its target's function as their code now stands."""
    simulator, target = simulator_of(model), problem.target
    trusted = model.offers if origin_of(model) else simulator.recall(problem.task).trusted
    if type(target) is Derived:  # a plain one is called as it then stands
        function = current_function(target.function, simulator.model)
        target = dataclasses.replace(target, function=function)
    return Problem(problem.task, target, trusted, simulator)
