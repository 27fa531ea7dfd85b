"""Whether a model is the one that a run was trained on."""

from typing import Any

import numpy as np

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
        "parameter shape": lambda task: {b.label: b.shape for b in task.coordinates.blocks},
    }
    for name, form in forms.items():
        if form(saved) != form(task):
            return f"its {name} is {form(task)}, not {form(saved)}"
    return None


def difference_in_draws(saved: Task, task: Task) -> str | None:
    """Trial runs share their keys, so a changed prior or simulator shows in the fitted scales."""
    parts: dict[str, tuple[Any, Any]] = {
        "prior draws different parameters": (saved.coordinates, task.coordinates),
        "simulator gives different outcomes": (saved.outcome_scaling, task.outcome_scaling),
    }
    kinds = [
        [(type(b.support), b.guessed and b.support) for b in t.coordinates.blocks]
        for t in (saved, task)
    ]
    if kinds[0] != kinds[1]:  # an earlier version read the supports otherwise, and so the scales
        del parts["prior draws different parameters"]
    if saved.outcome_scaling.logit != task.outcome_scaling.logit:
        del parts["simulator gives different outcomes"]
    for difference, pair in parts.items():
        old, new = (np.array([part.center, part.scale]) for part in pair)
        if old.shape != new.shape or (abs(new - old) > 1e-3 * old[1]).any():
            return f"its {difference}"
    return None
