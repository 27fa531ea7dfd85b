"""Information about a target, and given covariates, against closed forms."""

import dataclasses
import functools

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jidad
from jidad.analysis.conditioning import conditioned
from jidad.analysis.estimators import SPCE
from jidad.analysis.fitting import fit_posterior
from jidad.analysis.scoring import Scoring
from jidad.checks.simulators import JaxSimulator
from jidad.checks.trial import try_model
from jidad.networks import EqualIntervalPolicy, Mixture, Networks, RandomPolicy
from toys import TINY, bump, information, rollouts

KEY = jax.random.key(0)
TIMES = np.array([0.0, 1.0])
NORMAL = distrax.Normal(0.0, 1.0)


def line(prior, parts, noise=0.5, **options):
    """A line with an offset and a slope, which `parts` takes from theta."""

    def mean(theta, time):
        offset, slope = parts(theta)
        return offset + slope * time

    return jidad.Model(
        prior=prior,
        simulate=lambda key, theta, time: mean(theta, time) + noise * jax.random.normal(key),
        log_likelihood=lambda y, theta, time: -(((y - mean(theta, time)) / noise) ** 2) / 2,
        design_space=jidad.Box(0.0, 1.0),
        **options,
    )


def about(direction, noise=0.5, prior=((1, 0), (0, 1)), times=TIMES):
    """The information about a linear function of the offset and slope."""
    rows, direction = np.c_[np.ones(len(times)), times], np.array(direction)
    posterior = np.linalg.inv(np.linalg.inv(prior) + rows.T @ rows / noise**2)
    return np.log(direction @ prior @ direction / (direction @ posterior @ direction)) / 2


def evenly(model):
    return Networks(EqualIntervalPolicy(try_model(model, 2).task))


def assert_brackets(estimate, truth):
    assert 0 <= estimate.width < 0.05
    assert estimate.lower - 4 * estimate.lower_se < truth < estimate.upper + 4 * estimate.upper_se


def by_name(theta):
    return theta["offset"], theta["slope"]


named = line({"offset": NORMAL, "slope": NORMAL}, by_name)


def test_a_conditioned_mixture_is_proportional_to_the_joint_and_matches_its_draws():
    random = np.random.default_rng(0)
    log_odds = jax.nn.log_softmax(random.normal(size=(2, 3, 2)).astype("f"), axis=1)
    shapes = (3, 2), (3, 2), (2, 3, 2)
    arrays = [jnp.asarray(random.normal(0, 0.5, shape), jnp.float32) for shape in shapes]
    joint = Mixture(jnp.log(jnp.array([0.3, 0.7])), *arrays, ((0, 1, 2), (1, 2, 0)), log_odds)

    @jax.jit
    def log_ratios(z):
        rest = conditioned(joint, (1, 4), z)
        draws, _ = rest.sample(KEY, 50)
        whole = jnp.tile(z, (50, 1)).at[:, [0, 2, 3]].set(draws)
        return joint.log_probs(whole) - rest.log_probs(draws)

    assert np.ptp(log_ratios(jnp.array([9.0, 0.7, 9.0, 0.0, 2.0]))) < 1e-3


def test_any_count_of_experiments_can_be_scored(run):
    class OneByOne(JaxSimulator):
        def batch_size(self, wanted, usual):
            return wanted

        def experiments(self, key, policy, count, mesh=None):
            return jax.tree.map(lambda leaf: leaf[:count], super().experiments(key, policy, 128))

    problem = jidad.check(bump, 2).problem
    exact, whole = (
        Scoring(
            KEY, KEY, dataclasses.replace(problem, _simulator=kind(bump)), run.networks, None, 2, 1
        )
        for kind in (OneByOne, JaxSimulator)
    )
    assert len(exact.cases(150, 300).sample.theta) == 150
    first, second = (SPCE.measure(KEY, each, each.cases(150, 300)) for each in (exact, whole))
    assert first == second


def test_naming_every_parameter_is_no_target(run):
    options = {"estimator": "spce", "histories": 128, "contrastive": 300}
    estimate = run.evaluate(target=["slope"], **options)
    assert estimate == run.evaluate(target="all", **options) and estimate.target is None
    with pytest.raises(jidad.JidadError, match="slope"):
        run.evaluate(target=["slop"])


def test_nested_bounds_bracket_a_target_that_is_independent_of_the_nuisance():
    options = {"estimator": "spce", "histories": 1024, "contrastive": 1000, "target": "slope"}
    assert_brackets(jidad.evaluate(KEY, named, evenly(named), **options), about([0, 1]))


@pytest.mark.slow
def test_a_run_is_measured_for_its_own_target_or_another():
    blind = dataclasses.replace(named, log_likelihood=None)
    options = {"method": "equal-interval", "steps": 400, "recipe": TINY, "progress": False}
    run = jidad.train(blind, 2, target=["slope"], **options)
    alone = run.evaluate(histories=1024, contrastive=1000, fit_steps=400)
    assert alone.upper is None and "nats about slope" in str(alone)
    assert -0.03 - 4 * alone.lower_se < alone.lower - about([0, 1]) < 4 * alone.lower_se

    def scored(**options):
        return jidad.evaluate(KEY, named, run.networks, histories=1024, **options)

    own = scored()
    assert own.estimator == "nested sPCE/sNMC"
    assert_brackets(own, about([0, 1]))
    scored = functools.partial(scored, estimator="spce", contrastive=1000)
    assert_brackets(scored(target="offset"), about([1, 0]))
    assert_brackets(scored(target="offset", steps=1), about([1, 0], times=[0.0]))
    assert_brackets(scored(target="all"), np.log(29) / 2)

    def end(theta):
        return {"end": theta["offset"] + theta["slope"]}

    derived = scored(target=end, fit_steps=300, estimator="auto")
    assert -0.03 - 4 * derived.lower_se < derived.lower - about([1, 1]) < 4 * derived.lower_se
    assert derived.upper == pytest.approx(np.log(29) / 2, abs=4 * derived.upper_se)
    assert derived.target == "end" and "that of all the parameters" in str(derived)
    with pytest.raises(jidad.JidadError, match="cannot separate the target"):
        scored(target=end)


@pytest.mark.slow
def test_a_target_that_depends_on_the_nuisance_is_bracketed_at_high_information():
    covariance = np.array([[1, 0.8], [0.8, 1]], "f")
    prior = distrax.MultivariateNormalFullCovariance(jnp.zeros(2), covariance)
    model = line(prior, tuple, noise=0.003, theta_names=["offset", "slope"])
    options = {"target": "slope", "histories": 256, "fit_steps": 600}
    estimate = jidad.evaluate(KEY, model, evenly(model), **options)
    assert estimate.estimator == "nested sACE"
    assert_brackets(estimate, about([0, 1], 0.003, covariance))
    with pytest.raises(jidad.JidadError, match="cannot separate"):
        jidad.evaluate(KEY, model, evenly(model), estimator="spce", **options)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["spce", "sace"])
def test_a_discrete_target_is_tight_whether_named_or_derived(estimator):
    prior = {"offset": NORMAL, "steep": distrax.Bernoulli(probs=0.3)}
    model = line(prior, lambda theta: (theta["offset"], 2.0 * theta["steep"]))
    # The slope shifts the outcomes by this many standard deviations, with the offset unknown.
    shift = 2 * np.sqrt(np.linalg.inv(1 + np.eye(2) / 4)[1, 1])
    y = np.linspace(-10, 15, 4000)
    density = (0.7 * np.exp(-(y**2) / 2) + 0.3 * np.exp(-((y - shift) ** 2) / 2)) / np.sqrt(
        2 * np.pi
    )
    truth = -np.trapezoid(density * np.log(density), y) - np.log(2 * np.pi * np.e) / 2
    options = {"estimator": estimator, "histories": 1024, "contrastive": 1000, "fit_steps": 10}
    for target in ("steep", lambda theta: theta["steep"] > 0):
        estimate = jidad.evaluate(KEY, model, evenly(model), target=target, **options)
        assert_brackets(estimate, truth)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["spce", "sace", "infonce"])
def test_information_is_counted_given_what_is_known(estimator):
    options = {"estimator": estimator, "histories": 1024, "contrastive": 1000, "fit_steps": 200}
    estimate = jidad.evaluate(KEY, WITH_OFFSET, evenly(WITH_OFFSET), **options)
    assert -0.03 - 4 * estimate.lower_se < estimate.lower - np.log(5) / 2 < 4 * estimate.lower_se
    assert estimate.bounded and (estimator == "infonce" or estimate.width < 0.05)


WITH_OFFSET = dataclasses.replace(named, known=["offset"])


@pytest.mark.slow
def test_a_covariate_that_tells_of_the_rest_gives_a_figure_that_is_called_no_bound():
    def prior(key):
        offset, rest = jax.random.normal(key, (2,))
        return {"offset": offset, "slope": offset + 0.5 * rest}

    model, truth = line(prior, by_name, known=["offset"]), np.log(2) / 2
    estimate = jidad.evaluate(KEY, model, evenly(model), histories=1024, fit_steps=500)
    assert (
        not estimate.bounded and str(estimate).startswith("roughly") and "no bound" in str(estimate)
    )
    assert estimate.lower == pytest.approx(truth, abs=0.03 + 4 * estimate.lower_se)
    assert estimate.upper > truth
    with pytest.raises(jidad.JidadError, match="not independent of the rest"):
        jidad.evaluate(KEY, model, evenly(model), estimator="spce")


@pytest.mark.slow
def test_a_slow_policy_is_measured_for_a_derived_target(run):
    class Slow(RandomPolicy):
        searches = True

    policy = Slow(run.task)
    options = {"histories": 1024, "contrastive": 1000, "fit_steps": 200}
    estimate = jidad.evaluate(KEY, bump, Networks(policy), target=lambda t: 2 * t, **options)
    truth = information(rollouts(bump, policy, 4096)[1].designs)
    assert -0.03 - 4 * estimate.lower_se < estimate.lower - truth < 4 * estimate.lower_se


@pytest.mark.slow
def test_labelled_designs_and_dict_outcomes_work_in_every_estimator():
    gains = jnp.array([0.5, 2.0])

    def simulate(key, theta, design):
        noise = jax.random.normal(key, (2,))
        return {"level": gains[design["probe"]] * theta + noise[0], "coin": noise[1] > 0}

    model = jidad.Model(
        prior=NORMAL,
        simulate=simulate,
        log_likelihood=lambda y, theta, d: -((y["level"] - gains[d["probe"]] * theta) ** 2) / 2,
        design_space={"probe": jidad.Choice(["dim", "bright"]), "idle": jidad.Integers(1, 3)},
    )
    networks = Networks(RandomPolicy(try_model(model, 1).task))
    networks = fit_posterior(KEY, jidad.check(model, 1).problem, networks, 200)
    for estimator in ("spce", "sace", "infonce", "slace"):
        options = {"estimator": estimator, "histories": 1024, "contrastive": 300}
        estimate = jidad.evaluate(KEY, model, networks, **options)
        assert estimate.lower == pytest.approx(np.log(1.25 * 5) / 4, abs=4 * estimate.lower_se)
