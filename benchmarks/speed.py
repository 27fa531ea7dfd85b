"""How long things take, on whatever device JAX finds. Run it on a quiet machine.

    python benchmarks/speed.py [live | evaluation | step]

`live` and `evaluation` use the location-finding run of the `defaults` table with seed 0.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import cyclopts
import jax
import numpy as np
from tables import TABLES
from timing import timed

import jidad
from harness import RUNS, peak_gigabytes, write_record

RUN = RUNS / TABLES["defaults"][0].name


def live() -> dict[str, Any]:
    """An `ask` and a `tell`, and `jidad next`, each beside the least that JAX allows."""
    run = jidad.load(RUN)
    outcomes = np.asarray(
        jidad.rollout(jax.random.key(0), run.model, run.policy, run.horizon)[1].outcomes
    )
    pending = [
        (live, outcome) for live in [run.start() for _ in range(300)] for outcome in outcomes
    ][::-1]

    def ask_and_tell() -> None:
        live, outcome = pending.pop()
        live.ask()
        live.tell(outcome)

    trivial, row = jax.jit(lambda x: x + 1), np.zeros(3, np.float32)
    trivial(row)
    measured = {
        "ask and tell": timed(ask_and_tell, len(pending)),
        "a compiled call that adds 1": timed(lambda: np.asarray(trivial(row)), 3000),
    }
    with tempfile.TemporaryDirectory() as folder:
        history = Path(folder, "history.csv")
        history.write_text("x1,x2,log_signal\n0.1,0.2,0.5\n")

        def python(*arguments: object) -> None:
            environment = {**os.environ, "XDG_CACHE_HOME": folder}
            subprocess.run(
                [sys.executable, *map(str, arguments)],
                check=True,
                capture_output=True,
                env=environment,
            )

        measured["jidad next, first ever"] = timed(
            lambda: python("-m", "jidad", "next", RUN, history)
        )
        measured["jidad next"] = timed(lambda: python("-m", "jidad", "next", RUN, history), 3)
        imports = "import jax, flax.nnx, orbax.checkpoint"
        measured["importing JAX, Flax and Orbax"] = timed(lambda: python("-c", imports), 3)
    return measured


def evaluation() -> dict[str, Any]:
    """sPCE and sNMC together, for 4,096 histories, at two values of L."""
    run, measured = jidad.load(RUN), {}
    run.evaluate(estimator="spce", histories=128, contrastive=50_000)
    for count in (50_000, 500_000):
        duration = timed(
            lambda count=count: run.evaluate(estimator="spce", contrastive=count).lower
        )
        measured[f"L = {count:,}"] = {**duration, "peak_gigabytes": peak_gigabytes()}
    return measured


def step() -> dict[str, Any]:
    """The default training step on the paper's models, with start-up kept apart."""
    measured = {}
    for name, horizon in {"location_finding": 10, "pharmacokinetic": 5, "sir": 5}.items():
        curve = jidad.train(
            getattr(jidad.models, name)(), horizon, steps=1000, progress=False
        ).curve
        paces = np.diff(curve["seconds"]) / np.diff(curve["step"])
        measured[f"{name}, to the first step"] = {"seconds": curve["seconds"][0]}
        measured[f"{name}, each step"] = {
            "seconds": paces.mean(),
            "se": paces.std() / len(paces) ** 0.5,
        }
    return measured


def main(*parts: str) -> None:
    for part in (live, evaluation, step):
        if part.__name__ in parts or not parts:
            write_record(f"speed_{part.__name__}", {"timings": part()})


if __name__ == "__main__":
    cyclopts.run(main)
