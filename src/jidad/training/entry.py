"""`train`: it settles what is to be trained, refuses what cannot be, and starts the loop."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jidad.blackbox import ledger
from jidad.checks.simulators import simulator_of
from jidad.checks.verdicts import asking, posed
from jidad.display import progress_bar
from jidad.errors import JidadError, require_count, warn
from jidad.methods.bounds import Bound
from jidad.methods.catalogue import METHODS, Settings, choose, ready_for
from jidad.methods.gradients import gradient_for
from jidad.methods.progress import Progress
from jidad.methods.recipes import Recipe
from jidad.optimisation.budgets import Budget, Round, choose_budget, with_interludes
from jidad.planning.pilots import fit_pilot
from jidad.problem.history import History
from jidad.problem.model import BaseModel
from jidad.problem.origins import origin_of
from jidad.problem.problem import Problem
from jidad.problem.targets import Wanted
from jidad.problem.task import Task
from jidad.runs import folder as storage
from jidad.runs.contents import Contents
from jidad.runs.exporting import PathLike
from jidad.runs.record import Record, library_versions
from jidad.runs.run import Run
from jidad.runtime.keys import stream
from jidad.training import loop, resuming, searching
from jidad.training.checkpoints import Saver
from jidad.training.job import Job
from jidad.training.memory import require_plausible_size
from jidad.training.replicas import replicas_here

_WITHOUT_NETWORK = {"greedy": searching.greedy, "variational": searching.variational}


def train(
    model: BaseModel,
    horizon: int,
    *,
    seed: int = 0,
    minutes: float | None = None,
    steps: int | None = None,
    schedule: Sequence[Round] | None = None,
    method: str = "idad",
    bound: str | Bound | None = None,
    recipe: str | Recipe = "fast",
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    mesh: Mesh | None = None,
    target: Wanted = None,
    simulations: int | None = None,
    workers: int | None = None,
    stages: int | Sequence[int] | None = None,
    spend: float | None = None,
    pilot: History | PathLike | Any = None,
) -> Run:
    """Trains a policy for experiments of `horizon` steps.

    Args:
        model: the prior, simulator and design space. It gets a trial run first.
        horizon: the number of designs in an experiment.
        seed: the source of all randomness.
        minutes: a budget of wall time, compilation included; two minutes by default.
        steps: a budget of gradient steps instead.
        schedule: an earlier run's `schedule` instead; with its `recipe`, this repeats it exactly.
        method: "idad", "dad", "sg-boed", "minebed", "random", "equal-interval", "variational"
            or "greedy".
        bound: for "idad": "barber-agakov" (the default), "infonce", "nwj", "slace", or a `Bound`.
        recipe: "fast", "paper" or a `Recipe`.
        out: a folder for checkpoints and the finished run.
        resume: whether to carry on from the run in `out`, if there is one. The settings must be
            its own; so is the budget, if none is given.
        overwrite: whether to replace the run in `out`.
        progress: whether to show a progress bar.
        mesh: the devices to spread each batch over; by default all.
        target: what to learn about, if not every parameter: a list of their names, or a JAX
            function of theta that returns a dict of quantities. The rest is nuisance.
        simulations: for a `BlackBox`, the most calls to make, the trial run's included. Their time
            then comes on top of `minutes`. Without it, they take about a third of the minutes.
        workers: for a `BlackBox`, the processes that make the calls, or -1 for one on each core.
            By default it is what `joblib.parallel_config` says, which may be a cluster.
        stages: a number of equal stages, or a list of their sizes. All the designs of a stage are
            chosen before any of its outcomes is seen. By default each step is a stage.
        spend: the most that an experiment may cost, by the model's `cost`. The horizon is then the
            most steps that it may take.
        pilot: earlier measurements of the same parameters, as a `History`, a DataFrame or a file.
            Their posterior becomes the run's prior. They use none of the horizon, and finding it
            takes time on top of `minutes`, and a quarter of any `simulations`.

    Raises:
        JidadError: for settings or a model that cannot work, before any long work.
        TrainingError: if training diverges and does not recover.
        Interrupted: on Ctrl-C, or SIGTERM with `out`, after saving. It carries the `run` so far.

    Example:
        >>> model = jidad.models.pharmacokinetic()
        >>> jidad.train(model, horizon=5, minutes=1, progress=False).horizon
        5
    """
    began, simulator = time.monotonic(), simulator_of(model)
    if resume and (out is None or overwrite):
        raise JidadError("To resume, give the run's folder as out, and do not ask to overwrite it.")
    folder = None if out is None else Path(out).expanduser()
    if folder and resume and (earlier := _earlier_plan(folder)):
        simulations = earlier[0] if simulations is None else simulations
        if steps is minutes is schedule is None:
            steps, minutes, schedule = earlier[1].steps, earlier[1].minutes, earlier[1].schedule
            schedule = schedule and with_interludes(schedule, earlier[1].turns)
    require_count("horizon", horizon)
    ample = choose_budget(steps, minutes, schedule, None).ample(horizon)
    settings = choose(simulator.model, horizon, method, bound, recipe, seed, ample, stages, spend)
    budget = choose_budget(steps, minutes, schedule, settings.recipe.steps)
    source = simulator.limited(simulations, workers).source(horizon, budget, mesh)
    if recipe == "fast":  # a budget of steps gives one result on every machine
        replicas = replicas_here() if budget.minutes and mesh is None else 1
        suited = source.suit(settings.recipe.replace(hasty=budget.brief, replicas=replicas))
        settings = dataclasses.replace(settings, recipe=suited)
    require_plausible_size(settings, source.mesh)

    with contextlib.ExitStack() as stack:
        room = stack.enter_context(_claimed(folder, resume, overwrite))
        saved, arrays = None, None
        if folder and resume and storage.holds_run(folder):
            saved, arrays = storage.read(folder)
            if recipe == saved.settings.recipe.name:  # which another version may have chosen
                settings = dataclasses.replace(settings, recipe=saved.settings.recipe)
            require_plausible_size(settings, source.mesh)
            resuming.require_same_settings(saved, origin_of(model), settings, budget, source.calls)
        show = stack.enter_context(progress_bar("Training", progress and jax.process_index() == 0))
        taken = saved.pilot if saved else None
        if saved:
            resuming.require_same_pilot(saved, pilot)
        elif pilot is not None:
            show(0.0, "finding what the pilot shows")
            paused, limited = time.monotonic(), simulator.limited(simulations, workers)
            taken = fit_pilot(stream(seed, "pilot"), limited, settings, pilot)
            began += time.monotonic() - paused
        if taken:
            simulator = simulator_of(taken.applied_to(model))
            source = simulator.limited(simulations, workers).source(horizon, budget, mesh)
            source.count_in(taken.calls)
        show(0.0, "trying the model, and compiling")
        if saved and arrays and saved.progress.finished:
            problem = resuming.continued(saved, asking(simulator.recall(saved.task), target))
            return Run(Contents.restored(saved, problem, model, arrays))

        report = source.open(settings, target, saved.calls if saved else None, room, show)
        problem = ready_for(posed(report, target), settings)
        _warn_of(report.cautions, problem, settings)
        if saved and saved.calls and _labels(saved.task) != _labels(problem.task):
            warn("The labels have changed, so training starts again from the stored calls.")
            saved, arrays = None, None
        problem = resuming.continued(saved, problem) if saved else problem
        made = origin_of(model), jnp.result_type(float).name, library_versions()
        record = saved or Record(problem.task, settings, budget, Progress(), *made, pilot=taken)
        saver = stack.enter_context(
            Saver(folder, record.progress.seconds, record.progress.fraction)
        )
        began -= record.progress.seconds
        job = Job(record, arrays, problem, model, source, saver, began, show)
        by_default = (method, recipe, bound) == ("idad", "fast", None)
        usual = functools.partial(loop.by_gradient, bound=bound, by_default=by_default)
        return _WITHOUT_NETWORK.get(method, usual)(job)


def _earlier_plan(folder: Path) -> tuple[int | None, Budget] | None:
    """The cap on calls and the budget of the run that was begun in a folder."""
    if not storage.holds_run(folder):
        return ledger.read_plan(folder)
    record = storage.read_record(folder)
    return record.calls.cap if record.calls else None, record.budget


@contextlib.contextmanager
def _claimed(
    folder: Path | None, resume: bool, overwrite: bool
) -> Iterator[Callable[[], Path | None]]:
    """Claims any folder, and gives a function that makes it ready for a simulator's calls."""
    if folder is None or jax.process_index():
        yield lambda: None
        return
    with storage.claim(folder, resume or overwrite, "resume or overwrite it"):
        if not (resume or overwrite) and ledger.holds_calls(folder):
            raise JidadError(
                f"{folder} holds a simulator's calls from a run that stopped. Resume to use them, "
                "overwrite them, or choose another place."
            )
        with storage.replacing(folder) if overwrite else contextlib.nullcontext() as clear:
            yield clear or (lambda: folder)


def _labels(task: Task) -> list[tuple[str, ...]]:
    return [column.labels for column in task.outcome_columns]


def _warn_of(cautions: Sequence[str], problem: Problem, settings: Settings) -> None:
    for caution in cautions:
        warn(caution)
    by_score = gradient_for(problem.task).reads_likelihood and "likelihood" in problem.offers
    if by_score and METHODS[settings.method].trains_policy and "likelihood" not in settings.needs:
        warn(
            "Outcomes are discrete, so training uses the likelihood for a score-function gradient."
        )
