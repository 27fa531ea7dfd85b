"""Training one problem of the suite with one seed, and its record."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jidad
from defaults.catalogue import PROBLEMS
from defaults.checks import CHECKS, lacking
from defaults.scores import scores
from harness.records import RUNS, peak_gigabytes, read_record, write_record


def measure(name: str, seed: int, quick: bool, wanted: dict[str, int]) -> None:
    """Trains or resumes a run, and records its score and the `wanted` checks of its posteriors."""
    problem, label = PROBLEMS[name], record_name(name, seed, quick)
    model, folder = problem.make(), RUNS / "suite" / label
    budget = {"steps": problem.steps} if quick else {"minutes": problem.minutes}
    options = {"seed": seed, "target": problem.target and [problem.target], "progress": False}
    options |= problem.options
    blind = dataclasses.replace(model, log_likelihood=None)
    measured = read_record(label) if folder.exists() else None
    with warnings.catch_warnings(record=True) as caught:
        run = jidad.train(blind, problem.horizon, **budget, **options, out=folder, resume=True)
    if measured is None:
        measured = {"budget": budget, "steps": run.steps, "seconds": round(run.seconds, 1)}
        measured |= {"peak_gigabytes": peak_gigabytes(), "approach": run.approach}
        measured["warnings"] = [str(warning.message) for warning in caught]
        write_record(label, measured := measured | scores(name, model, run, folder, quick))
    for check, count in lacking(measured, wanted).items():
        measured[check] = CHECKS[check](run, count) | {"count": count}
        write_record(label, measured)


def record_name(name: str, seed: int, quick: bool) -> str:
    return f"suite_{name}_{'quick_' * quick}seed{seed}"


def records(name: str, seeds: Sequence[int], quick: bool) -> list[dict[str, Any]]:
    return [record for seed in seeds if (record := read_record(record_name(name, seed, quick)))]
