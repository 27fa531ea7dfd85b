"""What the benchmarks share: a cell of a table, how it is run, and its record on disk."""

import dataclasses
import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import black_boxes
import jax
import questions

import jidad
from jidad.checks.simulators import simulator_of
from jidad.methods.catalogue import Settings, choose, ready_for
from jidad.methods.objectives import Objective
from jidad.models.catalogue import make_built_in
from jidad.optimisation.budgets import Budget
from jidad.optimisation.fitting import Chunk
from jidad.runs.record import library_versions
from jidad.training.stepper import Stepper

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
RUNS = ROOT / "runs" / "benchmarks"
GENERATION = 2  # raise it when a change to training outdates the records; the report marks them

_OWN = {
    "discounting-rivals": questions.discounting_rivals,
    "curvature": questions.curvature,
    "known-dose": lambda: questions.dosed(known=True),
    "unknown-dose": lambda: questions.dosed(known=False),
}
_TRAINING = ("minutes", "steps", "method", "bound", "recipe", "seed")


@dataclasses.dataclass(frozen=True)
class Cell:
    """One training run and its evaluation.

    Attributes:
        encoders: the kinds of encoder in the policy and the critic, if not the recipe's.
        subset: the subset of experiments whose estimate is reported.
        target: the parameters that it learns about, if not all.
        source: what training gets: the "model" itself, its "simulator" with no likelihood, or a
            "black-box" or "batched" copy in NumPy. The model itself judges in every case.
        simulations: the cap on a black box's calls.
        calibrated: whether to measure the coverage of the learnt posterior too.
    """

    model: str
    horizon: int
    minutes: float | None = None
    steps: int | None = None
    method: str = "idad"
    bound: str | None = None
    recipe: str = "fast"
    encoders: tuple[Any, ...] = ()
    seed: int = 0
    arguments: dict[str, int] = dataclasses.field(default_factory=dict)
    estimator: str = "spce"
    histories: int = 4096
    contrastive: int | None = 500_000
    subset: str | None = None
    target: tuple[str, ...] = ()
    source: str = "model"
    simulations: int | None = None
    calibrated: bool = False

    @property
    def label(self) -> str:
        """The method, as the published tables name it; or "default"."""
        if self.method != "idad":
            return self.method
        encoders = " {}-policy {}-critic".format(*self.encoders) if self.encoders else ""
        return f"idad-{self.bound}{encoders}" if self.bound else "default"

    @property
    def name(self) -> str:
        budget = f"{self.minutes:g}min" if self.minutes else f"{self.steps}steps"
        extras = [f"{key}{value}" for key, value in self.arguments.items()]
        extras += [self.source] * (self.source != "model") + list(self.target)
        words = [self.model, *extras, f"T{self.horizon}", self.method, self.bound, *self.encoders]
        return "_".join(filter(None, [*words, self.recipe, budget, f"seed{self.seed}"]))

    def as_published(self) -> "Cell":
        """With the paper's recipe and budget, if the paper trains this method."""
        if self.recipe == "paper" or self.label in ("default", "random", "equal-interval"):
            return self
        steps = self.steps if self.method == "variational" else 100_000
        return dataclasses.replace(self, recipe="paper", minutes=None, steps=steps)

    def measure(self) -> None:
        """Trains, or resumes what an earlier call left unfinished; evaluates; and records."""
        true = (
            _OWN[self.model]() if self.model in _OWN else make_built_in(self.model, self.arguments)
        )
        model = self._for_training(true)
        options = {name: getattr(self, name) for name in _TRAINING}
        options |= {"target": self.target or None, "simulations": self.simulations}
        if self.encoders:
            recipe = choose(model, self.horizon, self.method, self.bound, self.recipe, 0).recipe
            policy, critic = (
                dataclasses.replace(recipe.encoder, kind=kind, anchors=0) for kind in self.encoders
            )
            options["recipe"] = recipe.replace(encoder=policy, critic_encoder=critic)
        run = jidad.train(model, self.horizon, **options, out=RUNS / self.name, resume=True)
        peak = peak_gigabytes()
        if model is not true:
            run = jidad.load(RUNS / self.name, true)
        # Without a likelihood, the paper judges each method by the bound that it trained on.
        estimator = "nwj" if self.estimator == "infonce" and run.bound == "nwj" else self.estimator
        estimate = run.evaluate(
            estimator=estimator, histories=self.histories, contrastive=self.contrastive
        )
        measured = {
            "estimate": dataclasses.asdict(estimate),
            "cell": dataclasses.asdict(self),
            "steps": run.steps,
            "seconds": round(run.seconds, 1),
            "setbacks": run._record.progress.setbacks,
            "peak_gigabytes": peak if isinstance(model, jidad.BlackBox) else peak_gigabytes(),
            "simulations": run.simulations,
        }
        if self.calibrated:
            calibration = run.calibrate(experiments=4000, correct=False, draws=1000)
            measured["coverage"] = calibration.coverage()
            measured["confident"] = calibration.accuracy()
        if self.model == "curvature":
            simulate = jax.vmap(lambda key: jidad.rollout(key, true, run.policy, self.horizon))
            designs = simulate(jax.random.split(jax.random.key(0), 1000))[1].designs
            each = [questions.curvature_information(row) for row in jax.device_get(designs)]
            measured["exact"] = sum(each) / len(each), questions.curvature_optimum(self.horizon)
        write_record(self.name, measured)

    def _for_training(self, true: jidad.Model) -> Any:
        if self.source in ("model", "simulator"):
            return (
                true if self.source == "model" else dataclasses.replace(true, log_likelihood=None)
            )
        make = getattr(black_boxes, self.model.replace("-", "_"))
        return make(batched=True) if self.source == "batched" else make()


def step_timer(model: jidad.Model, settings: Settings) -> tuple[Stepper, Callable[[int], float]]:
    """What `train` would step with; and a function of a number of steps that times one of them."""
    simulator = simulator_of(model)
    problem = ready_for(simulator.trial(settings.horizon).problem, settings)
    source = simulator.source(settings.horizon, Budget(steps=1), None)
    stepper = Stepper(Objective.of(problem, settings), source)
    state = jax.block_until_ready(stepper.fresh(0))
    stepper.compiled(settings.recipe.head_start > 0)

    def pace(steps: int) -> float:
        began = time.perf_counter()
        _, info = stepper.advance(state, Chunk(steps, 0.0, stepper.conditions(0.0)))
        return (time.perf_counter() - began) / max(1, int(info.steps))

    return stepper, pace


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
    code = {"commit": _COMMIT, "generation": GENERATION}
    return {"hardware": hardware(), "versions": library_versions(), **code}


def write_record(name: str, measured: dict[str, Any]) -> None:
    record = _provenance() | measured
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
    print(name, json.dumps(measured))


def read_record(name: str) -> dict[str, Any] | None:
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None
