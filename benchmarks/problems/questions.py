"""Models for the benchmarks of targets, rivals and covariates."""

import dataclasses
import math
from collections.abc import Callable

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats
from jaxtyping import Array

import jidad
from jidad.models.dosing import DOSE, concentration

NOISE = 0.5


def gaussian(mean_and_sd: Callable[..., tuple[Array, Array]], **fields: object) -> jidad.Model:
    def reading(theta: Array, design: Array) -> distrax.Normal:
        return distrax.Normal(*mean_and_sd(theta, design))

    return jidad.Model(
        simulate=lambda key, theta, design: reading(theta, design).sample(seed=key),
        log_likelihood=lambda outcome, theta, design: reading(theta, design).log_prob(outcome),
        **fields,
    )


def discounting_rivals() -> jidad.Model:
    """The built-in hyperbolic discounter, against an exponential one with the same prior."""
    built_in = jidad.models.temporal_discounting()

    def rival(worth: Callable[[Array], Array]) -> jidad.Model:
        def chance(theta: Array, design: Array) -> Array:
            advantage = 100 * worth(theta[0] * design[0]) - design[1]
            return 0.01 + 0.98 * jax.scipy.special.ndtr(advantage / jnp.maximum(theta[1], 1e-9))

        return dataclasses.replace(
            built_in,
            simulate=lambda key, theta, design: jax.random.bernoulli(key, chance(theta, design)),
            log_likelihood=lambda y, *given: jnp.log(
                jnp.where(y, chance(*given), 1 - chance(*given))
            ),
        )

    curves = {"hyperbolic": lambda x: 1 / (1 + x), "exponential": lambda x: jnp.exp(-x)}
    return jidad.rivals({name: rival(curve) for name, curve in curves.items()})


def curvature() -> jidad.Model:
    """A parabola's curvature is wanted. Its height and slope are nuisance."""
    normal = distrax.Normal(0.0, 1.0)
    return gaussian(
        lambda theta, x: (theta["height"] + theta["slope"] * x + theta["curvature"] * x**2, NOISE),
        prior=dict.fromkeys(["height", "slope", "curvature"], normal),
        design_space=jidad.Box(-1.0, 1.0),
    )


def curvature_information(designs: np.ndarray) -> float:
    """The closed form, for one experiment's designs."""
    rows = np.vander(designs, 3)
    return -math.log(np.linalg.inv(np.eye(3) + rows.T @ rows / NOISE**2)[0, 0]) / 2


def curvature_optimum(horizon: int) -> float:
    """In a linear Gaussian model adapting gains nothing, so the best fixed designs are the best."""
    best = scipy.optimize.differential_evolution(
        lambda designs: -curvature_information(designs), [(-1, 1)] * horizon, seed=0, tol=1e-6
    )
    return -best.fun


def dosed(known: bool) -> jidad.Model:
    """The built-in pharmacokinetics, with a dose that varies tenfold."""

    def reading(theta: dict[str, Array], time: Array) -> tuple[Array, Array]:
        rates = jnp.stack([theta["k_a"], theta["k_e"], theta["volume"]])
        mean = concentration(rates, time) * theta["dose"] / DOSE
        return mean, jnp.sqrt(0.01 * mean**2 + 0.1)

    medians = {"k_a": 1.0, "k_e": 0.1, "volume": 20.0}
    prior = {name: scipy.stats.lognorm(0.05**0.5, scale=m) for name, m in medians.items()}
    return gaussian(
        reading,
        prior=prior | {"dose": scipy.stats.loguniform(100, 1000)},
        design_space=jidad.Box(0.0, 24.0),
        known=["dose"] * known,
    )
