"""Models unlike the built-in ones."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jidad
from toys import BEST_DESIGN, TINY, information, rollouts, simulate


@pytest.mark.slow
def test_a_sampler_prior_in_extreme_units_learns_as_much():
    model = jidad.Model(
        prior=lambda key: 1e-9 * jax.random.normal(key),
        simulate=lambda key, theta, design: 1e9 * simulate(key, 1e9 * theta, 1e9 * design),
        design_space=jidad.Box(0.0, 5e-9),
    )
    run = jidad.train(model, 2, steps=600, recipe=TINY, progress=False)
    truth = information(1e9 * rollouts(model, run.policy)[1].designs)
    assert truth > information([BEST_DESIGN] * 2) - 0.02
    estimate = run.evaluate(histories=1000, contrastive=500)
    assert estimate.estimator == "InfoNCE"
    assert estimate.lower == pytest.approx(truth - 0.03, abs=4 * estimate.lower_se + 0.03)


@pytest.mark.slow
def test_named_constrained_parameters_and_matrices_work_in_64_bits(tmp_path):
    def simulate(key, theta, design, total):
        signal = theta["rate"] * design @ theta["shares"][:2] + theta["limit"]
        noisy = signal + 0.1 * jax.random.cauchy(key, (2,))
        return jnp.stack([noisy, jnp.array([total, 7.0])]), total + noisy[0]

    with jax.enable_x64():
        parts = {
            "rate": distrax.Gamma(2.0, 1.0),
            "limit": distrax.Uniform(2.0, 5.0),
            "shares": distrax.Dirichlet(np.ones(3)),
        }
        model = jidad.StatefulModel(
            prior=distrax.Joint(parts),
            initial_state=lambda key, theta: 0,
            simulate=simulate,
            design_space=jidad.Box(np.zeros((2, 2)), 1.0),
        )
        run = jidad.train(model, 2, steps=150, recipe=TINY, out=tmp_path, progress=False)
        assert run.curve["bound"][-20:].mean() > 0.3
        live = jidad.load(tmp_path).start()
        assert live.ask().shape == (2, 2) and live.ask().dtype == np.float64
        live.tell([[4.0, 4.1], [0.0, 7.0]])
        posterior = live.posterior(draws=500)
        draws = jax.device_get(posterior.sample(jax.random.key(0), 500))
        table = pd.DataFrame(posterior.draws(jax.random.key(0), 500))
    assert draws["rate"].min() > 0 and 2 < draws["limit"].min() < draws["limit"].max() < 5
    np.testing.assert_allclose(draws["shares"].sum(axis=1), 1)
    assert (
        list(table) == list(posterior.mean()) == ["limit", "rate", "shares1", "shares2", "shares3"]
    )
    assert jidad.load(tmp_path).start().ask().dtype == np.float32
