"""The suite in one figure."""

from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

from defaults.catalogue import PROBLEMS, SEEDS
from defaults.runs import records

_OURS, _THEIRS = "#0072B2", "#D55E00"


def draw() -> Figure:
    """What each seed's run, and the reference, gain over random designs."""
    found = {name: each for name in PROBLEMS if (each := records(name, SEEDS, False))}
    names = sorted(found, key=lambda name: PROBLEMS[name].source)
    figure = Figure((7, 1 + 0.23 * len(names)), dpi=120, layout="constrained")
    ax = figure.subplots()
    for row, name in enumerate(names):
        (random, _), (reference, _) = (found[name][0][key] for key in ("random", "reference"))
        gains = [record["score"][0] - random for record in found[name]]
        ours = ax.scatter(gains, [row] * len(gains), 24, _OURS, alpha=0.7, linewidths=0)
        theirs = ax.scatter(reference - random, row, 110, _THEIRS, "|")
    labels = [f"{name} ({PROBLEMS[name].source})" for name in names]
    ax.set_yticks(range(len(names)), labels, fontsize=8)
    ax.set(xscale="log", ylim=(len(names) - 0.4, -0.6))
    ax.set_xlabel("Information gained over random designs (nats)")
    ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    legend = "jidad, each seed", "the reference in brackets"
    figure.legend([ours, theirs], legend, loc="outside upper right", ncols=2, frameon=False)
    return figure
