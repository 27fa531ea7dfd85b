"""What happens between rounds: trying several starts, and recovering from a collapse."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jidad.errors import TrainingError, warn
from jidad.methods.progress import Point, Progress
from jidad.methods.recipes import Recipe
from jidad.optimisation.ascent import Info, State
from jidad.optimisation.budgets import Round, annealed

_START_SHARE = 0.05  # of the budget, for each start
_STARTS_SHARE = 0.125  # of the budget, after which no further start begins
_START_STEPS = (300, 1000)  # fewer steps cannot rank the starts, and more are a waste
_RIVAL_MARGIN = 0.1  # nats by which a later start must win, since early levels are noisy
_CLIMBING = 0.3  # nats gained over the second half of the first start
_SETTLED = 64  # steps before a state's level can be trusted
_DIP = 256  # steps for which a level may stay low by chance
_MOST_SETBACKS = 6
_WARM_STEPS, _WARM_SHARE = 200, 0.15


@dataclasses.dataclass
class Supervisor:
    """Steers training round by round. No decision here reads the clock.

    Attributes:
        recipe: gives the schedule and the number of starts.
        fresh: makes the untrained state of a start, from its index.
        state: where training is.
        best: the state to fall back on.
        progress: the rest.
    """

    recipe: Recipe
    fresh: Callable[[int], State]
    state: State
    best: State
    progress: Progress
    _total: float = 0.0  # of the bound over the steps of this round
    _counted: int = 0

    @property
    def rate(self) -> float:
        progress, share = self.progress, 1.0
        if self.recipe.schedule == "anneal" and progress.current:
            share = annealed((progress.fraction + progress.current.fraction) / 2)
        return share / 2**progress.setbacks

    @property
    def in_head_start(self) -> bool:
        return self.progress.fraction < self.recipe.head_start

    @property
    def warming(self) -> bool:
        """Whether the round under way is one of a start's first, in which the policy may wait."""
        progress = self.progress
        taken = progress.current.steps - progress.owed if progress.current else 0
        early = progress.fraction < _WARM_SHARE or bool(progress.start)
        return early and int(self.state.count) - taken < _WARM_STEPS

    @property
    def level(self) -> float:
        """That at the end of the last round, if the state has taken steps since it was made."""
        progress = self.progress
        taken = progress.current.steps - progress.owed if progress.current else 0
        return progress.curve[-1].level if int(self.state.count) > taken else 0.0

    def begin(self, current: Round) -> None:
        self.update(current=current, owed=current.steps)
        self._total, self._counted = 0.0, 0

    def accept(self, state: State, info: Info, seconds: float) -> None:
        """Takes in some of a round's steps, and judges the round if that was the last of them."""
        self.state, taken = state, int(info.steps)
        if taken:
            self._total += taken * float(info.bound)
            self._counted += taken
        self.update(owed=self.progress.owed - taken if info.finite else 0, seconds=seconds)
        if not self.progress.owed:
            self._end_round(bool(info.finite))

    def forget_best(self) -> None:
        """After a change of simulator, earlier levels cannot be compared with later ones."""
        self.best = self.state
        self.update(best_level=None)

    def update(self, **changes: Any) -> None:
        self.progress = dataclasses.replace(self.progress, **changes)

    def _end_round(self, finite: bool) -> None:
        before, was_head_start = self.progress, self.in_head_start
        assert before.current is not None
        level, best_level = float(self.state.level), before.best_level
        bound = self._total / self._counted if self._counted else None
        bound = bound if bound is not None and math.isfinite(bound) else None
        steps, fraction = before.steps + before.current.steps, before.current.fraction
        point = Point(steps, fraction, round(before.seconds, 3), bound, level, self.rate)
        self.update(curve=(*before.curve, point), current=None)

        ours, bests = (jax.random.key_data(state.key) for state in (self.state, self.best))
        rival = before.start and not np.array_equal(ours, bests)
        margin = _RIVAL_MARGIN if rival else 0.0
        level = self._level_to_rank() if before.start else level
        if not finite:
            self._fall_back("met NaN or infinity")
        elif best_level is None or was_head_start != self.in_head_start:
            self.best = self.state
            self.update(best_level=min(bound or 0.0, 0.0) - 1)  # well below an untrained network
        elif level > best_level + margin and self.state.count >= _SETTLED:
            self.best = self.state
            self.update(best_level=level)
        elif not before.start and _collapsed(self.progress.curve, best_level):
            self._fall_back(f"collapsed from {best_level:.2f} to {level:.2f} nats")
        self._choose_start()

    def _level_to_rank(self) -> float:
        """A later start's level after no more steps than the first had, which rounds overshoot."""
        (earlier, latest), count = self.progress.curve[-2:], int(self.state.count)
        extra = max(0, count - (self.progress.start_steps or count))
        share = extra / max(1, latest.step - earlier.step)
        return latest.level - share * max(0.0, latest.level - earlier.level)

    def _fall_back(self, reason: str) -> None:
        progress = self.progress
        untrained = progress.fraction >= 1 and self.best.count < _SETTLED
        if progress.setbacks >= _MOST_SETBACKS or untrained:
            raise TrainingError(
                f"Training {reason} at step {progress.steps:,}, and did not recover. Run `jidad "
                "check` on the model; if it passes, lower the recipe's learning_rate."
            )
        warn(
            f"Training {reason} at step {progress.steps:,}. It went back to its best state, and "
            "carries on at half the learning rate."
        )
        key = jax.random.fold_in(self.best.key, 2**31 - 1 - progress.setbacks)
        self.state = dataclasses.replace(self.best, key=key)
        self.update(setbacks=progress.setbacks + 1, start=None)

    def _choose_start(self) -> None:
        progress, count = self.progress, int(self.state.count)
        if progress.start is None:
            return
        if progress.start_steps is None:
            if progress.fraction < _START_SHARE and count < _START_STEPS[1]:
                return
            # On a short budget, while the bound climbs fast, steps are worth more than starts.
            halfway = min(progress.curve, key=lambda point: abs(point.step - count / 2))
            climbing = progress.curve[-1].level - halfway.level > _CLIMBING
            short = count < 2 * _START_STEPS[0]
            if count < _START_STEPS[0] or self.recipe.starts == 1 or (short and climbing):
                self.update(start=None)
                return
            self.update(start_steps=count)
        elif count < progress.start_steps and progress.fraction < 0.5:
            return
        if progress.start + 1 < self.recipe.starts and progress.fraction < _STARTS_SHARE:
            self.state = self.fresh(progress.start + 1)
            self.update(start=progress.start + 1)
        else:
            self.state = self.best
            self.update(start=None)


def _collapsed(curve: Sequence[Point], best: float) -> bool:
    """Whether the level has fallen further below its best, or for longer, than noise explains."""
    levels = np.array([point.level for point in curve[-24:]])
    noise = np.median(abs(np.diff(levels))) if len(levels) > 8 else 0.0
    margin = max(0.5, 0.1 * abs(best), 4 * noise)
    lasting = [point.level for point in curve if point.step > curve[-1].step - _DIP]
    return levels[-1] < best - 4 * margin or max(*lasting, *levels[-2:]) < best - margin
