"""The quicker logarithm and power, and the layout of sPCE for the cores of a CPU."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jidad
from jidad.analysis import elementary, scoring
from jidad.analysis.contrasts import BLOCK, CHUNK
from jidad.runtime.unrolling import unrolled
from toys import bump

ODD = np.array([0, 0.5, 1, 2, 2.5, 3, 1e30, np.inf, np.nan], np.float32)
ODD = np.concatenate([ODD, -ODD])


def test_the_logarithm_is_right_to_the_last_places():
    x = np.concatenate([np.geomspace(2e-38, 3e38, 50_000), np.linspace(0.5, 2, 50_000)]).astype("f")
    exact = np.log(x.astype(float))
    assert (abs(jax.jit(elementary.log)(x) - exact) <= 3 * np.spacing(abs(exact).astype("f"))).all()


def test_the_power_errs_about_as_much_as_rounding_its_exponent_would():
    x, y = np.random.default_rng(0).uniform([0, -8], [100, 8], (50_000, 2)).astype("f").T
    exact = x.astype(float) ** y
    error = abs(jax.jit(elementary.power)(x, y) / exact - 1)
    assert (error < 3 * np.finfo("f").eps * (1 + abs(np.log(exact)))).all()


def test_zeros_infinities_and_negative_numbers_give_what_they_do_in_numpy():
    x, y = np.transpose(list(itertools.product(ODD, ODD)))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=1e-6)
        np.testing.assert_allclose(jax.jit(elementary.power)(x, y), x**y, rtol=3e-5)


def test_only_operations_on_32_bit_variables_are_substituted():
    def primitives(function, x):
        text = str(jax.make_jaxpr(unrolled(function, elementary.QUICKER))(x))
        return {name for name in elementary.QUICKER if f"= {name} " in text}

    assert primitives(lambda x: 10.0 ** jnp.log(x).sum(), np.ones(2, "f")) == set()
    assert primitives(lambda x: x**2.0, np.float32(1)) == {"pow"}
    assert primitives(jnp.log, np.float16(1)) == {"log"}


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_blocks_on_separate_cores_give_the_estimate_of_the_plain_layout(x64, monkeypatch):
    def log_likelihood(*given):
        return jnp.log(1e-20 + np.e ** bump.log_likelihood(*given))

    def in_turn(how, blocks):
        calls.append(len(blocks))
        return [scoring._contrast(key, how, None, *given) for key, given in blocks]

    def bounds():
        sizes = {"histories": 2 * BLOCK + 5, "contrastive": CHUNK + 7}
        estimate = jidad.evaluate(jax.random.key(0), model, networks, estimator="spce", **sizes)
        return estimate.lower, estimate.upper, estimate.lower_se

    with jax.enable_x64(x64):
        changes = {"log_likelihood": log_likelihood, "design_space": jidad.Box(0.0, 5.0)}
        model, calls = dataclasses.replace(bump, **changes), []
        networks = jidad.networks.Networks(jidad.networks.RandomPolicy(jidad.check(model, 2).task))
        quick = bounds()
        monkeypatch.setattr(scoring, "_across_cores", in_turn)
        np.testing.assert_allclose(quick, bounds(), rtol=1e-12 if x64 else 1e-6)
    assert calls == [3]
