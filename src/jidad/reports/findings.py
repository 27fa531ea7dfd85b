"""All that a report is made from."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jidad.analysis.calibration import Calibration
from jidad.analysis.marginals import Marginal
from jidad.analysis.posteriors import Posterior
from jidad.live.engine import Account
from jidad.problem.task import Task


@dataclasses.dataclass(frozen=True)
class Findings:
    """One experiment's.

    Attributes:
        prior: each column's, by name.
        draws: from the posterior, of those columns whose rows belong together.
        predicted: the outcomes of its designs under the posterior, if the model is at hand.
        tests_fit: whether the flags could have shown a misfit.
        calibration: that of the run's posteriors, or why there is none.
        cautions: the warnings that arose on the way.
        pilot: the rows of any pilot.
        stated: the prior as the model states it, by entry, if the model is at hand.
        training: how the run was made, in sentences.
        versions: those of the libraries that trained it.
    """

    task: Task
    account: Account
    posterior: Posterior
    prior: dict[str, Marginal]
    draws: dict[str, np.ndarray]
    predicted: np.ndarray | None
    tests_fit: bool
    calibration: Calibration | str
    cautions: Sequence[str]
    pilot: np.ndarray
    stated: dict[str, str]
    training: str
    versions: dict[str, str]
