"""The bounds, on y = theta + noise with Gaussian theta and noise."""

import math

import jax
import numpy as np
import pytest
from scipy.stats import norm

from jidad import JidadError, bounds
from toys import mean_and_error

NOISE = 0.5
TRUTH = math.log1p(NOISE**-2) / 2
POSTERIOR_SD = (1 + NOISE**-2) ** -0.5


@pytest.fixture(autouse=True)
def strict_shapes():
    with jax.numpy_rank_promotion("raise"):
        yield


def draw(batches, rows, columns):
    """Log-likelihoods, and the optimal NWJ critic, for independent batches."""
    random = np.random.default_rng(0)
    theta = random.normal(size=(batches, 1, columns))
    y = theta[:, 0, :rows, None] + NOISE * random.normal(size=(batches, rows, 1))
    scores = norm.logpdf(y, theta, NOISE)
    return scores, 1 + scores - norm.logpdf(y, 0, math.hypot(1, NOISE))


def estimate(bound, scores):
    return mean_and_error(np.mean(jax.jit(jax.vmap(bound))(scores), axis=1))


@pytest.mark.parametrize(
    ("bound", "side"), [(bounds.infonce, -1), (bounds.spce, -1), (bounds.snmc, 1)]
)
def test_contrastive_bounds_lie_on_their_side_and_close_in(bound, side):
    loose, error = estimate(bound, draw(4000, 2, 4)[0])
    assert side * (loose - TRUTH) > 4 * error
    tight, error = estimate(bound, draw(200, 20, 1000)[0])
    assert tight == pytest.approx(TRUTH, abs=4 * error)


def test_nwj_is_exact_with_the_optimal_critic_and_lower_with_another():
    _, optimal = draw(2000, 8, 16)
    value, error = estimate(bounds.nwj, optimal)
    assert value == pytest.approx(TRUTH, abs=4 * error)
    value, error = estimate(bounds.nwj, optimal - 1)
    assert value == pytest.approx(TRUTH - math.exp(-1), abs=4 * error)


def adaptive(draws, widening):
    random = np.random.default_rng(1)
    theta = random.normal(size=(20_000, 1))
    y = theta + NOISE * random.normal(size=theta.shape)
    proposal = norm(y / (1 + NOISE**2), widening * POSTERIOR_SD)
    thetas = np.hstack([theta, proposal.rvs((len(y), draws), random)])
    return norm.logpdf(y, thetas, NOISE), norm.logpdf(thetas), proposal.logpdf(thetas), y


@pytest.mark.parametrize("draws", [0, 1, 7])
def test_slace_is_exact_for_any_count_given_the_posterior_and_optimal_critic(draws):
    scores, log_prior, log_posterior, y = adaptive(draws, 1.0)
    values = bounds.slace(scores + np.sin(y), log_prior, log_posterior)
    np.testing.assert_allclose(values, (log_posterior - log_prior)[:, 0], atol=1e-4)
    value, error = mean_and_error(values)
    assert value == pytest.approx(TRUTH, abs=4 * error)


def test_slace_is_infonce_when_the_proposal_is_the_prior():
    random = np.random.default_rng(2)
    scores, log_prior = random.normal(size=(2, 5, 9))
    true_first = np.array([np.roll(row, -i) for i, row in enumerate(scores)])
    np.testing.assert_allclose(
        bounds.slace(true_first, log_prior, log_prior), bounds.infonce(scores), atol=1e-5
    )


def test_sace_and_its_twin_bracket_the_truth_under_a_poor_proposal():
    *parts, _ = adaptive(2, 3.0)
    lower, error = mean_and_error(bounds.sace(*parts))
    assert lower < TRUTH - 4 * error
    upper, error = mean_and_error(bounds.sace_upper(*parts))
    assert upper > TRUTH + 4 * error


@pytest.mark.parametrize("widening", [1.0, 2.0])
def test_barber_agakov_falls_short_by_the_divergence_from_the_posterior(widening):
    _, log_prior, log_proposal, _ = adaptive(0, widening)
    value, error = mean_and_error(bounds.barber_agakov(log_proposal[:, 0], log_prior[:, 0]))
    divergence = math.log(widening) + (widening**-2 - 1) / 2
    assert value == pytest.approx(TRUTH - divergence, abs=4 * error)


@pytest.mark.parametrize("bound", [bounds.infonce, bounds.snmc, bounds.nwj])
def test_extreme_scores_give_finite_values_and_gradients(bound):
    scores = np.where(np.eye(3, 5), 1e4, -1e4)
    value, gradient = jax.jit(jax.value_and_grad(lambda s: bound(s).sum()))(scores)
    assert np.isfinite(value) and np.isfinite(gradient).all()


def test_infonce_saturates_at_the_log_of_its_columns():
    np.testing.assert_allclose(bounds.infonce(1e3 * np.eye(3, 5)), math.log(5), rtol=1e-6)


@pytest.mark.parametrize("shape", [(5, 3), (4,), (2, 2, 2)])
def test_scores_of_the_wrong_shape_are_refused(shape):
    with pytest.raises(JidadError, match="at least as many columns"):
        bounds.infonce(np.zeros(shape))
