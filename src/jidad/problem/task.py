"""All that networks need to know about a model: its shapes, names and scales, as plain data."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jidad.errors import ModelError
from jidad.problem.columns import Column, require_distinct
from jidad.problem.coordinates import Coordinates
from jidad.problem.costs import Prices
from jidad.problem.discrete import OFTEN, is_closed
from jidad.problem.history import Theta
from jidad.problem.model import BaseModel
from jidad.problem.needs import Offers, offered
from jidad.problem.outcomes import Field, Form
from jidad.problem.scaling import OutcomeScaling, fit_scaling
from jidad.problem.spaces import DesignSpace, Past
from jidad.problem.stages import Stages
from jidad.problem.standardising import Parts, fit_coordinates
from jidad.problem.targets import Target, Whole, are_independent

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
        stage_sizes: the steps in each stage; empty for one at a time.
        in_order: whether the order of the steps within a stage matters.
        per_stage: the coordinates of the parameters that are drawn afresh for each stage, if any.
        prices: what each step costs.
        spend: the most that an experiment may cost, if the horizon is not its only limit.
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
    stage_sizes: tuple[int, ...] = ()
    in_order: bool = False
    per_stage: Coordinates | None = None
    prices: Prices = dataclasses.field(default_factory=Prices)
    spend: float | None = None

    @property
    def stages(self) -> Stages:
        return _stages(self.horizon, self.stage_sizes)

    @property
    def pools_stages(self) -> bool:
        """Whether a stage's steps are a set, which must be read alike in any order."""
        return bool(self.stage_sizes) and not self.in_order

    @property
    def shared(self) -> Coordinates | None:
        """`per_stage`, if it ties steps together. In stages of one step, it is only noise."""
        return self.per_stage if self.stage_sizes else None

    @property
    def given(self) -> tuple[Coordinates, ...]:
        """What an outcome depends on beside the unknowns: known parameters, and the stage's."""
        return tuple(filter(None, [self.known, self.shared]))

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

    def arranged(self, sizes: tuple[int, ...], spend: float | None, stateful: bool) -> "Task":
        """This task in stages of these sizes, and with this budget."""
        ordered = stateful or self.design_space.sequential
        ordered |= spend is not None and self.prices.depends_on_order
        explored = self.explored
        if spend is not None and self.prices.columns:  # no gradient shows how many steps are bought
            marks = np.isin(np.arange(len(self.design_columns)), list(self.prices.columns))
            explored = tuple((marks | np.array(explored or False)).tolist())
        return dataclasses.replace(
            self,
            stage_sizes=sizes,
            in_order=bool(sizes) and ordered,
            spend=spend,
            explored=explored,
        )

    @property
    def known_columns(self) -> tuple[Column, ...]:
        return self.known.columns if self.known else ()

    @property
    def offers(self) -> Offers:
        jumps = self.lacks_gradient or self.explored or self.coordinates.categories
        plain = {"single steps": not self.stage_sizes, "fixed length": self.spend is None}
        return offered({"gradient": not jumps, "separable": self.separable, **plain})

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


_stages = functools.lru_cache(maxsize=32)(Stages.of)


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
    coordinates, known, per_stage = parts = fit_coordinates(model, thetas)
    _require_fresh_draws(model, parts, thetas)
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
        separable=is_separable(model, parts, thetas),
        per_stage=per_stage,
        prices=model.prices,
    )


def require_known_names(model: BaseModel, task: Task) -> None:
    """Refuses units and labels for names that nothing has."""
    every = [task.coordinates, task.target.coordinates, *filter(None, [task.known, task.per_stage])]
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


def is_separable(model: BaseModel, parts: Parts, thetas: Theta) -> bool:
    """Whether the known parameters are independent of the rest.

    A prior in plain Python does not show it. Its draws can then only fail to show a tie, which is
    enough to train on, but not to call an estimate a bound.
    """
    if (shown := are_independent(model, model.known)) is not None or parts.known is None:
        return bool(shown)
    return _look_independent(parts.unknown.table(thetas), parts.known.table(thetas))


def _require_fresh_draws(model: BaseModel, parts: Parts, thetas: Theta) -> None:
    """A stage's parameters come from another draw of the prior, so no tie would survive."""
    if parts.per_stage is None or (shown := are_independent(model, model.per_stage)):
        return
    rest = np.hstack([part.table(thetas) for part in (parts.unknown, parts.known) if part])
    if shown is False or not _look_independent(rest, parts.per_stage.table(thetas)):
        raise ModelError(
            f"The prior ties {list(model.per_stage)} to the other parameters, so they cannot be "
            "drawn afresh for each stage. Make them standard departures, such as Normal(0, 1), "
            "and shift and scale them in simulate."
        )


def _look_independent(first: np.ndarray, second: np.ndarray) -> bool:
    def marks(table: np.ndarray) -> np.ndarray:
        above = np.hstack([table > edge for edge in np.quantile(table, [0.25, 0.5, 0.75], axis=0)])
        return (above - above.mean(axis=0)) / (above.std(axis=0) + 1e-9)

    return bool(abs(marks(first).T @ marks(second)).max() < 5 * np.sqrt(len(first)))
