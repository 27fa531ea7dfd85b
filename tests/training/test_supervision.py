"""Starts, collapses and budgets, with made-up levels in place of training."""

import dataclasses

import jax
import numpy as np
import pytest

import jidad
from jidad.optimisation.ascent import Info, State
from jidad.optimisation.budgets import Budget, Round
from jidad.training.supervision import Progress, Supervisor
from toys import TINY


def fresh(index):
    return State(index, None, None, jax.random.key(index), np.int32(0), np.float32(0), None)


def supervise(steps, level_of, starts=1, schedule=None):
    """`level_of(supervisor)` gives each round's level, or NaN."""
    supervisor = Supervisor(TINY.replace(starts=starts), fresh, fresh(0), fresh(0), Progress())
    while current := Budget(steps, None, schedule).next_round(supervisor.progress.schedule, 0, 0):
        supervisor.begin(current)
        state, level = supervisor.state, level_of(supervisor)
        if np.isfinite(level):
            state = dataclasses.replace(state, count=state.count + current.steps, level=level)
        supervisor.accept(
            state, Info(level, current.steps * np.isfinite(level), np.isfinite(level)), 0.0
        )
    return supervisor


def test_the_best_of_several_starts_goes_on():
    supervisor = supervise(10_000, lambda s: [1.0, 3.0, 2.0][s.state.params], starts=3)
    assert supervisor.state.params == 1
    assert supervisor.progress.steps == 10_000 and supervisor.progress.setbacks == 0


@pytest.mark.parametrize(("lead", "winner"), [(0.0, 0), (0.2, 1)])
def test_a_later_start_gains_nothing_from_a_round_that_overshoots(lead, winner):
    def level_of(supervisor):
        state = supervisor.state
        return (state.count + supervisor.progress.owed) / 200 + lead * state.params

    lengths = [100] * 7 + [130] * 7  # 700 steps for the first start, and 780 for the second
    schedule = tuple(map(Round, lengths, np.cumsum(lengths) / 14_000))
    assert supervise(None, level_of, 2, schedule).state.params == winner


def test_a_short_budget_is_not_split_between_starts():
    assert supervise(1000, lambda s: float(s.state.params), starts=3).state.count == 1000


@pytest.mark.parametrize(
    ("level", "words"), [(2.0, "collapsed from 9.00 to 2.00"), (np.nan, "NaN")]
)
@pytest.mark.parametrize("when", [100, 200])
def test_a_setback_goes_back_to_the_best_state_at_half_the_rate(level, words, when):
    with pytest.warns(jidad.JidadWarning, match=words):
        supervisor = supervise(2000, lambda s: level if len(s.progress.curve) == when else 9.0)
    assert supervisor.state.level == 9.0
    assert supervisor.rate == 0.5


def test_training_that_keeps_collapsing_is_an_error():
    with pytest.warns(jidad.JidadWarning), pytest.raises(jidad.TrainingError, match="not recover"):
        supervise(2000, lambda s: -9.0 if s.progress.curve else 0.0)


def test_a_budget_of_minutes_ends_on_time_when_the_pace_changes():
    budget, done, seconds = Budget(minutes=1.0), [], 12.0
    while current := budget.next_round(done, seconds, pace := 0.002 if seconds < 30 else 0.01):
        done.append(current)
        seconds += current.steps * pace
    assert 59.9 < seconds <= 60
    assert (np.diff([fraction for _, fraction in done]) > 0).all()
