"""A belief that learns a stage at a time, and chooses designs that complement each other.

While a stage is planned, a few possible outcomes of each design are imagined, each series of them
from one draw of the belief. The next design is the best on average over what they would teach.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidad.beliefs import updating
from jidad.beliefs.sampling import Observed, log_likelihoods
from jidad.beliefs.updating import FEWEST, TOO_FEW, Population, relative
from jidad.emulation.gaussians import choose, sample_size
from jidad.emulation.likelihood import Likelihood
from jidad.emulation.prior import DRAWS
from jidad.problem.history import History
from jidad.problem.stages import Stages
from jidad.runtime.sorting import ranks
from jidad.runtime.trees import where

IMAGINED = 8
_MOST_MOVES = 6  # at the end of a stage


class StagedBelief(NamedTuple):
    """Its `draws` are as they were when the stage began, and its `history` is up to date."""

    draws: Population
    imagined: Float[Array, "series draws"]  # their log weights after each series of outcomes
    history: History


def begin(likelihood: Likelihood, known: Array | None) -> StagedBelief:
    draws, _, _, history = updating.begin(likelihood, known)
    return _opened(draws, history)


def expect(
    likelihood: Likelihood, belief: StagedBelief, step: Array, design: Array, noise: Array
) -> StagedBelief:
    """The belief after a design has been planned."""
    draws, shares = belief.draws, (np.arange(IMAGINED, dtype=np.float32) + 0.5) / IMAGINED
    truths = draws.embedding[:, choose(jax.nn.softmax(draws.log_weights), shares)]
    outcomes = likelihood.outcomes(truths, design, noise)
    rows = History(jnp.broadcast_to(design, (IMAGINED, *design.shape)), outcomes)
    history = updating.written(belief.history, step, History(design, outcomes[0]))
    imagined = belief.imagined + likelihood.log_probs(draws.embedding, rows)
    return StagedBelief(draws, imagined - imagined.max(axis=1, keepdims=True), history)


def update(
    likelihood: Likelihood, known: Array | None, belief: StagedBelief, step: Array, row: History
) -> StagedBelief:
    """The belief after the row of a step, counted from 0."""
    belief = belief._replace(history=updating.written(belief.history, step, row))
    return jax.lax.cond(
        jnp.asarray(likelihood.task.stages.closes)[step],
        lambda belief: settled(likelihood, known, belief, step),
        lambda belief: belief,
        belief,
    )


def settled(
    likelihood: Likelihood, known: Array | None, belief: StagedBelief, step: Array
) -> StagedBelief:
    """The belief that has taken in the stage in hand, as far as the row of `step`."""
    stages = likelihood.task.stages
    history = _in_one_order(belief.history, stages, step)
    observed = Observed(history, step + 1, known)

    def weighed(draws: Population, first: Array | int) -> Population:
        fits = log_likelihoods(likelihood, observed, draws.z, first)
        return draws._replace(log_weights=relative(draws.log_weights + fits))

    def moved(draws: Population, index: Array) -> Population:
        fit, _ = updating.around(likelihood, draws.z, draws.log_weights)
        noise = likelihood.prior.stretch(step + index + 1, DRAWS)
        fresh = weighed(
            updating.drawn(likelihood, known, updating.proposal(likelihood, fit), noise), 0
        )
        worth = sample_size(draws.log_weights)
        return where((worth < 2 * FEWEST) | (sample_size(fresh.log_weights) > worth), fresh, draws)

    def improve(draws: Population, index: Array) -> tuple[Population, None]:
        needed = sample_size(draws.log_weights) < TOO_FEW
        return jax.lax.cond(needed, moved, lambda draws, _: draws, draws, index), None

    draws = weighed(belief.draws, jnp.asarray(stages.start)[step])
    return _opened(jax.lax.scan(improve, draws, jnp.arange(_MOST_MOVES))[0], history)


def _opened(draws: Population, history: History) -> StagedBelief:
    return StagedBelief(draws, jnp.tile(draws.log_weights, (IMAGINED, 1)), history)


def _in_one_order(history: History, stages: Stages, step: Array) -> History:
    """The stage's rows sorted, since even another rounding of their sum would move the draws."""
    start, every = jnp.asarray(stages.start)[step], jnp.arange(len(stages.index))
    window = start + jnp.arange(stages.largest)
    rows = [leaf[jnp.minimum(window, step)].reshape(stages.largest, -1) for leaf in history]
    table = jnp.hstack([jnp.where(window > step, 1.0, 0.0)[:, None], *rows])
    order = ranks(jnp.where(jnp.isnan(table), 1e30, table))
    places = (every - start).astype(jnp.float32)
    source = start + abs(order - places[:, None]).argmin(axis=1)
    source = jnp.where((every >= start) & (every <= step), source, every)
    return jax.tree.map(lambda leaf: leaf[source], history)
