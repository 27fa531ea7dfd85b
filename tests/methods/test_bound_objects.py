"""What training maximises, for given scores of a critic."""

import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import jidad
from jidad.methods.bounds import NWJ


def trained_nwj(scores):
    recipe = jidad.Recipe(batch=2, contrastive=2)
    batch = SimpleNamespace(recipe=recipe, contrast=lambda critic, key, bound: bound(scores))
    return NWJ().score(SimpleNamespace(critic=object()), batch, jax.random.key(0))


def test_nwj_gives_no_reward_for_a_score_that_its_batch_cannot_check():
    scores = jnp.array([[2.0, 1.0, 1.0], [1.0, 80.0, 1.0]])  # each contrast costs exp(0) / 2
    np.testing.assert_allclose(trained_nwj(scores), [2 - 1, 1 + math.log(4) - 1], atol=1e-4)
    slopes = jax.grad(lambda scores: trained_nwj(scores).sum())(scores)
    np.testing.assert_allclose(slopes, [[1, -0.5, -0.5], [-0.5, 0, -0.5]], atol=1e-6)
