"""Experiments on a plain simulator: a batch of them takes each step together."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.blackbox import forms
from jidad.blackbox.ledger import Experiments, Ledger
from jidad.blackbox.noise import NoiseCheck
from jidad.blackbox.pool import Workers
from jidad.blackbox.targets import plain_row
from jidad.blackbox.worker import Call, Functions, Result
from jidad.errors import JidadError, ModelError
from jidad.methods.departures import Rows
from jidad.methods.recipes import Recipe
from jidad.networks import Policy
from jidad.problem.history import History, Theta
from jidad.problem.model import BaseModel
from jidad.problem.simulators import Take
from jidad.problem.stages import Stages, by_stage, in_stage
from jidad.problem.task import Task
from jidad.problem.validity import show
from jidad.rollouts import batches
from jidad.rollouts.experimenters import Experimenter
from jidad.runtime.compiling import QUICK_TO_COMPILE, jit

# Experiment n is row n % _BLOCK of its block, and a batched simulator gets whole groups. So nothing
# but time depends on how many experiments are run at once, or on the number of workers.
_BLOCK, _GROUP = 512, 128
SMALL_BLOCK = 8  # for a bulky policy, since it takes every step for a whole block
_CROWDED = 6  # one in this many random experiments keeps near the ends of the design space
_BATCH_SECONDS = 5.0
_MOST_COMPARED = 16  # blocks
_UNREACHED = 2**32  # the number of no experiment

Watch = Callable[[Ledger], bool]  # is told of each batch, and says whether to go on


class _Spent(Exception):
    """Calls that were repeated after a crash have left no room for the next."""


class _Block(NamedTuple):
    theta: Theta
    designs: Any  # random ones, for when there is no policy
    keys: Array


@dataclasses.dataclass
class Caller:
    """Runs numbered experiments on a `BlackBox`, and adds them to a ledger, within any `cap`."""

    model: Any
    stages: Stages
    key: PRNGKeyArray
    workers: int | None = None
    ledger: Ledger = dataclasses.field(default_factory=Ledger)
    cap: int | None = None
    block: int = _BLOCK

    def __post_init__(self) -> None:
        self.horizon = len(self.stages.index)
        model, seed = self.model, tuple(np.asarray(jax.random.key_data(self.key)).tolist())
        functions = Functions(model.simulate, model.initial_state, model.timeout, seed)
        self.pool, self.noise = Workers(functions, self.workers), NoiseCheck()

    def extend(
        self,
        count: int,
        policy: Policy | None = None,
        recipe: Recipe | None = None,
        watch: Watch = lambda ledger: True,
    ) -> bool:
        """Runs experiments until the ledger has `count`, or the cap allows no more.

        It returns false if `watch` stopped it short.

        Args:
            count: how many there should be in all.
            policy: chooses their designs; without one they are random.
            recipe: gives the shares of them that depart from the policy; without one, none does.
            watch: is told of each batch, and may stop the rest.
        """
        most = max(8 * self.pool.size, (count - self.ledger.count) // 4)
        while (start := self.ledger.count) < count:
            size = self.pool.size
            if self.model.batched:
                size = _GROUP * size if self.ledger.pace > 1e-4 or not start else _BLOCK
                size -= start % _GROUP
            elif start:
                affordable = _BATCH_SECONDS / (self.horizon * self.ledger.pace + 1e-9)
                size = min(size * max(1, int(affordable)), most, 8 * start)
            end = min(count, start + size, self.block * (start // self.block + 1))
            if self.ledger.unfinished:
                end = start + len(self.ledger.unfinished.made)
            elif self.cap is not None:
                end = min(end, start + (self.cap - self.ledger.spent) // self.horizon)
            try:
                if end == start:
                    return True
                self._run(start, end, policy, recipe)
            except _Spent:
                return True
            if not watch(self.ledger):
                break
        return self.ledger.count >= count

    def follow(self, thetas: Theta, designs: np.ndarray) -> Experiments:
        """An experiment for each of `thetas`, all with the same designs. They are not kept."""
        size = len(jax.tree.leaves(thetas)[0])
        wave = _Wave(self, 0, self._by_stage(thetas), size)
        for step, design in enumerate(designs):
            wave.take(step, np.stack([design] * size))
        return wave.result(None)

    def side_by_side(self, task: Task, thetas: Theta) -> tuple[Theta, Take]:
        """See `Simulator.side_by_side`. The experiments are not kept."""
        wave = _Wave(self, 0, self._by_stage(thetas), len(jax.tree.leaves(thetas)[0]))

        def take(step: int, designs: np.ndarray) -> np.ndarray:
            wave.take(step, designs)
            outcomes = np.float32(wave.last(task))
            wave.outcomes.clear()
            return np.asarray(outcomes)

        return wave.theta, take

    def lead(self, theta: Theta, policy: Policy) -> Experiments:
        """One experiment under a policy, for a given theta. It is not kept."""
        thetas = self._by_stage(jax.tree.map(lambda leaf: np.asarray(leaf)[None], theta))
        keys, hands, wave = self.key[None], Experimenter(), _Wave(self, 0, thetas, 1)
        memory = batches.begin(policy, keys, thetas)
        for step in range(self.horizon):
            designs = batches.design(policy, keys, step, memory, hands)
            wave.take(step, np.asarray(designs))
            memory = batches.observe(
                policy, step, memory, History(designs, wave.last(policy.task)), hands
            )
        return wave.result(None)

    def first_theta(self) -> Theta:
        theta = _draw(self.model, self.stages, self.block, self.key, 0).theta
        return jax.tree.map(lambda leaf: np.asarray(leaf[0]), theta)

    def require_same_prior(self) -> None:
        """Refuses a ledger whose parameters are not those that the model would now draw."""
        if not (count := self.ledger.count):
            return
        indices = range(min(-(-count // self.block), _MOST_COMPARED))
        blocks = [_draw(self.model, self.stages, self.block, self.key, i).theta for i in indices]
        drawn = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)
        stored = self.ledger.first(len(indices) * self.block).theta
        for new, old in zip(jax.tree.leaves(drawn), jax.tree.leaves(stored), strict=True):
            # Another machine may round otherwise.
            if np.isclose(new, old, rtol=1e-3, atol=1e-4 * old.std()).mean() < 0.999:
                raise JidadError(
                    "The stored calls were made with another prior, or other odds of the rivals. "
                    "Resume with the run's own, or train into another folder."
                )

    def _by_stage(self, thetas: Theta) -> Theta:
        if self.model.per_stage:
            keys = jax.random.split(self.key, len(jax.tree.leaves(thetas)[0]))
            thetas = _each_by_stage(self.model, self.stages, keys, thetas)
        return jax.device_get(thetas)

    def _run(self, start: int, end: int, policy: Policy | None, recipe: Recipe | None) -> None:
        model, index, size = self.model, start // self.block, end - start
        block = _draw(model, self.stages, self.block, self.key, index)
        rows = slice(start % self.block, None)
        theta = jax.tree.map(lambda leaf: np.asarray(leaf)[rows][:size], block.theta)
        random, lost = np.asarray(block.designs), None
        if policy is not None:
            hands, lost = _experimenters(block.keys, policy.task, recipe)
            memory = batches.begin(policy, block.keys, block.theta)
        wave = _Wave(self, start, theta, size, self.ledger.unfinished)
        try:
            for step in range(self.horizon):
                if policy is None:
                    wave.take(step, random[rows, step][:size])
                    continue
                designs = np.array(batches.design(policy, block.keys, step, memory, hands))
                wave.take(step, designs[rows][:size])
                designs[rows][:size] = wave.designs[:, step]
                outcomes = np.zeros((self.block, *policy.task.outcome_shape))
                outcomes[rows][:size] = wave.last(policy.task)
                memory = batches.observe(policy, step, memory, History(designs, outcomes), hands)
            self.noise.fresh |= wave.drew
            if policy is None and not (self.noise.fresh or self.noise.settled):
                self._repeat(wave)
        finally:
            batch = wave.result(None if lost is None else np.asarray(lost)[rows])
            if (earlier := wave.earlier) and earlier.made.sum() > batch.made.sum():
                batch = earlier._replace(spent=batch.spent)
            if batch.spent.any():
                self.ledger.add(batch)

    def _repeat(self, wave: "_Wave") -> None:
        """Makes the calls of a batch again with other generators, if the cap has room."""
        if wave.room < 8 * wave.spent.sum():
            return
        again = _Wave(self, wave.start + _UNREACHED, wave.theta, wave.size)
        try:
            for step in range(self.horizon):
                again.take(step, wave.designs[:, step])
        finally:
            wave.spent += again.spent
        self.noise.compare(wave.result(None), again.result(None))


class _Wave:
    """The calls of one batch of experiments, step by step.

    Calls that an `earlier` attempt made are used again, with their designs. A state is not kept,
    so with one that holds only for whole experiments.
    """

    def __init__(
        self,
        caller: Caller,
        start: int,
        theta: Theta,
        size: int,
        earlier: Experiments | None = None,
    ) -> None:
        self.earlier, self.drew = earlier, False
        self.caller, self.start, self.theta, self.size = caller, start, theta, size
        self.space, horizon = caller.model.design_space, caller.horizon
        self.rows: list[Any] = list(range(size))
        if caller.model.batched:
            edges = [0, *range(_GROUP - start % _GROUP, size, _GROUP), size]
            self.rows = [slice(*pair) for pair in itertools.pairwise(edges)]
        self.states: list[Any] = [None] * len(self.rows)
        self.designs = np.broadcast_to(self.space.example(), (size, horizon, *self.space.shape))
        self.designs = self.designs.astype(float)
        self.outcomes: list[tuple[int, Any, dict[str, np.ndarray]]] = []
        self.made, self.spent, self.seconds = *np.zeros((2, size), int), np.zeros(size)
        self.spent += earlier.spent if earlier else 0
        self.room = (
            math.inf if caller.cap is None else caller.cap - caller.ledger.spent + self.spent.sum()
        )
        sample = caller.ledger.sample
        self.shapes = sample and {n: _look(a, 2) for n, a in sample.outcomes.items()}

    def take(self, step: int, designs: np.ndarray) -> None:
        space, pool = self.space, self.caller.pool
        self.designs[:, step] = np.clip(space.exact(designs), space.low, space.high)
        results = [self._recalled(step, row) for row in self.rows]
        wanted = [i for i, result in enumerate(results) if result is None]
        cost = np.zeros(self.size, int)
        for i in wanted:
            cost[self.rows[i]] = 1
        if (room := self.room - self.spent.sum()) < cost.sum():
            raise _Spent
        calls, failure = [self._call(step, self.rows[i], self.states[i]) for i in wanted], None
        made, repeated = (
            pool.run(calls, may_repeat=room >= 2 * cost.sum()) if calls else ([], False)
        )
        self.spent += cost * repeated
        for i, result in zip(wanted, made, strict=True):
            results[i] = result
            self.spent[self.rows[i]] += result is not None
        # The very first calls may import or compile, which says nothing of the pace.
        timed = self.start > 0 or step > 0 or self.caller.horizon == 1
        for i, (row, result) in enumerate(zip(self.rows, results, strict=True)):
            if result is None:
                continue
            if fault := result.fault or self._misfit(row, result):
                failure = failure or self._failure(step, row, result.row, fault)
                continue
            self.made[row] += 1
            self.seconds[row] += timed * result.seconds / np.size(self.made[row])
            self.states[i], self.drew = result.state, self.drew or result.drew
            self.outcomes.append((step, row, result.outcome))
        if failure:
            raise failure

    def last(self, task: Task) -> np.ndarray:
        """The outcomes of the step just taken, as networks read them."""
        join = np.concatenate if self.caller.model.batched else np.stack
        latest = [outcome for _, _, outcome in self.outcomes[-len(self.rows) :]]
        arrays = {name: join([one[name] for one in latest])[:, None] for name in latest[0]}
        return forms.packed(arrays, task.form, task.outcome_columns)[:, 0]

    def result(self, lost: Any) -> Experiments:
        outcomes, leading = {}, self.designs.shape[:2]
        for name, (shape, _) in (self.shapes or {}).items() if self.outcomes else ():
            dtype = np.result_type(*{one[name].dtype for _, _, one in self.outcomes})
            outcomes[name] = np.zeros(leading + shape, dtype)
            for step, row, one in self.outcomes:
                outcomes[name][row, step] = one[name]
        width = sum(math.prod(shape) for shape, _ in (self.shapes or {}).values())
        marks = np.zeros((*leading, width), bool)
        marks = marks if lost is None else lost[: self.size].reshape(marks.shape)
        parts = self.made, marks, self.spent, self.seconds
        return Experiments(self.theta, self.designs, outcomes, *parts)

    def _recalled(self, step: int, row: Any) -> Result | None:
        earlier, caller = self.earlier, self.caller
        needed = caller.horizon if caller.model.stateful else step + 1
        if earlier is None or np.min(earlier.made[row]) < needed:
            return None
        self.designs[row, step] = earlier.designs[row, step]
        outcome = {name: np.array(array[row, step]) for name, array in earlier.outcomes.items()}
        seconds = float(np.sum(earlier.seconds[row] / earlier.made[row]))
        return Result(outcome, seconds=seconds, drew=True)

    def _call(self, step: int, row: Any, state: Any) -> Call:
        first = row.start if isinstance(row, slice) else row
        number = (self.start + first) * self.caller.horizon + step
        design = self.space.for_user(self.designs[row, step])
        design = design[()] if isinstance(design, np.ndarray) else design
        ends = step == 0, step + 1 == self.caller.horizon
        return Call(number, plain_row(self._theta_at(step), row), design, state, *ends)

    def _theta_at(self, step: int) -> Theta:
        stage = np.s_[:, self.caller.stages.index[step]]
        return in_stage(self.theta, self.caller.model.per_stage, stage)

    def _misfit(self, row: Any, result: Result) -> str | None:
        batched = isinstance(row, slice)
        lengths = {array.shape[:1] for array in result.outcome.values()}
        if batched and lengths != {(size := row.stop - row.start,)}:
            return f"returned no outcome for each of a batch of {size}, as batched=True promises"
        shapes = {name: _look(array, int(batched)) for name, array in result.outcome.items()}
        self.shapes = self.shapes or shapes
        if shapes != self.shapes:
            return f"returned an outcome of the form {shapes}, after one of {self.shapes}"
        return None

    def _failure(self, step: int, row: Any, within: int, fault: str) -> ModelError:
        batched = isinstance(row, slice)
        index = min(row.start + within, row.stop - 1) if batched else row
        theta = jax.tree.map(show, plain_row(self._theta_at(step), index))
        design = jax.tree.map(show, self.space.for_user(self.designs[index, step]))
        where = "in a batch that has" if batched else "with"
        cause, _, place = fault.partition("\n")
        return ModelError(
            f"The simulator {cause}, {where} theta = {theta} and design = {design} (step "
            f"{step + 1}). Mend it, or narrow the prior or the design space: dropping such calls "
            "would bias every bound. If the run has a folder, the calls made so far are kept "
            f"there, and resuming uses them.\n{place}".strip()
        )


def _look(array: np.ndarray, leading: int) -> tuple[tuple[int, ...], str]:
    return array.shape[leading:], "text" if array.dtype.kind == "U" else "numbers"


@functools.partial(jit, static_argnums=(0, 1, 2), options=QUICK_TO_COMPILE)
def _draw(model: BaseModel, stages: Stages, size: int, key: PRNGKeyArray, index: int) -> _Block:
    theta_keys, design_keys, keys = jax.random.split(jax.random.fold_in(key, index), (3, size))
    space, horizon = model.design_space, len(stages.index)

    def random_designs(key: PRNGKeyArray, crowded: Array) -> Array:
        """People often measure at the very ends of a range, where even draws never fall."""
        logits = jax.random.uniform(key, (horizon, *space.shape), minval=-10, maxval=10)
        return jnp.where(crowded, space.at(jax.nn.sigmoid(logits)), space.sample(key, horizon))

    designs = jax.vmap(random_designs)(design_keys, np.arange(size) % _CROWDED == _CROWDED - 1)
    thetas = _each_by_stage(model, stages, theta_keys, jax.vmap(model.sample_theta)(theta_keys))
    return _Block(thetas, designs, keys)


def _each_by_stage(model: BaseModel, stages: Stages, keys: Array, thetas: Theta) -> Theta:
    def one(key: PRNGKeyArray, theta: Theta) -> Theta:
        return by_stage(jax.random.fold_in(key, 2**30), model, theta, stages)

    return jax.vmap(one)(keys, thetas)


@functools.partial(jit, static_argnums=(1, 2), options=QUICK_TO_COMPILE)
def _experimenters(keys: Array, task: Task, recipe: Recipe | None) -> tuple[Experimenter, Array]:
    """Those of a block, and the readings that each will lose."""
    hands, zeros = Experimenter(), jnp.zeros((task.horizon, *task.outcome_shape))
    if recipe is not None:
        hands = Rows.of(recipe, len(keys), shuffled=True).wrap(hands, keys, task)

    def lost(hands: Experimenter) -> Array:
        return jnp.isnan(jax.vmap(hands.read)(jnp.arange(task.horizon), zeros)[1])

    return hands, jax.vmap(lost, axis_size=len(keys))(hands)
