import json
import subprocess
import sys
from pathlib import Path

import pytest

import jidad
from jidad.display import printable
from toys import exact_posterior

MODEL = f"{Path(__file__).parents[1] / 'toys.py'}:bump"


def test_help_and_version_do_not_import_jax():
    code = "import sys, jidad.cli as c; c.main(['train', '--help']);"
    code += "c.main(['--version']); print('jax' in sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert "--minutes" in output and output.split()[-2:] == [jidad.__version__, "False"]


def test_next_and_the_papers_models_import_no_library_that_they_do_not_need(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    released = Path(__file__).parents[1] / "released"
    code = "import sys, jidad.cli; assert not jidad.cli.main(); from jidad.models import *;"
    code += "location_finding(), pharmacokinetic(), sir(); print(*sys.modules)"
    command = [sys.executable, "-c", code, "next", released / "run-1", released / "history-1.csv"]
    words = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    slow = {"distrax", "scipy", "orbax", "matplotlib", "pandas", "openpyxl", "joblib", "IPython"}
    assert words[:2] == ["Step", "3"] and "flax" in words and not slow.intersection(words)


def test_an_experiment_is_recorded_stopped_resumed_and_read(jidad_says, saved, run):
    first = jidad_says("next", saved, "h.csv", "--json")
    assert json.loads(first.out) == {"step": 1, "design": run.start().ask()}
    assert "h.csv does not exist" in first.err

    assert (
        "Not recorded"
        in jidad_says("experiment", saved, "h.csv", typed="oops\n1 at 9\n2,5 at 2.75\n").err
    )
    assert Path("h.csv").read_text() == "time (h),level (mg/L)\n2.75,2.5\n"
    assert jidad_says("next", saved, "h.csv").out.startswith("Step 2 of 2: time = ")
    assert "slope" in jidad_says("experiment", saved, "h.csv", typed="1 at 3\n").out
    assert "complete" in jidad_says("next", saved, "h.csv", status=1).err

    answer = json.loads(
        jidad_says("infer", saved, "h.csv", "--json", "--model", MODEL, "--figure", "p.png").out
    )
    mean, sd = exact_posterior([2.75, 3], [2.5, 1])
    assert answer["parameters"]["slope"]["mean"] == pytest.approx(
        mean, abs=4 * sd / answer["effective_sample_size"] ** 0.5
    )
    assert Path("p.png").stat().st_size


@pytest.mark.slow
def test_compare_gives_a_table_a_verdict_and_a_figure(jidad_says, monkeypatch):
    from toys import TINY

    monkeypatch.setattr("jidad.methods.catalogue._fast_recipe", lambda *_: TINY)
    options = "--horizon", 2, "--steps", 290, "--histories", 512, "--methods", "idad,equal-interval"
    output = jidad_says("compare", MODEL, *options).out
    assert "Adapting is worth it: idad is +0." in output and "sPCE" in output
    assert Path("comparison.png").stat().st_size


def test_check_runs_a_file_with_its_neighbours_and_arguments(jidad_says):
    Path("lab").mkdir()
    Path("lab/neighbour.py").write_text("from toys import bump")
    Path("lab/m.py").write_text(
        "import dataclasses, neighbour\n"
        "def make(name): return dataclasses.replace(neighbour.bump, theta_names=[name])"
    )
    output = jidad_says("check", "lab/m.py:make", "--set", "name=[red]\x1b[2J", "--horizon", 2).out
    assert r"[red]\x1b[2J" in output and "usable" in output


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["train", "location"], "Did you mean 'location-finding'"),
        (["train", "sir", "--set", "people=3"], "It takes: substeps"),
        (["train", "sir", "--set", "substeps"], "NAME=VALUE"),
        (["train", "sir", "--method", "dad"], "needs a likelihood"),
        (["train", "sir", "--minutes", "0"], "minutes must be"),
        (["train", "sir", "--steps", "many"], "--steps"),
        (["train", "absent.py:model"], "does not exist"),
        (["train", "broken.py:model"], "broken.py, line 2: y = x / 0"),
        (["train", MODEL + "s"], "Its models are: bump"),
        (["evaluate", "."], "not a jidad run"),
        (["compare", "sir", "--figure", "absent/f.png"], "Cannot save a figure"),
    ],
)
def test_a_mistake_is_one_message_on_standard_error(jidad_says, arguments, words):
    Path("broken.py").write_text("x = 1\ny = x / 0")
    output = jidad_says(*arguments, status=2 if "many" in arguments else 1)
    assert words in output.err and output.err.count("error:") == 1 and not output.out
    assert not Path("runs").exists()


def test_control_characters_cannot_reach_a_terminal():
    assert printable("µ\x1b]0;x\x07\n") == "µ\\x1b]0;x\\x07\n"
