"""The forms in which programs give and take designs and outcomes."""

import collections
import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jidad
from jidad.bench.values import design_values, outcome_values
from jidad.cli.prompt import parse_line
from jidad.live.forms import Forms, row_fault, steps_of
from jidad.problem.columns import Column
from jidad.problem.outcomes import Field
from jidad.problem.spaces import Product


@pytest.fixture(scope="module")
def task(run):
    probes = jidad.Choice(["red", "at rest, dark", "blue"], repeat=False)
    space = Product({"probe": probes, "dose": jidad.Choice([0.1, 3]), "n": jidad.Integers(1, 9)})
    return dataclasses.replace(
        run.task,
        design_space=space,
        design_columns=space.columns(None, {}),
        outcome_form=(Field("seen", (), "b"), Field("mood", (), "i"), Field("y", (2,), "f")),
        outcome_columns=(
            Column("seen", values=(0, 1)),
            Column("mood", labels=("calm", "cross"), values=(0, 1)),
            Column("y1", limits=(0.1, None)),
            Column("y2", "mV"),
        ),
        outcome_shape=(4,),
        whole=(True, True, False, False),
    )


def read_design(task, given):
    shapes = {name: space.shape for name, space in task.design_space.entries.items()}
    return design_values(given, shapes, task.design_columns)


def read_outcome(task, given, **options):
    shapes = {field.name: field.shape for field in task.form}
    return outcome_values(given, shapes, task.outcome_columns, **options)


def test_a_design_is_given_exactly(task):
    design = Forms(task).design(np.float32([2, 0.1, 7]))
    assert design == {"probe": "blue", "dose": 0.1, "n": 7}
    assert [type(value) for value in design.values()] == [str, float, int]


@pytest.mark.parametrize(
    "outcome",
    [
        {"y": ["<0.1", None], "mood": "cross", "seen": True},
        {"y": np.ma.masked_values([-3.0, -9.0], -9), "mood": 1, "seen": "yes"},
        {"y2 (mV)": None, "Y1": np.float32(0.1), "mood": "Cross", "seen": np.True_},
        pd.Series({"y2": np.nan, "y1": "BLQ", "mood": "cross", "seen": 1}),
        collections.namedtuple("Reading", "y2 y1 mood seen")(None, 0.0, "cross", 1),
        [True, "cross", 0.05, np.ma.masked],
    ],
)
def test_an_outcome_is_matched_by_name_wherever_it_has_names(task, outcome):
    np.testing.assert_array_equal(read_outcome(task, outcome), [1, 1, 0.1, np.nan])


@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        ({"seen": 1, "mood": 0}, "has no y1, y2"),
        ({"seen": 1, "mood": 0, "y": [1, 2], "y1": 1}, "y1 is given twice"),
        ({"seen": 1, "mood": 0, "y1": 1, "y2 (V)": 1}, "its unit is V"),
        (pd.Series({"a": 1, "b": 1, "c": 1, "d": 1}), "'a' is no part"),
    ],
)
def test_names_that_do_not_match_are_refused(task, outcome, words):
    with pytest.raises(jidad.JidadError, match=words):
        read_outcome(task, outcome)


def test_a_history_is_in_the_users_forms_and_reads_back(task):
    forms, rows = (
        Forms(task),
        np.array([[1, 0.1, 7, 1, np.nan, 0.1, 2], [0, 3, 1, 0, 1, 4, np.nan]]),
    )
    designs, outcomes = history = forms.history(rows)
    assert designs["probe"].tolist() == ["at rest, dark", "red"] and designs["n"].dtype.kind == "i"
    assert outcomes["mood"].tolist() == [None, "cross"] and outcomes["seen"].dtype == bool
    steps = zip(*map(steps_of, history._fields, history), strict=True)
    again = [read_design(task, d) + read_outcome(task, y, nan_is_lost=True) for d, y in steps]
    np.testing.assert_array_equal(again, rows)
    assert forms.history([]).outcomes["y"].shape == (0, 2)


def test_an_item_may_not_repeat_any_earlier_one(task):
    first, second = np.array([[0, 3, 1, 0, 0, 1, 1], [2, 3, 1, 0, 0, 1, 1]], float)
    assert "used before" in row_fault(task, first, [first, second])[1]


def test_the_prompt_takes_labels_that_hold_separators(task):
    outcome, design = parse_line(task, "no calm < 0.1 lost at At rest, dark 3 2\n")
    np.testing.assert_array_equal(read_outcome(task, outcome), [0, 0, 0.1, np.nan])
    assert read_design(task, design) == [1, 3, 2]


@pytest.mark.slow
def test_a_run_of_format_1_refuses_a_lost_reading():
    live = jidad.load(Path(__file__).parents[1] / "released" / "run-1").start()
    with pytest.raises(jidad.JidadError, match="not trained with lost readings"):
        live.tell(None)
