"""A measurement's record on disk, with the hardware, versions and commit that made it."""

import json
import os
import platform
import resource
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jidad.runs.record import library_versions

ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "benchmarks" / "results"
RUNS = ROOT / "runs" / "benchmarks"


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


def records(prefix: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for path in sorted(RESULTS.glob(f"{prefix}*.json")):
        yield path.stem.removeprefix(f"{prefix}_"), read_record(path.stem) or {}
