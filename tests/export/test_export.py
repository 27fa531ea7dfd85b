"""`run.export`, and the Python file that it writes, against the run itself."""

import importlib.util
import json
import runpy
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import jax
import numpy as np
import onnx
import onnxruntime
import pytest

import jidad
from jidad.cli import main
from jidad.export import operations, web
from jidad.problem.problem import Problem
from jidad.runs.contents import Contents
from toys import TINY, bump

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*unlike what training saw:UserWarning"),
    pytest.mark.filterwarnings("ignore:.*(unlike|unusual|surpris|outlier):jidad.JidadWarning"),
]


@pytest.fixture(scope="module")
def folder(run, tmp_path_factory):
    return run.export(tmp_path_factory.mktemp("exports") / "bump")


def program(folder, name="Policy"):
    return runpy.run_path(folder / "jidad_policy.py")[name]()


def without_code(run):
    """As it would be loaded. What a target derives then comes from a network, as in an export."""
    problem, arrays = Problem.without_code(run.task), run._contents.arrays()
    return jidad.Run(Contents(run._record, run.networks, problem, None, arrays))


def assert_same_posterior(ours, theirs):
    """Each has 20,000 draws, so a difference in means has a standard error of 0.01 sd."""
    mean, sd = ours.mean(), ours.sd()
    assert list(mean) == [column.name for column in theirs.columns]
    for name in mean:
        marginal = theirs.marginal(name)
        slack = marginal.sd / np.sqrt(marginal.share)
        assert marginal.beside(mean[name]) == pytest.approx(marginal.mean, abs=0.05 * slack), name
        if not marginal.column.values:  # a rare category leaves the sd to a handful of draws
            assert sd[name] == pytest.approx(marginal.sd, abs=0.1 * slack), name


def test_an_experiment_goes_as_the_runs_does(run, folder):
    ours, theirs = program(folder).start(), run.start()
    for outcome, design in [(1.2, None), (0.4, 2.5)]:
        assert ours.ask() == pytest.approx(theirs.ask(), abs=1e-5)
        ours.tell(outcome, design)
        theirs.tell(outcome, design)
        assert_same_posterior(ours.posterior(), theirs.posterior(correct=False))
    assert ours.done and not ours.unusual
    expected = theirs.posterior(correct=False).intervals()["slope"]
    assert ours.posterior().intervals()["slope"] == pytest.approx(expected, abs=0.05)
    with pytest.raises(ValueError, match="complete"):
        ours.ask()


def test_the_onnx_file_and_its_manifest_are_enough(run, folder):
    about = json.loads((folder / "policy.json").read_text())
    assert (about["horizon"], about["outcome"][0]["unit"]) == (2, "mg/L")
    inputs = {"state": about["first_state"], "design": about["first_design"], "outcome": [0.7]}
    session = onnxruntime.InferenceSession(folder / "policy.onnx")
    arrays = {name: np.float32(value) for name, value in inputs.items()}
    state, design = session.run(["next_state", "next_design"], arrays)
    experiment = run.start()
    experiment.tell(0.7)
    names = [node.name for node in onnx.load(folder / "policy.onnx").graph.node]
    assert len(set(names)) == len(names)  # as older runtimes need
    assert state.shape == arrays["state"].shape
    assert design.item() == pytest.approx(experiment.ask(), abs=1e-5)


def test_strays_and_angles_are_summarised_as_jidad_does(folder, awkward):
    summarise = runpy.run_path(folder / "jidad_policy.py")["Posterior"]
    for column, theirs in awkward:
        ours = summarise([column], theirs.values[:, None])
        assert ours.mean()["x"] == pytest.approx(theirs.mean, rel=1e-3)
        assert ours.sd()["x"] == pytest.approx(theirs.sd, rel=1e-3)
        assert ours.quantile(0.9)["x"] == pytest.approx(theirs.quantile(0.9), rel=1e-3)


def test_a_slip_is_flagged_and_can_be_undone(folder):
    experiment = program(folder).start()
    first = experiment.ask()
    with pytest.warns(UserWarning, match="step 1, level is unlike"):
        experiment.tell(1200.0)
    assert experiment.unusual
    experiment.undo()
    assert (experiment.unusual, experiment.step, experiment.ask()) == (False, 1, first)
    with pytest.raises(ValueError, match="no step to undo"):
        experiment.undo()


@pytest.mark.parametrize(
    ("outcome", "design", "cause"),
    [
        ("high", None, "level: 'high' is not a number"),
        (np.nan, None, "not a usable number"),
        (1e39, None, "not a usable number"),
        ([1, 2], None, r"must have shape \(\)"),
        ({"lvl": 1}, None, "no part of the outcome"),
        ("<0.5", None, "limits"),
        (1.0, 5.1, "time: 5.1 is outside"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(folder, outcome, design, cause):
    experiment = program(folder).start()
    with pytest.raises(ValueError, match=cause):
        experiment.tell(outcome, design)
    assert experiment.step == 1 and not experiment.rows


def test_the_staircase_has_the_shape_of_psychopys(folder):
    handler, plain = program(folder, "Staircase"), program(folder).start()
    for trial, intensity in enumerate(handler):
        assert not handler.finished and intensity == plain.ask()
        handler.addResponse(1, intensity=2.0 if trial else None)
        plain.tell(1, 2.0 if trial else None)
    assert handler.finished and handler.intensities[1:] == [2.0] and handler.data == [1, 1]
    assert handler.paramEstimate == plain.posterior().mean()


def test_a_trial_counts_once_it_is_drawn_even_with_no_response(folder):
    handler = program(folder, "Staircase")
    assert handler.thisTrialN == -1
    for trial, intensity in zip(range(9), handler, strict=False):
        assert handler.thisTrialN == trial and handler.intensities[trial:] == [intensity]
        if trial:
            handler.addResponse(0.5)
    assert handler.finished and len(handler.intensities) == 2 and handler.data == [0.5]
    handler.experiment.undo()
    assert not handler.finished and handler.thisTrialN == 0 and handler.data == []


def test_the_python_file_needs_only_numpy_and_onnxruntime(run, folder, tmp_path):
    venv.create(tmp_path / "bare", symlinks=True)
    packages = next(tmp_path.glob("bare/lib/*/site-packages"))
    for module in (np, onnxruntime):
        home = Path(module.__file__).parent
        for part in (home, *home.parent.glob(f"{home.name}.libs")):
            (packages / part.name).symlink_to(part)
    code = (
        "import importlib.util, jidad_policy; assert not importlib.util.find_spec('jax');"
        "live = jidad_policy.Policy().start(); live.posterior().mean(); print(live.ask())"
    )
    printed = subprocess.check_output([tmp_path / "bare/bin/python", "-EBc", code], cwd=folder)
    assert float(printed) == pytest.approx(run.start().ask(), abs=1e-5)


def test_the_command_replaces_an_export_only_if_told(saved, tmp_path, capsys):
    for name in ("index.html", "start.onnx", "notes.txt"):
        (tmp_path / name).write_text("mine")
    command = ["export", str(saved), "--out", str(tmp_path)]
    assert main(command) == 1 and "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "index.html").read_text() == "mine"
    assert main([*command, "--overwrite"]) == 0 and "--runtime npm" in capsys.readouterr().err
    assert (tmp_path / "notes.txt").exists() and not (tmp_path / "start.onnx").exists()
    assert program(tmp_path).start().ask()


def test_a_wrong_translation_is_caught_before_anything_is_written(run, tmp_path, monkeypatch):
    monkeypatch.setitem(operations.RULES, "tanh", lambda graph, _, x: graph.each("Sin", x))
    with pytest.raises(jidad.JidadError, match="differ from the run's"):
        run.export(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_missing_extra_gives_the_install_command(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    assert importlib.util.find_spec("onnx") is None
    with pytest.raises(jidad.JidadError, match=r'needs onnx\..*pip install "\.\[export\]"'):
        run.export(tmp_path)


def test_a_runtime_that_is_absent_or_not_the_pinned_one_is_refused(tmp_path, monkeypatch):
    (tmp_path / "other.tgz").write_bytes(b"something else")
    monkeypatch.setenv("PATH", str(tmp_path))
    causes = {tmp_path / "other.tgz": "SHA-512", tmp_path / "no": "not a file", "npm": "Node.js"}
    for source, cause in causes.items():
        with pytest.raises(jidad.JidadError, match=cause):
            web.runtime_files(source)


@pytest.mark.slow
def test_every_kind_of_design_outcome_and_parameter_comes_along(assay, tmp_path):
    policy = program(assay.export(tmp_path))
    ours, theirs = policy.start({"weight": 61}), assay.start(known={"weight": 61})
    for level, colour in [("<-0.5", "clear"), (None, "++"), (-7.0, None)]:
        mine, expected = ours.ask(), theirs.ask()
        for name in ("probe", "count", "item"):
            assert np.array_equal(mine[name], expected[name])
            assert type(mine[name]) is type(expected[name])
        assert mine["dose"] == pytest.approx(expected["dose"], rel=1e-4)
        assert mine["time"] == pytest.approx(expected["time"], abs=1e-3)
        for experiment in (ours, theirs):
            experiment.tell({"level": level, "colour": colour}, expected)
    learnt = (
        without_code(assay).start(theirs.history, known={"weight": 61}).posterior(correct=False)
    )
    assert_same_posterior(ours.posterior(), learnt)
    expected = learnt.probabilities("kind")
    assert ours.posterior().probabilities("kind") == pytest.approx(expected, abs=0.02)

    with pytest.raises(ValueError, match="must know weight"):
        policy.start()
    ours = policy.start({"weight": 61})
    first, outcome = ours.ask() | {"time": 1.0}, {"level": 1.0, "colour": "+"}
    ours.tell(outcome, first)
    faults = {"time": 1.2, "item": first["item"], "count": 2.5, "probe": "blue"}
    for name, value in faults.items():
        with pytest.raises(ValueError, match=f"Step 2, {name}"):
            ours.tell(outcome, ours.ask() | {name: value})

    state, design = policy.run("start", known=[61])
    index = [column["name"] for column in policy.about["outcome"]].index("level")
    censored = [
        policy.run("policy", state=state, design=design, outcome=level * np.eye(2)[index])[0]
        for level in (-0.5, -9.0, 0.5)
    ]
    assert np.array_equal(*censored[:2]) and not np.array_equal(*censored[1:])


@pytest.mark.slow
@pytest.mark.parametrize("target", [None, ("model",)])
def test_a_rivals_parameters_take_it_to_be_true(variant, tmp_path, target):
    def rival(power):
        return jidad.Model(
            prior={"k": jax.random.normal},
            simulate=lambda key, theta, t: theta["k"] * t**power + jax.random.normal(key),
            design_space=jidad.Choice([0.1, 0.3, 1, 3]),
        )

    run = variant(jidad.rivals({"line": rival(1), "curve": rival(2)}), target=target)
    ours, theirs = program(run.export(tmp_path)).start(), run.start()
    assert ours.ask() == theirs.ask()
    for experiment in (ours, theirs):
        experiment.tell(0.5)
    assert_same_posterior(ours.posterior(), theirs.posterior(correct=False))
    absent = [np.isnan(ours.posterior().draws[f"{name}.k"]) for name in ("line", "curve")]
    assert (absent[0] != absent[1]).all()


def _encoder(kind):
    return {"recipe": TINY.replace(encoder=jidad.EncoderRecipe(kind, (8,), 8))}


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        *(pytest.param(_encoder(k), id=k) for k in ("attention", "lstm", "concatenation")),
        pytest.param({"method": "random", "target": lambda x: {"twice": 2 * x}}, id="random"),
        pytest.param({"recipe": TINY.replace(as_published=True), "lost": False}, id="published"),
        pytest.param({"method": "dad", "bound": "spce"} | _encoder("pooling"), id="dad"),
    ],
)
def test_every_encoder_and_policy_comes_along(variant, tmp_path, settings):
    run = without_code(variant(**settings))
    ours, theirs = program(run.export(tmp_path)).start(), run.start()
    while not theirs.done:
        assert ours.ask() == pytest.approx(theirs.ask(), abs=1e-4)
        for experiment in (ours, theirs):
            experiment.tell(0.8)
    assert_same_posterior(ours.posterior(), theirs.posterior(correct=False))


@pytest.mark.slow
def test_a_run_with_only_a_critic_gives_designs_and_says_so(variant, tmp_path):
    run = variant(method="sg-boed", bound="infonce", lost=False)
    with pytest.warns(jidad.JidadWarning, match="no posterior"):
        experiment = program(run.export(tmp_path)).start()
    assert experiment.ask() == pytest.approx(run.start().ask(), abs=1e-4)
    with pytest.raises(ValueError, match="learnt no posterior"):
        experiment.posterior()
    with pytest.raises(ValueError, match="not trained with lost readings"):
        experiment.tell(None)


@pytest.mark.slow
def test_a_policy_that_searches_is_refused(tmp_path):
    run = jidad.train(bump, 2, method="variational", progress=False)
    with pytest.raises(jidad.JidadError, match="no network to export"):
        run.export(tmp_path)


@pytest.mark.slow
def test_the_wheel_has_every_template(tmp_path):
    root = Path(__file__).parents[2]
    build = [sys.executable, "-m", "pip", "wheel", root, "--no-deps", "--wheel-dir", tmp_path]
    subprocess.run(build, check=True)
    packed = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    templates = (root / "src/jidad/export/templates").glob("*.*")
    wanted = {f"jidad/export/templates/{path.name}" for path in templates}
    assert wanted and wanted <= set(packed)


def test_a_long_experiment_keeps_few_states_and_can_still_undo_them_all(variant, tmp_path):
    live, asked = program(variant(horizon=60).export(tmp_path)).start(), []
    for outcome in np.cos(np.arange(60)):
        asked.append(live.ask())
        live.tell(outcome)
    assert sum(state is not None for state, *_ in live._positions) < 20
    for _ in range(30):
        live.undo()
    live.tell(np.cos(30))
    assert live.ask() == asked[31] != asked[30]
