"""Models named on the command line: a built-in name, or `file.py:name`."""

import ast
import contextlib
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jidad.errors import JidadError, ModelError, describe
from jidad.models.catalogue import HORIZONS, make_built_in
from jidad.problem.model import BaseModel
from jidad.problem.origins import origin_of


def find_model(name: str, settings: Sequence[str] | None = None) -> BaseModel:
    arguments = dict(map(_setting, settings or ()))
    file, colon, attribute = name.rpartition(":")
    if name.endswith(".py"):
        file, attribute = name, "model"
    elif not colon:
        return make_built_in(name, arguments)
    with _running(file) as path:
        return _from_file(path, attribute, arguments)


@contextlib.contextmanager
def _running(file: str) -> Iterator[Path]:
    path = Path(file).expanduser()
    if not path.is_file():
        raise JidadError(f"{path} does not exist. Give a built-in model's name, or file.py:name.")
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output is for results
            yield path
    except _Missing:
        raise
    except Exception as error:  # the user's own code, which may raise anything
        raise ModelError(f"{path} failed. {describe(error)}") from error


def find_target(text: str | None) -> Any:
    """Names separated by commas; or a function of theta, as `file.py:name`."""
    if text is None or ".py:" not in text:
        return text and [name.strip() for name in text.split(",")]
    file, _, attribute = text.rpartition(":")
    with _running(file) as path:
        function = getattr(_module(path), attribute, None)
    if not callable(function):
        raise JidadError(f"{file} has no function {attribute!r} to use as the target.")
    return function


def find_protocols(texts: Sequence[str] | None) -> dict[str, Any]:
    """Each by its name, which by default is that of its file or function."""
    protocols: dict[str, Any] = {}
    for text in texts or ():
        name, _, source = ("", "", text) if Path(text).is_file() else text.rpartition("=")
        usual, protocol = _protocol(source.strip())
        if (name := name.strip() or usual) in protocols:
            raise JidadError(f"Two protocols are called {name!r}. Put NAME= before each.")
        protocols[name] = protocol
    return protocols


def _protocol(text: str) -> tuple[str, Any]:
    if ".py:" in text:
        file, _, attribute = text.rpartition(":")
        with _running(file) as path:
            found = getattr(_module(path), attribute, None)
        if found is None:
            raise JidadError(f"{file} has no {attribute!r} to use as a protocol.")
        return attribute, found
    if "," in text and not Path(text).expanduser().is_file():
        return "your list", [design.strip() for design in text.split(",")]
    return Path(text).stem, Path(text)


def usual_horizon(model: BaseModel, horizon: int | None) -> int:
    if horizon is not None:
        return horizon
    return HORIZONS[origin.name] if (origin := origin_of(model)) else 5


class _Missing(JidadError):
    """The file ran, but does not hold what was asked for."""


def _module(path: Path) -> Any:
    sys.path.insert(0, str(path.resolve().parent))  # as for a script, so that its neighbours import
    spec = importlib.util.spec_from_file_location(f"_jidad_model_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise _Missing(f"{path} is not a Python file. Give file.py:name.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    finally:  # workers cannot import it by this name, so they must be sent its functions whole
        del sys.modules[spec.name]
    return module


def _from_file(path: Path, attribute: str, arguments: dict[str, Any]) -> BaseModel:
    module = _module(path)
    if not hasattr(module, attribute):
        models = [name for name, value in vars(module).items() if isinstance(value, BaseModel)]
        raise _Missing(
            f"{path} has no {attribute!r}. Its models are: {', '.join(models) or 'none'}."
        )
    found = getattr(module, attribute)
    if isinstance(found, BaseModel) and arguments:
        raise _Missing(
            f"--set needs a function that makes a model, but {attribute} is already one."
        )
    found = found(**arguments) if callable(found) else found
    if not isinstance(found, BaseModel):
        raise _Missing(
            f"{attribute} in {path} gives a {type(found).__name__}. Name a jidad.Model "
            "or BlackBox, or a function that returns one."
        )
    return found


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise JidadError(f"--set takes NAME=VALUE; got {text!r}.")
    try:
        return name.strip(), ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name.strip(), value
