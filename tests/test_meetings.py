"""Places where two features meet, and where a wrong answer would be silent."""

import dataclasses
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jidad
from jidad.networks import EqualIntervalPolicy, Networks
from toys import TINY, bump

BRIEFLY = {"recipe": TINY, "progress": False}


def correlated(key):
    """Each element of u alone is a standard normal, whatever rho is."""
    first, second = jax.random.split(key)
    rho, noise = (
        jax.random.uniform(first, minval=-0.99, maxval=0.99),
        jax.random.normal(second, (2,)),
    )
    u = jnp.stack([noise[0], rho * noise[0] + jnp.sqrt(1 - rho**2) * noise[1]])
    return {"rho": rho, "u": u}


pairs = jidad.Model(
    prior=correlated,
    design_space=jidad.Box(0.999, 1.0),
    simulate=lambda key, theta, x: x * theta["u"] + 0.2 * jax.random.normal(key, (2,)),
    log_likelihood=lambda y, theta, x: -(((y - x * theta["u"]) / 0.2) ** 2).sum() / 2,
)


def information_about_rho():
    """By quadrature over rho, and Monte Carlo over outcomes, with a standard error of 0.002."""
    random, grid = np.random.default_rng(0), np.linspace(-0.99, 0.99, 199)
    rho, (a, b) = random.choice(grid, 50_000), random.normal(size=(2, 50_000))
    plus, minus = a**2 * (1.04 + rho), b**2 * (1.04 - rho)  # squares along the two diagonals

    def density(r):
        return np.exp(-plus / (1.04 + r) / 2 - minus / (1.04 - r) / 2) / np.sqrt(1.04**2 - r**2)

    return np.log(density(rho) / density(grid[:, None]).mean(axis=0)).mean()


def test_a_target_that_is_tied_to_no_single_element_is_not_taken_for_independent():
    networks = Networks(EqualIntervalPolicy(jidad.check(pairs, 1).task))
    options = {"target": ["rho"], "histories": 512, "contrastive": 1000, "fit_steps": 300}
    estimate = jidad.evaluate(jax.random.key(0), pairs, networks, **options)
    truth = information_about_rho()
    assert estimate.lower - 4 * estimate.lower_se < truth < estimate.upper


def test_dad_refuses_a_known_parameter_that_is_tied_to_the_others():
    with pytest.raises(jidad.JidadError, match="independent of the rest"):
        jidad.train(dataclasses.replace(pairs, known=["rho"]), 1, method="dad", steps=1, **BRIEFLY)


@pytest.mark.slow
def test_a_replanned_run_is_not_exported_as_an_ordinary_one(run, tmp_path):
    live = run.start(jidad.History([3.0], [1.5]))
    live.replan(horizon=3, steps=2, out=tmp_path / "longer", progress=False)
    with pytest.raises(jidad.JidadError, match="replanned"):
        jidad.load(tmp_path / "longer").export(tmp_path / "lab")
    assert not (tmp_path / "lab").exists()


def _box(simulate=lambda rng, theta, x: rng.normal(theta["a"] * x), **more):
    return jidad.BlackBox(
        prior={"a": stats.norm()}, design_space=jidad.Box(0.0, 1.0), simulate=simulate, **more
    )


@pytest.mark.slow
def test_an_overwrite_that_is_refused_leaves_the_run_and_its_calls(tmp_path):
    def contents():
        files = (path for path in tmp_path.rglob("*") if path.is_file() and path.name != ".lock")
        return {path: path.read_bytes() for path in files}

    options = {"steps": 2, "out": tmp_path, **BRIEFLY}
    jidad.train(_box(), 1, simulations=100, **options)
    before = contents()
    slips = [
        (_box(), {"target": ["typo"]}),
        (_box(units={"typo": "h"}), {}),  # which only the simulator's outcomes can show
        (_box(lambda rng, theta, x: theta["b"]), {}),
        (bump, {"target": ["typo"]}),
    ]
    for model, more in slips:
        with pytest.raises(jidad.JidadError, match=r"typo|KeyError"):
            jidad.train(model, 1, overwrite=True, **options, **more)
        assert contents() == before


@pytest.mark.slow
def test_the_exported_python_file_reads_inputs_as_the_run_does(tmp_path):
    def rate(key, theta, x):
        score = 2 + theta["a"] * 70 / theta["kg"] - x + 0.3 * jax.random.normal(key)
        return jnp.clip(jnp.round(score), 0, 4).astype(int)

    model = jidad.Model(
        prior={"a": stats.norm(), "kg": stats.lognorm(0.2, scale=70)},
        known=["kg"],
        simulate=rate,
        design_space=jidad.Box(-1.0, 1.0),
        outcome_names=["rating"],
        labels={"rating": list("12345")},
    )
    run = jidad.train(model, 1, steps=2, **BRIEFLY)
    policy = runpy.run_path(run.export(tmp_path) / "jidad_policy.py")["Policy"]()
    for start in (lambda known: run.start(known=known), policy.start):
        with pytest.raises(ValueError, match="2 is a label, and also the index of another"):
            start({"kg": 70}).tell(2)
        with pytest.warns(UserWarning, match="kg is 70000, outside the range"):
            start({"kg": 70_000})


@pytest.mark.slow
def test_the_variational_method_carries_on_after_a_lost_reading():
    recipe = TINY.replace(learning_rate=0.1, batch=32, starts=3)
    live = jidad.train(bump, 3, method="variational", recipe=recipe, progress=False).start()
    for outcome in (None, 1.0):
        live.tell(outcome)
        assert live.ask() == pytest.approx(3.0, abs=0.6)


def test_simulations_count_every_replica():
    run = jidad.train(bump, 2, steps=3, recipe=TINY.replace(replicas=2), progress=False)
    assert run.simulations == 2 * 3 * TINY.batch * 2
