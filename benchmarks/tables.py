"""The benchmark tables, as data. A cell that stands in several tables is run once."""

from dataclasses import replace
from itertools import product

from harness import Cell
from published import BY_STEPS

LOCATION = Cell("location-finding", 10, minutes=2)
DOSING = Cell("pharmacokinetic", 5, minutes=1, histories=16_384, contrastive=50_000)
SIR = Cell("sir", 5, minutes=1, estimator="infonce", contrastive=10_000, subset="outbreaks")
PENDULUM = Cell("pendulum", 50, minutes=5, contrastive=10_000)
DISCOUNTING = Cell("temporal-discounting", 20, minutes=5, contrastive=20_000)
TIGHT = replace(LOCATION, estimator="auto", contrastive=None)
PAPER = replace(LOCATION, minutes=None, bound="infonce", recipe="paper")

LEARNT = ("minebed", "sg-boed", "idad-nwj", "idad-infonce")


def seeds(cell: Cell, count: int = 3) -> list[Cell]:
    return [replace(cell, seed=seed) for seed in range(count)]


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


TABLES = {
    "defaults": [
        *seeds(replace(LOCATION, target=8.1)),
        *seeds(replace(DOSING, target=3.20)),
        *seeds(replace(SIR, target=3.95)),
        replace(PENDULUM, target=3.93),
        replace(DISCOUNTING, target=4.6),
    ],
    "fixed": [
        *grid([LOCATION, DOSING, PENDULUM, DISCOUNTING], "random"),
        by("equal-interval", DOSING),
    ],
    "methods": [
        *grid([LOCATION], "sg-boed", "minebed", "dad", "idad-infonce"),
        *seeds(by("idad-nwj", LOCATION)),
        replace(PAPER, steps=1000),
    ],
    "long": [
        *seeds(replace(TIGHT, horizon=30, minutes=5, target=19.0)),
        replace(TIGHT, horizon=30, minutes=60, target=20.03),
        replace(TIGHT, minutes=4),
        replace(TIGHT, minutes=15, target=8.8),
    ],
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
    "ablation": encoders(LOCATION),
    "ablation_steps": encoders(replace(LOCATION, minutes=None, steps=2000)),
    "time": [replace(LOCATION, minutes=minutes) for minutes in (0.5, 1, 2, 3)],
    "seeds": [cell for label in (*LEARNT, "default") for cell in seeds(by(label, LOCATION), 5)],
}

# What `--paper` runs.
PAPER_TABLES = {name: [cell.as_published() for cell in cells] for name, cells in TABLES.items()}
PAPER_TABLES["time"] += [replace(PAPER, steps=steps) for steps in BY_STEPS]
