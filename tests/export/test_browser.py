"""The bench page, the JavaScript module and the jsPsych example, in headless Chromium."""

import csv
import functools
import http.server
import json
import os
import runpy
import shutil
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest

import jidad
from jidad.cli import main
from jidad.export import web
from lines import priced, untrained
from toys import BEST_DESIGN, exact_posterior

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(unlike|unusual|surpris|outlier):UserWarning"),
]
EXAMPLE = Path(__file__).parents[2] / "examples" / "jspsych"
RELEASED = Path(__file__).parents[1] / "released"
driver = pytest.importorskip("playwright.sync_api", reason="the dev extra installs it")
expect = driver.expect
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (chromium and shutil.which("npm")):
        stop = pytest.fail if os.environ.get("JIDAD_REQUIRE_BROWSER") else pytest.skip
        stop("the browser tests need Chromium and npm on the PATH")
    with driver.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def export(browser, tmp_path_factory):
    """Exports a run with the runtime, which is fetched once."""
    files = web.runtime_files("npm")

    def export(run, folder=None, **options):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(web, "runtime_files", lambda source: files)
            return run.export(folder or tmp_path_factory.mktemp("page"), runtime="npm", **options)

    return export


@pytest.fixture(scope="module")
def folder(export, run):
    return export(run)


@pytest.fixture
def page(browser):
    """A phone's screen, on which no script may fail and no unexpected dialog may open."""
    context = browser.new_context(viewport={"width": 360, "height": 700})
    page, errors = context.new_page(), []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("dialog", lambda d: d.accept() if d.type == "confirm" else errors.append(d.dismiss()))
    yield page
    context.close()
    assert not errors


def open_offline(page, folder):
    page.context.set_offline(True)
    page.goto((folder / "index.html").as_uri())
    expect(page.locator("#entries :focus")).to_be_visible()


def enter(page, text, then):
    page.keyboard.type(text)
    page.keyboard.press("Enter")
    expect(page.locator("#now")).to_contain_text(then)


def load(page, content, then):
    data = content if isinstance(content, bytes) else content.encode()
    page.set_input_files("#file", {"name": "table.csv", "mimeType": "text/csv", "buffer": data})
    expect(page.locator("#now")).to_contain_text(then)


def save(page, path):
    with page.expect_download() as download:
        page.get_by_role("button", name="Save CSV").click()
    download.value.save_as(path)
    return list(csv.reader(path.read_text("utf-8-sig").splitlines()))


def shown(page):
    return float(page.inner_text("dd").split()[0])


def test_the_page_runs_an_experiment_by_keyboard_with_no_network(
    page, folder, run, saved, tmp_path, capsys
):
    requests = []
    page.on("request", lambda request: requests.append(request.url.partition(":")[0]))
    open_offline(page, folder)
    live = run.start()
    assert shown(page) == pytest.approx(live.ask(), abs=1e-4)
    for bad, cause in {"": "it is empty", "1,234": "ambiguous", "2 mg": "not a number"}.items():
        enter(page, bad, cause)
        expect(page.get_by_label("level (mg/L)")).to_have_value(bad)
        page.keyboard.press("Control+A")
    enter(page, "1200", "At step 1, level is unlike")
    for key in ("Tab", "Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_label("level (mg/L)")).to_have_value("1200")
    expect(page.locator("#warning")).to_be_empty()
    page.keyboard.press("Control+A")
    enter(page, "1,2", "Step 2 of 2")

    page.reload()
    expect(page.locator("figure svg")).to_be_visible()
    live.tell(1.2)
    assert shown(page) == pytest.approx(live.ask(), abs=1e-4)
    mean = float(page.inner_text("figcaption").split()[1])
    assert mean == pytest.approx(live.posterior(correct=False).mean()["slope"], abs=0.03)
    save(page, tmp_path / "history.csv")
    assert main(["next", str(saved), str(tmp_path / "history.csv"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["design"] == pytest.approx(shown(page), abs=1e-4)
    assert set(requests) <= {"file", "data", "blob"}


def test_a_file_that_is_refused_loses_nothing_and_other_columns_are_kept(page, folder, tmp_path):
    open_offline(page, folder)
    load(page, "Trial 7\nLevel;notes;Time [h]\n0,5;=late;2,5\n;;3\n", "Row 4 has an empty outcome")
    faults = {
        "time,lvl\n1,2\n": "header row that names time (h), level (mg/L)",
        "time (min),level\n1,2\n": "its unit is min",
        "time,level\n1,2\n9,2\n": "Row 3, column time: 9 is above",
        "time,level\n1,2,5\n": "more cells than the header",
        "time,level\n1,2\n1,2\n1,2\n": "Row 4: The experiment is complete",
        "id,time,level\n1,1,2\n2,1,2\n": "column id seems to say which rows count",
        b"PK\x03\x04": "workbook",
    }
    for content, cause in faults.items():
        load(page, content, cause)
    expected = [["time (h)", "level (mg/L)", "notes"], ["2.5", "0.5", "'=late"]]
    assert save(page, tmp_path / "history.csv") == expected
    page.get_by_role("button", name="New experiment").click()
    expect(page.locator("#step")).to_contain_text("Step 1 of 2")


def test_every_kind_of_cell_goes_to_the_command_line_and_back(page, export, assay, tmp_path):
    markup = assay.task.design_columns[0].labels[1]
    open_offline(page, export(assay, title=f"</script>{markup}"))
    enter(page, "61", "Step 1 of 3")
    page.get_by_text("I used a different design").click()
    page.get_by_label("probe").select_option(markup)
    for step, (level, colour) in enumerate([("<-0.5", "++"), ("NA", "clear")], 2):
        page.get_by_label("colour").select_option(colour)
        page.get_by_label("level").focus()
        enter(page, level, f"Step {step} of 3")
    expect(page.locator("figure")).to_have_count(5)
    expect(page.locator("h1")).to_have_text(f"</script>{markup}")
    assert not page.locator("img").count()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    rows = save(page, path := tmp_path / "history.csv")
    assert not any(cell.startswith(("=", "+")) for row in rows for cell in row)
    with assay.record(path) as live:
        expected = live.ask()
        assert page.locator("dd").all_inner_texts()[::3] == [
            expected["probe"],
            str(expected["count"]),
        ]
        live.tell({"level": None, "colour": "+"})
    load(page, path.read_bytes(), "All 3 steps are done")
    again = save(page, path)
    assert again[:3] == rows and {"NA", "'+", "61"} <= set(again[3])


def test_a_page_without_the_runtime_says_how_to_get_it(page, run, tmp_path):
    page.goto((run.export(tmp_path) / "index.html").as_uri())
    expect(page.locator("#waiting")).to_contain_text("--runtime npm")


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


def test_the_jspsych_example_offers_what_the_run_would(page, export, variant, address, tmp_path):
    for name in ("index.html", "experiment.js", "package.json"):
        shutil.copy(EXAMPLE / name, tmp_path)
    install = ["npm", "install", "--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund"]
    subprocess.run(install, cwd=tmp_path, check=True)
    run = variant(jidad.models.temporal_discounting(), 3)
    export(run, tmp_path / "policy")
    page.goto(address)
    live = run.start()
    for answer in (1, 0, 1):
        delay, reward = np.asarray(live.ask(), float)
        delay = max(round(delay), 1)
        expect(page.get_by_role("button").last).to_have_text(f"$100 in {delay} days")
        expect(page.get_by_role("button").first).to_contain_text(f"${int(reward)}")
        offered = float(page.get_by_role("button").first.inner_text()[1:].split()[0])
        assert offered == pytest.approx(reward, abs=0.011)
        page.get_by_role("button").nth(answer).click()
        live.tell(answer, [delay, offered])
    expect(page.locator("body")).to_contain_text("Your discount rate is")
    ends = page.inner_text("body").partition("(")[2].strip(").\n").split(" to ")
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
    folder = export(jidad.load(RELEASED / "run-3"), tmp_path)
    (tmp_path / "blank.html").write_text("<!doctype html>")
    page.goto(f"{address}/blank.html")
    outcomes = 1 + np.cos(np.arange(30))
    design, mean, sd = page.evaluate(BELIEF, outcomes.tolist())
    exact_mean, exact_sd = exact_posterior([2] * 6, outcomes[:6])
    assert design == pytest.approx(BEST_DESIGN, abs=0.4)
    assert (mean, sd) == pytest.approx((exact_mean, exact_sd), abs=0.2 * exact_sd)
    open_offline(page, folder)
    enter(page, "1.2", "Step 2 of 30")
    expect(page.locator("figure svg")).to_be_visible()
