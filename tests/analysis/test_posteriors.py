"""Posteriors of rivals, angles, targets and covariates, their calibration, and their figures."""

import dataclasses

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jidad
from jidad.analysis.calibration import calibrate
from jidad.analysis.inference import Inference
from jidad.checks.simulators import simulator_of
from jidad.checks.verdicts import reopened
from jidad.figures import fits
from jidad.problem.problem import Problem
from jidad.runs import actions
from toys import TINY, bump, exact_posterior

KEY = jax.random.key(0)
DESIGNS = np.array([0.5, 2.0])
SHAPES = {"line": lambda x: x, "level": lambda x: 1 + 0 * x}


def posterior_of(run, designs, outcomes, *, model="own", correct=True, known=None):
    own = run._contents.problem_for(actions.INFER)
    problem = own if model == "own" else Problem.without_code(run.task)
    problem = problem if model in ("own", None) else reopened(own, model)
    how = Inference.best(problem, run.networks, run.bound, correct)
    history = jidad.History(np.array(designs, float), np.array(outcomes, float))
    return jidad.Posterior(KEY, how, run.networks, history, 20_000, None, known)


def rival(shape):
    def mean(theta, x):
        return theta["offset"] + theta["size"] * shape(x)

    return jidad.Model(
        prior={"size": distrax.Normal(0.0, 2.0), "offset": distrax.Normal(0.0, 1.0)},
        simulate=lambda key, theta, x: mean(theta, x) + 0.5 * jax.random.normal(key),
        log_likelihood=lambda y, theta, x: jax.scipy.stats.norm.logpdf(y, mean(theta, x), 0.5),
        design_space=jidad.Box(0.0, 2.0),
        known=["offset"],
    )


def exact_rivals(residuals):
    """Each rival's probability, and the mean and sd of its size given that it is true."""
    scores, sizes = [], []
    for shape in SHAPES.values():
        x = shape(DESIGNS)
        spread = 4 * np.outer(x, x) + 0.25 * np.eye(2)
        scores.append(stats.multivariate_normal.logpdf(residuals, cov=spread))
        precision = 0.25 + 4 * x @ x
        sizes.append((4 * x @ residuals / precision, precision**-0.5))
    return special.softmax(scores), sizes


@pytest.fixture(scope="module")
def contest():
    model = jidad.rivals({name: rival(shape) for name, shape in SHAPES.items()})
    return jidad.train(model, 2, steps=600, target=["model"], recipe=TINY, progress=False)


@pytest.fixture(scope="module")
def phase():
    def mean(theta, design):
        return jnp.stack([jnp.cos(theta - design), jnp.sin(theta - design)])

    model = jidad.Model(
        prior=distrax.Uniform(0.0, 2 * np.pi),
        support=jidad.Angle(),
        simulate=lambda key, *given: mean(*given) + 0.2 * jax.random.normal(key, (2,)),
        log_likelihood=lambda y, *given: -((y - mean(*given)) ** 2).sum() / 0.08,
        design_space=jidad.Box(0.0, 1.0),
    )
    options = {"method": "random", "recipe": TINY, "progress": False}
    return jidad.train(model, 2, steps=400, target=lambda t: {"height": jnp.sin(t)}, **options)


def test_a_lost_reading_is_left_out_of_the_likelihood(run):
    mean, sd = exact_posterior([2.4], [2.0])
    posterior = posterior_of(run, [2.4, 3.0], [2.0, np.nan])
    error = sd / np.sqrt(posterior.effective_sample_size)
    assert posterior.mean()["slope"] == pytest.approx(mean, abs=4 * error)
    assert posterior.sd()["slope"] == pytest.approx(sd, abs=4 * error)
    with pytest.raises(jidad.JidadError, match="slope is continuous"):
        posterior.probabilities("slope")


def test_calibration_refuses_a_simulator_that_gives_nan(run):
    model = dataclasses.replace(bump, simulate=lambda key, theta, design: jnp.sqrt(theta))
    problem = Problem(run.task, run.task.target, model.offers, simulator_of(model))
    how = Inference.best(problem, run.networks, run.bound, correct=False)
    with pytest.raises(jidad.ModelError, match="NaN"):
        calibrate(KEY, how, run.networks, 20, 2, 20, None)


@pytest.mark.slow
def test_a_censored_reading_says_only_that_it_lay_beyond_the_limit(run):
    model = dataclasses.replace(bump, limits={"level": (0.0, None)})
    posterior = posterior_of(run, [3.0], [0.0], model=model)
    # The slope, given 2 slope + noise < 0, is skew-normal.
    exact = stats.skewnorm(-2)
    error = exact.std() / np.sqrt(posterior.effective_sample_size)
    assert posterior.mean()["slope"] == pytest.approx(exact.mean(), abs=4 * error)


@pytest.mark.slow
@pytest.mark.parametrize("residuals", [(0.9, 1.8), (1.5, 6.0)])
def test_rivals_match_the_closed_form_even_if_one_is_all_but_ruled_out(contest, residuals):
    shares, sizes = exact_rivals(np.array(residuals))
    posterior = posterior_of(contest, DESIGNS, np.add(residuals, -0.7), known={"offset": -0.7})
    size = min(posterior.marginal(f"{name}.size").sample_size for name in SHAPES)
    error = 4 / np.sqrt(size)
    assert size > 100
    found = posterior.probabilities("model")
    assert list(found) == list(SHAPES)
    np.testing.assert_allclose(list(found.values()), shares, rtol=1.5 * error)
    for name, (mean, sd) in zip(SHAPES, sizes, strict=True):
        assert posterior.mean()[f"{name}.size"] == pytest.approx(mean, abs=error * sd)
        assert posterior.sd()[f"{name}.size"] == pytest.approx(sd, rel=error)

    level = posterior.given(model="level")
    assert list(level.mean()) == ["level.size", "model"]
    assert level.probabilities("model") == pytest.approx({"line": 0, "level": 1})
    assert (level.sample(KEY, 50)["model"] == 1).all()
    theta = {"model": "level", "level.size": sizes[1][0], "line.size": 0.0}
    exact = stats.norm.logpdf(0, 0, 2) + stats.norm.logpdf(0, 0, sizes[1][1])
    assert float(level.log_prob(theta)) == pytest.approx(exact, abs=error)
    assert level.log_prob(theta | {"model": "line"}) == -np.inf
    draws = posterior.draws(KEY, 500)
    np.testing.assert_array_equal(np.isnan(draws["line.size"]), draws["model"] == 1)


@pytest.mark.slow
def test_rivals_without_a_likelihood_and_with_bad_questions(contest):
    given = {"correct": False, "known": {"offset": 0.0}}
    posterior = posterior_of(contest, DESIGNS, [0.9, 1.8], **given)
    reader = contest.networks.aimed.reader
    memory, _ = reader.read(posterior.history, posterior.known)
    learnt = np.exp(
        contest.networks.aimed.posterior(reader.summarise(memory)).log_prob(jnp.zeros(1))
    )
    assert posterior.probabilities("model")["line"] == pytest.approx(learnt, abs=0.015)
    assert "if level" in repr(posterior)
    with pytest.raises(jidad.JidadError, match=r"Choose from \['line', 'level'\]"):
        posterior.given(model="curve")
    with pytest.raises(jidad.JidadError, match="offset"):
        posterior_of(contest, DESIGNS, [0.9, 1.8])


@pytest.mark.slow
def test_rivals_are_calibrated_with_each_experiments_own_covariate(contest):
    result = contest.calibrate(experiments=200, draws=500, move=lambda key, design: 0.9 * design)
    assert not result.faults
    assert len(result.ranks["line.size"]) + len(result.ranks["level.size"]) == 200
    confidence, right = result.choices["model"].T
    assert right.mean() == pytest.approx(confidence.mean(), abs=4 * 0.5 / np.sqrt(200))
    assert len(jidad.plots.calibration(result).collections) == 2


@pytest.mark.slow
def test_a_covariate_that_is_tied_to_the_rest_forbids_draws_from_the_prior(contest):
    policy = jidad.networks.RandomPolicy(dataclasses.replace(contest.task, separable=False))
    with pytest.raises(jidad.JidadError, match="not independent of the rest"):
        problem = Problem.without_code(policy.task)
        Inference.best(problem, jidad.networks.Networks(policy), "spce", correct=True)


@pytest.mark.slow
def test_an_angle_across_its_seam_and_a_quantity_derived_from_it(phase):
    posterior = posterior_of(phase, [0.0, 0.0], [[1, 0], [1, 0]])
    sd = np.sqrt(-2 * np.log(special.i1e(50) / special.i0e(50)))  # of the exact von Mises
    error = sd / np.sqrt(posterior.effective_sample_size)
    mean, (low, high) = posterior.mean(), posterior.intervals()["theta"]
    assert (np.sin(mean["theta"]), mean["height"]) == pytest.approx((0, 0), abs=4 * error)
    assert posterior.sd() == pytest.approx({"theta": sd, "height": 0.99 * sd}, abs=4 * error)
    assert high - low == pytest.approx(3.29 * sd, abs=12 * error)
    assert all(low < posterior.named(truth)["theta"] < high for truth in (0.05, 6.25))
    assert float(posterior.log_prob(-0.1)) == pytest.approx(
        float(posterior.log_prob(0.1)), abs=1e-3
    )
    draws = posterior.draws(KEY, 100)
    np.testing.assert_allclose(draws["height"], np.sin(draws["theta"]), atol=1e-5)
    result = phase.calibrate(experiments=200, draws=1000)
    assert list(result.ranks) == ["theta", "height"]
    assert not result.faults


@pytest.mark.slow
def test_a_derived_quantity_needs_no_code(phase):
    posterior = posterior_of(phase, [0.0, 0.0], [[0.87, 0.5]] * 2, model=None)
    assert posterior.mean()["height"] == pytest.approx(0.5, abs=0.15)
    with pytest.warns(jidad.JidadWarning, match="do not belong with the parameters"):
        assert list(posterior.draws(KEY, 10)) == ["theta", "height"]


@pytest.mark.slow
def test_a_partly_lost_outcome_falls_back_on_the_learnt_posterior(phase):
    posterior = posterior_of(phase, [0.0, 0.0], [[-1, 0], [-1, np.nan]])
    assert posterior.source.startswith("the learnt posterior (part of an outcome was lost")
    assert posterior.mean()["theta"] == pytest.approx(np.pi, abs=0.3)


@pytest.mark.slow
def test_figures_of_rivals(contest):
    posterior = posterior_of(contest, DESIGNS, [0.9, 1.8], known={"offset": 0.0})
    axes = jidad.plots.posterior(posterior)
    assert axes[0].get_xlabel() == "level.size\nif level is true"
    heights = [bar.get_height() for bar in axes[-1].patches]
    assert heights == list(posterior.probabilities("model").values())
    ax = jidad.plots.designs(contest, {"a": {"model": "line", "line.size": 2.0, "offset": 1.0}})
    x, median = ax.lines[0].get_data()
    np.testing.assert_allclose(median, 1 + 2 * x, atol=4 * 1.25 * 0.5 / 16)


@pytest.mark.slow
def test_the_predictive_and_steps_figures_match_the_closed_form(run):
    mean, sd = exact_posterior([3.0], [2.0])
    (ax,) = jidad.plots.predictive(run, jidad.History([3.0], [2.0]), draws=4000)
    exact = stats.norm(2 * mean, np.hypot(2 * sd, 1))
    ends = ax.collections[0].get_segments()[0][:, 1]
    np.testing.assert_allclose(ends, exact.interval(0.9), atol=4 * 2.2 * exact.std() / 63)
    gains, spreads = jidad.plots.steps(run, experiments=10, histories=512, contrastive=500)
    np.testing.assert_allclose(spreads.lines[0].get_ydata(), [1, 5**-0.5, 1 / 3], rtol=0.1)
    np.testing.assert_allclose(gains.lines[0].get_xydata()[:, 1], np.log([1, 5, 9]) / 2, atol=0.18)


def test_lost_and_censored_readings_are_marked():
    (ax,), column = (
        jidad.plots.panels(1),
        dataclasses.replace(bump.outcome_columns[0], limits=(0.1, 9)),
    )
    readings = np.float32([0.1, 3, np.nan, 9])
    fits._draw_readings(ax, np.arange(4), readings, column, np.zeros(4, int))
    marked = {
        line.get_label(): list(line.get_xdata()) for line in ax.get_legend_handles_labels()[0]
    }
    assert marked == {"Below the limit": [0], "Measured": [1], "Lost": [2], "Above the limit": [3]}


@pytest.mark.parametrize(("most", "scale"), [(2.8, "linear"), (40.0, "log")])
def test_a_fit_has_a_logarithmic_axis_only_over_a_decade_of_designs(run, most, scale):
    task = dataclasses.replace(run.task, design_space=jidad.Box(0.05, 50.0, log=True))
    (ax,) = fits.fit(task, jidad.History(np.array([2.0, most]), np.ones(2)), None, None)
    assert ax.get_xscale() == scale
