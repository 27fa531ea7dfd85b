"""Trains the defaults on every problem of the suite, and prints each beside its baselines.

    python benchmarks/suite.py [--quick] [--only TEXT] [--seeds 1 2 3] [--again]
                               [--coverage N] [--errors N] [--ec50 N]

A default changes only if the worst case here does not get worse. Each run has a process of its
own, so that its budget includes compilation, and a run that has a record is not made again.
"""

import multiprocessing
import re
import shutil
from concurrent.futures import ProcessPoolExecutor
from typing import Annotated

import cyclopts

from defaults.catalogue import BEYOND_QUICK, PROBLEMS
from defaults.checks import lacking
from defaults.runs import measure, record_name
from defaults.tables import OF_CHECKS, rows, worst_case
from harness.records import RESULTS, RUNS, read_record


def main(
    *,
    quick: bool = False,
    only: str = "",
    seeds: Annotated[list[int] | None, cyclopts.Parameter(consume_multiple=True)] = None,
    again: bool = False,
    coverage: int = 0,
    errors: int = 0,
    ec50: int = 0,
) -> None:
    """Run the suite.

    Args:
        quick: Use small budgets of steps, two problems at a time, and fewer experiments. Without
            `--only`, leave out the rows in `catalogue.BEYOND_QUICK`.
        only: Run just the problems whose names match this regular expression.
        seeds: Those to train with; by default 1.
        again: Measure afresh, even where there is a record.
        coverage: Also check the 90% intervals on so many experiments, at the policy's designs and
            at random ones.
        errors: Also find the squared error of the posterior mean, on so many experiments.
        ec50: For "plates", also set so many live experiments beside their exact posteriors.
    """
    names, jobs = [name for name in PROBLEMS if re.search(only, name)], []
    if quick and not only:
        names = [name for name in names if name not in BEYOND_QUICK]
    if not names:
        raise SystemExit(f"No problem matches {only!r}. They are: {', '.join(PROBLEMS)}.")
    (RUNS / "suite").mkdir(parents=True, exist_ok=True)
    asked = {"coverage": coverage, "errors": errors, "ec50": ec50}
    for seed in seeds or [1]:
        for name in names:
            wanted = asked | {"ec50": ec50 * (name == "plates")}
            record = read_record(label := record_name(name, seed, quick))
            if again:
                shutil.rmtree(RUNS / "suite" / label, ignore_errors=True)
                (RESULTS / f"{label}.json").unlink(missing_ok=True)
            if again or record is None or lacking(record, wanted):
                jobs.append((name, seed, quick, wanted))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1 + quick, context, max_tasks_per_child=1) as pool:
        for job in [pool.submit(measure, *job) for job in jobs]:
            job.result()
    for make in rows, *(OF_CHECKS[check] for check, count in asked.items() if count):
        table = [list(map(str, row)) for row in make(names, seeds or [1], quick)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for row in table:
            print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)))
    print(worst_case(names, seeds or [1], quick))


if __name__ == "__main__":
    cyclopts.run(main)
