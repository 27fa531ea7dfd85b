"""The records, as the manual's tables."""

import functools
import itertools
import math
import statistics
from dataclasses import replace
from typing import Any

from harness.cells import Cell
from harness.formats import Rows, budget, duration, lower, plus_minus, task
from harness.records import read_record, records
from paper.cells import CELLS, PAPER_CELLS
from paper.published import BY_STEPS, DEPLOYMENT, FIVE_SEEDS, published
from paper.sir_policies import JUDGED


def cells_of(table: str) -> list[Cell]:
    """A table's cells, and then those that `--paper` has measured."""
    names = {cell.name for cell in CELLS[table]}
    extra = [cell for cell in PAPER_CELLS[table] if cell.name not in names]
    return CELLS[table] + [cell for cell in extra if read_record(cell.name)]


def method(cell: Cell) -> str:
    return f"{cell.label}, paper recipe" if cell.recipe == "paper" else cell.label


def estimate_of(cell: Cell) -> dict[str, Any] | None:
    record = read_record(cell.name)
    if record is None:
        return None
    estimate = record["estimate"]
    return estimate["subsets"][cell.subset] if cell.subset else estimate


def standard_errors_above(estimate: dict[str, Any], figure: tuple[float, float]) -> float:
    return (estimate["lower"] - figure[0]) / math.hypot(estimate["lower_se"], figure[1])


def each_seed(estimates: list[dict[str, Any]]) -> str:
    return ", ".join(f"{estimate['lower']:.2f}" for estimate in estimates)


def between_seeds(estimates: list[dict[str, Any]]) -> str:
    values = [estimate["lower"] for estimate in estimates]
    if len(values) < 2:
        return ""
    return plus_minus(statistics.mean(values), statistics.stdev(values) / len(values) ** 0.5)


def beside_published(cell: Cell) -> str:
    estimate, figure = estimate_of(cell), published(cell)
    ours = lower(estimate)
    if estimate and figure and standard_errors_above(estimate, figure) < -2:
        ours = f"**{ours}**"
    return f"{ours} ({plus_minus(*figure)})" if figure else ours


def grid(table: str) -> Rows:
    """Methods down and tasks across."""
    cells = {(method(cell), task(cell).partition(", ")[2]): cell for cell in cells_of(table)}
    labels, tasks = (list(dict.fromkeys(axis)) for axis in zip(*cells, strict=True))
    yield ["Method", "Budget", *tasks]
    for label in labels:
        row = [cells.get((label, name)) for name in tasks]
        figures = [beside_published(cell) if cell else "not run" for cell in row]
        yield [label, budget(next(filter(None, row))), *figures]


def against_time() -> Rows:
    yield ["Method", "Steps", "Minutes here", "Lower, by seed", "Published"]
    for cell, group in itertools.groupby(PAPER_CELLS["time"], lambda cell: replace(cell, seed=0)):
        record = read_record(cell.name)
        steps = record["steps"] if record else cell.steps
        yield [
            method(cell),
            f"{steps:,}" if steps else "",
            f"{record['seconds'] / 60:.1f}" if record else "",
            ", ".join(map(lower, filter(None, map(estimate_of, group)))),
            BY_STEPS.get(cell.steps, ""),
        ]


def five_seeds() -> Rows:
    yield ["Method", "Each seed", "Mean", "Published mean"]
    for name, group in itertools.groupby(cells_of("seeds"), method):
        cells = list(group)
        estimates = [estimate for cell in cells if (estimate := estimate_of(cell))]
        theirs = plus_minus(*FIVE_SEEDS.get(cells[0].label, (None, None)))
        yield [name, each_seed(estimates), between_seeds(estimates), theirs]


def sir_policies() -> Rows:
    yield ["Method", "Seed", "Day of the first count", "By its own critic", "By a new critic"]
    for cell in JUDGED:
        if record := read_record(f"policies_{cell.name}"):
            bounds = lower(record["own"]), lower(record["new"])
            yield [method(cell), cell.seed, f"{record['first_day']:.1f}", *bounds]


def single_count() -> Rows:
    yield ["Day of the count", "Information"]
    for _, record in records("single_count"):
        for day, *figure in record["days"]:
            chosen = ", the policy's" if day == record["chosen"] else ""
            yield [f"{day:.0f}{chosen}", plus_minus(*figure)]


def deployment() -> Rows:
    yield ["Method", "Time", "Published"]
    for _, record in records("speed_deployment"):
        for label, timing in record["timings"].items():
            yield [label, duration(timing), f"{DEPLOYMENT[label]} s" if label in DEPLOYMENT else ""]


TABLES = {name: functools.partial(grid, name) for name in CELLS}
TABLES |= {"time": against_time, "seeds": five_seeds}
TABLES |= {"sir_policies": sir_policies, "single_count": single_count, "deployment": deployment}
