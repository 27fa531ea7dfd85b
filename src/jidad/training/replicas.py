"""Copies of one state that step side by side, each on a core of its own, and are then averaged.

One small step cannot be split between cores: its loops are over before a second thread has woken.
Copies need meet only every few dozen steps, and their mean has less noise than any one of them.
"""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import joblib
import numpy as np
from jaxtyping import Array, PyTree

from jidad.optimisation.ascent import Info, State
from jidad.runtime.compiling import LEAST_EFFORT, jit

PERIOD = 32  # the most steps that the copies take apart
_MOST = 2  # copies by default; we have measured no more


def replicas_here() -> int:
    """How many copies this process has cores for."""
    alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    return min(_MOST, joblib.cpu_count()) if alone else 1


def side_by_side(
    advance: Callable[[State], tuple[State, Info]], state: State, count: int, threaded: bool
) -> tuple[State, Info]:
    """The mean of `count` results of `advance`, each with its own noise; or one that met a NaN.

    The optimiser's state and the key are the first copy's. Unless `threaded`, the copies take
    turns, with the same result.
    """

    def finish(copy: State) -> tuple[State, Info]:
        copy, info = advance(copy)
        return copy, jax.device_get(info)

    if count == 1:
        return finish(state)
    others = (dataclasses.replace(state, key=_key_of(state.key, n)) for n in range(1, count))
    with ThreadPoolExecutor(count if threaded else 1) as pool:
        results = list(pool.map(finish, [state, *others]))
    if failed := [result for result in results if not result[1].finite]:
        return failed[0]
    states, infos = zip(*results, strict=True)
    params, level = _mean([(state.params, state.level) for state in states])
    merged = dataclasses.replace(states[0], params=params, level=level)
    return merged, infos[0]._replace(bound=np.mean([info.bound for info in infos]))


@functools.partial(jit, options=LEAST_EFFORT)
def _key_of(key: Array, index: int) -> Array:
    # Steps fold their count into a key from 0 upwards, and setbacks fold from 2**31 downwards.
    return jax.random.fold_in(key, 2**30 + index)


@functools.partial(jit, options=LEAST_EFFORT)
def _mean(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: sum(leaves) / len(leaves), *trees)
