"""What jidad raises and warns with. This module does not import JAX."""

import difflib
import numbers
import sysconfig
import traceback
import warnings
from collections.abc import Collection
from pathlib import Path


class JidadError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class ModelError(JidadError):
    """A prior, simulator or likelihood that cannot be trained on."""


class TrainingError(JidadError):
    """Training diverged and could not recover."""


class JidadWarning(UserWarning):
    """A result that stands, but should be read with care."""


def warn(message: str) -> None:
    warnings.warn(message, JidadWarning, stacklevel=3)


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuses anything but a whole number of `least` or more."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < least:  # type: ignore[operator]
        raise JidadError(f"{name} must be a whole number, {least} or more; got {value!r}.")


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
