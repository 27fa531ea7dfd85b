"""Runs the cells of a table that have no record yet, each in a process of its own.

    python benchmarks/run.py defaults [--only TEXT] [--again]

A fresh process makes each budget include compilation. An interrupted cell resumes.
"""

import multiprocessing
import shutil

import cyclopts
from tables import TABLES

from harness import RUNS, Cell, read_record, write_record


def measure(cell: Cell) -> None:
    write_record(cell.name, cell.run())


def main(table: str, *, only: str = "", again: bool = False) -> None:
    """Run a table.

    Args:
        table: defaults, fixed, methods or long.
        only: Run just the cells with this in their name.
        again: Measure afresh, even where there is a record.
    """
    if table not in TABLES:
        raise SystemExit(f"Unknown table {table!r}. Choose from: {', '.join(TABLES)}.")
    for cell in TABLES[table]:
        if only not in cell.name or (read_record(cell.name) and not again):
            continue
        if again:
            shutil.rmtree(RUNS / cell.name, ignore_errors=True)
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(cell,))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f"{cell.name} failed.")


if __name__ == "__main__":
    cyclopts.run(main)
