"""The names that built-in models go by on the command line and in saved runs."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from jidad.errors import JidadError, require_choice
from jidad.problem.model import BaseModel
from jidad.problem.origins import Origin, stamped

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound=BaseModel)

BUILT_IN: dict[str, Callable[..., BaseModel]] = {}
HORIZONS: dict[str, int] = {}


def built_in(
    name: str, *, horizon: int
) -> Callable[[Callable[Arguments, Made]], Callable[Arguments, Made]]:
    """Lists a model with its usual horizon, and has what it makes remember how it was made."""

    def register(make: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
        @functools.wraps(make)
        def made(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
            model = make(*args, **kwargs)
            bound = inspect.signature(make).bind(*args, **kwargs)
            bound.apply_defaults()
            # A switch that is off goes unrecorded, so runs from before it existed still match.
            defaults = {key: one.default for key, one in bound.signature.parameters.items()}
            given = bound.arguments.items()
            arguments = {k: int(value) for k, value in given if value or defaults[k] is not False}
            return stamped(model, Origin(name, arguments))

        BUILT_IN[name], HORIZONS[name] = made, horizon
        return made

    return register


def make_built_in(name: str, arguments: Mapping[str, Any]) -> BaseModel:
    require_choice("built-in model", name, BUILT_IN)
    known = inspect.signature(BUILT_IN[name]).parameters
    if unknown := sorted(set(arguments) - set(known)):
        raise JidadError(
            f"{name} has no argument {unknown[0]!r}. It takes: {', '.join(known) or 'none'}."
        )
    return BUILT_IN[name](**arguments)
