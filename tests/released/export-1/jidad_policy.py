"""A policy that jidad trained and exported. This file needs only NumPy and onnxruntime.

    from jidad_policy import Policy

    experiment = Policy().start()
    while not experiment.done:
        experiment.tell(measure(experiment.ask()))
    print(experiment.posterior().intervals())

`Staircase` is the same experiment in the shape of PsychoPy's staircase handlers.
"""

from __future__ import annotations

import json
import math
import numbers
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

_LARGEST = float(np.finfo(np.float32).max)
_ANSWERS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}


class Policy:
    """The exported files in `folder`, which by default is the one that holds this file."""

    def __init__(self, folder: str | Path | None = None) -> None:
        self.folder = Path(__file__).parent if folder is None else Path(folder)
        self.about = json.loads((self.folder / "policy.json").read_text("utf-8"))
        if self.about.get("format") != 1:
            raise ValueError(f"Use the jidad_policy.py that was exported to {self.folder}.")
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
            reading is NaN, and a censored one is its limit.
    """

    def __init__(self, policy: Policy, known: Mapping[str, Any] | None = None) -> None:
        self._policy, self._about = policy, policy.about
        self.horizon: int = policy.about["horizon"]
        self.rows: list[list[float]] = []
        state, design = policy.about["first_state"], policy.about["first_design"]
        if policy.about["known"]:
            state, design = policy.run("start", known=self._read("known", known or {}))
        elif known:
            raise ValueError("This model has no known values, so leave known out.")
        self._positions = [(state, design, False)]

    @property
    def step(self) -> int:
        """The number of the next step, counting from 1."""
        return len(self.rows) + 1

    @property
    def done(self) -> bool:
        return len(self.rows) == self.horizon

    @property
    def unusual(self) -> bool:
        """Whether any step so far was unlike those that the networks learnt from."""
        return any(position[2] for position in self._positions)

    def ask(self) -> Any:
        """The next design, in the model's units: a number, a label, an array or a dict of these."""
        pairs = zip(self._about["design"], self._asked())
        values = [c["labels"][int(value)] if c["labels"] else value for c, value in pairs]
        parts = {
            f["name"]: np.reshape(values[at], f["shape"]) if f["shape"] else values[at][0]
            for f, at in _places(self._about["design_form"])
        }
        return parts.get(None, parts)

    def tell(self, outcome: Any, design: Any = None) -> None:
        """Records an outcome, and the `design` really used if it was not the one asked for.

        A reading that was lost is `None`. One beyond a limit may be given as "<0.5".
        """
        used = self._asked()
        if design is not None:
            used = self._read("design", design)
            self._require_allowed(used)
        seen = self._read("outcome", outcome)
        inputs = {"state": self._positions[-1][0], "design": used, "outcome": seen}
        state, asked, flags = self._policy.run("policy", **inputs)[:3]
        far, *outliers = flags.tolist()
        odd = [column["name"] for column, flag in zip(self._about["outcome"], outliers) if flag]
        if odd or (far and not self.unusual):
            what = ", ".join(odd) or "the design"
            message = f"At step {self.step}, {what} is unlike what training saw. Check its units."
            warnings.warn(message, stacklevel=2)
        self._positions.append((state, asked, bool(far or odd)))
        self.rows.append(used + seen)

    def undo(self) -> None:
        """Takes back the last step."""
        if not self.rows:
            raise ValueError("There is no step to undo.")
        del self.rows[-1], self._positions[-1]

    def posterior(self, draws: int = 20_000, seed: int = 0) -> Posterior:
        """The learnt posterior given the outcomes so far, as `draws` draws."""
        if not self._about["parameters"]:
            raise ValueError("This run learnt no posterior. Use `jidad infer` on its history.")
        if not isinstance(draws, numbers.Integral) or draws < 2:
            raise ValueError(f"draws must be a whole number, 2 or more; got {draws!r}.")
        count, width = self._about["noise_shape"]
        noises = np.random.default_rng(seed).standard_normal((-(-draws // count), count, width))
        state = self._positions[-1][0]
        table = np.vstack([self._policy.run("posterior", state=state, noise=n)[0] for n in noises])
        return Posterior(self._about["parameters"], table[:draws].astype(float))

    def _asked(self) -> list[Any]:
        if self.done:
            raise ValueError(f"The experiment is complete: all {self.horizon} steps are done.")
        values = np.asarray(self._positions[-1][1]).tolist()
        return [_exact(*pair) for pair in zip(self._about["design"], values)]

    def _read(self, role: str, given: Any) -> list[float]:
        columns, values = self._about[role], []
        for column, cell in zip(columns, _cells(role, columns, self._about[f"{role}_form"], given)):
            try:
                if role == "outcome":
                    values.append(_reading(column, cell, self._about["takes_lost"]))
                else:
                    values.append(_checked(column, _number(column, cell)))
            except ValueError as error:
                raise ValueError(f"Step {self.step}, {column['name']}: {error}.") from None
        return values

    def _require_allowed(self, design: list[float]) -> None:
        for field, at in _places(self._about["design_form"]):
            column, now = self._about["design"][at][0], design[at]
            earlier = [row[at] for row in self.rows]
            place = f"Step {self.step}, {column['name']}"
            if "once" in field and 0 < _copies(now, field["once"]) <= _copies(now, earlier):
                raise ValueError(f"{place}: this item was used before, and items may not repeat.")
            if "increasing" in field and earlier:
                last, rule = earlier[-1][0], field["increasing"]
                soon = now[0] <= last or now[0] < last + rule["gap"] - rule["slack"]
                if soon and now[0] < column["high"] - rule["slack"] / 2:
                    by = f" by {rule['gap']:g} or more" if rule["gap"] else ""
                    raise ValueError(f"{place}: times must increase{by}; the last was {last:g}.")


class Posterior:
    """Draws and their summaries, each by the parameter's name.

    Attributes:
        draws: the draws. A label is its index. A rival model's parameter is NaN in the draws where
            another is true, so its summaries take its own model to be true.
    """

    def __init__(self, columns: list[dict[str, Any]], table: np.ndarray) -> None:
        self._columns = {column["name"]: column for column in columns}
        self.draws = dict(zip(self._columns, table.T))

    def mean(self) -> dict[str, float]:
        """The means. That of an angle is circular."""
        return self._each(lambda column, values: _moments(column, values)[0])

    def sd(self) -> dict[str, float]:
        """The standard deviations. That of an angle is circular."""
        return self._each(lambda column, values: _moments(column, values)[1])

    def quantile(self, share: float) -> dict[str, float]:
        """The values below which this share of the posterior lies."""
        if not 0 <= share <= 1:
            raise ValueError(f"A quantile must be between 0 and 1; got {share}.")
        return self._each(lambda column, values: _quantile(_beside(column, values), share))

    def intervals(self, probability: float = 0.9) -> dict[str, tuple[float, float]]:
        """Central credible intervals."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1; got {probability}.")
        low, high = self.quantile((1 - probability) / 2), self.quantile((1 + probability) / 2)
        return {name: (low[name], high[name]) for name in low}

    def probabilities(self, name: str) -> dict[Any, float]:
        """The probability of each value of a discrete parameter, by label if it has labels."""
        discrete = [key for key, column in self._columns.items() if column["values"]]
        if name not in discrete:
            raise ValueError(f"{name!r} is not one of the discrete parameters, {discrete}.")
        column, values = self._columns[name], self.draws[name]
        counts = [np.isclose(values, value, rtol=1e-6, atol=0).sum() for value in column["values"]]
        names = [column["labels"][int(v)] if column["labels"] else v for v in column["values"]]
        return {key: float(n) / (int(sum(counts)) or math.nan) for key, n in zip(names, counts)}

    def _each(self, summary: Any) -> dict[str, float]:
        kept = {name: values[~np.isnan(values)] for name, values in self.draws.items()}
        return {
            name: float(summary(self._columns[name], values)) if len(values) else math.nan
            for name, values in kept.items()
        }


class Staircase:
    """PsychoPy's shape of staircase handler. Its `experiment` has `undo` and `posterior`."""

    def __init__(self, folder: str | Path | None = None, known: Any = None) -> None:
        self.experiment = Policy(folder).start(known)
        self.nTrials = self.experiment.horizon
        self._trials: list[tuple[Any, Any]] = []

    def __iter__(self) -> Staircase:
        return self

    def __next__(self) -> Any:
        if self.finished:
            raise StopIteration
        return self.experiment.ask()

    next = __next__

    def addResponse(self, response: Any, intensity: Any = None) -> None:
        """Records a response, and the `intensity` shown if it was not the one given out."""
        earlier, asked = len(self.experiment.rows), self.experiment.ask()
        self.experiment.tell(response, intensity)
        self._trials[earlier:] = [(asked if intensity is None else intensity, response)]

    @property
    def finished(self) -> bool:
        return self.experiment.done

    @property
    def intensities(self) -> list[Any]:
        """The intensity of each trial that has been answered."""
        return [trial[0] for trial in self._trials[: len(self.experiment.rows)]]

    @property
    def data(self) -> list[Any]:
        """The responses."""
        return [trial[1] for trial in self._trials[: len(self.experiment.rows)]]

    @property
    def paramEstimate(self) -> dict[str, float]:
        """The posterior means, by name."""
        return self.experiment.posterior().mean()


def _places(form: list[dict[str, Any]]) -> list[tuple[dict[str, Any], slice]]:
    ends = np.cumsum([field["size"] for field in form]).tolist()
    return [(field, slice(end - field["size"], end)) for field, end in zip(form, ends)]


def _cells(role: str, columns: list[Any], form: list[Any], given: Any) -> list[Any]:
    """One value for each column, from an array, or from a dict by entry or by column."""
    names = [column["name"] for column in columns]
    if isinstance(given, Mapping):
        if set(given) == set(names):
            return [given[name] for name in names]
        if set(given) != {field["name"] for field in form}:
            raise ValueError(f"The {role} needs {names}; got {list(given)}.")
        parts = [_cells(role, columns[at], [f], given[f["name"]]) for f, at in _places(form)]
        return [cell for part in parts for cell in part]
    cells = np.array([None] * len(names) if given is None else given, object)
    if cells.size != len(names) or (cells.ndim > 1 and list(cells.shape) != form[0]["shape"]):
        raise ValueError(f"The {role} needs one value for each of {names}; got {given!r}.")
    return cells.ravel().tolist()


def _number(column: dict[str, Any], cell: Any) -> float:
    labels = column["labels"]
    if isinstance(cell, str):
        found = [i for i, label in enumerate(labels) if label.lower() == cell.strip().lower()]
        if cell in labels or len(found) == 1:
            return float(labels.index(cell) if cell in labels else found[0])
        if column["values"] == [0, 1] and cell.strip().lower() in _ANSWERS:
            return _ANSWERS[cell.strip().lower()]
        if not labels and re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", cell):
            return float(cell)
    elif isinstance(cell, (numbers.Real, np.bool_)) and (column["values"] or not labels):
        return float(cell)
    raise ValueError(f"{cell!r} is " + (f"none of {labels}" if labels else "not a number"))


def _reading(column: dict[str, Any], cell: Any, takes_lost: bool) -> float:
    text = cell.strip() if isinstance(cell, str) and cell not in column["labels"] else ""
    if cell is None or text.lower() in ("na", "lost"):
        if not takes_lost:
            raise ValueError("this run was not trained with lost readings; measure it again")
        return math.nan
    low, high = column["limits"]
    if text.startswith(("<", ">")):
        limit = low if text[0] == "<" else high
        if limit is None or not math.isclose(_number(column, text[1:]), limit, rel_tol=1e-6):
            raise ValueError(f"{text!r} does not match the model's limits, which are {low, high}")
        return limit
    value = _number(column, cell)
    if low is not None and -_LARGEST <= value <= low:
        return low
    return high if high is not None and high <= value <= _LARGEST else _checked(column, value)


def _checked(column: dict[str, Any], value: float) -> float:
    low, high, values = column["low"], column["high"], column["values"]
    if not abs(value) <= _LARGEST:
        raise ValueError(f"{value} is not a usable number. For a lost reading, give None")
    if values and not any(math.isclose(value, v, rel_tol=1e-6) for v in values):
        raise ValueError(f"{value:g} is none of {column['labels'] or values}")
    if column["whole"] and value != round(value):
        raise ValueError(f"{value:g} is not a whole number")
    if low is not None and value < low - 1e-6 * abs(low):
        raise ValueError(f"{value:g} is below {low:g}, the least that is possible")
    if high is not None and value > high + 1e-6 * abs(high):
        raise ValueError(f"{value:g} is above {high:g}, the most that is possible")
    return value


def _exact(column: dict[str, Any], value: float) -> Any:
    """A listed design gets back the digits that 32 bits lost."""
    if "levels" in column:
        return min(column["levels"], key=lambda level: abs(level - value))
    return round(value) if column["whole"] else value


def _copies(row: list[float], rows: list[list[float]]) -> int:
    return int(np.isclose(rows, row, rtol=1e-6, atol=0).all(axis=1).sum()) if rows else 0


def _quantile(values: np.ndarray, share: float) -> float:
    return np.sort(values)[max(math.ceil(share * len(values)) - 1, 0)]


def _beside(column: dict[str, Any], values: np.ndarray) -> np.ndarray:
    """The draws; those of an angle, within half a turn of their mean."""
    turns = np.round((values - _direction(column, values)) / math.tau) if column["circular"] else 0
    return values - math.tau * turns


def _direction(column: dict[str, Any], angles: np.ndarray) -> float:
    return column["low"] + (np.angle(np.exp(1j * angles).mean()) - column["low"]) % math.tau


def _moments(column: dict[str, Any], values: np.ndarray) -> tuple[float, float]:
    """As in jidad, a network's strays are drawn in first, since they would rule the moments."""
    kept = _beside(column, values)
    if not column["values"]:
        ends = {} if column["circular"] else {1: column["low"], -1: column["high"]}
        gaps = {side: side * (kept - end) for side, end in ends.items() if end is not None}
        logs = [side * np.log(np.maximum(gap, 1e-300)) for side, gap in gaps.items()]
        free = np.sum(logs, axis=0) if logs else kept
        low, high = _quantile(free, 0.02), _quantile(free, 0.98)
        offsets, fence = free - (low + high) / 2, 1.25 * (high - low)
        inside = kept[(offsets >= -_reach(-offsets, fence)) & (offsets <= _reach(offsets, fence))]
        kept = np.clip(kept, inside.min(), inside.max())
    if column["circular"]:
        length = min(abs(np.exp(1j * kept).mean()), 1)
        return _direction(column, values), math.sqrt(2 * abs(math.log(length)))
    return kept.mean(), kept.std()


def _reach(offsets: np.ndarray, fence: float) -> float:
    """How far out draws are believed: to the fence, or to the end of a mode that is clear of it."""
    if (offsets > fence).mean() < 0.004:
        return fence
    low, middle, high = (_quantile(offsets[offsets > fence], q) for q in (0.25, 0.5, 0.75))
    return middle + 4 * (high - low) if high - low < (middle - fence) / 2 else fence
