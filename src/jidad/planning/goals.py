"""What a study must achieve: each estimate within a tolerance of the truth, or a right call.

An estimate is a simple function of the posterior means of a few *moments*: a value itself, the
cosine and sine of an angle, or a mark for each value that may be called.
"""

import abc
import dataclasses
import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidad.checks.draws import prior_draws
from jidad.errors import JidadError, require_choice
from jidad.problem.columns import Column
from jidad.problem.coordinates import Coordinates, Z
from jidad.problem.history import Theta, completed
from jidad.problem.needs import Use
from jidad.problem.problem import Problem
from jidad.problem.supports import FEW, TURN, Angle, Support
from jidad.problem.targets import Target, Whole, fit_target

Means = Float[np.ndarray, "*cases moments"]


@dataclasses.dataclass(frozen=True)
class Goal(abc.ABC):
    """One column's. Its `tolerance` is in the column's unit, unless it is `relative`."""

    column: Column
    tolerance: float = 0.0
    relative: bool = False

    width = 1

    @abc.abstractmethod
    def moments(self, value: Array) -> Float[Array, " width"]: ...

    @abc.abstractmethod
    def errors(self, means: Means, truths: Means) -> np.ndarray:
        """How far each estimate is from the truth."""

    def __str__(self) -> str:
        unit = f" {self.column.unit}" if self.column.unit else ""
        amount = f"{100 * self.tolerance:g}%" if self.relative else f"{self.tolerance:g}{unit}"
        return f"{self.column.name} within {amount}"


class Near(Goal):
    def moments(self, value: Array) -> Array:
        return value[None]

    def errors(self, means: Means, truths: Means) -> np.ndarray:
        return abs(means - truths)[..., 0]


class NearOnCircle(Goal):
    width = 2

    def moments(self, value: Array) -> Array:
        return jnp.stack([jnp.cos(value), jnp.sin(value)])

    def errors(self, means: Means, truths: Means) -> np.ndarray:
        turn = np.arctan2(means[..., 1], means[..., 0]) - np.arctan2(truths[..., 1], truths[..., 0])
        return abs((turn + TURN / 2) % TURN - TURN / 2)


class RightCall(Goal):
    """Its error is 1 for a wrong call."""

    @property
    def width(self) -> int:  # type: ignore[override]
        return len(self.column.values)

    def moments(self, value: Array) -> Array:
        return jnp.arange(self.width) == abs(value - np.array(self.column.values)).argmin()

    def errors(self, means: Means, truths: Means) -> np.ndarray:
        return (means.argmax(axis=-1) != truths.argmax(axis=-1)).astype(float)

    def __str__(self) -> str:
        return f"the right call of {self.column.name}"


@dataclasses.dataclass(frozen=True)
class Goals:
    """All of a study's.

    Attributes:
        target: the run's, if they need what it derives.
        about: the least that a posterior must cover to serve them all.
    """

    each: tuple[Goal, ...]
    whole: Coordinates
    target: Target | None
    about: Target

    def moments(self, theta: Theta, derived: Theta = None) -> Float[Array, " moments"]:
        """Those of one theta. Each goal's follow a mark of whether its rival model is true."""
        row = _named(self.whole, theta)
        if self.target is not None:
            derived = self.target.values(theta) if derived is None else derived
            row |= _named(self.target.coordinates, derived)
        return self._of_row(row)

    def moments_at(self, target: Target, z: Z, known: Theta) -> Float[Array, " moments"]:
        """Those of one draw of a target, which is `about` or the whole of theta."""
        values = target.coordinates.decode(z)
        if isinstance(target, Whole):
            return self.moments(completed(values, known))
        return self._of_row(_named(target.coordinates, values))

    def _of_row(self, row: Mapping[str, Array]) -> Float[Array, " moments"]:
        parts = []
        for goal in self.each:
            given = goal.column.given
            applies = row[given[0]] == given[1] if given else jnp.array(True)
            parts.append(applies * jnp.append(1.0, goal.moments(row[goal.column.name])))
        return jnp.concatenate(parts).astype(jnp.float32)

    def split(self, means: Means) -> list[Means]:
        """Each goal's means, given its rival model. They are NaN if that cannot be true."""
        parts = np.split(means.astype(float), np.cumsum([1 + g.width for g in self.each])[:-1], -1)
        return [
            part[..., 1:] / np.where(part[..., :1] > 0, part[..., :1], np.nan) for part in parts
        ]

    def __str__(self) -> str:
        *first, last = map(str, self.each)
        return f"{', '.join(first)} and {last}" if first else last


def goals_for(problem: Problem, within: Any) -> Goals:
    """The goals that a user states. With none, each discrete part of the target is to be called."""
    whole, target = problem.task.coordinates, problem.target
    parts = [whole, target.coordinates] if target.derived else [whole]
    columns = {c.name: (c, s) for p in parts for c, s in zip(p.columns, p.supports, strict=True)}
    entries = {name: [name] for name in columns} | {
        block.name: [column.name for column in own]
        for part in parts
        for block, own in part.columns_by_block.items()
        if block.name is not None
    }
    if within is None:
        within = {c.name: 0 for c in target.coordinates.columns if 0 < len(c.values) <= FEW}
    if not isinstance(within, Mapping) or not within:
        example = {target.coordinates.columns[0].name: "20%"}
        raise JidadError(f"Say how close is close enough, as in within={example}.")
    for name in within:
        require_choice("parameter", name, entries)
    goals = {n: _goal(*columns[n], given) for name, given in within.items() for n in entries[name]}
    if derives := not set(goals) <= {column.name for column in whole.columns}:
        Use(f"A forecast of {target}", ("target function",)).require(problem.offers)
    each = tuple(goals.values())
    return Goals(each, whole, target if derives else None, _about(problem, each))


def _about(problem: Problem, goals: tuple[Goal, ...]) -> Target:
    """A network learns a few quantities far better than it learns all."""
    whole, target, columns = problem.task.coordinates, problem.target, [g.column for g in goals]
    names = {c.name for c in columns} | {c.given[0] for c in columns if c.given}
    if names <= {column.name for column in target.coordinates.columns}:
        return target
    blocks = [b for b, own in whole.columns_by_block.items() if names & {c.name for c in own}]
    entries = [block.name for block in blocks if block.name and not block.interchangeable]
    if len(entries) < len(blocks) or not names <= {column.name for column in whole.columns}:
        return Whole(whole)
    return fit_target(problem.model, whole, prior_draws(problem.model), entries)


def _goal(column: Column, support: Support, given: Any) -> Goal:
    amount, relative = _tolerance(given)
    if column.labels or (column.values and not amount > 0):
        if amount != 0:
            raise JidadError(f"{column.name} can only be called right or wrong. Give it 0.")
        return RightCall(column)
    if not 0 < amount < math.inf:
        raise JidadError(
            f"The tolerance of {column.name} must be a positive number, or a share such as '20%'; "
            f"got {given!r}."
        )
    if not isinstance(support, Angle):
        return Near(column, amount, relative)
    if relative:
        raise JidadError(f"{column.name} is an angle, so give its tolerance in radians.")
    return NearOnCircle(column, amount)


def _tolerance(given: Any) -> tuple[float, bool]:
    """Its size, or NaN if it has none; and whether it is relative."""
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        return float(given), False
    found = re.fullmatch(r"\s*±?\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(%?)\s*", str(given))
    return (
        (float(found[1]) / (100 if found[2] else 1), bool(found[2])) if found else (math.nan, False)
    )


def _named(coordinates: Coordinates, theta: Theta) -> dict[str, Array]:
    """One theta's columns, with interchangeable entries in order, as summaries have them."""
    arrays = {block: jnp.asarray(block.of(theta), float) for block in coordinates.blocks}
    if swapped := [block for block in arrays if block.interchangeable]:
        first = arrays[swapped[0]]
        order = jnp.argsort(first.reshape(len(first), -1)[:, 0])
        arrays |= {block: arrays[block][order] for block in swapped}
    row = jnp.concatenate([array.ravel() for array in arrays.values()])
    return {column.name: row[index] for index, column in enumerate(coordinates.columns)}
