import math
import subprocess
import sys

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jidad
from jidad.errors import ModelError
from jidad.problem.domains import guessed_support
from jidad.problem.priors import as_prior, pools

COUNT = 8192
slow = pytest.mark.slow


def drawn(prior):
    """Draws, and their log densities if there are any."""

    def one(key):
        theta = prior.sample(key)
        return theta, prior.log_prob(theta) if prior.has_density else None

    return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), COUNT)))


def model_with(prior):
    def simulate(key, theta, design):
        total = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(theta))
        return total * design + jax.random.normal(key)

    return jidad.Model(prior=prior, simulate=simulate, design_space=jidad.Box(0.0, 1.0))


CONTINUOUS = {
    "uniform": stats.uniform(2, 3),
    "tiny": stats.lognorm(0.5, scale=1e-9),
    "heavy": stats.cauchy(3e-9, 1e-9),
    "steep": stats.gamma(0.3),
    "decades": stats.loguniform(1e-9, 1e-3),
    "two spikes": stats.beta(0.7, 0.7),
    "negative": stats.weibull_max(2),
    "new": stats.Normal(mu=1000.0, sigma=2.0),
    "mixture": stats.Mixture([stats.Normal(mu=-5.0), stats.Normal(mu=5.0)], weights=[0.2, 0.8]),
}


@pytest.mark.parametrize(
    "name", [n if n in ("uniform", "heavy") else pytest.param(n, marks=slow) for n in CONTINUOUS]
)
def test_a_scipy_distribution_keeps_its_draws_density_and_support(name):
    given = CONTINUOUS[name]
    prior = as_prior(given)
    draws, densities = drawn(prior)
    assert stats.kstest(draws, given.cdf).pvalue > 1e-4
    assert np.quantile(abs(densities - given.logpdf(draws.astype(float))), 0.995) < 0.02
    assert prior.support(None, ()) == jidad.Interval(*given.support())


def test_a_tabulated_density_has_the_true_slope_and_is_zero_outside():
    both = jax.jit(jax.vmap(jax.value_and_grad(as_prior(stats.gamma(3)).log_prob)))
    values, slopes = both(np.array([-1.0, 0.5, 2.0, 9.0]))
    assert values[0] == -np.inf
    np.testing.assert_allclose(slopes[1:], 2 / np.array([0.5, 2.0, 9.0]) - 1, atol=0.05)


@slow
def test_a_gap_in_a_histogram_stays_empty():
    given = stats.rv_histogram(([1.0, 0.0, 3.0], [0.0, 1.0, 2.0, 3.0]), density=False)
    draws, densities = drawn(as_prior(given))
    assert not ((draws > 1.03) & (draws < 1.97)).any()
    assert np.isfinite(densities).all()
    assert (draws < 1.5).mean() == pytest.approx(0.25, abs=0.02)


@slow
@pytest.mark.parametrize(
    "given",
    [
        stats.poisson(3),
        stats.bernoulli([0.2, 0.7]),
        stats.rv_discrete(values=([0.1, 2.5], [0.3, 0.7]))(),
    ],
)
def test_a_discrete_scipy_distribution_keeps_its_probabilities(given):
    draws, densities = drawn(as_prior(given))
    exact = given.logpmf(draws.astype(float).round(6)).reshape(COUNT, -1).sum(axis=1)
    np.testing.assert_allclose(densities, exact, atol=1e-4)
    assert (abs(draws.mean(axis=0) - given.mean()) < 4.5 * given.std() / COUNT**0.5).all()


SPREAD = np.array([[1.0, 0.8], [0.8, 2.0]])


@slow
@pytest.mark.parametrize(
    "given",
    [
        stats.multivariate_normal([1e-9, 0], 1e-18 * SPREAD),
        stats.multivariate_t([1, 2], SPREAD, df=3),
        stats.dirichlet([1, 2, 3]),
    ],
)
def test_a_multivariate_scipy_distribution_keeps_its_draws_and_density(given):
    draws, densities = drawn(as_prior(given))
    points, theirs = draws.astype(float), given.rvs(COUNT, random_state=0)
    shares = points.shape[1] == 3
    exact = given.logpdf((points / points.sum(axis=1, keepdims=True)).T if shares else points)
    np.testing.assert_allclose(densities, exact, atol=1e-3)
    assert stats.ks_2samp(points[:, 0] - points[:, 1], theirs[:, 0] - theirs[:, 1]).pvalue > 1e-4


@slow
def test_libraries_mix_in_a_dict_and_batches_are_summed():
    numpyro = pytest.importorskip("numpyro.distributions")
    given = {
        "a": numpyro.Uniform(2.0, 5.0).expand([2]),
        "b": distrax.Normal(np.zeros(3), 1.0),
        "c": stats.expon(scale=[1.0, 2.0]),
        "d": numpyro.Dirichlet(np.ones(3)),
    }
    prior = as_prior(given)
    theta, densities = drawn(prior)
    exact = stats.norm.logpdf(theta["b"]).sum(1) + given["c"].logpdf(theta["c"]).sum(1)
    np.testing.assert_allclose(densities, exact + math.log(2 / 9), atol=0.02)
    assert prior.support("a", (2,)) == jidad.Interval(2, 5)
    assert prior.support("d", (3,)) == jidad.Simplex()
    assert [part.elementwise for part in prior.parts.values()] == [True, True, True, False]
    assert jax.jit(prior.parts["a"].log_prob)(np.array([3.0, 6.0])) == -np.inf
    assert not as_prior(numpyro.LKJ(3)).has_density


@slow
def test_a_model_with_scipy_priors_passes_the_trial_run_with_nothing_guessed():
    prior = {"a": stats.uniform(2, 3), "b": stats.Normal(), "c": stats.bernoulli(0.3)}
    blocks = jidad.check(model_with(prior), 2).task.coordinates.blocks
    assert blocks[0].support == jidad.Interval(2, 5)
    assert [(block.guessed, block.discrete) for block in blocks] == [(0, 0), (0, 0), (0, 1)]


@slow
def test_von_mises_priors_are_angles():
    numpyro = pytest.importorskip("numpyro.distributions")
    given = stats.vonmises(2.0, loc=3.0)
    priors = [as_prior(p) for p in (given, distrax.VonMises(3.0, 2.0), numpyro.VonMises(3.0, 2.0))]
    assert all(prior.support(None, ()) == jidad.Angle(-math.pi) for prior in priors)
    draws, densities = drawn(priors[0])
    assert stats.ks_2samp(draws, given.rvs(COUNT, random_state=0)).pvalue > 1e-4
    np.testing.assert_allclose(densities, given.logpdf(draws), atol=0.03)


def test_a_plain_function_is_drawn_from_once_and_only_when_needed(monkeypatch):
    monkeypatch.setattr(pools, "_SIZE", 4096)
    calls, reused = [], np.zeros(2)

    def draw(rng):
        calls.append(None)
        reused[:] = rng.normal(size=2)
        return {"x": reused, "positive": reused[0] > 0}

    prior = as_prior(draw, plain=True)
    assert not calls
    theta, _ = drawn(prior)
    assert stats.kstest(np.unique(theta["x"][:, 1]), "norm").pvalue > 1e-4
    assert (theta["positive"] == (theta["x"][:, 0] > 0)).all()
    calls.clear()
    jax.eval_shape(prior.sample, jax.random.key(0))
    assert not calls


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda key: jax.random.normal(key), "not a JAX key"),
        (lambda: 1.0, "one argument"),
        (lambda rng: stats.norm.rvs(), "randomness of its own"),
        (lambda rng: rng.choice(["a", "b"]), "return its index"),
        (lambda rng: rng.normal(size=rng.integers(1, 99)), "same names and shapes"),
        (stats.gamma, "Call it with its parameters"),
        (stats.Normal, "Call it with its parameters"),
        (stats.norm(0, -1), "Check its parameters"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "cannot be used"),
        (stats.randint(0, 10**9), "use a continuous one"),
        ({"a": [1, 2]}, r"prior\['a'\] is a list"),
        ({"a": np.nan}, "must be a finite number"),
        ({"a": {"b": stats.norm()}}, "one flat dict"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused_with_its_cause(given, message):
    with pytest.raises(ModelError, match=message):
        as_prior(given, plain=True).sample(jax.random.key(0))


@slow
def test_no_library_of_distributions_is_imported_unasked():
    code = (
        "import sys, jidad.problem.priors as p; p.as_prior(lambda key: 0.0); "
        "sys.exit(bool({'distrax', 'numpyro', 'scipy.stats'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("given", "low", "high"),
    [
        (stats.uniform(2, 3), 2, 5),
        (stats.uniform(-0.1, 0.4), -0.1, 0.3),
        (stats.loguniform(1e-9, 1e-3), 1e-9, 1e-3),
        (stats.expon(1), 1, np.inf),
        (stats.norm(), -np.inf, np.inf),
        (stats.cauchy(), -np.inf, np.inf),
        (stats.norm(100, 1), 0, np.inf),
        (stats.halfnorm(), 0, np.inf),
        (stats.beta(2, 2), 0, 1),
        *[(stats.lognorm(s), 0, np.inf) for s in (0.3, 1, 1.5, 2, 4)],
    ],
)
def test_hard_edges_in_draws_become_limits_and_tails_do_not(given, low, high):
    for seed in range(5):
        support = guessed_support("x", given.rvs(32_768, random_state=seed).astype(np.float32))
        assert (support.low, support.high) == pytest.approx((low, high), rel=0.01, abs=0)
        assert support.low <= low
        assert support.high >= high


def test_edges_that_are_not_round_are_shared_and_leave_all_the_mass_inside():
    draws = np.random.default_rng(0).uniform(math.e, math.pi, (32_768, 3))
    support = guessed_support("x", draws)
    assert len(set(support.low)) == len(set(support.high)) == 1
    assert math.e - 1e-3 < support.low[0] <= math.e
    assert math.pi <= support.high[0] < math.pi + 1e-3
