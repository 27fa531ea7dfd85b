"""Bounds on a policy's information gain, streamed so that memory does not grow with the samples.

Each contrastive bound is a function of one sum, over the contrastive draws, of their weights
relative to the true parameter's. A `Contrast` says what those weights are; `contrast` adds them up
a chunk at a time and gives the bound with the true parameter counted (lower) and left out (upper).

With the target held at its true value, the same sum bounds what the history says of the nuisance.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.analysis.conditioning import moment_matched, nuisance_proposal
from jidad.analysis.elementary import QUICKER
from jidad.analysis.proposals import defensive_log_ratios, defensive_sample
from jidad.analysis.questions import Question, holding
from jidad.networks import Memory, Networks
from jidad.networks.reader import informed
from jidad.problem.coordinates import Zs
from jidad.problem.history import History
from jidad.problem.likelihoods import log_likelihoods
from jidad.problem.model import BaseModel, Theta
from jidad.problem.targets import Pick
from jidad.runtime.sharding import gather_from, spread_over

BLOCK = 128  # histories that are scored at once
CHUNK = 1024  # contrastive draws that they are scored against at once
TILE = 16  # histories whose scores against a chunk stay in the cache of one core


class Terms(NamedTuple):
    """One value for each history."""

    lower: Float[Array, " histories"]
    upper: Float[Array, " histories"]  # a bound only if the scores are log-likelihoods
    nwj: Float[Array, " histories"]  # a bound only if the draws are from the prior
    own: Float[Array, " histories"]  # the true parameter's score


@dataclasses.dataclass(frozen=True)
class Contrast:
    """How draws are made and scored. They always share a history's known parameters.

    Attributes:
        model: the prior, and perhaps the likelihood.
        score: "likelihood"; "critic"; "posterior", whose critic is log q - log p; or "none".
        adaptive: whether draws come from each history's learnt posterior, and not from the prior.
        mesh: devices to spread the histories over.
        question: the target, for a critic or posterior of that alone, or for `hold`.
        hold: how draws come to share a history's target: "swap" puts its value in them, "match"
            keeps those that have it, and "condition" draws the rest from a proposal. The last two
            leave the prior's log density of that value to be added, which a score of "none" bounds.
        one_core: whether to lay the work out for one core of a CPU.
    """

    model: BaseModel
    score: str
    adaptive: bool = False
    mesh: Mesh | None = None
    question: Question | None = None
    hold: str | None = None
    one_core: bool = False


class _Row(NamedTuple):
    """One experiment, with whatever the networks make of it."""

    theta: Theta
    history: History
    summary: Any = None
    posterior: Any = None
    nuisance: Any = None  # a proposal, given the target


def contrast(
    key: PRNGKeyArray,
    how: Contrast,
    networks: Networks,
    theta: Theta,
    history: History,
    count: int | Array,
    pool: Theta | None = None,
    steps: int | Array | None = None,
) -> Terms:
    """The bounds for some histories, against `count` draws. One compilation serves any `count`.

    Args:
        key: the source of the draws.
        how: how they are made and scored.
        networks: the critic or posterior, if `how` needs them.
        theta: the true parameters, with histories on the leading axis.
        history: the histories that they made.
        count: the number of contrastive draws, L.
        pool: draws to use in place of the prior's; at least `count`, in whole chunks.
        steps: how many steps of each history count; for a stateful likelihood, cut it instead.
    """
    scorer = _Scorer(how, networks, steps)
    rows = jax.vmap(scorer.read)(*spread_over(how.mesh, (theta, history)))
    true_score, own_weight = jax.vmap(scorer.own)(rows)

    # Histories take different parts of a chunk that is only partly needed. If all shared the same
    # few draws, their errors would move together, and the standard error would be too small.
    ranks = (jnp.arange(CHUNK) + count * jnp.arange(len(true_score))[:, None]) % CHUNK

    def add_chunk(index: Array, total: Array) -> Array:
        chunk_key = jax.random.fold_in(key, index)
        weigh: Callable[[_Row, Any], Array]
        if how.adaptive or how.hold == "condition":
            # Histories share the noise behind their draws, which leaves each one's bound valid.
            weigh, draws = scorer.proposed, chunk_key
        elif pool is None:
            weigh, draws = scorer.scores, how.model.sample_thetas(chunk_key, CHUNK)
        else:
            weigh = scorer.scores
            draws = jax.tree.map(lambda x: x.reshape(-1, CHUNK, *x.shape[1:])[index], pool)

        def log_sum(one: tuple[_Row, Array, Array]) -> Array:
            row, own, rank = one
            weights = jnp.where(rank < count - index * CHUNK, weigh(row, draws), -jnp.inf)
            return jax.nn.logsumexp(weights - own)

        each = rows, true_score, ranks
        if how.one_core:
            return jnp.logaddexp(total, jax.lax.map(log_sum, each, batch_size=TILE))
        return jnp.logaddexp(total, jax.vmap(log_sum)(each))

    empty = jnp.full(len(true_score), -jnp.inf)
    total = jax.lax.fori_loop(0, -(-count // CHUNK), add_chunk, empty)
    log_mean = total - jnp.log(count)
    terms = Terms(
        lower=jnp.log1p(count) - jnp.logaddexp(own_weight, total),
        upper=-log_mean,
        nwj=true_score - jnp.exp(log_mean + true_score - 1),
        own=true_score,
    )
    return gather_from(how.mesh, terms)


def after(steps: int | Array | None, last: Memory, earlier: Memory) -> Memory:
    """Of the memories that a reader gives, the one after `steps` steps; by default the last."""
    if steps is None:
        return last
    return jax.tree.map(lambda end, rest: jnp.concatenate([rest, end[None]])[steps], last, earlier)


class _Scorer:
    """The log weights of one experiment's draws."""

    def __init__(self, how: Contrast, networks: Networks, steps: Any) -> None:
        self.how, self.networks, self.steps = how, networks, steps
        self.model, self.task = how.model, networks.policy.task
        self.coordinates = self.task.coordinates
        self.fixed = tuple(Pick(name, name, None) for name in how.model.known)
        if how.question and how.hold in ("swap", "condition"):
            self.fixed += how.question.aim.picks
            self.places = how.question.places(self.coordinates)
            self.free = np.setdiff1d(np.arange(self.coordinates.size), self.places)

    def read(self, theta: Theta, history: History) -> _Row:
        row, networks = _Row(theta, history), self.networks
        if self.how.adaptive or self.how.score in ("critic", "posterior"):
            memory = after(self.steps, *networks.reader.read(history, theta))
            row = row._replace(summary=networks.reader.summarise(memory))
            row = row._replace(posterior=networks.posterior and networks.posterior(row.summary))
        if self.how.hold != "condition":
            return row
        draws = self.coordinates.sample_prior(jax.random.key(0), self.model, 4 * CHUNK)
        broad, z = moment_matched(self.coordinates, draws), self.coordinates.encode(theta)
        return row._replace(nuisance=nuisance_proposal(broad, row.posterior, self.places, z))

    def own(self, row: _Row) -> tuple[Array, Array]:
        """The true parameter's score, and the log of its prior over its proposal."""
        score = self._scores(row, jax.tree.map(lambda leaf: leaf[None], row.theta))[0]
        if not self.how.adaptive and row.nuisance is None:
            return score, jnp.zeros(())
        return score, self._log_ratios(row, self.coordinates.encode(row.theta)[None])[0]

    def proposed(self, row: _Row, key: PRNGKeyArray) -> Array:
        if row.nuisance is None:
            z = defensive_sample(key, self.model, self.coordinates, row.posterior, CHUNK)
        else:
            z = jnp.tile(self.coordinates.encode(row.theta), (CHUNK, 1))
            z = z.at[:, self.free].set(row.nuisance.sample(key, CHUNK)[0])
        ratios = self._log_ratios(row, z)
        scores = self.scores(row, jax.vmap(self.coordinates.decode)(z))
        return jnp.where(ratios > -jnp.inf, scores + ratios, -jnp.inf)

    def scores(self, row: _Row, thetas: Theta) -> Array:
        thetas, question = holding(self.fixed, row.theta, thetas), self.how.question
        scores = self._scores(row, thetas)
        if question is None or self.how.hold != "match":
            return scores
        same = jax.vmap(question.encode)(thetas) == question.encode(row.theta)
        return jnp.where(same.all(axis=1), scores, -jnp.inf)

    def _scores(self, row: _Row, thetas: Theta) -> Array:
        how, critic = self.how, self.networks.critic
        if how.score == "none":
            return jnp.zeros(len(jax.tree.leaves(thetas)[0]))
        if how.score == "likelihood":
            substitutes = QUICKER if how.one_core else None
            return log_likelihoods(self.model, row.history, thetas, self.steps, substitutes)
        z = jax.vmap((how.question or self.coordinates).encode)(thetas)
        if how.score == "posterior":
            return row.posterior.log_probs(z) - self._log_reference(row, z)
        assert critic is not None
        return critic(row.summary[None], z)[0]

    def _log_reference(self, row: _Row, z: Zs) -> Array:
        if self.model.has_density and self.how.question is None:
            return self.coordinates.log_priors(self.model, z)
        # Any critic gives a valid bound, and the posterior before any outcome is the learnt prior.
        reader, posterior = self.networks.reader, self.networks.posterior
        assert posterior is not None
        start = informed(self.task, reader.start(), row.theta)
        return posterior(reader.summarise(start)).log_probs(z)

    def _log_ratios(self, row: _Row, z: Zs) -> Array:
        if row.nuisance is None:
            return defensive_log_ratios(self.model, self.coordinates, row.posterior, z)
        return self.coordinates.log_priors(self.model, z) - row.nuisance.log_probs(z[:, self.free])
