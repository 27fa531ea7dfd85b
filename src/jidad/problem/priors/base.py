"""What every prior can do."""

import abc
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.problem.discrete import Masses
from jidad.problem.history import Theta
from jidad.problem.supports import Interval, Support
from jidad.runtime import lineage
from jidad.runtime.compiling import LEAST_EFFORT, jit

Marks = Mapping[Any, np.ndarray]  # for each entry of theta (`None` for one array), some elements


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

    def masses(self, name: str | None, draws: np.ndarray) -> Masses | None:
        """The probabilities of given values of one discrete number, if the prior says."""
        if name is not None:
            return self.parts[name].masses(None, draws) if self.parts else None

        def masses(values: np.ndarray) -> np.ndarray:
            given = values.astype(draws.dtype)
            logs = np.asarray(jit(jax.vmap(self.log_prob), options=LEAST_EFFORT)(given), float)
            return np.where(given == values, np.exp(np.nan_to_num(logs, nan=-np.inf)), 0)

        return masses if self.has_density and draws.ndim == 1 and draws.dtype != bool else None

    @property
    def constants(self) -> frozenset[str]:
        """The entries that the user gave as plain numbers."""
        return frozenset(n for n, part in (self.parts or {}).items() if isinstance(part, Constant))

    def condition_of(self, name: str) -> tuple[str, float] | None:
        """For an entry that matters only when another has some value: those two."""
        return None

    def independent(self, marked: Marks) -> bool | None:
        """Whether the way that draws are made shows these elements to be independent of the rest.

        It is `None` where that way is hidden, as in a function in plain Python.
        """
        marks = np.concatenate([np.ravel(part) for part in marked.values()])
        if self.elementwise or marks.all() or not marks.any():
            return True
        if self.parts:
            return all_of(part.independent({None: marked[n]}) for n, part in self.parts.items())
        return self._made_apart(marked)

    def _made_apart(self, marked: Marks) -> bool | None:
        def sample(key: PRNGKeyArray) -> list[Array]:
            theta = self.sample(key)
            return [jnp.asarray(theta if name is None else theta[name]) for name in marked]

        pairs = list(zip(lineage.sources(sample), marked.values(), strict=True))
        sides = ([one for each, m in pairs for one in each[m == side]] for side in (True, False))
        return not lineage.overlap(*sides)


def all_of(verdicts: Iterable[bool | None]) -> bool | None:
    found = set(verdicts)
    return False if False in found else None if None in found else True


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


class Constant(Prior):
    """An entry that has one value."""

    has_density = elementwise = True

    def __init__(self, value: np.ndarray) -> None:
        self.value = value

    def sample(self, key: PRNGKeyArray) -> Theta:
        return jnp.asarray(self.value.copy())

    def log_prob(self, theta: Theta) -> Array:
        return jnp.zeros(())


class Sampler(Prior):
    """A JAX function of a key."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def sample(self, key: PRNGKeyArray) -> Theta:
        return self.function(key)


def image(
    interval: Interval, forward: Callable[[Any], Any], shape: tuple[int, ...]
) -> Interval | None:
    """Where a map sends an interval, provided that it works element by element."""
    ends = [np.broadcast_to(end, shape).astype(np.float32) for end in (interval.low, interval.high)]
    with jax.ensure_compile_time_eval():
        images = np.array([forward(end) for end in ends])
    low, high = images.min(axis=0), images.max(axis=0)
    return Interval(low, high) if low.shape == shape and (low < high).all() else None


def narrowed(array: np.ndarray) -> np.ndarray:
    """Whole numbers become floats if JAX's 32 bits would wrap them around."""
    wraps = array.dtype.kind in "iu" and abs(array.astype(float)).max() >= 2**31
    return array.astype(float) if wraps else array


def kinds_of(given: Any) -> list[str]:
    """The names of an object's class and of its bases."""
    return [kind.__name__ for kind in type(given).__mro__]


def libraries_of(given: Any) -> set[str]:
    """The packages that define an object's class and its bases."""
    return {kind.__module__.partition(".")[0] for kind in type(given).__mro__}
