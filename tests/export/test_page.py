"""The bench page in headless Chromium, as a technician would use it."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

import jidad
from browsing import MARKS, driver, enter, expect, load, open_offline, press, readings, save, shown
from jidad.cli import main
from lines import priced, untrained

pytestmark = MARKS
RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(scope="module")
def folder(export, run):
    return export(run)


@pytest.fixture(scope="module")
def assayed(export, assay):
    return export(assay, title=f"</script>{assay.task.design_columns[0].labels[1]}")


@pytest.fixture(scope="module")
def believed(export):
    return export(jidad.load(RELEASED / "run-3"), title="Belief")


def test_the_page_runs_an_experiment_by_keyboard_with_no_network(
    page, folder, run, saved, tmp_path, capsys
):
    requests = []
    page.on("request", lambda request: requests.append(request.url.partition(":")[0]))
    open_offline(page, folder)
    live = run.start()
    assert shown(page) == pytest.approx(live.ask(), abs=6e-4)
    used = shown(page)
    assert used == round(used, 3)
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
    live.tell(1.2, used)
    assert shown(page) == pytest.approx(live.ask(), abs=6e-4)
    mean = float(page.inner_text("figcaption").split()[1])
    assert mean == pytest.approx(live.posterior(correct=False).mean()["slope"], abs=0.03)
    save(page, tmp_path / "history.csv")
    assert main(["next", str(saved), str(tmp_path / "history.csv"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["design"] == pytest.approx(shown(page), abs=6e-4)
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
    expected = [["time (h)", "level (mg/L)", "notes"], ["2.5", "0.5", "'=late"], ["3", "", ""]]
    assert save(page, tmp_path / "history.csv") == expected
    page.get_by_role("button", name="New experiment").click()
    expect(page.locator("#step")).to_contain_text("Step 1 of 2")


def test_every_kind_of_cell_goes_to_the_command_line_and_back(page, assayed, assay, tmp_path):
    markup = assay.task.design_columns[0].labels[1]
    open_offline(page, assayed)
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
    for size in ("100%", "200%"):
        page.evaluate("size => document.documentElement.style.fontSize = size", size)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        for number in page.locator(".number").all():
            lines = number.evaluate("e => [...e.getClientRects()].map(r => r.right)")
            assert len(lines) == 1 and lines[0] <= 360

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


@pytest.fixture(params=["chromium", "firefox"])
def tabs(request, browser, playwright):
    """Opens tabs that share their storage."""
    if request.param == "firefox":
        if not (firefox := shutil.which("firefox-esr") or shutil.which("firefox")):
            pytest.skip("needs Firefox on the PATH")
        browser = playwright.firefox.launch(channel="moz-firefox", executable_path=firefox)
        try:
            browser.new_context().close()
        except driver.Error:
            pytest.skip("this Playwright cannot drive this Firefox; 1.58 drives 153")
    context = browser.new_context()

    def tab(folder):
        page = context.new_page()
        page.goto((folder / "index.html").as_uri())
        expect(page.locator("#step")).to_contain_text(" of ")
        return page

    yield tab
    context.close()


def record(page, text, then):
    page.bring_to_front()
    page.get_by_label("level").focus()
    enter(page, text, then)


def test_two_patients_never_share_a_history(tabs, believed):
    first = tabs(believed)
    record(first, "1.52", "Step 2")
    record(first, "0.91", "Step 3")
    second = tabs(believed)
    expect(readings(second)).to_have_text(["1.52", "0.91"])
    press(second, "New experiment")
    expect(readings(second)).to_have_count(0)
    record(second, "2.2", "Step 2")
    record(first, "0.55", "Step 4")
    for tab, expected in (first, ["1.52", "0.91", "0.55"]), (second, ["2.2"]):
        tab.reload()
        expect(readings(tab)).to_have_text(expected)
    expect(second.locator("#name")).to_have_value("Experiment 2")
    second.locator("#stored").select_option(index=1)
    expect(readings(second)).to_have_count(3)
    second.get_by_label("level").fill("7")
    record(first, "1", "Step 5")
    expect(second.locator("#note")).to_contain_text("7, is not recorded")
    expect(readings(second)).to_have_count(4)


def test_another_export_and_an_earlier_page_hide_no_experiment(page, export, folder, run, tmp_path):
    open_offline(page, folder)
    enter(page, "0.4", "Step 2")
    page.locator("#name").fill("Bed 4/a")
    page.keyboard.press("Tab")
    expect(page).to_have_title(f"Bed 4/a: {folder.name}")
    earlier = {"rows": [["2", "0.7"]], "known": [], "extra": {"names": ["ID"], "rows": [["p9"]]}}
    page.evaluate("kept => localStorage.setItem('jidad Other 5', kept)", json.dumps(earlier))
    open_offline(page, export(run, title="Other"))
    expect(page.locator("#stored option")).to_contain_text(["Earlier: 1 step", "Bed 4/a: 1 step"])
    assert save(page, tmp_path / "earlier.csv")[1] == ["2", "0.7", "p9"]
    press(page, "Delete this experiment")
    expect(page.locator("#note")).to_contain_text("deleted")
    page.reload()
    expect(page.locator("#stored option")).to_have_count(2)
    page.locator("#stored").select_option(index=1)
    expect(readings(page)).to_have_text(["0.4"])
    with page.expect_download() as download:
        press(page, "Save CSV")
    assert download.value.suggested_filename == "Bed 4_a.csv"


def test_a_correction_keeps_the_later_rows_and_undo_can_be_undone(page, believed, tmp_path):
    open_offline(page, believed)
    load(page, "time,level\n1,9\n2,1.2\n3,0.6\n", "Step 4")
    press(page, "Correct step 1")
    page.locator("#used input").fill("77")
    press(page, "Correct")
    expect(page.locator("#error")).to_contain_text("above the most")
    page.locator("#used input").fill("1")
    page.get_by_label("level").fill("0.9")
    press(page, "Correct")
    expect(readings(page)).to_have_text(["0.9", "1.2", "0.6"])
    assert [row[0] for row in save(page, tmp_path / "a.csv")[1:]] == ["1", "2", "3"]
    corrected = shown(page), page.inner_text("figcaption")
    press(page, "Undo")
    expect(readings(page)).to_have_text(["9", "1.2", "0.6"])
    page.locator("#undo").dblclick()
    expect(readings(page)).to_have_text(["9", "1.2"])
    page.reload()
    for expected in ["9", "1.2", "0.6"], ["0.9", "1.2", "0.6"]:
        press(page, "Redo")
        expect(readings(page)).to_have_text(expected)
    expect(page.locator("figcaption")).to_have_text(corrected[1])
    assert shown(page) == corrected[0]


def test_a_loaded_row_keeps_its_design_and_its_notes_and_lends_them_to_no_other(
    page, believed, tmp_path
):
    open_offline(page, believed)
    text = "time;level;ID;notes\n1;2;p7;fasting\n#2;3;;\n4,5;;;drawn late\nTotal;2;;\n"
    load(page, text, "Row(s) 3, 5 are no steps")
    assert shown(page) == 4.5 and page.input_value("#name") == "p7"
    enter(page, "0.77", "Step 3")
    expected = [["1", "2", "p7", "fasting"], ["4.5", "0.77", "p7", "drawn late"]]
    assert save(page, path := tmp_path / "a.csv")[1:] == expected
    for left in ["2", "awaited"], ["2"], []:
        press(page, "Undo")
        expect(readings(page)).to_have_text(left)
    page.keyboard.press("Control+A")
    enter(page, "0.3", "Step 2")
    assert save(page, path)[1][1:] == ["0.3", "", ""]


def test_a_file_comes_back_whole_from_libreoffice(page, assayed, tmp_path):
    if not (office := shutil.which("soffice")):
        pytest.skip("needs LibreOffice on the PATH")
    open_offline(page, assayed)
    enter(page, "61", "Step 1 of 3")
    for step, level in enumerate(["<-0.5", "1.234"], 2):
        page.get_by_label("colour").select_option("++")
        record(page, level, f"Step {step}")
    rows = save(page, tmp_path / "out.csv")
    convert = [office, f"-env:UserInstallation={(tmp_path / 'home').as_uri()}", "--headless"]
    for arguments in (
        ["--infilter=CSV:44,34,76", "--convert-to", "xlsx", "out.csv"],
        [
            "--convert-to",
            "csv:Text - txt - csv (StarCalc):59,34,76",
            "--outdir",
            "back",
            "out.xlsx",
        ],
    ):
        subprocess.run([*convert, *arguments], cwd=tmp_path, check=True)
    load(page, (tmp_path / "back" / "out.csv").read_bytes(), "Loaded 2")
    assert save(page, tmp_path / "again.csv") == rows


def test_a_wrong_covariate_and_a_number_beyond_a_limit_are_pointed_out(
    page, assayed, assay, tmp_path
):
    open_offline(page, assayed)
    enter(page, "825", "weight is 825, outside the range")
    save(page, path := tmp_path / "a.csv")
    with pytest.warns(jidad.JidadWarning, match="825"):
        assert assay.start(path).known == {"weight": 825}
    page.get_by_label("colour").select_option("clear")
    record(page, "-3", "-3 is beyond a limit, so it counts as <-0.5")
    expect(page.locator("#warning")).not_to_contain_text("At step")
    press(page, "Correct the known values")
    page.get_by_label("weight").fill("82.5")
    press(page, "Correct")
    expect(page.locator("#known")).to_have_text("weight 82.5 kg")
    expect(page.locator("#warning")).not_to_contain_text("weight")
    expect(readings(page)).to_have_text(["-3 (<-0.5)"])


def test_a_double_enter_records_once_and_quick_typing_joins_no_numbers(page, believed):
    open_offline(page, believed)
    # The page's clock is that of a slow computer, and moves only while a reading is stored.
    page.evaluate("""() => {
        let now = 0;
        const store = Storage.prototype.setItem;
        performance.now = () => now;
        Storage.prototype.setItem = function (...entry) {
            now += 5000;
            store.apply(this, entry);
        };
    }""")
    for pause, step in (0, 2), (150, 3):
        page.keyboard.type("0.5\n")
        page.wait_for_timeout(pause)
        enter(page, "", f"Step {step}")
        page.wait_for_timeout(200)
        expect(page.locator("#error")).to_be_empty()
    page.keyboard.type("0.6\n0.7")
    expect(readings(page)).to_have_text(["0.5", "0.5", "0.6"])
    expect(page.get_by_label("level")).to_have_value("0.7")


def test_readings_that_the_model_cannot_explain_are_warned_of(page, believed):
    open_offline(page, believed)
    load(page, "time,level\n" + "2,3\n2,-3\n" * 14, "cannot explain the readings of level")
    expect(page.locator("svg path[stroke-width]")).to_have_count(15)


def test_stages_are_a_list_whose_results_may_be_awaited_and_whose_cost_is_shown(
    page, export, tmp_path
):
    run = untrained(priced(jidad.Cost(each=1.0, per_unit={"dose": 2.0})), 6, stages=2, spend=30.0)
    open_offline(page, export(run))
    listed = [float(text.split()[1]) for text in page.locator("#tasks button").all_inner_texts()]
    assert listed == pytest.approx(list(map(float, run.start().ask_stage())), abs=1.1e-3)
    page.locator("#tasks button").last.click()
    expect(page.locator("#tasks button").last).to_have_attribute("aria-current", "true")
    enter(page, "0.3", "Step 2 of at most 6, in stage 1 of 2")
    press(page, "Whole stage is awaited")
    expect(page.locator("#step")).to_contain_text("Waiting for 2 results")
    rows = save(page, path := tmp_path / "plate.csv")
    assert float(rows[1][0]) == listed[-1]
    assert [row[1:] for row in rows[1:]] == [["0.3", "1"], ["awaited", "1"], ["awaited", "1"]]
    live = run.start(path)
    assert live.waiting and float(page.inner_text("#spent").split()[1]) == pytest.approx(
        live.spent, abs=1e-3
    )
    load(page, path.read_bytes(), "Loaded 3")
    press(page, "Enter step 3")
    expect(page.locator("#step")).to_contain_text("Step 3")
    enter(page, "0.2", "Waiting for 1 result")
    enter(page, "0.1", "stage 2 of 2")
    save(page, path)
    assert shown(page) == pytest.approx(run.start(path).ask(), abs=1.1e-3)
