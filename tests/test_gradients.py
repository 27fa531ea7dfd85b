"""The public gradient estimators and objective, and a rollout of a plain function."""

import dataclasses
import warnings

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from scipy import stats

import jidad
from jidad import gradients
from jidad.networks import Policy
from jidad.rollouts.clipping import clip_outliers
from toys import TINY, bump, gain, mean_and_error

KEY = jax.random.key(0)
coin = jidad.Model(
    prior=distrax.Normal(0.0, 1.0),
    simulate=lambda key, theta, design: jax.random.normal(key) < theta + design,
    log_likelihood=lambda yes, theta, design: jax.scipy.special.log_ndtr(
        (2 * yes - 1) * (theta + design)
    ),
    design_space=jidad.Unbounded(),
)
listed = dataclasses.replace(bump, design_space=jidad.Choice([0.0, 1.0, 2.0, 3.0, 4.0, 5.0]))


def slope(estimator, model, value, at, **options):
    def surrogate(design, key):
        return estimator(key, model, lambda history: design, 1, value, batch=64, **options)[0]

    keys = jax.random.split(KEY, 1000)
    return mean_and_error(jax.jit(jax.vmap(jax.grad(surrogate), (None, 0)))(at, keys))


@pytest.mark.parametrize(
    ("estimator", "variance"), [(gradients.score_function, 2), (gradients.policy_gradient, 2.09)]
)
def test_the_slope_of_the_chance_of_yes_is_the_closed_forms(estimator, variance):
    found, error = slope(estimator, coin, lambda theta, history: history.outcomes[:, 0], 0.5)
    assert error < 0.01
    assert found == pytest.approx(stats.norm.pdf(0.5, scale=variance**0.5), abs=4 * error)


@pytest.mark.parametrize("estimator", [gradients.pathwise, gradients.score_function])
def test_smooth_outcomes_have_one_slope_by_either_estimator(estimator):
    found, error = slope(
        estimator, bump, lambda theta, history: theta * history.outcomes[:, 0], 2.0
    )
    assert found == pytest.approx(jax.grad(gain)(2.0), abs=4 * error)


def test_a_value_that_is_a_mean_or_a_model_with_no_likelihood_is_refused():
    given = lambda history: 0.0, 1, lambda theta, history: theta.mean()
    with pytest.raises(jidad.JidadError, match="not their mean"):
        gradients.pathwise(KEY, bump, *given)
    with pytest.raises(jidad.JidadError, match="needs a likelihood"):
        gradients.score_function(KEY, dataclasses.replace(coin, log_likelihood=None), *given)


class Constant(Policy):
    def __init__(self, task, design):
        self.task, self.level = task, nnx.Param(jnp.asarray(design))

    def design(self, memory):
        return self.task.design_space.nearest(self.level[...], memory.previous)


as_floats = dataclasses.replace(coin, simulate=lambda *given: 1.0 * coin.simulate(*given))


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize(
    ("model", "words"), [(coin, "Outcomes jump"), (as_floats, "Outcomes jump"), (listed, "a list")]
)
def test_a_gradient_that_can_only_be_zero_says_so(model, words, plain):
    task = None if plain else jidad.check(model, 2).task

    def total(design):
        policy = (lambda history: design) if plain else Constant(task, design)
        return jidad.rollout(KEY, model, policy, 2)[1].outcomes.sum().astype(float)

    jax.eval_shape(total, 1.0)  # with no gradient, there is nothing to say
    jax.eval_shape(jax.grad(lambda x: x * total(jax.lax.stop_gradient(x))), 1.0)
    with pytest.warns(jidad.JidadWarning, match=f"{words}.*can only be zero"):
        jax.eval_shape(jax.grad(jax.jit(total)), 1.0)


def test_a_plain_function_gets_the_history_so_far_and_the_noise_of_a_policy():
    model = jidad.Model(
        prior={"a": distrax.Normal(0.0, 1.0), "age": distrax.Uniform(1.0, 2.0)},
        simulate=lambda key, t, d: {
            "y": t["a"] * d["dose"] + jax.random.normal(key),
            "n": d["dye"],
        },
        design_space={"dye": jidad.Choice(["red", "blue"]), "dose": jidad.Box(0.0, 3.0)},
        known=["age"],
    )

    def rule(history, known):
        step = len(history.outcomes["y"])
        return {"dose": known["age"] + 9 * history.designs["dose"].sum(), "dye": step % 2}

    theta, (designs, outcomes) = jax.jit(lambda key: jidad.rollout(key, model, rule, 3))(KEY)
    np.testing.assert_allclose(designs["dose"], [theta["age"], 3, 3])
    assert outcomes["n"].tolist() == [0, 1, 0]
    with pytest.raises(jidad.JidadError, match="must return one design"):
        jidad.rollout(KEY, model, lambda history: 1.0, 1)

    policies = (lambda history: 2.0), Constant(jidad.check(bump, 2).task, 2.0)
    first, second = (jax.jit(lambda k, p=p: jidad.rollout(k, bump, p, 2))(KEY) for p in policies)
    np.testing.assert_allclose(first[1].outcomes, second[1].outcomes, rtol=1e-6)


def test_the_objective_takes_a_policy_to_the_best_of_a_list():
    """Only a policy gradient can, and nothing plans where it starts."""
    with warnings.catch_warnings(action="error", category=jidad.JidadWarning):
        objective, optimiser = jidad.objective(listed, 1, recipe=TINY), optax.adam(1e-2)
        networks = objective.networks(KEY)
        networks.policy.plan[...] = jnp.full(1, -1.0)
        state, _ = jidad.step(jidad.init(KEY, networks, optimiser), objective, optimiser, 600)
    policies = networks.policy, state.networks.policy
    assert [policy.design(policy.start(KEY)) for policy in policies] == [1, 3]
    other = jidad.objective(listed, 1, recipe=TINY, target=jnp.exp)
    with pytest.raises(jidad.JidadError, match="these networks about every parameter"):
        jax.eval_shape(other, networks, KEY)


def test_clipping_shortens_an_outlier_and_leaves_the_other_gradients_exact():
    slopes = np.array([[0.6, 0.8]] * 62 + [[0, 0], [600, -800]], np.float32)

    def total(designs):
        return jnp.sum(slopes * jax.vmap(lambda design: clip_outliers(design, 4.0))(designs))

    value, gradients = jax.jit(jax.value_and_grad(total))(jnp.ones((64, 2)))
    assert value == pytest.approx(slopes.sum())
    np.testing.assert_array_equal(gradients[:-1], slopes[:-1])
    typical = ((62 + 1000**0.25) / 63) ** 4
    np.testing.assert_allclose(gradients[-1], 4 * typical * np.array([0.6, -0.8]), rtol=1e-5)
