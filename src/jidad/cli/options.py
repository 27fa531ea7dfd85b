"""Options that several commands share."""

import re
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import jidad
from jidad.cli.process import import_flax
from jidad.errors import JidadError

ModelName = Annotated[
    str,
    Parameter(
        help="location-finding, pharmacokinetic, sir, pendulum, temporal-discounting, "
        "psychometric, prey-population, ces, ramsey, weibull, or file.py:name."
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
OwnTarget = Annotated[
    str | None,
    Parameter(help="file.py:function, to bring back the target's function that was trained for."),
]
Against = Annotated[
    list[str] | None,
    Parameter(
        help="A protocol of your own: a table of designs, numbers separated by commas, or "
        "file.py:name for a rule or a list. NAME= may come first. May be repeated."
    ),
]
Simulations = Annotated[int | None, Parameter(help="For a black box: the most calls to make.")]
Workers = Annotated[
    int | None, Parameter(help="For a black box: the processes that call it; -1 for every core.")
]
RunFolder = Annotated[Path, Parameter(help="The folder of a trained run.")]
HistoryFile = Annotated[Path, Parameter(help="The table so far: CSV, TSV or xlsx.")]
Json = Annotated[bool, Parameter(help="Print JSON.", show_default=False)]
Stages = Annotated[
    str | None,
    Parameter(help="A number of equal stages, such as 3, or their sizes, such as 12,8,4."),
]
Spend = Annotated[
    float | None, Parameter(help="The most that an experiment may cost, by the model's cost.")
]


def stages_in(text: str | None) -> int | list[int] | None:
    """The option as `train` takes it."""
    if text is None:
        return None
    if not re.fullmatch(r"\s*\d{1,9}([,\s]+\d{1,9})*\s*", text):
        raise JidadError(f"--stages takes a number, or sizes such as 12,8,4; got {text!r}.")
    numbers = list(map(int, re.findall(r"\d+", text)))
    return numbers if numbers[1:] else numbers[0]


def open_run(
    folder: Path, model: str | None, settings: list[str] | None, target: str | None = None
) -> "jidad.Run":
    from jidad.cli.sources import find_model, find_target

    if settings and model is None:
        raise JidadError("--set passes arguments to --model, which is missing.")
    import_flax()
    found = None if model is None else find_model(model, settings)
    return jidad.load(folder, found, target=find_target(target))
