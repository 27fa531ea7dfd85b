"""A joint posterior, two quantities at a time."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jidad.analysis.posteriors import Posterior
from jidad.figures.canvas import COLOURS, plain
from jidad.figures.posteriors import spans_decades

_MOST, _BINS, _FEWEST = 6, 48, 50  # quantities; along an axis; and draws


def pairs(posterior: Posterior, draws: Mapping[str, np.ndarray], figure: Figure) -> None:
    """A triangle of panels for the first continuous quantities; none, if there is only one."""
    usable = [c for c in posterior.columns if c.name in draws and not c.values]
    columns = [c for c in usable if np.isfinite(draws[c.name]).sum() >= _FEWEST][:_MOST]
    size = len(columns) - 1
    figure.set_size_inches(1.2 + 1.5 * max(size, 1.4), 0.9 + 1.4 * max(size, 1.4))
    marginals = [posterior.marginal(column.name) for column in columns]
    logs = [spans_decades(marginal) for marginal in marginals]
    values = [marginal.beside(draws[marginal.column.name]) for marginal in marginals]
    for across, up in itertools.combinations(range(len(columns)), 2):
        ax = figure.add_subplot(size, size, (up - 1) * size + across + 1)
        _draw_regions(ax, [values[across], values[up]], [logs[across], logs[up]])
        ax.set(xlabel=plain(columns[across].label), ylabel=plain(columns[up].label))
        ax.tick_params(labelsize="small")
        ax.label_outer()


def _draw_regions(ax: Axes, values: list[np.ndarray], logs: list[bool]) -> None:
    pair = np.array([np.log(x) if log else x for x, log in zip(values, logs, strict=True)])
    ends = np.nanquantile(pair, [0.003, 0.997], axis=1).T
    ends += np.maximum(np.ptp(ends, axis=1, keepdims=True), 1e-9 * abs(ends)) * [-0.1, 0.1]
    counts, edges = np.histogramdd(pair.T[np.isfinite(pair).all(axis=0)], _BINS, ends.tolist())
    blur = np.exp(-((np.arange(_BINS) - np.arange(_BINS)[:, None]) ** 2) / 2)
    heights = blur @ counts @ blur
    middles = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    places = [np.exp(x) if log else x for x, log in zip(middles, logs, strict=True)]
    if counts.any():  # the parameters of two rival models have no draw in common
        floors = np.quantile(heights, [0.1, 0.5], weights=counts, method="inverted_cdf")
        levels = np.unique([*floors, 2 * heights.max()])
        ax.contourf(*places, heights.T, levels, colors=[COLOURS[5], COLOURS[0]])
    for axis, log, own in zip((ax.xaxis, ax.yaxis), logs, places, strict=True):
        ax.set(**{f"{axis.axis_name}lim": own[[0, -1]]})  # type: ignore[attr-defined]
        if log:
            ax.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
        else:
            axis.set_major_locator(MaxNLocator(3))
