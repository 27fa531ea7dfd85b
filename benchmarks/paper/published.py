"""The published figures, in nats: from Ivanova et al. (2021) and Kerrigan et al. (2026)."""

import csv
from pathlib import Path

from harness.cells import Cell

Figure = tuple[float, float]  # a lower bound and its standard error

with Path(__file__).with_suffix(".csv").open(encoding="utf-8") as _file:
    _ROWS = list(csv.DictReader(_file))

# Ivanova et al.'s iDAD on location finding: its information against its training steps,
# the mean of five seeds for each method, and the seconds to deploy one experiment.
BY_STEPS = {100: 3.38, 1000: 6.09, 2000: 6.46, 4000: 6.81, 8000: 7.08, 16_000: 7.33, 32_000: 7.56,
            64_000: 7.78, 100_000: 7.82}  # fmt: skip
FIVE_SEEDS = {"idad-infonce": (7.776, 0.034), "idad-nwj": (7.641, 0.052),
              "sg-boed": (5.517, 0.013), "minebed": (5.524, 0.021)}  # fmt: skip
DEPLOYMENT = {"variational": 2256, "idad-infonce": 0.0168, "dad": 0.0070}


def published(cell: Cell) -> Figure | None:
    """The figure for a cell's task and method. Our default is set beside the best iDAD figure."""
    parameters = 2 * cell.arguments.get("dimensions", 2)
    figures: dict[str, Figure] = {}
    for row in _ROWS:
        same_size = cell.model != "location-finding" or int(row["parameters"]) == parameters
        if (row["model"], int(row["horizon"])) == (cell.model, cell.horizon) and same_size:
            figures.setdefault(row["method"], (float(row["lower"]), float(row["lower_se"])))
    if cell.label != "default":
        return figures.get(cell.label.removesuffix(" attention-policy attention-critic"))
    rivals = [figures[name] for name in ("idad-infonce", "idad-nwj") if name in figures]
    return max(rivals or figures.values(), default=None)
