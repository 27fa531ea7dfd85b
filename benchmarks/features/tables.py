"""The records, as the manual's tables."""

import functools
import itertools
from dataclasses import replace

from features.cells import CELLS
from harness.formats import Rows, budget, lower, span, task
from harness.records import read_record, records


def by_seed(table: str) -> Rows:
    """One row for each task and method, with its seeds side by side."""
    yield [
        "Task",
        "Target",
        "Trained on",
        "Budget",
        "Lower, by seed",
        "Upper, by seed",
        "Coverage",
        "Peak GB",
        "Cores",
    ]
    for first, group in itertools.groupby(CELLS[table], lambda cell: replace(cell, seed=0)):
        found = [record for cell in group if (record := read_record(cell.name))]
        estimates = [record["estimate"] for record in found]
        shares = [share for record in found for share in record.get("coverage", {}).values()]
        calls = f", {first.simulations:,} calls" if first.simulations else ""
        yield [
            task(first),
            ", ".join(first.target) or "all",
            first.source if first.method == "idad" else f"nothing: {first.method} rule",
            budget(first) + calls,
            ", ".join(map(lower, estimates)) or "not run",
            ", ".join(f"{e['upper']:.2f}" for e in estimates if e["upper"] is not None),
            span(shares),
            max((record["peak_gigabytes"] for record in found), default=""),
            ", ".join(sorted({str(record["hardware"]["cores"]) for record in found})),
        ]


def closed_form() -> Rows:
    yield ["Seed", "The policy's designs", "The best designs"]
    for _, record in records("curvature"):
        yield [record["cell"]["seed"], *(f"{value:.3f}" for value in record["exact"])]


def replanning() -> Rows:
    yield ["Experiment", "The last five steps gain", "Replanning adds"]
    for _, record in records("replanning"):
        for index, row in enumerate(record["experiments"], 1):
            yield [index, f"{row['before']:.2f}", f"{row['gain']:+.3f} ± {row['se']:.3f}"]


TABLES = {name: functools.partial(by_seed, name) for name in CELLS}
TABLES |= {"closed_form": closed_form, "replanning": replanning}
