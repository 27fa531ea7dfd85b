"""The records, as the manual's tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from harness.formats import Rows, span
from harness.records import read_record, records
from trust.planning import CASES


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
        yield [f"Coverage: {case}", *map(span, shares)]
    for case in ("false alarms", "times ten", "a tenth"):
        label = case.capitalize() if case == "false alarms" else f"Slips caught: {case}"
        yield [label, *(f"{record['alarms'][case]:.1%}" for record in found.values())]


def misfits() -> Rows:
    yield ["Model", "T", "Method", "Predictions from", "Sound", "With a drift"]
    for _, record in records("misfits"):
        shares = [f"{share:.0%} at {drift}" for drift, share in record["drifting"].items()]
        about = [record[name] for name in ("model", "horizon", "method", "watcher")]
        yield [*about, f"{record['sound']:.1%}", ", ".join(shares)]


def _planned(kind: str) -> Iterator[tuple[str, int, dict[str, Any]]]:
    for name in (name for name in CASES if name.startswith(kind)):
        for seed in 1, 2, 3:
            if record := read_record(f"planning_{name}_seed{seed}"):
                yield name.removeprefix(f"{kind}-"), seed, record


def forecasts() -> Rows:
    yield ["Model", "Seed", "Protocol", "Chance at the end", "Exact", "Largest gap", "Time"]
    for name, seed, record in _planned("forecast"):
        for label, curves in record["curves"].items():
            _, chance, error, exact = 100 * np.array(curves)
            yield [
                name,
                seed,
                label.lower().replace(", beside", ""),
                f"{chance[-1]:.1f} ± {error[-1]:.1f}%",
                f"{exact[-1]:.1f}%",
                f"{max(chance - exact, key=abs):+.1f}",
                f"{record['seconds'][label.split(', ')[1]]:.0f} s",
            ]


def pilots() -> Rows:
    yield ["Model", "Seed", "Error of each mean, in exact sds", "Sd, over the exact one"]
    for name, seed, record in _planned("pilot"):
        shifts = ", ".join(f"{x:+.2f}" for x in record["shifts"])
        yield [name, seed, shifts, ", ".join(f"{x:.2f}" for x in record["ratios"])]


TABLES = {
    "real_data": real_data,
    "at_the_bench": at_the_bench,
    "misfits": misfits,
    "forecasts": forecasts,
    "pilots": pilots,
}
