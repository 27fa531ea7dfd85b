"""Distributions from NumPyro."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.problem.history import Theta
from jidad.problem.priors.base import Prior, image, kinds_of
from jidad.problem.supports import Angle, Interval, Simplex, Support

# Constraints that leave a volume. A density on a sphere, or on symmetric matrices, is not one of
# the array's elements, and would give wrong weights.
_SOLID = {
    "_Real",
    "_Interval",
    "_GreaterThan",
    "_LessThan",
    "_Simplex",
    "_OrderedVector",
    "_PositiveOrderedVector",
}


class FromNumPyro(Prior):
    """A batch of distributions is one over an array."""

    def __init__(self, distribution: Any) -> None:
        self.distribution, self.constraint = distribution, distribution.support
        while hasattr(self.constraint, "base_constraint"):
            self.constraint = self.constraint.base_constraint
        self.kinds = set(kinds_of(self.constraint))
        self.has_density = bool(self.kinds & _SOLID or self.constraint.is_discrete)
        while {"Independent", "ExpandedDistribution"} & set(kinds_of(distribution)):
            distribution = distribution.base_dist
        self.elementwise = not distribution.event_shape
        self._image = _transformed_support(distribution)

    def sample(self, key: PRNGKeyArray) -> Theta:
        return self.distribution.sample(key)

    def log_prob(self, theta: Theta) -> Array:
        # Unless it is validating, NumPyro applies its formula outside the support too.
        inside = jnp.all(self.distribution.support(theta))
        if self._image is not None:
            inside &= self._image.contains(jnp.asarray(theta, float)).all()
        return jnp.where(inside, jnp.sum(self.distribution.log_prob(theta)), -jnp.inf)

    def support(self, name: str | None, shape: tuple[int, ...]) -> Support | None:
        if self._image is not None:
            return self._image
        if "_Circular" in self.kinds:
            return Angle(-math.pi)
        if "_Simplex" in self.kinds:
            return Simplex()
        if "_PositiveOrderedVector" in self.kinds:
            return Interval(0)
        if not self.kinds & _SOLID:
            return None
        low = getattr(self.constraint, "lower_bound", -np.inf)
        return Interval(low, getattr(self.constraint, "upper_bound", np.inf))


def _transformed_support(distribution: Any) -> Interval | None:
    """NumPyro gives all that the last transform can reach, and not what it does reach."""
    if "TransformedDistribution" not in kinds_of(distribution):
        return None
    transforms, shape = distribution.transforms, distribution.shape()
    if any(step.domain.event_dim or "AbsTransform" in kinds_of(step) for step in transforms):
        return None
    base = FromNumPyro(distribution.base_dist).support(None, shape)
    if not isinstance(base, Interval):
        return None
    if not (base.bounded | base.one_sided).any() and len(transforms) == 1:
        return None  # NumPyro is right, and exact
    return image(base, lambda x: functools.reduce(lambda x, step: step(x), transforms, x), shape)
