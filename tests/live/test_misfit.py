"""The test of a whole history: by itself, with exact ranks, and as an experiment reports it."""

import dataclasses
import functools
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, poisson

import jidad
from jidad.cli.summaries import show_summary, summarise
from jidad.live.misfit import Tally
from toys import TINY, bump, gain

COUNT = 1000


def share_flagged(run, lower, upper, designs):
    horizon = lower.shape[1]
    task = dataclasses.replace(run.task, horizon=horizon)

    def step(tally, row):
        tally = tally.after(task, row[0], row[1], task.design_space.origin(), row[2])
        return tally, tally.excess()

    def worst(designs, ranks):
        return jax.lax.scan(step, Tally.empty(task), (jnp.arange(horizon), designs, ranks))[1].max()

    excesses = jax.jit(jax.vmap(worst))(designs, np.stack([lower, upper], axis=-1)[..., None])
    return np.mean(excesses > Tally.empty(task).least_limit(horizon))


@pytest.mark.parametrize("horizon", [5, 200])
def test_sound_histories_pass_whether_their_readings_are_smooth_or_rare_counts(run, horizon):
    random = np.random.default_rng(0)
    designs, ranks = random.uniform(0, [[[5]], [[1]]], (2, COUNT, horizon))
    assert share_flagged(run, ranks, ranks, designs) < 0.01
    counts = random.poisson(rate := 0.1 * designs)
    lower, upper = poisson.cdf(counts - 1, rate), poisson.cdf(counts, rate)
    assert share_flagged(run, lower, upper, designs) < 0.01


@pytest.mark.parametrize(
    "fault",
    [
        lambda noise, time, design: noise + time,
        lambda noise, time, design: noise + 0.4 * (design - 2.5),
        lambda noise, time, design: 1.7 * noise,
    ],
    ids=["drift", "wrong slope", "more noise"],
)
def test_errors_too_small_to_show_in_one_reading_show_in_many(run, fault):
    random = np.random.default_rng(0)
    designs = random.uniform(0, 5, (COUNT, 200))
    ranks = norm.cdf(fault(random.normal(size=designs.shape), np.linspace(0, 1, 200), designs))
    assert share_flagged(run, ranks, ranks, designs) > 0.9
    assert share_flagged(run, ranks * np.nan, ranks * np.nan, designs) == 0


DESIGNS = np.random.default_rng(0).uniform(0, 5, 40)
SOUND = np.random.default_rng(1).normal(0.5 * gain(DESIGNS, np), 0.5)
DRIFTING = SOUND + np.linspace(0, -3.5, 40)


@functools.cache
def long_run(method):
    options = {"steps": 600, "recipe": TINY} if method == "random" else {}
    return jidad.train(bump, 40, method=method, progress=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["greedy", "random"])
def test_an_experiment_warns_once_of_a_drift_and_undoing_takes_that_back(method):
    run = long_run(method)
    assert not run.start(jidad.History(DESIGNS, SOUND)).unusual
    with pytest.warns(UserWarning, match="level: the model cannot explain") as caught:
        live = run.start(jidad.History(DESIGNS, DRIFTING))
    assert sum("cannot explain" in str(one.message) for one in caught) == 1
    assert (live.unusual, live.misfits) == (True, ["level"])
    for _ in range(30):
        live.undo()
    assert (live.unusual, live.misfits) == (False, [])


@pytest.mark.slow
def test_infer_and_the_export_report_it_too(tmp_path, capsys):
    long_run("random").save(tmp_path / "run")
    run = jidad.load(tmp_path / "run")
    with pytest.warns(UserWarning, match="cannot explain"):
        live = run.start(jidad.History(DESIGNS, DRIFTING))
    show_summary(summarise(live, live.posterior(), 0.9), 40)
    assert "cannot explain the readings of level" in capsys.readouterr().out
    exported = runpy.run_path(run.export(tmp_path / "lab") / "jidad_policy.py")["Policy"]().start()
    with pytest.warns(UserWarning, match="cannot explain the readings of level"):
        list(map(exported.tell, DRIFTING, DESIGNS))
    assert exported.unusual


@pytest.mark.slow
def test_a_slip_is_judged_by_where_a_hidden_state_has_got_to():
    def simulate(key, theta, design, place):
        first, second = jax.random.normal(key, (2,))
        return jnp.array([theta * design + first, place + 0.05 * second]), place

    model = jidad.StatefulModel(
        prior=bump.prior,
        initial_state=lambda key, theta: jax.random.normal(key),
        simulate=simulate,
        design_space=bump.design_space,
    )
    recipe = TINY.replace(recall=jidad.fast_recipe(model, 6).recall)
    run = jidad.train(model, 6, method="random", steps=1000, recipe=recipe, progress=False)
    live = run.start(jidad.History([1.0, 2.0], [[0.0, 0.8], [0.0, 0.8]]))
    assert [live.outliers([0.0, place], 3.0) for place in (0.85, -0.2)] == [[], ["outcome2"]]
