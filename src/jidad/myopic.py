"""The variational baseline, which optimises during the experiment and not before it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jidad import bounds
from jidad.errors import JidadError
from jidad.history import History
from jidad.likelihoods import log_likelihoods
from jidad.model import BaseModel
from jidad.networks import Memory, Policy
from jidad.recipes import Recipe
from jidad.task import Task


class _Belief(NamedTuple):
    seed: Array  # small enough to survive being stored as a float, which a key would not
    history: History  # padded to the horizon
    mean: Array  # of a Gaussian with independent elements, over z
    log_scale: Array


class VariationalPolicy(Policy):
    """Refits a mean-field posterior after each outcome, then picks the best single next design.

    Both stages use the likelihood: the fit maximises the ELBO, and the design the one-step prior
    contrastive bound under that fit (Foster et al., 2020).
    """

    def __init__(self, task: Task, model: BaseModel | None, recipe: Recipe) -> None:
        self.task, self._model, self.recipe = task, model, recipe

    @property
    def model(self) -> BaseModel:
        if self._model is None:
            raise JidadError(
                "The variational method uses the likelihood at every step. Bring the model back "
                "with jidad.load(path, model=...) or --model."
            )
        return self._model

    def start(self, key: PRNGKeyArray) -> Memory:
        task, zeros = self.task, jnp.zeros(self.task.coordinates.size)
        seed_key, key = jax.random.split(key)
        seed = jax.random.randint(seed_key, (), 0, 2**24)
        designs = task.design_space.sample(key, task.horizon)  # padding that is safe to score
        outcomes = jnp.zeros((task.horizon, *task.outcome_shape), task.outcome_dtype)
        return Memory.empty(task, _Belief(seed, History(designs, outcomes), zeros, zeros))

    def design(self, memory: Memory) -> Array:
        belief, space, model = memory.state, self.task.design_space, self.model
        start_key, climb_key, judge_key = jax.random.split(
            jax.random.fold_in(jax.random.key(belief.seed), 2 * memory.step), 3
        )

        def information(free: Array, key: PRNGKeyArray) -> Array:
            theta_key, outcome_key = jax.random.split(key)
            design = space.constrain(free, memory.previous)
            thetas = jax.vmap(self.task.coordinates.decode)(self._draw(theta_key, *belief[2:]))
            keys = jax.random.split(outcome_key, self.recipe.batch)
            outcomes, _ = jax.vmap(model.advance, (0, 0, None, None))(keys, thetas, design, None)
            scores = jax.vmap(
                lambda y: log_likelihoods(model, History(design[None], y[None]), thetas)
            )
            return bounds.spce(scores(outcomes)).mean()

        # Against poor local optima, the climb starts from the best of several scattered designs.
        candidates = space.spread(start_key, 4 * self.recipe.starts)
        values = jax.lax.map(lambda free: information(free, judge_key), candidates)
        free = self._climb(information, candidates[jnp.argmax(values)], climb_key)
        return space.constrain(free, memory.previous)

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        belief, coordinates = memory.state, self.task.coordinates
        # Filling the future with this pair keeps the padding's likelihood, and gradient, finite.
        future = jnp.arange(self.task.horizon) >= memory.step
        history = jax.tree.map(
            lambda rows, row: jax.vmap(jnp.where, (0, None, 0))(
                future, row.astype(rows.dtype), rows
            ),
            belief.history,
            History(design, outcome),
        )

        def elbo(gaussian: tuple[Array, Array], key: PRNGKeyArray) -> Array:
            z = self._draw(key, *gaussian)
            log_prior = jax.vmap(lambda z: coordinates.log_prior(self.model, z))(z)
            fit = log_likelihoods(
                self.model, history, jax.vmap(coordinates.decode)(z), memory.step + 1
            )
            return jnp.mean(log_prior + fit) + gaussian[1].sum()

        gaussian = self._climb(
            elbo, belief[2:], jax.random.fold_in(jax.random.key(belief.seed), 2 * memory.step + 1)
        )
        return memory.after(design, _Belief(belief.seed, history, *gaussian))

    def _draw(self, key: PRNGKeyArray, mean: Array, log_scale: Array) -> Array:
        return mean + jnp.exp(log_scale) * jax.random.normal(key, (self.recipe.batch, len(mean)))

    def _climb(
        self, objective: Callable[[PyTree, PRNGKeyArray], Array], start: PyTree, key: PRNGKeyArray
    ) -> PyTree:
        rate, steps = self.recipe.learning_rate, self.recipe.inner_steps
        anneal = self.recipe.schedule == "anneal"
        optimiser = optax.adam(optax.linear_schedule(rate, 0, steps) if anneal else rate)

        def advance(carry: PyTree, key: PRNGKeyArray) -> tuple[PyTree, None]:
            point, state = carry
            updates, state = optimiser.update(jax.grad(lambda p: -objective(p, key))(point), state)
            return (optax.apply_updates(point, updates), state), None

        return jax.lax.scan(advance, (start, optimiser.init(start)), jax.random.split(key, steps))[
            0
        ][0]
