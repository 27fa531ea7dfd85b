"""How figures and cells are written in the manual's tables."""

from collections.abc import Iterable, Iterator
from typing import Any

from harness.cells import Cell

Rows = Iterator[list[object]]  # the header comes first


def markdown(rows: Rows) -> str:
    header, *body = rows
    lines = [header, ["---"] * len(header), *body]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def plus_minus(value: float | None, error: float | None) -> str:
    return "" if value is None else f"{value:.3f} ± {error:.3f}"


def span(shares: Iterable[float]) -> str:
    """The least and the greatest, as percentages."""
    ordered = sorted(shares)
    return " to ".join(dict.fromkeys(f"{end:.1%}" for end in ordered[:1] + ordered[-1:]))


def lower(estimate: dict[str, Any] | None) -> str:
    return plus_minus(estimate["lower"], estimate["lower_se"]) if estimate else "not run"


def duration(timing: dict[str, float]) -> str:
    seconds = timing["seconds"]
    scale, unit = (1, "s") if seconds > 1 else (1e3, "ms") if seconds > 1e-3 else (1e6, "µs")
    error = f" ± {scale * timing['se']:.2f}" if "se" in timing else ""
    return f"{scale * seconds:.2f}{error} {unit}"


def budget(cell: Cell) -> str:
    if cell.minutes:
        return f"{cell.minutes:g} min"
    return "none" if cell.steps == 1 else f"{cell.steps:,} steps"


def task(cell: Cell) -> str:
    size = f", {2 * cell.arguments['dimensions']} parameters" if cell.arguments else ""
    return f"{cell.model}{size}, T={cell.horizon}"
