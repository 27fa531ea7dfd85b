"""The JavaScript module and the jsPsych example, in headless Chromium."""

import functools
import http.server
import re
import runpy
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import jidad
from browsing import MARKS, expect
from lines import priced, untrained
from toys import BEST_DESIGN, exact_posterior

pytestmark = MARKS
EXAMPLE = Path(__file__).parents[2] / "examples" / "jspsych"
RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture
def address(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


SCRIPT = """async () => {
  const { Policy } = await import("./jidad_policy.js");
  const policy = await Policy.load(await import("./ort.wasm.bundle.min.mjs"));
  const live = await policy.start({ weight: 61 });
  await live.tell({ level: 9, colour: "++" });
  live.undo();
  const pending = live.tell({ level: null, colour: "+" }, live.ask());
  const early = await live.tell({ level: 1, colour: "+" }).catch((error) => error.message);
  await pending;
  const posterior = await live.posterior();
  return [early, live.ask(), posterior.quantile(0.9), posterior.probabilities("kind")];
}"""


def test_the_module_agrees_with_the_python_file(page, export, assay, awkward, address, tmp_path):
    policy = runpy.run_path(export(assay, tmp_path) / "jidad_policy.py")["Policy"]()
    (tmp_path / "blank.html").write_text("<!doctype html>")
    page.goto(f"{address}/blank.html")
    early, design, quantiles, probabilities = page.evaluate(SCRIPT)
    live = policy.start({"weight": 61})
    live.tell({"level": None, "colour": "+"})
    assert "await tell()" in early
    for name, value in live.ask().items():
        assert design[name] == (value if name == "probe" else pytest.approx(value, rel=1e-4))
    posterior = live.posterior()
    for name in ("peaks1", "peaks2", "size"):  # a share's standard error is 0.003
        assert (posterior.draws[name] < quantiles[name]).mean() == pytest.approx(0.9, abs=0.013)
    assert probabilities == pytest.approx(posterior.probabilities("kind"), abs=0.02)

    summarise = """async ([column, draws]) => {
      const posterior = new (await import("./jidad_policy.js")).Posterior([column], [draws]);
      return [posterior.mean().x, posterior.sd().x, posterior.quantile(0.9).x];
    }"""
    for column, theirs in awkward:
        ours = page.evaluate(summarise, [column, theirs.values.tolist()])
        assert ours == pytest.approx([theirs.mean, theirs.sd, theirs.quantile(0.9)], rel=1e-3)


STAGED = """async () => {
  const { Policy } = await import("./jidad_policy.js");
  const live = await (await Policy.load(await import("./ort.wasm.bundle.min.mjs"))).start();
  const asked = [];
  while (!live.done) {
    asked.push(live.askStage());
    const design = asked.at(-1).at(-1);
    await live.tell("awaited", design);
    await live.tell(9, design);
    live.undo();
    if (live.done || live.awaited.length !== 1) throw new Error("It is no longer awaited.");
    await live.tell(0.5, design);
  }
  return [asked, live.spent];
}"""


def test_the_module_takes_stages_and_awaited_results_and_counts_the_cost(
    page, export, address, tmp_path
):
    model = priced(jidad.Cost(each=1.0, per_unit={"dose": 2.0}))
    export(run := untrained(model, 9, stages=3, spend=7.0), tmp_path)
    (tmp_path / "blank.html").write_text("<!doctype html>")
    page.goto(f"{address}/blank.html")
    (asked, spent), live = page.evaluate(STAGED), run.start()
    for designs in asked:
        np.testing.assert_allclose(designs, live.ask_stage(), atol=1e-4)
        live.tell(0.5, designs[-1])
    assert (live.ending, spent) == ("spend", pytest.approx(live.spent))


@pytest.fixture
def example(tmp_path):
    """Its address. Python is told that scripts are plain text, as Windows may tell it."""
    shutil.copytree(
        EXAMPLE,
        tmp_path,
        ignore=shutil.ignore_patterns("node_modules", "policy"),
        dirs_exist_ok=True,
    )
    install = ["npm", "install", "--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund"]
    subprocess.run(install, cwd=tmp_path, check=True)
    code = "import mimetypes, runpy; mimetypes.add_type('text/plain', '.js'); "
    code += "runpy.run_path('serve.py', run_name='__main__')"
    command = [sys.executable, "-c", code, "0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        yield server.stdout.readline().split()[1]
        server.kill()


def test_the_jspsych_example_offers_what_the_run_would_and_saves_it(
    page, export, variant, example, tmp_path
):
    run = variant(jidad.models.temporal_discounting(), 3)
    export(run, tmp_path / "policy")
    page.goto(example)
    live = run.start()
    with page.expect_download() as download:
        for answer in (1, 0, 1):
            delay, reward = np.asarray(live.ask(), float)
            delay = max(round(delay), 1)
            expect(page.get_by_role("button").last).to_contain_text(f"$100.00 in {delay} day")
            text = page.get_by_role("button").first.inner_text()
            offered = float(re.fullmatch(r"\$(\d+\.\d\d) now", text)[1])
            assert offered == pytest.approx(reward, abs=0.011)
            page.get_by_role("button").nth(answer).dblclick(delay=50)
            live.tell(answer, [delay, offered])
    download.value.save_as(path := tmp_path / download.value.suggested_filename)
    assert path.name == "p01.csv"
    for ours, theirs in zip(run.start(path).history, live.history, strict=True):
        np.testing.assert_allclose(ours, theirs)
    expect(page.locator("body")).to_contain_text("Your discount rate is")
    ends = page.inner_text("p").partition("(")[2].strip(").\n").split(" to ")
    expected = np.log(live.posterior(correct=False).intervals()["k"])
    # Four standard errors of a difference in quantiles, and the rounding to two digits.
    assert np.log(np.float64(ends)) == pytest.approx(expected, abs=0.03 * np.ptp(expected) + 0.05)


BELIEF = """async (outcomes) => {
  const { Policy } = await import("./jidad_policy.js");
  const live = await (await Policy.load(await import("./ort.wasm.bundle.min.mjs"))).start();
  for (const outcome of outcomes) await live.tell(outcome, 2);
  while (live.step > 6) live.undo();
  await live.tell(outcomes[5], 2);
  const posterior = await live.posterior();
  return [live.ask(), posterior.mean().slope, posterior.sd().slope];
}"""


def test_a_belief_runs_in_the_browser_and_undoes_many_steps(page, export, address, tmp_path):
    export(jidad.load(RELEASED / "run-3"), tmp_path)
    (tmp_path / "blank.html").write_text("<!doctype html>")
    page.goto(f"{address}/blank.html")
    outcomes = 1 + np.cos(np.arange(30))
    design, mean, sd = page.evaluate(BELIEF, outcomes.tolist())
    exact_mean, exact_sd = exact_posterior([2] * 6, outcomes[:6])
    assert design == pytest.approx(BEST_DESIGN, abs=0.4)
    assert (mean, sd) == pytest.approx((exact_mean, exact_sd), abs=0.2 * exact_sd)
