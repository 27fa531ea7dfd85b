"""How far training has come, as plain data that a saved run keeps."""

import dataclasses
from typing import NamedTuple

from jidad.optimisation.budgets import Round

BAD_FIT = 0.06  # the largest gap between the ranks' distribution and a uniform one


class Point(NamedTuple):
    """A point of the training curve: one round."""

    step: int  # the steps taken when it ended
    fraction: float  # of the budget
    seconds: float
    bound: float | None  # the round's mean, in nats
    level: float  # its running mean, which decisions go by
    rate: float  # the share of the recipe's learning rate


@dataclasses.dataclass(frozen=True)
class Progress:
    """All that training must remember to resume, apart from arrays.

    Attributes:
        curve: the finished rounds.
        current: the round under way, of which `owed` steps remain.
        start: which start is being tried; `None` once the best has been chosen.
        start_steps: how long each start is tried for, once the first has shown it.
        best_level: the level of the best state so far.
        setbacks: how often training has gone back to that state, halving its rate each time.
    """

    curve: tuple[Point, ...] = ()
    current: Round | None = None
    owed: int = 0
    seconds: float = 0.0
    start: int | None = 0
    start_steps: int | None = None
    best_level: float | None = None
    setbacks: int = 0
    finished: bool = False

    @property
    def steps(self) -> int:
        return self.curve[-1].step if self.curve else 0

    @property
    def fraction(self) -> float:
        return self.curve[-1].fraction if self.curve else 0.0

    @property
    def schedule(self) -> tuple[Round, ...]:
        before = [0, *(point.step for point in self.curve)]
        pairs = zip(self.curve, before, strict=False)
        return tuple(Round(point.step - earlier, point.fraction) for point, earlier in pairs)


@dataclasses.dataclass(frozen=True)
class Spending:
    """How a black box's calls are spent.

    Attributes:
        cap: the most that the user allowed, if any. Their time is then not part of the budget.
        experiments: how many whole experiments are planned.
        spent: the calls made so far.
        rounds: how many rounds of them the emulator has learnt from.
        pace: the simulator's seconds for a call.
        misfit: how far the emulator was from the last round's calls, which it had not seen.
        reserved: further experiments, for the heats of a contest.
        played: how many of those have been.
        by_chance: how much misfit so few calls could show of a perfect emulator.
    """

    cap: int | None
    experiments: int
    spent: int = 0
    rounds: int = 0
    pace: float = 0.0
    misfit: float | None = None
    reserved: int = 0
    played: int = 0
    by_chance: float = 0.0

    @property
    def summary(self) -> str:
        return f"{self.spent:,} calls; the policy from an emulator, the posterior from real calls"

    @property
    def account(self) -> str:
        why = f"within a cap of {self.cap:,}" if self.cap else "as many as the budget had room for"
        return (
            f"The simulator was called {self.spent:,} times, {why}, at {1e3 * self.pace:.2g} ms a "
            "call."
        )

    @property
    def approach(self) -> str:
        """How the network was trained, in words."""
        text = (
            "The policy trained on an emulator of it, which was refitted as the policy "
            "moved, and the posterior was finished on real calls."
        )
        if self.misfit is None:
            return text
        if self.misfit < BAD_FIT:
            verdict = f"a good fit, since anything under {BAD_FIT:.0%} serves for training"
        elif self.misfit < BAD_FIT + self.by_chance:
            verdict = "too few calls to tell it from a good fit"
        else:
            verdict = f"a poor fit, since a good one is under {BAD_FIT:.0%}; allow more calls"
        fit = f"On unseen calls, the emulator's probabilities were {self.misfit:.1%} out"
        return f"{text} {fit}: {verdict}."
