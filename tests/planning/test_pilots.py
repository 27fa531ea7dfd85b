import dataclasses

import distrax
import jax
import numpy as np
import pytest
import scipy.stats

import jidad
import lines
import toys
from jidad import cli
from jidad.planning.pilots import read_pilot
from jidad.planning.protocols import protocols_for

PILOT = jidad.History([1.0, 2.0, 4.5, 3.0, 0.0], [1.1, 1.9, 0.7, 2.6, np.nan])
BRIEF = {"steps": 30, "recipe": toys.TINY, "progress": False}


def assert_near(posterior, designs, outcomes, slack=0.05):
    mean, sd = toys.exact_posterior(designs, outcomes)
    assert abs(posterior.mean()["slope"] - mean) < slack * sd
    assert abs(posterior.sd()["slope"] / sd - 1) < slack


def assert_draws_near(draws, designs, outcomes, slack):
    mean, sd = toys.exact_posterior(designs, outcomes)
    assert abs(np.mean(draws) - mean) < slack * sd and abs(np.std(draws) / sd - 1) < slack


@pytest.mark.slow
def test_a_pilot_stays_with_its_run(tmp_path, capsys):
    table = tmp_path / "pilot.csv"
    table.write_text("time,level\n1,1.1\n2,1.9\n4.5,0.7\n3,2.6\n0,lost\n")
    options = BRIEF | {"steps": 300, "out": tmp_path / "run"}
    run = jidad.train(toys.bump, 2, pilot=table, **options)
    designs, outcomes = [*PILOT.designs[:4], 3.0], [*PILOT.outcomes[:4], 1.5]
    later = jidad.History([3.0], [1.5])
    for one in run, jidad.load(tmp_path / "run", toys.bump):
        assert_near(one.start(later).posterior(), designs, outcomes)
    assert_near(jidad.load(tmp_path / "run").start(later).posterior(), designs, outcomes, 0.2)
    assert "pilot of 5" in run.approach and run.horizon == 2

    for same in PILOT, None:
        assert jidad.train(toys.bump, 2, pilot=same, resume=True, **options).finished
    with pytest.raises(jidad.JidadError, match="the pilot was another"):
        jidad.train(toys.bump, 2, pilot=later, resume=True, **options)
    (tmp_path / "h.csv").write_text("time,level\n3,1.5\n")
    given = tmp_path / "run", tmp_path / "h.csv", "--out", tmp_path / "r.html"
    assert cli.main(["report", *map(str, given)]) == 0
    assert "Pilot data" in (tmp_path / "r.html").read_text("utf-8")


def test_a_pilot_and_a_protocol_have_the_stages_that_their_table_names(tmp_path):
    task, table = lines.untrained(lines.line, 6, stages=2).task, tmp_path / "plates.csv"
    table.write_text("plate,dose,level\nA,0.1,1\nB,0.2,2\nA,0.3,3\nC,0.4,4\n")
    pilot, protocol = read_pilot(task, table), protocols_for(task, {"ours": table})["ours"]
    assert pilot.task.stage_sizes == protocol.task.stage_sizes == (2, 1, 1)
    assert pilot.rows[:, 1].tolist() == [1, 3, 2, 4]
    table.write_text("dose,level\n0.1,1\n0.2,2\n0.3,3\n0.4,4\n")
    assert read_pilot(task, table).task.stage_sizes == (4,)


def test_a_posterior_is_a_prior(run):
    posterior = run.start(jidad.History([1.0, 2.0], [1.1, 1.9])).posterior()
    model = dataclasses.replace(toys.bump, prior=posterior)
    draws = jax.jit(lambda key: model.sample_thetas(key, 4000))(jax.random.key(0))
    assert_draws_near(draws, [1.0, 2.0], [1.1, 1.9], 0.05)
    exact = scipy.stats.norm(*toys.exact_posterior([1.0, 2.0], [1.1, 1.9]))
    np.testing.assert_allclose(jax.jit(model.log_prior)(1.0), exact.logpdf(1.0), atol=0.1)


@pytest.mark.parametrize(
    ("pilot", "message"),
    [
        ("missing.csv", "is no file"),
        (jidad.History([], []), "no outcome"),
        (jidad.History([9.0], [1.0]), "The pilot: Step 1, time"),
    ],
)
def test_a_pilot_that_cannot_be_used_is_refused(pilot, message):
    with pytest.raises(jidad.JidadError, match=message):
        jidad.train(toys.bump, 2, pilot=pilot, **BRIEF)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(The emulator fits|unlike those in training)")
@pytest.mark.thorough
def test_a_black_box_with_a_pilot_and_a_plain_target_counts_every_call(tmp_path):
    calls = []

    def simulate(rng, theta, time):
        calls.append("simulate")
        return toys.gain(time, np) * theta["slope"] + rng.normal()

    def target(theta):
        calls.append("target")
        return {"yield": float(np.exp(theta["slope"]))}

    prior = {"slope": distrax.Normal(0.0, 1.0)}
    model = jidad.BlackBox(prior=prior, simulate=simulate, design_space=jidad.Box(0.0, 5.0))
    options = {"pilot": PILOT, "target": target, "simulations": 8000, "out": tmp_path / "run"}
    run = jidad.train(model, 2, **options, **BRIEF | {"steps": 200})
    assert 7900 < run.simulations == len(calls) <= 8000 and calls.count("target") == 801

    key, experiment = jax.random.key(0), jidad.History([3.0], [1.5])
    slopes = run.model.sample_thetas(key, 4000)["slope"]
    assert_draws_near(slopes, PILOT.designs[:4], PILOT.outcomes[:4], 0.2)
    for one in run, jidad.load(tmp_path / "run", target=target):
        draws = one.start(experiment).posterior().draws(key)
        np.testing.assert_allclose(draws["yield"], np.exp(draws["slope"]), rtol=1e-5)
    with pytest.warns(jidad.JidadWarning, match="do not belong with the parameters"):
        jidad.load(tmp_path / "run").start(experiment).posterior().draws(key)

    calls.clear()
    plan = run.forecast({"yield": "20%"}, {"best": [3.0] * 4}, simulations=16_000)
    sd = toys.exact_posterior([*PILOT.designs[:4], *[3.0] * 4], np.zeros(8))[1]
    exact = np.diff(scipy.stats.norm(sd**2 / 2, sd).cdf(np.log([0.8, 1.2])))[0]
    assert abs(plan.chance["best"][-1] - exact) < 0.05 and len(calls) <= 16_000
