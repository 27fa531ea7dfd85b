"""All that networks need to know about a model: its shapes, names and scales, as plain data."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jidad.errors import ModelError
from jidad.problem.columns import Column, require_distinct
from jidad.problem.coordinates import Coordinates
from jidad.problem.discrete import OFTEN, is_closed
from jidad.problem.history import Theta
from jidad.problem.model import BaseModel
from jidad.problem.needs import Offers, offered
from jidad.problem.outcomes import Field, Form
from jidad.problem.scaling import OutcomeScaling, fit_scaling
from jidad.problem.spaces import DesignSpace, Past
from jidad.problem.standardising import fit_coordinates
from jidad.problem.targets import Target, Whole, known_is_independent

_FEW_VALUES = 16  # that an outcome may take, for them to be listed


@dataclasses.dataclass(frozen=True)
class Task:
    """A model as networks and saved runs know it. `jidad.check(model, horizon).task` makes one.

    Attributes:
        lacks_gradient: whether outcomes jump with the design, so that they pass on no gradient.
        whole: for each element of an outcome, whether it is always a whole number.
        outcome_form: how the simulator arranges an outcome; empty for one plain array.
        explored: for each element of a design, whether training must find its effect by trying
            other values, since no gradient shows it; empty if there is no such element.
        known: the coordinates of the parameters that are seen at the start, if any.
        known_range: the least and greatest draw of each of their columns.
        separable: whether those are independent of the others under the prior.
        aim: `target` as a saved run holds it, which is `None` for all of theta.
        marks_lost: whether networks are told of readings that were lost, which are NaN.
    """

    horizon: int
    design_space: DesignSpace
    coordinates: Coordinates
    design_columns: tuple[Column, ...]
    outcome_columns: tuple[Column, ...]
    outcome_shape: tuple[int, ...]
    outcome_dtype: str
    outcome_scaling: OutcomeScaling
    lacks_gradient: bool
    whole: tuple[bool, ...]
    outcome_form: tuple[Field, ...] = ()
    explored: tuple[bool, ...] = ()
    known: Coordinates | None = None
    known_range: tuple[tuple[float, float], ...] = ()
    separable: bool = True
    aim: Target | None = None
    marks_lost: bool = False

    @property
    def discrete(self) -> bool:
        """Another name for `lacks_gradient`."""
        return self.lacks_gradient

    @property
    def target(self) -> Target:
        """What its networks are to learn about, without any code that derives it."""
        return self.aim or Whole(self.coordinates)

    def aimed_at(self, target: Target) -> "Task":
        stored = None if isinstance(target, Whole) else Target(target.coordinates, target.picks)
        return dataclasses.replace(self, aim=stored)

    @property
    def known_columns(self) -> tuple[Column, ...]:
        return self.known.columns if self.known else ()

    @property
    def offers(self) -> Offers:
        jumps = self.lacks_gradient or self.explored or self.coordinates.categories
        return offered({"gradient": not jumps, "separable": self.separable})

    @property
    def form(self) -> Form:
        """How the simulator arranges an outcome."""
        kind: Any = {"b": "b", "i": "i", "u": "i"}.get(self.outcome_dtype[0], "f")
        return self.outcome_form or (Field(None, self.outcome_shape, kind),)

    def features(self, design: Array, previous: Past, outcome: Array) -> Float[Array, " features"]:
        """A design and its outcome as numbers of order one."""
        parts = [self.design_space.features(design, previous), self.outcome_features(outcome)]
        return jnp.concatenate(parts).astype(jnp.float32)

    def outcome_features(self, outcome: Array) -> Float[Array, " features"]:
        flat, columns = outcome.ravel().astype(float), self.outcome_columns
        # Labels have no order, so each gets a mark of its own.
        marks = [flat[i] == np.arange(len(c.labels)) for i, c in enumerate(columns) if c.labels[2:]]
        if not self.marks_lost:
            return jnp.concatenate([self.outcome_scaling(outcome), *marks])
        lost = jnp.isnan(flat)
        views = self.outcome_scaling(jnp.where(lost, 0, flat))
        return jnp.concatenate([jnp.where(jnp.tile(lost, 2), 0, views), *marks, lost])


def fit_task(
    model: BaseModel,
    thetas: Theta,
    outcomes: np.ndarray,
    form: Form,
    columns: tuple[Column, ...],
    lacks_gradient: bool,
    explored: ArrayLike = False,
) -> Task:
    """The task that draws from the prior show, with `outcomes[history, step]` of random designs.

    `explored` adds to those elements of a design whose space shows that they have no gradient.
    """
    space = model.design_space
    designs = space.columns(model.design_names, model.units)
    coordinates, known = fit_coordinates(model, thetas)
    require_distinct(designs + columns + (known.columns if known else ()))
    table = outcomes.reshape(-1, len(columns)).astype(float)
    # Floats beyond 2**20 are close to whole whatever they measure.
    whole = (table == table.round()).all(axis=0) & (np.median(abs(table), axis=0) < 2**20)
    kinds = np.array([field.kind for field in form for _ in np.ndindex(field.shape)])
    whole &= lacks_gradient | (kinds != "f")
    jumps = np.ravel(space.jumps) | np.ravel(np.asarray(explored, bool))
    return Task(
        horizon=outcomes.shape[1],
        design_space=space,
        coordinates=coordinates,
        design_columns=designs,
        outcome_columns=tuple(map(_with_values, columns, table.T, kinds, whole)),
        outcome_shape=outcomes.shape[2:],
        outcome_dtype=outcomes.dtype.name,
        outcome_scaling=fit_scaling(table),
        lacks_gradient=lacks_gradient,
        whole=tuple(whole.tolist()),
        outcome_form=() if form[0].name is None else form,
        explored=tuple(jumps.tolist()) if jumps.any() else (),
        known=known,
        known_range=tuple((x.min().item(), x.max().item()) for x in known.table(thetas).T)
        if known
        else (),
        separable=is_separable(model, coordinates, known, thetas),
    )


def require_known_names(model: BaseModel, task: Task) -> None:
    """Refuses units and labels for names that nothing has."""
    every = [task.coordinates, task.target.coordinates, *filter(None, [task.known])]
    columns = task.design_columns + task.outcome_columns + sum((c.columns for c in every), ())
    names = {"design", "outcome", *task.design_space.entries, *(f.name for f in task.form)}
    names |= model.distribution.constants
    names |= {c.name for c in columns} | {block.label for part in every for block in part.blocks}
    for role, given in {"units": model.units, "labels": model.labels}.items():
        if unknown := sorted(set(given) - names):
            listed = sorted(filter(None, names))
            raise ModelError(f"{role} mentions {unknown}, but the model's names are {listed}.")


def _with_values(column: Column, seen: np.ndarray, kind: str, whole: bool) -> Column:
    """An outcome's column, with what the trial run shows of the values that it can take."""
    values, counts = np.unique(seen, return_counts=True)
    if column.labels or kind == "b":
        allowed = tuple(map(float, range(len(column.labels) or 2)))
        if not set(values) <= set(allowed):
            raise ModelError(
                f"{column.name} has {len(allowed)} labels, for 0 to {len(allowed) - 1}, "
                f"but simulate gave {min(set(values) - set(allowed)):g}."
            )
        return dataclasses.replace(column, values=allowed)
    if whole and 1 < len(values) <= _FEW_VALUES and is_closed(values, counts):
        return dataclasses.replace(column, values=tuple(values.tolist()))
    count = whole and values[0] == 0 and counts[0] >= OFTEN
    return dataclasses.replace(column, least=0.0) if count else column


def is_separable(
    model: BaseModel, unknown: Coordinates, known: Coordinates | None, thetas: Theta
) -> bool:
    """Whether the known parameters are independent of the rest.

    A prior in plain Python does not show it. Its draws can then only fail to show a tie, which is
    enough to train on, but not to call an estimate a bound.
    """
    if (shown := known_is_independent(model)) is not None or known is None:
        return bool(shown)

    def marks(table: np.ndarray) -> np.ndarray:
        above = np.hstack([table > edge for edge in np.quantile(table, [0.25, 0.5, 0.75], axis=0)])
        return (above - above.mean(axis=0)) / (above.std(axis=0) + 1e-9)

    first, second = marks(unknown.table(thetas)), marks(known.table(thetas))
    return bool(abs(first.T @ second).max() < 5 * np.sqrt(len(first)))
