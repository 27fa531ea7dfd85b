"""A `Problem`: a model that has been checked, with its task, its target and what it offers."""

import dataclasses
import functools
from typing import cast

from jidad.problem.model import BaseModel, JaxModel
from jidad.problem.needs import EVERYTHING, Offers, Use
from jidad.problem.simulators import Simulator
from jidad.problem.targets import Target
from jidad.problem.task import Task

_NEEDS_CODE = frozenset({"model", "jax", "likelihood", "density"})


@dataclasses.dataclass(frozen=True)
class Problem:
    """All that the library works from. Equal problems share their compiled programs.

    The simulator and the likelihood are reached through properties that refuse unless they are on
    offer. So nothing can use a part that the trial run found to be unsound.

    Attributes:
        task: the shapes and scales, as networks know them.
        target: what is to be learnt, with its code if that is at hand.
        trusted: what the model offers, less what the trial run took back.
    """

    task: Task
    target: Target
    trusted: Offers
    _simulator: Simulator | None

    @staticmethod
    def without_code(task: Task, trusted: Offers = EVERYTHING) -> "Problem":
        """The problem of a run that was loaded without its model."""
        return Problem(task, task.target, trusted - _NEEDS_CODE, None)

    @functools.cached_property
    def offers(self) -> Offers:
        model = self._simulator.model if self._simulator else None
        offers = self.trusted & self.task.offers & self.target.offers(model, self.task.coordinates)
        # A likelihood of a whole history cannot leave out the steps that were not afforded.
        return offers if offers & {"independent steps", "fixed length"} else offers - {"likelihood"}

    @property
    def simulator(self) -> Simulator:
        Use("This", ("model",)).require(self.trusted)
        return cast(Simulator, self._simulator)

    @property
    def model(self) -> BaseModel:
        """The model, for its prior and whatever else every model states."""
        return self.simulator.model

    @property
    def environment(self) -> JaxModel:
        """The model, to simulate with inside a compiled program."""
        Use("This", ("model", "jax")).require(self.trusted)
        return cast(JaxModel, self.model)

    @property
    def likelihood(self) -> JaxModel:
        """The model, to score histories with."""
        Use("This", ("model", "likelihood")).require(self.trusted)
        return cast(JaxModel, self.model)

    def limited(self, simulations: int | None, workers: int | None) -> "Problem":
        """See `Simulator.limited`."""
        return dataclasses.replace(self, _simulator=self.simulator.limited(simulations, workers))

    def replace(self, *, task: Task | None = None, target: Target | None = None) -> "Problem":
        return dataclasses.replace(self, task=task or self.task, target=target or self.target)
