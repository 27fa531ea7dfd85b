"""A budget as an experiment spends it, and the designs that it still allows.

A simulated experiment always has `horizon` rows. Once not even the cheapest design can be afforded,
its further rows do not count. Which those are follows from the designs alone.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jidad.bench.costs import varying_cost
from jidad.errors import JidadError
from jidad.problem.history import History
from jidad.problem.spaces import Past, remember
from jidad.runtime.compiling import LEAST_EFFORT, jit

if TYPE_CHECKING:
    from jidad.problem.task import Task

# Shares of the budget. Rounding may overspend by the first. A design that is cut down to fit leaves
# the second, so that it still fits when it is written with six digits.
_ROUNDING, _MARGIN = 1e-6, 2e-5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Purse:
    """What has been spent. Steps are counted apart from the rest, so that their sum is exact."""

    steps: Array
    varying: Array
    last: Array  # the design before, flat
    task: "Task" = dataclasses.field(metadata={"static": True})

    @staticmethod
    def full(task: "Task") -> "Purse":
        zero = jnp.zeros((), float)
        return Purse(zero, zero, task.design_space.example().ravel(), task)

    @property
    def spent(self) -> Array:
        return self.task.prices.each * self.steps + self.varying

    @property
    def left(self) -> Array:
        return self._budget - self.spent

    @property
    def share_left(self) -> Array:
        return jnp.maximum(self.left / self._budget, 0)

    def price(self, design: Array) -> Array:
        return self.task.prices.each + self._varying(design)

    def after(self, design: Array) -> "Purse":
        flat = jax.lax.stop_gradient(design).ravel().astype(self.last.dtype)
        return Purse(self.steps + 1, self.varying + self._varying(flat), flat, self.task)

    def affords(self, design: Array) -> Array:
        return self.price(design) <= self.left + _ROUNDING * self._budget

    def is_open(self, past: Past) -> Array:
        """Whether any design can be afforded."""
        return self.affords(self.cheapest(self.task.design_space.example(), past))

    def afford(self, design: Array, past: Past) -> Array:
        """The design; or if it costs too much, one between it and the cheapest."""
        cheapest, space = self.cheapest(design, past), self.task.design_space
        least, room = self.price(cheapest), self.left - _MARGIN * self._budget
        # The price is convex, so this share fits. Only a listed design may be rounded above it.
        share = jnp.clip((room - least) / jnp.maximum(self.price(design) - least, 1e-30), 0, 1)
        shares = jax.lax.stop_gradient(share) * np.array([1, 0.5, 0.25], np.float32)
        partway = jax.vmap(lambda s: space.nearest(cheapest + s * (design - cheapest), past))
        between = partway(shares)
        for option in (*between[::-1], design):
            cheapest = jnp.where(self.affords(option), option, cheapest)
        return cheapest

    def cheapest(self, design: Array, past: Past) -> Array:
        """The allowed design that costs least. What has no price stays as it is in `design`."""
        space, prices = self.task.design_space, self.task.prices
        size, move = np.zeros((2, space.low.size))
        for rates, pairs in (size, prices.per_unit), (move, prices.per_move):
            np.add.at(rates, [column for column, _ in pairs], [rate for _, rate in pairs])

        def allowed(flat: Array) -> Array:
            return space.nearest(flat.reshape(space.shape), past).ravel().astype(float)

        flat = jnp.where(size > 0, 0, design.ravel())
        best, start = allowed(jnp.where((move > size) & (self.steps > 0), self.last, flat)), 0
        for part in space.entries.values():
            own = range(start, start := start + part.low.size)
            if len(part.landmarks) and prices.columns.intersection(own):
                marks = np.zeros((len(part.landmarks), space.low.size), np.float32)
                marks[:, own] = part.landmarks.reshape(len(marks), -1)
                options = jnp.vstack([best, self.last, marks])
                options = jnp.where(np.isin(np.arange(len(best)), own), options, best)
                options = jax.vmap(allowed)(options)
                best = options[jax.vmap(self._varying)(options).argmin()]
        return best.reshape(space.shape)

    @property
    def _budget(self) -> float:
        assert self.task.spend is not None
        return self.task.spend

    def _varying(self, design: Array) -> Array:
        return varying_cost(self.task.prices, design.ravel(), self.last, self.steps > 0)


def require_enough(task: "Task") -> None:
    """Refuses a budget that pays for no step at all."""
    space, purse = task.design_space, Purse.full(task)
    if task.spend is not None and not purse.is_open(past := space.origin(task.horizon)):
        least = float(purse.price(purse.cheapest(space.example(), past)))
        raise JidadError(
            f"The cheapest step costs {least:g}, and spend is only {task.spend:g}. Give both in "
            "the same unit."
        )


def counted(task: "Task", designs: Float[Array, "step *design"]) -> Bool[Array, " step"]:
    """Which steps of an experiment began while its budget lasted."""

    def advance(carry: tuple[Purse, Past], design: Array) -> tuple[tuple[Purse, Past], Array]:
        purse, past = carry
        return (purse.after(design), remember(past, design)), purse.is_open(past)

    if task.spend is None:
        return jnp.ones(len(designs), bool)
    start = Purse.full(task), task.design_space.origin(task.horizon)
    return jax.lax.scan(advance, start, jnp.asarray(designs, float))[1]


def within_budget(task: "Task", history: History) -> History:
    """One simulated experiment, with NaN for the outcomes that it could not afford."""
    if task.spend is None:
        return history
    designs, outcomes = history
    counts = counted(task, designs).reshape(-1, *[1] * (outcomes.ndim - 1))
    return History(designs, jnp.where(counts, outcomes, jnp.nan))


def lengths(
    task: "Task", designs: Float[np.ndarray, "experiment step *design"], spend: float | None = None
) -> np.ndarray:
    """How many steps of each simulated experiment count; with `spend`, how many that pays for."""
    if task.spend is None and spend is None:
        return np.full(len(designs), designs.shape[1], np.int32)
    return np.asarray(_lengths(task, designs, np.inf if spend is None else spend), np.int32)


@functools.partial(jit, static_argnums=0, options=LEAST_EFFORT)
def _lengths(task: "Task", designs: Array, spend: Array) -> Array:
    return jax.vmap(lambda own: _afforded(task, own, spend))(designs)


def _afforded(task: "Task", designs: Float[Array, "step *design"], spend: Array) -> Array:
    def advance(purse: Purse, design: Array) -> tuple[Purse, Array]:
        return (later := purse.after(design)), later.spent

    totals = jax.lax.scan(advance, Purse.full(task), jnp.asarray(designs, float))[1]
    return jnp.sum((totals <= spend * (1 + _ROUNDING)) & counted(task, designs))
