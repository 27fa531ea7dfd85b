"""How closely an export follows its run, and how large and quick it is, for each built-in model.

    python benchmarks exports [MODEL ...] [--steps 2000]

The browser's timing needs Chromium and npm on the PATH, and is left out without them.
"""

import functools
import http.server
import runpy
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import onnx

import jidad
from harness.records import RUNS, read_record, write_record
from jidad.models.catalogue import BUILT_IN, HORIZONS
from jidad.rollouts.scan import simulate

EXPERIMENTS, REPEATS, STARTS = 8, 5000, 3
TARGETS = {
    "design_error": 1e-4,
    "mean_error_in_sd": 0.05,
    "onnx_megabytes": 1.0,
    "decision_microseconds": 50,
    "browser_milliseconds": 2,
    "start_ratio": 1 / 3,
}
_IN_BROWSER = """async ([outcome, repeats]) => {
  const { Policy } = await import("./jidad_policy.js");
  const live = await (await Policy.load(await import("./ort.wasm.bundle.min.mjs"))).start();
  const time = async () => {
    const began = performance.now();
    for (let i = 0; i < repeats; i++) {
      await live.tell(outcome);
      live.ask();
      live.undo();
    }
    return (performance.now() - began) / repeats;
  };
  await time();
  return time();
}"""


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *arguments: Any) -> None:
        pass


def agreement(run: jidad.Run, policy: Any, batch: jidad.History) -> dict[str, float]:
    """The differences between an export and its run, over a batch of the run's experiments.

    A network's two sides each follow their own designs, so that errors can add up. Rounding can tip
    a choice from a list or a search, so there both go on with the batch's design, and the choices
    that differ are counted. The batch is rounded differently too, which gives a count to compare.

    A design's scale is the width of its space, or else the largest that was asked for.
    """
    listed = any(c["whole"] or "levels" in c for c in policy.about["design"])
    can_tip = listed or run.policy.searches
    asked, gaps = [], []
    for experiment in zip(*jax.device_get(batch), strict=True):
        ours, theirs = policy.start(), run.start()
        for design, outcome in zip(*experiment, strict=True):
            asked.append([np.ravel(each) for each in (theirs.ask(), ours.ask(), design)])
            for side in ours, theirs:
                side.tell(outcome.astype(float), design if can_tip else None)
        exported, learnt = ours.posterior(100_000), theirs.posterior(correct=False, draws=100_000)
        for name, mean in exported.mean().items():
            gaps.append(abs(mean - learnt.marginal(name).mean) / learnt.marginal(name).sd)
    expected, *others = np.array(asked, float).swapaxes(0, 1)
    width = np.ravel(run.task.design_space.high - run.task.design_space.low)
    scale = np.where(np.isfinite(width), width, abs(expected).max(axis=0))
    errors = (abs(others - expected) / scale).max(axis=-1)
    measured = {"designs": len(expected), "mean_error_in_sd": float(max(gaps))}
    if can_tip:
        differ, in_a_batch = (errors > TARGETS["design_error"]).sum(axis=1).tolist()
        return measured | {"differ": differ, "differ_in_a_batch": in_a_batch}
    return measured | {"design_error": float(errors[0].max())}


def decision_microseconds(policy: Any, outcome: np.ndarray, graph: str = "policy") -> float:
    """The median time of one call of an ONNX file from Python, on one thread."""
    about, session = policy.about, policy._session(graph)
    inputs = {"state": about["first_state"], "design": about["first_design"], "outcome": outcome}
    arrays = {name: np.ravel(value).astype(np.float32) for name, value in inputs.items()}
    durations = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        session.run(None, arrays)
        durations.append(time.perf_counter() - began)
    return 1e6 * float(np.median(durations))


def browser_milliseconds(chromium: str, folder: Path, outcome: np.ndarray) -> float:
    """The mean time of `tell` and then `ask`, in the JavaScript module."""
    from playwright.sync_api import sync_playwright

    (folder / "blank.html").write_text("<!doctype html>")
    handler = functools.partial(QuietHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=chromium).new_page()
            page.goto(f"http://127.0.0.1:{server.server_port}/blank.html")
            milliseconds = page.evaluate(_IN_BROWSER, [outcome.tolist(), 500])
        server.shutdown()
    return milliseconds


def start_seconds(saved: Path, folder: Path) -> dict[str, float]:
    """From starting Python to the first design, with caches warm: the least of a few tries."""

    def seconds(*arguments: str) -> float:
        durations = []
        for _ in range(STARTS):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments], cwd=folder, check=True, capture_output=True
            )
            durations.append(time.perf_counter() - began)
        return min(durations)

    ours = seconds("-c", "import jidad_policy; print(jidad_policy.Policy().start().ask())")
    theirs = seconds("-m", "jidad", "next", str(saved), "none.csv")
    return {"start_seconds": ours, "next_seconds": theirs, "start_ratio": ours / theirs}


def measure(name: str, steps: int, folder: Path) -> dict[str, Any]:
    model, saved = BUILT_IN[name](), RUNS / f"export_{name}_{steps}steps"
    run = jidad.train(model, HORIZONS[name], steps=steps, out=saved, resume=True)
    chromium = shutil.which("npm") and shutil.which("chromium")
    run.export(folder, runtime="npm" if chromium else None)
    policy = runpy.run_path(str(folder / "jidad_policy.py"))["Policy"]()
    history = simulate(jax.random.key(0), model, run.policy, EXPERIMENTS).history
    outcome = np.asarray(history.outcomes[0, 0], float)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of unusual histories
        measured = {"training_steps": steps} | agreement(run, policy, history)
    measured["onnx_megabytes"] = sum(path.stat().st_size for path in folder.glob("*.onnx")) / 1e6
    measured["decision_microseconds"] = decision_microseconds(policy, outcome)
    ports = ["state", "design", "outcome"], ["next_design"]
    onnx.utils.extract_model(folder / "policy.onnx", folder / "bare.onnx", *ports)
    measured["bare_microseconds"] = decision_microseconds(policy, outcome, "bare")
    if chromium:
        measured["browser_milliseconds"] = browser_milliseconds(chromium, folder, outcome)
    return measured | start_seconds(saved, folder)


def main(*models: str, steps: int = 2000) -> None:
    """Measures these built-in models, or all, and keeps what is recorded of the others."""
    import onnxruntime

    results = (read_record("export") or {}).get("models", {})
    for name in models or BUILT_IN:
        with tempfile.TemporaryDirectory() as folder:
            measured = measure(name, steps, Path(folder))
        missed = [key for key, most in TARGETS.items() if measured.get(key, 0) > most]
        results[name] = measured | {"missed": missed}
        record = {"onnxruntime": onnxruntime.__version__, "targets": TARGETS, "models": results}
        write_record("export", record)
