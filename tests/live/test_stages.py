"""Experiments in stages, with results that are awaited, or with a budget."""

import json
import runpy

import jax
import numpy as np
import pandas as pd
import pytest

import jidad
from jidad.cli import main
from lines import NOISE, exact, line, priced, untrained
from toys import TINY, rollouts

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(unlike|outlier|cannot explain):UserWarning"),
]
DOSES, LEVELS = [0.0, 1.0, 0.5, 0.1, 0.9], [1.2, 1.9, 1.4, -0.8, -0.1]


@pytest.fixture(scope="module")
def plates():
    recipe = TINY.replace(encoder=jidad.EncoderRecipe(hidden=(32,), width=16), head_hidden=(32,))
    return jidad.train(line, 5, stages=[3, 2], steps=1500, recipe=recipe, progress=False)


@pytest.fixture(scope="module")
def budgeted():
    return untrained(priced(jidad.Cost(each=1.0, per_unit={"dose": 2.0})), 8, spend=7.0)


def written(path, text):
    path.write_text(text)
    return path


def test_each_stage_has_its_own_offset_and_no_design_sees_its_own_stage(plates):
    theta, (designs, outcomes) = rollouts(line, plates.policy)
    offsets = theta["offset"][:, [0, 0, 0, 1, 1]]
    assert (outcomes - theta["slope"][:, None] * designs - offsets).std() == pytest.approx(
        NOISE, 0.1
    )
    assert abs(np.corrcoef(theta["offset"].T)[0, 1]) < 0.2
    assert not np.ptp(designs[:, :3], axis=0).any()
    assert np.ptp(designs[:, 3:], axis=0).all()


def test_a_stages_designs_complement_each_other_and_the_offsets_are_integrated_out(plates):
    live = plates.start()
    for size in plates.stages:  # only a contrast within a plate shows the slope
        designs = live.ask_stage()
        assert len(designs) == size
        assert designs[0] < 0.1 < 0.9 < designs[-1]
        for design in designs:
            live.tell(0.7 * design + size - 2.5)
    mean, sd = exact([0, 0, 0, 1, 1], *live.history)
    assert live.done
    assert live.posterior().mean()["slope"] == pytest.approx(mean, abs=0.4 * sd)
    assert live.posterior().sd()["slope"] == pytest.approx(sd, rel=0.2)


def test_the_order_within_a_stage_changes_nothing(plates):
    def after(order):
        live = plates.start()
        designs = live.ask_stage()
        for count, index in enumerate(order, 1):
            live.tell(LEVELS[index], design=designs[index])
            assert count == 3 or live.ask_stage() == [designs[i] for i in sorted(order[count:])]
        return live.ask_stage(), live.posterior().mean()

    (designs, mean), (others, same) = after([0, 1, 2]), after([2, 0, 1])
    np.testing.assert_allclose(designs, others, rtol=1e-5)
    assert mean == same


def test_a_stage_waits_for_its_results_which_come_in_any_order(plates):
    live, direct = plates.start(), plates.start(jidad.History(DOSES[:3], LEVELS[:3]))
    for dose in DOSES[:3]:
        live.tell("awaited", dose)
    live.tell(LEVELS[2], DOSES[2])
    assert (live.waiting, live.stage, live.awaited) == (True, 1, DOSES[:2])
    assert plates.start(live.history).awaited == DOSES[:2]
    for act in (live.ask, live.ask_stage, lambda: live.tell(1.0, 0.77)):
        with pytest.raises(jidad.JidadError, match=r"Waiting for 2 result.*dose = 0; dose = 1\."):
            act()
    live.tell(9.0)
    live.undo()
    live.tell(LEVELS[1], DOSES[1])
    live.tell(LEVELS[0])
    assert (live.ask_stage(), live.stage) == (direct.ask_stage(), 2)


def test_a_table_has_a_stage_column_under_any_name_and_rows_in_any_order(plates, tmp_path):
    text = "day,dose,level\n10,0.1,-0.8\n9,0,1.2\n,1,1.9\n10,0.9,-0.1\n9,0.5,1.4\n"
    live = plates.start(written(tmp_path / "a.csv", text), columns={"day": "stage"})
    np.testing.assert_allclose(live.history.designs, DOSES)
    frame = pd.DataFrame({"Plate": list("AAAB"), "dose": DOSES[:4], "level": [*LEVELS[:3], None]})
    with pytest.warns(jidad.JidadWarning, match="row 3 has no outcome"):
        assert plates.start(frame).awaited == [pytest.approx(0.1)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("stage,dose,level\n1,0,1\n1,1,2\n2,0,1\n", "row 3: stage 1 has 2 row.*NA as its outcome"),
        ("plate,dose,level\n" + "A,0,1\n" * 4, "row 5: plate A has 4 row"),
        ("stage,dose,level\n" + "1,0,1\n" * 3 + "2,0,1\n" * 2 + "3,0,1\n", "would be stage 3"),
        ("stage,dose,level\n,0,1\n1,1,2\n", "row 2: its stage is empty"),
        ("dose,level,exclude\n0,1,\n1,9,yes\n1,2,\n", "row 3: it does not count, so the stages"),
    ],
)
def test_rows_that_do_not_make_up_the_stages_are_refused(plates, tmp_path, text, cause):
    with pytest.raises(jidad.JidadError, match=cause):
        plates.start(written(tmp_path / "a.csv", text))


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_next_writes_a_stage_to_fill_in(plates, tmp_path, capsys, name):
    plates.save(folder := tmp_path / "run")
    given = ["next", str(folder), str(path := tmp_path / name)]
    assert main([*given, "--write"]) == 0
    assert capsys.readouterr().out.startswith("Stage 1 of 2 (3 to measure in any order):\n  dose")
    assert main(given) == 1
    assert "Waiting for 3 result(s)" in capsys.readouterr().err
    with plates.record(path) as live:
        for level, design in zip(LEVELS, live.awaited[::-1], strict=False):
            live.tell(level, design)
    assert main([*given, "--write", "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    table = pd.read_csv(path) if name == "a.csv" else pd.read_excel(path)
    assert table["stage"].tolist() == [1, 1, 1, 2, 2]
    assert sorted(table["level"][:3]) == sorted(LEVELS[:3])
    assert table["level"][3:].isna().all()
    np.testing.assert_allclose(table["dose"][3:], said["designs"], rtol=1e-6)


def test_without_stages_it_goes_on_past_awaited_rows_and_they_stay_awaited(tmp_path):
    run = untrained(priced(None, jidad.IncreasingTimes(0, 24)), 5)
    path = written(tmp_path / "a.csv", "dose,level\n0.5,0.2\n10,\n20,\n")
    with run.record(path) as live:
        assert (live.step, live.awaited) == (4, [10, 20])
        assert live.ask() > 20
        assert len(live.posterior().history.designs) == 1
        live.tell(3.0, design=20)
    assert path.read_text() == "dose,level\n0.5,0.2\n10,awaited\n20,3\n"
    assert run.start(path).awaited == [10]
    with run.record(written(path, "dose,level\n0.5,0.2\n10,\n")) as live:
        assert (live.step, live.ask(), live.awaited) == (2, 10, [10])
        live.tell(1.0)
    assert path.read_text() == "dose,level\n0.5,0.2\n10,1\n"


def test_a_budget_ends_the_experiment_and_is_never_overspent(budgeted):
    live = budgeted.start()
    while not live.done:
        live.tell(0.3)
    designs = live.history.designs
    assert live.spent == pytest.approx(len(designs) + 2 * designs.sum())
    assert (live.ending, 6 < live.spent <= 7) == ("spend", True)
    with pytest.raises(jidad.JidadError, match="no further step can be afforded"):
        live.ask()
    with pytest.raises(jidad.JidadError, match="Step 4: the steps before it have used up"):
        budgeted.start(jidad.History([1.0, 1.0, 0.0, 0.0], [0.0] * 4))
    assert budgeted.start(jidad.History([1.0, 0.9], [0.0] * 2)).ask() <= 0.1


def test_steps_beyond_the_budget_teach_a_network_nothing(budgeted):
    reader = budgeted.networks.reader
    summary = jax.jit(lambda history: reader.summarise(reader.read(history)[0]))
    designs, first, second = np.ones(4), np.zeros(4), np.array([0, 0, 0, 5.0])
    assert (summary(jidad.History(designs, first)) == summary(jidad.History(designs, second))).all()


@pytest.mark.parametrize("name", ["plates", "budgeted"])
def test_an_export_goes_as_the_run_does(name, request, tmp_path):
    run = request.getfixturevalue(name)
    ours, theirs = runpy.run_path(run.export(tmp_path) / "jidad_policy.py")["Policy"](), run.start()
    ours = ours.start()
    while not theirs.done:
        designs = theirs.ask_stage()
        np.testing.assert_allclose(ours.ask_stage(), designs, atol=1e-4)
        for live in (ours, theirs):
            live.tell(0.5, designs[-1])
    assert (ours.done, ours.spent) == (True, pytest.approx(theirs.spent))


def test_an_export_waits_as_the_run_does(plates, tmp_path):
    lab = runpy.run_path(plates.export(tmp_path) / "jidad_policy.py")["Policy"]().start()
    for dose in DOSES[:3]:
        lab.tell("awaited", dose)
    lab.tell(9.0, DOSES[1])
    lab.undo()
    lab.tell(LEVELS[2], DOSES[2])
    assert (lab.waiting, lab.done, lab.awaited) == (True, False, DOSES[:2])
    with pytest.raises(ValueError, match=r"Waiting for \[0.0, 1.0\]"):
        lab.ask()
    for level in LEVELS[:2]:
        lab.tell(level)
    direct = plates.start(jidad.History(DOSES[:3], LEVELS[:3]))
    np.testing.assert_allclose(lab.ask_stage(), direct.ask_stage(), atol=1e-4)


def test_replanning_is_refused(plates, budgeted):
    for run, cause in [(plates, "cannot take stages"), (budgeted, "cannot take a spend")]:
        with pytest.raises(jidad.JidadError, match=cause):
            run.start().replan(steps=1)


def test_the_fit_is_drawn_against_the_design(plates):
    (ax,) = jidad.plots.predictive(plates, jidad.History([0, 1, 1, 0, 1], LEVELS), draws=50)
    assert ax.get_xlabel() == "dose"
    assert {"Stage 1", "Stage 2"} <= {line.get_label() for line in ax.lines}
