"""The runs with a black box, a target, rival models or a covariate, as data."""

from dataclasses import replace

from harness.cells import Cell, measure_all, seeds
from paper.cells import DOSING, LOCATION

BOXED = replace(LOCATION, estimator="sace", contrastive=4000, calibrated=True)
AIMED = Cell("psychometric", 30, minutes=3, source="simulator", histories=8192, contrastive=4000)


def with_greedy(cell: Cell) -> list[Cell]:
    """Three seeds, and the greedy rule, which has the likelihood that they lack."""
    greedy = replace(cell, method="greedy", source="model", calibrated=False)
    return [*seeds(cell), replace(greedy, minutes=None, steps=1)]


CELLS = {
    "simulators": [
        *seeds(replace(DOSING, minutes=2, source="black-box", simulations=20_000, calibrated=True)),
        *seeds(replace(BOXED, minutes=3, source="black-box", simulations=200_000)),
        *seeds(replace(BOXED, minutes=5, source="batched")),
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
}


def main(*tables: str, only: str = "", again: bool = False) -> None:
    """Run the cells that have no record yet. An interrupted cell resumes.

    Args:
        tables: Either of simulators and questions; by default both.
        only: Run just the cells whose names match this regular expression.
        again: Measure afresh, even where there is a record.
    """
    measure_all(CELLS, tables, only, again)
