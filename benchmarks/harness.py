"""What the benchmarks share: a cell of a table, how it is run, and its record on disk."""

import dataclasses
import json
import os
import platform
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax

import jidad
from jidad.models.catalogue import make_built_in
from jidad.records import library_versions

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
RUNS = ROOT / "runs" / "benchmarks"


@dataclasses.dataclass(frozen=True)
class Cell:
    """One training run and its evaluation.

    Attributes:
        target: the least that the estimate should be, if it has a target.
        published: a published figure for the same task by the same estimator, with its error.
        subset: the subset of experiments whose estimate is reported.
    """

    model: str
    horizon: int
    minutes: float | None = None
    steps: int | None = None
    method: str = "idad"
    bound: str | None = None
    recipe: str = "fast"
    seed: int = 0
    arguments: dict[str, int] = dataclasses.field(default_factory=dict)
    estimator: str = "spce"
    histories: int = 4096
    contrastive: int | None = 500_000
    subset: str | None = None
    target: float | None = None
    published: tuple[float, float] | None = None

    @property
    def name(self) -> str:
        budget = f"{self.minutes:g}min" if self.minutes else f"{self.steps}steps"
        extras = [f"{key}{value}" for key, value in self.arguments.items()]
        words = [self.model, *extras, f"T{self.horizon}", self.method, self.bound, self.recipe]
        return "_".join([*filter(None, words), budget, f"seed{self.seed}"])

    @property
    def log(self) -> Path:
        """Where training leaves what evaluation cannot know."""
        return RUNS / f"{self.name}.json"

    def train(self) -> None:
        """Trains, or resumes what an earlier call left unfinished."""
        names = ("minutes", "steps", "method", "bound", "recipe", "seed")
        options = {name: getattr(self, name) for name in names}
        model = make_built_in(self.model, self.arguments)
        run = jidad.train(model, self.horizon, **options, out=RUNS / self.name, resume=True)
        measured = {
            "cell": dataclasses.asdict(self),
            "steps": run.steps,
            "seconds": round(run.seconds, 1),
            "seconds_to_first_step": run.curve["seconds"][:1].tolist(),
            "peak_gigabytes": peak_gigabytes(),
        }
        self.log.write_text(json.dumps(measured | _provenance()))

    def evaluate(self) -> None:
        options = {name: getattr(self, name) for name in ("estimator", "histories", "contrastive")}
        estimate = jidad.load(RUNS / self.name).evaluate(**options)
        measured = json.loads(self.log.read_text())
        measured["peak_gigabytes"] = max(measured["peak_gigabytes"], peak_gigabytes())
        write_record(self.name, {"estimate": dataclasses.asdict(estimate), **measured})


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return round(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9, 2)


def hardware() -> dict[str, Any]:
    """The device, and how many cores this process may use."""
    device, cpuinfo = jax.devices()[0], Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    facts = {
        key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)
    }
    processor = platform.processor()
    if "cpu MHz" in facts:
        processor = f"{facts['model name']}, {float(facts['cpu MHz']) / 1000:.1f} GHz"
    return {
        "device": processor if device.platform == "cpu" else device.device_kind,
        "devices": jax.device_count(),
        "cores": len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count(),
    }


def _commit() -> str:
    command = ["git", "-C", str(ROOT), "rev-parse", "--short", "HEAD"]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


_COMMIT = _commit()  # as the code was when it was imported


def _provenance() -> dict[str, Any]:
    return {"hardware": hardware(), "versions": library_versions(), "commit": _COMMIT}


def write_record(name: str, measured: dict[str, Any]) -> None:
    record = _provenance() | measured
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
    print(name, json.dumps(measured))


def read_record(name: str) -> dict[str, Any] | None:
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None
