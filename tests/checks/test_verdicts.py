import dataclasses
import gc
import weakref

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jidad
from jidad.checks.differences import difference_in_form
from jidad.checks.freshness import current_function
from jidad.checks.report import guesses
from jidad.checks.simulators import simulator_of
from jidad.problem.outcomes import Field
from jidad.problem.spaces import Product
from toys import bump, gain

slow = pytest.mark.slow
noise = jax.random.normal


class Given:
    def __init__(self, sample, log_prob):
        self.sample, self.log_prob = lambda *, seed: sample(seed), log_prob


def with_prior(prior, **more):
    def simulate(key, theta, design):
        return design * jnp.tanh(jnp.sum(theta)) + noise(key)

    return jidad.Model(prior=prior, simulate=simulate, design_space=jidad.Box(0, 1), **more)


def on_circle(key):
    point = noise(key, (2,))
    return point / jnp.linalg.norm(point)


PRIORS = {
    "atom": (distrax.ClippedNormal(0.0, 1.0, 0.0, 5.0), "one value"),
    "rounded": (distrax.Beta(0.05, 0.05), "one value"),
    "circle": (Given(on_circle, lambda x: -jnp.log(2 * jnp.pi) + 0 * x[0]), "sphere"),
    "other scale": (Given(noise, lambda x: norm.logpdf(x, 0, 1.2)), "other draws"),
    "steep ends": (
        Given(
            lambda k: jnp.sin(jax.random.uniform(k) * jnp.pi / 2) ** 2,
            distrax.Beta(0.5, 0.5).log_prob,
        ),
        None,
    ),
    "heavy": (Given(jax.random.cauchy, jax.scipy.stats.cauchy.logpdf), None),
}


@pytest.mark.parametrize(
    "name", [n if n == "atom" else pytest.param(n, marks=slow) for n in PRIORS]
)
def test_a_density_is_used_only_if_it_matches_the_draws(name):
    prior, words = PRIORS[name]
    model = with_prior(prior)
    report = jidad.check(model, 2)
    assert ("density" in report.problem.offers) == (words is None)
    assert words in report.cautions[-1] if words else not report.cautions


@slow
@pytest.mark.parametrize("factor", [1.0, 1.5])
def test_the_likelihood_must_describe_the_fine_simulator_too(factor):
    model = dataclasses.replace(
        bump,
        fine_simulate=lambda k, t, d: factor * gain(d) * t + noise(k),
        limits={"level": (0, 2)},
    )
    report = jidad.check(model, 2)
    assert ("likelihood" in report.problem.offers) == (factor == 1) == (not report.cautions)


@slow
def test_the_checks_take_discrete_and_known_parameters_and_dicts():
    def mean(theta, design):
        return (theta["slope"] + theta["kind"]) * design["dose"] * design["n"] + theta["weight"]

    model = jidad.Model(
        prior={
            "kind": distrax.Categorical(probs=np.array([0.2, 0.3, 0.5])),
            "slope": distrax.Normal(0.0, 1.0),
            "weight": distrax.Normal(0.0, 1.0),
        },
        known=["weight"],
        simulate=lambda k, t, d: {"level": mean(t, d) + noise(k)},
        log_likelihood=lambda y, t, d: norm.logpdf(y["level"], mean(t, d)),
        design_space={"dose": jidad.Box(0, 1), "n": jidad.Choice([1, 2])},
    )
    report = jidad.check(model, 3)
    assert {"density", "likelihood"} <= report.problem.offers and not report.cautions

    def reversed_kinds(y, theta, design):
        return model.log_likelihood(y, theta | {"kind": 2 - theta["kind"]}, design)

    with pytest.raises(jidad.ModelError, match="disagrees"):
        jidad.check(dataclasses.replace(model, log_likelihood=reversed_kinds), 3)

    task, parts = report.task, model.design_space.parts
    changes = {
        "order of designs": {"design_space": Product(dict(reversed(parts.items())))},
        "outcome form": {"outcome_form": (Field("height", (), "f"),)},
        "known": {"known": None},
    }
    for words, change in changes.items():
        assert words in difference_in_form(task, dataclasses.replace(task, **change))


def test_an_edge_that_the_support_misses_is_a_caution():
    report = jidad.check(bump, 2)
    coordinates = report.task.coordinates
    guessed = (dataclasses.replace(coordinates.blocks[0], guessed=True),)
    task = dataclasses.replace(
        report.task, coordinates=dataclasses.replace(coordinates, blocks=guessed)
    )
    assert not guesses(task, report.draws)[1]
    assert "stop short at 2," in guesses(task, 2 + abs(report.draws))[1][0]


def current(model):
    return simulator_of(model).model


@pytest.mark.parametrize("part", ["prior", "simulate", "log_likelihood", "fine_simulate"])
def test_a_snapshot_lasts_until_a_function_changes(part):
    scale, original = np.ones(2), noise if part == "prior" else getattr(bump, part) or bump.simulate
    model = dataclasses.replace(bump, **{part: lambda *a: (original(*a) * scale.copy()).sum()})
    first = current(model)
    assert current(model) is first and current(first) is first
    scale[1] = 2
    assert current(model) is not first and current(first) is current(model)


def test_an_edit_to_a_targets_function_or_to_a_plain_prior_is_seen():
    scale = np.ones(2)
    box = jidad.BlackBox(
        prior=lambda rng: rng.normal() * scale.sum(), simulate=min, design_space=jidad.Box(0, 1)
    )
    function, model = current_function(lambda x: (x * scale.copy()).sum(), bump), current(box)
    assert current_function(function, bump) is function and current(box) is model
    scale[1] = 2
    assert current_function(function, bump) is not function and current(box) is not model


def test_equal_models_share_a_snapshot_that_does_not_leak():
    names = {"theta_names": ["unique"]}
    snapshot = current(dataclasses.replace(bump, **names))
    assert current(dataclasses.replace(bump, **names)) is snapshot is not current(bump)
    reference = weakref.ref(snapshot)
    del snapshot
    gc.collect()
    assert reference() is None


@slow
def test_an_edit_inside_the_users_own_jit_is_seen():
    settings = {"sd": np.ones(1)}
    spread = jax.jit(lambda x: (x * settings["sd"]).sum())
    model = dataclasses.replace(
        bump,
        simulate=lambda k, t, d: 1e-3 * t * d + spread(noise(k)),
        log_likelihood=None,
    )
    for sd in (1.0, 10.0):
        settings["sd"] = np.full(1, sd)
        high = jidad.check(model, 2).ranges["outcome"]["level (mg/L)"][2]
        assert high == pytest.approx(1.645 * sd, rel=0.1)
