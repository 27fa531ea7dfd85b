"""Distributions from SciPy: its classic frozen ones, its newer classes, and some of vectors."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.errors import ModelError, describe
from jidad.problem.history import Theta
from jidad.problem.priors.base import Prior, kinds_of
from jidad.problem.priors.pools import Pool
from jidad.problem.priors.tables import Circular, Continuous, Discrete, Law
from jidad.problem.supports import Interval, Simplex, Support

_TAIL = 1e-9  # the probability left out at each end of a discrete distribution
_MOST_VALUES = 2**16


def from_scipy(given: Any, who: str) -> Prior:
    """A traceable twin of a SciPy distribution, which messages call `who`."""
    kinds = kinds_of(given)
    if "multi_rv_generic" in kinds or ("rv_generic" in kinds and given.numargs):
        raise ModelError(
            f"{who} is a family of distributions. Call it with its parameters, as in "
            "scipy.stats.gamma(2.0)."
        )
    try:
        # The tables reach far into the tails, where SciPy warns of lost digits.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return _twin(given() if "rv_generic" in kinds else given, who)
    except (ArithmeticError, RuntimeError, TypeError, ValueError) as error:
        raise ModelError(
            f"{who} cannot be used. Check its parameters, or give a function that draws from it."
            f"\n{describe(error)}"
        ) from error


def _twin(given: Any, who: str) -> Prior:
    kinds = kinds_of(given)
    if "multivariate_normal_frozen" in kinds:
        return _Elliptical(given.mean, given.cov, math.inf)
    if "multivariate_t_frozen" in kinds:
        return _Elliptical(given.loc, given.shape, given.df)
    if "dirichlet_frozen" in kinds:
        return _Dirichlet(given.alpha)
    if not hasattr(given, "support"):
        return Pool(lambda rng: _one_draw(given, rng), who)
    if "rv_frozen" in kinds:
        law = Law(given.cdf, given.sf, given.ppf, given.isf)
    else:
        law = Law(given.cdf, given.ccdf, given.icdf, given.iccdf)
    low, high, median = np.broadcast_arrays(*given.support(), law.quantile(np.array(0.5)))
    if not np.isfinite(median).all():
        raise ValueError("its median is not a number")
    if "rv_discrete_frozen" in kinds or "DiscreteDistribution" in kinds:
        return _discrete(given, law, low)
    if "rv_frozen" in kinds and given.dist.name == "vonmises":  # SciPy calls its support infinite
        placed = dict(zip(("kappa", "loc", "scale"), given.args, strict=False)) | given.kwds
        center = np.zeros(low.shape) + placed.get("loc", 0)
        half = np.asarray(placed.get("scale", 1))
        kind = Circular if (half == 1).all() else Continuous
        return kind(law, np.asarray(center - math.pi * half), np.asarray(center + math.pi * half))
    return Continuous(law, low.astype(float), high.astype(float))


def _one_draw(given: Any, rng: np.random.Generator) -> np.ndarray:
    draw = given.rvs(random_state=rng)
    return draw[0] if np.ndim(draw) > 1 and len(draw) == 1 else draw


def _discrete(given: Any, law: Law, low: np.ndarray) -> Discrete:
    column = -1, *[1] * low.ndim
    if hasattr(listed := getattr(given, "dist", None), "xk"):  # rv_discrete(values=...)
        values = np.reshape(listed.xk, column) + (low - listed.xk[0])  # type: ignore[union-attr]
        return Discrete(values, np.broadcast_to(np.reshape(listed.pk, column), values.shape))  # type: ignore[union-attr]
    # SciPy's newer discrete classes fail on an upper quantile far out.
    first, last = law.quantile(np.array(_TAIL)), law.quantile(np.array(1 - _TAIL))
    if not (count := np.max(last - first) + 1) <= _MOST_VALUES:
        raise ValueError(f"it is discrete, with {count:g} likely values; use a continuous one")
    values = first + np.arange(count).reshape(column)
    return Discrete(values, given.pmf(values))


class _Elliptical(Prior):
    """A multivariate Student's t, which is a normal if its degrees of freedom are infinite."""

    has_density = True

    def __init__(self, center: np.ndarray, spread: np.ndarray, freedom: float) -> None:
        self.center, self.factor, self.freedom = center, np.linalg.cholesky(spread), float(freedom)
        self.shape = center.shape if center.size > 1 else ()  # as SciPy draws it
        self.elementwise = math.isinf(freedom) and not np.tril(spread, -1).any()

    def sample(self, key: PRNGKeyArray) -> Theta:
        key, size_key = jax.random.split(key)
        white = jax.random.normal(key, self.center.shape)
        if math.isfinite(self.freedom):
            white /= jnp.sqrt(jax.random.chisquare(size_key, self.freedom) / self.freedom)
        return (self.center.copy() + jnp.sum(self.factor.copy() * white, 1)).reshape(self.shape)

    def log_prob(self, theta: Theta) -> Array:
        offset, size, nu = jnp.ravel(theta) - self.center.copy(), len(self.center), self.freedom
        distance = jnp.sum(jnp.sum(np.linalg.inv(self.factor) * offset, axis=1) ** 2)
        volume = float(np.log(np.diag(self.factor)).sum())
        if math.isinf(nu):
            return -(distance + size * math.log(math.tau)) / 2 - volume
        volume += size / 2 * math.log(nu * math.pi) + math.lgamma(nu / 2)
        return math.lgamma((nu + size) / 2) - volume - (nu + size) / 2 * jnp.log1p(distance / nu)

    def support(self, name: str | None, shape: tuple[int, ...]) -> Support:
        return Interval()


class _Dirichlet(Prior):
    has_density = True

    def __init__(self, concentrations: np.ndarray) -> None:
        self.concentrations = [float(value) for value in concentrations]

    def sample(self, key: PRNGKeyArray) -> Theta:
        # A share that rounds to zero could have an infinite density.
        return jnp.maximum(jax.random.dirichlet(key, jnp.asarray(self.concentrations)), 1e-35)

    def log_prob(self, theta: Theta) -> Array:
        constant = math.lgamma(sum(self.concentrations)) - sum(
            map(math.lgamma, self.concentrations)
        )
        each = jax.scipy.special.xlogy(jnp.asarray(self.concentrations) - 1, theta)
        return jnp.where(Simplex().contains(theta).all(), constant + each.sum(), -jnp.inf)

    def support(self, name: str | None, shape: tuple[int, ...]) -> Support:
        return Simplex()
