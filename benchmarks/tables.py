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
BOXED = replace(LOCATION, estimator="sace", contrastive=4000, calibrated=True)
AIMED = Cell("psychometric", 30, minutes=3, source="simulator", histories=8192, contrastive=4000)
PSYCHOMETRIC = replace(AIMED, contrastive=10_000, calibrated=True)
MANY = {"histories": 16_384, "contrastive": 20_000}  # little information needs few contrasts

LEARNT = ("minebed", "sg-boed", "idad-nwj", "idad-infonce")


def seeds(cell: Cell, count: int = 3) -> list[Cell]:
    return [replace(cell, seed=seed) for seed in range(count)]


def untuned(cell: Cell, count: int = 5, first: int = 1) -> list[Cell]:
    """The recipe is tuned on seed 0, and for pharmacokinetics on seeds 1 and 2 as well."""
    return seeds(cell, first + count)[first:]


def with_greedy(cell: Cell, histories: int = 8192) -> list[Cell]:
    """Three seeds, and the greedy rule, which has the likelihood that they lack."""
    greedy = replace(cell, method="greedy", source="model", calibrated=False, histories=histories)
    return [*seeds(cell), replace(greedy, minutes=None, steps=1)]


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
    "defaults": [*seeds(LOCATION), *seeds(DOSING), *seeds(SIR), PENDULUM, DISCOUNTING],
    "simulators": [
        *seeds(replace(DOSING, minutes=2, source="black-box", simulations=20_000, calibrated=True)),
        *seeds(replace(BOXED, minutes=3, source="black-box", simulations=200_000)),
        *seeds(replace(BOXED, minutes=5, source="batched")),
        *with_greedy(PSYCHOMETRIC),
        *with_greedy(replace(PSYCHOMETRIC, model="prey-population", horizon=10), histories=512),
    ],
    "questions": [
        *with_greedy(replace(AIMED, target=("guess", "lapse"))),
        *with_greedy(replace(AIMED, target=("threshold", "slope"))),
        *with_greedy(
            replace(
                AIMED, model="discounting-rivals", horizon=20, target=("model",), calibrated=True
            )
        ),
        *seeds(replace(AIMED, model="curvature", horizon=4, target=("curvature",))),
        *seeds(replace(AIMED, model="known-dose", horizon=5)),
        *seeds(replace(AIMED, model="unknown-dose", horizon=5, target=("k_a", "k_e", "volume"))),
    ],
    "ces": [replace(BOXED, model="ces", minutes=10, contrastive=10_000, calibrated=False)],
    "luck": [
        *untuned(replace(LOCATION, minutes=0.5)),
        *untuned(LOCATION),
        *untuned(replace(TIGHT, horizon=30, minutes=10), 3),
        *untuned(replace(LOCATION, arguments={"dimensions": 10}, **MANY)),
        *untuned(replace(DOSING, histories=65_536, contrastive=10_000), first=3),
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
        *seeds(replace(TIGHT, horizon=30, minutes=5)),
        replace(TIGHT, horizon=30, minutes=60),
        replace(TIGHT, minutes=4),
        replace(TIGHT, minutes=15),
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
