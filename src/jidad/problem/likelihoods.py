"""Log-likelihoods of one history under many parameters, laid out for speed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jidad.problem.history import History, Theta, completed
from jidad.problem.model import JaxModel, Model
from jidad.runtime.unrolling import Substitutes, unrolled


def log_likelihoods(
    model: JaxModel,
    history: History,
    thetas: Theta,
    known: Theta = None,
    steps: Array | None = None,
    substitutes: Substitutes | None = None,
) -> Float[Array, " parameters"]:
    """The log-likelihood of `history` under each of `thetas`, whose leading axis counts them.

    Any `known` entries replace their own. For a `Model`, `steps` may say how much of the history
    counts, the rest being padding; and then an outcome that is NaN was lost, and does not count
    either. See `unrolled` for `substitutes`.
    """
    if not isinstance(model, Model):
        whole = jax.vmap(lambda theta: model.log_likelihood_terms(history, completed(theta, known)))
        return whole(thetas)[:, 0]
    each = outcome_log_likelihoods(model, known, substitutes)
    # With parameters on the last axis, the innermost loop runs over contiguous memory.
    columns = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), thetas)

    @jax.checkpoint
    def add(total: Array, inputs: tuple[Array, History]) -> tuple[Array, None]:
        index, (design, outcome) = inputs
        terms = each(outcome, columns, design)
        if steps is not None:
            terms = jnp.where((index < steps) & ~jnp.isnan(outcome).all(), terms, 0)
        return total + terms, None

    total = jnp.zeros(len(jax.tree.leaves(thetas)[0]))
    return jax.lax.scan(add, total, (jnp.arange(len(history.designs)), history))[0]


def outcome_log_likelihoods(
    model: Model, known: Theta = None, substitutes: Substitutes | None = None
) -> Callable[[Array, Theta, Array], Float[Array, " parameters"]]:
    """`(outcome, thetas, design) -> log-likelihoods`, for thetas that lie along their last axis."""

    def one(outcome: Array, theta: Theta, design: Array) -> Array:
        return model.outcome_log_likelihood(outcome, completed(theta, known), design)

    return jax.vmap(unrolled(one, substitutes), (None, -1, None))
