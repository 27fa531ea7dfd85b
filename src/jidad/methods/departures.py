"""Which experiments in a training batch go as real ones do, and not as the policy asks."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jidad.methods.recipes import Recipe
from jidad.problem.schedules import habits
from jidad.problem.task import Task
from jidad.rollouts.experimenters import Detouring, Experimenter, Losing, Slipping
from jidad.rollouts.scan import draw_slips

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly


@dataclasses.dataclass(frozen=True)
class Rows:
    """The part that each row of a batch plays. Any first few rows are a mixture of all parts.

    Attributes:
        slipped: rows whose designs stray, the first of them most.
        detoured: rows that follow a person's schedule, for some steps or all.
        warming: further rows that do so while the posterior has its head start.
    """

    size: int
    slipped: np.ndarray
    detoured: np.ndarray
    warming: np.ndarray

    @staticmethod
    def of(
        recipe: Recipe, size: int | None = None, warms: bool = False, shuffled: bool = False
    ) -> "Rows":
        """The recipe's rows. If `shuffled`, any stretch of them has each part in its due share."""
        size = recipe.batch if size is None else size
        slips, detours = (min(int(s * size), size - 1) for s in (recipe.slipped, recipe.detours))
        if shuffled:
            order = np.argsort(np.arange(size) * _GOLDEN % 1)
            return Rows(size, order[:slips], order[size - detours :], np.arange(0))
        if not detours:
            return Rows(size, np.arange(slips), np.arange(0), np.arange(0))
        # The last row stays exact in any case, since the bound is measured on such rows.
        every = np.arange(size - 1)
        first, second = (every[np.argsort((every - k) % 4 * 2 % 5, stable=True)] for k in (0, 2))
        warming = np.setdiff1d(every[every % 4 < 3], second[:detours]) if warms else every[:0]
        return Rows(size, first[:slips], second[:detours], warming)

    @property
    def is_detoured(self) -> np.ndarray:
        """A mark for each row."""
        return np.isin(np.arange(self.size), self.detoured)

    def exact(self, warming: ArrayLike) -> Array:
        """Which rows follow the policy in full."""
        return ~(self._marks(self.slipped, self.detoured) | (warming & self._marks(self.warming)))

    def wrap(
        self, hands: Experimenter, keys: Array, task: Task, warming: ArrayLike = False
    ) -> Experimenter:
        """A batch of experimenters, with each row's departures from the key of its trajectory."""
        space, horizon = task.design_space, task.horizon
        sets = task.stage_sizes if task.pools_stages else ()
        table = habits(horizon, len(task.design_columns), len(task.outcome_columns), sets)
        # A key's own bits are random, and independent of whatever is drawn from it.
        rows = jax.random.key_data(keys)[:, 0] % len(table.shares)
        shares, detours, lost = (jnp.asarray(part.copy())[rows] for part in table)
        if len(self.detoured):
            designs = jax.vmap(space.at)(shares.reshape(self.size, horizon, *space.shape))
            detours &= self._marks(self.detoured)[:, None]
            detours |= (warming & self._marks(self.warming))[:, None]
            hands = Detouring(hands, designs, detours)
        if count := len(self.slipped):
            sizes = np.zeros(self.size, np.float32)
            sizes[self.slipped] = np.minimum(1, 1.5 * (1 - np.arange(count) / count))
            each = jax.vmap(lambda key, size: draw_slips(key, space, horizon, size))
            hands = Slipping(hands, each(keys, sizes))
        if task.marks_lost:
            lost &= self._marks(self.slipped, self.detoured)[:, None, None]
            hands = Losing(hands, lost.reshape(self.size, horizon, *task.outcome_shape))
        return hands

    def _marks(self, *rows: np.ndarray) -> Array:
        return jnp.asarray(np.isin(np.arange(self.size), np.concatenate(rows)))
