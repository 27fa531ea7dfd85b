"""The record of an experiment."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

Theta = Any  # the parameters: an array, or a dict of arrays


class History(NamedTuple):
    """The designs used and the outcomes seen, in the model's units, with time leading.

    Where a design or an outcome is a dict, its history is a dict of such arrays. A lost reading is
    NaN, and a censored one is its limit.

    Example:
        >>> run.start(jidad.History(designs=[0.5, 3.0], outcomes=[7.1, 14.8])).step
        3
    """

    designs: Any  # a JAX or NumPy array, of shape (steps, *design)
    outcomes: Any  # likewise, (steps, *outcome)


class Sample(NamedTuple):
    """Simulated experiments, and which of the model's subsets each is in.

    Any `per_stage` entries of theta have an axis of stages. With a spend, `purses.lengths` says how
    many steps of each history count.
    """

    theta: Theta
    history: History
    subsets: dict[str, Any]


def completed(theta: Theta, known: Theta) -> Theta:
    """Theta with the known entries of one subject, if there are any."""
    return {**theta, **known} if known else theta


def with_known(thetas: Theta, known: Theta) -> Theta:
    """`completed`, for many draws of theta."""
    count = len(jax.tree.leaves(thetas)[0])
    return completed(
        thetas, jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *jnp.shape(x))), known)
    )
