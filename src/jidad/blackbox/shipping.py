"""Sending a simulator and its states to other processes. It does not import JAX."""

import dataclasses
import importlib
import os
import pickle
import platform
import signal
import sys
import sysconfig
import threading
import uuid
from collections.abc import Sequence
from pathlib import Path

import cloudpickle

from jidad.blackbox.worker import Call, Functions, Result
from jidad.errors import JidadError, describe

_REMEDY = "Open files and connections inside each call, or use one worker and no timeout"


@dataclasses.dataclass(frozen=True)
class Parcel:
    """`Functions` for another process. The states that it takes and gives are pickles."""

    content: bytes
    paths: tuple[str, ...]  # where modules are found
    sender: tuple[str, int]
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    @staticmethod
    def of(functions: Functions) -> "Parcel":
        try:
            return Parcel(cloudpickle.dumps(functions), tuple(sys.path), _this_process())
        except Exception as error:  # an object's own way to be pickled may raise anything
            raise JidadError(
                f"The simulator cannot be sent to other processes. {_REMEDY}.\n{describe(error)}"
            ) from error

    def __call__(self, calls: Sequence[Call]) -> list[Result]:
        try:
            functions = _unpacker.open(self)
            calls = [call._replace(state=call.state and pickle.loads(call.state)) for call in calls]
        except Exception as error:  # this imports the user's modules
            return [Result({}, fault=f"could not be loaded by a worker: {describe(error)}")]
        return list(map(_sealed, functions(calls)))


class _Unpacker:
    """A worker outlives a run, and would go on with its modules after they had been edited."""

    def __init__(self) -> None:
        self.lock, self.opened = threading.Lock(), dict[str, Functions]()
        self.edited = dict[str, float]()  # when each file had last been, as its module was read

    def open(self, parcel: Parcel) -> Functions:
        with self.lock:
            if parcel.token not in self.opened:
                if parcel.sender != _this_process():
                    self._prepare(parcel)
                self.opened = {parcel.token: pickle.loads(parcel.content)}
                self.edited = _last_edits()
            return self.opened[parcel.token]

    def _prepare(self, parcel: Parcel) -> None:
        if threading.current_thread() is threading.main_thread():
            # A terminal sends Ctrl-C to workers too, but it is for training to stop and save.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.path[:] = dict.fromkeys([*parcel.paths, *sys.path])
        importlib.invalidate_caches()
        if (edited := _last_edits()) != self.edited and self.opened:
            for name in edited:  # all, since one may hold what it imported from another
                del sys.modules[name]


_unpacker = _Unpacker()


def _last_edits() -> dict[str, float]:
    """For each of the user's own modules, when its file was last changed."""
    ours, times = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]) + os.sep), {}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if not isinstance(file, str) or not file.endswith(".py") or name.startswith("__"):
            continue
        if not file.startswith(ours) and f"-packages{os.sep}" not in file:
            times[name] = Path(file).stat().st_mtime if Path(file).exists() else 0.0
    return times


def _sealed(result: Result) -> Result:
    if result.state is None:
        return result
    try:
        return result._replace(state=cloudpickle.dumps(result.state))
    except Exception as error:  # an object's own way to be pickled may raise anything
        fault = "returned a state that cannot be pickled, to pass it between processes"
        return Result({}, fault=f"{fault}\n{_REMEDY}. {describe(error)}")


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()
