"""Black boxes through the whole product."""

import dataclasses
import signal

import numpy as np
import pytest
import scipy.stats

import jidad
from jidad.training import loop
from toys import TINY, bump, exact_posterior, gain, information, rollouts

CALLS = []


def simulate(rng, theta, design):
    CALLS.append(design)
    return rng.normal(gain(design, np) * theta)


box = jidad.BlackBox(prior=scipy.stats.norm(), simulate=simulate, design_space=bump.design_space)
OPTIONS = {"steps": 600, "simulations": 3001, "recipe": TINY, "progress": False}


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (box, {"simulations": 50}, "Allow 80 simulations"),
        (box, {"workers": 0}, "workers must be"),
        (box, {"method": "dad"}, "needs a likelihood"),
        (box, {"target": ["nothing"]}, "Unknown target"),
        (bump, {"simulations": 1000}, "for a jidad.BlackBox"),
    ],
)
def test_what_cannot_work_is_refused_before_any_call(model, options, words):
    CALLS.clear()
    with pytest.raises(jidad.JidadError, match=words):
        jidad.train(model, 2, progress=False, **options)
    assert not CALLS


@pytest.mark.slow
def test_a_capped_run_is_stopped_resumed_saved_evaluated_and_calibrated(tmp_path, monkeypatch):
    def stop_halfway(self):
        if self.supervisor.progress.steps == 301:
            signal.raise_signal(signal.SIGINT)
        return ""

    CALLS.clear()
    monkeypatch.setattr(loop.Loop, "_status", stop_halfway)
    with pytest.raises(jidad.Interrupted):
        jidad.train(box, 2, out=tmp_path, **OPTIONS)
    monkeypatch.undo()
    run = jidad.train(box, 2, out=tmp_path, resume=True, **OPTIONS)
    assert run.simulations == len(CALLS) == 3000 and "emulator" in run.approach
    truth = information(rollouts(bump, run.policy)[1].designs)
    assert truth > information([3.0, 3.0]) - 0.05

    CALLS.clear()
    wider = dataclasses.replace(box, design_space=jidad.Box(0, 9))
    with pytest.raises(jidad.JidadError, match="model has changed"):
        jidad.train(wider, 2, out=tmp_path, resume=True, **OPTIONS)
    assert jidad.load(tmp_path).start().ask() == run.start().ask()
    again = jidad.load(tmp_path, box)
    assert not CALLS
    estimate = again.evaluate(simulations=2001, contrastive=1000)
    assert len(CALLS) == 2000 and estimate.histories == 1000 and estimate.upper is None
    assert estimate.lower == pytest.approx(truth, abs=4 * estimate.lower_se + 0.03)
    coverage = again.calibrate(simulations=1000, draws=200).coverage()["theta"]
    assert coverage == pytest.approx(0.9, abs=4 * 0.3 / 500**0.5) and len(CALLS) == 3000
    history = jidad.History([3.0, 3.0], [2.0, 1.0])
    posterior, (mean, sd) = again.start(history).posterior(), exact_posterior(*history)
    assert posterior.mean()["theta"] == pytest.approx(mean, abs=0.3 * sd)
    assert posterior.sd()["theta"] == pytest.approx(sd, rel=0.15)
    (points,) = jidad.plots.designs(again, {"steep": 2.0}).lines[1:]
    assert abs(points.get_xdata() - 3).max() < 0.6 and len(CALLS) == 3002
    jidad.plots.predictive(again, jidad.History([3.0], [2.0]), draws=20)
    assert len(CALLS) == 3022


@pytest.mark.slow
def test_a_stateful_simulator_of_counts_gets_a_policy_that_uses_its_state():
    def deplete(rng, theta, design, stock):
        caught = rng.binomial(stock, design * scipy.special.expit(theta))
        return caught, stock - caught

    model = dataclasses.replace(
        box,
        simulate=deplete,
        initial_state=lambda rng, theta: np.full(len(theta), 40),
        design_space=jidad.Box(0.0, 1.0),
        batched=True,
    )
    run = jidad.train(model, 2, **OPTIONS | {"simulations": 8000, "steps": 1000})
    assert run.start().ask() > 0.8
    assert run.calibrate(simulations=4000, draws=200).coverage()["theta"] == pytest.approx(
        0.9, abs=0.04
    )


@pytest.mark.slow
def test_an_emulator_that_fits_badly_is_reported():
    calls = []

    def drifting(rng, theta, design):
        calls.append(1)
        return rng.normal(gain(design, np) * theta + 3 * (len(calls) > 2400))

    with pytest.warns(jidad.JidadWarning, match="fits outcome badly"):
        jidad.train(dataclasses.replace(box, simulate=drifting), 2, **OPTIONS | {"steps": 50})
