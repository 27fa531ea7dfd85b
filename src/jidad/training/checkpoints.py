"""Checkpoints during training: when they are due, and writing them while training goes on."""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Self

import jax
from jax.experimental import multihost_utils

from jidad.runs.contents import Contents
from jidad.runs.run import Run

_SECONDS = 20.0  # between checkpoints


class Saver:
    """Writes runs to a claimed folder, one at a time. With no folder it does nothing."""

    def __init__(self, folder: Path | None, seconds: float = 0.0, fraction: float = 0.0) -> None:
        self.folder, self._seconds, self._tenth = folder, seconds, int(10 * fraction)
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._thread.shutdown()  # the folder must stay claimed until the last write ends

    def due(self, seconds: float, fraction: float, timed: bool) -> bool:
        """True after each stretch of time, and once for each tenth of a budget of steps.

        Ten writes would take a sixth of the steps from a `timed` budget of half a minute.
        """
        tenth = int(10 * fraction)
        milestone = tenth != self._tenth and not timed
        if not self.folder or not (milestone or seconds >= self._seconds + _SECONDS):
            return False
        self._seconds, self._tenth = seconds, tenth
        return tenth < 10

    def begin(self, run: Contents) -> None:
        """Starts a write, after the last has ended. An error in that one is raised here."""
        self._wait()
        if self.folder and jax.process_index() == 0:
            # As a decorator, this carries the caller's precision over to the other thread.
            task = jax.enable_x64(jax.config.read("jax_enable_x64"))(run.write)
            self._pending = self._thread.submit(task, self.folder)

    def finish(self, run: Contents) -> Run:
        """Writes a run, and returns it once every process could read it."""
        self.begin(run)
        self._wait()
        if self.folder and jax.process_count() > 1:
            multihost_utils.sync_global_devices("jidad saved")
        return Run(run)

    def _wait(self) -> None:
        if self._pending is not None:
            self._pending.result()
