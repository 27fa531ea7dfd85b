"""The emulator's distribution, against what its own draws do."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from jidad.emulation.density import Density, Elements
from toys import mean_and_error, with_random_weights

REAL, COUNT = (0, 8, 0, 0.2, -math.inf, math.inf, 0), (0, 2, 1, 0.5, 0, 6, 1)
INPUTS, KEYS = jnp.array([0.3, -0.2]), jax.random.split(jax.random.key(0), 100_000)


def density(row, values=()):
    layout = Elements((tuple(map(float, row)),), (values,))
    return with_random_weights(lambda: Density(2, 4, layout, rngs=nnx.Rngs(0)))


@pytest.mark.parametrize("values", [(), (0.0, 2.0, 5.0)])
def test_censored_counts_and_labels_are_drawn_as_often_as_they_are_said_to_be(values):
    network, grid = density(COUNT, values), np.array(values or range(7), float)
    draws = jax.jit(jax.vmap(network.sample, (0, None)))(KEYS, INPUTS)
    claimed = jnp.exp(jax.jit(jax.vmap(network.log_prob, (None, 0)))(INPUTS, grid[:, None]))
    shares, errors = mean_and_error(draws == grid)
    assert claimed.sum() == pytest.approx(1, abs=1e-3)
    assert (abs(shares - claimed) < 4 * errors + 1e-3).all()


def test_the_gradient_of_a_draw_is_that_of_the_mixtures_expectation():
    network = density(REAL)
    views = np.linspace(-30, 30, 60_001)
    grid = 8 * np.sinh(0.2 * views)

    def exact(inputs):
        logs = jax.vmap(network.log_prob, (None, 0))(inputs, grid[:, None])
        return jnp.sum(jnp.exp(logs) * jnp.tanh(grid / 3)) * 1e-3

    drawn = jax.grad(lambda inputs, key: jnp.tanh(network.sample(key, inputs)[0] / 3))
    slope, error = mean_and_error(jax.jit(jax.vmap(drawn, (None, 0)))(INPUTS, KEYS))
    truth = jax.jit(jax.grad(exact))(INPUTS)
    assert (abs(slope - truth) < 4 * error + 0.01 * abs(truth)).all()
    assert (abs(truth) > 20 * error).any()
