"""The places where calls can run. joblib's configuration says which one is wanted.

Clusters are given their tasks directly. Through joblib, one whose worker dies is never heard of.
"""

import abc
import multiprocessing
from collections.abc import Callable, Sequence
from typing import Any

import joblib
from joblib.externals.loky import BrokenProcessPool

from jidad.blackbox.shipping import Parcel
from jidad.blackbox.worker import Call, Functions, Result

Tasks = Sequence[Sequence[Call]]

_GRACE = 10.0  # seconds beyond the time limit, for a worker to start and to report


class WorkerDied(Exception):
    """One of the calls took its process with it."""


class Backend(abc.ABC):
    """Runs a user's functions."""

    @abc.abstractmethod
    def size(self) -> int:
        """How many calls run at once."""

    @abc.abstractmethod
    def map(self, tasks: Tasks) -> list[list[Result]]:
        """The results of each task. It raises `WorkerDied` or `TimeoutError` if one is lost."""


def choose_backend(functions: Functions, workers: int | None) -> Backend:
    """That for so many `workers`; with `None`, for as many as joblib is configured to use."""
    backend, jobs = joblib.parallel.get_active_backend()
    limit = functions.timeout
    if cluster := _CLUSTERS.get(type(backend).__name__):
        return cluster(backend, Parcel.of(functions), limit, max(workers or jobs or 0, 0))
    size = backend.effective_n_jobs(workers or jobs or backend.default_n_jobs)
    if size == 1 and limit is None:
        return _Here(functions)
    shared = getattr(backend, "supports_sharedmem", False)
    return _Joblib(functions if shared else Parcel.of(functions), limit, size)


class _Here(Backend):
    def __init__(self, functions: Functions) -> None:
        self.functions = functions

    def size(self) -> int:
        return 1

    def map(self, tasks: Tasks) -> list[list[Result]]:
        return [self.functions(task) for task in tasks]


class _Joblib(Backend):
    def __init__(self, run: Callable[..., list[Result]], limit: float | None, size: int) -> None:
        self.run, self.limit, self.jobs = run, limit, size

    def size(self) -> int:
        return self.jobs

    def map(self, tasks: Tasks) -> list[list[Result]]:
        # Compiled code ignores an alarm, so it must run in a process that can be stopped; and
        # joblib starts none for a single job.
        parallel = joblib.Parallel(
            n_jobs=max(self.jobs, 2),
            pre_dispatch="all" if self.jobs > 1 else 1,
            batch_size=1,
            timeout=_patience(self.limit, tasks),
            max_nbytes=None,
        )
        try:
            return parallel(joblib.delayed(self.run)(task) for task in tasks)
        except BrokenProcessPool as error:
            raise WorkerDied from error
        except multiprocessing.TimeoutError as error:
            raise TimeoutError from error


class _Dask(Backend):
    def __init__(self, backend: Any, parcel: Parcel, limit: float | None, wanted: int) -> None:
        self.client, self.parcel, self.limit, self.wanted = backend.client, parcel, limit, wanted

    def size(self) -> int:
        """A cluster may grow, and does so only when tasks wait."""
        return self.wanted or max(sum(self.client.nthreads().values()), 2)

    def map(self, tasks: Tasks) -> list[list[Result]]:
        from distributed import KilledWorker

        # In a closure, since Dask looks for tasks of its own inside lists and tuples.
        futures = [self.client.submit(_bound(self.parcel, task), pure=False) for task in tasks]
        try:
            return [future.result(_patience(self.limit, tasks)) for future in futures]
        except KilledWorker as error:
            raise WorkerDied from error
        finally:
            self.client.cancel([future for future in futures if not future.done()])


class _Ray(Backend):
    def __init__(self, backend: Any, parcel: Parcel, limit: float | None, wanted: int) -> None:
        import ray

        self.ray, self.parcel, self.limit = ray, ray.put(parcel), limit  # which starts Ray too
        self.cores = wanted or max(int(ray.cluster_resources().get("CPU", 0)), 2)
        self.run = ray.remote(max_retries=0)(lambda parcel, task: parcel(task))

    def size(self) -> int:
        return self.cores

    def map(self, tasks: Tasks) -> list[list[Result]]:
        ray, futures = self.ray, [self.run.remote(self.parcel, task) for task in tasks]
        try:
            return [ray.get(future, timeout=_patience(self.limit, tasks)) for future in futures]
        except (ray.exceptions.WorkerCrashedError, ray.exceptions.OutOfMemoryError) as error:
            raise WorkerDied from error
        finally:
            for future in ray.wait(futures, num_returns=len(futures), timeout=0)[1]:
                ray.cancel(future, force=True)


_CLUSTERS: dict[str, Callable[..., Backend]] = {"DaskDistributedBackend": _Dask, "RayBackend": _Ray}


def _bound(parcel: Parcel, task: Sequence[Call]) -> Callable[[], list[Result]]:
    def simulate() -> list[Result]:
        return parcel(task)

    return simulate


def _patience(limit: float | None, tasks: Tasks) -> float | None:
    return limit and limit * len(tasks[0]) + _GRACE
