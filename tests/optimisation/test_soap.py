"""SOAP, against NumPy's eigenvectors and a problem whose answer is known."""

import jax
import numpy as np
import optax

from jidad.optimisation.optimisers import tiled_soap
from jidad.optimisation.soap import scale_by_soap


def rotation(random, size):
    return np.linalg.qr(random.normal(size=(size, size)))[0]


def test_the_axes_become_eigenvectors_and_stay_orthonormal_where_there_is_no_gradient():
    random, soap = np.random.default_rng(0), scale_by_soap(period=1)
    left, right, gradient = rotation(random, 4), rotation(random, 4), np.zeros((2, 8, 8), "f")
    gradient[0, :4, :4] = left * [8, 4, 2, 1] @ right.T  # the rest is padding
    state, update = soap.init(gradient), jax.jit(soap.update)
    for _ in range(30):
        step, state = update(gradient, state)
    np.testing.assert_allclose(state.axes @ state.axes.mT - np.eye(8), 0, atol=1e-5)
    for axes, vectors in zip(state.axes[:, 0, :4, :4], (left, right), strict=True):
        np.testing.assert_allclose(abs(axes @ vectors), np.eye(4), atol=1e-3)
    assert not step[1].any()


def test_it_solves_a_regression_on_correlated_inputs_that_adam_is_slow_on():
    random = np.random.default_rng(0)
    mixing = rotation(random, 12) * np.logspace(0, -2, 12) @ rotation(random, 12)
    truth = random.normal(0, 0.3, (12, 20))  # two tiles, one of them padded

    def error_after(scaling):
        optimiser = optax.chain(scaling, optax.scale_by_schedule(lambda n: (n / 600 - 1) / 50))

        def advance(carry, key):
            params, state = carry
            inputs = jax.random.normal(key, (32, 12)) @ mixing
            gradient = inputs.T @ inputs @ (params["kernel"] - truth) / 32
            updates, state = optimiser.update({"kernel": gradient}, state)
            return (optax.apply_updates(params, updates), state), None

        params, keys = {"kernel": np.zeros((12, 20), "f")}, jax.random.split(jax.random.key(0), 600)
        (params, _), _ = jax.lax.scan(advance, (params, optimiser.init(params)), keys)
        return np.linalg.norm(params["kernel"] - truth) / np.linalg.norm(truth)

    assert error_after(tiled_soap(12)) < 0.02
    assert error_after(optax.scale_by_adam()) > 0.1
