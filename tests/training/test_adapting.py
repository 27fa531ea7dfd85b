"""A problem that no fixed designs can solve, so that these tests need the policy's gradient."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jidad
from jidad.checks.simulators import simulator_of
from jidad.training.first_plan import first_plan
from toys import BEST_DESIGN, TINY, bump, rollouts, spotlight, spotlight_information

PLACES = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
STATIC = -optimize.minimize(lambda d: -spotlight_information(PLACES, d), [-1, 0.1, 1]).fun
OPTIMAL = spotlight_information(PLACES, np.outer(1.5 * PLACES, [0, 1, 1]))
implicit = dataclasses.replace(spotlight, log_likelihood=None)


class Tempered(jidad.Bound):
    name, needs = "tempered", ("critic",)

    def score(self, networks, batch, key):
        return batch.contrast(networks.critic, key, lambda u: jidad.bounds.infonce(0.9 * u))


def train(model=implicit, recipe=TINY, **options):
    return jidad.train(model, 3, recipe=recipe, progress=False, **options)


def gained(run, count=1024):
    thetas, history = rollouts(spotlight, run.policy, count)
    return spotlight_information(thetas[:, 1], history.designs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bound",
    ["barber-agakov", "infonce", "nwj", "slace", Tempered()],
)
def test_each_bound_learns_to_adapt(bound):
    assert OPTIMAL > STATIC + 0.5
    assert STATIC + 0.25 < gained(train(bound=bound, steps=2000)) < OPTIMAL + 0.02


@pytest.mark.slow
def test_dad_learns_to_adapt():
    assert gained(train(spotlight, method="dad", steps=1000)) > STATIC + 0.25


@pytest.mark.slow
def test_the_variational_method_adapts():
    recipe = TINY.replace(learning_rate=0.1, batch=32, starts=3)
    assert gained(train(spotlight, recipe, method="variational"), 128) > STATIC + 0.25


@pytest.mark.slow
def test_static_designs_reach_the_best_static_value_and_no_more():
    assert gained(train(method="sg-boed", steps=1500), 8192) == pytest.approx(STATIC, abs=0.06)


@pytest.mark.slow
def test_a_run_with_a_bound_of_ones_own_is_saved_used_and_evaluated(tmp_path):
    run = train(bound=Tempered(), steps=2000, out=tmp_path)
    again = jidad.load(tmp_path, implicit)
    assert again.bound == "tempered" and again.start().ask() == run.start().ask()
    assert again.evaluate(histories=128, contrastive=1000).lower > 2
    with pytest.raises(jidad.JidadError, match="bound was tempered"):
        train(bound="infonce", steps=2000, out=tmp_path, resume=True)


def test_a_bound_that_gives_a_mean_or_has_no_needs_is_refused():
    class Mean(Tempered):
        def score(self, networks, batch, key):
            return super().score(networks, batch, key).mean()

    with pytest.raises(jidad.JidadError, match="not their mean"):
        train(bound=Mean(), steps=1)
    Mean.needs = ()
    with pytest.raises(jidad.JidadError, match="tuple of needs"):
        train(bound=Mean(), steps=1)


def test_the_first_plan_alone_finds_the_best_static_designs():
    space = bump.design_space
    designs = space.constrain(first_plan(jidad.check(bump, 2).problem, bump), space.origin())
    assert abs(designs - BEST_DESIGN).max() < 0.5


def test_the_default_recipe_learns_to_adapt():
    assert (
        STATIC + 0.25
        < gained(train(recipe=jidad.fast_recipe(spotlight, 3), steps=800))
        < OPTIMAL + 0.02
    )


def test_a_first_plan_finds_a_narrow_region_of_a_mixed_space():
    def simulate(key, theta, design):
        tuning = jnp.exp(-((design["channel"] - 9) ** 2) / 30) * design["power"]
        return theta * tuning * jnp.array([0.1, 1, 0.3])[design["probe"]] + 0.3 * jax.random.normal(
            key
        )

    space = {
        "probe": jidad.Choice(["red", "green", "blue"]),
        "channel": jidad.Integers(1, 40),
        "power": jidad.Box(1e-3, 1.0, log=True),
    }
    model = jidad.Model(prior=bump.prior, simulate=simulate, design_space=space)
    space = model.design_space
    for free in first_plan(simulator_of(model).trial(3).problem, model):
        probe, channel, power = space.constrain(free, space.origin())
        assert (probe, abs(channel - 9) <= 3, power > 0.7) == (1, True, True)


@pytest.mark.slow
def test_an_untrained_policy_follows_the_first_plan_despite_its_anchors():
    recipe = jidad.fast_recipe(bump, 2).replace(learning_rate=1e-9)
    run = jidad.train(bump, 2, steps=1, recipe=recipe, progress=False)
    space = bump.design_space
    planned = space.constrain(first_plan(jidad.check(bump, 2).problem, bump), space.origin())
    designs = rollouts(bump, run.policy, 64)[1].designs
    np.testing.assert_allclose(designs.mean(axis=0), planned, atol=0.15)


def rounded(key, theta, design):
    return jax.numpy.round(4 * spotlight.simulate(key, theta, design))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{"simulate": rounded}, {"design_space": jidad.Choice(np.linspace(-3.5, 3.5, 15))}],
    ids=["no gradient", "listed designs"],
)
def test_a_policy_gradient_learns_to_adapt(changes):
    model = dataclasses.replace(implicit, **changes)
    with warnings.catch_warnings(category=jidad.JidadWarning, action="ignore"):
        run = train(model, steps=4000)
    thetas, history = rollouts(model, run.policy, 1024)
    assert "policy gradient" in run.approach
    assert spotlight_information(thetas[:, 1], history.designs) > STATIC + 0.25


@pytest.mark.slow
def test_labels_beside_a_smooth_design_and_a_target_choose_what_is_measured():
    def simulate(key, theta, design):
        shown = jax.numpy.where(design["probe"] == 1, theta["wanted"], 3 * theta["other"])
        return {"signal": design["power"] * shown + 0.5 * jax.random.normal(key)}

    model = jidad.Model(
        prior={"wanted": stats.norm(), "other": stats.norm()},
        simulate=simulate,
        design_space={"probe": jidad.Choice(["red", "green"]), "power": jidad.Box(0, 1)},
    )
    designs = rollouts(model, train(model, steps=1500, target=["wanted"]).policy)[1].designs
    assert designs["probe"].mean() > 0.95 and designs["power"].mean() > 0.9


def hidden_polynomial(degree):
    """The next power's coefficient is wanted, so it takes degree + 2 distinct designs to see it."""

    def simulate(key, theta, design, hidden):
        mean = jax.numpy.polyval(jax.numpy.append(theta, hidden), design)
        return mean + 0.05 * jax.random.normal(key), hidden

    return jidad.StatefulModel(
        prior=bump.prior,
        initial_state=lambda key, theta: 3 * jax.random.normal(key, (degree + 1,)),
        simulate=simulate,
        design_space=jidad.Box(-1.0, 1.0),
    )


@pytest.mark.parametrize(
    ("degree", "best"), [(0, [-1, 1]), (2, [-1, -0.5, 0.5, 1])], ids=["baseline", "quadratic"]
)
def test_the_first_plan_contrasts_designs_where_state_is_hidden(degree, best):
    model = hidden_polynomial(degree)
    plan = first_plan(jidad.check(model, len(best)).problem, model)
    np.testing.assert_allclose(np.sort(model.design_space.constrain(plan, None)), best, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("stateful", [False, True])
def test_a_policy_that_is_stuck_below_random_designs_says_so(monkeypatch, stateful):
    model = dataclasses.replace(bump, log_likelihood=None)
    if stateful:  # it has no contest, so a posterior that has practised on schedules is the judge
        held = lambda frozen, design: jax.lax.stop_gradient(design)  # noqa: E731
        monkeypatch.setattr("jidad.rollouts.experimenters._unless", held)  # or it may get free
        model = jidad.StatefulModel(
            prior=bump.prior,
            initial_state=lambda key, theta: 0.3 * jax.random.normal(key),
            simulate=lambda key, theta, x, base: (bump.simulate(key, theta, x) + base, base),
            design_space=bump.design_space,
        )
    monkeypatch.setattr("jidad.training.stepper.first_plan", lambda *_: np.full(3, -9.0, "f"))
    with pytest.warns(jidad.JidadWarning, match="no better than random"):
        train(model, steps=400)
