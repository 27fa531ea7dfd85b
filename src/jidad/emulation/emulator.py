"""A network that stands in for a simulator: it draws outcomes, and gives their likelihood."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from jidad.emulation.density import Density, Elements
from jidad.networks import Recurrent
from jidad.problem.coordinates import Coordinates
from jidad.problem.history import History, Theta
from jidad.problem.model import BaseModel
from jidad.problem.spaces import DesignSpace, Past, remember
from jidad.problem.stages import in_stage
from jidad.problem.task import Task

_WIDTH, _STATE = 48, 32


class Hidden(NamedTuple):
    """What stands in for the simulator's own state."""

    past: Past
    summary: Array  # of the history so far


class Network(nnx.Module):
    """The distribution of each outcome, given theta, the design and, with state, all before."""

    def __init__(self, task: Task, elements: Elements, stateful: bool, rngs: nnx.Rngs) -> None:
        self.task, self.stateful = task, stateful
        z, known = jnp.zeros(task.coordinates.size), jnp.zeros(sum(c.size for c in task.given))
        example = task.design_space.example()
        size = jax.eval_shape(lambda: self.inputs(z, known, example, self.start())).size
        self.density = Density(size, _WIDTH, elements, rngs=rngs)
        pair = size - _STATE + len(elements.rows)
        self.cell = Recurrent(pair, [_WIDTH], _STATE, rngs=rngs) if stateful else None

    def start(self) -> Hidden:
        past = self.task.design_space.origin(self.task.horizon if self.stateful else 1)
        return Hidden(past, jnp.zeros(_STATE * self.stateful, jnp.float32))

    def inputs(self, z: Array, known: Array, design: Array, state: Hidden) -> Array:
        task = self.task
        parts = [
            task.coordinates.features(z),
            *(part.features(own) for part, own in parts_of(task, known)),
            task.design_space.features(design, state.past),
            state.summary,
        ]
        return jnp.concatenate(parts).astype(jnp.float32)

    def after(self, state: Hidden, inputs: Array, design: Array, outcome: Array) -> Hidden:
        if self.cell is None:
            return state
        pair = jnp.append(inputs[:-_STATE], self.density.elements.stacked.to_view(outcome)) / 3
        return Hidden(remember(state.past, design), self.cell.update(state.summary, pair))

    def every_input(self, z: Array, known: Array, history: History) -> Array:
        """The inputs at each step of a history whose outcomes are flat; see `encode_steps`."""
        if self.cell is None:
            return jax.vmap(self.inputs, (None, 0, 0, None))(z, known, history[0], self.start())

        def advance(state: Hidden, step: tuple[Array, History]) -> tuple[Hidden, Array]:
            known, row = step
            inputs = self.inputs(z, known, row.designs, state)
            return self.after(state, inputs, *row), inputs

        return jax.lax.scan(advance, self.start(), (known, history))[1]

    def log_probs(self, z: Array, known: Array, history: History) -> Array:
        return jax.vmap(self.density.log_prob)(self.every_input(z, known, history), history[1])


@dataclasses.dataclass(frozen=True)
class Surrogate:
    """An `Environment` with a model's prior and designs, and weights in place of its simulator.

    These are an argument of whatever uses it, so better ones need no new compilation.
    """

    model: BaseModel

    @property
    def design_space(self) -> DesignSpace:
        return self.model.design_space

    @property
    def per_stage(self) -> Sequence[str]:
        return self.model.per_stage

    def sample_theta(self, key: PRNGKeyArray) -> Theta:
        return self.model.sample_theta(key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Emulator(Surrogate):
    """Its simulator is a `Network`."""

    network: Network

    def reset(self, key: PRNGKeyArray, theta: Theta) -> Hidden:
        return self.network.start()

    def advance(
        self, key: PRNGKeyArray, theta: Theta, design: Array, state: Hidden
    ) -> tuple[Array, Hidden]:
        network = self.network
        inputs = network.inputs(*encode(network.task, theta), design, state)
        outcome = network.density.sample(key, inputs)
        later = network.after(state, inputs, design, outcome)
        return outcome.reshape(network.task.outcome_shape), later

    def log_likelihood_terms(self, history: History, theta: Theta) -> Array:
        flat = history._replace(outcomes=history.outcomes.reshape(len(history.outcomes), -1))
        return self.network.log_probs(*encode_steps(self.network.task, theta), flat)


def encode(task: Task, theta: Theta) -> tuple[Array, Array]:
    """One stage's theta as z: the unknowns, and all of `task.given` end to end."""
    given = [part.encode(theta) for part in task.given]
    return task.coordinates.encode(theta), jnp.concatenate([jnp.zeros(0, jnp.float32), *given])


def encode_steps(task: Task, theta: Theta) -> tuple[Array, Array]:
    """`encode` for a whole experiment's theta, with what is given at each step."""
    names = [block.name for block in task.shared.blocks] if task.shared else []
    given = jax.vmap(lambda stage: encode(task, in_stage(theta, names, stage))[1])
    return task.coordinates.encode(theta), given(jnp.asarray(task.stages.index))


def parts_of(task: Task, given: Array) -> Iterator[tuple[Coordinates, Array]]:
    """Each of `task.given`, with its stretch of the first axis."""
    start = 0
    for part in task.given:
        yield part, given[start : (start := start + part.size)]
