"""`Run`: a trained policy with all that goes with it. The work is done in the modules beside it."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jidad.analysis.calibration import Calibration, Move
from jidad.analysis.estimates import Estimate
from jidad.analysis.fitting import FIT_STEPS
from jidad.live.engine import Engine
from jidad.live.experiment import Experiment
from jidad.live.files import View
from jidad.methods.progress import Point
from jidad.methods.recipes import Recipe
from jidad.networks import Networks, Policy
from jidad.optimisation.budgets import Round
from jidad.planning.forecasts import Forecast
from jidad.problem.history import History
from jidad.problem.model import BaseModel
from jidad.problem.targets import Wanted
from jidad.problem.task import Task
from jidad.runs import assessment, exporting, forecasting, loading, starting
from jidad.runs import folder as storage
from jidad.runs.contents import Contents
from jidad.runs.exporting import PathLike
from jidad.runs.record import Record


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What `train` returns and `load` reads.

    Example:
        >>> run.save("my-run")
        >>> jidad.load("my-run").horizon
        5
    """

    _contents: Contents

    def __repr__(self) -> str:
        return f"Run(method={self.method!r}, horizon={self.horizon}, steps={self.steps})"

    @property
    def networks(self) -> Networks:
        """The policy, with its critic or posterior."""
        return self._contents.networks

    @property
    def policy(self) -> Policy:
        return self.networks.policy

    @property
    def model(self) -> BaseModel | None:
        """The model; `None` for a user's own, if the run was loaded without it."""
        return self._contents.model

    @property
    def task(self) -> Task:
        return self._record.task

    @property
    def horizon(self) -> int:
        return self._record.settings.horizon

    @property
    def stages(self) -> tuple[int, ...]:
        """The number of steps in each stage."""
        return self.task.stages.sizes

    @property
    def spend(self) -> float | None:
        """The most that an experiment may cost; `None` if only the horizon limits it."""
        return self.task.spend

    @property
    def method(self) -> str:
        return self._record.settings.method

    @property
    def bound(self) -> str:
        return self._record.settings.bound

    @property
    def recipe(self) -> Recipe:
        return self._record.settings.recipe

    @property
    def seed(self) -> int:
        return self._record.settings.seed

    @property
    def steps(self) -> int:
        """The steps that training took."""
        return self._record.progress.steps

    @property
    def seconds(self) -> float:
        """The wall time that training took, compilation included."""
        return self._record.progress.seconds

    @property
    def simulations(self) -> int:
        """The simulator's calls in training: for a `BlackBox`, every one, the trial run's too."""
        return self._record.simulations

    @property
    def approach(self) -> str:
        """Which policy was kept and how it was trained, and what each scored, in words."""
        return self._record.approach

    @property
    def finished(self) -> bool:
        return self._record.progress.finished

    @property
    def schedule(self) -> tuple[Round, ...]:
        """Pass it to `train`, with the same settings, to repeat this run exactly."""
        return self._record.schedule

    @property
    def curve(self) -> dict[str, np.ndarray]:
        """The training curve, as columns: step, fraction, seconds, bound, level and rate."""
        table = np.array(self._record.progress.curve, float).reshape(-1, len(Point._fields))
        return dict(zip(Point._fields, table.T, strict=True))

    def evaluate(
        self,
        *,
        estimator: str = "auto",
        histories: int | None = None,
        contrastive: int | None = None,
        seed: int | None = None,
        fit_steps: int = FIT_STEPS,
        mesh: Mesh | None = None,
        steps: int | None = None,
        target: Wanted = None,
        fresh: bool = False,
        simulations: int | None = None,
        workers: int | None = None,
        spend: float | None = None,
    ) -> Estimate:
        """Bounds the information gain, on keys that training never used.

        Args:
            estimator: "auto", "spce", "sace", "infonce", "nwj" or "slace". See `jidad.evaluate`.
            histories: how many experiments to simulate; by default 4,096.
            contrastive: how many parameters to contrast each with.
            seed: for the simulations; by default the run's.
            fit_steps: the steps spent on fitting a proposal or a critic, where one is needed.
            mesh: the devices to use; by default all.
            steps: count only the first so many steps of each experiment; by default all.
            target: what to measure the information about: names of parameters, a function of
                theta, or "all". By default, what the run was trained for.
            fresh: whether to fit a new critic, where one is needed, in place of the run's own, so
                that runs are judged alike.
            simulations: for a `BlackBox`, the most calls to make; by default no more than in
                training.
            workers: for a `BlackBox`, the processes that make them.
            spend: count only those steps of each experiment that so much pays for.
        """
        options = estimator, target, histories, contrastive, fit_steps, steps, spend, mesh
        return assessment.evaluate(self._contents, *options, fresh, seed, simulations, workers)

    def calibrate(
        self,
        *,
        experiments: int = assessment.EXPERIMENTS,
        steps: int | None = None,
        move: Move | None = None,
        correct: bool = True,
        draws: int = 4000,
        seed: int | None = None,
        simulations: int | None = None,
        workers: int | None = None,
    ) -> Calibration:
        """Checks the posteriors on simulated experiments, whose truth is known.

        Args:
            experiments: how many to simulate.
            steps: after how many steps to take the posterior; by default all.
            move: `(key, design) -> design`, the design really used when one is asked for.
            correct: whether to weight posteriors by the likelihood, where there is one.
            draws: the weighted draws behind each posterior.
            seed: for the simulations; by default the run's.
            simulations: for a `BlackBox`, the most calls to make; by default no more than in
                training.
            workers: for a `BlackBox`, the processes that make them.
        """
        options = experiments, steps, move, correct, draws, seed, simulations, workers
        return assessment.calibrate(self._contents, *options)

    def forecast(
        self,
        within: Mapping[str, float | str] | None = None,
        against: Any = None,
        *,
        experiments: int | None = None,
        steps: int | None = None,
        seed: int | None = None,
        simulations: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Forecast:
        """The chance of estimates that are close enough, after each step, on simulated experiments.

        Alone, the policy is judged by the run's own posterior. Beside other protocols, all are
        played on the same parameters and judged by one that favours none of them.

        Args:
            within: by name, how close a posterior mean must be: a number in the quantity's unit,
                or a share of the truth such as "20%". For a discrete one, 0 asks for the right
                call, which is the default for a discrete target.
            against: other protocols, by name. Each is a list of designs of any length, a history
                file or DataFrame that has them, or a Python function `history -> design`.
            experiments: how many to simulate for each protocol; by default 2,000.
            steps: how many a function takes; by default the horizon.
            seed: for the simulations; by default the run's.
            simulations: for a `BlackBox`, the most calls to make; by default no more than in
                training.
            workers: for a `BlackBox`, the processes that make them.
            progress: whether to show a progress bar.

        Example:
            >>> plan = run.forecast({"volume": "20%"}, {"usual": [1, 2, 4, 8]}, experiments=100)
            >>> list(plan.needed(0.8))
            ['policy', 'usual']
        """
        options = experiments, steps, seed, simulations, workers, progress
        return forecasting.forecast(self._contents, within, against, *options)

    def start(
        self,
        history: History | PathLike | Any = None,
        *,
        seed: int | None = None,
        known: Mapping[str, Any] | None = None,
        until: Mapping[str, float] | None = None,
        columns: Mapping[str, str | None] | None = None,
        subject: Any = None,
        where: Mapping[str, Any] | None = None,
    ) -> Experiment:
        """A live experiment: a new one, or one that carries on from a history.

        Args:
            history: a `History`, a pandas DataFrame, or the path of a CSV, TSV or xlsx file.
            seed: matters only to policies that are random; by default it is the run's.
            known: the values of the model's known parameters, unless the table has them.
            until: posterior sds, by name. The experiment is done once all are reached.
            columns: the model's name for any of the table's, as in `{"DV": "concentration"}`.
                "subject" and "stage" name the columns of those, and `None` ignores a column.
            subject: whose rows to read, if the table has several subjects.
            where: the values that a row must have to count, by column, as in `{"DVID": 1}`.

        Example:
            >>> run.start(jidad.History([0.5, 3.0], [7.1, 14.8]), until={"k_e": 0.001}).done
            False
        """
        key = self._contents.key("experiment", seed)
        view = View(columns or {}, subject, where or {})
        return starting.start(self._engine, key, history, view, known, until)

    @contextlib.contextmanager
    def record(
        self,
        path: PathLike,
        *,
        seed: int | None = None,
        known: Mapping[str, Any] | None = None,
        until: Mapping[str, float] | None = None,
        columns: Mapping[str, str | None] | None = None,
        subject: Any = None,
        where: Mapping[str, Any] | None = None,
    ) -> Iterator[Experiment]:
        """`start` from a history file, which each `tell` and `undo` changes before it returns.

        Args:
            path: a CSV, TSV or xlsx file, which is made if it does not exist.
            seed: as for `start`.
            known: as for `start`. They are written into each row.
            until: as for `start`.
            columns: as for `start`.
            subject: as for `start`. It may be a new one, and is written into each row.
            where: as for `start`. They are written into each row.

        Example:
            >>> with run.record("patient.csv") as experiment:
            ...     experiment.tell(6.2, design=0.5)
            >>> run.start("patient.csv").step
            2
        """
        key = self._contents.key("experiment", seed)
        view = View(columns or {}, subject, where or {})
        with starting.record(self._engine, key, Path(path), view, known, until) as experiment:
            yield experiment

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Writes the run to a folder. One that holds a run is refused, unless `overwrite`."""
        folder = Path(path).expanduser()
        if jax.process_index() == 0:
            with storage.claim(folder, overwrite, "pass overwrite=True"):
                self._contents.write(folder)

    def export(
        self,
        folder: PathLike,
        *,
        runtime: PathLike | None = None,
        title: str | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Writes the policy and its learnt posterior as ONNX, with programs that use them.

        The folder gets a Python file, a JavaScript module and a bench page. The ONNX files are
        compared with the run first, and nothing is written unless they agree.

        Args:
            folder: where to write. It is made if need be.
            runtime: where to get onnxruntime-web, without which the bench page cannot work: "npm"
                to fetch it, or the path of the package that `npm pack` made.
            title: what heads the bench page; by default, the folder's name.
            overwrite: whether to replace an earlier export. Other files are left alone.

        Returns:
            The folder.

        Example:
            >>> sorted(path.name for path in run.export("for-the-lab").glob("*.onnx"))
            ['policy.onnx', 'posterior.onnx']
        """
        return exporting.export(self._contents, folder, runtime, title, overwrite)

    @property
    def _record(self) -> Record:
        return self._contents.record

    @functools.cached_property
    def _engine(self) -> Engine:
        return starting.engine_for(self._contents)


def load(path: PathLike, model: BaseModel | None = None, *, target: Any = None) -> Run:
    """Reads a saved run. Nothing in the folder is executed, and its sizes are checked first.

    Args:
        path: the run's folder.
        model: a user's own model, to evaluate the run or to correct its posteriors.
        target: the function of theta that the run was trained for, if any, to evaluate it.

    Example:
        >>> run.save("dosing")
        >>> jidad.load("dosing").start().step
        1
    """
    return Run(loading.load(Path(path).expanduser(), model, target))
