"""The built-in `weibull`, beside the questplus package and PsychoPy's handler."""

import runpy

import jax
import numpy as np
import pytest

import jidad
from toys import TINY

INTENSITIES = np.arange(-40, 1) / 20
GRID = {
    "threshold": np.linspace(-1.99, -0.01, 100),
    "slope": np.linspace(2.25, 4.75, 6),
    "lower_asymptote": [0.5],
    "lapse_rate": np.linspace(0.005, 0.035, 4),
}
TRUTH = {"threshold": -1.2, "slope": 3.0, "lapse_rate": 0.02}


@pytest.mark.parametrize(("choices", "floor"), [(2, 0.5), (4, 0.25), (0, 0.03)])
def test_its_chances_are_those_of_questplus(choices, floor):
    theirs = pytest.importorskip("questplus.psychometric_function").weibull
    expected = np.ravel(theirs(intensity=INTENSITIES, lower_asymptote=floor, **TRUTH))
    model, theta = jidad.models.weibull(choices), TRUTH | {"lower_asymptote": 0.03}
    for outcome, chances in (True, expected), (False, 1 - expected):
        ours = np.exp(model.log_likelihood(outcome, theta, INTENSITIES))
        np.testing.assert_allclose(ours, chances, rtol=1e-4)
    draws = model.simulate(jax.random.key(0), theta, np.full(40_000, INTENSITIES[15]))
    assert draws.mean() == pytest.approx(expected[15], abs=0.01)


@pytest.fixture(scope="module")
def staircase(tmp_path_factory):
    with pytest.warns(jidad.JidadWarning, match="score-function"):
        run = jidad.train(jidad.models.weibull(), 12, steps=1500, recipe=TINY, progress=False)
    folder = run.export(tmp_path_factory.mktemp("lab"))
    return runpy.run_path(folder / "jidad_policy.py")["Staircase"]


def answer(intensity):
    return "Yes" if intensity > TRUTH["threshold"] - 0.1 else "No"


@pytest.mark.slow
def test_a_staircase_ends_where_questplus_does(staircase):
    questplus = pytest.importorskip("questplus")
    grid = {f"{name}s": values for name, values in GRID.items()}
    theirs = questplus.QuestPlusWeibull(intensities=INTENSITIES, **grid)
    for intensity in (ours := staircase()):
        ours.addResponse(answer(intensity))
        theirs.update(intensity=intensity, response=answer(intensity))
    expected = theirs.param_estimate["threshold"]
    assert ours.paramEstimate["threshold"] == pytest.approx(expected, abs=0.15)


@pytest.mark.slow
def test_a_staircase_counts_trials_as_psychopys_handler_does(request):
    data = pytest.importorskip("psychopy.data")
    ours = request.getfixturevalue("staircase")()
    theirs = data.QuestPlusHandler(12, INTENSITIES, *GRID.values())
    for intensity, _ in zip(ours, theirs, strict=True):
        assert ours.thisTrialN == theirs.thisTrialN
        assert len(ours.intensities) == len(theirs.intensities)
        for handler in (ours, theirs) if ours.thisTrialN % 5 else ():
            handler.addResponse(answer(intensity), intensity)
    assert ours.finished and theirs.finished and ours.data == theirs.data
    fixed = {"lowerAsymptote"}
    assert set(theirs.paramEstimate) - set(ours.paramEstimate) == fixed
