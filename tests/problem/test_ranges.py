"""What the trial run happened to see is not the limit of what can happen."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats as st

import jidad
from jidad.blackbox.trial import rarities
from jidad.problem.columns import Column
from jidad.problem.discrete import is_closed, possible_values
from jidad.problem.domains import fences_of, support_of
from jidad.problem.scaling import fit_scaling
from toys import TINY

KEY = jax.random.key(0)


def model_with(prior, **options):
    def simulate(key, theta, design):
        return sum(jax.tree.leaves(theta)) * design + 0.3 * jax.random.normal(key)

    return jidad.Model(prior=prior, simulate=simulate, design_space=jidad.Box(0.1, 1), **options)


def box(simulate, prior=None):
    return jidad.BlackBox(
        prior=prior or st.uniform(1, 8), simulate=simulate, design_space=jidad.Box(0.9, 1.0)
    )


def test_each_of_ten_decades_is_resolved_and_an_even_spread_is_left_alone():
    random = np.random.default_rng(0)
    scaling = fit_scaling(10 ** random.uniform(0, 10, (4000, 1)))
    steps = np.diff([scaling(jnp.array(10.0**k))[1] for k in range(11)])
    np.testing.assert_allclose(steps, steps[-1], rtol=0.05)
    assert fit_scaling(random.uniform(0, 1, (4000, 1))).small[0] > 0.2


@pytest.mark.parametrize(
    ("values", "counts", "closed"),
    [([0, 1], [3940, 60], False), ([0, 1], [3000, 1000], True), ([0, 1, 2], [900, 90, 4], False)],
)
def test_a_rare_count_is_not_taken_for_yes_or_no(values, counts, closed):
    assert is_closed(np.array(values), np.array(counts)) == closed


@pytest.mark.parametrize(
    "prior", [st.poisson(30), st.make_distribution(st.poisson)(mu=30.0), dist.Poisson(30.0)]
)
def test_a_count_may_take_values_that_were_not_drawn(prior):
    draws = np.random.default_rng(0).poisson(30, 4000)
    support, _ = support_of(model_with(prior), None, draws)
    assert set(range(6, 66)) <= set(support.values)
    assert set(range(10, 58)) <= set(possible_values(draws, None, 2048)[0])


def test_codes_get_no_neighbours():
    draws = np.random.default_rng(0).choice([1, 2, 5], 4000)
    assert possible_values(draws, None, 2048)[0].tolist() == [1, 2, 5]


def test_a_transformed_prior_has_the_limits_of_its_image():
    prior = dist.TransformedDistribution(dist.Uniform(0, 1), dist.transforms.ExpTransform())
    support = model_with(prior).distribution.support(None, ())
    np.testing.assert_allclose([support.low, support.high], [1, np.e], rtol=1e-6)


def test_an_order_is_found_in_draws_and_a_mere_correlation_is_not():
    random, smooth = np.random.default_rng(0), np.ones(2, bool)
    assert fences_of(np.sort(random.uniform(size=(8000, 2))), smooth) == (((-1, 1), 0),)
    assert not fences_of(random.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 8000), smooth)


def test_default_names_never_clash():
    task = jidad.check(box(lambda rng, a, x: a * x + rng.normal(size=(11, 11))), 1).task
    assert task.outcome_columns[10].name == "outcome.1.11"


def test_too_few_rare_readings_get_a_caution_that_says_how_many_calls_would_do():
    def cautions(others, calls):
        return list(rarities([Column("count")], (np.arange(calls) < others)[:, None] * 1.0))

    (caution,) = cautions(40, 2000)
    assert "40 of 2,000" in caution and "50,000 simulations" in caution
    assert not cautions(200, 2000) and not cautions(400, 20_000)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_rare_count_moves_the_posterior_as_it_should():
    model = box(lambda rng, rate, x: rng.poisson(0.015 * rate * x), st.gamma(2.0))
    run = jidad.train(model, 2, method="greedy", steps=1, simulations=60_000, progress=False)
    for count, slack in ((0, 0.05), (1, 0.3), (2, 1.0)):
        exact = st.gamma(2 + count, scale=1 / (1 + 0.015 * 0.95))
        posterior = run.start(jidad.History([0.95], [count])).posterior()
        assert posterior.mean()["theta"] == pytest.approx(exact.mean(), abs=slack)
        assert posterior.sd()["theta"] == pytest.approx(exact.std(), abs=slack)


@pytest.mark.slow
def test_counts_beyond_32_bits_give_their_own_posteriors():
    model = box(lambda rng, n, x: int(n * 1e9 * x * np.exp(0.05 * rng.normal())))
    run = jidad.train(model, 1, method="random", steps=600, simulations=4000, progress=False)
    for n in (3, 6):
        live = run.start(jidad.History([0.95], [n * 950_000_000]))
        assert live.history.outcomes[0] == n * 950_000_000
        assert live.posterior().mean()["theta"] == pytest.approx(n, rel=0.05)
        assert live.posterior().sd()["theta"] == pytest.approx(0.05 * n, rel=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"steps": 300, "recipe": TINY}, {"method": "greedy"}])
def test_hundreds_of_values_and_a_constant_survive_saving(tmp_path, options):
    def log_likelihood(y, theta, x):
        return jax.scipy.stats.norm.logpdf(y, (theta["n"] + theta["blank"]) * x, 0.3)

    model = model_with({"n": st.randint(0, 400), "blank": 7.0}, log_likelihood=log_likelihood)
    jidad.train(model, 2, out=tmp_path / "run", progress=False, **options)
    live = jidad.load(tmp_path / "run", model).start()
    while not live.done:
        live.tell(130 * live.ask())
    exact = np.exp(-(np.arange(-5, 6) ** 2) * (live.history.designs**2).sum() / 0.18)
    assert live.posterior().probabilities("n")[123] == pytest.approx(1 / exact.sum(), abs=0.03)
    assert list(live.posterior().mean()) == ["n"]


@pytest.mark.slow
def test_no_draw_breaks_the_priors_order():
    def prior(key):
        return dict(zip("ab", jnp.sort(jax.random.uniform(key, (2,))), strict=True))

    live = jidad.train(model_with(prior), 2, steps=50, recipe=TINY, progress=False).start()
    draws = live.posterior().draws(KEY, 4000)
    assert (draws["a"] <= draws["b"]).all()


def test_a_run_knows_another_discrete_prior():
    from jidad.checks.differences import difference_in_draws

    half, tenth = (jidad.check(model_with(st.bernoulli(p)), 1).task for p in (0.5, 0.45))
    assert difference_in_draws(half, half) is None
    assert "prior" in difference_in_draws(half, tenth)
