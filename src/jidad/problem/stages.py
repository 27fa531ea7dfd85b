"""Stages: groups of steps whose designs are all chosen before any of their outcomes is seen."""

import dataclasses
import functools
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jidad.errors import JidadError, require_count
from jidad.problem.history import Theta

if TYPE_CHECKING:
    from jidad.problem.model import BaseModel
    from jidad.problem.simulators import Environment

Wanted = int | Sequence[int] | None  # stages as a user states them


@dataclasses.dataclass(frozen=True)
class Stages:
    """The `sizes` of an experiment's stages. Its arrays have an entry for each step."""

    sizes: tuple[int, ...]

    @staticmethod
    def of(horizon: int, sizes: tuple[int, ...] = ()) -> "Stages":
        """With no `sizes`, each step is a stage."""
        return Stages(sizes or (1,) * horizon)

    def __len__(self) -> int:
        return len(self.sizes)

    def first(self, steps: int) -> "Stages":
        """Those of the first so many steps. The last may be cut short."""
        return Stages(tuple(np.bincount(self.index[:steps]).tolist()))

    @functools.cached_property
    def largest(self) -> int:
        return max(self.sizes, default=1)

    @property
    def stepwise(self) -> bool:
        """Whether each outcome is seen before the next design is chosen."""
        return self.largest == 1

    @functools.cached_property
    def index(self) -> np.ndarray:
        """The step's stage."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.sizes)

    @functools.cached_property
    def start(self) -> np.ndarray:
        """The first step of its stage."""
        return np.searchsorted(self.index, self.index).astype(np.int32)

    @functools.cached_property
    def end(self) -> np.ndarray:
        """The first step of the next stage."""
        return np.searchsorted(self.index, self.index, side="right").astype(np.int32)

    @property
    def place(self) -> np.ndarray:
        """How many steps of its stage come before it."""
        return np.arange(len(self.index), dtype=np.int32) - self.start

    @property
    def closes(self) -> np.ndarray:
        """Whether it is the last of its stage."""
        return self.end == np.arange(1, len(self.index) + 1)


def stage_sizes(horizon: int, wanted: Any) -> tuple[int, ...]:
    """The sizes that a user asks for; none, if that is one step at a time."""
    if wanted is None:
        return ()
    if isinstance(wanted, numbers.Number):
        require_count("stages", wanted)
        if wanted > horizon or horizon % wanted:  # type: ignore[operator]
            raise JidadError(
                f"{horizon} steps do not make {wanted} equal stages. The horizon counts the steps "
                "of all stages together; change it, or list the size of each stage."
            )
        wanted = [horizon // wanted] * wanted  # type: ignore[operator]
    if np.ndim(wanted) != 1:
        raise JidadError(f"stages must be a number of stages, or a list of sizes; got {wanted!r}.")
    for size in wanted:
        require_count("the size of each stage", size)
    if (total := sum(sizes := tuple(map(int, wanted)))) != horizon:
        raise JidadError(
            f"The stages have {total} steps in all, but the horizon is {horizon}. Make them agree."
        )
    return sizes if max(sizes) > 1 else ()


def by_stage(
    key: PRNGKeyArray, model: "BaseModel | Environment", theta: Theta, stages: Stages
) -> Theta:
    """Theta with new values of any `per_stage` entries, which gain a first axis of stages."""
    if not model.per_stage:
        return theta
    draws = jax.vmap(model.sample_theta)(jax.random.split(key, len(stages)))
    return {**theta, **{name: draws[name] for name in model.per_stage}}


def in_stage(theta: Theta, names: Sequence[Any], stage: Any) -> Theta:
    """The result of `by_stage` as one stage's simulator takes it."""
    return {**theta, **{name: theta[name][stage] for name in names}} if names else theta
