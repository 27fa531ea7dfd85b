"""What the next outcome would reveal, from equally weighted draws of a belief."""

import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidad.emulation.gaussians import Draws, moments, split
from jidad.emulation.likelihood import Predictive, levelled
from jidad.problem.supports import FEW

Groups = Float[Array, "groups draws"]


def information(predictive: Predictive, groups: Groups | None) -> Float[Array, " designs"]:
    """The mean divergence of the posterior after an outcome from the belief before it, in nats.

    With `groups`, which come from `grouped`, it is that of the target alone.
    """
    logs, log_measure = predictive
    count, (most, relative) = logs.shape[-1], levelled(logs)
    weights = jnp.exp(relative)
    totals = weights.sum(axis=-1)
    gains = jnp.sum(weights * relative, axis=-1) / totals - jnp.log(totals / count)
    if groups is not None:
        before = groups.mean(axis=1)
        after = weights @ groups.T / totals[..., None]
        own = jnp.sum(after * jnp.log((after + 1e-9) / (before + 1e-9)), axis=-1)
        # By chance alone, groups differ in their nuisance, and so seem to be told apart.
        freedom = jnp.sum(before > 0) - before.sum()
        gains = own - jnp.minimum(freedom / count, 0.5) * gains
    chances = jax.nn.softmax(most + jnp.log(totals) + log_measure, axis=-1)
    return jnp.sum(chances * gains, axis=-1)


def grouped(target: Draws, categories: tuple[int, ...]) -> Groups:
    """Marks for each value of a discrete target, and for slices along each axis of any other.

    The axes are uncorrelated, so what is learnt along them nearly adds up. It does not where
    the target is shaped like a cross, as rivals make it, so two axes are cut into cells instead.
    """
    real, marks = split(target, categories)
    if any(many := [count > FEW for count in categories]):  # as good as continuous
        real = jnp.concatenate([real, target[len(real) + np.flatnonzero(many)]])
        marks = marks[np.flatnonzero(~np.repeat(many, categories))]
    if not len(real):
        return marks
    mean, _, whitener = moments(real, jnp.full(real.shape[1], 1 / real.shape[1], jnp.float32))
    slices = 12 if len(real) == 1 else 6
    inner = [statistics.NormalDist().inv_cdf(i / slices) for i in range(1, slices)]
    edges = np.array([-math.inf, *inner, math.inf], np.float32)[:, None, None]
    places = whitener @ (real - mean[:, None])
    inside = (places >= edges[:-1]) & (places < edges[1:])
    if len(real) == 2:
        inside = inside[:, 0, None] & inside[:, 1]
    return jnp.concatenate([inside.reshape(-1, real.shape[1]).astype(jnp.float32), marks])
