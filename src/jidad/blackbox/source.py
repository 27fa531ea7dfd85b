"""Training on a black box: its calls are spent in rounds, each where the policy has got to."""

import dataclasses
import hashlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jidad.blackbox import finishing, targets
from jidad.blackbox.calling import SMALL_BLOCK, Caller
from jidad.blackbox.following import Following
from jidad.blackbox.forms import history_of
from jidad.blackbox.ledger import FOLDER, Experiments, Ledger, write_plan
from jidad.blackbox.trial import report_on
from jidad.checks.draws import prior_draws
from jidad.display import Show
from jidad.emulation import fitting
from jidad.emulation.density import Elements
from jidad.emulation.emulator import Emulator
from jidad.emulation.learning import Calls, calls_of
from jidad.errors import JidadError, require_count, warn
from jidad.methods.catalogue import Settings
from jidad.methods.departures import Rows
from jidad.methods.objectives import Objective
from jidad.methods.progress import BAD_FIT, Spending
from jidad.methods.recipes import Recipe
from jidad.methods.sources import Source, Specimens, Stopped
from jidad.networks import Networks, Policy
from jidad.optimisation.ascent import State
from jidad.optimisation.budgets import Budget
from jidad.problem.history import Sample
from jidad.problem.problem import Problem
from jidad.problem.report import Report
from jidad.problem.simulators import Simulator
from jidad.problem.stages import Stages
from jidad.problem.standardising import fit_coordinates
from jidad.problem.targets import Wanted, fit_target
from jidad.runtime.keys import stream

# When each round begins, as a fraction of the budget; and the share of all calls made by its end.
# The first has random designs. The last, after training, is for the posterior and for the test.
_ROUNDS = ((0.0, 0.25), (0.12, 0.4), (0.3, 0.6), (0.55, 0.78), (1.0, 1.0))
_FEWEST = 40  # experiments
_MOST_NUMBERS = 12_000_000  # in all designs and outcomes, which are kept in memory
_MOST_CALLS = 2_000_000  # beyond which an emulator gains little
_CALLING_SHARE = 0.35  # of a budget of minutes, with no cap
_OVERHEAD = 3e-5, 3e-6  # our own seconds for a call: alone, and in a batch
_HEATS, _HEAT_SHARE = 3, 0.016  # for each policy of a contest; and the share of experiments in one
_MOST_TESTED = 1024  # experiments


class Emulation(Source):
    """Owns a black box's calls and its emulator, through one training run."""

    environment: Emulator
    calls: Spending
    adjective = "emulated "

    def __init__(
        self,
        simulator: Simulator,
        cap: int | None,
        workers: int | None,
        horizon: int,
        budget: Budget,
        mesh: Mesh | None,
    ) -> None:
        _require_possible(cap, horizon, budget, mesh)
        self.simulator, self.workers, self.budget = simulator, workers, budget
        self.model: Any = simulator.model
        self.calls = Spending(cap, (cap or 0) // horizon)
        self._fraction, self._latest = 0.0, 0  # of the budget; and the last round that is whole
        self._horizon, self._others = horizon, 0  # calls for a pilot and a target

    def suit(self, recipe: Recipe) -> Recipe:
        return recipe.replace(starts=1, replicas=1)  # a rough first emulator cannot rank starts

    def open(
        self,
        settings: Settings,
        wanted: Wanted,
        saved: Spending | None,
        folder: Callable[[], Path | None],
        show: Show,
    ) -> Report:
        """Makes the first round's calls, which are the trial run too."""
        model, cap, thetas = self.model, self.calls.cap, prior_draws(self.model)
        whole = fit_coordinates(model, thetas)[0]
        plain = callable(wanted) and targets.is_plain(wanted, targets.first_theta(model))
        target = fit_target(model, whole, thetas, None if plain else wanted)
        settings.use.require(target.offers(model, whole))  # these refusals cost no call
        self.settings, self.show = settings, show
        self._keys = jax.random.split(stream(settings.seed, "calls"), 4)
        stages = Stages.of(settings.horizon, settings.stages)
        self.caller = Caller(model, stages, self._keys[0], self.workers, cap=cap)
        parts = settings.seed, settings.horizon, model.design_space, self.caller.first_theta()
        limits, place = filter(None, [settings.stages, settings.spend]), folder()
        signature = hashlib.sha256(repr((*parts, *limits)).encode()).hexdigest()
        self.caller.ledger = Ledger(place, signature)
        self.caller.require_same_prior()
        # A contest's experiments are numbered apart, so that they shift none of the rounds.
        heats = Ledger(place and place / FOLDER, signature), None, SMALL_BLOCK
        heat_key = jax.random.fold_in(self._keys[0], 2**30)
        self.player = Caller(model, stages, heat_key, self.workers, *heats)
        if place:
            write_plan(place, cap, self.budget)
        if plain and callable(wanted):
            show(0.0, "calling the target's function")
            count, file = targets.calls_within(cap), place and place / FOLDER / "target.npz"
            self.count_in(count + 1)
            target = targets.fit_plain(model, whole, wanted, count, file)
            settings.use.require(target.offers(model, whole))
        self.calls = saved or self._planned()
        self._collect(0, None, lambda: False)
        report = report_on(self.simulator, self._made(0), self.caller.noise)
        return dataclasses.replace(report, problem=report.problem.replace(target=target))

    def count_in(self, calls: int) -> None:
        self._others += calls
        if (cap := self.calls.cap) and cap - self._others < _FEWEST * self._horizon:
            raise JidadError(
                f"The pilot and the target take {self._others:,} of the {cap:,} simulations, "
                f"which leaves too few for training. Allow {2 * cap:,}."
            )

    def make_room(self, problem: Problem, policies: int) -> None:
        """The first round has been made, and the later ones give up the share."""
        self.task = problem.task
        reserved = min(_HEATS * policies * self._heat, int(0.4 * self.calls.experiments))
        self.calls = dataclasses.replace(self.calls, reserved=reserved)

    def heat_size(self, wanted: int, policies: int, last: bool) -> int:
        count = min(wanted, self._heat)
        room = self.calls.reserved - self.calls.played - (0 if last else 3 * count)
        if self.calls.cap:  # calls that failed have been counted too
            room = min(room, (self.calls.cap - self._spent) // self.settings.horizon)
        return count if room >= policies * count else 0

    def play(self, key: PRNGKeyArray, policy: Policy, count: int) -> Sample:
        end = self.calls.played + count
        self._extend(self.player, end, policy, None, lambda: False)
        self.calls = dataclasses.replace(self.calls, played=end)
        return self._sample(self.player.ledger.first(end).rows(slice(-count, None)))

    def examples_for(
        self, key: PRNGKeyArray, problem: Problem, played: list[Sample], alone: bool, stop: Stopped
    ) -> Calls:
        index = max(self.calls.rounds, self._latest + 1)
        later = min(index + 2, len(_ROUNDS))  # so that two lessons make all that remain
        due = alone and played and index < later
        if due and self._collect(later - 1, Following(self.task, played[-1]), stop):
            self.calls = dataclasses.replace(self.calls, rounds=(index := later))
        made = [self._made(index - 1)]
        made += [self.player.ledger.first(self.calls.played)] if self.calls.played else []
        size = self.calls.experiments * self.settings.horizon
        return calls_of(problem, [self._sample(one) for one in made], size)

    def begin(self, problem: Problem, restore: Callable[[PyTree], PyTree] | None) -> None:
        self.task = task = problem.task
        elements = Elements.of(task, history_of(self._made(0), task).outcomes)
        network = fitting.untrained(self._keys[1], task, elements, self.model.stateful)
        self.environment = Emulator(self.model, restore(network) if restore else network)
        if not restore:
            self._learn(0)

    def refresh(self, fraction: float, state: State, stopped: Stopped) -> bool:
        """The next round: calls where the policy goes, and an emulator that has learnt of them."""
        self._fraction, index = fraction, self.calls.rounds
        due = index < len(_ROUNDS) - 1 and 1 > fraction >= _ROUNDS[index][0]
        if due and self._collect(index, state.networks.policy, stopped):
            self._learn(index)
        return due

    def finish(self, objective: Objective, networks: Networks, stopped: Stopped) -> Networks | None:
        """The last round: it tests the emulator, and finishes the posterior."""
        index, self._fraction = len(_ROUNDS) - 1, 1.0
        if not self._collect(index, networks.policy, stopped):
            return None
        made, self._latest = self._made(index), index
        last = max(len(made.made) - len(self._made(index - 1).made), 3)
        self._test(made.rows(slice(-min(last, _MOST_TESTED), None)))
        self.show(1.0, "finishing the posterior on real calls")
        history = jax.tree.map(np.float32, history_of(made, self.task))
        seen = np.where(made.lost.reshape(history.outcomes.shape), np.nan, history.outcomes)
        steps = min(len(seen) // 4 + 50, self._effort // 4)
        real = finishing.Real(made.theta, history, seen)
        networks = finishing.finish(self._keys[2], objective, networks, real, last, steps)
        self.show(1.0, self.calls.summary)
        return networks

    @property
    def weights(self) -> PyTree:
        return self.environment.network

    @property
    def examples(self) -> Specimens:
        made, block = self._made(self._latest), self.caller.block
        rows = np.arange(len(made.made))[-_MOST_TESTED:]
        detoured = Rows.of(self.settings.recipe, block, shuffled=True).is_detoured[rows % block]
        theta, history, _ = self._sample(made.rows(slice(-_MOST_TESTED, None)))
        return Specimens(theta, history, detoured | (rows < self._end(0)))

    @property
    def reserve(self) -> float:
        calls = (self._end(len(_ROUNDS) - 1) - self._end(len(_ROUNDS) - 2)) * self.settings.horizon
        calling = 0.0 if self.calls.cap else calls * self._cost(self.caller.pool.size)
        return calling + min(8.0, 15 * (self.budget.minutes or 0))

    def _planned(self) -> Spending:
        horizon, cap, caller = self.settings.horizon, self.calls.cap, self.caller
        # A batched simulator must get the same batches whatever its speed turns out to be.
        first = (
            min(128, cap // horizon // 4 if cap else 128) if self.model.batched else _FEWEST // 4
        )
        self._extend(caller, first, None, None, lambda: False)
        sample = caller.ledger.first(1)
        numbers = sample.designs[0, 0].size + sample.lost.shape[-1]
        most = min(_MOST_CALLS, _MOST_NUMBERS // numbers)
        if cap is not None:
            return Spending(cap, min(cap - self._others, most) // horizon)
        if minutes := self.budget.minutes:
            calls = 60 * minutes * _CALLING_SHARE / self._cost(caller.pool.size)
            calls = min(calls, 400_000 * minutes)
        else:  # the same number on any machine, unless calls are slow
            calls = min(
                20 * horizon * (self.budget.steps or 0), 4 ** int(math.log(120 / self._cost(1), 4))
            )
        if calls < 10 * _FEWEST * horizon and caller.ledger.pace > 0.01:
            warn(
                f"A call takes {caller.ledger.pace:.2g} s, so this budget has room for few, "
                "and the policy will be rough. Give simulations=, or more minutes or workers."
            )
        return Spending(None, max(int(min(calls, most)) // horizon, 4 * first))

    def _cost(self, workers: int) -> float:
        return self.caller.ledger.pace / workers + _OVERHEAD[self.model.batched]

    @property
    def _effort(self) -> int:
        """The most steps for one fit of the emulator."""
        minutes, steps = self.budget.minutes, self.budget.steps or 0
        return max(400, int(2500 * minutes) if minutes else steps // 2)

    def _end(self, index: int) -> int:
        total, reserved = self.calls.experiments, self.calls.reserved
        given_up = reserved * (_ROUNDS[index][1] - _ROUNDS[0][1]) / (1 - _ROUNDS[0][1])
        return int(total * _ROUNDS[index][1]) - math.ceil(given_up - 1e-6)

    @property
    def _heat(self) -> int:
        return int(np.clip(_HEAT_SHARE * self.calls.experiments, 2, 128))

    @property
    def _spent(self) -> int:
        return self.caller.ledger.spent + self.player.ledger.spent + self._others

    def _sample(self, made: Experiments) -> Sample:
        return Sample(made.theta, jax.tree.map(np.float32, history_of(made, self.task)), {})

    def _made(self, index: int) -> Experiments:
        return self.caller.ledger.first(self._end(index))

    def _collect(self, index: int, policy: Policy | None, stopped: Stopped) -> bool:
        recipe, end = self.settings.recipe, self._end(index)
        if index < len(_ROUNDS) - 1:  # the emulator must know the policy's surroundings too
            recipe = recipe.replace(slipped=0.4)
        return self._extend(self.caller, end, policy, recipe, stopped)

    def _extend(
        self, caller: Caller, end: int, policy: Policy | None, recipe: Any, stopped: Stopped
    ) -> bool:
        def watch(ledger: Ledger) -> bool:
            total = self.calls.experiments * self.settings.horizon
            self.show(
                self._fraction,
                f"simulating: {self._spent:,}{f' of {total:,}' * (total > 0)} calls",
            )
            return not stopped()

        began, ledger = time.monotonic(), self.caller.ledger
        if cap := self.calls.cap:
            caller.cap = cap - self._spent + caller.ledger.spent
        try:
            return caller.extend(end, policy, recipe, watch)
        finally:
            self.aside += time.monotonic() - began if self.calls.cap else 0.0
            self.calls = dataclasses.replace(self.calls, spent=self._spent, pace=ledger.pace)

    def _learn(self, index: int) -> None:
        made = self._made(index)
        self.show(self._fraction, f"fitting an emulator to {made.made.sum():,} calls")
        size = self._end(len(_ROUNDS) - 2)
        calls = fitting.as_examples(self.task, made.theta, history_of(made, self.task), size)
        steps = min(self._effort, 600 + int(made.made.sum()) // 5)
        key = jax.random.fold_in(self._keys[3], index)
        self.environment = Emulator(self.model, fitting.fitted(key, self.weights, calls, steps))
        self.calls = dataclasses.replace(self.calls, rounds=index + 1)

    def _test(self, unseen: Experiments) -> None:
        count = len(unseen.made)
        calls = fitting.as_examples(self.task, unseen.theta, history_of(unseen, self.task), count)
        gaps = np.asarray(fitting.misfit(self._keys[3], self.weights, calls))
        # Steps of one experiment share their parameters, and so count for less than their number.
        chance = 1.6 / math.sqrt(count * math.sqrt(self.task.horizon))
        self.calls = dataclasses.replace(self.calls, misfit=float(gaps.max()), by_chance=chance)
        if not gaps.max() < BAD_FIT + chance:
            warn(
                f"The emulator fits {self.task.outcome_columns[gaps.argmax()].name} badly: on "
                f"unseen calls, its probabilities were out by up to {gaps.max():.0%}. The "
                "policy may be poor, though evaluate and calibrate still tell the truth. Give it "
                "more simulations and minutes."
            )


def _require_possible(cap: int | None, horizon: int, budget: Budget, mesh: Mesh | None) -> None:
    if cap is not None:
        require_count("simulations", cap)
        if cap < _FEWEST * horizon:
            raise JidadError(
                f"{cap:,} calls make only {cap // horizon} experiments of {horizon} steps, and "
                f"training needs {_FEWEST}. Allow {_FEWEST * horizon:,} simulations or more."
            )
    if budget.schedule is not None:
        raise JidadError(
            "A schedule cannot repeat a run on a BlackBox. For a run that repeats exactly, give "
            "steps and simulations."
        )
    if mesh is not None or jax.process_count() > 1:
        raise JidadError(
            "A BlackBox trains on one device. Spread its calls instead, with workers or joblib."
        )
