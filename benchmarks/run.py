"""Runs the cells of a table that have no record yet, each in a process of its own.

    python benchmarks/run.py TABLE [--only TEXT] [--again] [--paper]

A fresh process makes each budget include compilation. An interrupted cell resumes.
"""

import multiprocessing
import re
import shutil

import cyclopts

from harness import RUNS, read_record
from tables import PAPER_TABLES, TABLES


def main(table: str, *, only: str = "", again: bool = False, paper: bool = False) -> None:
    """Run a table.

    Args:
        table: Its name in tables.py.
        only: Run just the cells whose names match this regular expression.
        again: Measure afresh, even where there is a record.
        paper: Use the paper's recipe and all its steps for the paper's methods. That takes a GPU.
    """
    if table not in TABLES:
        raise SystemExit(f"Unknown table {table!r}. Choose from: {', '.join(TABLES)}.")
    for cell in (PAPER_TABLES if paper else TABLES)[table]:
        if not re.search(only, cell.name) or (read_record(cell.name) and not again):
            continue
        if again:
            shutil.rmtree(RUNS / cell.name, ignore_errors=True)
        process = multiprocessing.get_context("spawn").Process(target=cell.measure)
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(process.exitcode)


if __name__ == "__main__":
    cyclopts.run(main)
