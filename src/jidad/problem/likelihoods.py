"""Log-likelihoods of one history under many parameters, laid out for speed."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jidad.problem.history import History
from jidad.problem.model import BaseModel, Model, Theta
from jidad.runtime.unrolling import Substitutes, unrolled


def log_likelihoods(
    model: BaseModel,
    history: History,
    thetas: Theta,
    steps: Array | None = None,
    substitutes: Substitutes | None = None,
) -> Float[Array, " parameters"]:
    """The log-likelihood of `history` under each of `thetas`, whose leading axis counts them.

    For a `Model`, `steps` may say how much of the history counts, the rest being padding; and
    then an outcome that is NaN was lost, and does not count either. See `unrolled` for
    `substitutes`.
    """
    if not isinstance(model, Model):
        return jax.vmap(model.history_log_likelihood, (None, 0))(history, thetas)
    each = jax.vmap(unrolled(model.outcome_log_likelihood, substitutes), (None, -1, None))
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
