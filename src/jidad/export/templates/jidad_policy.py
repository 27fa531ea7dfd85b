"""A policy that jidad trained and exported. This file needs only NumPy and onnxruntime.

    from jidad_policy import Policy

    experiment = Policy().start()
    while not experiment.done:
        experiment.tell(measure(experiment.ask()))
    print(experiment.posterior().intervals())

`Staircase` is the same experiment in the shape of PsychoPy's staircase handlers.
"""

from __future__ import annotations

import itertools
import json
import math
import numbers
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import onnxruntime

from jidad.bench.costs import total_cost
from jidad.bench.faults import (
    move_fault,
    outcome_fault,
    range_fault,
    repeat_fault,
    shares_fault,
    time_fault,
    value_fault,
    whole_fault,
)
from jidad.bench.values import design_values, known_values, outcome_values
from jidad.errors import warn
from jidad.export.templates.posterior import Posterior

_KEPT = 16  # a state may be large, so we keep the latest 16, and one in 16 before them


class Policy:
    """The exported files in `folder`, which by default is the one that holds this file."""

    def __init__(self, folder: str | Path | None = None) -> None:
        self.folder = Path(__file__).parent if folder is None else Path(folder)
        self.about = json.loads((self.folder / "policy.json").read_text("utf-8"))
        if self.about.get("format") not in (1, 2):
            raise ValueError(f"Use the jidad_policy.py that was exported to {self.folder}.")
        roles = "design", "outcome", "known"
        self.columns = [[_column(one, role) for one in self.about[role]] for role in roles]
        self._sessions: dict[str, Any] = {}
        self._session("policy")  # now, so that no trial waits for it

    def start(self, known: Mapping[str, Any] | None = None) -> Experiment:
        """A new experiment. `known` gives the model's known values by name, if it has any."""
        return Experiment(self, known)

    def run(self, graph: str, **inputs: Any) -> list[np.ndarray]:
        """The outputs of one ONNX file."""
        arrays = {name: np.asarray(value, np.float32) for name, value in inputs.items()}
        return self._session(graph).run(None, arrays)

    def _session(self, graph: str) -> Any:
        if graph not in self._sessions:
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads, options.log_severity_level = 1, 3
            content = (self.folder / f"{graph}.onnx").read_bytes()
            cpu = ["CPUExecutionProvider"]
            self._sessions[graph] = onnxruntime.InferenceSession(content, options, cpu)
        return self._sessions[graph]


class Experiment:
    """One experiment under way. What it refuses raises `ValueError`, and changes nothing.

    Attributes:
        rows: for each step, the design used and then the outcome. A label is its index, a lost
            or awaited reading is NaN, and a censored one is its limit.
    """

    def __init__(self, policy: Policy, known: Mapping[str, Any] | None = None) -> None:
        self._policy, self._about = policy, policy.about
        self.horizon: int = policy.about["horizon"]
        self.rows: list[list[float]] = []
        self._told: list[int] = []  # the place of each tell
        self._awaited: set[int] = set()
        state, design = policy.about["first_state"], policy.about["first_design"]
        shapes, ranges = _shapes(self._about["known_form"]), self._about.get("known_range", ())
        if values := known_values(known, shapes, policy.columns[2], ranges, {}):
            state, design = policy.run("start", known=list(values.values()))
        self._positions = [(state, design, False)]

    @property
    def step(self) -> int:
        """The number of the next step, counting from 1."""
        return len(self.rows) + 1

    @property
    def done(self) -> bool:
        """Whether every outcome is in, and no step is left or none can be afforded."""
        return self._is_over() and not self._awaited

    @property
    def awaited(self) -> list[Any]:
        """The designs whose outcomes are not yet back."""
        return [self._shown(self._design(place)) for place in sorted(self._awaited)]

    @property
    def waiting(self) -> bool:
        """Whether there can be no next design until more of the `awaited` outcomes are told."""
        ends = itertools.accumulate(self._about.get("stages", ()))
        return bool(self._awaited) and (self._is_over() or len(self.rows) in ends)

    @property
    def spent(self) -> float:
        """What the steps so far have cost. If the model has no cost, each costs 1."""
        if "cost" not in self._about:
            return float(len(self.rows))
        return total_cost(SimpleNamespace(**self._about["cost"]), self.rows)  # type: ignore[arg-type]

    @property
    def unusual(self) -> bool:
        """Whether any step so far was unlike those of training, or the model does not fit."""
        return any(position[2] for position in self._positions)

    def ask(self) -> Any:
        """The next design, in the model's units: a number, a label, an array or a dict of these."""
        return self._shown(self._asked()[0])

    def ask_stage(self) -> list[Any]:
        """The designs that are left of this stage. `tell` takes them in any order."""
        return [self._shown(design) for design in self._asked()]

    def tell(self, outcome: Any, design: Any = None) -> None:
        """Records an outcome, and the `design` really used if it was not the one asked for.

        A reading that was lost is `None`. One beyond a limit may be given as "<0.5".
        "awaited" records the design alone, until an outcome is told with the same design.
        """
        labels = [label for column in self._about["outcome"] for label in column["labels"]]
        awaited = isinstance(outcome, str) and outcome == "awaited" and outcome not in labels
        place = len(self.rows) if awaited else self._place(design)
        row = self._row(place, None if awaited else outcome, design)
        later = self._after(self._state(place), row)
        far, *kinds = later[2].tolist()
        pairs = list(zip(self._about["outcome"], kinds))
        odd, misfits = ([c["name"] for c, flag in pairs if flag == kind] for kind in (1, 2))
        if odd or (far and not self.unusual):
            what = ", ".join(odd) or "the design"
            warn(f"At step {place + 1}, {what} is unlike what training saw. Check its units.")
        if what := ", ".join(misfits):
            warn(
                f"By step {place + 1}, the model cannot explain the readings of {what} as a whole."
            )
        self._put(place, row, later)
        self._told.append(place)
        self._awaited = self._awaited | {place} if awaited else self._awaited - {place}

    def undo(self) -> None:
        """Takes back the last `tell`."""
        if not self.rows:
            raise ValueError("There is no step to undo.")
        place = self._told.pop()
        if place in self._told:  # it is awaited again
            self._awaited.add(place)
            row = self._design(place) + [math.nan] * len(self._about["outcome"])
            self._put(place, row, self._after(self._state(place), row))
        else:
            self._awaited.discard(place)
            del self.rows[-1], self._positions[-1]

    def posterior(self, draws: int = 20_000, seed: int = 0) -> Posterior:
        """The learnt posterior given the outcomes so far, as `draws` draws."""
        if not self._about["parameters"]:
            raise ValueError("This run learnt no posterior. Use `jidad infer` on its history.")
        if not isinstance(draws, numbers.Integral) or draws < 2:
            raise ValueError(f"draws must be a whole number, 2 or more; got {draws!r}.")
        count, width = self._about["noise_shape"]
        noises = np.random.default_rng(seed).standard_normal((-(-draws // count), count, width))
        state = self._state(len(self.rows))
        table = np.vstack([self._policy.run("posterior", state=state, noise=n)[0] for n in noises])
        return Posterior(self._about["parameters"], table[:draws].astype(float))

    def _put(self, place: int, row: list[float], later: Any) -> None:
        """Puts a row at a place, given what `_after` made of it, and redoes the rest."""
        rows = [row, *self.rows[place + 1 :]]
        del self.rows[place:], self._positions[place + 1 :]
        for index, one in enumerate(rows):
            later = self._after(later[0], one) if index else later
            self._positions.append((later[0], later[1], bool(later[2].any())))
            self.rows.append(one)
            if (old := len(self.rows) - _KEPT) > 0 and old % _KEPT:
                self._positions[old] = (None, *self._positions[old][1:])

    def _design(self, place: int) -> list[float]:
        return self.rows[place][: len(self._about["design"])]

    def _is_over(self) -> bool:
        return len(self.rows) == self.horizon or not self._plan()

    def _place(self, design: Any) -> int:
        """That of the step which an outcome is for."""
        places = sorted(self._awaited)
        if design is None or not places:
            return places[0] if self.waiting else len(self.rows)
        used = design_values(design, _shapes(self._about["design_form"]), self._policy.columns[0])
        same = (place for place in places if np.allclose(self._design(place), used, 1e-5, 0))
        return next(same, len(self.rows))

    def _state(self, steps: int) -> Any:
        """That after some steps. If it was let go, it is made again from the last that was kept."""
        kept = steps
        while (state := self._positions[kept][0]) is None:
            kept -= 1
        for row in self.rows[kept:steps]:
            state = self._after(state, row)[0]
        return state

    def _after(self, state: Any, row: list[float]) -> Any:
        size = len(self._about["design"])
        return self._policy.run("policy", state=state, design=row[:size], outcome=row[size:])[:3]

    def _plan(self) -> list[list[float]]:
        plan = np.array(self._positions[-1][1], float).reshape(-1, len(self._about["design"]))
        return [row for row in plan.tolist() if not math.isnan(row[0])]

    def _asked(self) -> list[list[Any]]:
        if self.waiting:
            raise ValueError(
                f"Waiting for {self.awaited}. Tell each outcome, or None if it is lost."
            )
        if len(self.rows) == self.horizon:
            raise ValueError(f"The experiment is complete: all {self.horizon} steps are done.")
        if not (plan := self._plan()):
            raise ValueError("The experiment is complete: no further step can be afforded.")
        return [[_exact(*pair) for pair in zip(self._about["design"], row)] for row in plan]

    def _shown(self, design: list[Any]) -> Any:
        pairs = zip(self._about["design"], design)
        values = [c["labels"][int(value)] if c["labels"] else value for c, value in pairs]
        parts = {
            f["name"]: np.reshape(values[at], f["shape"]) if f["shape"] else values[at][0]
            for f, at in _places(self._about["design_form"])
        }
        return parts.get(None, parts)

    def _row(self, place: int, outcome: Any, design: Any) -> list[float]:
        about, (designs, outcomes, _) = self._about, self._policy.columns
        if place < len(self.rows):
            used, design = self._design(place), None
        else:
            used = self._asked()[0]
        try:
            if design is not None:
                used = design_values(design, _shapes(about["design_form"]), designs)
            seen = outcome_values(outcome, _shapes(about["outcome_form"]), outcomes)
        except ValueError as error:
            raise ValueError(f"Step {place + 1}, {error}") from None
        faults = [] if design is None else list(self._design_faults(used))
        for column, value in zip(outcomes, seen):
            faults.append((column, outcome_fault(column, value, column.whole, about["takes_lost"])))
        for column, cause in faults:
            if cause:
                raise ValueError(f"Step {place + 1}, {column.name}: {cause}.")
        return used + seen

    def _design_faults(self, design: list[float]) -> Iterator[tuple[Any, str | None]]:
        columns = self._policy.columns[0]
        for column, value in zip(columns, design):
            low = -math.inf if column.low is None else column.low
            high = math.inf if column.high is None else column.high
            cause = value_fault(column, value) or range_fault(value, low, high)
            yield column, cause or (whole_fault(value, "designs") if column.whole else None)
        for column, value, last in zip(columns, design, self.rows[-1] if self.rows else ()):
            yield column, move_fault(value, last, getattr(column, "max_move", math.inf))
        for field, at in _places(self._about["design_form"]):
            column, now, earlier = columns[at][0], design[at], [row[at] for row in self.rows]
            if "once" in field:
                yield column, repeat_fault(now, field["once"], earlier)
            if "shares" in field:
                yield column, shares_fault(now)
            if "increasing" in field and earlier:
                yield column, time_fault(now[0], earlier[-1][0], column.high, **field["increasing"])


class Staircase:
    """PsychoPy's shape of staircase handler. Its `experiment` has `undo` and `posterior`.

    As there, a trial counts once it is drawn. One that gets no response teaches nothing.
    """

    def __init__(self, folder: str | Path | None = None, known: Any = None) -> None:
        self.experiment = Policy(folder).start(known)
        self.nTrials = self.experiment.horizon
        self._drawn: list[SimpleNamespace] = []

    def __iter__(self) -> Staircase:
        return self

    def __next__(self) -> Any:
        trials = self._trials
        if trials:
            trials[-1].open = False
        if self.finished:
            raise StopIteration
        trials.append(SimpleNamespace(intensity=self.experiment.ask(), open=True, step=None))
        return trials[-1].intensity

    next = __next__

    def addResponse(self, response: Any, intensity: Any = None) -> None:
        """Records a response, and the `intensity` shown if it was not the one given out."""
        trials, asked, step = self._trials, self.experiment.ask(), self.experiment.step
        self.experiment.tell(response, intensity)
        if trials and trials[-1].open:
            trials.pop()
        shown = asked if intensity is None else intensity
        trials.append(SimpleNamespace(intensity=shown, open=False, step=step, response=response))

    @property
    def finished(self) -> bool:
        return self.experiment.done or sum(not one.open for one in self._trials) >= self.nTrials

    @property
    def thisTrialN(self) -> int:
        """The number of the latest trial, counting from 0; before the first it is -1."""
        return len(self._trials) - 1

    @property
    def intensities(self) -> list[Any]:
        """The intensity of each trial that has been drawn."""
        return [trial.intensity for trial in self._trials]

    @property
    def data(self) -> list[Any]:
        """The responses."""
        return [trial.response for trial in self._trials if trial.step]

    @property
    def paramEstimate(self) -> dict[str, float]:
        """The posterior means, by name; and by PsychoPy's name too, where that differs."""
        means = self.experiment.posterior().mean()
        theirs = {"lower_asymptote": "lowerAsymptote", "lapse_rate": "lapseRate"}
        return {**{theirs[name]: means[name] for name in theirs if name in means}, **means}

    @property
    def _trials(self) -> list[SimpleNamespace]:
        """Those that are drawn, up to the first whose response has been undone."""
        for index, trial in enumerate(self._drawn):
            if (trial.step or 0) >= self.experiment.step:
                del self._drawn[index:]
        return self._drawn


def _places(form: list[dict[str, Any]]) -> list[tuple[dict[str, Any], slice]]:
    ends = np.cumsum([field["size"] for field in form]).tolist()
    return [(field, slice(end - field["size"], end)) for field, end in zip(form, ends)]


def _shapes(form: list[dict[str, Any]]) -> dict[Any, tuple[int, ...]]:
    return {field["name"]: tuple(field["shape"]) for field in form}


def _column(described: dict[str, Any], role: str) -> Any:
    """A column of `policy.json`, as the functions that read values take it."""
    name, unit = described["name"], described["unit"]
    lists = {key: tuple(described[key]) for key in ("labels", "values", "limits")}
    least = described["low"] if role == "outcome" else None
    label = f"{name} ({unit})" if unit else name
    return SimpleNamespace(**{**described, **lists}, least=least, label=label)


def _exact(column: dict[str, Any], value: float) -> Any:
    """A listed design gets back the digits that 32 bits lost."""
    if "levels" in column:
        return min(column["levels"], key=lambda level: abs(level - value))
    return round(value) if column["whole"] else value
