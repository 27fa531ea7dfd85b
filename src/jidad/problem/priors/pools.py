"""A prior that is a plain Python function, made traceable by drawing from it ahead of time."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jidad.errors import ModelError, describe
from jidad.problem.history import Theta
from jidad.problem.priors.base import Marks, Prior, narrowed

_SIZE = 2**16  # it must not depend on the clock, or a run could not be resumed
_MOST_NUMBERS = 2**22  # since compiled programs hold the pool

Draw = dict[Any, np.ndarray]  # a lone array has the key None


class Pool(Prior):
    """Draws of a function of a `numpy.random.Generator`, among which a key picks."""

    def __init__(self, function: Callable[[np.random.Generator], Any], who: str) -> None:
        self.function, self.who = function, who

    def sample(self, key: PRNGKeyArray) -> Theta:
        index = jax.random.randint(key, (), 0, len(next(iter(self.draws.values()))))
        # The copy keeps JAX from remembering the array's type, in case precision changes.
        theta = {name: jnp.asarray(array.copy())[index] for name, array in self.draws.items()}
        return theta.get(None, theta)

    @functools.cached_property
    def draws(self) -> Draw:
        with jax.ensure_compile_time_eval():  # the first use is inside a trace
            first, again = (self._stack(self._call(np.random.default_rng(0), 2)) for _ in range(2))
            if any(first[name].tobytes() != again[name].tobytes() for name in first):
                raise ModelError(
                    f"{self.who}(rng) has randomness of its own, so no run could be repeated. Draw "
                    "everything from rng, as in rng.normal() or rvs(random_state=rng)."
                )
            numbers = sum(array[0].size for array in first.values())
            size = max(min(_SIZE, _MOST_NUMBERS // numbers), 2**12)
            return self._stack(self._call(np.random.default_rng(0), size))

    def first_draws(self) -> bytes:
        """A few, in which an edit to the function shows."""
        draws = self._stack(self._call(np.random.default_rng(0), 64))
        return b"".join(array.tobytes() for array in draws.values())

    def _made_apart(self, marked: Marks) -> None:
        return None

    def _call(self, rng: np.random.Generator, count: int) -> list[Any]:
        try:
            return [_detached(self.function(rng)) for _ in range(count)]
        except Exception as error:  # the user's own code, which may raise anything
            raise ModelError(
                f"{self.who}(rng) failed. It gets one argument, a numpy.random.Generator and not "
                f"a JAX key, and returns one draw, as in rng.normal().\n{describe(error)}"
            ) from error

    def _stack(self, results: list[Any]) -> Draw:
        rows = [row if isinstance(row, Mapping) else {None: row} for row in results]
        try:
            arrays = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        except (KeyError, TypeError, ValueError):  # ragged
            arrays = {}
        numeric = all(array.size and array.dtype.kind in "fiub" for array in arrays.values())
        if not arrays or not numeric or any(len(row) != len(arrays) for row in rows):
            raise ModelError(
                f"{self.who}(rng) must return a number, an array or one dict of them, with the "
                f"same names and shapes every time. Its first result was {results[0]!r}. For a "
                "label, return its index, and name the labels with labels=."
            )
        return {name: narrowed(array) for name, array in arrays.items()}


def _detached(result: Any) -> Any:
    """A copy, because a function may fill and return the same array or dict every time."""
    if isinstance(result, dict):
        return {name: _detached(value) for name, value in result.items()}
    return result.copy() if isinstance(result, np.ndarray | list) else result
