"""The pure pair, and the gradients of the built-in objectives."""

import dataclasses
import itertools
import types

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jidad
from jidad.gradients import returns
from jidad.methods.bounds import SLACE
from jidad.methods.gradients import Credit, ScoreFunction
from jidad.networks import Mixture, Policy
from jidad.rollouts.scan import trajectory
from toys import TINY, mean_and_error


class Point(nnx.Module):
    def __init__(self):
        self.x = nnx.Param(jnp.zeros(()))


def noisy_hill(point, key):
    return -((point.x[...] - 2 + 0.1 * jax.random.normal(key)) ** 2)


ADAM = optax.adam(0.05)


def test_steps_climb_alike_however_they_are_grouped_and_compile_once(compilations):
    start = jidad.init(jax.random.key(0), Point(), ADAM)
    whole, info = jidad.step(start, noisy_hill, ADAM, 300, 1.0)
    assert compilations
    compilations.clear()
    parts = start
    for count in (1, 99, 200):
        parts, _ = jidad.step(parts, noisy_hill, ADAM, count, 1.0)
    still, _ = jidad.step(start, noisy_hill, ADAM, 5, 0.0)
    assert not compilations
    assert info.steps == 300 and still.networks.x[...] == 0
    assert parts.networks.x[...] == whole.networks.x[...] == pytest.approx(2, abs=0.2)


def test_a_step_that_is_not_finite_is_never_applied():
    def cliff(point, key):
        return point.x[...] + 0 * jnp.log(1 - point.x[...])

    state, info = jidad.step(jidad.init(jax.random.key(0), Point(), ADAM), cliff, ADAM, 100)
    assert not info.finite and info.steps == state.count < 100
    assert np.isfinite(state.networks.x[...])


@pytest.mark.parametrize(("slope", "steps"), [(1e25, 3), (np.inf, 0)])
def test_a_huge_gradient_is_followed_unless_it_is_infinite(slope, steps):
    def steep(point, key):
        return slope * (1 + jax.random.uniform(key)) * point.x[...], point.x[...]

    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(0.1))
    start = jidad.init(jax.random.key(0), Point(), optimiser)
    state, info = jidad.step(start, steep, optimiser, 3)
    assert info.steps == steps and state.networks.x[...] == pytest.approx(0.1 * steps)


def chance(theta, design):
    return jax.nn.sigmoid(2 * design * theta + design)


coin = jidad.Model(
    prior=distrax.Normal(0.0, 1.0),
    simulate=lambda key, theta, design: jax.random.bernoulli(key, chance(theta, design)),
    design_space=jidad.Unbounded(),
    log_likelihood=lambda y, theta, d: jax.nn.log_sigmoid((2 * y - 1) * (2 * d * theta + d)),
)


class Rule(Policy):
    """The first design is weights[0]; the second depends on it and on its outcome."""

    def __init__(self, task, weights):
        self.task, self.weights = task, nnx.data(weights)

    def start(self, key):
        return super().start(key)._replace(state=self.weights[0])

    def design(self, memory):
        return memory.state

    def observe(self, memory, design, outcome):
        return memory.after(design, design * jnp.where(outcome, self.weights[1], self.weights[2]))


@pytest.mark.parametrize("baseline", [False, True])
def test_the_score_function_gradient_matches_exact_enumeration(baseline):
    task, weights = jidad.check(coin, 2).task, np.array([0.7, 1.5, -0.5])
    nodes, masses = np.polynomial.hermite_e.hermegauss(40)

    def value(theta, history):
        return jnp.sum(history.outcomes * history.designs) * theta + history.outcomes[1]

    def exact(weights):
        total = 0
        for outcomes in itertools.product([0, 1], repeat=2):
            history = jidad.History(
                weights[0] * jnp.array([1, weights[2 - outcomes[0]]]), jnp.array(outcomes)
            )
            odds = jnp.exp(jax.vmap(coin.log_likelihood_terms, (None, 0))(history, nodes).sum(1))
            total += jnp.sum(
                masses / masses.sum() * odds * jax.vmap(value, (0, None))(nodes, history)
            )
        return total

    def surrogates(weights, key):
        batch = jax.vmap(lambda k: trajectory(k, coin, Rule(task, weights), 2))(
            jax.random.split(key, 4)
        )
        values = jax.vmap(value)(batch.theta, batch.history)
        known = batch.theta[:, None] * batch.history.designs
        credit = Credit(values, returns(values, known) if baseline else values[:, None])
        return values.mean() + jnp.array([ScoreFunction().surrogate(coin, batch, credit, None), 0])

    keys = jax.random.split(jax.random.key(0), 20_000)
    (whole, pathwise), (error, _) = mean_and_error(
        jax.jit(jax.vmap(jax.jacfwd(surrogates), (None, 0)))(weights, keys)
    )
    truth = np.asarray(jax.jit(jax.jacfwd(exact))(weights))
    assert (abs(whole - truth) < 4 * error).all()
    assert (abs(pathwise - truth) > 10 * error).any()


def test_the_slace_gradient_for_the_proposal_matches_finite_differences():
    recipe = dataclasses.replace(TINY, proposals=2)
    networks = types.SimpleNamespace(critic=lambda _, z: -2 * (z.T - 0.5) ** 2)
    batch = types.SimpleNamespace(recipe=recipe, log_priors=lambda z: -(z[:, 0] ** 2) / 2)

    def slace(settings, key):
        logit, mean, log_precision = settings
        means, precisions = jnp.array([[mean, -1.0]]), jnp.array([[log_precision, 0.0]])
        weights = jax.nn.log_softmax(jnp.array([logit, 0.0]))
        proposal = Mixture(weights, means, precisions, jnp.zeros((0, 1, 2)), ((0,),))
        return SLACE().score_one(networks, batch, key, jnp.zeros(1), proposal, jnp.array([0.4]))

    keys, settings = jax.random.split(jax.random.key(0), 100_000), np.array([0.2, 1.0, 0.3])
    both = jax.jit(jax.vmap(jax.grad(slace, has_aux=True), (None, 0)))
    gradient, error = mean_and_error(both(settings, keys)[0])
    for index, step in enumerate(0.05 * np.eye(3)):
        slope, slope_error = mean_and_error(
            (both(settings + step, keys)[1] - both(settings - step, keys)[1]) / 0.1
        )
        assert gradient[index] == pytest.approx(slope, abs=4 * np.hypot(error[index], slope_error))
