"""Figures of how much is learnt: in training, by each method, and with each step."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jidad.analysis.calibration import simulated_posteriors
from jidad.analysis.estimates import Estimate
from jidad.analysis.inference import Inference
from jidad.analysis.marginals import Marginal
from jidad.errors import JidadError, require_count, warn
from jidad.figures.canvas import COLOURS, MARKERS, colour, name_axis, own_axes, own_panels, plain
from jidad.problem.columns import Column
from jidad.problem.costs import checked_spend
from jidad.runs import actions
from jidad.runs.run import Run

_MOST_LENGTHS = 6  # each costs an evaluation
_DRAWS = {"network": 2000, "prior": 20_000, "belief": 2000}


def training(runs: Run | Mapping[str, Run], ax: Axes | None = None) -> Axes:
    """The bound against wall time, for one run or for several by name.

    Args:
        runs: a run, or a dict of runs whose keys label the lines.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        >>> jidad.plots.training(run).figure.savefig("training.png")
    """
    ax, named = own_axes(ax), {runs.method: runs} if isinstance(runs, Run) else runs
    lines = [
        ax.plot(run.curve["seconds"], run.curve["bound"], color=colour(index))[0]
        for index, run in enumerate(named.values())
    ]
    low, high = ax.get_ylim()
    ax.set(xlabel="Wall time (s)", ylabel="Training bound (nats)", xlim=(0, None))
    ax.set_ylim(max(low, -1) if high > 0 else low, high)  # an untrained critic can score anything
    ax.legend(lines, map(plain, named), frameon=False)
    return ax


def comparison(estimates: Mapping[str, Estimate], ax: Axes | None = None) -> Axes:
    """Each lower bound as a bar with two standard errors, and each upper bound as a mark.

    Args:
        estimates: what `evaluate` gave, by label; such as a `Comparison`'s `estimates`.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        >>> estimate = run.evaluate(estimator="spce", histories=128, contrastive=1000)
        >>> jidad.plots.comparison({"idad": estimate}).figure.savefig("comparison.png")
    """
    ax, values = own_axes(ax), list(estimates.values())
    rows, errors = np.arange(len(values)), [2 * value.lower_se for value in values]
    lowers = [value.lower for value in values]
    ax.barh(rows, lowers, 0.6, xerr=errors, color=COLOURS[5], label="Lower bound ± 2 s.e.")
    if uppers := [(v.upper, row) for row, v in enumerate(values) if v.upper is not None]:
        ax.plot(*np.array(uppers).T, "|", ms=16, color=COLOURS[3], label="Upper bound")
    ax.set_yticks(rows, list(map(plain, estimates)))
    ax.set(xlabel="Information gain (nats)", ylim=(len(values) - 0.5, -0.5))
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def steps(
    run: Run,
    axes: Sequence[Axes] | None = None,
    *,
    at: Sequence[int] | None = None,
    spend: Sequence[float] | None = None,
    experiments: int = 100,
    seed: int = 0,
    **options: Any,
) -> Sequence[Axes]:
    """What stopping early would give: information and posterior spread against the steps taken.

    For a run with a `spend`, they are drawn against the cost instead, unless `at` is given.

    The spread is the median over simulated experiments of the posterior's standard deviation, as a
    share of that before any outcome. For a discrete parameter, the root of the chance that two
    draws differ stands in for the standard deviation.

    Args:
        run: has its model.
        axes: two, for the information and for the spread; by default new ones.
        at: the numbers of steps to show; by default up to six, which end at the horizon.
        spend: the costs to show, in place of numbers of steps.
        experiments: how many to simulate for the spread.
        seed: the source of the simulations' noise.
        **options: for `Run.evaluate`, such as `histories`.

    Example:
        >>> axes = jidad.plots.steps(run, at=[2], experiments=10, histories=64, contrastive=100)
        >>> axes[0].figure.savefig("steps.png")
    """
    problem = run._contents.problem_for(actions.DRAW)
    require_count("experiments", experiments)
    stops, standings = _stops(run, at, spend), run._contents.record.standings
    by_belief = bool(standings and standings.prefers_likelihood(False, False))
    how = Inference.best(problem, run.networks, run.bound, True, by_belief)
    if how.weight not in ("likelihood", "learnt") and not run.recipe.partial:
        warn(
            f"Recipe {run.recipe.name!r} trains on whole histories only, so the spreads before "
            "the last step may be wrong. Use recipe 'fast' for posteriors along the way."
        )
    if axes is None:
        axes = own_panels(2, None)
        axes[0].figure.set_size_inches(8.5, 3.4)  # type: ignore[union-attr]
    left, right = own_panels(2, axes)
    _draw_gains(left, {x: run.evaluate(seed=seed, **stop, **options) for x, stop in stops.items()})

    spreads: dict[str, dict[float, list[float]]] = {}
    given = jax.random.key(seed), how, run.networks, experiments
    for length, stop in {0: {"steps": 0}, **stops}.items():
        sizes = stop.get("steps", run.horizon), _DRAWS[how.proposal], None, stop.get("spend")
        for truths, marginals in simulated_posteriors(*given, *sizes):
            for name, marginal in marginals.items():
                if not np.isnan(truths.get(name, 0)):
                    spreads.setdefault(name, {}).setdefault(length, []).append(_spread(marginal))
    lines = []
    for index, by_length in enumerate(spreads.values()):
        medians = np.array([np.median(values) for values in by_length.values()])
        style = {"color": colour(index), "marker": MARKERS[index % len(MARKERS)], "ms": 4}
        lines += right.plot(list(by_length), medians / medians[0], **style)  # type: ignore[arg-type]
    right.set(ylabel="Posterior spread / prior spread", ylim=(0, None))
    right.legend(
        lines,
        map(plain, spreads),
        frameon=False,
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    counted = all("steps" in stop for stop in stops.values())
    for ax in (left, right):
        name_axis(ax.xaxis, Column("Steps" if counted else "Cost"), whole=counted)
    return axes


def _stops(
    run: Run, at: Sequence[int] | None, spend: Sequence[float] | None
) -> dict[float, dict[str, Any]]:
    """For each place along the axis, what `evaluate` is told."""
    if at is not None and spend is not None:
        raise JidadError("Give at, for numbers of steps, or spend, for costs; but not both.")
    if at is spend is None and run.spend:
        spend = np.linspace(0, run.spend, _MOST_LENGTHS + 1)[1:].tolist()
    if spend is not None and len(spend):
        return {cost: {"spend": cost} for cost in sorted(set(map(checked_spend, spend)))}
    if at is None:
        ends = np.cumsum(run.stages)
        at = ends[np.linspace(0, len(ends) - 1, _MOST_LENGTHS).round().astype(int)].tolist()
    for length in at:
        require_count("each of at", length)
    if not (lengths := sorted(set(at))) or lengths[-1] > run.horizon:
        raise JidadError(f"at must list numbers of steps from 1 to {run.horizon}; got {at}.")
    return {length: {"steps": length} for length in lengths}


def _draw_gains(ax: Axes, estimates: Mapping[float, Estimate]) -> None:
    lowers = [0, *(estimate.lower for estimate in estimates.values())]
    errors = [0, *(2 * estimate.lower_se for estimate in estimates.values())]
    ax.errorbar(
        [0, *estimates],
        lowers,
        errors,
        fmt="o-",
        ms=4,
        color=COLOURS[0],
        label="Lower bound ± 2 s.e.",
    )
    if uppers := [(k, e.upper) for k, e in estimates.items() if e.upper is not None]:
        ax.plot(*np.array(uppers).T, "_", ms=12, color=COLOURS[3], label="Upper bound")
    ax.set_ylabel("Information gain (nats)")
    ax.legend(frameon=False, fontsize="small", loc="lower right")


def _spread(marginal: Marginal) -> float:
    if not marginal.column.values:
        return marginal.sd
    return float(np.sqrt(max(0, 1 - (marginal.probabilities**2).sum())))
