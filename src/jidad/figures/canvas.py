"""What all figures share: their axes, colours and text."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jidad.display import printable
from jidad.errors import JidadError
from jidad.problem.columns import Column

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"


def panels(count: int, figure: Figure | None = None) -> list[Axes]:
    """A grid of `count` axes, in a new figure or in one that is resized to hold them.

    Args:
        count: the number of panels, laid out up to four across.
        figure: an empty figure to use.

    Example:
        >>> len(jidad.plots.panels(3))
        3
    """
    figure = figure or _new_figure()
    across = min(count, 4)
    down = math.ceil(count / across)
    figure.set_size_inches(0.6 + 2.6 * across, 0.3 + 2.3 * down)
    return [figure.add_subplot(down, across, index + 1) for index in range(count)]


def own_panels(count: int, axes: Sequence[Axes] | None) -> Sequence[Axes]:
    """The axes that the user gave, or new ones."""
    if axes is not None and len(axes) != count:
        raise JidadError(f"This figure needs {count} axes; got {len(axes)}.")
    return panels(count) if axes is None else axes


def shared_legend(axes: Sequence[Axes], *, own: bool) -> None:
    """One legend for all the axes: above the first, or above all if the figure is our `own`."""
    keys = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
    if own and len(axes) > 1:
        axes[0].figure.legend(keys.values(), keys, loc="outside upper left", ncols=3, **style)
    else:
        style |= {"loc": "lower left", "bbox_to_anchor": (0, 1)}
        axes[0].legend(keys.values(), keys, ncols=2, **style)


def name_axis(axis: Axis, column: Column, *, whole: bool = False) -> None:
    """Titles an axis, and ticks it with the column's labels, or with `whole` numbers."""
    axis.set_label_text(plain(column.label))
    if column.labels:
        axis.set_ticks(range(len(column.labels)), list(map(plain, column.labels)))
        getattr(axis.axes, f"set_{axis.axis_name}lim")(-0.5, len(column.labels) - 0.5)  # type: ignore[attr-defined]
    elif whole:
        axis.set_major_locator(MaxNLocator(5, integer=True))


def _new_figure() -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(5.5, 4), layout="constrained")


def own_axes(ax: Axes | None) -> Axes:
    return _new_figure().subplots() if ax is None else ax


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def plain(text: str) -> str:
    """A user's words, which Matplotlib would read as mathematics between dollar signs."""
    return printable(text).replace("$", r"\$")
