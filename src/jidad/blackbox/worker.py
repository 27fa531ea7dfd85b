"""What runs beside a user's simulator, in this process or another. It does not import JAX."""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jidad.blackbox.states import contents_of, is_disturbed
from jidad.errors import describe

_WATCHED = 4096  # calls, whose use of their generators is looked at
_SHARED = (
    "changed the state of another experiment\nMany experiments are under way at once, so they "
    "cannot share one object. Have initial_state make a new one, or a copy.deepcopy, every time."
)


class Call(NamedTuple):
    """One call; or, for a batched simulator, one batch of them.

    Attributes:
        number: with the seed, all that its generator depends on.
        first: whether it is an experiment's first step, so that there is no state yet.
        last: whether it is the last, so that its state is of no use.
    """

    number: int
    theta: Any
    design: Any
    state: Any
    first: bool
    last: bool


class Result(NamedTuple):
    """An outcome as arrays, by name ("" if it is no dict); or else what went wrong."""

    outcome: dict[str, np.ndarray]
    state: Any = None
    seconds: float = 0.0
    fault: str | None = None
    row: int = 0  # the one at fault, in a batch
    drew: bool = False  # whether it is among the first calls, and used its generator


@dataclasses.dataclass(frozen=True)
class Functions:
    """A user's functions, with all that a worker needs to call them."""

    simulate: Callable[..., Any]
    initial_state: Callable[..., Any] | None
    timeout: float | None
    seed: tuple[int, ...]

    def __call__(self, calls: Sequence[Call]) -> list[Result]:
        """The results of some calls, up to the first that fails."""
        results, before = list[Result](), None
        for call in calls:
            result = self._attempt(call)
            # A shared state shows as soon as a second experiment begins.
            if before and not result.fault and is_disturbed(results[0].state, before, result.state):
                result = Result({}, fault=_SHARED)
            watched = call.first and not call.last and not results and result.state is not None
            before = contents_of(result.state) if watched else None
            results.append(result._replace(state=None) if call.last else result)
            if result.fault:
                break
        return results

    def _attempt(self, call: Call) -> Result:
        rng = np.random.default_rng([*self.seed, call.number])
        unused, began = call.number < _WATCHED and _position(rng), time.perf_counter()
        try:
            with _alarm(self.timeout):
                outcome, state = self._call(rng, call)
        except _Overdue:
            outcome = state = None
        except (Exception, SystemExit) as error:  # the user's own code, which may raise anything
            return Result({}, fault=f"raised {describe(error)}")
        seconds = time.perf_counter() - began
        if self.timeout is not None and seconds >= self.timeout:
            return Result({}, fault=overdue(self.timeout))
        drew = bool(unused) and unused != _position(rng)
        return _checked(outcome)._replace(state=state, seconds=seconds, drew=drew)

    def _call(self, rng: np.random.Generator, call: Call) -> tuple[Any, Any]:
        if self.initial_state is None:
            return self.simulate(rng, call.theta, call.design), None
        state = self.initial_state(rng, call.theta) if call.first else call.state
        result = self.simulate(rng, call.theta, call.design, state)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("with initial_state, simulate must return a pair: (outcome, state)")
        return result[0], result[1]


@dataclasses.dataclass(frozen=True)
class Either:
    """The functions of rival models as those of one, which calls the rival that is true.

    Attributes:
        which: the entry of theta that says which that is.
        rivals: for each, the joint name of every entry of its own theta (`None` for one array);
            and its `simulate`, `initial_state` and `batched`.
    """

    which: str
    rivals: tuple[tuple[dict[Any, str], tuple[Any, Any, bool]], ...]

    def initial_state(self, rng: np.random.Generator, theta: Any) -> Any:
        own, (_, start, _) = self._true(theta)
        return start and start(rng, own)

    def simulate(self, rng: np.random.Generator, theta: Any, design: Any, *state: Any) -> Any:
        own, (simulate, start, batched) = self._true(theta)
        design = _each(lambda value: np.array([value]), design) if batched else design
        outcome, later = (
            simulate(rng, own, design, *state) if start else (simulate(rng, own, design), None)
        )
        outcome = _each(lambda values: values[0], outcome) if batched else outcome
        return (outcome, later) if state else outcome

    def _true(self, theta: Any) -> tuple[Any, tuple[Any, Any, bool]]:
        names, functions = self.rivals[int(theta[self.which])]
        own = {
            entry: theta[name][None] if functions[2] else theta[name]
            for entry, name in names.items()
        }
        return own.get(None, own), functions


def _position(rng: np.random.Generator) -> tuple[Any, int]:
    seeds: Any = rng.bit_generator.seed_seq
    return rng.bit_generator.state, seeds.n_children_spawned


def _each(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: function(part) for name, part in value.items()}
    return function(value)


def overdue(timeout: float) -> str:
    return f"took longer than the time limit of {timeout:g} s"


def _checked(outcome: Any) -> Result:
    arrays = {}
    for name, value in outcome.items() if isinstance(outcome, Mapping) else [("", outcome)]:
        try:
            array = np.array(value)  # a copy, in case the simulator reuses its buffer
            array = np.array(array.tolist()) if array.dtype.kind == "O" else array
            if array.dtype.kind == "O" and all(isinstance(one, int) for one in array.flat):
                array = array.astype(float)  # beyond 64 bits
        except (OverflowError, ValueError):  # ragged
            array = np.array(None)
        if array.dtype.kind not in "fiubU" or not array.size or not isinstance(name, str):
            wanted = "a number, a bool, a label, an array, or a dict of these"
            return Result({}, fault=f"returned {repr(outcome)[:200]}, and not {wanted}")
        if array.dtype.kind == "f" and not (sound := abs(array) < 3e38).all():
            row = int(np.argwhere(~np.atleast_1d(sound))[0, 0])
            return Result({}, fault="returned NaN or infinity", row=row)
        arrays[name] = array
    return Result(arrays) if arrays else Result({}, fault="returned an empty dict")


class _Overdue(BaseException):
    """No `except Exception` in a simulator can swallow this."""


@contextlib.contextmanager
def _alarm(seconds: float | None) -> Iterator[None]:
    """Interrupts Python code that runs too long, where the system has alarms to do so."""
    in_main = threading.current_thread() is threading.main_thread()
    if seconds is None or not in_main or not hasattr(signal, "setitimer"):
        yield
        return

    def ring(*_: Any) -> None:
        raise _Overdue

    before = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL if before is None else before)
