"""The greedy baseline: each design is the best for the next outcome alone."""

import functools
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.beliefs.listings import list_designs, list_outcomes
from jidad.emulation.gaussians import sample_size
from jidad.errors import JidadError
from jidad.methods.particles import Particles, draw_particles
from jidad.methods.recipes import Recipe
from jidad.networks import Memory, Policy
from jidad.networks.reader import known_in
from jidad.problem.history import Theta
from jidad.problem.likelihoods import outcome_log_likelihoods
from jidad.problem.model import Model
from jidad.problem.needs import Use
from jidad.problem.problem import Problem
from jidad.rollouts.scan import trajectory
from jidad.runtime.compiling import jit

_PAIRS = 2**14  # of a candidate and an outcome, which sets how many candidates there are
_CANDIDATES = 48, 1024  # the fewest and the most that are spread over a larger space
_KEPT = 2**24  # entries of a likelihood table; a larger one is worked out afresh at each step
_AT_ONCE = 2**19  # entries, when it is
_IMPOSSIBLE = -1e30  # a log weight. It is finite so that a live experiment's state is
_RESEMBLANCE = 0.15  # prior standard deviations, within which a covariate counts as the subject's
_MOST_MISSING = 0.01  # of the probability of the outcomes, on average
_TRIALS, _FEWEST_LEFT = 8, 16  # experiments, and the draws that they should be left with
_SEARCH = Use("The greedy method", ("model", "target function"))

Chances = Float[Array, "*designs outcomes draws"]


class _Plan(NamedTuple):
    """All that is worked out once for a model."""

    model: Model
    particles: Particles
    designs: np.ndarray
    outcomes: np.ndarray
    offset: float = 0.0  # the constant that the log-likelihood is off by
    table: tuple[np.ndarray, np.ndarray] | None = None  # the chances, and their entropies


class GreedyPolicy(Policy):
    """Picks the design whose outcome has the most mutual information with theta, or the target.

    The posterior is a set of draws from the prior, whose weights are the policy's state. For yes
    or no, this is QUEST+ (Watson, 2017), and with a target it is psi-marginal (Prins, 2013).

    Args:
        problem: one with a likelihood, independent steps and few possible outcomes.
        recipe: there are `contrastive + 1` draws, rounded down to a power of two.
    """

    searches = True

    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        self.task, self.problem, self.recipe = problem.task, problem, recipe
        if not _SEARCH.lacks(problem.offers):
            self._plan  # noqa: B018 (a model that does not suit is refused now)

    def start(self, key: PRNGKeyArray) -> Memory:
        log_weights = np.maximum(self._plan.particles.log_weights, _IMPOSSIBLE)
        return Memory.empty(self.task, jnp.asarray(log_weights, float))

    def design(self, memory: Memory) -> Array:
        space, designs = self.task.design_space, self.candidates
        nearest = jax.vmap(space.nearest, (0, None))(designs, memory.previous)
        allowed = jnp.isclose(nearest, designs, atol=0).reshape(len(designs), -1).all(axis=1)
        # If no candidate is allowed, as late in a series of times, the best is moved until it is.
        best = jnp.argmax(self.information(memory) - 100.0 * ~allowed)
        return nearest[best]

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        fits = _log_likelihoods(self._plan, known_in(self.task, memory), design, outcome)
        updated = memory.state + fits
        # A lost reading says nothing, and one that no draw can explain would leave no posterior.
        usable = ~jnp.isnan(outcome).any() & (updated.max() > _IMPOSSIBLE / 2)
        updated = jnp.maximum(updated - updated.max(), _IMPOSSIBLE)
        return memory.after(design, jnp.where(usable, updated, memory.state))

    @property
    def candidates(self) -> Float[Array, "designs *design"]:
        """The designs among which it chooses."""
        return jnp.asarray(self._plan.designs.copy(), float)

    def information(self, memory: Memory) -> Float[Array, " designs"]:
        """The expected information gain of each of `candidates`, in nats."""
        plan, log_weights = self._plan, memory.state
        if (known := plan.particles.known) is not None:
            distances = (known - memory.known) / _RESEMBLANCE
            log_weights -= jnp.mean(distances**2, axis=1) / 2
        weights = jax.nn.softmax(log_weights)
        # Products of smaller weights would underflow, which is slow on some processors.
        weights = jnp.where(weights > 1e-15, weights, 0).reshape(plan.particles.groups, -1)
        if plan.table is not None:
            return _information(weights, *map(jnp.asarray, plan.table))

        def one(design: Array) -> Array:
            return _information(weights, *_tabulate(plan, known_in(self.task, memory), design))

        # With known parameters every history has its own table, so less of it fits at once.
        batch = 1 if self.task.known else max(1, _AT_ONCE // (weights.size * len(plan.outcomes)))
        return jax.lax.map(one, self.candidates, batch_size=batch)

    @property
    def _plan(self) -> _Plan:
        _SEARCH.require(self.problem.offers)
        count = 2 ** int(math.log2(self.recipe.contrastive + 1))
        return _make_plan(self.problem, count, jnp.result_type(float))


def table_for(problem: Problem, recipe: Recipe) -> GreedyPolicy | None:
    """The rule on fixed draws, unless trial experiments leave the weight on too few of them."""
    policy, task = GreedyPolicy(problem, recipe), problem.task
    if len(task.coordinates.categories) == task.coordinates.size:  # there is nowhere to move to
        return policy

    def draws_left(key: PRNGKeyArray) -> Array:
        path = trajectory(key, problem.environment, policy, task.horizon)
        return sample_size(path.memory.state)

    sizes = jit(jax.vmap(draws_left))(jax.random.split(jax.random.key(0), _TRIALS))
    return policy if np.median(sizes) >= _FEWEST_LEFT else None


def _information(weights: Float[Array, "groups size"], chances: Chances, entropies: Array) -> Array:
    """The mutual information of the outcome and the group."""
    product = functools.partial(jnp.einsum, precision="highest")
    if weights.shape[1] == 1:
        marginal = product("...yn,n->...y", chances, weights[:, 0])
        noise = product("...n,n->...", entropies, weights[:, 0])
        return -xlogy(marginal, marginal).sum(axis=-1) - noise
    joint = product(
        "...ygk,gk->g...y", chances.reshape(*chances.shape[:-1], *weights.shape), weights
    )
    apart = jnp.multiply.outer(weights.sum(axis=1), joint.sum(axis=0))
    return jnp.sum(joint * jnp.log((joint + 1e-30) / (apart + 1e-30)), axis=(0, -1))


def _log_likelihoods(plan: _Plan, known: Theta, design: Array, outcome: Array) -> Array:
    """One for each draw. An impossible outcome may have been given NaN or minus infinity."""
    # With draws on the last axis, the innermost loop runs over contiguous memory.
    columns = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1).copy(), plan.particles.thetas)
    each = outcome_log_likelihoods(plan.model, known)
    fits = each(outcome, jax.tree.map(jnp.asarray, columns), design)
    return jnp.where(fits > _IMPOSSIBLE, fits, _IMPOSSIBLE)


def _log_chances(plan: _Plan, known: Theta, design: Array) -> Chances:
    each = functools.partial(_log_likelihoods, plan, known, design)
    return jax.vmap(each)(jnp.asarray(plan.outcomes.copy())) - plan.offset


def _tabulate(plan: _Plan, known: Theta, design: Array) -> tuple[Chances, Array]:
    """The chance of each outcome of a design under each draw, and each draw's entropy."""
    logs = _log_chances(plan, known, design)
    chances = jnp.where(logs > -30, jnp.exp(logs), 0)
    return chances, -jnp.sum(chances * logs, axis=0)


@functools.lru_cache(maxsize=4)
def _make_plan(problem: Problem, count: int, precision: Any) -> _Plan:
    model, task = cast(Model, problem.likelihood), problem.task
    with jax.ensure_compile_time_eval():  # the first use may be inside a trace
        outcomes = list_outcomes(model, task)
        designs = list_designs(
            task.design_space, int(np.clip(_PAIRS // len(outcomes), *_CANDIDATES))
        )
        plan = _Plan(model, draw_particles(problem, count), designs, outcomes)
        plan = plan._replace(offset=_offset(plan))
        if task.known or len(designs) * len(outcomes) * len(plan.particles.log_weights) > _KEPT:
            return plan
        table = jit(jax.vmap(functools.partial(_tabulate, plan, None)))(designs.astype(precision))
        return plan._replace(table=jax.device_get(table))


def _offset(plan: _Plan) -> float:
    """The log of the likelihood's sum over the outcomes, which must be the same everywhere."""
    possible = np.flatnonzero(plan.particles.log_weights > _IMPOSSIBLE)
    rows = np.random.default_rng(0).choice(possible, 128)
    thetas = jax.tree.map(lambda leaf: leaf[rows], plan.particles.thetas)
    few = plan._replace(particles=plan.particles._replace(thetas=thetas))
    totals = jit(jax.vmap(lambda d: jax.nn.logsumexp(_log_chances(few, None, d), axis=0)))
    sums = np.asarray(totals(jnp.asarray(plan.designs.copy(), float)), float)
    offset = float(np.median(sums))
    if offset < _IMPOSSIBLE / 2 or not np.minimum(abs(sums - offset), 1).mean() < _MOST_MISSING:
        low, high = np.exp(np.clip(np.quantile(sums, [0.01, 0.99]), -700, 700))
        raise JidadError(
            f"Method 'greedy' needs the probability of each outcome, but over the "
            f"{len(plan.outcomes)} outcomes that the simulator gave, the likelihood sums to "
            f"between {low:.3g} and {high:.3g}. Keep every term of log_likelihood that is not "
            "a constant, and return -inf for an impossible outcome; or use 'idad'."
        )
    return offset
