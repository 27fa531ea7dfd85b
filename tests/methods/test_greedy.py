import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jidad
from jidad.beliefs.listings import list_designs
from jidad.errors import JidadError
from jidad.methods import greedy

slow = pytest.mark.slow
LEVELS = np.linspace(-3, 3, 13)
NORMALS = {"a": distrax.Normal(0.0, 1.0), "b": distrax.Normal(0.0, 1.0)}
NODES, MASSES = np.polynomial.hermite_e.hermegauss(60)


def yes_or_no(logit, prior, space=None, **options):
    def log_likelihood(outcome, theta, design):
        return 3.0 + jax.nn.log_sigmoid(jnp.where(outcome, 1, -1) * logit(theta, design))

    return jidad.Model(
        prior=prior,
        simulate=lambda key, *given: jax.random.bernoulli(key, jax.nn.sigmoid(logit(*given))),
        design_space=space or jidad.Choice(LEVELS),
        log_likelihood=log_likelihood,
        **options,
    )


def trained(model, horizon=4, **options):
    return jidad.train(model, horizon, method="greedy", progress=False, **options)


def information(policy, history=(), known=None):
    def after():
        memory = policy.inform(policy.start(jax.random.key(0)), known)
        for design, outcome in history:
            memory = policy.observe(memory, jnp.asarray(design), jnp.asarray(outcome, float))
        return policy.information(memory)

    return np.asarray(jax.jit(after)())


def exact_information(weights, yes):
    """From `weights[target, nuisance]` and `yes[design, target, nuisance]`, by entropies."""
    weights = weights / weights.sum()
    given = (weights * yes).sum(axis=2) / weights.sum(axis=1)
    noise = stats.bernoulli.entropy(given) @ weights.sum(axis=1)
    return stats.bernoulli.entropy((weights * yes).sum(axis=(1, 2))) - noise


def sloped(theta, design):
    return jnp.exp(theta["b"]) * (design - theta["a"])


def test_on_a_grid_the_live_rule_is_that_of_a_plain_calculation():
    a, b = np.linspace(-2, 2, 9), np.array([-0.5, 0.5, 1.5])
    shares = np.arange(1, 10) / 45, np.array([0.5, 0.3, 0.2])
    grids = zip("ab", (a, b), shares, strict=True)
    prior = {name: stats.rv_discrete(values=(x, p)) for name, x, p in grids}
    run = trained(yes_or_no(sloped, prior), 6)

    def yes(design):
        return special.expit(np.exp(b) * (design - a[:, None])).reshape(-1, 1)

    weights, live = np.outer(*shares).reshape(-1, 1), run.start()
    table = np.array([yes(level) for level in LEVELS])
    np.testing.assert_allclose(
        information(run.policy), exact_information(weights, table), atol=1e-5
    )
    for outcome in (True, True, False, True, False, False):
        best = LEVELS[np.argmax(exact_information(weights, table))]
        assert live.ask() == best
        live.tell(outcome)
        weights = weights * (yes(best) if outcome else 1 - yes(best))


@slow
@pytest.mark.parametrize(
    ("prior", "target"),
    [
        (NORMALS, ["a"]),
        (lambda key: dict(zip("ab", jax.random.normal(key, (2,)), strict=True)), ["a"]),
        (NORMALS, lambda theta: {"cube": theta["a"] ** 3}),
    ],
)
def test_a_target_has_its_nuisance_summed_out_and_a_lost_reading_is_skipped(prior, target):
    policy = trained(yes_or_no(sloped, prior), target=target).policy

    def yes(design):
        return special.expit(np.exp(NODES) * (design - NODES[:, None]))

    weights = np.outer(MASSES, MASSES) * yes(0.3)
    exact = exact_information(weights, np.array([yes(level) for level in LEVELS]))
    ours = information(policy, [(0.3, True), (1.0, np.nan)])
    np.testing.assert_allclose(ours, exact, atol=0.015)


@slow
def test_a_discrete_target_is_grouped_by_value_with_its_prior_odds():
    prior = {"a": stats.bernoulli(0.1), "b": stats.norm()}
    model = yes_or_no(lambda theta, x: x + theta["b"] + 3 * theta["a"], prior)
    yes = special.expit(LEVELS[:, None, None] + NODES + np.array([[0], [3]]))
    exact = exact_information(np.outer([0.9, 0.1], MASSES), yes)
    np.testing.assert_allclose(information(trained(model, target=["a"]).policy), exact, atol=0.004)


@slow
@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_known_parameters_are_conditioned_on(correlation):
    spread = np.sqrt(1 - correlation**2)

    def tied(key):
        a, b = jax.random.normal(key, (2,))
        return {"a": correlation * b + spread * a, "b": b}

    policy = trained(yes_or_no(sloped, tied if correlation else NORMALS, known=["b"])).policy
    yes = special.expit(np.e * (LEVELS[:, None] - correlation - spread * NODES))[..., None]
    exact = exact_information(MASSES[:, None], yes)
    np.testing.assert_allclose(information(policy, known={"b": 1.0}), exact, atol=0.025)


def counts(log_likelihood):
    return jidad.Model(
        prior=distrax.Uniform(0.0, 1.0),
        simulate=lambda key, p, n: jnp.sum(
            (jax.random.uniform(key, (30,)) < p) & (jnp.arange(30) < n)
        ),
        design_space=jidad.Integers(1, 30),
        log_likelihood=log_likelihood,
    )


@slow
def test_counts_with_impossible_outcomes_match_the_closed_form_with_no_kept_table(monkeypatch):
    monkeypatch.setattr(greedy, "_KEPT", 0)

    def log_likelihood(k, p, n):
        return jnp.where(k > n, jnp.nan, jax.scipy.stats.binom.logpmf(k, n, p))

    policy = trained(counts(log_likelihood)).policy
    # Under a uniform prior every count is as likely, and leaves a beta posterior.
    exact = [
        -stats.beta.entropy(np.arange(n + 1) + 1, n + 1 - np.arange(n + 1)).mean()
        for n in range(1, 31)
    ]
    np.testing.assert_allclose(information(policy), exact, atol=0.005)
    np.testing.assert_allclose(information(policy, [(3.0, 7)]), exact, atol=0.005)


@slow
@pytest.mark.parametrize(
    "space",
    [jidad.Choice([-3.0, 0.0, 0.5, 3.0], repeat=False), jidad.IncreasingTimes(-3, 3, gap=1.5)],
)
def test_designs_keep_to_what_the_past_allows(space):
    model = yes_or_no(sloped, NORMALS, space)
    policy = trained(model, recipe=jidad.Recipe(contrastive=255)).policy
    rollouts = jax.jit(jax.vmap(lambda key: jidad.rollout(key, model, policy, 4)[1].designs))
    for designs in np.asarray(rollouts(jax.random.split(jax.random.key(0), 8))):
        assert abs(designs[0]) < 3
        assert not any(space.fault(designs[i], designs[:i]) for i in range(4))


@slow
def test_a_saved_run_needs_its_model_back(tmp_path):
    model = yes_or_no(sloped, NORMALS)
    run = trained(model, target=["b"])
    run.save(tmp_path / "run")
    loaded = jidad.load(tmp_path / "run", model=model)
    np.testing.assert_array_equal(information(loaded.policy), information(run.policy))
    with pytest.raises(JidadError, match="model="):
        jidad.load(tmp_path / "run").policy.start(jax.random.key(0))


def test_few_designs_are_all_listed_and_many_are_spread_to_both_ends():
    mixed = jidad.problem.spaces.Product({"c": jidad.Choice(["x", "y"]), "n": jidad.Integers(1, 3)})
    assert list_designs(mixed, 6).tolist() == [[c, n] for c in (0, 1) for n in (1, 2, 3)]
    spread = list_designs(jidad.Integers(1, 300), 48)
    assert (spread[0], spread[-1]) == (1, 300)
    assert np.diff(spread).max() <= 11


def test_models_that_it_cannot_serve_are_refused():
    with pytest.raises(JidadError, match="independent given theta"):
        trained(jidad.models.pendulum())


@slow
def test_a_table_refuses_continuous_outcomes_and_a_likelihood_with_a_term_left_out(run):
    with pytest.raises(JidadError, match="at most 1,024 outcomes"):
        greedy.GreedyPolicy(jidad.check(run.model, 2).problem, jidad.Recipe())
    model = counts(lambda k, p, n: k * jnp.log(p) + (n - k) * jnp.log1p(-p))
    with pytest.raises(JidadError, match="Keep every term"):
        trained(model)
