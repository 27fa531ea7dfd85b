"""A posterior as the prior of what follows: a mixture that is fitted to its draws."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.emulation.gaussians import Draws, Gaussians, Weights, fit_gaussians
from jidad.problem.coordinates import Coordinates
from jidad.problem.history import Theta
from jidad.problem.priors.base import Marks, Prior
from jidad.problem.supports import FEW, Support
from jidad.runtime.compiling import LOW_EFFORT, jit

_COMPONENTS, _PASSES = (1, 4, 12), 80
_TRIES = 32  # draws, of which the first within any fences is taken
_OPEN = 2e-3  # the probability that is shared among a few values, so that none is ruled out


@dataclasses.dataclass(frozen=True)
class Density:
    """A mixture over z, as plain data. `numbers` has the arrays of `Gaussians`, end to end."""

    coordinates: Coordinates
    components: int
    numbers: tuple[float, ...]

    def __post_init__(self) -> None:
        if self.components < 1 or len(self.numbers) != sum(map(math.prod, self._shapes)):
            raise ValueError("a density does not fit its parameters")

    @staticmethod
    def of(coordinates: Coordinates, z: Draws, log_weights: Weights, worth: float) -> "Density":
        """The one for some draws that are `worth` so many, with no more parts than they support."""

        def fitted(components: int) -> tuple[float, "Density"]:
            fit, level = _fitted(z, log_weights, coordinates.categories, components)
            numbers = np.concatenate([np.ravel(array) for array in jax.tree.leaves(fit)]).tolist()
            free = components * (len(z) + 1) * (len(z) + 2) / 2
            return worth * float(level) - 2 * free, Density(coordinates, components, tuple(numbers))

        return max(map(fitted, _COMPONENTS), key=lambda pair: pair[0])[1]

    def sample(self, key: PRNGKeyArray, count: int) -> Draws:
        noise_key, ordering_key = jax.random.split(key)
        noise = jax.random.normal(noise_key, (self.coordinates.size + 1, count), jnp.float32)
        z, orderings = self._gaussians().sample(noise), jnp.array(self.coordinates.orderings)
        if len(orderings) == 1:
            return z
        return jnp.take_along_axis(z, jax.random.choice(ordering_key, orderings, (count,)).T, 0)

    def log_probs(self, z: Draws) -> Weights:
        orderings = np.array(self.coordinates.orderings)
        each = jax.vmap(self._gaussians().log_probs)(z[orderings])
        return jax.nn.logsumexp(each, axis=0) - math.log(len(orderings))

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        categories = self.coordinates.categories
        size = self.coordinates.size - len(categories)
        own: list[tuple[int, ...]] = [(), (size,), (size, size), (size, size), (sum(categories),)]
        return [(self.components, *shape) for shape in own]

    def _gaussians(self) -> Gaussians:
        ends = np.cumsum(list(map(math.prod, self._shapes)))
        parts = np.split(np.array(self.numbers, np.float32), ends[:-1])
        arrays = [jnp.asarray(part.reshape(s)) for part, s in zip(parts, self._shapes, strict=True)]
        return Gaussians(*arrays, self.coordinates.categories)  # type: ignore[call-arg, arg-type]


class Narrowed(Prior):
    """A density for the unknown parameters. Any `others` are drawn from the `earlier` prior."""

    def __init__(self, density: Density, earlier: Prior | None, others: tuple[str, ...]) -> None:
        self.density, self.earlier, self.others = density, earlier, others
        self.coordinates = density.coordinates
        self.has_density = not (others or self.coordinates.fences)

    def sample(self, key: PRNGKeyArray) -> Theta:
        (key, other_key), coordinates = jax.random.split(key), self.coordinates
        z = self.density.sample(key, _TRIES if coordinates.fences else 1).T
        inside = jax.vmap(lambda z: coordinates.within_fences(coordinates.decode(z)))(z)
        theta = coordinates.decode(z[inside.argmax()])
        if not (self.others and self.earlier):
            return theta
        earlier = self.earlier.sample(other_key)
        return {name: earlier[name] if name in self.others else theta[name] for name in earlier}

    def log_prob(self, theta: Theta) -> Array:
        z = self.coordinates.encode(theta)
        density = self.density.log_probs(z[:, None])[0] - self.coordinates.log_jacobian(z)
        return jnp.where(self.coordinates.contains(theta), density, -jnp.inf)

    def support(self, name: str | None, shape: tuple[int, ...]) -> Support | None:
        if self.earlier and name in self.others:
            return self.earlier.support(name, shape)
        block = next(block for block in self.coordinates.blocks if block.name == name)
        return None if block.discrete else block.support

    @property
    def constants(self) -> frozenset[str]:
        return frozenset(fixed.name for fixed in self.coordinates.constants)

    def condition_of(self, name: str) -> tuple[str, float] | None:
        blocks = self.coordinates.columns_by_block.items()
        return next((own[0].given for block, own in blocks if block.name == name), None)

    def independent(self, marked: Marks) -> bool | None:
        unknown = np.concatenate([np.ravel(marked[b.name]) for b in self.coordinates.blocks])
        if unknown.any() != unknown.all():
            return False
        return self.earlier.independent(marked) if self.earlier and self.others else True


@functools.partial(jit, static_argnums=(2, 3), options=LOW_EFFORT)
def _fitted(
    z: Draws, log_weights: Weights, categories: tuple[int, ...], components: int
) -> tuple[Gaussians, Array]:
    """The mixture, and its mean log density."""
    weights = jax.nn.softmax(log_weights).astype(jnp.float32)
    fit = fit_gaussians(z, weights, categories, components, _PASSES)
    level = weights @ fit.log_probs(z)
    if not categories:
        return fit, level
    counts = np.repeat(categories, categories)
    spread = np.float32(_OPEN * (counts <= FEW))
    odds = (1 - spread) * jnp.exp(fit.log_odds) + spread / np.float32(counts)
    return dataclasses.replace(fit, log_odds=jnp.log(odds + 1e-30)), level
