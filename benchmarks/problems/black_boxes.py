"""Built-in models written again as a scientist would, in NumPy and SciPy, with no likelihood."""

import numpy as np
import scipy.stats
from scipy.integrate import solve_ivp

import jidad


def pharmacokinetic() -> jidad.BlackBox:
    """The gut and the blood as two differential equations, solved afresh at every call."""

    def simulate(rng: np.random.Generator, theta: np.ndarray, time: float) -> float:
        absorption, elimination, volume = theta

        def rates(_: float, amounts: np.ndarray) -> list[float]:
            gut, blood = amounts
            return [-absorption * gut, absorption * gut - elimination * blood]

        mean = solve_ivp(rates, (0.0, time), [400.0, 0.0]).y[1, -1] / volume
        return rng.normal(mean, np.sqrt(0.01 * mean**2 + 0.1))

    return jidad.BlackBox(
        prior=scipy.stats.lognorm(np.sqrt(0.05), scale=[1.0, 0.1, 20.0]),
        simulate=simulate,
        design_space=jidad.models.pharmacokinetic().design_space,
        theta_names=["k_a", "k_e", "volume"],
    )


def location_finding(batched: bool = False) -> jidad.BlackBox:
    """Two sources in the plane."""

    def simulate(rng: np.random.Generator, theta: np.ndarray, place: np.ndarray) -> np.ndarray:
        squares = ((theta - place[..., None, :]) ** 2).sum(axis=-1)
        return rng.normal(np.log(0.1 + (1 / (1e-4 + squares)).sum(axis=-1)), 0.5)

    return jidad.BlackBox(
        prior=scipy.stats.norm(np.zeros((2, 2))),
        simulate=simulate,
        design_space=jidad.Unbounded(2),
        interchangeable=True,
        batched=batched,
    )
