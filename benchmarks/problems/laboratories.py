"""The suite's models that are not built in. Each has its likelihood, which only the judge gets."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import distrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import stats

import jidad
from jidad.models.location import NOISE, log_signal
from problems.questions import gaussian

PROBES = {"red": 0.1, "green": 1.0, "blue": 0.3}
PROBE_NOISE = 0.3


def yes_or_no(chance: Callable[[Any, Any], Array], **fields: Any) -> jidad.Model:
    def log_likelihood(outcome: Array, theta: Any, design: Any) -> Array:
        yes = jnp.clip(chance(theta, design), 1e-7, 1 - 1e-7)
        return jnp.log(jnp.where(outcome, yes, 1 - yes))

    return jidad.Model(
        simulate=lambda key, theta, design: jax.random.bernoulli(key, chance(theta, design)),
        log_likelihood=log_likelihood,
        **fields,
    )


LATER = 800.0
WEEKS = 0.43, 0.714, 1, 2, 3, 4.3, 6.44, 8.6, 10.8, 12.9, 17.2, 21.5, 26, 52, 104, 156, 260, 520
SOONER = np.arange(12.5, LATER, 12.5)


def hyperbolic() -> jidad.Model:
    """ADOpy's choice between a reward now and a larger one later. Answers are nearly certain."""

    def chance(theta: Any, offer: Any) -> Array:
        weeks, sooner = offer
        return jax.nn.sigmoid(theta["tau"] * (LATER / (1 + 10 ** theta["log_k"] * weeks) - sooner))

    return yes_or_no(
        chance,
        prior={"log_k": stats.uniform(-5, 5), "tau": stats.uniform(0.5, 4.5)},
        design_space=jidad.Choice(np.array(list(itertools.product(WEEKS, SOONER)))),
    )


def forgetting() -> jidad.Model:
    """Two laws for the chance of recall after a lag (after Cavagnaro et al., 2010)."""

    def law(decay: Callable[[Array, Array], Array], rate: Any) -> jidad.Model:
        return yes_or_no(
            lambda theta, lag: theta["a"] * decay(theta["b"], lag),
            prior={"a": stats.beta(2, 1), "b": rate},
            design_space=jidad.Box(0.0, 100.0),
        )

    return jidad.rivals(
        {
            "power": law(lambda b, lag: (lag + 1) ** -b, stats.beta(1, 4)),
            "exponential": law(lambda b, lag: jnp.exp(-b * lag), stats.beta(1, 80)),
        }
    )


def item_bank() -> jidad.Model:
    """An ability, tested by 300 items that each have a discrimination and a difficulty."""
    random = np.random.default_rng(0)
    items = np.c_[np.exp(0.35 * random.normal(size=300)), 1.2 * random.normal(size=300)]
    return yes_or_no(
        lambda ability, item: jax.nn.sigmoid(1.7 * item[0] * (ability - item[1])),
        prior=distrax.Normal(0.0, 1.0),
        design_space=jidad.Choice(items, repeat=False),
    )


def one_source() -> jidad.Model:
    """Location finding on the unit square (Huang et al., 2025)."""
    return gaussian(
        lambda source, place: (log_signal(source[None], place), NOISE),
        prior=distrax.Independent(distrax.Uniform(np.zeros(2), np.ones(2)), 1),
        design_space=jidad.Box([0.0, 0.0], [1.0, 1.0]),
    )


def three_probes() -> jidad.Model:
    """Of three probes, one sees theta well, near channel 9 and at full power."""

    def reading(theta: Array, design: dict[str, Array]) -> tuple[Array, float]:
        tuning = jnp.exp(-((design["channel"] - 9) ** 2) / 30)
        strength = jnp.array(list(PROBES.values()))[design["probe"]]
        return theta * strength * tuning * design["power"], PROBE_NOISE

    space = {
        "probe": jidad.Choice(list(PROBES)),
        "channel": jidad.Integers(1, 40),
        "power": jidad.Box(1e-3, 1.0, log=True),
    }
    return gaussian(reading, prior=distrax.Normal(0.0, 1.0), design_space=space)


def relaxation() -> jidad.Model:
    """Inversion recovery in magnetic resonance: the size of the signal, some time after a pulse."""

    def reading(theta: dict[str, Array], delay: Array) -> tuple[Array, float]:
        recovered = 1 - 2 * theta["efficiency"] * jnp.exp(-delay / theta["t1"])
        return abs(theta["magnetisation"] * recovered), 0.1

    prior = {
        "t1": stats.loguniform(200, 4000),
        "magnetisation": stats.norm(1, 0.1),
        "efficiency": stats.uniform(0.8, 0.2),
    }
    return gaussian(reading, prior=prior, design_space=jidad.Box(20.0, 10_000.0, log=True))


def resonance() -> jidad.Model:
    """A spectral line, a fiftieth as wide as the band that it may lie in."""

    def reading(theta: dict[str, Array], frequency: Array) -> tuple[Array, float]:
        detuning = (frequency - theta["centre"]) / 0.02
        return theta["height"] / (1 + detuning**2), 0.25

    prior = {"centre": stats.uniform(-1, 2), "height": stats.uniform(0.7, 0.6)}
    return gaussian(reading, prior=prior, design_space=jidad.Box(-1.0, 1.0))


def planet() -> jidad.Model:
    """The radial velocity of a star that a planet circles, on a night of one's choosing."""

    def reading(theta: dict[str, Array], day: Array) -> tuple[Array, float]:
        angle = 2 * jnp.pi * day / theta["period"] + theta["phase"]
        return theta["amplitude"] * jnp.sin(angle), 3.0

    prior = {
        "period": stats.loguniform(10, 100),
        "phase": stats.uniform(0, 2 * np.pi),
        "amplitude": stats.uniform(2, 3),
    }
    return gaussian(reading, prior=prior, design_space=jidad.Box(0.0, 100.0))


def pooled_tests() -> jidad.Model:
    """A disease's prevalence, from tests of pooled samples that are weaker when diluted."""

    def chance(prevalence: Array, pool: Array) -> Array:
        clean = (1 - prevalence) ** pool
        return 0.01 * clean + (1 - clean) * 0.98 * pool**-0.03

    space = jidad.Integers(1, 200)
    return yes_or_no(chance, prior=stats.loguniform(1e-3, 0.3), design_space=space)


def slow_source() -> jidad.Model:
    """One source, and a detector that can move only so far between readings."""
    space = jidad.Box([0.0, 0.0], [1.0, 1.0], max_move=0.05)
    return dataclasses.replace(one_source(), design_space=space)
