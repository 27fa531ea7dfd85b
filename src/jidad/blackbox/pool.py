"""Spreading calls over workers, and finding the call that killed one."""

import numbers
from collections.abc import Sequence

from jidad.blackbox.backends import WorkerDied, choose_backend
from jidad.blackbox.worker import Call, Functions, Result, overdue
from jidad.errors import JidadError, warn

_TASKS_EACH = 4  # for each worker, so that a slow call does not leave the others idle


class Workers:
    """Runs calls on `workers` processes; with `None`, on whatever joblib is configured to use."""

    def __init__(self, functions: Functions, workers: int | None) -> None:
        require_workers(workers)
        self._timeout, self._backend = functions.timeout, choose_backend(functions, workers)

    @property
    def size(self) -> int:
        """How many calls run at once."""
        return self._backend.size()

    def run(self, calls: Sequence[Call], may_repeat: bool) -> tuple[list[Result | None], bool]:
        """Each call's result, and whether they were made twice, to find one that killed a worker.

        A result is `None` if the call was not made, because another had failed.
        """
        alone = (size := self.size) == 1 and self._timeout is None
        length = len(calls) if alone else -(-len(calls) // (_TASKS_EACH * size))
        tasks = [calls[start : start + length] for start in range(0, len(calls), length)]
        try:
            done = self._backend.map(tasks)
        except (WorkerDied, TimeoutError) as error:
            if may_repeat:
                return self._one_by_one(calls), True
            doubt = "the cap leaves no calls with which to find where, but it may be"
            return [Result({}, fault=f"{self._cause(error)}; {doubt}")] * len(calls), False
        pairs = zip(tasks, done, strict=True)
        return [result for task, some in pairs for result in _padded(some, len(task))], False

    def _one_by_one(self, calls: Sequence[Call]) -> list[Result | None]:
        results: list[Result] = []
        for call in calls:
            try:
                results += self._backend.map([[call]])[0]
            except (WorkerDied, TimeoutError) as error:
                results.append(Result({}, fault=self._cause(error)))
            if results[-1].fault:
                return _padded(results, len(calls))
        warn("A worker died, but its calls succeeded when they were repeated. Check its memory.")
        return list(results)

    def _cause(self, error: Exception) -> str:
        if isinstance(error, TimeoutError) and self._timeout:
            return overdue(self._timeout)
        return "killed its worker, as a crash or a lack of memory does"


def require_workers(workers: object) -> None:
    whole = isinstance(workers, numbers.Integral) and not isinstance(workers, bool)
    if workers is not None and not (whole and (workers == -1 or workers >= 1)):  # type: ignore[operator]
        raise JidadError(f"workers must be 1 or more, or -1 for every core; got {workers!r}.")


def _padded(results: Sequence[Result], length: int) -> list[Result | None]:
    return [*results, *[None] * (length - len(results))]
