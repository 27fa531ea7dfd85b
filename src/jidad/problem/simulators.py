"""The two faces of whatever makes outcomes: one inside compiled programs, and one outside them."""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jidad.problem.coordinates import Coordinates
from jidad.problem.history import History, Sample, Theta
from jidad.problem.model import BaseModel
from jidad.problem.spaces import DesignSpace
from jidad.problem.targets import Target, Wanted
from jidad.problem.task import Task

if TYPE_CHECKING:
    from jidad.methods.sources import Source
    from jidad.networks import Policy
    from jidad.optimisation.budgets import Budget
    from jidad.problem.problem import Problem
    from jidad.problem.report import Report


Take = Callable[[int, np.ndarray], np.ndarray]  # (step, each experiment's design) -> outcomes


class Environment(Hashable, Protocol):
    """What a rollout steps through: a JAX model, or an emulator. It is a tree of its weights."""

    @property
    def design_space(self) -> DesignSpace: ...

    @property
    def per_stage(self) -> Sequence[str]: ...

    def sample_theta(self, key: PRNGKeyArray) -> Theta: ...

    def reset(self, key: PRNGKeyArray, theta: Theta) -> PyTree:
        """The state before the first design."""

    def advance(
        self, key: PRNGKeyArray, theta: Theta, design: Array, state: PyTree
    ) -> tuple[Array, PyTree]:
        """One outcome, and the next state."""

    def log_likelihood_terms(self, history: History, theta: Theta) -> Array:
        """A history's log-likelihood: by step if it can be told apart so, and otherwise as one."""


class Simulator(Hashable, Protocol):
    """A model's real simulator, in JAX or not. `checks.simulator_of` gives one for any model."""

    @property
    def model(self) -> BaseModel:
        """A snapshot of the model, which is another object once its code has been edited."""

    def trial(self, horizon: int, thorough: bool = False) -> "Report":
        """What experiments with random designs show. Unless `thorough`, a built-in is trusted."""

    def recall(self, saved: Task) -> "Problem":
        """The problem of a run that has this task, as far as it can be known at little cost."""

    def limited(self, simulations: int | None, workers: int | None) -> "Simulator":
        """This simulator with a cap on its calls, and the processes that are to make them."""

    def portion(self, share: float, most: int) -> "Simulator":
        """This simulator with a share of its cap, and at `most` so many calls, if they count."""

    @property
    def calls(self) -> int:
        """How many its trials and `side_by_side` have made, its portions' too, if they count."""

    def target_for(self, wanted: Wanted, whole: Coordinates, draws: Theta) -> Target:
        """The target that a user states, with the scales that draws of the prior show."""

    def affordable(
        self, usual: int, asked: int | None, least: int, horizon: int, spent: int
    ) -> int:
        """How many experiments to judge a run on, whose training took `spent` calls."""

    def experiments(
        self, key: PRNGKeyArray, policy: "Policy", count: int, mesh: Mesh | None = None
    ) -> Sample:
        """`count` whole experiments on parameters from the prior."""

    def batch_size(self, wanted: int, usual: int) -> int:
        """How many experiments to ask for next, if `wanted` are still needed."""

    def experiment(self, key: PRNGKeyArray, policy: "Policy", theta: Theta) -> History:
        """One whole experiment on a given theta."""

    def replay(
        self, key: PRNGKeyArray, task: Task, thetas: Theta, designs: np.ndarray
    ) -> np.ndarray:
        """The outcomes of one list of designs, under each of `thetas`."""

    def side_by_side(self, key: PRNGKeyArray, task: Task, thetas: Theta) -> tuple[Theta, Take]:
        """Begins an experiment on each theta, for a caller who will take their steps in order.

        It gives the thetas back with any `per_stage` entries drawn afresh.
        """

    def source(self, horizon: int, budget: "Budget", mesh: Mesh | None) -> "Source":
        """Where a training run is to get its experiments. It refuses a run that it cannot serve."""
