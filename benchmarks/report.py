"""Rewrites the tables of docs/results.md from the records in benchmarks/results.

python benchmarks/report.py
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from tables import TABLES

from harness import RESULTS, ROOT, Cell, read_record

PAGE = ROOT / "docs" / "results.md"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def plus_minus(value: float | None, error: float | None) -> str:
    return "" if value is None else f"{value:.3f} ± {error:.3f}"


def machine(record: dict[str, Any]) -> str:
    hardware = record["hardware"]
    return f"{hardware['cores']} core{'s' * (hardware['cores'] > 1)} of {hardware['device']}"


def verdict(cell: Cell, estimate: dict[str, Any], two_sided: bool) -> str:
    if cell.target is not None:
        return f"{cell.target:g}: {'met' if estimate['lower'] >= cell.target else '**missed**'}"
    assert cell.published is not None
    errors = (estimate["lower"] - cell.published[0]) / math.hypot(
        estimate["lower_se"], cell.published[1]
    )
    met = abs(errors) <= 3 if two_sided else errors >= -2
    return f"{errors:+.1f} s.e.: {'met' if met else '**missed**'}"


def cell_rows(table: str) -> Iterator[list[object]]:
    for cell in TABLES[table]:
        method = " ".join(filter(None, [cell.method, cell.bound, cell.recipe.replace("fast", "")]))
        budget = (
            f"{cell.minutes:g} min"
            if cell.minutes
            else f"{cell.steps:,} steps"
            if cell.steps != 1
            else "none"
        )
        start = [f"{cell.model}, T={cell.horizon}", method, budget, cell.seed]
        published = plus_minus(*cell.published or (None, None))
        if (record := read_record(cell.name)) is None:
            yield [*start, "", "not run", "", "", published, "", "", ""]
            continue
        estimate = record["estimate"]["subsets"][cell.subset] if cell.subset else record["estimate"]
        how = f"{estimate['estimator']}, {estimate['histories']:,} by {estimate['contrastive']:,}"
        yield [
            *start,
            f"{record['steps']:,}",
            plus_minus(estimate["lower"], estimate["lower_se"]),
            plus_minus(estimate["upper"], estimate["upper_se"]),
            how + (f", {cell.subset}" if cell.subset else ""),
            published,
            verdict(cell, estimate, two_sided=table == "fixed"),
            record["peak_gigabytes"],
            machine(record),
        ]


def records(prefix: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for path in sorted(RESULTS.glob(f"{prefix}_*.json")):
        yield path.stem.removeprefix(f"{prefix}_"), read_record(path.stem) or {}


def own_rows() -> Iterator[list[object]]:
    for name, record in records("own"):
        estimates = record["estimates"].values()
        lowers = [plus_minus(e["lower"], e["lower_se"]) for e in estimates]
        yield [
            name,
            f"{record['minutes']:g} min",
            *lowers,
            next(iter(estimates))["estimator"],
            machine(record),
        ]


def coverage_rows() -> Iterator[list[object]]:
    for name, record in records("coverage"):
        for source, cases in record["coverage"].items():
            shares = [list(case.values()) for case in cases.values()]
            yield [name, source, *(f"{min(s):.1%} to {max(s):.1%}" for s in shares)]


def speed_rows() -> Iterator[list[object]]:
    for _, record in records("speed"):
        for what, timing in record["timings"].items():
            seconds = timing["seconds"]
            scale, unit = (
                (1, "s") if seconds > 0.1 else (1e3, "ms") if seconds > 1e-3 else (1e6, "µs")
            )
            error = f" ± {scale * timing['se']:.1f}" if "se" in timing else ""
            note = f"; peak {timing['peak_gigabytes']} GB" if "peak_gigabytes" in timing else ""
            yield [what, f"{scale * seconds:.1f}{error} {unit}{note}", machine(record)]


def rewritten(page: str) -> str:
    """The page with each table that follows a `<!-- name -->` line made afresh."""
    header = [
        "Task",
        "Method",
        "Budget",
        "Seed",
        "Steps",
        "Lower",
        "Upper",
        "Estimator",
        "Published",
        "Target",
        "Peak GB",
        "Hardware",
    ]
    tables = {name: markdown(header, cell_rows(name)) for name in TABLES}
    tables["own"] = markdown(
        ["Model", "Budget", "idad", "sg-boed", "Estimator", "Hardware"], own_rows()
    )
    tables["coverage"] = markdown(
        ["Model", "Posterior", "Last step", "Halfway", "Designs moved"], coverage_rows()
    )
    tables["speed"] = markdown(["What", "Time", "Hardware"], speed_rows())
    return re.sub(r"<!-- (\w+) -->\n(\|.*\n)*", lambda m: f"<!-- {m[1]} -->\n{tables[m[1]]}", page)


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
