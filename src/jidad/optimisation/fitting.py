"""The one loop that drives `step`: for a policy, a posterior or an emulator."""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import optax

from jidad.errors import TrainingError
from jidad.optimisation import ascent
from jidad.optimisation.ascent import Info, Objective, State
from jidad.runtime.compiling import jit

Candidate = TypeVar("Candidate")


class Chunk(NamedTuple):
    """The steps of one compiled call, with the arguments that `step` calls `rate` and `data`."""

    steps: int
    rate: float
    data: Any = None


Advance = Callable[[State, Chunk], tuple[State, Info]]


def stop_at_nan(state: State, info: Info) -> State:
    if not info.finite:
        raise TrainingError("Fitting met NaN or infinity. Run `jidad check` on the model.")
    return state


def fit(
    advance: Advance,
    state: State,
    chunks: Iterable[Chunk],
    review: Callable[[State, Info], State] = stop_at_nan,
) -> Iterator[State]:
    """The state after each chunk.

    Args:
        advance: takes a chunk's steps.
        state: where to begin.
        chunks: asked for one at a time, so they may depend on the clock or on the last result.
        review: gives the state to go on from, which may be an earlier one.
    """
    for chunk in chunks:
        state = review(*advance(state, chunk))
        yield state


def advancing(
    objective: Objective,
    optimiser: optax.GradientTransformation,
    options: Mapping[str, Any] | None = None,
) -> Advance:
    """`step` as `fit` takes it, with any compiler options."""
    step = _step_with(tuple(options.items())) if options else ascent.step

    def advance(state: State, chunk: Chunk) -> tuple[State, Info]:
        steps, rate = np.int32(chunk.steps), np.float32(chunk.rate)
        return step(state, objective, optimiser, steps, rate, chunk.data)

    return advance


def scorer(advance: Advance, start: State, batches: int, data: Any) -> Callable[[State], float]:
    """The mean bound of a state's networks, always on the same batches of some data.

    It takes steps of size zero, so that one compilation serves for fitting and for scoring.
    """

    def score(state: State) -> float:
        same_noise = dataclasses.replace(start, params=state.params)
        return float(advance(same_noise, Chunk(batches, 0.0, data))[1].bound)

    return score


def best_of(
    first: Candidate,
    later: Iterable[Candidate],
    score: Callable[[Candidate], float],
    patience: float = math.inf,
    floor: float = -math.inf,
) -> Candidate:
    """The best along a fit, by a `score` on data held out; `first` unless one beats `floor`.

    The search ends at a NaN, which the best so far has not met, or after `patience` with no gain.
    """
    best, waited = first, 0
    with contextlib.suppress(TrainingError):
        for candidate in later:
            waited += 1
            if (value := score(candidate)) > floor:
                best, floor, waited = candidate, value, 0
            if waited >= patience:
                break
    return best


@functools.cache
def _step_with(options: tuple[tuple[str, Any], ...]) -> Any:
    return jit(inspect.unwrap(ascent.step), static_argnums=(1, 2), options=dict(options))
