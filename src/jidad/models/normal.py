"""The distributions that most built-in models need, with the draws and densities of distrax's.

Importing distrax imports TensorFlow Probability and SciPy, which is slow. So it is imported only
for a method that is not here, such as `model.prior.entropy`.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jidad.models.distributions import require_distrax
from jidad.problem.priors import Prior
from jidad.problem.supports import Interval


class Normal(Prior):
    """An array of independent normal variables, of the shape of `loc`."""

    has_density = elementwise = True

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.loc, self.scale, self.event_shape = loc, scale, np.shape(loc)

    def sample(self, seed: PRNGKeyArray | int, sample_shape: int | Sequence[int] = ()) -> Array:
        key = jax.random.key(seed) if isinstance(seed, int | np.integer) else seed
        shape = (*np.ravel(sample_shape).tolist(), *self.event_shape)
        noise = jax.random.normal(key, shape, jnp.result_type(self.loc, self.scale))
        return self.scale * noise + self.loc

    def log_prob(self, value: Array) -> Array:
        exponent = -0.5 * jnp.square((value - self.loc) / self.scale)
        return self._total(exponent - (0.5 * math.log(2 * math.pi) + jnp.log(self.scale)))

    def support(self, name: str | None, shape: tuple[int, ...]) -> Interval:
        return Interval()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # `copy` and `pickle` ask for these before `__init__` has run
            raise AttributeError(name)
        return getattr(self._in_distrax(require_distrax()), name)

    def _in_distrax(self, distrax: Any) -> Any:
        return distrax.Independent(distrax.Normal(self.loc, self.scale), len(self.event_shape))

    def _total(self, terms: Array) -> Array:
        return jnp.sum(terms, range(-len(self.event_shape), 0)) if self.event_shape else terms


class LogNormal(Normal):
    """An array of independent log-normal variables, of the shape of `medians`."""

    def __init__(self, medians: float | Sequence[float], log_scale: float) -> None:
        super().__init__(np.log(medians), log_scale)

    def sample(self, seed: PRNGKeyArray | int, sample_shape: int | Sequence[int] = ()) -> Array:
        return jnp.exp(super().sample(seed, sample_shape))

    def log_prob(self, value: Array) -> Array:
        return super().log_prob(jnp.log(value)) - self._total(jnp.log(value))

    def support(self, name: str | None, shape: tuple[int, ...]) -> Interval:
        return Interval(np.zeros(shape), np.full(shape, np.inf))

    def _in_distrax(self, distrax: Any) -> Any:
        exp = distrax.Block(distrax.Lambda(jnp.exp), len(self.event_shape))
        return distrax.Transformed(super()._in_distrax(distrax), exp)
