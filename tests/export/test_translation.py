"""Each operation's twin, against JAX itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jidad
from jidad.export.checking import runner
from jidad.export.drawing import draw
from jidad.export.translation import translate
from jidad.networks.layers import silu
from jidad.networks.mixture import Mixture
from jidad.runtime.compiling import jit

TABLE = np.arange(24, dtype="f").reshape(4, 3, 2)


def arithmetic(x):
    size = abs(x) + 0.1
    singles = jnp.exp, jnp.tanh, jnp.arcsinh, jnp.sinh, jnp.floor, jnp.round, jnp.sign, jnp.expm1
    singles += jax.nn.sigmoid, jax.nn.log_sigmoid, jax.nn.relu, jax.lax.erf, jax.lax.round, silu
    positives = [f(size) for f in (jnp.log, jnp.log1p, jnp.sqrt, jax.lax.rsqrt)]
    mixed = [x**3, size**x, x % 0.7, x // 0.7, jnp.clip(x, -0.5, 1), 1 / (0 - x), x * 1 + 0]
    return [f(x) for f in singles] + positives + mixed + [x.astype(int) // 2]


def logic(x):
    lost = jnp.where(x > 1, jnp.nan, x)
    either = jnp.where(x > 0, x < 1, x < -1)
    tests = [jnp.isnan(lost), jnp.isfinite(lost), either.any(0), either.all(1), ~either ^ (x >= 0)]
    return [*tests, jax.lax.switch(x.argmax() % 3, [jnp.sin, jnp.cos, jnp.negative], x)]


def movement(x):
    moved = [x.T, x[::-1, ::2], x[:, [2, 0]], jnp.pad(x, ((1, 0), (0, 2))), jnp.tile(x, (2, 1))]
    moved += [jnp.stack([x, -x], 1), x[:, :1] - x[:1], x.reshape(3, 4) * x.reshape(3, 4)[:, :1]]
    row = jnp.concatenate([jnp.append(x[0] @ x.T, x[1]), TABLE[0, 0], x[2]])
    moved += [row, row[1:3], row[3:6], row[7:9], row[::3], jnp.where(~(x > 0), x, 2 * x)]
    return [*moved, *jnp.unstack(x), x.ravel()[None, :, None].sum((0, 1)), x[:0].sum() + x]


def indexing(x):
    table, index = jnp.asarray(TABLE), (3 * x).astype(int)  # some are negative, or too large
    single = [table[index[i, 0]] for i in range(4)] + [x[:, index[0, 1]]]
    window = jax.lax.dynamic_slice(x, (index[1, 1], index[1, 2]), (2, 2))
    return [*single, window, table[index % 4, :, index % 2], jnp.take_along_axis(x, index % 3, 1)]


def sums(x):
    products = [x @ x.T, x[0] @ x[1], x[:, 0] @ x, x @ x[0], jnp.einsum("bi,bij->jb", x, TABLE)]
    return [*products, x.max(0), x.prod(), x.argmin(1), x.cumsum(1), jax.nn.log_softmax(x, 0)]


def loops(x):
    halved = jax.lax.while_loop(lambda y: abs(y).max() > 2, lambda y: y / 2, x)
    summed = jax.lax.fori_loop(0, x[0].argmax(), lambda i, y: y + x[i], x[3])
    return [halved, summed, jax.lax.cond(x.sum() > 0, lambda: x @ x.T, lambda: jnp.eye(4))]


def constants(x):
    return [x + jax.random.normal(jax.random.key(0), x.shape), jnp.ones((9, 9)), jnp.arange(3)]


@pytest.mark.parametrize(
    "function", [arithmetic, logic, movement, indexing, sums, loops, constants]
)
def test_the_twin_gives_what_jax_does(function):
    def named(x):
        return {f"y{i}": y for i, y in enumerate(function(x))}

    twin, original = runner(translate("test", named, {"x": (4, 3)})), jax.jit(named)
    for x in np.random.default_rng(0).normal(0, 1.5, (8, 4, 3)).astype("f"):
        ours = twin(x=x)
        for name, expected in original(x).items():
            assert ours[name].shape == expected.shape, name
            np.testing.assert_allclose(ours[name], expected, rtol=1e-4, atol=1e-5, err_msg=name)


def extremes(x):
    truths = [jnp.maximum(x > 0, x < -1), jnp.minimum(x > 0, x < 1), (x > 0).max(0)]
    truths += [(x > 0).argmax(1), (x > 0) > (x > 1)]
    bests = [x.max(0), x.min(), x.argmax(1), x.argmin(0), jnp.maximum(x, x[0]), jnp.minimum(1, x)]
    return [*truths, *bests]


def small(x):
    return [jnp.log1p(x), jnp.expm1(x)]


def gathers(x):
    index = jnp.clip(jnp.nan_to_num(x), -9, 9).astype(int)
    table = jnp.asarray(TABLE)
    filled = table.at[index[0], index[1]].get(mode="fill", fill_value=-1)
    return [table[index], jnp.take(table, index, 0), jnp.take_along_axis(x, index, 1), filled]


@functools.cache
def both(function):
    def named(x):
        return {f"y{i}": y for i, y in enumerate(function(x))}

    return runner(translate("test", named, {"x": (4, 3)})), jax.jit(named)


@pytest.mark.parametrize("function", [extremes, small, gathers])
@settings(max_examples=60)
@given(
    x=arrays(
        "f",
        (4, 3),
        elements=st.floats(-8, 8, width=32, allow_subnormal=False)
        | st.sampled_from([np.nan, np.inf, -np.inf, 2.0**-30, -(2.0**-20), 2.0**-6]),
    )
)
def test_the_twin_agrees_on_awkward_numbers(function, x):
    twin, original = both(function)
    ours = twin(x=x)
    for name, expected in original(x).items():
        np.testing.assert_allclose(ours[name], np.array(expected, "f"), rtol=2e-5, err_msg=name)


def test_an_operation_with_no_twin_is_refused_by_name():
    with pytest.raises(jidad.JidadError, match="policy: it uses the JAX operation `sort`"):
        translate("policy", lambda x: {"y": jnp.sort(x)}, {"x": (3,)})


def test_draws_from_noise_have_the_law_of_draws_from_a_key():
    random, count = np.random.default_rng(0), 40_000
    mixture = Mixture(
        np.log([0.2, 0.5, 0.3]),
        random.normal(0, 2, (4, 3)),
        random.normal(0, 0.4, (4, 3)),
        random.normal(0, 1, (2, 4, 3)),
        ((0, 1, 2, 3),),
        np.log(random.dirichlet(np.ones(3), (2, 3))).swapaxes(1, 2),
    )
    ours = jit(draw)(mixture, random.standard_normal((count, 7)))
    theirs, _ = jax.jit(Mixture.sample, static_argnums=2)(mixture, jax.random.key(0), count)
    rows = [np.c_[np.ones(count), z] for z in (ours, theirs)]
    moments = np.array([z[:, :, None] * z[:, None] for z in rows])
    error = np.sqrt(moments.var(axis=1).sum(axis=0) / count)
    assert (abs(np.diff(moments.mean(axis=1), axis=0)) <= 4.5 * error).all()
