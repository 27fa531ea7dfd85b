"""Figures of single experiments: their designs, and their outcomes beside the model's."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from matplotlib.axes import Axes

from jidad.errors import JidadError, require_choice, require_count
from jidad.figures.canvas import (
    COLOURS,
    MARKERS,
    colour,
    own_axes,
    own_panels,
    plain,
)
from jidad.figures.fits import fit, name_column, predictions
from jidad.live.experiment import Experiment
from jidad.problem.columns import Column
from jidad.problem.history import History, Theta
from jidad.problem.model import BaseModel, JaxModel
from jidad.problem.purses import lengths
from jidad.problem.spaces import Choice, IncreasingTimes, Integers
from jidad.problem.stages import Stages, by_stage, in_stage
from jidad.problem.task import Task
from jidad.runs import actions
from jidad.runs.exporting import PathLike
from jidad.runs.run import Run
from jidad.runtime.compiling import jit

_POINTS = 200  # along a response curve
_FEW = 16  # designs, between which a line would suggest others


def search(theta: Theta, history: History, ax: Axes | None = None) -> Axes:
    """One location-finding experiment in two dimensions, over the signal that it measured.

    Args:
        theta: the sources' positions, one in each row.
        history: the experiment, whose designs are numbered in order.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        >>> sources = jnp.array([[1.0, 0.5], [-1.0, 0.0]])
        >>> history = jidad.History(np.array([[0.0, 0.0], [0.8, 0.4]]), np.array([0.6, 3.0]))
        >>> jidad.plots.search(sources, history).figure.savefig("search.png")
    """
    from jidad.models.location import log_signal

    sources, path = np.asarray(theta), np.asarray(history.designs)
    if sources.ndim != 2 or sources.shape[1] != 2 or path.shape[1:] != (2,):
        raise JidadError(
            "A search can be drawn for one location-finding history in two dimensions."
        )
    ax, reach = own_axes(ax), 1.2 * max(abs(sources).max(), abs(path).max(), 1.5)
    line = np.linspace(-reach, reach, 200)
    grid = np.stack(np.meshgrid(line, line), axis=-1)
    field = jit(jax.vmap(jax.vmap(lambda point: log_signal(theta, point))))(grid)
    image = ax.imshow(field, "Blues", origin="lower", extent=(-reach, reach, -reach, reach), vmax=6)
    ax.figure.colorbar(image, ax=ax, label="Log signal", extend="max")
    ax.plot(*path.T, "o-", color=COLOURS[1], mec="black", ms=12, lw=1, label="Designs, in order")
    for step, point in enumerate(path, 1):
        ax.text(*point, str(step), ha="center", va="center_baseline", fontsize=7)  # type: ignore[call-arg]
    ax.plot(*sources.T, "*", color="white", mec="black", ms=13, zorder=4, label="Sources")
    ax.set(xlabel="x1", ylabel="x2")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def designs(
    run: Run,
    thetas: Mapping[str, Theta],
    ax: Axes | None = None,
    seed: int = 0,
    columns: tuple[str, str] | None = None,
) -> Axes:
    """A policy's designs for each named theta, in one simulated experiment each.

    A design that is one bounded number or label is drawn against its outcome, over the median
    response and its quartiles; or the mean response, if the outcome has few values. Of any other
    design, the first two elements are drawn against each other, and numbered in order. A
    `BlackBox` gets no curve of its response, which would take many calls.

    Args:
        run: has its model.
        thetas: the parameters to simulate, by label, with any that are known. For rivals, give
            "model" and the parameters of that rival.
        ax: the axes to draw on; by default those of a new figure.
        seed: the source of the simulations' noise.
        columns: the names of two elements of the design or outcome, to draw in place of those.

    Example:
        >>> patients = {"slow": [0.6, 0.1, 20.0], "fast": [1.6, 0.1, 20.0]}
        >>> jidad.plots.designs(run, patients).figure.savefig("designs.png")
    """
    problem, task = run._contents.problem_for(actions.DRAW), run.task
    names = [column.name for column in (*task.design_columns, *task.outcome_columns)]
    if columns is not None and (isinstance(columns, str) or len(columns) != 2):
        raise JidadError(f"columns must be two of the names {names}; got {columns!r}.")
    for name in columns or ():
        require_choice("column", name, names)
    across, up = map(names.index, columns or names[:2])
    given = [_whole_theta(problem.model, task, theta) for theta in thetas.values()]
    ax, keys = own_axes(ax), jax.random.split(jax.random.key(seed), 256)
    grid = _grid(problem.model) if across == 0 < up and "jax" in problem.offers else None
    handles = []
    for index, theta in enumerate(given):
        history = problem.simulator.experiment(keys[index], run.policy, theta)
        table = np.hstack([np.reshape(rows, (run.horizon, -1)) for rows in history]).astype(float)
        table = table[: lengths(task, history.designs[None])[0]]
        # Side by side, experiments that chose one label do not hide each other.
        shift = (index - (len(given) - 1) / 2) * 0.4 / len(given)
        shift *= bool((*task.design_columns, *task.outcome_columns)[across].labels)
        x, y = table[:, across] + shift, table[:, up]
        if grid is not None:
            visited = grid.reshape(-1, *task.design_space.shape)
            outcomes = _responses(problem.environment.refined, keys, theta, visited)
            curves = np.asarray(outcomes, float).reshape(len(keys), len(grid), -1)[..., up - 1]
            _draw_response(ax, grid + shift, curves, task.outcome_columns[up - 1], colour(index))
        else:
            ax.plot(x, y, color=colour(index), lw=0.7, alpha=0.5)
            for step, point in enumerate(zip(x, y, strict=True), 1):
                ax.annotate(str(step), point, (4, 4), textcoords="offset points", fontsize=7)
        handles += ax.plot(x, y, MARKERS[index % len(MARKERS)], color=colour(index), mec="black")
    name_column(ax.xaxis, task, across)
    name_column(ax.yaxis, task, up)
    ax.legend(handles, map(plain, thetas), frameon=False)
    return ax


def predictive(
    run: Run,
    experiment: Experiment | History | PathLike,
    axes: Sequence[Axes] | None = None,
    *,
    known: Mapping[str, Any] | None = None,
    draws: int = 1000,
    seed: int = 0,
) -> Sequence[Axes]:
    """The data, over what the model would give for the same designs with theta from the posterior.

    Readings that often lie outside the 90% ranges suggest that the model does not fit. They are
    drawn against the design if that is one number, and either never repeats or belongs to a stage.
    Otherwise they are drawn against the step. A stateful model's hidden state is simulated afresh,
    and not inferred from the data.

    Args:
        run: has its model.
        experiment: a live one, or a history or its file.
        axes: one for each element of an outcome; by default new ones.
        known: with a history, the values of the model's known parameters.
        draws: how many experiments to simulate.
        seed: the source of the simulations' noise.

    Example:
        >>> history = jidad.History([0.5, 3.0, 12.0], [6.2, 15.0, 7.5])
        >>> jidad.plots.predictive(run, history)[0].figure.savefig("predictive.png")
    """
    simulator, task = run._contents.problem_for(actions.PREDICT).simulator, run.task
    require_count("draws", draws, least=20)
    if not isinstance(experiment, Experiment):
        experiment = run.start(experiment, known=known)
    elif known is not None:
        raise JidadError("A live experiment has its own known values; leave known out.")
    posterior = experiment.posterior()
    if not len(posterior.history.designs):
        raise JidadError("The history is empty, so there is nothing to set beside predictions.")
    predicted = predictions(jax.random.key(seed), simulator, task, posterior, draws)
    axes = None if axes is None else own_panels(len(task.outcome_columns), axes)
    return fit(task, posterior.history, predicted, axes)


def _draw_response(
    ax: Axes, grid: np.ndarray, curves: np.ndarray, column: Column, tint: str
) -> None:
    if column.labels[2:]:  # these have no order, and so no middle
        return
    low, middle, high = np.quantile(curves, [0.25, 0.5, 0.75], axis=0)
    if column.values:
        low = middle = high = curves.mean(axis=0)
    if len(grid) < _FEW:
        spans = [middle - low, high - middle]
        ax.errorbar(grid, middle, spans, fmt="_", ms=14, color=tint, elinewidth=6, alpha=0.45)
    else:
        ax.plot(grid, middle, color=tint)
        ax.fill_between(grid, low, high, color=tint, alpha=0.2, lw=0)


def _grid(model: BaseModel) -> np.ndarray | None:
    """The designs along a response curve, if they are single numbers and there is such a curve."""
    space = next(iter(model.design_space.entries.values()))
    if model.design_space.low.size > 1 or not space.interval.bounded.all():
        return None
    if model.stateful and not isinstance(space, IncreasingTimes):
        return None  # the response depends on the designs before
    low, high = space.low.item(), space.high.item()
    if isinstance(space, Choice):
        return np.unique(np.array(space.items, float)) if space.ordered else np.arange(high + 1)
    if isinstance(space, Integers):
        return np.unique(np.linspace(low, high, _POINTS).round())
    spaced = np.geomspace if space.logarithmic.any() else np.linspace
    return spaced(low, high, _POINTS + 1)[1:]


def _whole_theta(model: BaseModel, task: Task, given: Theta) -> Theta:
    """A user's theta as the model takes it. Rivals that are not true get any values."""
    coordinates = task.coordinates
    conditions = {
        b.label: c for b in coordinates.blocks if (c := model.distribution.condition_of(b.label))
    }
    if conditions and isinstance(given, Mapping):
        spare = model.sample_theta(jax.random.key(0))
        numbers = coordinates.numbers({**spare, **given})
        unused = [name for name, (which, value) in conditions.items() if numbers[which] != value]
        given = {name: spare[name] for name in unused} | dict(given)
    theta = coordinates.typed(coordinates.numbers(given))
    return theta | task.known.typed(task.known.numbers(given)) if task.known else theta


@jit
def _responses(
    model: JaxModel, keys: Array, theta: Theta, grid: Array
) -> Float[Array, "key design *outcome"]:
    """For each key, the outcomes of an experiment that visits every design of the grid."""

    def response(key: PRNGKeyArray) -> Array:
        fresh = by_stage(jax.random.fold_in(key, 2**30), model, theta, Stages.of(1))
        own = in_stage(fresh, model.per_stage, 0)

        def advance(state: PyTree, inputs: tuple[Array, Array]) -> tuple[PyTree, Array]:
            # Where steps are independent, sharing their noise makes the quantiles smooth.
            step_key = jax.random.fold_in(key, inputs[0]) if model.stateful else key
            outcome, state = model.advance(step_key, own, inputs[1], state)
            return state, outcome

        start = model.reset(jax.random.fold_in(key, len(grid)), own)
        return jax.lax.scan(advance, start, (jnp.arange(len(grid)), grid))[1]

    return jax.vmap(response)(keys)
