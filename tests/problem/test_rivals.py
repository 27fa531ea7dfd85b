"""Rival models, joined into one."""

import dataclasses

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jidad
from jidad.rollouts.scan import replay
from toys import bump

KEY = jax.random.key(0)
flat = dataclasses.replace(
    bump,
    prior={"height": distrax.Normal(1.0, 2.0)},
    simulate=lambda key, theta, design: theta["height"] + jax.random.normal(key),
    log_likelihood=lambda y, theta, design: -((y - theta["height"]) ** 2) / 2,
    theta_names=None,
    units={**bump.units, "height": "m"},
)
THETA = {"bump.slope": jnp.array(0.5), "flat.height": jnp.array(-2.0)}


def test_the_true_rival_alone_simulates_and_is_scored():
    model, design = (
        jidad.rivals({"bump": bump, "flat": flat}, {"flat": 3, "bump": 1}),
        jnp.array(3.0),
    )
    for index, (mean, share) in enumerate([(1.0, 0.25), (-2.0, 0.75)]):
        theta = THETA | {"model": jnp.array(index)}
        outcome, _ = model.advance(KEY, theta, design, None)
        assert float(outcome) == pytest.approx(mean + float(jax.random.normal(KEY)), abs=1e-5)
        assert model.outcome_log_likelihood(jnp.array(0.0), theta, design) == -(mean**2) / 2
        density = share * stats.norm.pdf(0.5) * stats.norm.pdf(-2, 1, 2)
        assert model.log_prior(theta) == pytest.approx(np.log(density), abs=1e-5)
    assert model.distribution.condition_of("flat.height") == ("model", 1)
    assert model.distribution.condition_of("model") is None
    assert model.units == {**bump.units, "flat.height": "m"}
    assert set(model.distribution.parts) == {"model", *THETA}


def test_a_likelihood_or_density_needs_every_rivals():
    bare = dataclasses.replace(flat, prior={"height": jax.random.normal}, log_likelihood=None)
    model = jidad.rivals({"bump": bump, "flat": bare})
    assert not {"likelihood", "density"} & model.offers


def test_stateful_rivals_keep_their_own_states_and_the_order_of_outcomes():
    shared = {"prior": distrax.Normal(0.0, 1.0), "design_space": jidad.Box(0, 5)}
    summing = jidad.StatefulModel(
        initial_state=lambda key, theta: 0,
        simulate=lambda key, theta, x, total: ({"z": total + x, "a": x > 1}, total + x),
        log_likelihood=lambda history, theta: history.outcomes["z"].sum(),
        **shared,
    )
    still = jidad.Model(
        simulate=lambda key, theta, x: {"z": theta * x, "a": x > 1},
        log_likelihood=lambda y, theta, x: -y["z"],
        **shared,
    )
    model, designs = jidad.rivals({"summing": summing, "still": still}), jnp.array([1.0, 2.0])
    for index, (expected, score) in enumerate([([[1, 0], [3, 1]], 4), ([[5, 0], [10, 1]], -15)]):
        theta = {"model": jnp.array(index), "summing.theta": 0.0, "still.theta": 5.0}
        outcomes = replay(KEY, model, theta, designs)
        np.testing.assert_array_equal(outcomes, expected)
        assert model.log_likelihood_terms(jidad.History(designs, outcomes), theta) == score


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"design_space": jidad.Box(0.0, 6.0)}, "same design space.*5.0.*6.0"),
        ({"design_names": ["dose"]}, "same design names.*time.*dose"),
        ({"simulate": lambda key, theta, x: x > 1}, "same outcomes.*real.*bool"),
        ({"units": {"time": "min", "level": "mg/L"}}, "same units.*'h'.*'min'"),
        ({"limits": {"level": (0, None)}}, "same limits"),
        ({"prior": flat.prior | {"age": jax.random.normal}, "known": ["age"]}, "same known.*age"),
    ],
)
def test_mismatches_are_named(change, words):
    with pytest.raises(jidad.ModelError, match=words):
        jidad.rivals({"bump": bump, "flat": dataclasses.replace(flat, **change)})


@pytest.mark.parametrize("odds", [[1], [1, 0], [1, np.nan], {"bump": 1}, "ab", [1, 1e6]])
def test_bad_odds_are_refused(odds):
    with pytest.raises(jidad.ModelError, match="odds"):
        jidad.rivals({"bump": bump, "flat": flat}, odds)


def test_a_known_parameter_is_shared_and_has_one_prior():
    def aged(mean):
        prior = flat.prior | {"age": distrax.Normal(mean, 1.0)}
        return dataclasses.replace(flat, prior=prior, known=["age"])

    model = jidad.rivals({"a": aged(0.0), "b": aged(0.0)})
    assert model.known == ("age",)
    assert model.theta_names == ["a.height", "age", "b.height", "model"]
    with pytest.raises(jidad.ModelError, match="same prior for the known parameter 'age'"):
        jidad.rivals({"a": aged(0.0), "b": aged(1.0)})
