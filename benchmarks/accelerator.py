"""Trains and evaluates the headline tasks on the devices that JAX finds, in batches that suit them.

    make benchmark
    python benchmarks/accelerator.py [TASK ...] [--minutes M] [--histories N] [--contrastive L]

The record goes to benchmarks/results/devices, which the manual's tables do not read.
"""

import dataclasses
import math
import re
import time
from collections.abc import Callable
from typing import Any

import cyclopts
import jax
import numpy as np

import jidad
from harness.cells import Cell
from harness.records import RESULTS, hardware, write_record
from harness.stepping import step_timer
from jidad.methods.catalogue import choose
from jidad.models.catalogue import make_built_in
from jidad.runtime.sharding import default_mesh
from jidad.training.memory import require_plausible_size
from paper.cells import DOSING, LOCATION, SIR

TASKS = {cell.model: cell for cell in (LOCATION, DOSING, SIR)}
SLOWDOWN = 1.3  # the most that a step may take, relative to the quickest, at the chosen batch
TIMING_SECONDS = 1.0  # for each batch that is tried


def step_seconds(model: jidad.Model, horizon: int, recipe: jidad.Recipe) -> float:
    """The time of one training step on all the devices; infinite if it does not fit in memory."""
    settings, mesh = choose(model, horizon, "idad", None, recipe, 0), default_mesh()
    try:
        require_plausible_size(settings, mesh)
        _, pace = step_timer(model, settings)
        pace(1)  # the first call loads the program
        steps = math.ceil(TIMING_SECONDS / 3 / pace(5))
        return min(pace(steps) for _ in range(3))
    except (jidad.JidadError, jax.errors.JaxRuntimeError) as error:
        if not re.search("GB of memory|RESOURCE_EXHAUSTED", str(error)):
            raise
        return math.inf


def choose_batch(
    seconds_at: Callable[[int], float], first: int, largest: int
) -> tuple[int, dict[int, float]]:
    """Doubles the batch while that is nearly free. Gives it, and the times of those that fitted."""
    batch, times = first, {first: seconds_at(first)}
    if math.isinf(times[first]):
        raise SystemExit(f"Not even a batch of {first} fits in memory.")
    while 2 * batch <= largest and math.isfinite(seconds := seconds_at(2 * batch)):
        times[2 * batch] = seconds
        if seconds > SLOWDOWN * min(times.values()):
            break
        batch *= 2
    return batch, times


def measure(cell: Cell, largest: int) -> dict[str, Any]:
    """Chooses a task's batch, trains with it, and evaluates the policy."""
    model, devices = make_built_in(cell.model, cell.arguments), jax.device_count()
    usual = choose(model, cell.horizon, "idad", None, "fast", 0).recipe

    def recipe_with(batch: int) -> jidad.Recipe:
        return usual.replace(batch=batch, contrastive=max(usual.contrastive, batch - 1))

    def seconds_at(batch: int) -> float:
        seconds = step_seconds(model, cell.horizon, recipe_with(batch))
        found = f"{1000 * seconds:.2f} ms a step" if math.isfinite(seconds) else "out of memory"
        print(f"{cell.model}, batch {batch:,}: {found}", flush=True)
        return seconds

    batch, times = choose_batch(seconds_at, devices * math.ceil(usual.batch / devices), largest)
    run = jidad.train(model, cell.horizon, minutes=cell.minutes, recipe=recipe_with(batch))
    began = time.perf_counter()
    estimate = run.evaluate(
        estimator=cell.estimator, histories=cell.histories, contrastive=cell.contrastive
    )
    evaluation_seconds = time.perf_counter() - began
    # The curve's first point includes compilation.
    steps, seconds = np.ptp(run.curve["step"]), np.ptp(run.curve["seconds"])
    return {
        "cell": dataclasses.asdict(cell),
        "batch": batch,
        "step_seconds_by_batch": times,
        "steps": run.steps,
        "steps_per_second": float(steps / seconds) if steps else 1 / times[batch],
        "estimate": dataclasses.asdict(estimate.subsets[cell.subset] if cell.subset else estimate),
        "evaluation_seconds": evaluation_seconds,
    }


def row(device: str, measured: dict[str, Any]) -> dict[str, str]:
    cell, estimate, pace = measured["cell"], measured["estimate"], measured["steps_per_second"]

    def bound(side: str) -> str:
        value, error = estimate[side], estimate[f"{side}_se"]
        return "none" if value is None else f"{value:.3f} ± {error:.3f}"

    return {
        "Task": ", ".join(filter(None, [cell["model"], f"T={cell['horizon']}", cell["subset"]])),
        "Hardware": device,
        "Minutes": f"{cell['minutes']:g}",
        "Batch": f"{measured['batch']:,}",
        "Steps/s": f"{pace:,.1f}",
        "Histories/s": f"{pace * measured['batch']:,.0f}",
        "Estimator": estimate["estimator"],
        "Lower": bound("lower"),
        "Upper": bound("upper"),
        "Evaluation": f"{measured['evaluation_seconds']:.1f} s",
    }


def main(
    *tasks: str,
    minutes: float | None = None,
    histories: int | None = None,
    contrastive: int | None = None,
    largest_batch: int = 65_536,
) -> None:
    """Run the benchmark. By default each task has the budget and sizes of docs/paper.md.

    Args:
        tasks: Any of location-finding, pharmacokinetic and sir; by default all.
        minutes: The time to train each for, compilation included.
        histories: The experiments to evaluate on.
        contrastive: The draws to contrast each with.
        largest_batch: The batch is not doubled beyond this.
    """
    if unknown := set(tasks) - set(TASKS):
        raise SystemExit(f"Unknown {sorted(unknown)}. Choose from: {', '.join(TASKS)}.")
    sizes = {"minutes": minutes, "histories": histories, "contrastive": contrastive}
    sizes = {name: value for name, value in sizes.items() if value is not None}
    if not all(value > 0 for value in sizes.values()):
        raise SystemExit(f"Sizes must be positive; got {sizes}.")
    found, platform = hardware(), jax.default_backend()
    device = f"{found['devices']} x {found['device']}"
    print(f"JAX {jax.__version__} runs on the {platform.upper()}: {device}.", flush=True)
    if platform == "cpu":
        print("It found no GPU or TPU. docs/scaling.md says how to install JAX for one.")

    folder, measured = RESULTS / "devices", {}
    folder.mkdir(parents=True, exist_ok=True)
    name = re.sub(r"\W+", "-", f"{platform} {device}".lower())
    for task in tasks or TASKS:
        measured[task] = measure(dataclasses.replace(TASKS[task], **sizes), largest_batch)
        write_record(f"{folder.name}/{name}", {"platform": platform, "tasks": measured})
    rows = [row(device, each) for each in measured.values()]
    print()
    for line in (rows[0], ["---"] * len(rows[0]), *(each.values() for each in rows)):
        print("|", " | ".join(line), "|")
    print(f"\nThe bounds are in nats, with standard errors. The record is {folder / name}.json.")


if __name__ == "__main__":
    cyclopts.run(main)
