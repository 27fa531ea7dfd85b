"""What a run is: its networks, its record, and its model if that is at hand."""

import functools
import os

import numpy as np
from jaxtyping import PRNGKeyArray

from jidad.blackbox.trial import without_false_density
from jidad.checks.freshness import current
from jidad.checks.verdicts import prepared
from jidad.errors import JidadError
from jidad.methods.budgets import Round
from jidad.methods.catalogue import METHODS
from jidad.methods.gradients import gradient_for
from jidad.methods.progress import Point
from jidad.methods.recipes import Recipe
from jidad.models.catalogue import make_built_in
from jidad.networks import Networks, Policy
from jidad.problem.model import BaseModel, Target
from jidad.problem.task import Task
from jidad.runs.record import Record
from jidad.runs.weights import Arrays
from jidad.runtime.keys import stream

PathLike = str | os.PathLike[str]


class Trained:
    """The part of `Run` that the others build on."""

    def __init__(
        self,
        record: Record,
        networks: Networks,
        model: BaseModel | None,
        stored: Arrays | None = None,
        target: Target | None = None,
    ) -> None:
        self.networks = networks
        self._record, self._given_model, self._stored = record, model, stored or {}
        self._target = target

    @property
    def policy(self) -> Policy:
        return self.networks.policy

    @functools.cached_property
    def model(self) -> BaseModel | None:
        """The model; `None` for a user's own, if the run was loaded without it."""
        return self._given_model or rebuild_model(self._record)

    @property
    def task(self) -> Task:
        return self._record.task

    @property
    def horizon(self) -> int:
        return self._record.settings.horizon

    @property
    def method(self) -> str:
        return self._record.settings.method

    @property
    def bound(self) -> str:
        return self._record.settings.bound

    @property
    def recipe(self) -> Recipe:
        return self._record.settings.recipe

    @property
    def seed(self) -> int:
        return self._record.settings.seed

    @property
    def steps(self) -> int:
        """The steps that training took."""
        return self._record.progress.steps

    @property
    def seconds(self) -> float:
        """The wall time that training took, compilation included."""
        return self._record.progress.seconds

    @property
    def simulations(self) -> int:
        """The simulator's calls in training: for a `BlackBox`, every one, the trial run's too."""
        calls = self._record.calls
        return calls.spent if calls else self.steps * self.recipe.batch * self.horizon

    @property
    def approach(self) -> str:
        """How the policy was trained, in words."""
        if self._record.calls:
            return self._record.calls.approach
        if not METHODS[self.method].trains_policy:
            return "The policy needs no training."
        return f"The policy trained on the simulator itself, by {gradient_for(self.task)}."

    @property
    def finished(self) -> bool:
        return self._record.progress.finished

    @property
    def schedule(self) -> tuple[Round, ...]:
        """Pass it to `train`, with the same settings, to repeat this run exactly."""
        return self._record.progress.schedule

    @property
    def curve(self) -> dict[str, np.ndarray]:
        """The training curve, as columns: step, fraction, seconds, bound, level and rate."""
        table = np.array(self._record.progress.curve, float).reshape(-1, len(Point._fields))
        return dict(zip(Point._fields, table.T, strict=True))

    def _key(self, purpose: str, seed: int | None = None) -> PRNGKeyArray:
        return stream(self.seed if seed is None else seed, purpose)

    def _require_model(self, action: str) -> BaseModel:
        if (model := self._working_model()) is None:
            raise JidadError(
                f"A saved run holds no code, so to {action} it needs its model back. Use "
                "jidad.load(path, model=...), or --model file.py:name."
            )
        return model

    def _working_model(self) -> BaseModel | None:
        """The model as its code now stands, with the run's target, and less what is unsound."""
        model, aim = self.model, self.task.aim
        if model is None:
            return None
        if aim is not None:
            model = model.variant(target=tuple(pick.name for pick in aim.picks) or self._target)
        if model.plain:  # a trial run would spend calls
            return model.variant(distrusted=self._distrusted)
        return current(model) if model.origin else prepared(model, self.horizon)[0]

    @functools.cached_property
    def _distrusted(self) -> tuple[str, ...]:
        return without_false_density(self.model, self.task.coordinates)[0].distrusted


def rebuild_model(record: Record) -> BaseModel | None:
    if record.origin is None:
        return None
    return make_built_in(record.origin.name, record.origin.arguments)
