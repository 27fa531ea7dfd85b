"""Whether a model is the one that a run was trained on."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jidad.problem.coordinates import Coordinates
from jidad.problem.model import BaseModel
from jidad.problem.scaling import OutcomeScaling
from jidad.problem.supports import Categories
from jidad.problem.task import Task


def difference_in_form(saved: Task, task: Task) -> str | None:
    """What would stop networks made for one task from being used on the other."""
    forms = {
        "design space": lambda task: task.design_space,
        "order of designs": lambda task: list(getattr(task.design_space, "parts", ())),
        "outcome shape": lambda task: task.outcome_shape,
        "outcome form": lambda task: (
            [(f.name, f.shape, f.kind) for f in task.outcome_form] or "one array"
        ),
        "list of known parameters": lambda task: (
            [(b.label, b.shape) for b in task.known.blocks] if task.known else []
        ),
        "list of per_stage parameters": lambda task: (
            [(b.label, b.shape) for b in task.per_stage.blocks] if task.per_stage else []
        ),
        "cost": lambda task: saved.spend and task.prices,
        "parameter shape": lambda task: {b.label: b.shape for b in task.coordinates.blocks},
    }
    for name, form in forms.items():
        if form(saved) != form(task):
            return f"its {name} is {form(task)}, not {form(saved)}"
    return None


def difference_in_names(model: BaseModel, names: Sequence[str | None]) -> str | None:
    """Whether a model's unknown parameters are other than these entries."""
    theta = jax.eval_shape(model.sample_theta, jax.eval_shape(jax.random.key, 0))
    others = {*model.known, *model.per_stage, *model.distribution.constants}
    own = [name for name in theta if name not in others] if isinstance(theta, Mapping) else [None]
    return None if set(own) == set(names) else f"its parameters are {own}, not {list(names)}"


def difference_in_draws(saved: Task, task: Task) -> str | None:
    """Trial runs share their keys, so a changed prior or simulator shows in the fitted scales."""
    parts = [(one.coordinates, one.known, one.per_stage) for one in (saved, task)]
    if not all(map(_alike, *parts)):
        return "its prior draws different parameters"
    old, new = saved.outcome_scaling, task.outcome_scaling
    moved = old.logit == new.logit and _moved(old, new)
    return "its simulator gives different outcomes" if moved else None


def _alike(old: Coordinates | None, new: Coordinates | None) -> bool:
    if old is None or new is None:
        return old is new
    kinds = [[(type(b.support), b.guessed and b.support) for b in c.blocks] for c in (old, new)]
    if [kind is Categories for kind, _ in kinds[0]] != [kind is Categories for kind, _ in kinds[1]]:
        return False
    pairs = zip(old.discrete_supports, new.discrete_supports, strict=True)
    if old.constants != new.constants or not all(_same_shares(*pair) for pair in pairs):
        return False
    # Where an earlier version read the supports otherwise, it had other scales.
    return kinds[0] != kinds[1] or not _moved(old, new)


def _same_shares(old: Categories, new: Categories) -> bool:
    values = np.union1d(old.values, new.values)
    before, now = ((values[:, None] == one.values) @ one.shares for one in (old, new))
    return bool(np.allclose(before, now, rtol=0.005, atol=4e-5))


def _moved(old: Coordinates | OutcomeScaling, new: Coordinates | OutcomeScaling) -> bool:
    before, now = (np.array([part.center, part.scale]) for part in (old, new))
    return before.shape != now.shape or bool((abs(now - before) > 1e-3 * before[1]).any())
