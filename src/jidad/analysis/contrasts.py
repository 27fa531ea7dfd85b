"""The sum behind every contrastive bound, streamed so that memory does not grow with the draws.

It is a sum, over contrastive draws, of their weights relative to the true parameter's. A `Contrast`
says where the draws come from, how they are scored, and which bound is made of the sum.

With the target held at its true value, the same sum bounds what the history says of the nuisance.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jidad.analysis.belief_heads import AnyHead
from jidad.analysis.conditioning import moment_matched, nuisance_proposal
from jidad.analysis.elementary import QUICKER
from jidad.analysis.proposals import defensive_log_ratios, defensive_sample
from jidad.bounds import Values
from jidad.problem.coordinates import Zs
from jidad.problem.history import History, Theta
from jidad.problem.likelihoods import log_likelihoods
from jidad.problem.problem import Problem
from jidad.problem.targets import Pick, Target, holding
from jidad.runtime.sharding import gather_from, spread_over

BLOCK = 128  # histories that are scored at once
CHUNK = 1024  # contrastive draws that they are scored against at once
TILE = 16  # histories whose scores against a chunk stay in the cache of one core


class Sums(NamedTuple):
    """For each history, all that a bound needs of its `draws`."""

    score: Values  # the true parameter's
    log_ratio: Values  # the log of its prior over its proposal
    log_total: Values  # of the draws' weights, relative to its score
    draws: Array  # how many there were


class Terms(NamedTuple):
    lower: Values
    upper: Values  # a bound only if the scores are log-likelihoods


class Row(NamedTuple):
    """One experiment, with whatever a head makes of it."""

    theta: Theta
    history: History
    steps: Array  # how many of them count
    summary: Any = None
    posterior: Any = None
    prior: Any = None  # the posterior before any outcome
    proposal: Any = None


Score = Callable[["Contrast", Any, Row, Theta], Array]  # the second argument is a `Head`


def by_likelihood(how: "Contrast", head: AnyHead | None, row: Row, thetas: Theta) -> Array:
    model, substitutes = how.problem.likelihood, QUICKER if how.one_core else None
    return log_likelihoods(model, row.history, thetas, None, row.steps, substitutes)


def by_critic(how: "Contrast", head: Any, row: Row, thetas: Theta) -> Array:
    return head.critic(row.summary[None], jax.vmap(how.problem.target.encode)(thetas))[0]


def by_posterior(how: "Contrast", head: Any, row: Row, thetas: Theta) -> Array:
    """The critic log q - log p."""
    problem, z = how.problem, jax.vmap(how.problem.target.encode)(thetas)
    if {"density", "all of theta"} <= problem.offers:
        return row.posterior.log_probs(z) - problem.task.coordinates.log_priors(problem.model, z)
    # Any critic gives a valid bound, and the posterior before any outcome is the learnt prior.
    return row.posterior.log_probs(z) - row.prior.log_probs(z)


def by_nothing(how: "Contrast", head: AnyHead | None, row: Row, thetas: Theta) -> Array:
    """With a target held, this bounds the prior's log density of its value."""
    return jnp.zeros(len(jax.tree.leaves(thetas)[0]))


@dataclasses.dataclass(frozen=True)
class FromPrior:
    """Draws that all histories share."""

    def prepare(self, problem: Problem, row: Row) -> Any:
        """The history's own proposal."""
        return None

    def share(self, problem: Problem, key: PRNGKeyArray) -> Any:
        """What all histories share of one chunk."""
        return problem.model.sample_thetas(key, CHUNK)

    def draw(self, problem: Problem, row: Row, shared: Any) -> tuple[Theta, Array | float]:
        """A history's draws, and the log of their prior over their proposal."""
        return shared, 0.0

    def log_ratios(self, problem: Problem, row: Row, z: Zs) -> Array:
        return jnp.zeros(len(z))


@dataclasses.dataclass(frozen=True)
class FromPosterior(FromPrior):
    """Draws from each history's learnt posterior. Sharing their noise leaves each bound valid."""

    def share(self, problem: Problem, key: PRNGKeyArray) -> Any:
        return key

    def draw(self, problem: Problem, row: Row, shared: Any) -> tuple[Theta, Array]:
        z = self._sample(problem, row, shared)
        return jax.vmap(problem.task.coordinates.decode)(z), self.log_ratios(problem, row, z)

    def log_ratios(self, problem: Problem, row: Row, z: Zs) -> Array:
        return defensive_log_ratios(problem.model, problem.task.coordinates, row.posterior, z)

    def _sample(self, problem: Problem, row: Row, key: PRNGKeyArray) -> Zs:
        return defensive_sample(key, problem.model, problem.task.coordinates, row.posterior, CHUNK)


@dataclasses.dataclass(frozen=True)
class GivenTarget(FromPosterior):
    """Draws of the nuisance, given the history's own value of the elements of z at `places`."""

    places: tuple[int, ...]

    def prepare(self, problem: Problem, row: Row) -> Any:
        whole = problem.task.coordinates
        broad = moment_matched(
            whole, whole.sample_prior(jax.random.key(0), problem.model, 4 * CHUNK)
        )
        return nuisance_proposal(broad, row.posterior, self.places, whole.encode(row.theta))

    def log_ratios(self, problem: Problem, row: Row, z: Zs) -> Array:
        free = np.setdiff1d(np.arange(z.shape[1]), self.places)
        log_priors = problem.task.coordinates.log_priors(problem.model, z)
        return log_priors - row.proposal.log_probs(z[:, free])

    def _sample(self, problem: Problem, row: Row, key: PRNGKeyArray) -> Zs:
        z = jnp.tile(problem.task.coordinates.encode(row.theta), (CHUNK, 1))
        free = np.setdiff1d(np.arange(z.shape[1]), self.places)
        return z.at[:, free].set(row.proposal.sample(key, CHUNK)[0])


@dataclasses.dataclass(frozen=True)
class Contrast:
    """How draws are made and scored. They always share a history's known parameters.

    Attributes:
        problem: has the prior, and perhaps the likelihood.
        score: weighs a draw.
        bound: makes the terms of the sums.
        draws: where they come from.
        held: other parameters that are put into them from the history's own.
        matched: a discrete target. Only draws that have the history's value of it count.
        mesh: devices to spread the histories over.
        one_core: whether to lay the work out for one core of a CPU.
    """

    problem: Problem
    score: Score
    bound: Callable[[Sums], Terms]
    draws: FromPrior = FromPrior()
    held: tuple[Pick, ...] = ()
    matched: Target | None = None
    mesh: Mesh | None = None
    one_core: bool = False


def contrast(
    key: PRNGKeyArray,
    how: Contrast,
    head: AnyHead | None,
    theta: Theta,
    history: History,
    count: Array,
    pool: Theta | None,
    steps: Array,
) -> Terms:
    """The bounds for some histories, against `count` draws. One compilation serves any `count`.

    Args:
        key: the source of the draws.
        how: how they are made and scored.
        head: the critic or posterior, if `how` needs one.
        theta: the true parameters, with histories on the leading axis.
        history: the histories that they made.
        count: the number of contrastive draws, L.
        pool: draws to use in place of the prior's; at least `count`, in whole chunks.
        steps: how many steps count, of all histories or of each. For a stateful likelihood, cut
            them instead.
    """
    problem = how.problem
    held = (*(Pick(name, name, None) for name in problem.model.known), *how.held)

    def read(theta: Theta, history: History, steps: Array) -> Row:
        row = Row(theta, history, steps)
        if head is not None:
            summary, posterior = head.read(history, steps, theta)
            row = Row(theta, history, steps, summary, posterior, head.read(history, 0, theta)[1])
        return row._replace(proposal=how.draws.prepare(problem, row))

    def own(row: Row) -> tuple[Array, Array]:
        alone = jax.tree.map(lambda leaf: leaf[None], row.theta)
        z = problem.task.coordinates.encode(row.theta)[None]
        return how.score(how, head, row, alone)[0], how.draws.log_ratios(problem, row, z)[0]

    def log_weights(row: Row, shared: Any) -> Array:
        thetas, log_ratios = how.draws.draw(problem, row, shared)
        thetas, counts = holding(held, row.theta, thetas), log_ratios > -jnp.inf
        if target := how.matched:
            counts &= (jax.vmap(target.encode)(thetas) == target.encode(row.theta)).all(axis=1)
        return jnp.where(counts, how.score(how, head, row, thetas) + log_ratios, -jnp.inf)

    alike, (theta, history) = jnp.ndim(steps) == 0, spread_over(how.mesh, (theta, history))
    rows = jax.vmap(read, (0, 0, None if alike else 0))(theta, history, steps)
    true_score, own_ratio = jax.vmap(own)(rows)

    # Histories take different parts of a chunk that is only partly needed. If all shared the same
    # few draws, their errors would move together, and the standard error would be too small.
    ranks = (jnp.arange(CHUNK) + count * jnp.arange(len(true_score))[:, None]) % CHUNK

    def add_chunk(index: Array, total: Array) -> Array:
        if pool is None:
            shared = how.draws.share(problem, jax.random.fold_in(key, index))
        else:
            shared = jax.tree.map(lambda x: x.reshape(-1, CHUNK, *x.shape[1:])[index], pool)

        def log_sum(one: tuple[Row, Array, Array]) -> Array:
            row, score, rank = one
            weights = log_weights(row._replace(steps=steps) if alike else row, shared)
            return jax.nn.logsumexp(
                jnp.where(rank < count - index * CHUNK, weights, -jnp.inf) - score
            )

        each = rows, true_score, ranks
        if how.one_core:
            return jnp.logaddexp(total, jax.lax.map(log_sum, each, batch_size=TILE))
        return jnp.logaddexp(total, jax.vmap(log_sum)(each))

    empty = jnp.full(len(true_score), -jnp.inf)
    total = jax.lax.fori_loop(0, -(-count // CHUNK), add_chunk, empty)
    return gather_from(how.mesh, how.bound(Sums(true_score, own_ratio, total, count)))
