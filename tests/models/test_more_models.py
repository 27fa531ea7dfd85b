import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jidad
from jidad import models
from jidad.models.baskets import EDGE, response
from jidad.models.catalogue import make_built_in
from jidad.models.predation import log_odds_eaten
from jidad.problem.origins import origin_of

COUNT = 20_000


def outcomes(model, theta, design):
    def one(key):
        return model.advance(key, theta, jax.numpy.asarray(design, float), None)[0]

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), COUNT)))


def log_likelihoods(model, seen, theta, design):
    each = jax.jit(jax.vmap(model.outcome_log_likelihood, (0, None, None)))
    return np.asarray(each(np.asarray(seen), theta, np.asarray(design, float)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["psychometric", "prey-population", "ces"])
def test_they_pass_the_trial_run_with_a_density_and_no_guessed_support(name):
    model = make_built_in(name, {})
    assert not any(block.guessed for block in jidad.check(model, 3).task.coordinates.blocks)
    assert {"density", "likelihood"} <= model.offers


def test_the_psychometric_function_follows_its_formula_without_overflow():
    model, theta = models.psychometric(), np.array([-3.0, 0.1, 0.3, 0.2])
    for intensity in (-5.0, -3.0, 5.0):
        yes = 0.06 + 0.8 * (1 - np.exp(-(10 ** ((intensity + 3) / 0.1))))
        found = log_likelihoods(model, [True, False], theta, intensity)
        np.testing.assert_allclose(np.exp(found), [yes, 1 - yes], rtol=1e-5)


@pytest.mark.parametrize(
    ("attack", "handling", "prey"), [(0.01, 0.1, 3), (5, 0.16, 300), (9, 50, 300)]
)
def test_the_share_of_prey_eaten_solves_the_differential_equation(attack, handling, prey):
    def rate(_, left):
        return -attack * left**2 / (1 + attack * handling * left**2)

    left = integrate.solve_ivp(rate, (0, 24), [prey], rtol=1e-10, atol=1e-10).y[0, -1]
    found = jax.jit(log_odds_eaten)(np.array([attack, handling], float), float(prey))
    assert found == pytest.approx(np.log((prey - left) / left), abs=1e-4)


@pytest.mark.parametrize("prey", [pytest.param(4, marks=pytest.mark.slow), 300])
def test_the_number_eaten_is_binomial(prey):
    model, theta = models.prey_population(), np.array([0.01, 0.16])
    exact = stats.binom(prey, special.expit(float(log_odds_eaten(theta, float(prey)))))
    counts = np.arange(302)
    below = np.cumsum(np.bincount(outcomes(model, theta, prey), minlength=302)) / COUNT
    assert abs(below - exact.cdf(counts)).max() < 2.3 / np.sqrt(COUNT)
    found = log_likelihoods(model, counts, theta, prey)
    np.testing.assert_allclose(found, exact.logpmf(counts), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [-15.2, 2.0, 15.2])
def test_ces_preferences_are_censored_as_often_as_the_likelihood_says(mean):
    baskets, alpha = np.array([[60.0, 20, 5], [10, 30, 8]]), np.array([0.5, 0.3, 0.2])
    baskets = baskets[:: int(np.sign(mean))]
    first, second = (baskets**0.01 @ alpha) ** 100
    theta = {"rho": 0.01, "alpha": alpha, "u": mean / (first - second)}
    exact = stats.norm(mean, 0.005 * theta["u"] * (1 + np.linalg.norm(baskets[0] - baskets[1])))
    assert response(theta, baskets) == pytest.approx((mean, exact.std()), rel=1e-4)
    model, limits = models.ces(), np.array([EDGE, 1 - EDGE])
    tails = np.array([exact.logcdf(special.logit(EDGE)), exact.logsf(-special.logit(EDGE))])
    np.testing.assert_allclose(log_likelihoods(model, limits, theta, baskets), tails, rtol=1e-3)
    shares = (outcomes(model, theta, baskets)[:, None] == limits).mean(axis=0)
    np.testing.assert_allclose(shares, np.exp(tails), atol=2.3 / np.sqrt(COUNT))


def test_ordered_times_are_recorded_only_when_asked_for():
    assert origin_of(models.pharmacokinetic()).arguments == {}
    origin = origin_of(models.pharmacokinetic(ordered=True))
    rebuilt = make_built_in(origin.name, origin.arguments)
    assert rebuilt.design_space == jidad.IncreasingTimes(0, 24, gap=0.25)
