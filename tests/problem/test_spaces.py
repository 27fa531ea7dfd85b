import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jidad
from jidad.problem.domains import support_of
from jidad.problem.standardising import fit_coordinates
from toys import simulate

SPACES = [
    jidad.Box(0.0, 24.0),
    jidad.Box([[1e-9, 0.0]], [[3e-9, np.inf]], scale=1e9),
    jidad.Unbounded(2, scale=10.0, center=5.0),
    jidad.IncreasingTimes(0.0, 100.0),
]


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_any_output_of_a_network_and_any_slip_is_an_allowed_design(space):
    free = np.random.default_rng(0).normal(size=(12, *space.shape)) * np.geomspace(
        0.1, 60, 12
    ).reshape(-1, *[1] * len(space.shape))
    slips = np.random.default_rng(1).uniform(-1, 1, (12, 2, *space.shape))

    def advance(previous, inputs):
        design = space.perturb(space.constrain(inputs[0], previous), previous, inputs[1])
        return design, (design, space.features(design, previous))

    designs, features = jax.device_get(jax.lax.scan(advance, space.origin(), (free, slips))[1])
    assert np.isfinite(features).all()
    assert not any(space.fault(design, designs[:i]) for i, design in enumerate(designs))


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_unconstrain_inverts_constrain_and_a_description_rebuilds_the_space(space):
    there_and_back = jax.jit(
        lambda x: space.unconstrain(space.constrain(x, space.origin()), space.origin())
    )
    np.testing.assert_allclose(there_and_back(np.full(space.shape, 0.7)), 0.7, atol=1e-4)
    assert space.rebuild(space.describe()) == space


def test_faults_name_their_cause():
    assert "outside" in jidad.Box(0, 1).fault(np.array(1.1), np.empty(0))[1]
    assert "must increase" in jidad.IncreasingTimes(0, 9).fault(np.array(3.0), np.array([3.0]))[1]


@pytest.mark.parametrize("bounds", [(1, 0), (0, 0), ([0, 0], [1, 1, 1]), ("a", 1), (np.nan, 1)])
def test_nonsensical_bounds_are_refused(bounds):
    with pytest.raises(jidad.JidadError, match="low"):
        jidad.Box(*bounds)


def model_with(prior, **options):
    return jidad.Model(prior=prior, simulate=simulate, design_space=SPACES[0], **options)


@pytest.mark.parametrize(
    ("prior", "draws", "support", "guessed"),
    [
        (distrax.Uniform(2.0, 5.0), [3.0, 4.0], jidad.Interval(2, 5), False),
        (distrax.Normal(100.0, 1.0), [99.0, 101.0], jidad.Interval(), False),
        (
            distrax.Transformed(distrax.Normal(0.0, 1.0), distrax.Tanh()),
            [0.1, 0.2],
            jidad.Interval(-1, 1),
            False,
        ),
        (lambda key: None, [1e-9, 2e-9], jidad.Interval(0), True),
        (lambda key: None, [0.01, 0.99], jidad.Interval(0, 1), True),
        (lambda key: None, [[0.3, 0.7], [0.6, 0.4]], jidad.Simplex(), True),
    ],
)
def test_the_support_is_read_from_the_prior_or_guessed(prior, draws, support, guessed):
    assert support_of(model_with(prior), None, np.linspace(*draws, 100)) == (support, guessed)


def test_a_declared_support_that_excludes_draws_is_refused():
    with pytest.raises(jidad.ModelError, match="do not fit the declared support"):
        support_of(
            model_with(lambda key: None, support=jidad.Interval(0)), None, np.linspace(-1, 1, 100)
        )


def test_coordinates_invert_and_know_their_jacobian():
    random = np.random.default_rng(0)
    draws = {
        "heavy": 1e9 * random.standard_cauchy(5000),
        "rate": 1e-9 * random.lognormal(size=5000),
        "rest": random.uniform(size=5000),
        "shares": random.dirichlet([2, 3, 4], 5000),
    }
    coordinates, *_ = fit_coordinates(model_with(lambda key: None), draws)
    assert coordinates.heavy[0]
    assert [column.name for column in coordinates.columns] == [
        "heavy",
        "rate",
        "rest",
        "shares1",
        "shares2",
        "shares3",
    ]

    def independent(z):
        theta = coordinates.decode(z)
        return jnp.hstack([theta["heavy"], theta["rate"], theta["rest"], theta["shares"][:2]])

    z = np.array([2.5, -1.0, 0.6, 0.3, 0.8], np.float32)
    back, claimed, jacobian = jax.jit(
        lambda z: (
            coordinates.encode(coordinates.decode(z)),
            coordinates.log_jacobian(z),
            jax.jacfwd(independent)(z),
        )
    )(z)
    np.testing.assert_allclose(back, z, atol=1e-4)
    assert claimed == pytest.approx(np.linalg.slogdet(np.array(jacobian, float))[1], abs=1e-3)


def test_parameters_that_the_prior_tells_apart_are_not_interchangeable():
    draws = np.random.default_rng(0).normal([0, 2], 1, (5000, 2))
    with pytest.raises(jidad.ModelError, match="treats them differently"):
        fit_coordinates(model_with(lambda key: None, interchangeable=True), draws)


def test_a_limited_move_heads_straight_for_its_aim_and_can_be_steered():
    space = jidad.Box([0.0] * 3, 1.0, max_move=[0.05, 0.05, np.inf])
    free = space.unconstrain(jnp.array([0.9, 0.7, 0.1]), space.origin())
    past = space.origin().after(jnp.full(3, 0.5))
    np.testing.assert_allclose(space.constrain(free, past), [0.55, 0.525, 0.1], atol=1e-5)
    slope = jax.jacobian(space.constrain)(free, past)[1, 1]
    change = (space.constrain(free.at[1].add(0.01), past) - space.constrain(free, past))[1]
    np.testing.assert_allclose(slope, change / 0.01, rtol=0.05)
