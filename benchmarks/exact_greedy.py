"""The suite's reference: the one-step-ahead rule on a fixed set of draws, by the true likelihood.

It shares nothing with the library's beliefs. Outcomes are single numbers, which are put in bins
unless they are yes or no.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.scipy.special import xlogy
from jaxtyping import Array, PRNGKeyArray

import jidad
from jidad.networks import Memory, Policy
from jidad.problem.task import Task


class ExactGreedy(Policy):
    """With a `target`, which names a discrete parameter, only that counts."""

    def __init__(
        self,
        model: jidad.Model,
        task: Task,
        designs: np.ndarray,
        outcomes: np.ndarray,
        draws: int,
        target: str | None = None,
    ) -> None:
        self.task, self.model = task, model
        thetas = model.sample_thetas(jax.random.key(1), draws)
        each = jax.vmap(model.outcome_log_likelihood, (None, 0, None))

        def chances(design: Array) -> Array:
            logs = jax.vmap(each, (0, None, None))(jnp.asarray(outcomes), thetas, design)
            table = jax.nn.softmax(logs, axis=0)
            return jnp.where(table > 1e-12, table, 0)

        table = jax.lax.map(chances, jnp.asarray(designs, float))
        groups = (
            None if target is None else jax.nn.one_hot(thetas[target], thetas[target].max() + 1)
        )
        noise = -xlogy(table, table).sum(axis=1)
        self.arrays = nnx.data((thetas, jnp.asarray(designs, float), table, noise, groups))

    def start(self, key: PRNGKeyArray) -> Memory:
        _, designs, table, *_ = self.arrays
        return Memory.empty(self.task, (jnp.zeros(table.shape[-1]), jnp.zeros(len(designs))))

    def design(self, memory: Memory) -> Array:
        (log_weights, used), (_, designs, table, noise, groups) = memory.state, self.arrays
        weights = jax.nn.softmax(log_weights)
        weights = jnp.where(weights > 1e-12, weights, 0)
        if groups is None:
            marginal = table @ weights
            gains = -xlogy(marginal, marginal).sum(axis=1) - noise @ weights
        else:
            joint = table @ (weights[:, None] * groups)
            apart = joint.sum(axis=2, keepdims=True) * joint.sum(axis=1, keepdims=True)
            gains = xlogy(joint, (joint + 1e-30) / (apart + 1e-30)).sum(axis=(1, 2))
        space = self.task.design_space
        once = isinstance(space, jidad.Choice) and not space.repeat
        return designs[jnp.argmax(gains - 100 * once * used)]

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        (log_weights, used), (thetas, designs, *_) = memory.state, self.arrays
        fits = jax.vmap(self.model.outcome_log_likelihood, (None, 0, None))(outcome, thetas, design)
        same = (designs == design).reshape(len(designs), -1).all(axis=1)
        return memory.after(design, (log_weights + fits, used + same))
