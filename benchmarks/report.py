"""Rewrites the tables of docs/results.md from the records in benchmarks/results.

python benchmarks/report.py
"""

import itertools
import math
import re
import statistics
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import planning
import suite

from harness import GENERATION, RESULTS, ROOT, Cell, read_record
from published import BY_STEPS, DEPLOYMENT, FIVE_SEEDS, published
from tables import PAPER_TABLES, TABLES

PAGE = ROOT / "docs" / "results.md"

Rows = Iterator[list[object]]  # the header comes first


def markdown(rows: Rows) -> str:
    header, *body = rows
    lines = [header, ["---"] * len(header), *body]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def plus_minus(value: float | None, error: float | None) -> str:
    return "" if value is None else f"{value:.3f} ± {error:.3f}"


def cells_of(table: str) -> list[Cell]:
    """A table's cells, and then those that `--paper` has measured."""
    names = {cell.name for cell in TABLES[table]}
    extra = [cell for cell in PAPER_TABLES[table] if cell.name not in names]
    return TABLES[table] + [cell for cell in extra if read_record(cell.name)]


def lower(estimate: dict[str, Any] | None) -> str:
    if not estimate:
        return "not run"
    return plus_minus(estimate["lower"], estimate["lower_se"]) + estimate.get("mark", "")


def mark(record: dict[str, Any]) -> str:
    """A dagger, if an earlier version trained what the record measures."""
    trained = record.get("cell", {}).get("steps") != 1
    return "†" * (trained and record.get("generation", 1) < GENERATION)


def duration(timing: dict[str, float]) -> str:
    seconds = timing["seconds"]
    scale, unit = (1, "s") if seconds > 1 else (1e3, "ms") if seconds > 1e-3 else (1e6, "µs")
    error = f" ± {scale * timing['se']:.2f}" if "se" in timing else ""
    return f"{scale * seconds:.2f}{error} {unit}"


def budget(cell: Cell) -> str:
    if cell.minutes:
        return f"{cell.minutes:g} min"
    return "none" if cell.steps == 1 else f"{cell.steps:,} steps"


def method(cell: Cell) -> str:
    return f"{cell.label}, paper recipe" if cell.recipe == "paper" else cell.label


def task(cell: Cell) -> str:
    size = f", {2 * cell.arguments['dimensions']} parameters" if cell.arguments else ""
    return f"{cell.model}{size}, T={cell.horizon}"


def estimate_of(cell: Cell) -> dict[str, Any] | None:
    record = read_record(cell.name)
    if record is None:
        return None
    estimate = record["estimate"]
    return (estimate["subsets"][cell.subset] if cell.subset else estimate) | {"mark": mark(record)}


def standard_errors_above(estimate: dict[str, Any], figure: tuple[float, float]) -> float:
    return (estimate["lower"] - figure[0]) / math.hypot(estimate["lower_se"], figure[1])


def detailed(table: str) -> Rows:
    """One row for each cell: how it was trained and judged, and the published figure."""
    yield ["Task", "Method", "Budget", "Cores", "Seed", "Steps", "Peak GB", "Estimator", "Lower",
           "Upper", "Published"]  # fmt: skip
    for cell in cells_of(table):
        start = [task(cell), method(cell), budget(cell)]
        record, estimate = read_record(cell.name), estimate_of(cell)
        if record is None or estimate is None:
            yield [*start, "", cell.seed, "", "", "", "not run", "", ""]
            continue
        early = cell.recipe == "paper" and cell.steps < max(BY_STEPS)  # published with no error
        yield [
            *start,
            f"{record['hardware']['cores']}, {re.split(r'[ (]', record['hardware']['device'])[0]}",
            cell.seed,
            f"{record['steps']:,}",
            record["peak_gigabytes"],
            estimator(estimate),
            lower(estimate),
            plus_minus(estimate["upper"], estimate["upper_se"]),
            BY_STEPS[cell.steps] if early else plus_minus(*published(cell) or (None, None)),
        ]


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
    for first, group in itertools.groupby(TABLES[table], lambda cell: replace(cell, seed=0)):
        found = [record for cell in group if (record := read_record(cell.name))]
        estimates = [record["estimate"] | {"mark": mark(record)} for record in found]
        shares = [share for record in found for share in record.get("coverage", {}).values()]
        calls = f", {first.simulations:,} calls" if first.simulations else ""
        yield [
            task(first),
            ", ".join(first.target) or "all",
            first.source if first.method == "idad" else f"nothing: {first.method} rule",
            budget(first) + calls,
            ", ".join(map(lower, estimates)) or "not run",
            ", ".join(f"{e['upper']:.2f}" for e in estimates if e["upper"] is not None),
            f"{min(shares):.1%} to {max(shares):.1%}" if shares else "",
            max((record["peak_gigabytes"] for record in found), default=""),
            ", ".join(sorted({str(record["hardware"]["cores"]) for record in found})),
        ]


def luck() -> Rows:
    yield ["Task", "Budget", "Estimator", "Seeds", "Lower, by seed", "Largest error", "Mean"]
    for first, group in itertools.groupby(TABLES["luck"], lambda cell: replace(cell, seed=0)):
        found = {cell.seed: estimate for cell in group if (estimate := estimate_of(cell))}
        if estimates := list(found.values()):
            yield [
                task(first),
                budget(first),
                estimator(estimates[0]),
                ", ".join(map(str, found)),
                each_seed(estimates, 3),
                f"{max(estimate['lower_se'] for estimate in estimates):.3f}",
                between_seeds(estimates),
            ]


def estimator(estimate: dict[str, Any]) -> str:
    return f"{estimate['estimator']}, {estimate['histories']:,} by {estimate['contrastive']:,}"


def each_seed(estimates: list[dict[str, Any]], digits: int) -> str:
    return ", ".join(f"{e['lower']:.{digits}f}{e['mark']}" for e in estimates)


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
    yield ["Method", "Steps", "Minutes here", "Lower", "Published"]
    for cell in PAPER_TABLES["time"]:
        record, estimate = read_record(cell.name), estimate_of(cell)
        steps = record["steps"] if record else cell.steps
        minutes = f"{record['seconds'] / 60:.1f}" if record else ""
        ours = lower(estimate) if estimate or cell.recipe == "fast" else ""
        yield [
            method(cell),
            f"{steps:,}" if steps else "",
            minutes,
            ours,
            BY_STEPS.get(cell.steps, ""),
        ]


def five_seeds() -> Rows:
    yield ["Method", "Each seed", "Mean", "Published mean"]
    for name, group in itertools.groupby(cells_of("seeds"), method):
        cells = list(group)
        estimates = [estimate for cell in cells if (estimate := estimate_of(cell))]
        theirs = plus_minus(*FIVE_SEEDS.get(cells[0].label, (None, None)))
        yield [name, each_seed(estimates, 2), between_seeds(estimates), theirs]


def records(prefix: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for path in sorted(RESULTS.glob(f"{prefix}*.json")):
        yield path.stem.removeprefix(f"{prefix}_"), read_record(path.stem) or {}


def own() -> Rows:
    yield ["Model", "Budget", "Estimator", "idad", "sg-boed"]
    for name, record in records("own"):
        estimates = list(record["estimates"].values())
        yield [
            name,
            f"{record['minutes']:g} min",
            estimates[0]["estimator"],
            *map(lower, estimates),
        ]


def coverage() -> Rows:
    yield ["Model", "Posterior", "Last step", "Halfway", "Designs moved"]
    for name, record in records("coverage"):
        for source, cases in record["coverage"].items():
            shares = [list(case.values()) for case in cases.values()]
            yield [name, source, *(f"{min(s):.1%} to {max(s):.1%}" for s in shares)]


def misfits() -> Rows:
    yield ["Model", "T", "Method", "Predictions from", "Sound", "With a drift"]
    for _, record in records("misfits"):
        shares = [f"{share:.0%} at {drift}" for drift, share in record["drifting"].items()]
        about = [record[name] for name in ("model", "horizon", "method", "watcher")]
        yield [*about, f"{record['sound']:.1%}", ", ".join(shares)]


def closed_form() -> Rows:
    yield ["Seed", "The policy's designs", "The best designs"]
    for _, record in records("curvature"):
        yield [record["cell"]["seed"], *(f"{value:.3f}" for value in record["exact"])]


def real_data() -> Rows:
    yield ["Data", "Parameter", "Exact", "Learnt", "Error of the mean, in sds", "Ratio of sds"]
    for name, record in records("real"):
        for row in record["posteriors"]:
            (mean, sd), (ours, spread) = row["exact"], row["learnt"]
            figures = f"{mean:.4g} ± {sd:.2g}", f"{ours:.4g} ± {spread:.2g}"
            errors = f"{(ours - mean) / sd:+.2f}", f"{spread / sd:.2f}"
            yield [f"{name}: {row['series']}", row["parameter"], *figures, *errors]


def at_the_bench() -> Rows:
    found = dict(records("real"))
    yield ["Measure", *found]
    for case in next(iter(found.values()), {}).get("coverage", ()):
        shares = [record["coverage"][case].values() for record in found.values()]
        yield [f"Coverage: {case}", *(f"{min(s):.1%} to {max(s):.1%}" for s in shares)]
    for case in ("false alarms", "times ten", "a tenth"):
        label = case.capitalize() if case == "false alarms" else f"Slips caught: {case}"
        yield [label, *(f"{record['alarms'][case]:.1%}" for record in found.values())]


def replanning() -> Rows:
    yield ["Experiment", "The last five steps gain", "Replanning adds"]
    for _, record in records("replanning"):
        for index, row in enumerate(record["experiments"], 1):
            yield [index, f"{row['before']:.2f}", f"{row['gain']:+.3f} ± {row['se']:.3f}"]


def exported() -> Rows:
    yield [
        "Model",
        "Design error",
        "Error of means, in sds",
        "Decision",
        "In Chromium",
        "ONNX",
        "Start",
    ]
    for _, record in records("export"):
        for name, row in record["models"].items():
            errors = f"{row['design_error']:.0e}", f"{row['mean_error_in_sd']:.3f}"
            browser = (
                f"{row['browser_milliseconds']:.2f} ms" if "browser_milliseconds" in row else ""
            )
            times = f"{row['decision_microseconds']:.0f} µs", browser
            yield [
                name,
                *errors,
                *times,
                f"{row['onnx_megabytes']:.2f} MB",
                f"{row['start_ratio']:.2f}",
            ]


def questplus() -> Rows:
    yield ["Rule", "Time of a decision", "Designs that match those of questplus"]
    for _, record in records("questplus"):
        same = "{same} of {decisions}".format(**record["agreement"])
        for name, timing in record["timings"].items():
            yield [name, duration(timing), same if name == "greedy" else ""]


def single_count() -> Rows:
    yield ["Day of the count", "Information"]
    for _, record in records("single_count"):
        for day, *figure in record["days"]:
            chosen = ", the policy's" if day == record["chosen"] else ""
            yield [f"{day:.0f}{chosen}", plus_minus(*figure)]


def speed() -> Rows:
    yield ["What", "Time", "Cores"]
    for name, record in records("speed"):
        for what, timing in record["timings"].items() if name != "deployment" else ():
            note = f"; peak {timing['peak_gigabytes']} GB" if "peak_gigabytes" in timing else ""
            yield [what, duration(timing) + note, record["hardware"]["cores"]]


def deployment() -> Rows:
    yield ["Method", "Time", "Published"]
    for _, record in records("speed_deployment"):
        for label, timing in record["timings"].items():
            yield [label, duration(timing), f"{DEPLOYMENT[label]} s" if label in DEPLOYMENT else ""]


def pytorch() -> Rows:
    yield ["Model", "GFLOP", "jidad", "PyTorch", "Speed-up", "jidad's share", "PyTorch's share",
           "jidad compiles in"]  # fmt: skip
    for _, record in records("pytorch"):
        for name, race in record["models"].items():
            ours, theirs, work = race["jidad"], race["pytorch"], race["operations"]
            shares = [f"{work / t['seconds'] / record['rate']:.0%}" for t in (ours, theirs)]
            ratio = f"{theirs['seconds'] / ours['seconds']:.2f}"
            times, wait = (duration(ours), duration(theirs)), duration(race["compilation"])
            yield [name, f"{work / 1e9:.1f}", *times, ratio, *shares, wait]


def pyro() -> Rows:
    yield ["Library", "sNMC", "Time", "Relative time"]
    for _, record in records("pyro"):
        for name, timing in record["timings"].items():
            ratio = timing["seconds"] / record["timings"]["jidad"]["seconds"]
            yield [name, plus_minus(*record["estimates"][name]), duration(timing), f"{ratio:.1f}"]


def growth() -> Rows:
    yield ["Ten times the", "Time of a step", "Working memory"]
    for _, record in records("growth"):
        for name, (first, *_, last) in record["series"].items():
            memory = f"{first['megabytes']:.1f} to {last['megabytes']:.1f} MB"
            yield [name, f"{duration(first)} to {duration(last)}", memory]


def hardware() -> Rows:
    yield ["Device", "Records"]
    devices = [record["hardware"]["device"] for _, record in records("")]
    yield from ([device, devices.count(device)] for device in sorted(set(devices)))


def rewritten(page: str) -> str:
    """The page with each table that follows a `<!-- name -->` line made afresh."""
    tables = {name: grid(name) for name in TABLES}
    tables |= {name: detailed(name) for name in ("defaults", "ces", "fixed", "methods", "long")}
    tables |= {name: by_seed(name) for name in ("simulators", "questions")}
    tables |= {"time": against_time(), "seeds": five_seeds()}
    tables |= {"misfits": misfits(), "forecasts": planning.forecasts(), "pilots": planning.pilots()}
    tables["suite"] = suite.rows(list(suite.PROBLEMS), (1, 2, 3), quick=False)
    tables["suite_checks"] = suite.check_rows(list(suite.PROBLEMS), (1, 2, 3), quick=False)
    for rows in (own, coverage, single_count, speed, deployment, pytorch, pyro, growth, hardware):
        tables[rows.__name__] = rows()
    tables |= {
        rows.__name__: rows()
        for rows in (luck, real_data, at_the_bench, replanning, exported, questplus, closed_form)
    }
    return re.sub(
        r"<!-- (\w+) -->\n(\|.*\n)*", lambda m: f"<!-- {m[1]} -->\n{markdown(tables[m[1]])}", page
    )


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
