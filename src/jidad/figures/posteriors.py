"""Figures of posteriors, and of how far they can be trusted."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jidad.analysis.calibration import Calibration
from jidad.analysis.marginals import Marginal, names_of, nearest
from jidad.analysis.posteriors import Posterior
from jidad.figures.canvas import COLOURS, colour, own_axes, own_panels, plain, shared_legend
from jidad.problem.history import Theta
from jidad.problem.supports import Interval

_MOST_TICKS = 8
_PRIOR: dict[str, Any] = {"color": "0.8", "label": "Prior"}
_POSTERIOR: dict[str, Any] = {"color": COLOURS[0], "label": "Posterior"}
_DECADES = 300  # the ratio of an interval's ends, beyond which only a log scale shows its shape


def posterior(
    posterior: Posterior, axes: Sequence[Axes] | None = None, truth: Theta | None = None
) -> Sequence[Axes]:
    """Each parameter's density, with its 90% interval shaded and the `truth` marked if given.

    A discrete parameter has a bar for each value, and an angle is centred on its mean.

    Args:
        posterior: what an experiment's `posterior` gave.
        axes: one for each of its columns; by default new `panels`.
        truth: the parameters that made the history, if it was simulated.

    Example:
        >>> experiment = run.start()
        >>> experiment.tell(6.2, design=0.5)
        >>> [ax.get_xlabel() for ax in jidad.plots.posterior(experiment.posterior())]
        ['k_a (1/h)', 'k_e (1/h)', 'volume (L)']
    """
    axes, intervals = own_panels(len(posterior.columns), axes), posterior.intervals()
    truths = {} if truth is None else posterior.named(truth)
    for ax, column in zip(axes, posterior.columns, strict=True):
        marginal, mark = posterior.marginal(column.name), truths.get(column.name, math.nan)
        if column.values:
            _draw_bars(ax, marginal)
            mark = mark if math.isnan(mark) else nearest(column, mark)
        elif len(marginal.values):
            _draw_density(ax, marginal, *intervals[column.name])
        if not math.isnan(mark):
            ax.axvline(mark, color=COLOURS[3], ls="--", label="Truth")
        rival = posterior.condition(column.name)
        ax.set_xlabel(plain(column.label + (f"\nif {rival} is true" if rival else "")))
    if not posterior.columns[0].values:
        axes[0].set_ylabel("Posterior density")
    shared_legend(axes, own=False)
    return axes


def beside_prior(
    posterior: Posterior, prior: Mapping[str, Marginal], names: Sequence[str], axes: Sequence[Axes]
) -> None:
    """Some quantities' priors and posteriors, each scaled to the height of its own peak."""
    for ax, name in zip(axes, names, strict=True):
        after, before = posterior.marginal(name), prior.get(name)
        if after.column.values:
            _draw_bars(ax, after)
            if before is not None:
                ax.plot(before.probabilities, "_", ms=16, mew=2, color="0.45", label="Prior")
        elif len(after.values):
            log = spans_decades(before or after)
            for marginal, style in (before, _PRIOR), (after, _POSTERIOR):
                if marginal is not None:
                    ax.stairs(*_outline(marginal, after, log), fill=True, **style)
            ax.set(xscale="log" if log else "linear", yticks=[])
            if not log:
                ax.xaxis.set_major_locator(MaxNLocator(4))
        rival = posterior.condition(name)
        ax.set_xlabel(plain(after.column.label + (f"\nif {rival} is true" if rival else "")))
    shared_legend(axes, own=True)


def spans_decades(marginal: Marginal) -> bool:
    """Whether only a log scale shows its shape."""
    support, low, high = marginal.support, marginal.quantile(0.05), marginal.quantile(0.95)
    return bool(isinstance(support, Interval) and support.low >= 0 and 0 < _DECADES * low < high)


def calibration(calibration: Calibration, ax: Axes | None = None) -> Axes:
    """How far each parameter's ranks are from uniform. Right posteriors stay inside the band.

    A rival model's parameters have fewer ranks, and so a wider band of their own, which is dotted.

    Args:
        calibration: what `Run.calibrate` gave.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        >>> calibration = run.calibrate(experiments=50, draws=200)
        >>> jidad.plots.calibration(calibration).figure.savefig("calibration.png")
    """
    ax, shares = own_axes(ax), np.linspace(0, 1, 201)
    handles: list[Any] = [ax.axhspan(-calibration.tolerance, calibration.tolerance, color="0.9")]
    for index, (name, ranks) in enumerate(calibration.ranks.items()):
        handles += ax.plot(
            shares, np.mean(ranks <= shares[:, None], axis=1) - shares, color=colour(index)
        )
        if (own := calibration.tolerances[name]) > calibration.tolerance:
            ax.hlines([-own, own], 0, 1, colour(index), ":")
    ax.set(
        xlabel="Posterior quantile",
        ylabel="Share of truths below it, less the quantile",
        xlim=(0, 1),
    )
    reach = max(1.6 * calibration.tolerance, *map(abs, ax.get_ylim()))
    ax.set_ylim(-reach, reach)
    names = {name: name for name in calibration.ranks}
    for name, (share, count) in calibration.accuracy().items():
        names[name] += f" ({share:.0%} right when 90% sure)" if count else ""
    ax.legend(handles, ["Chance (99.9%)", *map(plain, names.values())], ncols=2, fontsize="small")
    return ax


def _outline(marginal: Marginal, centred_on: Marginal, log: bool) -> tuple[np.ndarray, np.ndarray]:
    """A histogram's heights and edges."""
    values = centred_on.beside(marginal.values)
    values = np.log(np.maximum(values, 1e-300)) if log else values
    ends = np.quantile(values, [0.002, 0.998], weights=marginal.weights, method="inverted_cdf")
    masses, edges = np.histogram(values, 28, tuple(ends), weights=marginal.weights)
    return masses / masses.max(), np.exp(edges) if log else edges


def _draw_bars(ax: Axes, marginal: Marginal) -> None:
    names = [plain(str(name)) for name in names_of(marginal.column)]
    ax.bar(range(len(names)), marginal.probabilities, 0.7, color=COLOURS[0])
    stride = 1 if marginal.column.labels else math.ceil(len(names) / _MOST_TICKS)
    crowded = sum(map(len, names[::stride])) > 26
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
    ax.set_xticks(range(0, len(names), stride), names[::stride], **slant)
    ax.set(ylabel="Probability", ylim=(0, 1))


def _draw_density(ax: Axes, marginal: Marginal, low: float, high: float) -> None:
    ax.axvspan(low, high, color="0.9", label="90% interval")
    log = spans_decades(marginal)
    ends = np.array([low, high, *map(marginal.quantile, (0.002, 0.01, 0.99, 0.998))])
    low, high, first, least, most, last = np.log(np.maximum(ends, 1e-300)) if log else ends
    # A few far draws would squeeze all the rest into one bar, but a second mode must show.
    first, last = max(first, min(2 * low - high, least)), min(last, max(2 * high - low, most))
    edges = np.histogram_bin_edges([], 40, (first, last))
    bins = np.exp(edges) if log else edges
    masses, _ = np.histogram(marginal.beside(marginal.values), bins, weights=marginal.weights)
    ax.bar(bins[:-1], masses / np.diff(edges), np.diff(bins), align="edge", color=COLOURS[0])
    ax.set_yticks([])
    if log:
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))
