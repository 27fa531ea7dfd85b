"""A run's folder. `run.json` names the weights and is replaced last: a save is all or nothing.

Until training ends, `previous.json` names the checkpoint before, in case the newest is damaged.
"""

import contextlib
import csv
import io
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jidad.durable import make_folder, replace_file, sole_writer
from jidad.errors import JidadError, warn
from jidad.methods.progress import Point
from jidad.runs import limits, weights
from jidad.runs.record import FORMAT, Record, from_json, to_json
from jidad.runs.unpacking import read_arrays
from jidad.runs.weights import Arrays

_RECORD, _PREVIOUS, _CURVE, _LOCK = "run.json", "previous.json", "curve.csv", ".lock"
_CALLS = "calls"  # a black box's simulator calls, which may be there before any checkpoint is
_ASIDE = ".replaced"  # a run that is being overwritten, until its replacement has a checkpoint
_WEIGHTS = re.compile(r"weights-([0-9]{1,18})")
_WEIGHTS_OR_DRAFT = re.compile(_WEIGHTS.pattern + r"(\.orbax-checkpoint-tmp.*)?")


class _Checkpoint(NamedTuple):
    text: bytes
    record: Record
    weights: str  # the name of their folder
    arrays: Arrays


def holds_run(folder: Path) -> bool:
    """Whether the folder has a run's record, sound or not."""
    return os.path.lexists(folder / _RECORD) or _is_ours(folder / _PREVIOUS)


@contextlib.contextmanager
def claim(folder: Path, overwrite: bool, remedy: str) -> Iterator[None]:
    """Makes sure that a run can be written to `folder`, and keeps other writers out meanwhile."""
    try:
        made = not folder.exists()
        make_folder(folder)
        names = [entry.name for entry in folder.iterdir()]
    except OSError as error:
        raise JidadError(
            f"Cannot write to {folder}: {error.strerror}. Choose another place."
        ) from error
    for name in {_RECORD, _LOCK, _CALLS}.intersection(names):
        limits.require_plain(folder / name)
    if holds_run(folder):
        if not overwrite:
            raise JidadError(f"{folder} already holds a run. Choose another place, or {remedy}.")
        if not _is_ours(folder / _RECORD) and not _is_ours(folder / _PREVIOUS):
            raise JidadError(
                f"{folder / _RECORD} is not jidad's, so it is left alone. Choose another place."
            )
    elif not all(n[0] == "." or n == _CALLS or _WEIGHTS_OR_DRAFT.fullmatch(n) for n in names):
        raise JidadError(f"{folder} holds other files. Choose a new or empty folder.")
    with sole_writer(folder / _LOCK, folder):
        try:
            with _saving(folder):
                replace_file(folder / ".probe", bytes(4096))
                (folder / ".probe").unlink()
            yield
        finally:
            if made and not holds_run(folder) and not (folder / _CALLS).exists():
                shutil.rmtree(folder, ignore_errors=True)


def write(folder: Path, record: Record, arrays: Arrays) -> None:
    """Saves into a claimed folder. Nothing older goes until the new copy is whole on the disk.

    An unfinished run also keeps its last sound checkpoint.
    """
    matches = (_WEIGHTS_OR_DRAFT.fullmatch(path.name) for path in folder.iterdir())
    old = {match[0]: int(match[1]) for match in matches if match}
    name = f"weights-{max(old.values(), default=0) + 1}"
    entry = {"folder": name, "sha256": weights.checksum(arrays)}
    kept = None if record.progress.finished else _checkpoint_before(folder, record)
    with _saving(folder):
        try:
            weights.write(folder / name, arrays)
        except BaseException:
            for partial in folder.glob(f"{name}*"):
                shutil.rmtree(partial, ignore_errors=True)
            raise
        if kept:
            replace_file(folder / _PREVIOUS, kept.text)
            del old[kept.weights]
        replace_file(folder / _RECORD, to_json(record, entry).encode())
        if not kept:
            (folder / _PREVIOUS).unlink(missing_ok=True)
    try:
        replace_file(folder / _CURVE, _curve_as_csv(record))
    except OSError as error:  # a spreadsheet may have it open, and the record holds the same
        if record.progress.finished:
            warn(f"{folder / _CURVE} is out of date: {_reason(error)}. The run itself is saved.")
    for earlier in (*old, _ASIDE):
        shutil.rmtree(folder / earlier, ignore_errors=True)


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Callable[[], Path]]:
    """Overwrites the run in a claimed folder, but not if its replacement is refused.

    The first `write` replaces it. Whoever must use the folder before that calls the function that
    this gives, which sets the run and its calls aside. A refusal puts them back.
    """
    aside, calls, cleared = folder / _ASIDE, folder / _CALLS, False

    def move(source: Path, destination: Path, names: Sequence[str]) -> None:
        for name in (name for name in names if os.path.lexists(source / name)):
            (source / name).rename(destination / name)

    def clear() -> Path:
        nonlocal cleared
        if holds_run(folder) or not aside.exists():  # or an overwrite before this one was killed
            shutil.rmtree(aside, ignore_errors=True)
            aside.mkdir()
            move(folder, aside, [_CALLS, _CURVE, _PREVIOUS, _RECORD])
        shutil.rmtree(calls, ignore_errors=True)
        cleared = True
        return folder

    try:
        yield clear
    except JidadError as error:
        if cleared and not holds_run(folder) and any(aside.iterdir()):
            shutil.rmtree(calls, ignore_errors=True)
            move(aside, folder, [_RECORD, _PREVIOUS, _CURVE, _CALLS])
            aside.rmdir()
            error.args = (f"{error}\n{folder} is as it was, without any calls of this attempt.",)
        raise
    if not cleared:
        shutil.rmtree(calls, ignore_errors=True)


def read_record(folder: Path) -> Record:
    """A run's record without its weights: that of the checkpoint before, if it is damaged."""
    try:
        return from_json(_text(folder / _RECORD), str(folder / _RECORD))[0]
    except JidadError as error:
        return _fall_back(folder, error).record


def read(folder: Path) -> tuple[Record, Arrays]:
    """The newest sound checkpoint, with a warning if a newer one is damaged."""
    if not holds_run(folder):
        reason = (
            f"has no {_RECORD}, so it is not a jidad run" if folder.exists() else "does not exist"
        )
        raise JidadError(
            f"{folder} {reason}. Give the folder that `jidad train` or `run.save` wrote."
        )
    try:
        found = _checkpoint(folder / _RECORD)
    except JidadError as error:
        found = _fall_back(folder, error)
        warn(
            f"The newest checkpoint in {folder} is damaged, so the one before it is used, from "
            f"step {found.record.progress.steps:,}."
        )
    return found.record, found.arrays


def _fall_back(folder: Path, error: JidadError) -> _Checkpoint:
    """The checkpoint before the one that gave `error`, which is raised if there is none."""
    if not isinstance(error, limits.RefusedError):
        with contextlib.suppress(JidadError):
            return _checkpoint(folder / _PREVIOUS)
    raise error


def _checkpoint_before(folder: Path, record: Record) -> _Checkpoint | None:
    """The newest checkpoint that reads back, unless it is of a run that `record` overwrites."""
    for name in (_RECORD, _PREVIOUS):
        with contextlib.suppress(JidadError):
            found = _checkpoint(folder / name)
            before, chosen = found.record, ("settings", "budget", "origin")
            same = all(getattr(before, part) == getattr(record, part) for part in chosen)
            earlier = before.progress.steps <= record.progress.steps
            return found if same and earlier and not before.progress.finished else None
    return None


def _checkpoint(path: Path) -> _Checkpoint:
    text, folder = _text(path), path.parent
    record, entry = from_json(text, str(path))
    try:
        if not _WEIGHTS.fullmatch(entry["folder"]):
            raise ValueError("they are not inside it")
        arrays = read_arrays(folder / entry["folder"])
        if weights.checksum(arrays) != entry["sha256"]:
            raise ValueError("their checksum differs")
    except limits.RefusedError:
        raise
    except Exception as error:  # damaged metadata and TensorStore raise many kinds
        if _text(path) != text:  # training saved a newer copy meanwhile
            return _checkpoint(path)
        raise JidadError(
            f"The weights in {folder} are missing, damaged or cut short ({_reason(error)}). "
            "Restore the whole folder from a copy, or train again."
        ) from error
    return _Checkpoint(text, record, entry["folder"], arrays)


def _text(path: Path) -> bytes:
    try:
        return limits.read_plain(path)
    except OSError as error:
        raise JidadError(
            f"Cannot read {path}: {error.strerror}. Check its permissions, or restore it from a "
            "copy."
        ) from error


def _is_ours(path: Path) -> bool:
    with contextlib.suppress(OSError, JidadError):
        limits.require_plain(path)
        with path.open("rb") as file:
            return FORMAT.encode() in file.read(100)
    return False


@contextlib.contextmanager
def _saving(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
        kept = " The last saved copy is intact." if holds_run(folder) else ""
        raise JidadError(
            f"Cannot write to {folder}: {_reason(error)}.{kept} Free some space, or choose "
            "another place."
        ) from error


def _reason(error: Exception) -> str:
    if found := re.search("No space left on device|File too large|Disk quota exceeded", str(error)):
        return found[0]
    text = getattr(error, "strerror", None) or str(error).partition("\n")[0][:120]
    return "".join(filter(str.isprintable, text))  # it may quote a stranger's file


def _curve_as_csv(record: Record) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([Point._fields, *record.progress.curve])
    return text.getvalue().encode()
