"""Where a training run gets its experiments."""

import abc
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jidad.display import Show
from jidad.emulation.learning import Calls
from jidad.methods.catalogue import Settings
from jidad.methods.objectives import Conditions, Objective
from jidad.methods.progress import Spending
from jidad.methods.recipes import Recipe
from jidad.networks import Networks, Policy
from jidad.optimisation.ascent import State
from jidad.problem.history import History, Sample, Theta
from jidad.problem.problem import Problem
from jidad.problem.report import Report
from jidad.problem.simulators import Environment
from jidad.problem.targets import Wanted

Stopped = Callable[[], object]  # whether the user has asked training to stop


class Specimens(NamedTuple):
    """Experiments, and which of them followed some other schedule than the policy's."""

    theta: Theta
    history: History
    detoured: np.ndarray


class Source(abc.ABC):
    """Supplies the environment that the steps run on, and may improve it along the way.

    The defaults suit an environment that is the simulator itself.

    Attributes:
        environment: what the next step is to run on, once `begin` has been called.
        mesh: the devices that the steps are spread over.
        calls: how calls of the simulator are being spent, if they are counted one by one.
        aside: the seconds so far that are no part of the budget.
        adjective: what the training bound is, if it is not of the simulator itself.
    """

    environment: Environment
    mesh: Mesh | None = None
    calls: Spending | None = None
    aside = 0.0
    adjective = ""

    def suit(self, recipe: Recipe) -> Recipe:
        """The default recipe as it suits this source."""
        return recipe

    @abc.abstractmethod
    def open(
        self,
        settings: Settings,
        wanted: Wanted,
        saved: Spending | None,
        folder: Callable[[], Path | None],
        show: Show,
    ) -> Report:
        """The trial run. Asking for the `folder` sets aside any run that is being overwritten."""

    def begin(self, problem: Problem, restore: Callable[[PyTree], PyTree] | None) -> None:  # noqa: B027
        """Makes the environment; with `restore`, which fills in `weights`, from a checkpoint."""

    def refresh(self, fraction: float, state: State, stopped: Stopped) -> bool:
        """Improves the environment, if that is due. It says whether anything was."""
        return False

    def finish(self, objective: Objective, networks: Networks, stopped: Stopped) -> Networks | None:
        """The networks to keep once the budget is spent, or `None` if it was stopped."""
        return networks

    @abc.abstractmethod
    def heat_size(self, wanted: int, policies: int, last: bool) -> int:
        """How many experiments each of some policies may `play` now. It may be none.

        Unless these may be the `last` to be judged, it keeps enough back for a final.
        """

    @abc.abstractmethod
    def play(self, key: PRNGKeyArray, policy: Policy, count: int) -> Sample:
        """Experiments on the true simulator, for a contest."""

    @abc.abstractmethod
    def examples_for(
        self, key: PRNGKeyArray, problem: Problem, played: list[Sample], alone: bool, stop: Stopped
    ) -> Calls:
        """Calls for a likelihood's lesson; `alone` if no network is asking for calls any more."""

    def expect(self, policy: Policy) -> None:  # noqa: B027
        """Begins to compile whatever it would need to `play` a policy like this one."""

    def count_in(self, calls: int) -> None:  # noqa: B027
        """Takes calls that were made for another purpose out of any cap, before it is opened."""

    def make_room(self, problem: Problem, policies: int) -> None:  # noqa: B027
        """Sets calls aside for a contest between so many policies, if they are counted."""

    def explain_nan(self, objective: Objective, state: State, conditions: Conditions) -> None:  # noqa: B027
        """Raises an error if the step from this state met a NaN of the simulator's making."""

    @property
    def reserve(self) -> float:
        """The seconds that `finish` will take out of a budget of minutes."""
        return 0.0

    @property
    def weights(self) -> PyTree:
        """What a checkpoint must keep of the environment."""
        return None

    @property
    def examples(self) -> Specimens | None:
        """Recent experiments, if a run cannot simulate its own to tell unusual ones by."""
        return None
