import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from scipy import stats

import jidad
from jidad import networks
from jidad.methods.catalogue import Settings, build_networks
from jidad.runtime.compiling import QUICK_TO_COMPILE, jit
from jidad.runtime.unrolling import unrolled
from toys import TINY, bump, mean_and_error, with_random_weights


@pytest.mark.parametrize(
    ("kind", "ignores_order"),
    [
        ("attention", True),
        ("pooling", True),
        ("lstm", False),
        ("concatenation", False),
        ("recurrent", False),
    ],
)
def test_order_matters_where_it_should_and_no_design_sees_the_future(kind, ignores_order):
    task = jidad.check(bump, 4).task
    recipe = TINY.replace(encoder=jidad.EncoderRecipe(kind, (8,), 8))
    policy = with_random_weights(
        lambda: (
            build_networks(jax.random.key(0), task, Settings(4, "idad", "nwj", recipe, 0)).policy
        )
    )

    @jax.jit
    def read(designs, outcomes):
        last, earlier = policy.reader.read(jidad.History(designs, outcomes))
        return policy.reader.summarise(last), jax.vmap(policy.design)(earlier)

    designs, outcomes = np.array([1.0, 2.0, 4.5, 3.0]), np.array([0.3, -1.0, 2.0, 0.5])
    summary, chosen = jax.device_get(read(designs, outcomes))
    assert np.allclose(summary, read(designs[::-1], outcomes[::-1])[0], atol=1e-4) == ignores_order
    changed = np.asarray(read(designs, outcomes + np.array([0, 0, 1, 0]))[1])
    assert (changed == chosen).tolist() == [True, True, True, False]


@pytest.mark.parametrize("horizon", [1, 6])
def test_attention_gives_a_policy_the_summary_that_it_gives_a_critic(horizon):
    encoder = with_random_weights(
        lambda: networks.Attention(2, (), 8, horizon=horizon, rngs=nnx.Rngs(0), heads=2)
    )
    both = jax.jit(lambda state: (encoder.summarise_in_step(state), encoder.summarise(state)))
    rows = np.random.default_rng(0).normal(size=(horizon, 8)).astype("f")
    for count in range(horizon):
        np.testing.assert_allclose(*both((rows, count)), atol=1e-5)


def test_attention_has_the_slope_of_finite_differences_in_both_modes():
    random = np.random.default_rng(0)
    like = nnx.eval_shape(
        lambda: networks.Attention(2, (), 6, horizon=3, rngs=nnx.Rngs(0), heads=2)
    )
    point, direction = (
        jax.tree.map(lambda x: random.normal(0, 0.5, x.shape), (like, np.empty((2, 2))))
        for _ in range(2)
    )

    def read(point):
        encoder, pairs = point
        state = encoder.update(encoder.update(encoder.initial(), pairs[0]), pairs[1])
        return jnp.sin(encoder.summarise_in_step(state)).sum()

    def slopes(point, direction):
        products = jax.tree.map(jnp.vdot, jax.grad(read)(point), direction)
        return jax.jvp(read, (point,), (direction,))[1], sum(jax.tree.leaves(products))

    with jax.enable_x64():
        value = jit(read, options=QUICK_TO_COMPILE)
        after, before = (
            value(jax.tree.map(lambda x, d, step=step: x + step * d, point, direction))
            for step in (1e-6, -1e-6)
        )
        found = jit(slopes, options=QUICK_TO_COMPILE)(point, direction)
        np.testing.assert_allclose(found, (after - before) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("orderings", [((0, 1, 2),), ((0, 1, 2), (1, 2, 0), (2, 0, 1))])
def test_a_mixture_has_the_density_and_moments_of_its_gaussians(orderings):
    random = np.random.default_rng(0)
    weights = np.array([0.3, 0.7])
    means, logs, bands = (random.normal(0, 0.6, s).astype("f") for s in [(3, 2), (3, 2), (2, 3, 2)])
    mixture = networks.Mixture(np.log(weights).astype("f"), means, logs, bands, orderings)
    parts = []
    for k in range(2):
        factor = np.exp(logs[:, [k]]) * (
            np.eye(3) + np.diag(bands[0, :2, k], 1) + np.diag(bands[1, :1, k], 2)
        )
        covariance = np.linalg.inv(factor.T @ factor)
        for order in map(list, orderings):
            parts.append(
                (weights[k] / len(orderings), means[order, k], covariance[np.ix_(order, order)])
            )

    @jax.jit
    def use(mixture):
        z, _ = mixture.sample(jax.random.key(0), 20_000)
        return z, jax.vmap(mixture.log_prob)(z[:50]), mixture.log_probs(z[:50])

    z, one_by_one, together = jax.device_get(use(mixture))
    expected = np.log(sum(w * stats.multivariate_normal(m, c).pdf(z[:50]) for w, m, c in parts))
    np.testing.assert_allclose([one_by_one, together], [expected] * 2, atol=1e-4)
    second, error = mean_and_error(z[:, :, None] * z[:, None])
    assert (abs(second - sum(w * (c + np.outer(m, m)) for w, m, c in parts)) < 4 * error).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.log(0.1 + jnp.sum(1 / jnp.sum((x - x[::-1].mean(0) * 0.5) ** 2, axis=-1))),
        lambda x: jax.nn.logsumexp(x.T @ x) + jnp.max(x[1:, ::2]) * jnp.prod(x),
        lambda x: (
            jnp.where(x > 0, jax.nn.relu(x), jnp.array([1.0, 2.0])).sum() + jnp.sort(x.ravel())[1]
        ),
        lambda x: (
            jax.lax.scan(lambda c, row: (c * row.sum(), None), 1.0, x)[0] + jnp.hstack([*x])[3]
        ),
        lambda x: jnp.sum(jnp.arange(100) * x[0, 0]),
    ],
)
def test_unrolling_keeps_values_and_gradients(function):
    x = np.random.default_rng(0).normal(size=(5, 3, 2))
    both = jax.jit(
        lambda x: [jax.vmap(jax.value_and_grad(f))(x) for f in (function, unrolled(function))]
    )
    for plain, fast in zip(*both(x), strict=True):
        np.testing.assert_allclose(fast, plain, rtol=1e-4, atol=1e-5)


def test_unrolling_leaves_no_reduction_in_a_natural_likelihood():
    likelihood, arguments = (
        jidad.models.location_finding().log_likelihood,
        (0.0, np.ones((2, 2)), np.ones(2)),
    )
    assert "reduce_sum" in str(jax.make_jaxpr(likelihood)(*arguments))
    assert "reduce_sum" not in str(jax.make_jaxpr(unrolled(likelihood))(*arguments))
