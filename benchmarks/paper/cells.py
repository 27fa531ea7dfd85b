"""The paper's tables, as data. A cell that stands in several tables is run once."""

from dataclasses import replace
from itertools import product

from harness.cells import Cell, measure_all, seeds
from paper.published import BY_STEPS

LOCATION = Cell("location-finding", 10, minutes=2)
DOSING = Cell("pharmacokinetic", 5, minutes=1, histories=16_384, contrastive=50_000)
SIR = Cell("sir", 5, minutes=1, estimator="infonce", contrastive=10_000, subset="outbreaks")
PAPER = replace(LOCATION, minutes=None, bound="infonce", recipe="paper")

LEARNT = ("minebed", "sg-boed", "idad-nwj", "idad-infonce")


def by(label: str, task: Cell) -> Cell:
    """A task's cell for one of the paper's methods, or for our default."""
    if label == "default":
        return task
    if label.startswith("idad-"):
        return replace(task, bound=label.removeprefix("idad-"))
    cell = replace(task, method=label)
    if label == "variational":  # it works during the experiment, and the paper judges 128 of those
        return replace(cell, minutes=None, steps=1, histories=128)
    if label in ("random", "equal-interval"):  # only a critic needs training, and only for SIR
        return replace(cell, minutes=None, steps=5000 if cell.model == "sir" else 1)
    return cell


def grid(tasks: list[Cell], *labels: str) -> list[Cell]:
    return [by(label, task) for label in labels for task in tasks]


def encoders(task: Cell) -> list[Cell]:
    pairs = product(("attention", "pooling"), repeat=2)
    return [replace(task, bound="infonce", encoders=pair) for pair in pairs]


def as_published(cell: Cell) -> Cell:
    """With the paper's recipe and budget, if the paper trains this method."""
    if cell.label in ("default", "random", "equal-interval"):
        return cell
    steps = cell.steps if cell.method == "variational" else 100_000
    return replace(cell, recipe="paper", minutes=None, steps=steps)


CELLS = {
    "location": grid(
        [
            LOCATION,
            *(replace(LOCATION, arguments={"dimensions": size}) for size in (3, 5, 10)),
            replace(LOCATION, horizon=20),
        ],
        *("random", "variational", *LEARNT, "dad", "default"),
    ),
    "pharmacokinetic": grid(
        [DOSING, replace(DOSING, horizon=10)],
        *("random", "equal-interval", "variational", *LEARNT, "dad", "default"),
    ),
    "sir": grid([SIR], "random", "equal-interval", *LEARNT, "default"),
    "sir_horizons": grid(
        [replace(SIR, horizon=horizon) for horizon in (1, 2, 3, 4, 5, 7, 10)],
        *("idad-nwj", "idad-infonce", "default"),
    ),
    "ablation": encoders(replace(LOCATION, minutes=None, steps=2000)),
    "time": [replace(LOCATION, minutes=minutes) for minutes in (0.5, 1, 2, 3)],
    "seeds": [cell for label in (*LEARNT, "default") for cell in seeds(by(label, LOCATION), 5)],
}

# What `--paper` runs.
PAPER_CELLS = {name: list(map(as_published, cells)) for name, cells in CELLS.items()}
PAPER_CELLS["time"] += [
    cell  # short runs are cheap enough to repeat
    for steps in BY_STEPS
    for cell in seeds(replace(PAPER, steps=steps), {100: 5, 1000: 3}.get(steps, 1))
]


def main(*tables: str, only: str = "", again: bool = False, paper: bool = False) -> None:
    """Run the cells that have no record yet. An interrupted cell resumes.

    Args:
        tables: Any of location, pharmacokinetic, sir, sir_horizons, ablation, time and seeds; by
            default all.
        only: Run just the cells whose names match this regular expression.
        again: Measure afresh, even where there is a record.
        paper: Use the paper's recipe and all its steps for the paper's methods. That takes a GPU.
    """
    measure_all(PAPER_CELLS if paper else CELLS, tables, only, again)
