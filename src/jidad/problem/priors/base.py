"""What every prior can do."""

import abc
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jidad.problem.history import Theta
from jidad.problem.supports import Support


class Prior(abc.ABC):
    """A distribution over theta, or over one entry of it, that JAX can trace.

    Attributes:
        has_density: whether `log_prob` works.
        parts: its entries' own priors, if it is a dict of entries that are independent.
        elementwise: whether every element of a draw is known to be independent of the others.
    """

    has_density: bool = False
    parts: Mapping[str, "Prior"] | None = None
    elementwise: bool = False

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, /) -> Theta:
        """One draw."""

    def log_prob(self, theta: Theta) -> Array:
        """The log density at one draw; for a discrete parameter, the log probability."""
        raise NotImplementedError

    def support(self, name: str | None, shape: tuple[int, ...]) -> Support | None:
        """Where the draws, or their entry `name`, can lie, if the prior says."""
        return None


class Independent(Prior):
    """A dict of priors."""

    parts: Mapping[str, Prior]

    def __init__(self, parts: Mapping[str, Prior]) -> None:
        self.parts = parts
        self.has_density = all(part.has_density for part in parts.values())
        self.elementwise = all(part.elementwise for part in parts.values())

    def sample(self, key: PRNGKeyArray) -> Theta:
        keys = jax.random.split(key, len(self.parts))
        return {name: self.parts[name].sample(k) for name, k in zip(self.parts, keys, strict=True)}

    def log_prob(self, theta: Theta) -> Array:
        return jnp.asarray(sum(part.log_prob(theta[name]) for name, part in self.parts.items()))

    def support(self, name: str | None, shape: tuple[int, ...]) -> Support | None:
        return self.parts[name or ""].support(None, shape)


class Sampler(Prior):
    """A JAX function of a key."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def sample(self, key: PRNGKeyArray) -> Theta:
        return self.function(key)


def kinds_of(given: Any) -> list[str]:
    """The names of an object's class and of its bases."""
    return [kind.__name__ for kind in type(given).__mro__]


def libraries_of(given: Any) -> set[str]:
    """The packages that define an object's class and its bases."""
    return {kind.__module__.partition(".")[0] for kind in type(given).__mro__}
