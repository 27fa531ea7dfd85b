"""What a trial run found, for any kind of model."""

import dataclasses

from jidad.problem.history import Theta
from jidad.problem.problem import Problem
from jidad.problem.task import Task


@dataclasses.dataclass(frozen=True)
class Report:
    """What a trial run found.

    Attributes:
        problem: the model as checked.
        draws: many from the prior.
        ranges: the 5%, 50% and 95% points of each parameter, design and outcome, by label.
        seconds: the cost of one simulated history and its gradient, in a batch.
        gradient: the median size of a scaled outcome's gradient with respect to scaled designs.
        remarks: those two in words, by what they are about.
        notes: what does not stop training, but is worth knowing.
        cautions: what may make the results worse.

    Example:
        >>> report = jidad.check(run.model, horizon=5)
        >>> list(report.ranges["design"]), report.cautions
        (['time (h)'], ())
    """

    problem: Problem
    draws: Theta = dataclasses.field(repr=False, compare=False)
    ranges: dict[str, dict[str, tuple[float, float, float]]]
    seconds: float
    gradient: float
    remarks: dict[str, str]
    notes: tuple[str, ...]
    cautions: tuple[str, ...]

    @property
    def task(self) -> Task:
        """The model's shapes, names and scales, from which networks are built."""
        return self.problem.task
