"""Telling whether one experiment has changed the state of another. It does not import JAX."""

import itertools
import numbers
from collections.abc import Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

_DEPTH, _MOST = 5, 2000  # how far a state is looked into, and how many of its values

Contents = dict[tuple[Any, ...], Any]


def contents_of(state: Any) -> Contents:
    """The values in a state as they are now, each under its path."""
    return dict(itertools.islice(_values(state, ()), _MOST))


def is_disturbed(state: Any, before: Contents, other: Any) -> bool:
    """Whether a state has lost values that it had `before` the `other` was made.

    A constant or a growing cache may be shared. An object that hides its contents may not.
    """
    if state is other and before == {(): ("hidden", id(state))}:
        return True
    now = dict(itertools.islice(_values(state, ()), 8 * _MOST))
    return any(now.get(path, value) != value for path, value in before.items())


def _values(value: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(value, numbers.Number | np.generic | str | bytes | None):
        yield path, repr(value)
    elif isinstance(value, np.ndarray):
        yield path, hash(value.tobytes())
    elif isinstance(value, type | FunctionType | ModuleType) or hasattr(value, "aval"):
        yield path, id(value)  # code and JAX's arrays do not change
    elif (parts := _parts(value)) is None:
        yield path, ("hidden", id(value))
    elif len(path) < _DEPTH:
        for name, part in parts:
            yield from _values(part, (*path, name))


def _parts(value: Any) -> list[tuple[Any, Any]] | None:
    if isinstance(value, Mapping):
        return list(itertools.islice(value.items(), _MOST))
    if isinstance(value, tuple | list):
        return list(enumerate(value[:_MOST]))
    slots = [name for name in getattr(type(value), "__slots__", ()) if hasattr(value, name)]
    own = getattr(value, "__dict__", {}) | {name: getattr(value, name) for name in slots}
    return list(own.items()) or None
