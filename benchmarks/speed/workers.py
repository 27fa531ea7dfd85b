"""How much faster two workers are than one, on a simulator that computes for 10 ms a call.

python benchmarks workers
"""

import time

import jax
import numpy as np
import scipy.stats

import jidad
from harness.records import write_record
from jidad.blackbox.calling import Caller
from jidad.problem.stages import Stages

HORIZON, EXPERIMENTS, REPEATS = 5, 100, 3


def simulate(rng: np.random.Generator, theta: float, design: float) -> float:
    until = time.thread_time() + 0.01
    while time.thread_time() < until:
        pass
    return rng.normal(theta * design)


def main() -> None:
    model = jidad.BlackBox(
        prior=scipy.stats.norm(), simulate=simulate, design_space=jidad.Box(0, 1)
    )
    callers = {
        workers: Caller(model, Stages.of(HORIZON), jax.random.key(0), workers) for workers in (1, 2)
    }
    seconds = {workers: [] for workers in callers}
    for caller in callers.values():
        caller.extend(8)  # which starts the workers
    for _ in range(REPEATS):
        for workers, caller in callers.items():
            began = time.perf_counter()
            caller.extend(caller.ledger.count + EXPERIMENTS)
            seconds[workers].append(time.perf_counter() - began)
    timings = {
        f"{HORIZON * EXPERIMENTS} calls of 10 ms on {workers} worker(s)": {
            "seconds": np.mean(each),
            "se": scipy.stats.sem(each),
        }
        for workers, each in seconds.items()
    }
    write_record("speed_workers", {"timings": timings})
