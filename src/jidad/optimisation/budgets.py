"""Budgets, spent in rounds: stretches of steps at one rate, after each of which training is judged.

Training is a deterministic function of its sequence of rounds. The clock only decides what that
sequence is, so a run made against the clock can be repeated exactly from its schedule.
"""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

from jidad.errors import JidadError, require_count

_ROUNDS = 200  # in a run, roughly
_DEFAULT_MINUTES = 2.0


class Round(NamedTuple):
    steps: int
    fraction: float  # of the budget that is spent when the round ends


class Interlude(Round):
    """A place in a schedule at which the contest between policies had a turn. It has no steps."""


def with_interludes(rounds: Sequence[Round], turns: Sequence[int]) -> tuple[Round, ...]:
    """A schedule, with a turn after each of these numbers of rounds."""
    schedule = list(rounds)
    for done in reversed(turns):
        schedule.insert(done, Interlude(0, rounds[done - 1].fraction if done else 0.0))
    return tuple(schedule)


@dataclasses.dataclass(frozen=True)
class Budget:
    """One of: a number of steps, wall time in minutes, or the schedule of an earlier run.

    A schedule's interludes are kept apart, as `turns`: the number of rounds before each.
    """

    steps: int | None = None
    minutes: float | None = None
    schedule: tuple[Round, ...] | None = None
    turns: tuple[int, ...] = ()

    def __str__(self) -> str:
        if self.schedule is not None:
            return f"a schedule of {sum(steps for steps, _ in self.schedule):,} steps"
        return f"{self.steps:,} steps" if self.steps else f"{self.minutes:g} min"

    def ample(self, horizon: int) -> bool:
        """Whether it holds enough steps for wider networks to pay."""
        return (self.minutes or 0) > max(5, horizon / 2) or (self.steps or 0) > 30_000

    @property
    def brief(self) -> bool:
        """Whether it is so short that quick compilation saves more than quick steps would."""
        return (self.minutes or math.inf) <= 0.75 or (self.steps or math.inf) <= 5000

    def next_round(self, done: Sequence[Round], seconds: float, pace: float) -> Round | None:
        """The round after those `done`, at `seconds` of wall time and `pace` seconds a step."""
        if self.schedule is not None:
            return self.schedule[len(done)] if len(done) < len(self.schedule) else None
        if not done:  # a lone first step shows the untrained bound, and the pace
            return Round(1, 1 / self.steps if self.steps else 0.0)
        fraction, taken = done[-1].fraction, sum(steps for steps, _ in done)
        if fraction >= 1:
            return None
        if self.steps:
            steps = min(math.ceil(self.steps / _ROUNDS), 500, self.steps - taken)
            return Round(steps, (taken + steps) / self.steps)
        assert self.minutes is not None
        left, length = 60 * self.minutes - seconds, min(max(60 * self.minutes / _ROUNDS, 0.1), 10)
        steps = max(1, min(round(length / pace), 4 * done[-1].steps))
        if left < 1.5 * steps * pace:
            return Round(max(0, int(left / pace)), 1.0)
        return Round(steps, fraction + (1 - fraction) * steps * pace / left)


def choose_budget(
    steps: int | None,
    minutes: float | None,
    schedule: Sequence[Round] | None,
    default_steps: int | None,
) -> Budget:
    if sum(given is not None for given in (steps, minutes, schedule)) > 1:
        raise JidadError("Give one budget: minutes, steps or a schedule.")
    if schedule is not None:
        if not schedule or not all(isinstance(part, Round) for part in schedule):
            raise JidadError("schedule must be the `schedule` of an earlier run.")
        places = [i for i, part in enumerate(schedule) if isinstance(part, Interlude)]
        rounds = tuple(part for part in schedule if not isinstance(part, Interlude))
        return Budget(schedule=rounds, turns=tuple(i - n for n, i in enumerate(places)))
    if minutes is not None:
        real = isinstance(minutes, numbers.Real) and not isinstance(minutes, bool)
        if not real or not 0 < minutes < math.inf:
            raise JidadError(f"minutes must be a positive, finite number; got {minutes!r}.")
        return Budget(minutes=float(minutes))
    steps = default_steps if steps is None else steps
    if steps is None:
        return Budget(minutes=_DEFAULT_MINUTES)
    require_count("steps", steps)
    return Budget(steps=int(steps))


def annealed(fraction: float) -> float:
    """The rate: full at first, then falling in a line to zero over the last 70% of the budget."""
    return min(1.0, (1 - fraction) / 0.7)
