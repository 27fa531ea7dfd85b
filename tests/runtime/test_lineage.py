"""Independence as a prior shows it."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import fold_in, gamma, normal, split, uniform

import jidad
from jidad.problem.priors import as_prior
from jidad.problem.targets import are_independent


def keyed(first, second):
    return lambda key: (first(split(key)[0]), second(split(key)[1]))


def chained(key):
    last = jax.lax.fori_loop(0, 1, lambda _, key: split(key)[1], key)
    return normal(last), normal(split(key)[1])


PAIRS = {
    "two keys": (keyed(normal, uniform), True),
    "two loops": (keyed(lambda key: gamma(key, 2.0), lambda key: jax.random.poisson(key, 3)), True),
    "two elements": (lambda key: jnp.exp(normal(key, (2,)) * np.array([1, 2])), True),
    "a key and a fold of it": (lambda key: (normal(key), normal(fold_in(key, 1))), True),
    "one key twice": (lambda key: (normal(key), uniform(key)), False),
    "a fold that is a split": (lambda key: (normal(split(key)[1]), normal(fold_in(key, 1))), False),
    "a key from a loop": (chained, False),
    "a running sum": (lambda key: jnp.cumsum(normal(key, (2,))), False),
    "sorted": (lambda key: jnp.sort(uniform(key, (2,))), False),
    "a random sign": (lambda key: ((z := normal(key, (2,)))[0], z[0] * jnp.sign(z[1])), False),
    "a total": (lambda key: (z := uniform(key, (2,))) / z.sum(), False),
}


@pytest.mark.parametrize("name", PAIRS)
def test_two_parameters_are_independent_only_if_they_share_no_random_bits(name):
    draw, expected = PAIRS[name]
    prior = as_prior(lambda key: dict(zip("ab", draw(key), strict=True)))
    assert prior.independent({"a": np.array(True), "b": np.array(False)}) is expected


def test_a_distribution_with_correlations_and_a_plain_function_show_no_independence():
    first = {None: np.array([True, False])}
    assert as_prior(distrax.MultivariateNormalDiag(np.zeros(2), np.ones(2))).independent(first)
    tied = distrax.MultivariateNormalTri(np.zeros(2), np.tril(np.ones((2, 2))))
    assert as_prior(tied).independent(first) is False
    assert as_prior(lambda rng: rng.normal(size=2), plain=True).independent(first) is None


@pytest.mark.parametrize("tie", [False, True])
def test_known_values_are_independent_of_rivals_only_if_they_are_of_each(tie):
    def prior(key):
        w, a = normal(key, (2,))
        return {"w": w, "a": a + w if tie else a}

    options = {"simulate": lambda k, t, d: normal(k), "design_space": jidad.Box(0, 1)}
    model = jidad.Model(prior=prior, known=["w"], **options)
    assert are_independent(jidad.rivals({"one": model, "two": model}), model.known) is not tie
