"""Writing files so that a kill or a full disk leaves the old content, and one writer at a time."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import filelock

from jidad.errors import JidadError


def replace_file(path: Path, content: bytes) -> None:
    """Gives `path` all of the new content or none of it, and waits for the disk."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if os.name == "posix":  # the rename is durable only once the folder is
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def sole_writer(lock_path: Path, target: Path) -> Iterator[None]:
    """Holds a lock that the system drops if the process dies."""
    lock = filelock.FileLock(lock_path, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout as error:
        raise JidadError(f"Another process is writing to {target}. Stop it first.") from error
    except OSError as error:
        raise JidadError(
            f"Cannot write to {target}: {error.strerror}. Choose another place."
        ) from error
    try:
        yield
    finally:
        lock.release()
