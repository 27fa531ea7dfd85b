"""Distributions from distrax or TensorFlow Probability, and whatever has their methods."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jidad.problem.history import Theta
from jidad.problem.priors.base import Independent, Prior, image, kinds_of
from jidad.problem.supports import Angle, Interval, Simplex, Support

# By the name of a class or of one of its bases, so that distrax need not be imported.
_KNOWN: dict[str, Support] = {
    "Normal": Interval(),
    "MultivariateNormalFromBijector": Interval(),
    "Laplace": Interval(),
    "Logistic": Interval(),
    "Gumbel": Interval(),
    "Gamma": Interval(0),
    "Beta": Interval(0, 1),
    "VonMises": Angle(-math.pi),
    "Dirichlet": Simplex(),
}


class FromDistrax(Prior):
    """An object with `sample(seed=key)`. A batch of distributions is one over an array."""

    def __init__(self, distribution: Any, parts: Mapping[str, Prior] | None) -> None:
        self.distribution, self.has_density = distribution, hasattr(distribution, "log_prob")
        self.parts = parts
        self.elementwise = Independent(parts).elementwise if parts else _elementwise(distribution)

    def sample(self, key: PRNGKeyArray) -> Theta:
        return self.distribution.sample(seed=key)

    def log_prob(self, theta: Theta) -> Array:
        if self.parts:  # a joint distribution would broadcast its batches against each other
            return Independent(self.parts).log_prob(theta)
        each = self.distribution.log_prob(theta)
        return jnp.sum(each) if hasattr(type(self.distribution), "batch_shape") else each

    def support(self, name: str | None, shape: tuple[int, ...]) -> Support | None:
        if name is None:
            return _read(self.distribution, shape)
        return self.parts[name].support(None, shape) if self.parts else None


def _elementwise(prior: Any) -> bool:
    kinds = kinds_of(prior)
    if "MultivariateNormalDiag" in kinds:
        return True
    if "Independent" in kinds:
        return _elementwise(prior.distribution)
    if "Transformed" in kinds:
        bijector = prior.bijector
        bijector = bijector.bijector if "Block" in kinds_of(bijector) else bijector
        return getattr(bijector, "event_ndims_in", None) == 0 and _elementwise(prior.distribution)
    return bool(getattr(prior, "event_shape", None) == ())


def _read(prior: Any, shape: tuple[int, ...]) -> Support | None:
    kinds = kinds_of(prior)
    if known := [_KNOWN[kind] for kind in kinds if kind in _KNOWN]:
        # JAX remembers a constant array's type, so one that is shared breaks if precision changes.
        return copy.deepcopy(known[0])
    if "Independent" in kinds:
        return _read(prior.distribution, shape)
    if "Uniform" in kinds or "TruncatedNormal" in kinds:
        return Interval(prior.low, prior.high)
    if "Transformed" in kinds:
        inner = _read(prior.distribution, shape)
        return image(inner, prior.bijector.forward, shape) if isinstance(inner, Interval) else None
    if hasattr(prior, "experimental_default_event_space_bijector"):  # TensorFlow Probability
        bijector = prior.experimental_default_event_space_bijector()
        return image(Interval(), bijector.forward if bijector else lambda end: end, shape)
    return None
