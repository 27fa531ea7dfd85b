"""Stages and budgets, for each kind of policy and simulator, against closed forms."""

import dataclasses
import os
import runpy
import signal

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jidad
from jidad.training.loop import Loop
from lines import NOISE, OFFSET, exact, line
from toys import TINY

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(unlike|outlier|cannot explain):UserWarning"),
]
RECIPE = TINY.replace(encoder=jidad.EncoderRecipe(hidden=(32,), width=16), head_hidden=(32,))
SPEND = 4.0

# The signal levels off, so for its cost a dose of about 0.45 says most: 1.17 a unit, against 0.83.
levelling = jidad.Model(
    prior={"slope": distrax.Normal(0.0, 1.0)},
    simulate=lambda key, t, dose: t["slope"] * jnp.tanh(3 * dose) + jax.random.normal(key),
    log_likelihood=lambda y, t, dose: jax.scipy.stats.norm.logpdf(
        y, t["slope"] * jnp.tanh(3 * dose)
    ),
    design_space=jidad.Box(0.0, 1.0),
    design_names=["dose"],
    cost=jidad.Cost(each=0.2, per_unit={"dose": 1.0}),
)


def on_plates(live):
    """Carries out an experiment with a slope of 0.7, and tells each stage backwards."""
    while not live.done:
        offset = live.stage - 1.5
        for design in live.ask_stage()[::-1]:
            live.tell(0.7 * design + offset, design)
    return live


def assert_finds_the_slope(run):
    live = on_plates(run.start())
    designs, levels = live.history
    assert (np.ptp(designs.reshape(2, 2), axis=1) > 0.8).all()  # only a contrast shows the slope
    mean, sd = exact([0, 0, 1, 1], designs, levels)
    assert live.posterior().mean()["slope"] == pytest.approx(mean, abs=0.4 * sd)
    assert live.posterior().sd()["slope"] == pytest.approx(sd, rel=0.2)


@pytest.fixture(scope="module")
def belief(tmp_path_factory):
    out = tmp_path_factory.mktemp("belief")
    jidad.train(line, 4, stages=2, method="greedy", steps=300, progress=False, out=out)
    return jidad.load(out)


def test_a_belief_plans_a_stage_jointly_and_integrates_its_offset_out(belief):
    assert_finds_the_slope(belief)


def test_a_belief_takes_a_stage_in_any_order(belief):
    first, second = (
        belief.start(jidad.History([0.1, 0.9][::way], [1.0, 1.8][::way])) for way in (1, -1)
    )
    assert first.ask_stage() == second.ask_stage()
    assert first.posterior().mean() == second.posterior().mean()


@pytest.mark.thorough
def test_a_belief_in_stages_exports(belief, tmp_path):
    lab = runpy.run_path(belief.export(tmp_path) / "jidad_policy.py")["Policy"]().start()
    designs, levels = on_plates(belief.start()).history
    for design, level in zip(designs, levels, strict=True):
        assert np.isclose(lab.ask_stage(), design, atol=0.1).any()
        lab.tell(level, design)
    mean, sd = exact([0, 0, 1, 1], designs, levels)
    assert lab.posterior().mean()["slope"] == pytest.approx(mean, abs=0.4 * sd)


@pytest.mark.thorough
def test_a_black_box_in_stages_is_evaluated_and_calibrated():
    model = jidad.BlackBox(
        prior={"slope": stats.norm(), "offset": stats.norm(0, OFFSET)},
        simulate=lambda rng, t, dose: rng.normal(t["slope"] * dose + t["offset"], NOISE),
        design_space=line.design_space,
        per_stage=["offset"],
    )
    options = {"steps": 2000, "simulations": 20_000, "recipe": RECIPE, "progress": False}
    assert_finds_the_slope(run := jidad.train(model, 4, stages=2, **options))
    best = -np.log(exact([0, 0, 1, 1], [0, 1, 0, 1], np.zeros(4))[1])
    assert run.evaluate(histories=2048).lower == pytest.approx(best, abs=0.15)
    assert run.calibrate(experiments=400).coverage() == {"slope": pytest.approx(0.9, abs=0.07)}


@pytest.mark.parametrize(
    "options",
    [
        {"method": "greedy"},
        pytest.param({"method": "greedy", "stages": 4}, marks=pytest.mark.thorough),
        pytest.param(
            {"steps": 2000, "recipe": jidad.fast_recipe(levelling, 12)}, marks=pytest.mark.thorough
        ),
    ],
    ids=["belief", "belief in stages", "network"],
)
def test_a_budget_is_spent_where_it_buys_most(options):
    run = jidad.train(levelling, 12, spend=SPEND, progress=False, **options)
    live = run.start()
    while not live.done:
        live.tell(0.5)
    precision = np.cumsum(np.tanh(3 * live.history.designs) ** 2)
    assert live.spent <= SPEND and precision[-1] > 1.02 * SPEND
    whole, half = (run.evaluate(histories=1024, spend=spend) for spend in (None, SPEND / 2))
    assert whole.lower == pytest.approx(np.log1p(precision[-1]) / 2, abs=0.12)
    assert half.lower == pytest.approx(np.log1p(1.05 * SPEND / 2) / 2, abs=0.15)


def test_the_figure_of_steps_counts_cost():
    run = jidad.train(levelling, 12, spend=SPEND, steps=20, recipe=TINY, progress=False)
    left, *_ = jidad.plots.steps(run, spend=[1.0, SPEND], histories=64, experiments=8)
    assert (left.get_xlabel(), left.lines[0].get_xdata()[-1]) == ("Cost", SPEND)


def test_a_run_resumes_only_with_its_own_stages_and_spend(tmp_path, monkeypatch):
    model = dataclasses.replace(line, cost=levelling.cost)
    options = {"steps": 60, "recipe": TINY, "progress": False, "stages": 2, "spend": 3.0}
    whole = jidad.train(model, 4, **options)
    with monkeypatch.context() as patch, pytest.raises(jidad.Interrupted):
        patch.setattr(Loop, "_status", lambda _: os.kill(os.getpid(), signal.SIGINT) or "")
        jidad.train(model, 4, out=tmp_path, **options)
    for name, other in {"stages": 1, "spend": 2.0}.items():
        with pytest.raises(jidad.JidadError, match=name):
            jidad.train(model, 4, out=tmp_path, resume=True, **options | {name: other})
    resumed = jidad.train(model, 4, out=tmp_path, resume=True, **options)
    assert resumed.start().ask_stage() == whole.start().ask_stage()


def test_rivals_may_each_have_an_offset():
    flat = dataclasses.replace(
        line,
        prior={"offset": line.prior["offset"]},
        simulate=lambda key, t, dose: t["offset"] + NOISE * jax.random.normal(key),
    )
    model = jidad.rivals({"sloped": line, "flat": flat})
    run = jidad.train(model, 4, stages=2, steps=2000, recipe=RECIPE, progress=False)
    doses, levels = np.array([0.0, 1.0, 0.0, 1.0]), [1.0, 1.3, -1.0, -0.8]
    plain = NOISE**2 * np.eye(4) + OFFSET**2 * np.kron(np.eye(2), np.ones((2, 2)))
    odds = [
        stats.multivariate_normal(cov=plain + s * np.outer(doses, doses)).pdf(levels)
        for s in (1, 0)
    ]
    found = run.start(jidad.History(doses, levels)).posterior().probabilities("model")
    assert found["flat"] == pytest.approx(odds[1] / sum(odds), abs=0.15)
