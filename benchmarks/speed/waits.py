"""How long things take, on whatever device JAX finds. Run it on a quiet machine.

    python benchmarks waits [step | start | cold | likelihood | evaluation | live | deployment]

`evaluation` and `live` use the default run on location finding, which is trained if need be.
"""

import compileall
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jidad
from defaults.catalogue import SEEDS
from harness.records import RUNS, peak_gigabytes, write_record
from harness.timing import side_by_side, summary, timed
from jidad.problem.likelihoods import log_likelihoods
from jidad.rollouts.scan import simulate
from jidad.runtime.compiling import WIDE_VECTORS, accepted
from paper.cells import LOCATION, by

RUN = RUNS / "waits"
_TRAINING = LOCATION.model, "--horizon", LOCATION.horizon, "--minutes", LOCATION.minutes
_BRIEF = 8, 10, 15  # budgets, in seconds


def step() -> dict[str, Any]:
    """The default training step on the paper's models, with compilation kept apart."""
    measured = {}
    for name, horizon in {"location_finding": 10, "pharmacokinetic": 5, "sir": 5}.items():
        model = getattr(jidad.models, name)()
        recipe = jidad.fast_recipe(model, horizon)  # given, so that no contest adds its own time
        curve = jidad.train(model, horizon, recipe=recipe, steps=1000, progress=False).curve
        paces = np.diff(curve["seconds"]) / np.diff(curve["step"])
        measured[f"{name}: trial run and compilation"] = summary(curve["seconds"][:1])
        measured[f"{name}: each step after"] = summary(paces)
    return measured


def start() -> dict[str, Any]:
    """From typing `jidad train` to its first step, with an empty compilation cache and a full."""

    def first_step(folder: str) -> float:
        began = time.perf_counter()
        command = ["train", "location-finding", "--steps", "2", "--out", f"{folder}/run"]
        with _python(folder, "-m", "jidad", *command, "--overwrite") as process:
            next(line for line in process.stderr if "step 1," in line)
            seconds = time.perf_counter() - began
            process.communicate()
        return seconds

    pairs = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            pairs.append([first_step(folder), first_step(folder)])
    first, repeat = map(summary, np.transpose(pairs))
    return {"`jidad train` to the first step": first, "the same, repeated": repeat}


def cold() -> dict[str, Any]:
    """What a few seconds of `jidad train` are worth, with an empty compilation cache."""
    measured = {}
    for budget in _BRIEF:
        waits, scores = [], []
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as folder:
                options = "--minutes", budget / 60, "--seed", seed, "--out", f"{folder}/run"
                command = "-m", "jidad", "train", LOCATION.model, *options
                waits.append(timed(functools.partial(_finish, folder, *command))["seconds"])
                run = jidad.load(f"{folder}/run")
                estimate = run.evaluate(estimator="spce", contrastive=LOCATION.contrastive)
            scores.append([estimate.lower, estimate.lower_se, run.steps])
        measured[f"{budget} s"] = summary(waits) | {"scores": scores}
    return measured


def likelihood() -> dict[str, Any]:
    """A natural likelihood, as jidad rewrites it and as `vmap` alone would run it."""
    model = jidad.models.location_finding()
    thetas = model.sample_thetas(jax.random.key(0), 1024)
    policy = jidad.networks.RandomPolicy(jidad.check(model, 10).task)
    histories = simulate(jax.random.key(1), model, policy, 128).history
    ways = {
        "rewritten": lambda history: log_likelihoods(model, history, thetas),
        "as written": lambda h: jax.vmap(model.log_likelihood_terms, (None, 0))(h, thetas).sum(1),
    }
    compiled = [
        jax.jit(jax.vmap(way), compiler_options=accepted(WIDE_VECTORS)) for way in ways.values()
    ]
    np.testing.assert_allclose(*(way(histories) for way in compiled), rtol=1e-4, atol=1e-4)
    calls = {
        f"log-likelihoods, 128 by 1,024, {name}": lambda way=way: way(histories).block_until_ready()
        for name, way in zip(ways, compiled, strict=True)
    }
    return side_by_side(calls, 50)


def evaluation() -> dict[str, Any]:
    """sPCE and sNMC together, for 4,096 histories. The first includes compilation."""
    run, measured = jidad.load(RUN), {}
    for name, count, repeats in (("first call, ", 50_000, 1), ("", 500_000, 5)):
        call = functools.partial(run.evaluate, estimator="spce", contrastive=count)
        duration = timed(call, repeats)
        label = f"sPCE and sNMC, {name}4,096 by {count:,}"
        measured[label] = {**duration, "peak_gigabytes": peak_gigabytes()}
    return measured


def live() -> dict[str, Any]:
    """An `ask` and a `tell`, and `jidad next`, each beside the least that the libraries allow."""
    run = jidad.load(RUN)
    outcomes = _outcomes(run)
    pending = [(one, y) for one in [run.start() for _ in range(300)] for y in outcomes][::-1]

    def ask_and_tell() -> None:
        experiment, outcome = pending.pop()
        experiment.ask()
        experiment.tell(outcome)

    trivial, row = jax.jit(lambda x: x + 1), np.zeros(3, np.float32)
    trivial(row)
    calls = {"`ask` and `tell`": ask_and_tell}
    calls["a compiled call that adds 1"] = lambda: np.asarray(trivial(row))
    measured = side_by_side(calls, len(pending))
    with tempfile.TemporaryDirectory() as folder:
        history = Path(folder, "history.csv")
        history.write_text("x1,x2,log_signal\n0.1,0.2,0.5\n")
        ask = functools.partial(_finish, folder, "-m", "jidad", "next", RUN, history)
        load = functools.partial(_finish, folder, "-c", "import jax")
        measured["`jidad next`, with an empty compilation cache"] = timed(ask)
        measured |= side_by_side({"`jidad next`": ask, "importing JAX": load}, 7)
    ours, least = measured["`jidad next`"], measured["importing JAX"]
    ours["ratio"] = ours["seconds"] / least["seconds"]
    return measured


def deployment() -> dict[str, Any]:
    """All ten designs of one experiment, for each adaptive method. Weights do not matter."""

    def experiment(run: jidad.Run, outcomes: np.ndarray) -> None:
        under_way = run.start()
        for outcome in outcomes:
            under_way.ask()
            under_way.tell(outcome)

    model, calls = jidad.models.location_finding(), {}
    for label in ("default", "idad-infonce", "dad", "variational"):
        cell = by(label, LOCATION)
        run = jidad.train(
            model, cell.horizon, method=cell.method, bound=cell.bound, steps=1, progress=False
        )
        calls[label] = functools.partial(experiment, run, _outcomes(run))
        calls[label]()
    return side_by_side(calls, 10)


def _outcomes(run: jidad.Run) -> np.ndarray:
    _, history = jidad.rollout(jax.random.key(0), run.model, run.policy, run.horizon)
    return np.asarray(history.outcomes)


def _python(cache: str, *arguments: object) -> Any:
    environment = {**os.environ, "XDG_CACHE_HOME": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, **pipes)


def _finish(cache: str, *arguments: object) -> None:
    process = _python(cache, *arguments)
    errors = process.communicate()[1]
    if process.returncode:
        raise SystemExit(errors)


def main(*names: str) -> None:
    # Evaluation goes first, so that the peak of memory is its own.
    every = evaluation, step, start, cold, likelihood, live, deployment
    parts = {part.__name__: part for part in every}
    if unknown := set(names) - set(parts):
        raise SystemExit(f"Unknown {sorted(unknown)}. Choose from: {', '.join(parts)}.")
    # pip writes bytecode when it installs a package, as it did for JAX. A clone may have none.
    compileall.compile_dir(Path(jidad.__file__).parent, quiet=1)
    if {"evaluation", "live"} & set(names or parts):
        _finish(str(RUNS / "cache"), "-m", "jidad", "train", *_TRAINING, "--out", RUN, "--resume")
    for name in names or parts:
        write_record(f"speed_{name}", {"timings": parts[name]()})
