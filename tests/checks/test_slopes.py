import dataclasses
import re

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jidad
from jidad.checks.trial import try_model
from jidad.models.catalogue import BUILT_IN, HORIZONS
from toys import TINY, gain

slow = pytest.mark.slow
noise = jax.random.normal


def model(simulate, log_likelihood=None, space=None, **more):
    return jidad.Model(
        prior=distrax.Normal(0.0, 1.0),
        simulate=simulate,
        log_likelihood=log_likelihood,
        design_space=space or jidad.Box([0, 1], [1, 5]),
        **{"design_names": ["power", "channel"]} | more,
    )


def normal(mean):
    return model(
        lambda k, t, d: mean(t, d) + 0.3 * noise(k), lambda y, t, d: norm.logpdf(y, mean(t, d), 0.3)
    )


def coin(logit):
    return model(
        lambda k, t, d: jax.random.bernoulli(k, jax.nn.sigmoid(logit(t, d))),
        lambda y, t, d: jax.nn.log_sigmoid(jnp.where(y, 1, -1) * logit(t, d)),
    )


def contaminated(key, theta, design):
    first, second = jax.random.split(key)
    return theta * design[0] + 3 * jax.random.bernoulli(first, design[1] / 6) + noise(second)


def contaminated_density(y, theta, design):
    near, far = (norm.pdf(y, theta * design[0] + shift) for shift in (0, 3))
    return jnp.log(near + (far - near) * design[1] / 6)


def looped(key, theta, design):
    level = jax.lax.while_loop(lambda x: x < 10, lambda x: x + design[1], design[0])
    return theta * level + noise(key)


def called_back(key, theta, design):
    level = jax.pure_callback(
        lambda d: d[..., 0] * d[..., 1], theta, design, vmap_method="expand_dims"
    )
    return theta * level + noise(key)


def straight_through(x):
    return x + jax.lax.stop_gradient(jnp.round(x) - x)


SMOOTH, CHANNEL, SCORE, NEITHER = (
    (False, ()),
    (False, (False, True)),
    (True, ()),
    (True, (True,) * 2),
)
# For each model, `lacks_gradient` and `explored`, and the words of its caution.
CASES = {
    "rounded": (
        normal(lambda t, d: t * d[0] * gain(d[1].round())),
        CHANNEL,
        "channel.*always zero",
    ),
    "step": (normal(lambda t, d: t * (d[0] + d[1] + 2 * (d[1] > 3))), CHANNEL, "jumps as channel"),
    "window": (normal(lambda t, d: t * (d.sum() + 2 * (abs(d[1] - 3) < 0.5))), CHANNEL, "jumps"),
    "noise steps": (
        model(lambda k, t, d: t * d.sum() + jnp.where(d[1] > 2, 3, 0.3) * noise(k)),
        CHANNEL,
        "jumps as channel",
    ),
    "mixture": (model(contaminated), CHANNEL, "changes with channel"),
    "mixture's score": (model(contaminated, contaminated_density), SCORE, "from log_likelihood"),
    "coin": (coin(lambda t, d: t * d[0] + d[1] - 3), SCORE, None),
    "rounded coin": (coin(lambda t, d: t * d[0] + d[1].round() - 3), (True, (False, True)), "chan"),
    "stepped coin": (coin(lambda t, d: t * d.sum() + 3 * (d[1] > 3)), (True, (False, True)), None),
    "moving support": (
        model(
            lambda k, t, d: jnp.floor(jax.random.uniform(k) * (d[1] + jnp.exp(t * d[0]))),
            lambda y, t, d: -jnp.log(d[1] + jnp.exp(t * d[0])),
        ),
        NEITHER,
        None,
    ),
    "while": (model(looped), NEITHER, None),
    "callback": (model(called_back), NEITHER, None),
    "fast": (normal(lambda t, d: t * d[0] * jnp.sin(40 * d[1])), SMOOTH, None),
    "steep": (normal(lambda t, d: t * d[0] + jnp.tanh(3000 * (d[1] - 3))), SMOOTH, None),
    "kinks": (normal(lambda t, d: abs(t - d[0]) + jnp.clip(d[1], 2, 3)), SMOOTH, None),
    "rejection": (model(lambda k, t, d: t * d[0] + jax.random.gamma(k, d[1])), SMOOTH, None),
    "straight through": (
        normal(lambda t, d: t * d[0] * gain(straight_through(8 * d[1]) / 8)),
        SMOOTH,
        None,
    ),
    "declared": (
        model(
            lambda k, t, d: {"a": t * d["x"] + noise(k), "b": t * d["n"] > 1},
            space={"x": jidad.Box(0, 1), "n": jidad.Integers(1, 4)},
            design_names=None,
        ),
        CHANNEL,
        None,
    ),
}
QUICK = {"rounded", "step"}


@pytest.mark.parametrize("case", [c if c in QUICK else pytest.param(c, marks=slow) for c in CASES])
def test_each_element_gets_a_gradient_that_is_sound(case):
    given, expected, words = CASES[case]
    task, _, slopes, _ = try_model(given, 3)
    assert (task.lacks_gradient, task.explored) == expected
    assert bool(slopes.notes) == (expected != SMOOTH and case != "declared")
    assert len(slopes.cautions) == bool(words)
    if words:
        assert re.search(words, slopes.cautions[0])


@slow
def test_a_jump_that_shows_only_at_later_steps_is_found():
    stateful = jidad.StatefulModel(
        prior=distrax.Normal(0.0, 1.0),
        initial_state=lambda key, theta: 0.0,
        simulate=lambda k, t, d, stock: (t * (stock + d.sum()) + noise(k), 3.0 * (d[1] > 3)),
        design_space=jidad.Box([0, 1], [1, 5]),
    )
    assert jidad.check(stateful, 6).task.explored == (False, True)


@slow
@pytest.mark.parametrize(
    "name",
    ["ces", "location-finding", "pharmacokinetic", "sir", "pendulum", "temporal-discounting"],
)
def test_built_in_models_raise_no_alarm(name):
    report = jidad.check(dataclasses.replace(BUILT_IN[name]()), HORIZONS[name])
    assert report.task.lacks_gradient == (name == "temporal-discounting")
    assert not report.task.explored and not report.cautions


@slow
def test_a_simulator_that_jax_cannot_differentiate_trains():
    run = jidad.train(CASES["callback"][0], 2, steps=3, recipe=TINY, progress=False)
    assert np.isfinite(run.start().ask()).all()
