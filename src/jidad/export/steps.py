"""A live experiment as functions of flat float32 arrays, which is what ONNX files hold."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.beliefs.policy import BeliefPolicy
from jidad.emulation.gaussians import choose
from jidad.export.drawing import draw, tabulate
from jidad.export.graph import Shape
from jidad.live.kernel import Carry, advance, begin
from jidad.live.novelty import Watch
from jidad.networks import Memory, Networks
from jidad.networks.reader import informed
from jidad.problem.columns import Column
from jidad.problem.coordinates import Coordinates
from jidad.problem.outcomes import limit_arrays

DRAWS = 2000  # from one call of the posterior's graph


class Position(NamedTuple):
    carry: Carry
    others: tuple[Memory, ...]  # those of any further heads' own readers


class Steps:
    """The functions that are exported, with the shapes of their inputs."""

    def __init__(self, networks: Networks, reference: Watch, key: PRNGKeyArray) -> None:
        self.networks, self.reference, self.key = networks, reference, key
        self.task = networks.policy.task
        # A belief is its own posterior.
        self.known, self._likelihood = self.task.known_columns, networks.policy.belief_likelihood
        self._heads = networks.heads
        carried = networks.policy.reader, networks.own_reader
        self._readers = [h.reader for h in self._heads if h.reader and h.reader not in carried]
        with jax.enable_x64(False):
            self._like = jax.eval_shape(self._begin, np.ones(len(self.known), np.float32))
        self.state_size = sum(leaf.size for leaf in jax.tree.leaves(self._like))

    @property
    def inputs(self) -> dict[str, dict[str, Shape]]:
        """Those of each function that this run needs, by the function's name."""
        task, state = self.task, {"state": (self.state_size,)}
        row = {"design": (len(task.design_columns),), "outcome": (len(task.outcome_columns),)}
        inputs: dict[str, dict[str, Shape]] = {"policy": {**state, **row}}
        if self.known:
            inputs["start"] = {"known": (len(self.known),)}
        if self.parameters:
            width = 1 if self._likelihood else sum(part.size + 1 for part in self._parts)
            inputs["posterior"] = {**state, "noise": (DRAWS, width)}
        return inputs

    @property
    def parameters(self) -> list[tuple[Column, Coordinates]]:
        """The columns of the posterior's draws, each with the coordinates that it comes from."""
        found = {c.name: (c, part) for part in self._parts for c in _given_by(part)}
        return list(found.values())

    def start(self, known: Array) -> dict[str, Array]:
        state = self._begin(known)
        return {"first_state": _flatten(state), "first_design": state.carry.plan.ravel()}

    def policy(self, state: Array, design: Array, outcome: Array) -> dict[str, Array]:
        task, (carry, others) = self.task, self._unflatten(state)
        low, high = limit_arrays(task.outcome_columns)
        if np.isfinite([low, high]).any():  # comparisons leave the NaN of a lost reading as it is
            outcome = jnp.where(outcome < low, low, jnp.where(outcome > high, high, outcome))
        row = design.reshape(task.design_space.shape), outcome.reshape(task.outcome_shape)
        carry, flags = advance(self.networks, self.reference, carry, *row)
        others = tuple(r.observe(m, *row) for r, m in zip(self._readers, others, strict=True))
        return {
            "next_state": _flatten(Position(carry, others)),
            "next_design": carry.plan.ravel(),
            "unusual": flags.astype(jnp.float32),
        }

    def posterior(self, state: Array, noise: Array) -> dict[str, Array]:
        position, columns = self._unflatten(state), {}
        drawn = self._from_belief if self._likelihood else self._from_heads
        for coordinates, z in zip(self._parts, drawn(position, noise), strict=True):
            names = [column.name for column in coordinates.columns]
            table = dict(zip(names, tabulate(coordinates, z).T, strict=True))
            for column in _given_by(coordinates):
                applies = table[column.given[0]] == column.given[1] if column.given else True
                columns[column.name] = jnp.where(applies, table[column.name], jnp.nan)
        return {"draws": jnp.stack(list(columns.values()), axis=1)}

    @property
    def _parts(self) -> list[Coordinates]:
        """What the posterior is of. A target comes last, since its own is the sharper."""
        if self._likelihood:
            return [
                self.task.coordinates,
                *[self.task.target.coordinates] * self.task.target.derived,
            ]
        return [head.target.coordinates for head in self._heads if head.posterior]

    def _from_heads(self, position: Position, noise: Array) -> Iterator[Array]:
        (carry, others), used = position, 0
        readers = self.networks.policy.reader, self.networks.own_reader, *self._readers
        memories: Any = carry.memory, carry.read, *others
        for head in self._heads:
            if head.posterior and head.reader:
                summary = head.reader.summarise(memories[readers.index(head.reader)])
                own = noise[:, used : (used := used + head.target.coordinates.size + 1)]
                yield draw(head.posterior(summary), own)

    def _from_belief(self, position: Position, noise: Array) -> Iterator[Array]:
        memory, shares = position.carry.memory, (1 + jax.lax.erf(noise[:, 0] * 0.5**0.5)) / 2
        draws = cast(BeliefPolicy, self.networks.policy).posterior(memory)
        z = draws.z[:, choose(jnp.exp(draws.log_weights), shares)]
        yield z.T
        if self._likelihood and self.task.target.derived:
            yield self._likelihood.aim(z, memory.known).T

    def _begin(self, known: Array) -> Position:
        theta, start = {}, 0
        for block in self.task.known.blocks if self.task.known else ():
            size = math.prod(block.shape)
            theta[block.name] = known[start : (start := start + size)].reshape(block.shape)
        others = tuple(informed(self.task, reader.start(), theta) for reader in self._readers)
        return Position(begin(self.networks, self.reference, self.key, theta or None), others)

    def _unflatten(self, vector: Array) -> Position:
        likes, tree = jax.tree.flatten(self._like)
        parts = jnp.split(vector, np.cumsum([like.size for like in likes])[:-1])
        pairs = zip(parts, likes, strict=True)
        leaves = [part.reshape(like.shape).astype(like.dtype) for part, like in pairs]
        return jax.tree.unflatten(tree, leaves)


def _flatten(state: Position) -> Array:
    return jnp.concatenate([leaf.ravel().astype(jnp.float32) for leaf in jax.tree.leaves(state)])


def _given_by(coordinates: Coordinates) -> list[Column]:
    """A rival's parameter can be drawn only together with the column that says which is true."""
    names = {column.name for column in coordinates.columns}
    return [c for c in coordinates.columns if c.given is None or c.given[0] in names]
