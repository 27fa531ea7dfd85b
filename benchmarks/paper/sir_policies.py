"""Whether a score on SIR is held down by the policy, or by the critic that judges it."""

import re
from dataclasses import asdict

import jax

import jidad
from harness.cells import Cell, seeds
from harness.records import read_record, write_record
from paper.cells import SIR, as_published, by

FIT_STEPS = 20_000
JUDGED = [*seeds(as_published(by("idad-infonce", SIR))), SIR]


def judged(cell: Cell) -> dict[str, object]:
    """A run's bound from its own critic, and from one that is fitted afresh to its policy."""
    model = jidad.models.sir()
    run = cell.train(model)
    measured: dict[str, object] = {"first_day": float(run.start().ask())}
    for name, networks in {"own": run.networks, "new": jidad.networks.Networks(run.policy)}.items():
        estimate = jidad.evaluate(
            jax.random.key(1),
            model,
            networks,
            estimator=cell.estimator,
            contrastive=cell.contrastive,
            fit_steps=FIT_STEPS,
        )
        measured[name] = asdict(estimate.subsets[cell.subset])
    return measured


def main(*, only: str = "") -> None:
    """Judge the runs that have no record yet. One that is not stored is trained first.

    Args:
        only: Judge just the runs whose names match this regular expression.
    """
    for cell in JUDGED:
        if re.search(only, cell.name) and not read_record(name := f"policies_{cell.name}"):
            write_record(name, judged(cell))
