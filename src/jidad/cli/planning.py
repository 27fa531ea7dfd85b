"""The commands that plan a study and write it up: forecast and report."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import jidad
from jidad.cli.bench_options import Columns, Known, Subject, Where, bench_arguments, pairs_in
from jidad.cli.options import (
    Against,
    HistoryFile,
    Json,
    OwnModel,
    OwnTarget,
    RunFolder,
    Settings,
    Simulations,
    Workers,
    open_run,
)
from jidad.cli.output import figure_at, say, show, show_json
from jidad.errors import JidadError

Within = Annotated[
    list[str] | None,
    Parameter(help="How close is close enough, as in ec50=20% or hill=0.3. May be repeated."),
]


def forecast(
    run: RunFolder,
    /,
    *,
    within: Within = None,
    against: Against = None,
    chance: float = 0.8,
    experiments: int | None = None,
    steps: int | None = None,
    seed: int | None = None,
    figure: Path = Path("forecast.png"),
    model: OwnModel = None,
    set: Settings = None,
    target: OwnTarget = None,
    json: Json = False,
    simulations: Simulations = None,
    workers: Workers = None,
) -> None:
    """How many measurements will it take? Simulate the policy, and your own protocols.

    Args:
        chance: The chance of being close enough that you need.
        experiments: How many to simulate for each protocol; 2,000 by default.
        steps: How many a rule takes; by default the horizon.
        seed: For the simulations; by default the run's.
        figure: Where to save the figure.
    """
    from jidad.cli.sources import find_protocols

    if not 0 < chance < 1:
        raise JidadError(f"--chance must be between 0 and 1, such as 0.8; got {chance:g}.")
    tolerances: Any = pairs_in("--within", "NAME=TOLERANCE", within) or None
    opened, rivals = open_run(run, model, set, target), find_protocols(against)
    with figure_at(figure) as canvas:
        plan = opened.forecast(
            tolerances,
            rivals,
            experiments=experiments,
            steps=steps,
            seed=seed,
            simulations=simulations,
            workers=workers,
            progress=True,
        )
        if json:
            show_json(_plain(plan, chance))
        else:
            show(plan.summary(chance))
        canvas.set_size_inches(6, 4)
        jidad.plots.forecast(plan, canvas.subplots(), chance=chance)


def report(
    run: RunFolder,
    history: HistoryFile,
    /,
    *,
    out: Path = Path("report.html"),
    title: str | None = None,
    experiments: int | None = None,
    model: OwnModel = None,
    set: Settings = None,
    target: OwnTarget = None,
    known: Known = None,
    column: Columns = None,
    subject: Subject = None,
    where: Where = None,
) -> None:
    """Write an experiment up, as one page of HTML that prints well.

    Args:
        out: The page.
        title: What heads it; by default, the history file's name.
        experiments: How many to simulate for the check of calibration; 400 by default, or 0.
    """
    arguments = bench_arguments(known, column, subject, where)
    live = open_run(run, model, set, target).start(history, **arguments)
    title = title or history.stem + (f", subject {subject}" if subject else "")
    say(f"Saved {live.report(out, title=title, experiments=experiments)}")


def _plain(plan: "jidad.Forecast", chance: float) -> dict[str, Any]:
    def curves(pair: Any) -> dict[str, list[float | None]]:
        """JSON has no NaN, which is the error of a rival's parameter if that was never true."""
        return {
            n: [x if abs(x) < 1e300 else None for x in a.tolist()]
            for n, a in pair._asdict().items()
        }

    protocols: dict[str, dict[str, Any]] = {
        name: {
            "needed": needed,
            "stages": plan.stages[name],
            "chance": plan.chance[name],
            "chance_se": plan.chance_se[name],
            "error": {n: curves(pair) for n, pair in plan.error[name].items()},
            "relative_error": {n: curves(pair) for n, pair in plan.relative_error[name].items()},
        }
        for name, needed in plan.needed(chance).items()
    }
    for name, costs in plan.cost.items():
        protocols[name] |= {"needed_spend": plan.needed_spend(chance)[name], "cost": curves(costs)}
    about = {"goal": plan.goal, "experiments": plan.experiments, "judge": plan.judge}
    return about | {"wanted": chance, "protocols": protocols}
