"""Measures all that the manual's pages of results show, and rewrites them."""

import shlex
import shutil
import subprocess
import sys
import time

import features.cells
import paper.cells
from defaults.catalogue import PROBLEMS, SEEDS
from harness.cells import Cell
from harness.records import RESULTS, ROOT, RUNS

_DONE = RUNS / "remade.txt"  # the commands that have finished
_SCORING = 2  # minutes that are allowed for a run beside its budget


def _minutes_for(tables: dict[str, list[Cell]]) -> float:
    cells = {cell.name: cell for table in tables.values() for cell in table}
    return sum((cell.minutes or 0) + _SCORING for cell in cells.values())


_SEEDS = "--seeds " + " ".join(map(str, SEEDS))
COMMANDS = {  # with a rough allowance of minutes, on two cores
    f"suite {_SEEDS}": len(SEEDS) * sum(row.minutes + _SCORING for row in PROBLEMS.values()),
    f"suite {_SEEDS} --coverage 1000": 4 * len(PROBLEMS),
    f"suite {_SEEDS} --only ^(frequency|timed-shots)$ --errors 1000": 30,
    f"suite {_SEEDS} --only ^plates$ --ec50 512": 10,
    "paper": _minutes_for(paper.cells.CELLS) + 60,
    "paper time --paper --only _(100|1000|2000|4000)steps": 100,
    "paper sir --paper --only idad_infonce_paper": 100,
    "paper pharmacokinetic --paper --only T5_idad_infonce_paper": 210,
    "sir-policies": 150,
    "single-count": 10,
    "features": _minutes_for(features.cells.CELLS),
    "replanning": 5,
    "real-data": 10,
    "misfits": 30,
    f"planning {_SEEDS}": 40,
    "waits": 10,
    "growth": 5,
    "workers": 1,
    "exports": 20,
    f"people {_SEEDS}": 50,
    "questplus": 2,
    "pytorch": 5,
    "pyro": 5,
    "report": 1,
}


def main(*, start: bool = False) -> None:
    """Say how long it takes to measure everything afresh; or do so.

    Args:
        start: Delete the records and stored runs, and measure. If that was interrupted, go on.
    """
    done = _DONE.read_text("utf-8").splitlines() if _DONE.exists() else []
    left = {command: minutes for command, minutes in COMMANDS.items() if command not in done}
    for command, minutes in left.items():
        print(f"{minutes:5.0f} min  python benchmarks {command}")
    print(f"Allow {sum(left.values()) / 60:.0f} hours on two quiet cores.", flush=True)
    if not start:
        print("Add --start to begin.")
        return
    if not _DONE.exists():
        _clear()
    for command in left:
        began, arguments = time.monotonic(), shlex.split(command)
        subprocess.run([sys.executable, ROOT / "benchmarks", *arguments], check=True)
        print(f"{command} took {(time.monotonic() - began) / 60:.0f} min.", flush=True)
        with _DONE.open("a", encoding="utf-8") as file:
            print(command, file=file)
    _DONE.unlink()


def _clear() -> None:
    for record in RESULTS.glob("*.json"):
        record.unlink()
    shutil.rmtree(RUNS, ignore_errors=True)
    RUNS.mkdir(parents=True)
    _DONE.touch()
