"""Spreading calls over workers, through joblib, and finding the call that killed one."""

import multiprocessing
import numbers
import pickle
from collections.abc import Sequence

import joblib
from joblib.externals.loky import BrokenProcessPool

from jidad.blackbox.worker import Call, Functions, Result, overdue
from jidad.errors import JidadError, describe, warn

_TASKS_EACH = 4  # for each worker, so that a slow call does not leave the others idle
_GRACE = 10.0  # seconds beyond the time limit, for a worker to start and to report


class Workers:
    """Runs calls on `workers` processes; with `None`, on whatever joblib is configured to use.

    Attributes:
        size: how many calls run at once.
    """

    def __init__(self, functions: Functions, workers: int | None) -> None:
        require_workers(workers)
        self.functions = functions
        self.size = joblib.effective_n_jobs(workers) if workers else _configured_size()

    def run(self, calls: Sequence[Call], may_repeat: bool) -> tuple[list[Result | None], bool]:
        """Each call's result, and whether they were made twice, to find one that killed a worker.

        A result is `None` if the call was not made, because another had failed.
        """
        if self.size == 1 and self.functions.timeout is None:
            return _padded(self.functions(calls), len(calls)), False
        length = -(-len(calls) // (_TASKS_EACH * self.size))
        tasks = [calls[start : start + length] for start in range(0, len(calls), length)]
        try:
            done = self._dispatch(tasks)
        except Exception as error:  # each back end has its own for a worker that died
            if (cause := _cause_of_death(error, self.functions)) is None:
                raise
            if may_repeat:
                return self._one_by_one(calls), True
            fault = f"{cause}; the cap leaves no calls with which to find where, but it may be"
            return [Result({}, fault=fault)] * len(calls), False
        pairs = zip(tasks, done, strict=True)
        return [result for task, some in pairs for result in _padded(some, len(task))], False

    def _dispatch(self, tasks: Sequence[Sequence[Call]]) -> list[list[Result]]:
        limit = self.functions.timeout
        # Compiled code ignores an alarm, so it must run in a process that can be stopped; and
        # joblib starts none for a single job.
        parallel = joblib.Parallel(
            n_jobs=max(self.size, 2),
            pre_dispatch="all" if self.size > 1 else 1,
            batch_size=1,
            timeout=limit and limit * len(tasks[0]) + _GRACE,
            max_nbytes=None,
        )
        try:
            return parallel(joblib.delayed(self.functions)(task) for task in tasks)
        except pickle.PicklingError as error:
            raise JidadError(
                "The simulator or its state cannot be sent to other processes. Open files and "
                f"connections inside it, or use one worker and no timeout.\n{describe(error)}"
            ) from error

    def _one_by_one(self, calls: Sequence[Call]) -> list[Result | None]:
        results: list[Result] = []
        for call in calls:
            try:
                results += self._dispatch([[call]])[0]
            except Exception as error:
                if (cause := _cause_of_death(error, self.functions)) is None:
                    raise
                results.append(Result({}, fault=cause))
            if results[-1].fault:
                return _padded(results, len(calls))
        warn("A worker died, but its calls succeeded when they were repeated. Check its memory.")
        return list(results)


def require_workers(workers: object) -> None:
    whole = isinstance(workers, numbers.Integral) and not isinstance(workers, bool)
    if workers is not None and not (whole and (workers == -1 or workers >= 1)):  # type: ignore[operator]
        raise JidadError(f"workers must be 1 or more, or -1 for every core; got {workers!r}.")


def _configured_size() -> int:
    backend, jobs = joblib.parallel.get_active_backend()
    return backend.effective_n_jobs(backend.default_n_jobs if jobs is None else jobs)


def _cause_of_death(error: Exception, functions: Functions) -> str | None:
    if isinstance(error, multiprocessing.TimeoutError | TimeoutError) and functions.timeout:
        return overdue(functions.timeout)
    names = "KilledWorker", "WorkerCrashedError", "RayActorError"  # Dask's and Ray's
    if isinstance(error, BrokenProcessPool) or type(error).__name__ in names:
        return "killed its worker, as a crash or a lack of memory does"
    return None


def _padded(results: Sequence[Result], length: int) -> list[Result | None]:
    return [*results, *[None] * (length - len(results))]
