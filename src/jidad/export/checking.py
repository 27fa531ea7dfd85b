"""Running the ONNX files beside the run itself, before any of them is written."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import onnxruntime

from jidad.errors import JidadError
from jidad.export.drawing import tabulate
from jidad.export.steps import Steps
from jidad.live.kernel import Kernel
from jidad.problem.outcomes import limit_arrays
from jidad.problem.task import Task
from jidad.runtime.compiling import jit

_STEPS = 60  # that are compared, at least, in whole experiments
_TOLERANCE = 1e-3  # of a quantity's scale; a wrong translation is out by far more
_TIES = 0.05  # the share of listed designs, or of draws, that rounding may tip the other way
_SEARCH_TIES = 0.3  # a search ends among designs that are almost equally good

Runner = Callable[..., dict[str, np.ndarray]]


def runner(content: bytes) -> Runner:
    """An ONNX file as a function from named arrays to named arrays."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]

    def run(**inputs: Any) -> dict[str, np.ndarray]:
        arrays = {name: np.asarray(value, np.float32) for name, value in inputs.items()}
        return dict(zip(names, session.run(None, arrays), strict=True))

    return run


def require_agreement(
    steps: Steps, graphs: Mapping[str, bytes], manifest: Mapping[str, Any]
) -> None:
    """Refuses files that differ from the run on made-up experiments, which need no model."""
    task, random = steps.task, np.random.default_rng(0)
    kernel = Kernel(steps.networks, steps.reference, steps.key)
    run = {name: runner(content) for name, content in graphs.items()}
    ours, theirs = [], []
    searches = steps.networks.policy.searches
    for _ in range(-(-_STEPS // task.horizon)):
        numbers, known = _subject(task, random)
        first = run["start"](known=numbers) if known else manifest
        state, design = first["first_state"], first["first_design"]
        position = kernel.begin(steps.key, known)
        for _ in range(min(task.horizon, _STEPS) if searches else task.horizon):
            used, outcome = kernel.design(position), _outcome(task, random)
            if np.isnan(used).any():  # the budget is spent
                break
            ours.append(np.array(design[: len(used)], float))
            theirs.append(used)
            later = run["policy"](state=state, design=used, outcome=outcome)
            state, design = later["next_state"], later["next_design"]
            position = kernel.advance(position, np.r_[used, outcome])

    width = (task.design_space.high - task.design_space.low).ravel()
    scale = np.where(np.isfinite(width), width, np.abs(theirs).max(axis=0) + 1e-30)
    listed = np.array([column["whole"] or "levels" in column for column in manifest["design"]])
    allowed = _SEARCH_TIES if searches else _TIES * listed
    _require_close("designs", np.array(ours), np.array(theirs), scale, allowed)
    if "posterior" in run:
        noise = random.standard_normal(steps.inputs["posterior"]["noise"], np.float32)
        expected = np.asarray(jit(steps.posterior)(state, noise)["draws"])
        draws = run["posterior"](state=state, noise=noise)["draws"]
        sizes = abs(np.nan_to_num(expected))
        _require_close("posterior draws", draws, expected, sizes + sizes.mean(axis=0), _TIES)


def _require_close(what: str, ours: Any, theirs: Any, scale: Any, allowed: Any) -> None:
    close = np.isclose(ours, theirs, rtol=0, atol=_TOLERANCE * scale, equal_nan=True)
    if ((~close).mean(axis=0) > allowed).any():
        raise JidadError(
            f"In ONNX Runtime {onnxruntime.__version__}, {(~close).any(axis=1).mean():.0%} of the "
            f"exported {what} differ from the run's, so nothing was written. Try a later "
            "onnxruntime, or use the run through jidad itself."
        )


def _subject(task: Task, random: np.random.Generator) -> tuple[Any, Any]:
    """Plausible known values, as a row and as a dict."""
    if (known := task.known) is None:
        return None, None
    continuous = random.standard_normal(known.size - len(known.categories))
    z = np.r_[continuous, [random.integers(count) for count in known.categories]]
    numbers = np.asarray(jit(tabulate, static_argnums=0)(known, z[None]))[0]
    parts = np.split(numbers, np.cumsum([np.prod(b.shape, dtype=int) for b in known.blocks]))
    return numbers, {b.name: p.reshape(b.shape) for b, p in zip(known.blocks, parts, strict=False)}


def _outcome(task: Task, random: np.random.Generator) -> np.ndarray:
    scaling, columns = task.outcome_scaling, task.outcome_columns
    values = random.normal(scaling.center, scaling.scale)
    if scaling.logit:
        values = np.where(scaling.logit, (1 + np.tanh(values / 2)) / 2, values)
    seen = [
        random.choice(c.values) if c.values else v for c, v in zip(columns, values, strict=True)
    ]
    lost = task.marks_lost & (random.random(len(columns)) < 0.1)
    return np.where(lost, np.nan, np.clip(seen, *limit_arrays(columns)))
