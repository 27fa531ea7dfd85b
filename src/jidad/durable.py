"""Writing files so that a power cut or a full disk leaves the old content, one writer at a time."""

import contextlib
import errno
import os
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from jidad.errors import JidadError

_PAUSES = (0.02, 0.1, 0.3, 0.6, 1.0)  # seconds


def replace_file(path: Path, content: bytes) -> None:
    """Gives `path` all of the new content or none of it, and waits for the disk."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        draft.unlink(missing_ok=True)  # one that was left there might be a link to another file
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            _flush(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        _rename(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    sync(path.parent)  # the rename is durable only once the folder is


def _rename(source: Path, target: Path) -> None:
    """Windows cannot replace a file that is open, as a virus scanner has every new one briefly."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def make_folder(folder: Path) -> None:
    """Makes a folder and its parents, and waits until the disk has their names."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in missing:
        with contextlib.suppress(PermissionError):  # a parent may be writable but not readable
            sync(path.parent)


def sync_tree(path: Path) -> None:
    """Waits until the disk has every file and folder from `path` down."""
    if path.is_dir():
        for entry in path.iterdir():
            sync_tree(entry)
    sync(path)


def sync(path: Path) -> None:
    """Waits until the disk has a file's content, or the names in a folder."""
    posix, folder = os.name == "posix", path.is_dir()
    if folder and not posix:  # Windows cannot open a folder
        return
    descriptor = os.open(path, os.O_RDONLY if posix else os.O_RDWR)
    try:
        _flush(descriptor)
    except OSError as error:  # some network drives cannot sync a folder
        if not folder or error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def _flush(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # there, fsync leaves the data in the drive's own cache
        import fcntl

        with contextlib.suppress(OSError):  # not every file system can do more
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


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
