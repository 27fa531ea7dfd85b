"""Mixtures that are fitted to weighted draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jidad.emulation import gaussians

COUNT = 8192
RANDOM = np.random.default_rng(0)
COVARIANCE = np.array([[1.0, 0.99, 0.2], [0.99, 1.0, 0.2], [0.2, 0.2, 4.0]])
fit = jax.jit(gaussians.fit_gaussians, static_argnums=(2, 3, 4))


def test_one_component_is_the_weighted_normal_and_its_draws_follow_it():
    z = RANDOM.multivariate_normal([0, 0, 0], COVARIANCE, COUNT).T
    z = np.vstack([z, RANDOM.choice(3, COUNT, p=[0.7, 0.2, 0.1])]).astype("f")
    weights = jax.nn.softmax(z[2] / 4)  # which moves the mean by a quarter of a column
    fitted = fit(z, weights, (3,), 1, 1)
    law = stats.multivariate_normal(COVARIANCE[2] / 4, COVARIANCE)
    exact = law.logpdf(z[:3].T) + np.log([0.7, 0.2, 0.1])[z[3].astype(int)]
    assert np.mean(abs(jax.jit(fitted.log_probs)(z) - exact)) < 0.1
    drawn = np.asarray(jax.jit(fitted.sample)(RANDOM.normal(size=(5, COUNT)).astype("f")))
    np.testing.assert_allclose(np.cov(drawn[:3]), COVARIANCE, atol=0.1, rtol=0.1)
    assert np.mean(drawn[3] == 0) == pytest.approx(0.7, abs=0.03)


def test_a_narrow_mode_keeps_its_width_beside_a_distant_one():
    z = 1e-3 * RANDOM.normal(size=(1, COUNT)) + (np.arange(COUNT) > 0.8 * COUNT)
    fitted = fit(z.astype("f"), jnp.full(COUNT, 1 / COUNT), (), 8, 8)
    exact = np.log(0.8 * stats.norm.pdf(z[0], 0, 1e-3) + 0.2 * stats.norm.pdf(z[0], 1, 1e-3))
    assert np.mean(exact - jax.jit(fitted.log_probs)(z.astype("f"))) == pytest.approx(0, abs=0.05)


def test_weights_are_flattened_only_if_too_few_draws_carry_them():
    logs = jnp.asarray(RANDOM.normal(size=1000), "f")
    assert gaussians.tempered(logs, 50)[1] == 1
    weights, power = gaussians.tempered(100 * logs, 50)
    assert power < 0.05
    assert 50 <= 1 / np.sum(weights**2) < 600
