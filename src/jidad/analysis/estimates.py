"""What an evaluation reports."""

import dataclasses
import math

import numpy as np

from jidad.display import nats_in_words

_NEAR_CEILING = 2.0  # nats


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Bounds on the expected information gain, in nats, with their standard errors.

    Attributes:
        lower: in expectation, at most the truth, unless `bounded` is false.
        upper: in expectation, at least the truth. It is `None` without a likelihood.
        estimator: the name of the bounds.
        histories: how many fresh experiments were simulated.
        contrastive: how many parameters each was contrasted with, L.
        ceiling: log(L + 1), for a lower bound that cannot exceed it.
        subsets: estimates for the model's subsets of experiments, such as SIR's outbreaks.
            Those of a `StatefulModel` have no upper bound.
        target: what the information is about; `None` for all the parameters.
        bounded: false if `lower` is only an estimate, which may lie on either side of the truth.
        note: what else to know when reading the figures.
        quantities: how many the information is shared among; 0 if any is discrete.

    Example:
        >>> print(jidad.Estimate(0.8, 0.01, None, None, "InfoNCE", 4096, 1000, None, target="ke"))
        at least 0.800 ± 0.010 nats about ke (InfoNCE; 4,096 histories, L = 1,000)
    """

    lower: float
    lower_se: float
    upper: float | None
    upper_se: float | None
    estimator: str
    histories: int
    contrastive: int
    ceiling: float | None
    subsets: dict[str, "Estimate"] = dataclasses.field(default_factory=dict)
    target: str | None = None
    bounded: bool = True
    note: str | None = None
    quantities: int | None = None

    @property
    def meaning(self) -> str | None:
        """What the lower figure is worth, in a sentence."""
        if self.quantities is None or not 0 < self.lower < math.inf:
            return None
        return f"That is like {nats_in_words(self.lower, self.quantities)} than before."

    @property
    def near_ceiling(self) -> bool:
        """Whether the ceiling may be holding the lower bound down."""
        return self.ceiling is not None and self.lower > self.ceiling - _NEAR_CEILING

    @property
    def width(self) -> float:
        """The distance between the bounds."""
        return math.inf if self.upper is None else self.upper - self.lower

    def __str__(self) -> str:
        text = f"{'at least' if self.bounded else 'roughly'} {self.lower:.3f} ± {self.lower_se:.3f}"
        if self.upper is not None:
            text += f", at most {self.upper:.3f} ± {self.upper_se:.3f}"
        text += f" nats about {self.target}" if self.target else " nats"
        text += f" ({self.estimator}; {self.histories:,} histories"
        text += f", L = {self.contrastive:,})" if self.contrastive else ")"
        text += f". {self.note}" if self.note else ""
        subsets = (f"{name} only: {part}" for name, part in self.subsets.items())
        return "\n".join(filter(None, [text, self.meaning, *subsets]))


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """The mean of independent values, and its standard error."""
    values = values.astype(float)
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))
