"""What jidad raises and warns with. This module does not import JAX."""

import difflib
import numbers
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any


class JidadError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    Example:
        >>> try:
        ...     jidad.Box(1.0, 0.0)
        ... except jidad.JidadError:
        ...     print("refused")
        refused
    """


class ModelError(JidadError):
    """A prior, simulator or likelihood that cannot be trained on.

    Example:
        >>> try:
        ...     jidad.train("a name, and not a model", horizon=5)
        ... except jidad.ModelError as error:
        ...     print(error)
        Expected a jidad.Model, StatefulModel or BlackBox; got a str.
    """


class TrainingError(JidadError):
    """Training diverged and could not recover.

    Example:
        >>> def train_with_care(model, horizon):
        ...     try:
        ...         return jidad.train(model, horizon)
        ...     except jidad.TrainingError:
        ...         return jidad.train(model, horizon, recipe=jidad.Recipe(learning_rate=5e-4))
    """


class Interrupted(KeyboardInterrupt):
    """Training was stopped by a signal, and saved if it had a folder.

    Attributes:
        signal: the signal's number.
        run: the run as far as it got.

    Example:
        >>> def train_until_stopped(model, horizon):
        ...     try:
        ...         return jidad.train(model, horizon, minutes=60)
        ...     except jidad.Interrupted as stop:
        ...         return stop.run
    """

    def __init__(self, signal: int, run: Any, folder: Path | None) -> None:
        saved = f" It is saved in {folder}; resume it to carry on." if folder else ""
        super().__init__(f"Training stopped at step {run.steps:,}.{saved}")
        self.signal, self.run = signal, run


class JidadWarning(UserWarning):
    """A result that stands, but should be read with care.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jidad.JidadWarning)  # stop at any doubt
        ...     run.start("misspelt.csv")
        Traceback (most recent call last):
        jidad.errors.JidadWarning: misspelt.csv does not exist, so this is step 1...
    """


def warn(message: str) -> None:
    """Warns at the caller's own line, so that Python's filters tell one use from another."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jidad.", __name__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JidadWarning, stacklevel=level)


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuses anything but a whole number of `least` or more."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < least:  # type: ignore[operator]
        raise JidadError(f"{name} must be a whole number, {least} or more; got {value!r}.")


def require_probability(value: float) -> None:
    """Refuses what cannot be the probability of an interval, such as a percentage."""
    if not 0 < value < 1:
        raise JidadError(f"probability must be between 0 and 1, such as 0.9; got {value}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuses anything but one of `choices`, and suggests the nearest."""
    if not isinstance(value, str) or value not in choices:
        nearest = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise JidadError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(choices)}.")


def describe(error: BaseException) -> str:
    """An exception's first line, and the innermost line of the user's own code that led to it."""
    if isinstance(error, SyntaxError):
        place = f"{error.filename}, line {error.lineno}"
        return f"SyntaxError: {error.msg}\n  at {place}: {(error.text or '').strip()}"
    text = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    libraries += [str(Path(__file__).parent), "<frozen"]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(tuple(libraries)):
            return f"{text}\n  at {frame.filename}, line {frame.lineno}: {frame.line}"
    return text
