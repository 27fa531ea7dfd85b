"""The variational baseline, which optimises during the experiment and not before it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jidad import bounds
from jidad.methods.recipes import Recipe
from jidad.networks import Memory, Policy
from jidad.networks.reader import known_in
from jidad.problem.history import History, completed
from jidad.problem.likelihoods import log_likelihoods
from jidad.problem.model import JaxModel
from jidad.problem.needs import Use
from jidad.problem.problem import Problem


class _Gaussian(NamedTuple):
    """Over z, with independent elements."""

    mean: Array
    log_scale: Array

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        return self.mean + jnp.exp(self.log_scale) * jax.random.normal(key, (count, len(self.mean)))


class _Belief(NamedTuple):
    seed: Array  # small enough to survive being stored as a float, which a key would not
    history: History  # the steps whose readings were not lost, padded to the horizon
    kept: Array  # how many those are
    gaussian: _Gaussian

    def key(self, index: Array) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.key(self.seed), index)


class VariationalPolicy(Policy):
    """Refits a mean-field posterior after each outcome, then picks the best single next design.

    Both stages use the likelihood: the fit maximises the ELBO, and the design the one-step prior
    contrastive bound under that fit (Foster et al., 2020).
    """

    searches = True

    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        self.task, self.problem, self.recipe = problem.task, problem, recipe

    def start(self, key: PRNGKeyArray) -> Memory:
        task, zeros = self.task, jnp.zeros(self.task.coordinates.size)
        seed_key, key = jax.random.split(key)
        seed = jax.random.randint(seed_key, (), 0, 2**24)
        designs = task.design_space.sample(key, task.horizon)  # padding that is safe to score
        outcomes = jnp.zeros((task.horizon, *task.outcome_shape), task.outcome_dtype)
        belief = _Belief(
            seed, History(designs, outcomes), jnp.zeros((), int), _Gaussian(zeros, zeros)
        )
        return Memory.empty(task, belief)

    def design(self, memory: Memory) -> Array:
        belief, space, model = memory.state, self.task.design_space, self._model
        known = known_in(self.task, memory)
        start_key, climb_key, judge_key = jax.random.split(belief.key(2 * memory.step), 3)

        def information(free: Array, key: PRNGKeyArray) -> Array:
            theta_key, outcome_key = jax.random.split(key)
            design = space.constrain(free, memory.previous)
            z = belief.gaussian.sample(theta_key, self.recipe.batch)
            thetas = jax.vmap(lambda z: completed(self.task.coordinates.decode(z), known))(z)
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
        model, known = self._model, known_in(self.task, memory)
        # Filling the future with this pair keeps the padding's likelihood, and gradient, finite.
        future = jnp.arange(self.task.horizon) >= belief.kept

        def filled(rows: Array, row: Array) -> Array:
            return jax.vmap(jnp.where, (0, None, 0))(future, row.astype(rows.dtype), rows)

        history = jax.tree.map(filled, belief.history, History(design, outcome))

        def elbo(gaussian: _Gaussian, key: PRNGKeyArray) -> Array:
            z = gaussian.sample(key, self.recipe.batch)
            log_prior = coordinates.log_priors(model, z)
            thetas = jax.vmap(coordinates.decode)(z)
            fit = log_likelihoods(model, history, thetas, known, belief.kept + 1)
            return jnp.mean(log_prior + fit) + gaussian.log_scale.sum()

        gaussian = self._climb(elbo, belief.gaussian, belief.key(2 * memory.step + 1))
        later, lost = _Belief(belief.seed, history, belief.kept + 1, gaussian), jnp.isnan(outcome)
        return memory.after(design, jax.tree.map(partial(jnp.where, lost.any()), belief, later))

    @property
    def _model(self) -> JaxModel:
        Use("The variational method", ("model",)).require(self.problem.offers)
        return self.problem.likelihood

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

        keys = jax.random.split(key, steps)
        (point, _), _ = jax.lax.scan(advance, (start, optimiser.init(start)), keys)
        return point
