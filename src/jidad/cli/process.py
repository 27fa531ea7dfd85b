"""What the command line does to its process, to start quickly. Importing jidad does none of it."""

import atexit
import contextlib
import gc
import importlib
import os
import signal
import sys
from pathlib import Path
from typing import Any

# Enough that no full collection falls in the start, and few enough to free a simulator's garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 10_000
_MOST_CACHED = 400  # programs. JAX looks at every one before it writes another


def take_over() -> None:
    """Sets the process up for one command. It must come before JAX is imported."""
    _use_compilation_cache()
    _collect_seldom()
    signal.signal(signal.SIGTERM, _terminate)


def import_flax() -> None:
    """Flax imports IPython, if that is installed, only to learn that this is not a notebook."""
    if "IPython" in sys.modules:
        return
    sys.modules["IPython"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("flax.nnx")
    finally:
        del sys.modules["IPython"]


def trim_cache(cache: Path) -> None:
    """Once there are too many programs, drops the longest unused."""
    with contextlib.suppress(OSError):  # another command may be doing the same
        stamps = [path for path in cache.iterdir() if path.name.endswith("-atime")]
        if len(stamps) > _MOST_CACHED:
            import filelock  # late, since most commands have nothing to trim

            stamps.sort(key=lambda path: path.stat().st_mtime)
            with filelock.FileLock(cache / ".lockfile", blocking=False):
                for stamp in stamps[: -_MOST_CACHED * 3 // 4]:
                    (cache / stamp.name.replace("-atime", "-cache")).unlink(missing_ok=True)
                    stamp.unlink()


def _use_compilation_cache() -> None:
    """Through JAX's own variables, so that a user's settings win."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jidad"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            cache.mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        trim_cache(cache)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(10**9))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.02")


def _collect_seldom() -> None:
    """Importing and tracing make many objects and little garbage, so searching them is wasted."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python searches them several times more as it shuts down


def _terminate(number: int, frame: Any) -> None:
    stop = KeyboardInterrupt()
    stop.signal = number  # type: ignore[attr-defined]
    raise stop
