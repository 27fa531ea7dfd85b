"""The commands for use during an experiment: next, infer and experiment."""

import contextlib
from pathlib import Path
from typing import Any

import jidad
from jidad.cli import prompt
from jidad.cli.bench_options import Columns, Known, Subject, Until, Where, bench_arguments
from jidad.cli.options import HistoryFile, Json, OwnModel, RunFolder, Settings, open_run
from jidad.cli.output import figure_at, say, show, show_json
from jidad.cli.summaries import show_subjects, show_summary, summarise
from jidad.errors import JidadError, require_probability


def next_design(
    run: RunFolder,
    history: HistoryFile,
    /,
    *,
    model: OwnModel = None,
    set: Settings = None,
    json: Json = False,
    known: Known = None,
    until: Until = None,
    column: Columns = None,
    subject: Subject = None,
    where: Where = None,
    write: bool = False,
) -> None:
    """Say what to measure next: one design, or all that are left of the stage.

    Args:
        write: Add the designs to the history file too, as rows whose outcomes are awaited.
    """
    arguments = bench_arguments(known, column, subject, where, until)
    opened = open_run(run, model, set)
    with contextlib.ExitStack() as stack:
        if write:
            live = stack.enter_context(opened.record(history, **arguments))
        else:
            live = opened.start(history, **arguments)
        if live.done:
            raise JidadError(
                f"The experiment is complete: {_ending(opened, live)}. See `jidad infer`."
            )
        designs, staged = live.ask_stage(), bool(opened.task.stage_sizes)
        if json:
            more = {"stage": live.stage, "designs": designs} if staged else {}
            more |= {"spent": live.spent} if opened.spend else {}
            show_json({"step": live.step, "design": designs[0], **more})
        else:
            show((prompt.stage_list if staged else prompt.instruction)(opened.task, live))
        if write:
            for design in designs:
                live.tell("awaited", design)
            say(f"Wrote {len(designs)} row(s) to {history}. Fill in their outcomes.")
        elif live.awaited:
            say(prompt.reminder(opened.task, live))


def infer(
    run: RunFolder,
    history: HistoryFile,
    /,
    *,
    probability: float = 0.9,
    figure: Path | None = None,
    model: OwnModel = None,
    set: Settings = None,
    json: Json = False,
    known: Known = None,
    column: Columns = None,
    subject: Subject = None,
    where: Where = None,
    by: str | None = None,
) -> None:
    """Say what is known so far: estimates and intervals.

    Args:
        probability: That of the intervals.
        figure: Where to save a figure of the posterior. If the model is at hand, it also shows the
            data over the posterior predictive.
        by: The column of subjects, such as ID, for a table with a row for each.
    """
    require_probability(probability)
    arguments = bench_arguments(known, column, subject, where)
    if by is not None and (subject is not None or figure is not None):
        raise JidadError("--by covers every subject. Leave it out to use --subject or --figure.")
    opened = open_run(run, model, set)
    if by is not None:
        _infer_each(opened, history, by, arguments, probability, json)
        return
    live = opened.start(history, **arguments)
    posterior = live.posterior()
    summary = summarise(live, posterior, probability)
    if json:
        show_json(summary)
    else:
        show_summary(summary, live.horizon)
    if figure is not None:
        with figure_at(figure) as canvas:
            _draw(canvas, opened, live, posterior)


def experiment(
    run: RunFolder,
    history: HistoryFile,
    /,
    *,
    model: OwnModel = None,
    set: Settings = None,
    known: Known = None,
    until: Until = None,
    column: Columns = None,
    subject: Subject = None,
    where: Where = None,
) -> None:
    """Prompt for each outcome, and add it to the history file.

    Type the outcome, and then `at DESIGN` if the design used was not the one asked for. Type `lost`
    for a lost reading, and `undo` to take back the last step. Each is on disk before the next
    design is shown. Stop at any time, and run the command again to carry on.
    """
    arguments = bench_arguments(known, column, subject, where, until)
    opened = open_run(run, model, set)
    with opened.record(history, **arguments) as live:
        say(
            f"Recording in {history}. Type each outcome, or `lost`, then `at DESIGN` if you used "
            "another design. `undo` takes back a step; q stops."
        )
        if not prompt.converse(opened.task, live):
            say(f"\nStopped with {live.step - 1} step(s) saved. Run this again to carry on.")
            return
    say(f"Finished: {_ending(opened, live)}.")
    show_summary(summarise(live, live.posterior(), 0.9), live.horizon)


def replan(
    run: RunFolder,
    history: HistoryFile,
    /,
    *,
    out: Path,
    horizon: int | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    model: OwnModel = None,
    set: Settings = None,
    known: Known = None,
    column: Columns = None,
    subject: Subject = None,
    where: Where = None,
) -> None:
    """Train on from where an experiment stands, for its remaining steps or for more.

    Args:
        out: A folder for the new run. Carry on with it and the same history file.
        horizon: The steps in all; by default as many as were planned.
        minutes: A budget of wall time, compilation included; 1 by default.
        steps: A budget of gradient steps instead.
    """
    live = open_run(run, model, set).start(
        history, **bench_arguments(known, column, subject, where)
    )
    longer = live.replan(horizon, minutes=minutes, steps=steps, out=out)
    show(f"Saved {out}, for steps {longer.step} to {longer.horizon} of {history}.")


def _ending(run: "jidad.Run", live: "jidad.Experiment") -> str:
    if live.ending == "horizon":
        return f"all {live.horizon} steps are done"
    if live.ending == "spend":
        return f"its {live.step - 1} step(s) have cost {live.spent:g} of {run.spend:g}"
    return f"after {live.step - 1} step(s), the posterior is as precise as --until asks"


def _infer_each(
    run: "jidad.Run", path: Path, by: str, arguments: dict[str, Any], probability: float, json: bool
) -> None:
    from jidad.live.files import View, read_subjects

    view, summaries = View(arguments["columns"] | {by: "subject"}, None, arguments["where"]), {}
    for table in read_subjects(path.expanduser(), run._engine.task, view):
        live, subject = run.start(table, known=arguments["known"]), str(table.subject)
        try:
            summaries[subject] = summarise(live, live.posterior(), probability)
        except JidadError as error:
            raise JidadError(f"{by} {subject}: {error}") from error
    if not summaries:
        raise JidadError(f"{path} has no row with a value for {by}. Fill that column in.")
    if json:
        show_json({"by": by, "subjects": summaries})
    else:
        show_subjects(by, summaries)


def _draw(
    canvas: Any, run: "jidad.Run", live: "jidad.Experiment", posterior: "jidad.Posterior"
) -> None:
    count = len(posterior.columns)
    # Calls that are not compiled are too dear to spend on a picture that was not asked for.
    predicts = run.model is not None and "jax" in run.model.offers and live.step > 1
    axes = jidad.plots.panels(count + predicts * len(run.task.outcome_columns), canvas)
    jidad.plots.posterior(posterior, axes[:count])
    if predicts:
        jidad.plots.predictive(run, live, axes[count:])
