"""Protocols: a trained policy, a list of designs or a rule in Python, all played alike."""

import abc
import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Generator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.bench import values
from jidad.errors import JidadError, describe
from jidad.live.forms import Forms, row_fault, steps_of
from jidad.networks import Policy
from jidad.planning.tables import designs_only, is_table, of_length, read_rows
from jidad.problem.history import History, Sample, Theta
from jidad.problem.model import BaseModel
from jidad.problem.purses import lengths
from jidad.problem.simulators import Simulator
from jidad.problem.spaces import DesignSpace, Past, remember
from jidad.problem.task import Task
from jidad.rollouts import batches
from jidad.rollouts.experimenters import Experimenter
from jidad.runtime.compiling import LEAST_EFFORT, jit

# It yields each step's designs for all the experiments, and is sent what was used and seen.
Choices = Generator[Any, History, None]


class Played(NamedTuple):
    """A protocol's experiments, with the task that has its length and its stages."""

    task: Task
    sample: Sample

    @property
    def steps(self) -> np.ndarray:
        """How many steps of each experiment count."""
        return lengths(self.task, self.sample.history.designs)


@dataclasses.dataclass(frozen=True)
class Protocol(abc.ABC):
    """A way to choose designs."""

    task: Task

    def play(self, key: PRNGKeyArray, simulator: Simulator, thetas: Theta) -> Played:
        """An experiment on each of `thetas`."""
        key, own_key = jax.random.split(key)
        thetas, take = simulator.side_by_side(key, self.task, thetas)
        choices, rows = self._choices(own_key, thetas), list[Any]([None])
        for step in range(self.task.horizon):
            designs = np.asarray(choices.send(rows[-1]))
            rows.append(History(designs, take(step, designs)))
        history = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *rows[1:])
        return Played(self.task, Sample(thetas, history, {}))

    @abc.abstractmethod
    def _choices(self, key: PRNGKeyArray, thetas: Theta) -> Choices: ...


@dataclasses.dataclass(frozen=True)
class Trained(Protocol):
    policy: Policy

    def _choices(self, key: PRNGKeyArray, thetas: Theta) -> Choices:
        keys, hands, policy = jax.random.split(key, _count(thetas)), Experimenter(), self.policy
        memories = batches.begin(policy, keys, thetas)
        for step in range(self.task.horizon):
            rows = yield batches.design(policy, keys, step, memories, hands)
            memories = batches.observe(policy, step, memories, rows, hands)


@dataclasses.dataclass(frozen=True)
class Series(Protocol):
    """`designs` has steps leading, and then experiments if they differ."""

    designs: np.ndarray

    def _choices(self, key: PRNGKeyArray, thetas: Theta) -> Choices:
        for designs in self.designs:
            yield np.broadcast_to(designs, (_count(thetas), *self.task.design_space.shape))


@dataclasses.dataclass(frozen=True)
class Rule(Protocol):
    name: str
    function: Callable[..., Any]

    def _choices(self, key: PRNGKeyArray, thetas: Theta) -> Choices:
        task, count, forms = self.task, _count(thetas), Forms(self.task)
        space, size = task.design_space, len(task.design_columns)
        past, table = _origins(space, task.horizon, count), np.zeros((count, 0, self._width))
        known = self._known(thetas)
        for step in range(task.horizon):
            seen = table.copy()
            seen[:, task.stages.start[step] :, size:] = np.nan
            # The forms of many steps serve as well for many experiments.
            every = forms.history(list(seen.reshape(-1, self._width)))
            every = jax.tree.map(lambda a, t=step: a.reshape(count, t, *a.shape[1:]), every)
            asked = [self._asked(_row(every, i), known(i), step) for i in range(count)]
            designs, past = _allowed(space, np.reshape(asked, (count, *space.shape)), past)
            used, outcomes = yield designs
            row = np.hstack([space.exact(used).reshape(count, -1), outcomes.reshape(count, -1)])
            table = np.concatenate([table, row[:, None]], axis=1)

    @property
    def _width(self) -> int:
        return len(self.task.design_columns + self.task.outcome_columns)

    @functools.cached_property
    def _shapes(self) -> dict[Any, tuple[int, ...]]:
        return {name: part.shape for name, part in self.task.design_space.entries.items()}

    def _known(self, thetas: Theta) -> Callable[[int], dict[str, Any]]:
        """Any further argument of the function, for each experiment."""
        if not self.task.known or "known" not in inspect.signature(self.function).parameters:
            return lambda index: {}
        known = self.task.known.assemble(lambda block: np.asarray(block.of(thetas)))
        return lambda index: {"known": _row(known, index)}

    def _asked(self, history: History, known: dict[str, Any], step: int) -> list[float]:
        place = f"The rule {self.name!r}, at step {step + 1},"
        if self.task.stages.place[step]:
            place += " where the outcomes of the stage in hand are not known and so are NaN,"
        try:
            design = self.function(history, **known)
        except Exception as error:  # the user's own code, which may raise anything
            raise JidadError(
                f"{place} failed. It gets a History, which is empty at first, and returns one "
                f"design.\n{describe(error)}"
            ) from error
        try:
            numbers = values.design_values(design, self._shapes, self.task.design_columns)
        except JidadError as error:
            raise JidadError(f"{place} gave {design!r}. {error}") from None
        if not all(map(np.isfinite, numbers)):
            raise JidadError(f"{place} gave {design!r}. It must give finite numbers.")
        return numbers


def protocols_for(task: Task, against: Any, rule_steps: int | None = None) -> dict[str, Protocol]:
    """The protocols that a user states, by name. One alone need have none."""
    named = {} if against is None else against
    named = named if isinstance(named, Mapping) else {"protocol": named}
    return {str(name): _protocol(task, str(name), one, rule_steps) for name, one in named.items()}


def play_all(
    key: PRNGKeyArray, simulator: Simulator, protocols: Mapping[str, Protocol], count: int
) -> dict[str, Played]:
    """So many experiments by each protocol, on the same parameters."""
    # Bulky policies take a few experiments at a time, and draw the same thetas from one key.
    played = {
        name: Played(one.task, simulator.experiments(key, one.policy, count))
        for name, one in protocols.items()
        if isinstance(one, Trained) and one.policy.bulky
    }
    first = next(iter(played.values()), None)
    thetas = first.sample.theta if first else drawn_thetas(key, simulator.model, count)
    key = jax.random.fold_in(key, 2**30)
    return {n: played.get(n) or one.play(key, simulator, thetas) for n, one in protocols.items()}


def drawn_thetas(key: PRNGKeyArray, model: BaseModel, count: int) -> Theta:
    return jax.device_get(_drawn(key, model, count))


@functools.partial(jit, static_argnums=2, options=LEAST_EFFORT)
def _drawn(key: PRNGKeyArray, model: BaseModel, count: int) -> Theta:
    return model.sample_thetas(key, count)


def _protocol(task: Task, name: str, given: Any, rule_steps: int | None) -> Protocol:
    if isinstance(given, Policy):
        return Trained(given.task, given)
    if callable(given):
        task.design_space.require_room(steps := rule_steps or task.horizon)
        return Rule(of_length(task, steps), name, given)
    try:
        own, designs = _listed(task, given)
    except JidadError as error:
        raise JidadError(f"Protocol {name!r}: {error}") from None
    return Series(own, np.reshape(designs, (own.horizon, *task.design_space.shape)))


def _listed(task: Task, given: Any) -> tuple[Task, list[np.ndarray]]:
    bare, sizes = designs_only(task), tuple[int, ...]()
    if is_table(given):
        rows, sizes, _ = read_rows(bare, given)
    else:
        shapes = {name: part.shape for name, part in task.design_space.entries.items()}
        given, rows = given.designs if isinstance(given, History) else given, []
        for design in steps_of("designs", list(given) if isinstance(given, range) else given):
            rows.append(np.array(values.design_values(design, shapes, task.design_columns)))
            if fault := row_fault(bare, rows[-1], rows[:-1]):
                raise JidadError(f"step {len(rows)}, {fault[0].name}: {fault[1]}.")
    if not rows:
        where = f" in {given}" if isinstance(given, str | os.PathLike) else ""
        raise JidadError(f"there is no design{where}. List one for each step.")
    return of_length(task, len(rows), sizes), rows


def _count(thetas: Theta) -> int:
    return len(jax.tree.leaves(thetas)[0])


def _row(tree: Any, index: int) -> Any:
    """`jax.tree.map` would take longer than most rules do."""
    if isinstance(tree, History):
        return History(_row(tree.designs, index), _row(tree.outcomes, index))
    return {n: a[index] for n, a in tree.items()} if isinstance(tree, dict) else tree[index]


@functools.partial(jit, static_argnums=(0, 1, 2), options=LEAST_EFFORT)
def _origins(space: DesignSpace, horizon: int, count: int) -> Past:
    return jax.vmap(lambda: space.origin(horizon), axis_size=count)()


@functools.partial(jit, static_argnums=0, options=LEAST_EFFORT)
def _allowed(space: DesignSpace, asked: Array, pasts: Past) -> tuple[Array, Past]:
    def one(asked: Array, past: Past) -> tuple[Array, Past]:
        design = space.nearest(asked, past)
        return design, remember(past, design)

    return jax.vmap(one)(asked, pasts)
