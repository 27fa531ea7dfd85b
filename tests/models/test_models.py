import copy

import jax
import numpy as np
import pytest
from flax import nnx
from jax.flatten_util import ravel_pytree
from scipy import stats

import jidad
from jidad import models
from jidad.checks.trial import outcomes_and_gradients
from jidad.methods.catalogue import Settings, build_networks
from jidad.models.catalogue import make_built_in
from jidad.models.dosing import concentration
from jidad.problem.origins import origin_of
from toys import TINY

BUILT_IN = {
    "location": models.location_finding(sources=3, dimensions=1),
    "dosing": models.pharmacokinetic(),
    "sir": models.sir(),
    "pendulum": models.pendulum(),
    "discounting": models.temporal_discounting(),
}


@pytest.mark.parametrize("name", ["location", "dosing"])
def test_a_normal_prior_is_one_with_the_distrax_prior_that_it_stands_for(name):
    prior = copy.deepcopy(BUILT_IN[name].prior)
    draws, densities = prior.sample_and_log_prob(seed=0, sample_shape=(4, 2))  # by distrax
    np.testing.assert_array_equal(prior.sample(seed=0, sample_shape=(4, 2)), draws)
    np.testing.assert_allclose(prior.log_prob(draws), densities, atol=1e-5)


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_models_pass_the_check_that_a_users_would(name):
    assert jidad.check(BUILT_IN[name], 3).task.discrete == (name == "discounting")


@pytest.mark.parametrize("name", ["location", "dosing", "sir"])
def test_pathwise_gradients_match_finite_differences_with_the_same_noise(name):
    task, origin = copy.deepcopy(jidad.check(BUILT_IN[name], 3).task), origin_of(BUILT_IN[name])
    random = np.random.default_rng(0)
    with jax.enable_x64():  # JAX remembers an array's precision, hence the copies
        model, settings = (
            make_built_in(origin.name, origin.arguments),
            Settings(3, "idad", "nwj", TINY, 0),
        )
        graph, shapes = nnx.split(
            nnx.eval_shape(lambda: build_networks(jax.random.key(0), task, settings).policy)
        )
        weights, unravel = ravel_pytree(
            jax.tree.map(lambda x: random.normal(0, 0.2, x.shape), shapes)
        )
        direction = random.normal(size=weights.shape)

        def last_outcome(step, key):
            policy = nnx.merge(graph, unravel(weights + step * direction))
            policy.reader.encoder.initial = lambda: np.zeros(TINY.encoder.width)  # in 64 bits
            return jidad.rollout(key, model, policy, 3)[1].outcomes[-1]

        both = jax.jit(jax.vmap(jax.value_and_grad(last_outcome), (None, 0)))
        keys = jax.random.split(jax.random.key(1), 40)
        (above, _), (below, _), (_, slopes) = (
            jax.device_get(both(h, keys)) for h in (1e-4, -1e-4, 0.0)
        )
    assert np.count_nonzero(slopes) > 15  # an epidemic may be over by then
    # A few paths have a kink within the step, where SIR's counts are clamped.
    assert np.isclose(slopes, (above - below) / 2e-4, rtol=0.02, atol=0.01).mean() >= 0.9


def test_concentration_is_smooth_where_the_two_rates_meet():
    both = jax.jit(jax.value_and_grad(concentration))
    for absorption in (0.3, 0.3 + 1e-6, 0.3005, 1.0):
        k = np.array([absorption + 1e-9, 0.3])
        textbook = 20 * k[0] / (k[0] - k[1]) * (np.exp(-5 * k[1]) - np.exp(-5 * k[0]))
        value, gradient = both(np.array([absorption, 0.3, 20.0]), 5.0)
        assert value == pytest.approx(textbook, rel=1e-5)
        assert np.isfinite(gradient).all()


TIMES = [4.0, 15.0, 40.0]


def epidemics_in_numpy(beta, gamma, count):
    random = np.random.default_rng(0)
    susceptible, infected, seen = np.full(count, 498.0), np.full(count, 2.0), []
    for step in range(1, 4001):
        means = 0.01 * np.array([beta * susceptible * infected / 500, gamma * infected])
        infections, recoveries = means + np.sqrt(means) * random.standard_normal(means.shape)
        susceptible = np.clip(susceptible - infections, 0, 500)
        infected = np.clip(infected + infections - recoveries, 0, 500)
        if step / 100 in TIMES:
            seen.append(infected)
    return np.transpose(seen)


def epidemics(model, theta, count):
    keys = jax.random.split(jax.random.key(0), count)

    def path(key):
        def advance(state, inputs):
            return model.advance(inputs[0], np.array(theta), inputs[1], state)[::-1]

        return jax.lax.scan(
            advance, model.reset(key, np.array(theta)), (jax.random.split(key, 3), np.array(TIMES))
        )[1]

    return np.asarray(jax.jit(jax.vmap(path))(keys))


@pytest.mark.parametrize("fine", [False, True])
def test_sir_has_the_distribution_of_an_independent_fine_simulation(fine):
    model = BUILT_IN["sir"].refined if fine else BUILT_IN["sir"]
    ours = epidemics(model, [0.5, 0.1], 1000)
    assert stats.ks_2samp(ours, epidemics_in_numpy(0.5, 0.1, 2000)).pvalue.min() > 1e-4
    assert stats.ks_2samp(ours, epidemics_in_numpy(0.55, 0.1, 1000)).pvalue.min() < 1e-4


def test_sir_has_finite_gradients_at_extinction():
    keys, designs = jax.random.split(jax.random.key(0), 64), np.tile([30.0, 30.0, 99.0], (64, 1))
    outcomes, gradients = outcomes_and_gradients(
        BUILT_IN["sir"], keys, np.tile([0.05, 0.5], (64, 1)), designs, 1.0
    )
    assert (outcomes[:, -1] == 0).all()
    assert np.isfinite(gradients).all()
