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
    """With a `target`, which names a discrete parameter, only that counts.

    With a spend, it is greedy in information for each unit of cost.
    """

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
        if purse := memory.purse:
            gains /= jax.vmap(purse.price)(designs)
            gains = jnp.where(jax.vmap(purse.affords)(designs), gains, -1)
        space = self.task.design_space
        once = isinstance(space, jidad.Choice) and not space.repeat
        return designs[jnp.argmax(gains - 100 * once * used)]

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        (log_weights, used), (thetas, designs, *_) = memory.state, self.arrays
        fits = jax.vmap(self.model.outcome_log_likelihood, (None, 0, None))(outcome, thetas, design)
        same = (designs == design).reshape(len(designs), -1).all(axis=1)
        return memory.after(design, (log_weights + fits, used + same))


class ReachingGreedy(Policy):
    """For designs in the plane that have a `max_move`, and a theta that is a point of it.

    It chooses among a grid of all the designs in reach, and the nearest to draws of theta.
    """

    def __init__(self, model: jidad.Model, task: Task, outcomes: np.ndarray, draws: int) -> None:
        self.task, self.model = task, model
        self.arrays = nnx.data((model.sample_thetas(jax.random.key(1), draws), outcomes))

    def start(self, key: PRNGKeyArray) -> Memory:
        return Memory.empty(self.task, jnp.zeros(len(self.arrays[0])))

    def design(self, memory: Memory) -> Array:
        (thetas, outcomes), space, past = self.arrays, self.task.design_space, memory.previous
        ends = jnp.cumsum(jax.nn.softmax(memory.state))
        few = thetas[jnp.searchsorted(ends, ends[-1] * (jnp.arange(256) + 0.5) / 256)]
        moves = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2), axis=-1).reshape(-1, 2)
        aims = jnp.vstack([past.last + moves * space.max_move, few[::8].reshape(-1, 2)])
        designs = jax.vmap(space.nearest, (0, None))(aims, past)
        each = jax.vmap(self.model.outcome_log_likelihood, (None, 0, None))

        def gain(design: Array) -> Array:
            table = jax.nn.softmax(jax.vmap(each, (0, None, None))(outcomes, few, design), axis=0)
            marginal = table.mean(axis=1)
            return xlogy(table, table).sum(axis=0).mean() - xlogy(marginal, marginal).sum()

        return designs[jax.lax.map(gain, designs).argmax()]

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        each = jax.vmap(self.model.outcome_log_likelihood, (None, 0, None))
        return memory.after(design, memory.state + each(outcome, self.arrays[0], design))
