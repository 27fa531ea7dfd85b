"""A history's readings, over what the model predicts for them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from jidad.analysis.posteriors import Posterior
from jidad.figures.canvas import COLOURS, name_axis, own_axes, panels, shared_legend
from jidad.problem.columns import Column
from jidad.problem.history import History, with_known
from jidad.problem.outcomes import limit_arrays
from jidad.problem.simulators import Simulator
from jidad.problem.spaces import Integers
from jidad.problem.task import Task

Predicted = Float[np.ndarray, "draws steps elements"]

_STAGE_STYLES = [("o", COLOURS[1]), ("s", COLOURS[2]), ("D", COLOURS[4]), ("P", "white")]


def predictions(
    key: PRNGKeyArray, simulator: Simulator, task: Task, posterior: Posterior, draws: int
) -> Predicted:
    """Outcomes of the posterior's own designs, with theta drawn from it."""
    (theta_key, noise_key), used = jax.random.split(key), posterior.history.designs
    thetas = with_known(posterior.sample(theta_key, draws), posterior.known)
    outcomes = simulator.replay(noise_key, task, thetas, used)
    return np.asarray(outcomes, float).reshape(draws, len(used), -1)


def fit(
    task: Task,
    history: History,
    predicted: Predicted | None,
    axes: Sequence[Axes] | None,
    across: int | None = None,
) -> Sequence[Axes]:
    """A panel for each of the outcome's first elements, against that of the design `across`."""
    (used, seen), count = history, len(history.designs)
    seen, columns = seen.astype(float).reshape(count, -1), task.outcome_columns
    if used.size == count and (task.pools_stages or count == len(np.unique(used))):
        across = 0
    stages = task.stages.index[:count] if task.stage_sizes else np.zeros(count, int)
    x = np.arange(1, count + 1) if across is None else used.reshape(count, -1)[:, across]

    own = axes is None
    axes = axes or ([own_axes(None)] if len(columns) == 1 else panels(len(columns)))
    for index, (ax, column) in enumerate(zip(axes, columns, strict=False)):
        if predicted is not None:
            _draw_predictions(ax, x, predicted[..., index], column)
        _draw_readings(ax, x, seen[:, index], column, stages)
        name_column(ax.yaxis, task, len(task.design_columns) + index)
        if across is None:
            name_axis(ax.xaxis, Column("Step"), whole=True)
        else:
            name_column(ax.xaxis, task, across)
    shared_legend(axes, own=own)
    return axes


def name_column(axis: Axis, task: Task, index: int) -> None:
    """Dresses a drawn axis for an element of the design, or of the outcome after it."""
    column = (*task.design_columns, *task.outcome_columns)[index]
    elements = [(s, i) for s in task.design_space.entries.values() for i in range(s.low.size)]
    if index >= len(elements):
        name_axis(axis, column, whole=task.whole[index - len(elements)])
        return
    space, element = elements[index]
    name_axis(axis, column, whole=isinstance(space, Integers))
    # Within one decade, a logarithmic axis labels every tick at length, and the labels collide.
    low, high = axis.get_data_interval()
    if space.logarithmic.flat[element] and high >= 10 * low:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]


def _draw_predictions(ax: Axes, x: np.ndarray, predicted: np.ndarray, column: Column) -> None:
    if column.labels or len(column.values) == 2:
        for value in column.values:
            label = "Probability (area)" if value == column.values[0] else None
            areas = 400 * (predicted == value).mean(axis=0)
            ax.scatter(x, np.full(len(x), value), areas, COLOURS[5], lw=0, label=label)
        ax.margins(0.1, 0.3)
        return
    outer, inner = np.quantile(predicted, [[0.05, 0.95], [0.25, 0.75]], axis=0)
    ax.vlines(x, outer[0], outer[1], COLOURS[5], lw=3, label="Predicted 90%")
    ax.vlines(x, inner[0], inner[1], COLOURS[0], lw=7, label="Predicted 50%")


def _draw_readings(
    ax: Axes, x: np.ndarray, seen: np.ndarray, column: Column, stages: np.ndarray
) -> None:
    # A limit has been through 32 bits on its way here.
    low, high = (end.astype(np.float32) for end in limit_arrays([column]))
    below = seen.astype(np.float32) <= low
    above = seen.astype(np.float32) >= high
    lost = np.isnan(seen)
    measured = ~(below | above | lost)
    kinds = {"Measured": ("o", COLOURS[1], measured)}
    if 0 < stages[-1] < len(_STAGE_STYLES):
        styles = enumerate(_STAGE_STYLES)
        kinds = {f"Stage {i + 1}": (*style, measured & (stages == i)) for i, style in styles}
    kinds |= {
        "Below the limit": ("v", COLOURS[1], below),
        "Above the limit": ("^", COLOURS[1], above),
    }
    for label, (marker, tint, chosen) in kinds.items():
        if chosen.any():
            ax.plot(x[chosen], seen[chosen], marker, color=tint, mec="black", label=label)
    for limit in column.limits:
        if limit is not None:
            ax.axhline(limit, color="0.6", ls=":", lw=1, zorder=0)
    if lost.any():
        on_axis: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(
            x[lost], np.zeros(lost.sum()), "X", color=COLOURS[3], label="Lost", zorder=3, **on_axis
        )
