"""Live experiments, their posteriors, and the check on those."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jidad
from jidad.analysis import fitting
from jidad.live.kernel import Kernel
from toys import TINY, bump, exact_posterior, rollouts


def test_a_live_experiment_makes_the_designs_of_a_rollout_and_compiles_nothing(run, compilations):
    designs, outcomes = (rows[0] for rows in rollouts(bump, run.policy)[1])
    run.start()
    compilations.clear()
    live = run.start()
    for design, outcome in zip(designs, outcomes, strict=True):
        assert live.ask() == live.ask() == pytest.approx(design, rel=1e-5)
        live.tell(outcome)
    assert not compilations
    assert live.done and (live.history.outcomes == outcomes).all()
    with pytest.raises(jidad.JidadError, match="complete"):
        live.ask()


@pytest.mark.parametrize(
    ("outcome", "design", "words"),
    [
        (np.nan, None, "level: nan"),
        (1e60, None, "not a usable number"),
        (1j, None, "real numbers"),
        ("high", None, "level: 'high' is not a number"),
        ("<0.5", None, r"limits=\{'level': \(0.5, None\)\}"),
        ({"height": 1.0}, None, "whose names are: level"),
        (1.0, np.ma.masked, "time: it is missing"),
        ([1.0, 2.0], None, r"shape \(\)"),
        (1.0, 5.5, "time: 5.5 is outside"),
        (1.0, np.nan, "time: nan"),
    ],
)
def test_a_rejected_tell_leaves_the_experiment_as_it_was(run, outcome, design, words):
    live = run.start(jidad.History([2.5], [1.0]))
    asked = live.ask()
    with pytest.raises(jidad.JidadError, match=words):
        live.tell(outcome, design)
    assert live.step == 2 and live.ask() == asked


def test_the_wrong_units_draw_a_warning_and_simulated_histories_do_not(run):
    live = run.start(jidad.History([3.0], [2.0]))
    assert not live.unusual and live.outliers(1500.0) == ["level"] and not live.outliers(2.0)
    live = run.start()
    for step, words in [(1, "-1500 is an outlier"), (2, ".*step 1 may be the cause")]:
        with pytest.warns(jidad.JidadWarning, match=f"Step {step}, column level: {words}"):
            live.tell(1500.0 * (-1) ** step)
    assert live.unusual
    live.undo(), live.undo()
    assert not live.unusual


@pytest.mark.slow
def test_unfamiliar_designs_warn_once_and_are_refitted_for_without_a_likelihood(saved, monkeypatch):
    run, refits = jidad.load(saved, bump), []
    refit, flags = fitting.refit_for, Kernel.flags
    monkeypatch.setattr(fitting, "refit_for", lambda *a: refits.append(a) or refit(*a, steps=300))
    # Two designs of one number each are never far from those in training.
    monkeypatch.setattr(Kernel, "flags", lambda *a: flags(*a)._replace(designs=a[1] is not first))
    live = run.start()
    first = live._course._positions[0]
    with pytest.warns(jidad.JidadWarning, match="Step 1: the designs so far are unlike") as caught:
        live.tell(0.5, 0.5), live.tell(1.0, 5.0)
    assert len(caught) == 1 and live.unusual
    assert "refitted" not in live.posterior().source and not refits
    posterior, _ = live.posterior(correct=False), live.posterior(correct=False)
    assert "refitted" in posterior.source and len(refits) == 1
    mean, sd = exact_posterior(*live.history)
    assert posterior.mean()["slope"] == pytest.approx(mean, abs=0.3 * sd)


def test_undo_restores_the_design_and_the_file(run, tmp_path):
    with run.record(path := tmp_path / "h.csv") as live:
        with pytest.raises(jidad.JidadError, match="nothing to undo"):
            live.undo()
        live.tell(2.0, 3.0)
        asked, content = live.ask(), path.read_bytes()
        live.tell(1.0)
        live.undo()
        assert (live.step, live.ask(), path.read_bytes()) == (2, asked, content)
    with pytest.raises(jidad.JidadError, match="closed"):
        live.undo()
    assert live.step == 2


@pytest.mark.parametrize("lost", [None, np.ma.masked, [None], "NA", {"level": None}])
def test_a_lost_reading_spends_a_step(run, lost):
    live = run.start(jidad.History([3.0], [2.0]))
    live.tell(lost)
    assert live.done
    np.testing.assert_array_equal(run.start(live.history).history.outcomes, [2.0, np.nan])


def test_a_lost_reading_teaches_nothing(run):
    posterior = run.start(jidad.History([3.0, 3.0], [np.nan, 2.0])).posterior()
    mean, sd = exact_posterior([3.0], [2.0])
    error = sd / np.sqrt(posterior.effective_sample_size)
    assert posterior.mean()["slope"] == pytest.approx(mean, abs=4 * error)


def test_until_ends_an_experiment_at_the_first_step_that_is_precise_enough(run):
    live = run.start(until={"slope": 0.5})  # the sd is 1 at first, and 0.447 after a step at 3
    assert not live.done
    live.tell(2.0, 3.0)
    assert live.done
    with pytest.raises(jidad.JidadError, match="as precise as"):
        live.ask()
    assert not run.start(live.history, until={"slope": 0.4}).done
    assert run.start(jidad.History([3, 3], [2, 2]), until={"slope": 0.5}).step == 3
    live.undo()
    assert not live.done
    for until, words in [({"slop": 1}, "Did you mean"), ({"slope": 0}, "positive"), (1, "dict")]:
        with pytest.raises(jidad.JidadError, match=words):
            run.start(until=until)


def test_a_data_frame_is_read_by_its_columns(run):
    frame = pd.DataFrame({"DV": [2.0, 9.0, 1.0], "ID": [1, 2, 1], "time": [3.0, 1.0, 2.75]})
    history = run.start(frame, columns={"DV": "level"}, subject=1).history
    assert np.column_stack(history).tolist() == [[3, 2], [2.75, 1]]
    with pytest.raises(jidad.JidadError, match="DataFrame: the header has no column level"):
        run.start(frame)
    with pytest.raises(jidad.JidadError, match=r"no subject 3\. Its subjects are 1, 2"):
        run.start(frame, columns={"DV": "level"}, subject=3)
    with pytest.raises(jidad.JidadError, match="a pandas DataFrame, or"):
        run.start({"time": [1], "level": [2]})


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_posteriors_match_the_closed_form_at_every_step(run, steps):
    history = jidad.History([2.4, 3.5][:steps], [2.0, 1.0][:steps])
    mean, sd = exact_posterior(*history)
    exact, live = stats.norm(mean, sd), run.start(history)

    corrected = live.posterior()
    error = sd / np.sqrt(corrected.effective_sample_size)
    assert corrected.effective_sample_size > 10_000
    assert corrected.mean()["slope"] == pytest.approx(mean, abs=4 * error)
    assert corrected.intervals(0.9)["slope"] == pytest.approx(exact.interval(0.9), abs=10 * error)
    np.testing.assert_allclose(
        corrected.log_prob([mean, 1.0]), exact.logpdf([mean, 1.0]), atol=0.03
    )
    assert stats.kstest(corrected.sample(jax.random.key(0), 1000), exact.cdf).pvalue > 1e-4

    learnt = live.posterior(correct=False)
    assert learnt.effective_sample_size is None
    assert learnt.mean()["slope"] == pytest.approx(mean, abs=0.4 * sd)
    assert learnt.log_prob(mean) == pytest.approx(exact.logpdf(mean), abs=0.3)


def test_a_run_is_calibrated_when_its_designs_are_moved(run):
    def move(key, design):
        return design * jax.random.uniform(key, minval=0.75, maxval=1.25)

    result = run.calibrate(experiments=400, steps=1, move=move, draws=500)
    assert not result.faults
    assert result.coverage()["slope"] == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / 400))
    assert jidad.plots.calibration(result).get_xlabel()


def test_calibration_does_not_pass_posteriors_that_do_not_exist():
    def log_likelihood(outcome, theta, design):
        return jnp.where(abs(outcome - theta - design) <= 1.1e-3, 0.0, -jnp.inf)

    def simulate(key, theta, design):
        return theta + design + jax.random.uniform(key, minval=-1e-3, maxval=1e-3)

    model = dataclasses.replace(bump, simulate=simulate, log_likelihood=log_likelihood)
    run = jidad.train(model, 1, steps=1, method="random", recipe=TINY, progress=False)
    with pytest.raises(jidad.JidadError, match="None of 20 draws can explain"):
        run.calibrate(experiments=20, draws=20)


def test_calibration_refuses_nan_and_percentages():
    with pytest.raises(jidad.JidadError, match="NaN"):
        jidad.Calibration.from_draws([[np.nan]], [[[0.0]]], ["x"])
    with pytest.raises(jidad.JidadError, match=r"such as 0\.9"):
        jidad.Calibration.from_draws([[1.0]], [[[0.0]]], ["x"]).coverage(90)


@pytest.mark.parametrize(
    ("shift", "scale", "fault"),
    [
        (0, 1, None),
        (0.3, 1, "biased high"),
        (-0.3, 1, "biased low"),
        (0, 0.7, "overconfident"),
        (0, 1.5, "underconfident"),
    ],
)
def test_calibration_catches_posteriors_that_are_wrong_on_purpose(shift, scale, fault):
    random = np.random.default_rng(0)
    truths, draws = random.normal(size=(2000, 1)), random.normal(shift, scale, (2000, 500, 1))
    assert jidad.Calibration.from_draws(truths, draws, ["x"]).faults.get("x") == fault
