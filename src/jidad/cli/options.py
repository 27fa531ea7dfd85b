"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import jidad
from jidad.cli.process import import_flax

ModelName = Annotated[
    str,
    Parameter(
        help="location-finding, pharmacokinetic, sir, pendulum, temporal-discounting, "
        "psychometric, prey-population, ces, or file.py:name."
    ),
]
OwnModel = Annotated[
    str | None,
    Parameter(help="file.py:name, to bring back the model of your own that was trained on."),
]
Settings = Annotated[
    list[str] | None, Parameter(help="An argument of the model, as NAME=VALUE. May be repeated.")
]
Horizon = Annotated[
    int | None,
    Parameter(help="The steps in an experiment. A built-in model has its usual; otherwise 5."),
]
Target = Annotated[
    str | None,
    Parameter(help="What to learn about: names separated by commas, or file.py:function."),
]
Simulations = Annotated[int | None, Parameter(help="For a black box: the most calls to make.")]
Workers = Annotated[
    int | None, Parameter(help="For a black box: the processes that call it; -1 for every core.")
]
RunFolder = Annotated[Path, Parameter(help="The folder of a trained run.")]
HistoryFile = Annotated[Path, Parameter(help="The table so far: CSV, TSV or xlsx.")]
Json = Annotated[bool, Parameter(help="Print JSON.", show_default=False)]


def open_run(folder: Path, model: str | None, settings: list[str] | None) -> "jidad.Run":
    from jidad.cli.sources import find_model

    if settings and model is None:
        raise jidad.JidadError("--set passes arguments to --model, which is missing.")
    import_flax()
    return jidad.load(folder, None if model is None else find_model(model, settings))
