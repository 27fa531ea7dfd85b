"""`train`: it settles what is to be trained, refuses what cannot be, and starts the loop."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jidad.blackbox import ledger
from jidad.blackbox.pool import require_workers
from jidad.blackbox.trial import task_without_calls
from jidad.checks import verdicts
from jidad.checks.freshness import current
from jidad.checks.trial import Report
from jidad.display import progress_bar
from jidad.errors import JidadError, ModelError, require_count, warn
from jidad.methods.bounds import BOUNDS, Bound
from jidad.methods.budgets import Budget, Round, choose_budget
from jidad.methods.catalogue import METHODS, Settings, build_networks, choose, require_sound
from jidad.methods.gradients import ScoreFunction, gradient_for
from jidad.methods.progress import Progress
from jidad.methods.recipes import Recipe
from jidad.networks import Networks
from jidad.problem.model import BaseModel
from jidad.problem.targets import as_target
from jidad.problem.task import Task
from jidad.runs import folder as storage
from jidad.runs.record import Record, library_versions
from jidad.runs.run import Run, restore
from jidad.runs.trained import PathLike
from jidad.runs.weights import Arrays
from jidad.runtime.sharding import default_mesh
from jidad.training import resuming
from jidad.training.checkpoints import Saver
from jidad.training.loop import Loop
from jidad.training.memory import require_plausible_size
from jidad.training.replicas import replicas_here
from jidad.training.rounds import Rounds, require_enough
from jidad.training.stepper import Stepper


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
    target: Sequence[str] | Callable[..., Any] | None = None,
    simulations: int | None = None,
    workers: int | None = None,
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

    Raises:
        JidadError: for settings or a model that cannot work, before any long work.
        TrainingError: if training diverges and does not recover.
        Interrupted: on Ctrl-C, or SIGTERM with `out`, after saving. It carries the `run` so far.

    Example:
        >>> model = jidad.models.pharmacokinetic()
        >>> jidad.train(model, horizon=5, minutes=1, progress=False).horizon
        5
    """
    began = time.monotonic()
    if not isinstance(model, BaseModel):
        raise ModelError(
            f"Expected a jidad.Model, StatefulModel or BlackBox; got a {type(model).__name__}."
        )
    if resume and (out is None or overwrite):
        raise JidadError("To resume, give the run's folder as out, and do not ask to overwrite it.")
    own, model = model, model if target is None else model.variant(target=as_target(target))
    folder = None if out is None else Path(out).expanduser()
    if folder and resume and (earlier := _earlier_plan(folder)):
        simulations = earlier[0] if simulations is None else simulations
        if steps is minutes is schedule is None:
            steps, minutes, schedule = earlier[1].steps, earlier[1].minutes, earlier[1].schedule
    require_count("horizon", horizon)
    ample = choose_budget(steps, minutes, schedule, None).ample(horizon)
    settings = choose(model, horizon, method, bound, recipe, seed, ample)
    budget = choose_budget(steps, minutes, schedule, settings.recipe.steps)
    if recipe == "fast":
        settings = _suited(settings, model, budget, mesh)
    _require_callable(model, horizon, budget, simulations, workers, mesh)
    mesh = None if model.plain else default_mesh(mesh)
    require_plausible_size(settings, mesh)

    with contextlib.ExitStack() as stack:
        if folder is not None and jax.process_index() == 0:
            stack.enter_context(_claimed(folder, resume, overwrite, model.plain))
        saved = storage.read(folder) if folder and resume and storage.holds_run(folder) else None
        if saved:
            if recipe == saved[0].settings.recipe.name:  # which another version may have chosen
                settings = dataclasses.replace(settings, recipe=saved[0].settings.recipe)
            require_plausible_size(settings, mesh)
            resuming.require_same_settings(saved[0], model, settings, budget, simulations)
        show = stack.enter_context(progress_bar("Training", progress and jax.process_index() == 0))
        show(0.0, "trying the model, and compiling")

        rounds = None
        if model.plain:
            model = current(model)
            if saved and saved[0].progress.finished:
                task = task_without_calls(model, saved[0].task)
                resuming.require_same_model(saved[0], dataclasses.replace(saved[0], task=task))
                return restore(*saved, own, model.target)
            rounds = Rounds(model, settings, budget, simulations, workers, folder, show)
            model, report = rounds.begin(saved[0].calls if saved else None)
            if saved and _labels(saved[0].task) != _labels(report.task):
                warn("The labels have changed, so training starts again from the stored calls.")
                saved = None
        else:
            model, report = verdicts.prepared(model, horizon)
        record = _record_of(model, report, settings, budget)
        if saved:
            resuming.require_same_model(saved[0], record)
            record = saved[0]

        def as_run(record: Record, networks: Networks, stored: Arrays) -> Run:
            return Run(record, networks, own, stored, model.target)

        saver = Saver(folder, record.progress.seconds, record.progress.fraction)
        stack.enter_context(saver)
        if METHODS[method].online:
            record = dataclasses.replace(record, progress=Progress(finished=True))
            networks = build_networks(jax.random.key(0), record.task, settings, model)
            return saver.finish(as_run(record, networks, {}))
        if saved and record.progress.finished:
            return restore(record, saved[1], own, model.target)
        arrays = saved[1] if saved else None
        simulator = rounds.start_emulator(record.task, arrays) if rounds else model
        scorer = bound if isinstance(bound, Bound) else BOUNDS[settings.bound]
        weights = rounds and rounds.network
        stepper = Stepper(simulator, record.task, record.settings, mesh, scorer, weights)
        supervisor = resuming.supervisor_for(stepper, record, arrays)
        began -= record.progress.seconds
        return Loop(stepper, supervisor, record, saver, rounds, as_run, began, show).run()


def _suited(settings: Settings, model: BaseModel, budget: Budget, mesh: Mesh | None) -> Settings:
    """The fast recipe's settings, suited to the budget, the kind of simulator and the machine."""
    recipe = settings.recipe.replace(hasty=budget.brief)
    if model.plain:  # a rough first emulator cannot rank starts
        recipe = recipe.replace(starts=1)
    elif budget.minutes and mesh is None:  # a budget of steps gives one result on every machine
        recipe = recipe.replace(replicas=replicas_here())
    return dataclasses.replace(settings, recipe=recipe)


def _earlier_plan(folder: Path) -> tuple[int | None, Budget] | None:
    """The cap on calls and the budget of the run that was begun in a folder."""
    if not storage.holds_run(folder):
        return ledger.read_plan(folder)
    record = storage.read_record(folder)
    return record.calls.cap if record.calls else None, record.budget


def _require_callable(
    model: BaseModel,
    horizon: int,
    budget: Budget,
    simulations: int | None,
    workers: int | None,
    mesh: Mesh | None,
) -> None:
    if not model.plain:
        if simulations is not None or workers is not None:
            raise JidadError(
                "simulations and workers are for a jidad.BlackBox. A JAX simulator runs inside the "
                "training step, so leave them out, and give minutes or steps."
            )
        return
    require_enough(simulations, horizon)
    require_workers(workers)
    if budget.schedule is not None:
        raise JidadError(
            "A schedule cannot repeat a run on a BlackBox. For a run that repeats exactly, give "
            "steps and simulations."
        )
    if mesh is not None or jax.process_count() > 1:
        raise JidadError(
            "A BlackBox trains on one device. Spread its calls instead, with workers or joblib."
        )


@contextlib.contextmanager
def _claimed(folder: Path, resume: bool, overwrite: bool, plain: bool) -> Iterator[None]:
    with storage.claim(folder, resume or overwrite, "resume or overwrite it"):
        if overwrite:
            if plain:  # or resuming before the first checkpoint would give the old run back
                storage.disown(folder)
            ledger.discard_calls(folder)
        elif not resume and ledger.holds_calls(folder):
            raise JidadError(
                f"{folder} holds a simulator's calls from a run that stopped. Resume to use them, "
                "overwrite them, or choose another place."
            )
        yield


def _labels(task: Task) -> list[tuple[str, ...]]:
    return [column.labels for column in task.outcome_columns]


def _record_of(model: BaseModel, report: Report, settings: Settings, budget: Budget) -> Record:
    """A new run's record, once the user has been told what the trial run found."""
    method, recipe = METHODS[settings.method], settings.recipe
    loses = recipe.detours > 0 and not (recipe.as_published or method.online)
    task = dataclasses.replace(report.task, marks_lost=loses)
    verdicts.require_gradient(model, task, settings.method)
    for caution in report.cautions:
        warn(caution)
    require_sound(model, settings)  # the trial run may have found the density to be false
    gradient = gradient_for(task)
    by_score = isinstance(getattr(gradient, "rest", gradient), ScoreFunction) and not model.plain
    if by_score and method.trains_policy and "likelihood" not in settings.needs:
        warn(
            "Outcomes are discrete, so training uses the likelihood for a score-function gradient."
        )
    precision = jnp.result_type(float).name
    return Record(task, settings, budget, Progress(), model.origin, precision, library_versions())
