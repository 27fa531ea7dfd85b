"""The two promises, and the package as it is installed."""

import inspect
import itertools
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jidad
from jidad.cli import app
from jidad.problem.model import BaseModel
from jidad.problem.supports import Described
from released import originals
from toys import TINY

ROOT = Path(__file__).parent.parent
RELEASED = ROOT / "tests" / "released"
PINNED = RELEASED / "interface.txt"
slow = pytest.mark.slow


MADE_BY_JIDAD = (jidad.Run, jidad.Experiment, jidad.Posterior, jidad.Interrupted)


def signature(function):
    plain = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
    ]
    return re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", str(inspect.Signature(plain)))


def members(kind):
    """The public attributes that jidad's own classes give a class."""
    if issubclass(kind, Described | BaseModel):  # their methods are for the library's own use
        return []
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jidad")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_"))


def interface():
    for module in (jidad, jidad.bounds, jidad.gradients, jidad.models, jidad.networks, jidad.plots):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                yield path + (signature(value) if callable(value) else "")
                continue
            ours = inspect.isfunction(value.__init__) and value not in MADE_BY_JIDAD
            yield path + (signature(value.__init__) if ours else "")
            for member in members(value):
                found = getattr(value, member, None)
                yield f"{path}.{member}" + (signature(found) if inspect.isfunction(found) else "")


def commands():
    for name in sorted(name for name in app if not name.startswith("-")):
        yield f"$ jidad {name}{signature(app[name].default_command)}"


def parts(line):
    """A line's name, its parameters that can be given by position, and all of them."""
    name, _, rest = line.partition("(")
    parameters = re.findall(r"(?:[^,( ]|\((?:[^()]|\([^()]*\))*\))+", rest[:-1])
    return name, list(itertools.takewhile(lambda p: p != "*", parameters)), set(parameters) - {"*"}


def test_whatever_was_pinned_still_works():
    now = {name: rest for name, *rest in map(parts, [*interface(), *commands()])}
    for name, positional, every in map(parts, PINNED.read_text().splitlines()):
        assert now[name][0][: len(positional)] == positional and every <= now[name][1], name
        assert all("=" in added for added in now[name][1] - every), name


def unpinned():
    pinned = set(PINNED.read_text().splitlines())
    return [line for line in [*interface(), *commands()] if line not in pinned]


def test_every_public_name_is_pinned():
    """Running this file as a script adds what is new. Never take anything out."""
    assert not unpinned()


def test_a_run_and_a_history_of_format_1_still_open():
    run = jidad.load(RELEASED / "run-1")
    expected = json.loads((RELEASED / "run-1.json").read_text())
    np.testing.assert_allclose(run.start().ask(), expected["first"], atol=1e-5)
    experiment = run.start(RELEASED / "history-1.csv")
    np.testing.assert_allclose(experiment.ask(), expected["third"], atol=1e-5)
    density = experiment.posterior(correct=False).log_prob(np.eye(2))
    assert density == pytest.approx(expected["log_density"], abs=1e-4)
    assert run.steps == sum(steps for steps, _ in run.schedule) == len(run.curve["bound"]) == 30


def test_a_run_and_a_history_of_format_2_still_open():
    """A black box's, with dicts, labels, a limit, a lost reading, a covariate and a target."""
    expected = json.loads((RELEASED / "run-2.json").read_text())
    live = jidad.load(RELEASED / "run-2").start(RELEASED / "history-2.csv")
    assert live.step == expected["step"]
    assert live.ask()["dye"] == expected["design"]["dye"]
    assert live.ask()["dose"] == pytest.approx(expected["design"]["dose"], rel=1e-4)


def test_an_unfinished_run_of_format_1_resumes_to_where_it_would_have_gone(tmp_path):
    folder = shutil.copytree(RELEASED / "unfinished-1", tmp_path / "run")
    expected = json.loads((RELEASED / "unfinished-1.json").read_text())
    model, options = jidad.models.pharmacokinetic(), {"out": folder, "resume": True}
    live = jidad.train(model, 2, steps=40, recipe=TINY, progress=False, **options).start()
    assert live.ask() == pytest.approx(expected["first"], rel=1e-3)
    live.tell(10.0)
    assert live.ask() == pytest.approx(expected["second"], rel=1e-3)


@slow
@pytest.mark.parametrize(
    ("name", "model", "options", "known", "outcome"),
    [
        ("unfinished-2", originals.quiz, originals.QUIZ, {"age": 30}, True),
        ("unfinished-2-black-box", originals.decay, originals.DECAY, None, 0.4),
    ],
)
def test_an_unfinished_run_of_format_2_resumes_to_where_it_would_have_gone(
    tmp_path, name, model, options, known, outcome
):
    folder = shutil.copytree(RELEASED / name, tmp_path / "run")
    expected = json.loads((RELEASED / f"{name}.json").read_text())
    live = jidad.train(model, out=folder, resume=True, progress=False, **options).start(known=known)
    assert live.ask() == pytest.approx(expected["first"], rel=1e-3)
    live.tell(outcome)
    assert live.ask() == pytest.approx(expected["second"], rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*is only 12% trained")
@pytest.mark.parametrize(
    "name", ["run-3", *(pytest.param(name, marks=slow) for name in ("contest-3", "unfinished-3"))]
)
def test_a_run_of_format_3_still_gives_its_designs_and_its_posterior(name):
    """A greedy run's belief, a belief that won a contest, and the network of a contest under way.

    A search ends among designs that are almost equally good, so rounding can move it a little.
    """
    expected = json.loads((RELEASED / f"{name}.json").read_text())
    live = jidad.load(RELEASED / name).start(known=expected["known"])
    for design, outcome in expected["steps"]:
        assert live.ask() == pytest.approx(design, abs=0.1)
        live.tell(outcome, design)
    assert live.posterior().mean() == pytest.approx(expected["mean"], abs=0.01)


@slow
def test_an_unfinished_contest_of_format_3_resumes_to_where_it_would_have_gone(tmp_path):
    folder = shutil.copytree(RELEASED / "unfinished-3", tmp_path / "run")
    run = jidad.train(originals.quiz, out=folder, resume=True, progress=False, **originals.CONTEST)
    whole = jidad.load(RELEASED / "contest-3")
    assert run.schedule == whole.schedule
    for ours, theirs in zip(*(r._record.standings.scores for r in (run, whole)), strict=True):
        assert ours.mean == pytest.approx(theirs.mean, abs=theirs.error)


def test_a_replanned_run_of_format_2_still_serves_its_history_alone():
    expected = json.loads((RELEASED / "replanned-2.json").read_text())
    run = jidad.load(RELEASED / "replanned-2")
    live = run.start(jidad.History([expected["used"]], [True]), known={"age": 30})
    assert live.ask() == pytest.approx(expected["second"], rel=1e-4)
    with pytest.raises(jidad.JidadError, match="serves no other"):
        run.start(known={"age": 30})


@pytest.mark.parametrize("program", ["its own", "today's"])
def test_an_export_of_format_1_still_runs(program, tmp_path):
    folder, expected = RELEASED / "export-1", json.loads((RELEASED / "export-1.json").read_text())
    home = folder if program == "its own" else jidad.load(RELEASED / "run-1").export(tmp_path)
    live = runpy.run_path(home / "jidad_policy.py")["Policy"](folder).start({"age": 30})
    assert live.ask() == pytest.approx(expected["first"], rel=1e-4)
    live.tell(True)
    assert live.ask() == pytest.approx(expected["second"], rel=1e-4)
    assert live.posterior().mean() == pytest.approx(expected["mean"], rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*(unlike|outlier):UserWarning")
def test_a_run_in_stages_its_history_and_its_export_of_format_2_still_open():
    expected = json.loads((RELEASED / "staged-3.json").read_text())
    live = jidad.load(RELEASED / "staged-3").start(RELEASED / "history-3.csv")
    lab = runpy.run_path(RELEASED / "export-2" / "jidad_policy.py")["Policy"]().start()
    assert lab.ask_stage() == pytest.approx(expected["first"], abs=1e-4)
    for step in [(1.9, 0.9), (1.2, 0.1), (None, 0.5), ("awaited", 0.2)]:
        lab.tell(*step)
    for one in (live, lab):
        assert one.ask_stage() == pytest.approx(expected["rest"], abs=1e-4)
        assert [*one.awaited, one.spent] == pytest.approx([0.2, expected["spent"]])


def test_a_run_with_a_pilot_still_opens_with_what_the_pilot_showed():
    expected = json.loads((RELEASED / "piloted-3.json").read_text())
    live = jidad.load(RELEASED / "piloted-3").start()
    assert live.ask() == pytest.approx(expected["first"], rel=1e-4)
    live.tell(1.5, 3.0)
    assert live.ask() == pytest.approx(expected["second"], rel=1e-4)
    assert live.posterior().mean() == pytest.approx(expected["mean"], abs=0.02)


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), "--no-deps"], check=True)


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a clone")
def test_a_wheel_and_a_git_install_each_do_the_main_job_outside_the_checkout(tmp_path):
    pip("wheel", ROOT, "--wheel-dir", tmp_path)
    sources = {"wheel": next(tmp_path.glob("*.whl")), "git": f"git+{ROOT.as_uri()}"}
    for name, source in sources.items():
        target = tmp_path / name
        pip("install", source, "--target", target)

        def python(*arguments, target=target):
            environment = {**os.environ, "PYTHONPATH": str(target)}
            command = [sys.executable, *map(str, arguments)]
            return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

        assert python("-c", "import jidad; print(jidad.__file__)").startswith(str(target))
        assert (target / "jidad" / "py.typed").exists()
        script, run = target / "bin" / "jidad", f"{name}-run"
        python(script, "train", "pharmacokinetic", "--horizon=2", "--steps=20", "--out", run)
        assert 0 < json.loads(python(script, "next", run, "none.csv", "--json"))["design"] < 24


if __name__ == "__main__":
    PINNED.write_text(PINNED.read_text() + "".join(f"{line}\n" for line in unpinned()))
