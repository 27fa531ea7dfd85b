"""What a trial run of any kind of model has to say of its draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jidad.problem.coordinates import Block
from jidad.problem.history import History, Theta
from jidad.problem.supports import Interval
from jidad.problem.task import Task

_ENOUGH = 2000  # draws, to tell an edge from a tail


def guesses(task: Task, prior_draws: Theta) -> tuple[list[str], list[str]]:
    """Notes and cautions on the supports that were guessed."""
    notes, cautions = [], []
    for block in task.coordinates.blocks:
        if not block.guessed:
            continue
        guess = f"The support of {block.label} was guessed from the prior's draws"
        if edges := list(_undeclared_edges(block, np.asarray(block.of(prior_draws), float))):
            cautions.append(
                f"{guess}, but they stop short at {' and '.join(edges)}, so posteriors may spill "
                "beyond. Declare its limits with support=jidad.Interval(low, high)."
            )
        else:
            notes.append(f"{guess}. If it has other limits, declare them with support=.")
    return notes, cautions


def _undeclared_edges(block: Block, draws: np.ndarray) -> Iterator[str]:
    """Where draws are dense up to the last one, although the support goes on."""
    if type(block.support) is not Interval or len(draws) < _ENOUGH:
        return
    for end, shares in ((block.support.low, [0, 0.01, 0.1]), (block.support.high, [1, 0.99, 0.9])):
        last, near, far = np.quantile(draws, shares, axis=0)
        tail = abs(near - last)
        piled = (tail < 0.3 * abs(far - near)) & (abs(end - last) > 2 * tail)
        if piled.any():
            yield f"{np.extract(piled, last)[0]:.3g}"


def ranges_of(task: Task, thetas: Theta, histories: History) -> dict[str, dict[str, Any]]:
    """`Report.ranges`."""
    tables = {
        "theta": (task.coordinates.columns, task.coordinates.table(thetas)),
        "design": (task.design_columns, histories.designs),
        "outcome": (task.outcome_columns, histories.outcomes),
    }
    ranges = {}
    for role, (columns, values) in tables.items():
        table = np.asarray(values, float).reshape(-1, len(columns))
        points = np.quantile(table, [0.05, 0.5, 0.95], axis=0).T.tolist()
        ranges[role] = {c.label: tuple(three) for c, three in zip(columns, points, strict=True)}
    return ranges
