"""`Forecast`: how often a study will reach its goal, after each number of measurements."""

import dataclasses
import math
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jidad.display import printable
from jidad.errors import JidadError

Curves = dict[str, np.ndarray]

_MOST_ROWS = 8


class Errors(NamedTuple):
    """The median error of one estimate after each step, and that median's standard error."""

    median: np.ndarray
    se: np.ndarray


class Costs(NamedTuple):
    """Amounts that may be spent, and the chance of reaching the goal with what each pays for."""

    spent: np.ndarray
    chance: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class Forecast:
    """What `run.forecast` found. Each dict is by protocol, and the run's own is "policy".

    Within a stage, a curve stays as it was when the last stage closed.

    Attributes:
        goal: the tolerances, in words.
        experiments: how many were simulated for each protocol.
        chance: after 1, 2, ... steps, the chance that every posterior mean is within its
            tolerance, and every call is right.
        error: for each continuous quantity, the `median` absolute error after each step in its own
            unit, with its standard error `se`.
        relative_error: the same as a share of the truth, where the tolerance is a percentage.
        stages: the number of steps in each stage.
        cost: if the model has a cost, amounts `spent` and the `chance` with each.
        judge: where the posteriors came from, in words.

    Example:
        >>> plan = run.forecast(within={"volume": "20%"}, experiments=100)
        >>> plan.chance["policy"].shape
        (5,)
    """

    goal: str
    experiments: int
    chance: Curves
    error: dict[str, dict[str, Errors]]
    relative_error: dict[str, dict[str, Errors]]
    stages: dict[str, tuple[int, ...]]
    cost: dict[str, Costs]
    judge: str

    @property
    def chance_se(self) -> Curves:
        """The standard error of each `chance`."""
        return {name: self.standard_error(chance) for name, chance in self.chance.items()}

    def standard_error(self, chance: np.ndarray) -> np.ndarray:
        """That of chances like these. It is not 0 even where every experiment went one way.

        Args:
            chance: any of this forecast's.
        """
        share = (chance * self.experiments + 1) / (self.experiments + 2)
        return np.sqrt(share * (1 - share) / self.experiments)

    def needed(self, chance: float = 0.8) -> dict[str, int | None]:
        """The fewest steps that give this chance; `None` for a protocol that never does.

        Args:
            chance: between 0 and 1.
        """
        firsts = {
            name: _first(self.chance[name][self._ends(name) - 1], chance) for name in self.chance
        }
        return {n: None if i is None else int(self._ends(n)[i]) for n, i in firsts.items()}

    def needed_spend(self, chance: float = 0.8) -> dict[str, float | None]:
        """The least amount that gives this chance; `None` for a protocol that never does.

        Args:
            chance: between 0 and 1.
        """
        if not self.cost:
            raise JidadError("This model has no cost, so see needed() for the number of steps.")
        firsts = {name: _first(costs.chance, chance) for name, costs in self.cost.items()}
        return {n: None if i is None else float(self.cost[n].spent[i]) for n, i in firsts.items()}

    def verdict(self, chance: float = 0.8) -> str:
        """What each protocol needs for this chance, in a sentence.

        Args:
            chance: between 0 and 1.
        """
        clauses = "; ".join(self._clause(name, chance) for name in self.chance)
        return printable(f"To have {self.goal} in {100 * chance:g}% of experiments: {clauses}.")

    def summary(self, chance: float = 0.8) -> str:
        """A short table and the `verdict`. It is what printing a forecast shows.

        Args:
            chance: for the verdict.
        """
        rows = [[printable(cell) for cell in row] for row in self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([a.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]) for a, *rest in rows
        ]
        method = (
            f"From {self.experiments:,} simulated experiments, judged by {self.judge}. Errors are "
            "medians, and each ± is a standard error."
        )
        remarks = (textwrap.fill(text, 100) for text in (self.verdict(chance), method))
        return "\n".join([*map(str.rstrip, lines), "", *remarks])

    def __repr__(self) -> str:
        return self.summary()

    def _ends(self, name: str) -> np.ndarray:
        return np.cumsum(self.stages[name])

    def _clause(self, name: str, chance: float) -> str:
        who, ends = "the policy" if name == "policy" else name, self._ends(name)
        if (steps := self.needed(chance)[name]) is None:
            return f"{who} reaches only {self.chance[name].max():.0%} in its {_steps(ends[-1])}"
        text = f"{who} needs {_steps(steps)}"
        if len(ends) < ends[-1]:
            text += f" ({_counted(int(np.searchsorted(ends, steps)) + 1, 'stage')})"
        if self.cost and (spend := self.needed_spend(chance)[name]) is not None:
            text += f", or a spend of {spend:.4g}"
        return text

    def _rows(self) -> Iterator[list[str]]:
        names = list(self.error["policy"])
        yield ["Protocol", "steps", "chance", *(f"error of {name}" for name in names)]
        for protocol, chances in self.chance.items():
            ends = self._ends(protocol)
            stride = math.ceil(len(ends) / (_MOST_ROWS if len(self.chance) < 3 else 4))
            for index, steps in enumerate(ends[::-stride][::-1]):
                chance, error = (100 * c[steps - 1] for c in (chances, self.chance_se[protocol]))
                errors = [self._error(protocol, name, steps - 1) for name in names]
                yield [
                    "" if index else protocol,
                    str(steps),
                    f"{chance:.1f} ± {error:.1f}%",
                    *errors,
                ]

    def _error(self, protocol: str, name: str, index: int) -> str:
        if relative := self.relative_error[protocol].get(name):
            median, se = (100 * curve[index] for curve in relative)
            return f"{median:.1f} ± {se:.1f}%"
        median, se = (curve[index] for curve in self.error[protocol][name])
        return f"{median:.3g} ± {se:.1g}"


def _first(chances: np.ndarray, wanted: float) -> int | None:
    if not 0 < wanted < 1:
        raise JidadError(f"chance must be between 0 and 1, such as 0.8; got {wanted}.")
    return int(np.argmax(chances >= wanted)) if (chances >= wanted).any() else None


def _steps(count: int) -> str:
    return _counted(count, "measurement")


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * int(count != 1)}"
