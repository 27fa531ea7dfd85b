"""The figure of a forecast."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jidad.figures.canvas import MARKERS, colour, own_axes, plain
from jidad.planning.forecasts import Forecast

_MOST_MARKED = 16  # points of a curve


def forecast(
    plan: Forecast, ax: Axes | None = None, *, chance: float = 0.8, by_cost: bool | None = None
) -> Axes:
    """Each protocol's chance of reaching the goal, in a band of two standard errors.

    Args:
        plan: what `Run.forecast` gave.
        ax: the axes to draw on; by default those of a new figure.
        chance: the one that is wanted. The legend says what each protocol needs for it.
        by_cost: whether to draw against the amount spent; by default, if the model has a cost.

    Example:
        >>> plan = run.forecast(within={"volume": "20%"}, experiments=100)
        >>> jidad.plots.forecast(plan).figure.savefig("forecast.png")
    """
    by_cost = bool(plan.cost) if by_cost is None else by_cost
    needs = plan.needed_spend(chance) if by_cost else plan.needed(chance)
    ax, handles, labels = own_axes(ax), [], []
    for index, (name, needed) in enumerate(needs.items()):
        ends, tint = np.cumsum(plan.stages[name]), colour(index)
        x, y = plan.cost[name] if by_cost else (ends, plan.chance[name][ends - 1])
        errors, marker = 2 * plan.standard_error(y), MARKERS[index % len(MARKERS)]
        ax.fill_between(x, y - errors, y + errors, color=tint, alpha=0.2, lw=0)
        handles += ax.plot(x, y, marker=marker * (len(x) <= _MOST_MARKED), ms=5, color=tint, lw=2)
        if needed is not None:
            ax.vlines(needed, 0, np.interp(needed, x, y), tint, ":")
        words = f"never reaches {100 * chance:g}%" if needed is None else f"needs {needed:.4g}"
        labels.append(plain(f"{'Adaptive policy' if name == 'policy' else name}: {words}"))
    ax.axhline(chance, color="0.5", ls="--", lw=1, zorder=0)
    ax.set(xlabel="Amount spent" if by_cost else "Measurements", xlim=(0, None), ylim=(0, 1))
    ax.set_ylabel("Chance")
    ax.set_title(plain(f"The chance of {plan.goal}"), loc="left", fontsize="medium", wrap=True)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    sizes = {size for stages in plan.stages.values() for size in stages}
    if not by_cost:
        size = sizes.pop() if len(sizes) == 1 else 1
        ticks = size * np.array(
            MaxNLocator(8, integer=True).tick_values(0, ax.get_xlim()[1] / size)
        )
        ax.set_xticks(ticks[ticks <= ax.get_xlim()[1]])
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(handles, labels, loc="best", framealpha=0.9, edgecolor="none")
    return ax
