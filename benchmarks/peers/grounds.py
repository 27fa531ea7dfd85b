"""Three tools for testing people, each on the task that it was made for."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import questplus
from catsim.estimation import NumericalSearchEstimator
from catsim.item_bank import ItemBank
from catsim.selection import MaxInfoSelector

import jidad
from problems import laboratories as labs


class Session(Protocol):
    """One person's test."""

    def ask(self) -> Any: ...

    def tell(self, yes: bool) -> None: ...

    def estimate(self) -> float: ...


@dataclasses.dataclass(frozen=True)
class Ground:
    """A task.

    Attributes:
        peer: the name of the tool's package.
        quantity: the column of the parameter whose error counts.
        marks: the numbers of trials after which it is estimated.
        fresh: the tool before any trial, which is copied for each person.
    """

    peer: str
    model: jidad.Model
    quantity: str
    marks: tuple[int, ...]
    fresh: Callable[[jidad.Model], Session]


def _middles(low: float, high: float, count: int) -> np.ndarray:
    """A grid that stands for a uniform prior."""
    return low + (high - low) * (np.arange(count) + 0.5) / count


class Quest:
    """QUEST+ on a grid of 2,800 points, with its posterior mean."""

    def __init__(self, model: jidad.Model) -> None:
        self.quest = questplus.QuestPlus(
            stim_domain={"intensity": np.array(model.design_space.items, float)},
            param_domain={
                "threshold": _middles(-2, 0, 100),
                "slope": _middles(2, 5, 7),
                "lower_asymptote": [0.5],
                "lapse_rate": _middles(0, 0.04, 4),
            },
            outcome_domain={"response": [True, False]},
            func="weibull",
            stim_scale="log10",
        )

    def ask(self) -> float:
        self.asked = self.quest.next_stim
        return self.asked["intensity"]

    def tell(self, yes: bool) -> None:
        self.quest.update(stim=self.asked, outcome={"response": yes})

    def estimate(self) -> float:
        return self.quest.param_estimate["threshold"]


class Ado:
    """ADOpy on a grid of 1,000 points, with its posterior mean."""

    def __init__(self, model: jidad.Model) -> None:
        vars(np).update(int=int, float=float)  # ADOpy 0.4.1 needs them; NumPy has dropped them
        from adopy.tasks import dd

        offers = {"t_ss": [0], "t_ll": labs.WEEKS, "r_ss": labs.SOONER, "r_ll": [labs.LATER]}
        grid = {"k": 10 ** _middles(-5, 0, 200), "tau": _middles(0.5, 5, 5)}
        self.engine = dd.EngineDD(dd.ModelHyp(), offers, grid)

    def ask(self) -> np.ndarray:
        self.asked = self.engine.get_design()
        return np.array([self.asked["t_ll"], self.asked["r_ss"]])

    def tell(self, yes: bool) -> None:
        self.engine.update(self.asked, int(yes))

    def estimate(self) -> float:
        return float(self.engine.post @ np.log10(self.engine.grid_param["k"]))


class Cat:
    """catsim's most informative item, at its estimate by maximum likelihood."""

    def __init__(self, model: jidad.Model) -> None:
        self.items = np.array(model.design_space.items, float)
        self.bank = ItemBank(self.items * [1.7, 1])
        self.selector, self.estimator = MaxInfoSelector(), NumericalSearchEstimator()
        self.given, self.answers, self.ability = list[int](), list[bool](), 0.0

    def ask(self) -> np.ndarray:
        self.given.append(self.selector.select(**self._so_far()))
        return self.items[self.given[-1]]

    def tell(self, yes: bool) -> None:
        self.answers.append(yes)
        self.ability = self.estimator.estimate(response_vector=self.answers, **self._so_far())

    def estimate(self) -> float:
        return self.ability

    def _so_far(self) -> dict[str, Any]:
        return {"item_bank": self.bank, "administered_items": self.given, "est_theta": self.ability}


GROUNDS = {
    "threshold": Ground("questplus", jidad.models.weibull(), "threshold", (10, 20, 40), Quest),
    "discounting": Ground("adopy", labs.hyperbolic(), "log_k", (5, 10, 20), Ado),
    "item-bank": Ground("catsim", labs.item_bank(), "theta", (5, 10, 20), Cat),
}
