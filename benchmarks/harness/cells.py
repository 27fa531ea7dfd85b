"""A cell of a table: one training run and its evaluation."""

import dataclasses
import multiprocessing
import re
import shutil
from collections.abc import Sequence
from typing import Any

import jax

import jidad
from harness.records import RUNS, peak_gigabytes, read_record, write_record
from jidad.methods.catalogue import choose
from jidad.models.catalogue import make_built_in
from problems import black_boxes, questions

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

    def train(self, model: Any) -> jidad.Run:
        """Trains, or resumes what an earlier call left unfinished."""
        options = {name: getattr(self, name) for name in _TRAINING}
        options |= {"target": self.target or None, "simulations": self.simulations}
        if self.encoders:
            recipe = choose(model, self.horizon, self.method, self.bound, self.recipe, 0).recipe
            policy, critic = (
                dataclasses.replace(recipe.encoder, kind=kind, anchors=0) for kind in self.encoders
            )
            options["recipe"] = recipe.replace(encoder=policy, critic_encoder=critic)
        return jidad.train(model, self.horizon, **options, out=RUNS / self.name, resume=True)

    def measure(self) -> None:
        """Trains, evaluates and records."""
        true = (
            _OWN[self.model]() if self.model in _OWN else make_built_in(self.model, self.arguments)
        )
        model = self._for_training(true)
        run = self.train(model)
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


def seeds(cell: Cell, count: int = 3) -> list[Cell]:
    return [dataclasses.replace(cell, seed=seed) for seed in range(count)]


def measure_all(
    tables: dict[str, list[Cell]], names: Sequence[str], only: str, again: bool
) -> None:
    """Each has a process of its own, so that its budget includes compilation."""
    if unknown := set(names) - set(tables):
        raise SystemExit(f"Unknown tables {sorted(unknown)}. Choose from: {', '.join(tables)}.")
    for cell in {cell.name: cell for name in names or tables for cell in tables[name]}.values():
        if not re.search(only, cell.name) or (read_record(cell.name) and not again):
            continue
        if again:
            shutil.rmtree(RUNS / cell.name, ignore_errors=True)
        process = multiprocessing.get_context("spawn").Process(target=cell.measure)
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(process.exitcode)
