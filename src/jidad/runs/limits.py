"""Limits on a saved run, so that a small folder cannot take much memory or time to open.

Each is far above real use, and is checked before anything of that size is made. The networks need
no limit of their own: they are built as shapes alone, and must then match the stored arrays.
"""

import itertools
import math
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jidad.errors import JidadError

LIFT = "JIDAD_NO_LIMITS"  # the environment variable that lifts the limits on sizes

RECORD_BYTES = 16_000_000
WEIGHT_BYTES = 1_000_000_000  # on disk, and also unpacked
FILES = 10_000  # in a checkpoint
ARRAYS = 10_000
PARAMETERS = 2048  # the elements of theta

_DEPTH = 32
_TEXT = 10_000  # the characters of a name
_ELEMENTS = 1_000_000  # of all the shapes, spaces and supports of a task together
_LAYERS = 100  # the length of any list in the settings
_WIDTH = 16_384  # any whole number in such a list
_ARGUMENTS = 100_000  # the product of a built-in model's arguments
_COUNT = 100_000_000  # any whole number in the settings that is not listed below
_COUNTS = {
    "horizon": 10_000,
    "width": _WIDTH,
    "embedding": _WIDTH,
    "anchors": 1024,
    "components": 1024,
    "seed": math.inf,
    "steps": math.inf,
}
# A method that optimises during the experiment spends these on whoever opens the run.
_ONLINE = {"batch": 4096, "starts": 1000, "inner_steps": 100_000}
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")


class RefusedError(JidadError):
    """A run that may be whole, but is not safe to open."""


def require_at_most(what: str, amount: float, limit: float) -> None:
    """Refuses a run in which `what` is above its limit, unless the user has lifted the limits."""
    if amount > limit and os.environ.get(LIFT) != "1":
        shown = f"{amount:,}" if amount < 1e18 else "over 10**18"
        raise RefusedError(
            f"This run is too large to open safely: {what} is {shown}, and the limit is "
            f"{limit:,}. If you trust the run, set the environment variable {LIFT}=1."
        )


def unpacked_bytes(stored: int) -> int:
    """How far `stored` bytes may unpack. Zeros pack well, but trained weights hardly do."""
    return min(WEIGHT_BYTES, 128_000_000 + 200 * stored)


def require_plain(path: Path) -> os.stat_result:
    """Refuses a link, which may lead out of the run, and a pipe or device, which may never end."""
    status = path.lstat()
    if not stat.S_ISREG(status.st_mode) and not stat.S_ISDIR(status.st_mode):
        raise RefusedError(
            f"{str(path)!r} is a symbolic link or a special file, and a run may hold only plain "
            "files and folders. If you trust the run, copy it with its links followed (cp -rL)."
        )
    return status


def plain_files(folder: Path) -> dict[Path, int]:
    """The size of each file below a folder that holds only plain files and folders."""
    sizes, pending, seen = {}, [folder], 0
    while pending:
        path = pending.pop()
        status = require_plain(path)
        if stat.S_ISDIR(status.st_mode):
            entries = list(path.iterdir())
            pending, seen = pending + entries, seen + len(entries)
            require_at_most("the number of files", seen, FILES)
        else:
            sizes[path] = status.st_size
    return sizes


def read_plain(path: Path) -> bytes:
    """The content of a record, if it is a plain file of a modest size."""
    require_at_most(f"the size of {path.name} in bytes", require_plain(path).st_size, RECORD_BYTES)
    return path.read_bytes()


def require_modest_document(document: dict[str, Any]) -> None:
    """Checks `run.json` before any object is made from it. Nonsense raises `ValueError`."""
    elements = 0
    for path, value in _walk((), document):
        section, name = (*path, "")[0], path[-1] if path else ""
        if isinstance(value, str):
            require_at_most("the length of a name", len(value), _TEXT)
            if _CONTROL.search(value):  # a terminal would obey it
                raise ValueError(f"{value[:40]!r} has a control character")
        elif isinstance(value, float) and not math.isfinite(value):
            raise ValueError(f"{_label(path)} is {value}")
        elif section == "settings" and isinstance(value, list):
            limit = _COUNTS["horizon"] if name == "stages" else _LAYERS
            require_at_most(f"the length of {_label(path)}", len(value), limit)
        elif section == "settings" and isinstance(value, int):
            limit = _WIDTH if isinstance(name, int) else _COUNTS.get(name, _COUNT)
            require_at_most(_label(path), value, limit)
        elif section in ("task", "pilot") and (
            isinstance(value, dict) or str(name).endswith("shape")
        ):
            elements += _broadcast_size(value) if isinstance(value, dict) else _product(value)
            require_at_most(f"the number of elements up to {_label(path)}", elements, _ELEMENTS)
        elif path == ("origin", "arguments") and isinstance(value, dict):
            product = _product(list(value.values()))
            require_at_most("the product of the model's arguments", product, _ARGUMENTS)


def require_modest_search(recipe: Any) -> None:
    """Checks the recipe of a method that optimises at each step of an experiment."""
    for name, limit in _ONLINE.items():
        require_at_most(f"the recipe's {name}", getattr(recipe, name), limit)


def _walk(path: tuple[Any, ...], value: Any) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Every key and value, each container before what it holds."""
    if len(path) > _DEPTH:
        raise ValueError("it is nested too deeply")
    if isinstance(value, dict):
        yield from (((), key) for key in value)
    yield path, value
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _walk((*path, key), part)


def _label(path: tuple[Any, ...]) -> str:
    return ".".join(map(str, path))[:100]


def _product(sizes: Any) -> int:
    """The elements of a shape. An empty axis counts as one, so that it hides no long one."""
    product = 1
    for size in sizes if isinstance(sizes, list) else [sizes]:
        if isinstance(size, int):
            product = min(product * max(abs(size), 1), 10**18)
    return product


def _broadcast_size(description: dict[str, Any]) -> int:
    """The size of a space's or support's arrays: a column and a row broadcast to a matrix."""
    if "kind" not in description:
        return 0
    shapes = []
    for value in description.values():
        shape = []
        while isinstance(value, list) and value:
            shape.append(len(value))
            value = value[0]
        shapes.append(shape[::-1])
    return _product([max(axis) for axis in itertools.zip_longest(*shapes, fillvalue=1)])
