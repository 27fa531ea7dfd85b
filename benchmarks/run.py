"""Runs the cells of a table that have no record yet, each in a process of its own.

    python benchmarks/run.py defaults [--only TEXT] [--again]

A fresh process makes each budget include compilation. An interrupted cell resumes.
"""

import multiprocessing
import shutil
from collections.abc import Callable

import cyclopts
from tables import TABLES

from harness import RUNS, read_record


def in_new_process(work: Callable[[], None]) -> None:
    process = multiprocessing.get_context("spawn").Process(target=work)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


def main(table: str, *, only: str = "", again: bool = False, evaluate: bool = True) -> None:
    """Run a table.

    Args:
        table: defaults, fixed, methods or long.
        only: Run just the cells with this in their name.
        again: Measure afresh, even where there is a record.
        evaluate: Only training needs a quiet machine, so evaluation may be left to a later call.
    """
    if table not in TABLES:
        raise SystemExit(f"Unknown table {table!r}. Choose from: {', '.join(TABLES)}.")
    for cell in TABLES[table]:
        if only not in cell.name or (read_record(cell.name) and not again):
            continue
        if again:
            shutil.rmtree(RUNS / cell.name, ignore_errors=True)
            cell.log.unlink(missing_ok=True)
        if not cell.log.exists():
            in_new_process(cell.train)
        if evaluate:
            in_new_process(cell.evaluate)


if __name__ == "__main__":
    cyclopts.run(main)
