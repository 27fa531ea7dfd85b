"""The greedy rule on a learnt likelihood, through the whole product, against an exact posterior."""

import functools
import runpy

import jax
import numpy as np
import pytest
from scipy import stats
from test_combinations import CASES, STEPS, exact, model_with

import jidad

pytestmark = pytest.mark.slow
FEATURES = CASES[0] - {"black box", "state"}
KNOWN = {"w": -0.3}


@functools.cache
def trained(boxed):
    model = model_with(FEATURES | {"black box"} if boxed else FEATURES)
    options = {"target": ["calm.a", "wild.a"], "steps": 400, "progress": False}
    calls = {"simulations": 30_000} if boxed else {}
    return jidad.train(model, 3, method="greedy", **options, **calls)


def assert_exact(posterior, steps):
    center, sd = exact(FEATURES, steps, KNOWN["w"])
    assert posterior.mean()["calm.a"] == pytest.approx(center, abs=0.25 * sd)
    assert posterior.sd()["calm.a"] == pytest.approx(sd, rel=0.2)


@pytest.mark.thorough
@pytest.mark.parametrize("boxed", [False, True], ids=["jax", "black box"])
def test_rivals_covariates_limits_and_a_target_work_with_no_code(boxed, tmp_path):
    trained(boxed).save(tmp_path / "run")
    run = jidad.load(tmp_path / "run")
    program = runpy.run_path(run.export(tmp_path / "lab") / "jidad_policy.py")
    assert "belief policy" in run.approach
    assert not boxed or 28_000 < run.simulations <= 30_000
    for live in program["Policy"]().start(KNOWN), run.start(known=KNOWN):
        assert live.ask() == 1.0  # where the slope shows best
        for design, outcome in STEPS:
            live.tell(outcome, design)
        assert not live.unusual
        assert_exact(live.posterior(), STEPS)
    live, more = live.replan(14), [(1.0, 1.1)] * 11
    for design, outcome in more:
        live.tell(outcome, design)
    assert_exact(live.posterior(), STEPS + more)
    for _ in more:
        live.undo()
    assert_exact(live.posterior(), STEPS)
    assert live.outliers(140.0) == ["outcome"]
    assert not live.outliers(1.4)


def test_a_black_box_is_evaluated_for_a_target_that_it_was_not_trained_for():
    run = trained(True)
    estimate = run.evaluate(target=["model"], histories=128, contrastive=1000)
    assert estimate.bounded
    assert estimate.upper is None
    assert -4 * estimate.lower_se < estimate.lower < 0.1  # the rivals hardly differ


def test_a_fast_oscillation_is_resolved_and_the_bound_is_tight():
    model = jidad.models.ramsey()
    blind = jidad.Model(prior=model.prior, simulate=model.simulate, design_space=model.design_space)
    run = jidad.train(blind, 40, method="greedy", steps=400, progress=False)
    random = np.random.default_rng(0)
    frequencies, waits = random.random(512), random.uniform(20, 120, 64).astype("f")
    z = jax.vmap(run.task.coordinates.encode)(frequencies).T

    @jax.jit
    def chances(likelihood):
        rows = jidad.History(waits, np.ones(64))
        return jax.numpy.exp(likelihood.log_probs(likelihood.embed(z, None), rows))

    true = (1 + np.exp(-waits[:, None] / 100) * np.cos(np.outer(waits, frequencies))) / 2
    assert np.std(chances(run.networks.likelihood) - true) < 0.15 * np.std(true)
    few = {"histories": 128, "contrastive": 2000}
    learnt = run.evaluate(**few)
    exact = jidad.evaluate(jax.random.key(0), model, run.networks, estimator="spce", **few)
    assert abs(learnt.lower - exact.lower) < 4 * np.hypot(learnt.lower_se, exact.lower_se)
    assert not run.calibrate(experiments=200, draws=1000).faults


@pytest.mark.thorough
def test_a_derived_target_is_kept_without_its_function(tmp_path):
    model = jidad.Model(
        prior={"a": stats.norm(), "b": stats.norm()},
        simulate=lambda key, t, x: t["a"] * x + t["b"] * (1 - x) + 0.3 * jax.random.normal(key),
        design_space=jidad.Box(0.0, 1.0),
    )
    middle = lambda theta: {"middle": (theta["a"] + theta["b"]) / 2}  # noqa: E731
    jidad.train(model, 1, method="greedy", steps=400, target=middle, out=tmp_path, progress=False)
    live = jidad.load(tmp_path).start()
    assert live.ask() == pytest.approx(0.5, abs=0.15)
    live.tell(1.0, 0.5)
    posterior, precision = live.posterior(), 2 + 1 / 0.09
    assert posterior.mean()["middle"] == pytest.approx(1 / 0.09 / precision, abs=0.05)
    assert posterior.sd()["middle"] == pytest.approx(precision**-0.5, rel=0.15)
