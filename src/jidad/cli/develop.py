"""The commands that lead up to an experiment: check, train, evaluate and compare."""

import dataclasses
from pathlib import Path

import jidad
from jidad.cli.options import (
    Against,
    Horizon,
    Json,
    ModelName,
    OwnModel,
    RunFolder,
    Settings,
    Simulations,
    Spend,
    Stages,
    Target,
    Workers,
    open_run,
    stages_in,
)
from jidad.cli.output import figure_at, say, show, show_json, show_table
from jidad.cli.process import import_flax
from jidad.display import clock


def check(model: ModelName, /, *, horizon: Horizon = None, set: Settings = None) -> None:
    """Say whether a simulator is usable, and if not, what to change."""
    from jidad.cli.sources import find_model, usual_horizon

    found = find_model(model, set)
    report = jidad.check(found, usual_horizon(found, horizon))
    task = report.task
    shapes = {
        "theta": ", ".join(f"{b.name or ''} {b.shape}".strip() for b in task.coordinates.blocks),
        "design": task.design_space.shape,
        "outcome": task.outcome_shape,
    }
    rows: list[tuple[str | float, ...]] = []
    for role, ranges in report.ranges.items():
        rows += [(f"{role}, shape {shapes[role]}", "", "", "")]
        rows += [(f"  {label}", *points) for label, points in ranges.items()]
    show_table(["With random designs", "5%", "median", "95%"], rows)
    agrees = "agrees with the simulator" if "likelihood" in report.problem.offers else "none in use"
    remarks = report.remarks | {"Likelihood": agrees if found.log_likelihood else "none given"}
    show("".join(f"\n{subject}: {remark}" for subject, remark in remarks.items()))
    for note in report.notes:
        show(f"Note: {note}")
    for caution in report.cautions:
        say(f"warning: {caution}")
    show("The model is usable.")


def train(
    model: ModelName,
    /,
    *,
    horizon: Horizon = None,
    minutes: float | None = None,
    steps: int | None = None,
    method: str = "idad",
    bound: str | None = None,
    recipe: str = "fast",
    seed: int = 0,
    set: Settings = None,
    out: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    target: Target = None,
    simulations: Simulations = None,
    workers: Workers = None,
    stages: Stages = None,
    spend: Spend = None,
    pilot: Path | None = None,
) -> None:
    """Train a policy, and save it.

    Args:
        minutes: A budget of wall time, compilation included; 2 by default.
        steps: A budget of gradient steps instead.
        method: idad, dad, sg-boed, minebed, random, equal-interval, variational or greedy.
        bound: For idad: barber-agakov (the default), infonce, nwj or slace.
        recipe: fast or paper.
        seed: The source of all randomness.
        out: The run's folder; by default runs/MODEL.
        resume: Carry on from the last checkpoint. Repeat the other options as they were.
        overwrite: Replace the run that is in the folder.
        pilot: A table of earlier measurements, whose posterior becomes the prior.
    """
    from jidad.cli.sources import find_model, find_target, usual_horizon

    import_flax()
    found = find_model(model, set)
    out = out or Path("runs", Path(model.rpartition(":")[0] or model).stem)
    run = jidad.train(
        found,
        usual_horizon(found, horizon),
        seed=seed,
        minutes=minutes,
        steps=steps,
        method=method,
        bound=bound,
        recipe=recipe,
        out=out,
        resume=resume,
        overwrite=overwrite,
        target=find_target(target),
        simulations=simulations,
        workers=workers,
        stages=stages_in(stages),
        spend=spend,
        pilot=pilot,
    )
    show(run.approach)
    show(f"Saved {out}: {method}, T={run.horizon}, {run.steps:,} steps in {clock(run.seconds)}.")


def evaluate(
    run: RunFolder,
    /,
    *,
    estimator: str = "auto",
    histories: int | None = None,
    contrastive: int | None = None,
    seed: int | None = None,
    steps: int | None = None,
    model: OwnModel = None,
    set: Settings = None,
    json: Json = False,
    target: Target = None,
    simulations: Simulations = None,
    workers: Workers = None,
    spend: float | None = None,
) -> None:
    """Bound a run's information gain, on fresh simulations.

    Args:
        estimator: auto, spce, sace, infonce, nwj or slace.
        histories: How many experiments to simulate; 4,096 by default.
        contrastive: How many parameters to contrast each with.
        seed: For the simulations; by default the run's.
        steps: Count only the first so many steps.
        spend: Count only the steps that so much pays for.
    """
    from jidad.cli.sources import find_target

    opened = open_run(run, model, set)
    estimate = opened.evaluate(
        estimator=estimator,
        histories=histories,
        contrastive=contrastive,
        seed=seed,
        steps=steps,
        target=find_target(target),
        simulations=simulations,
        workers=workers,
        spend=spend,
    )
    if json:
        show_json(dataclasses.asdict(estimate))
    else:
        show(f"Information gain: {estimate}")


def compare(
    model: ModelName,
    /,
    *,
    horizon: Horizon = None,
    methods: str | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    histories: int | None = None,
    seed: int = 0,
    set: Settings = None,
    figure: Path = Path("comparison.png"),
    json: Json = False,
    target: Target = None,
    simulations: Simulations = None,
    workers: Workers = None,
    stages: Stages = None,
    spend: Spend = None,
    against: Against = None,
) -> None:
    """Is adapting worth it? Train a policy and the baselines, and evaluate them alike.

    Args:
        methods: Separated by commas; by default idad,sg-boed,equal-interval,random,greedy.
        minutes: The wall time for each method; 1 by default.
        steps: The gradient steps for each method instead.
        histories: How many experiments to evaluate on.
        seed: The source of all randomness.
        figure: Where to save the figure.
    """
    from jidad.cli.sources import find_model, find_protocols, find_target, usual_horizon

    found = find_model(model, set)
    with figure_at(figure) as canvas:
        comparison = jidad.compare(
            found,
            usual_horizon(found, horizon),
            methods=None if methods is None else methods.replace(",", " ").split(),
            seed=seed,
            minutes=minutes,
            steps=steps,
            histories=histories,
            target=find_target(target),
            simulations=simulations,
            workers=workers,
            stages=stages_in(stages),
            spend=spend,
            against=find_protocols(against) or None,
        )
        if json:
            show_json({name: dataclasses.asdict(e) for name, e in comparison.estimates.items()})
        else:
            show(comparison)
        canvas.set_size_inches(6, 1.4 + 0.4 * len(comparison.estimates))
        jidad.plots.comparison(comparison.estimates, canvas.subplots())
