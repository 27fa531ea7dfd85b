"""Beliefs on a model's own likelihood, where the posterior is known in closed form."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jidad
from jidad.beliefs import judging, sampling
from jidad.beliefs.information import information
from jidad.rollouts.scan import trajectory

NOISE, HORIZON = 0.005, 16
line = jidad.Model(
    prior=distrax.MultivariateNormalDiag(jnp.zeros(2), jnp.ones(2)),
    simulate=lambda key, theta, x: theta[0] + theta[1] * x + NOISE * jax.random.normal(key),
    log_likelihood=lambda y, theta, x: -(((y - theta[0] - theta[1] * x) / NOISE) ** 2) / 2,
    design_space=jidad.Box(-1.0, 1.0),
)


@pytest.fixture(scope="module")
def played():
    """An experiment that holds 13 nats, twice what draws that never moved could."""
    policy = jidad.train(line, HORIZON, method="greedy", progress=False).policy
    play = jax.jit(lambda key: trajectory(key, line, policy, HORIZON))
    path = play(jax.random.key(3))
    rows = np.vander(np.asarray(path.history.designs, float), 2, increasing=True)
    covariance = np.linalg.inv(np.eye(2) + rows.T @ rows / NOISE**2)
    return policy, path, covariance @ rows.T @ path.history.outcomes / NOISE**2, covariance


def assert_exact(policy, z, log_weights, mean, covariance):
    thetas, weights = jax.vmap(policy.task.coordinates.decode, 1)(z), jax.nn.softmax(log_weights)
    sd = np.sqrt(np.diag(covariance))
    assert 1 / np.sum(weights**2) > 200
    np.testing.assert_allclose((weights @ thetas - mean) / sd, 0, atol=0.3)
    np.testing.assert_allclose(np.sqrt(weights @ (thetas - mean) ** 2), sd, rtol=0.2)


def test_draws_move_to_follow_a_posterior_that_none_of_them_was_near(played):
    policy, path, mean, covariance = played
    assert_exact(policy, *path.memory.state.draws[::2], mean, covariance)


def test_the_designs_are_nearly_the_best_there_are(played):
    best = np.log1p(HORIZON / NOISE**2)  # half of them at each end
    assert -np.linalg.slogdet(played[3])[1] / 2 > best - 0.2


def test_weak_signals_are_ranked_by_their_size_and_not_by_the_luck_of_a_few_outcomes(played):
    policy, random = played[0], np.random.default_rng(0)
    likelihood, designs = policy.belief_likelihood, jnp.linspace(-1, 1, 21)
    thetas = NOISE / 2 * random.normal(size=(256, 2)) * [0.5, 1]
    draws = jax.vmap(policy.task.coordinates.encode)(thetas).T
    judge = jax.jit(lambda noise: information(likelihood.predictive(draws, designs, noise), None))
    exact = np.log1p(np.var(thetas[:, :1] + thetas[:, 1:] * designs, axis=0) / NOISE**2) / 2
    ratios = np.array([judge(noise) / exact for noise in policy.search.noise[...]])
    assert ratios.mean() == pytest.approx(1, abs=0.12)
    assert np.log(ratios).std(axis=1).mean() < 0.06


def test_a_whole_history_gives_the_same_posterior_and_the_judge_its_information(played):
    policy, path, mean, covariance = played
    observed = sampling.Observed(path.history, np.int32(HORIZON), None)
    z = policy.task.coordinates.encode(path.theta)

    def both(likelihood):
        return sampling.closed_in(likelihood, observed), judging.marks(likelihood, observed, z, z)

    drawn, marks = jax.jit(both)(policy.belief_likelihood)
    assert_exact(policy, drawn.z, drawn.log_weights, mean, covariance)
    divergence = (mean @ mean - 2 - np.linalg.slogdet(covariance)[1]) / 2
    assert marks.expected[0] == pytest.approx(divergence, abs=0.25)
    # A power of 0.4 leaves each of the two variances 2.5 times as large.
    assert marks.expected[1] == pytest.approx(divergence + np.log(0.4), abs=0.25)
    assert marks.spread == pytest.approx(1, abs=0.4)


@pytest.mark.slow
def test_a_saved_run_takes_its_model_back_and_notices_a_slip(tmp_path):
    jidad.train(line, 4, method="greedy", out=tmp_path, progress=False)
    with pytest.raises(jidad.JidadError, match="model="):
        jidad.load(tmp_path).start()
    live = jidad.load(tmp_path, line).start(jidad.History([-1.0, 1.0, 0.0], [0.2, 1.0, None]))
    assert list(live.posterior().mean().values()) == pytest.approx([0.6, 0.4], abs=NOISE / 4)
    assert [live.outliers(reading, 0.0) for reading in (0.61, 0.7)] == [[], ["outcome"]]
