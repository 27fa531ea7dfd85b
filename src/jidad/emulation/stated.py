"""A model's own likelihood, in the form that a belief takes."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jidad.emulation.gaussians import IMPOSSIBLE, Draws, choose
from jidad.emulation.likelihood import Embedding, Likelihood, Predictive, favoured
from jidad.emulation.prior import LearntPrior
from jidad.emulation.readings import every_outcome
from jidad.problem.history import History, Theta, completed
from jidad.problem.model import Model
from jidad.problem.needs import Use
from jidad.problem.problem import Problem

_USE = Use("The greedy method", ("model", "target function"))


class StatedLikelihood(Likelihood):
    """It runs the model's code, so only its prior is saved. An embedding is z and the known."""

    def __init__(self, problem: Problem, prior: LearntPrior) -> None:
        self.task, self.problem, self.prior = problem.task, problem, prior

    def embed(self, z: Draws, known: Array | None) -> Embedding:
        return z if known is None else jnp.vstack([z, jnp.tile(known[:, None], z.shape[1])])

    def outcomes(self, draws: Embedding, design: Array, noise: Array) -> Array:
        each = jax.vmap(self._model.advance, (0, 0, None, None))
        return each(_keys(noise), self._thetas(draws), design, None)[0].astype(jnp.float32)

    def log_probs(self, draws: Embedding, rows: History) -> Array:
        thetas = self._thetas(draws)

        def one(design: Array, outcome: Array) -> Array:
            return jnp.where(jnp.isnan(outcome).any(), 0, self._fits(thetas, design, outcome))

        return jax.vmap(one)(*rows)

    def predictive(self, draws: Embedding, designs: Array, noise: Array) -> Predictive:
        task, thetas = self.task, self._thetas(draws)
        fits = jax.vmap(lambda design, y: self._fits(thetas, design, y), (None, 0))
        if (listed := every_outcome(task)) is not None:
            outcomes = jnp.asarray(listed.T.reshape(-1, *task.outcome_shape))
            return Predictive(jax.vmap(fits, (0, None))(designs, outcomes))
        keys, count = _keys(noise), draws.shape[1]
        shares = (np.arange(len(keys), dtype=np.float32) + 0.5) / len(keys)

        def simulate(key: Array, theta: Theta, design: Array) -> Array:
            return self._model.advance(key, theta, design, None)[0]

        def scaled(outcomes: Array) -> Array:
            return jax.vmap(task.outcome_scaling)(outcomes).T.astype(jnp.float32)

        def centres(design: Array) -> Array:
            """With the same noise for all, outcomes differ as their means do."""
            return scaled(jax.vmap(simulate, (None, 0, None))(keys[0], thetas, design))

        def logs(design: Array, favour: Array) -> Array:
            """A few quantiles of many outcomes have far less noise than a few outcomes."""
            own = jax.random.split(keys[1], count)
            outcomes = jax.vmap(simulate, (0, 0, None))(own, thetas, design)
            order = jnp.argsort(scaled(outcomes).sum(axis=0))
            return fits(design, outcomes[order[choose(favour[order], shares)]])

        favour = favoured(jax.vmap(centres, out_axes=1)(designs))
        return Predictive.simulated(jax.vmap(logs)(designs, favour), favour)

    def nearness(self, draws: Embedding, weights: Array, row: History) -> Array:
        expected = self._expected(jax.random.key(0), draws, row.designs)
        spread = weights @ (expected - weights @ expected) ** 2 + np.array(self.task.whole)
        near = weights @ jnp.exp(-((expected - row.outcomes.ravel()) ** 2) / (spread + 1e-30) / 2)
        return jnp.where(jnp.isnan(near), 1, near)

    def ranks(self, draws: Embedding, weights: Array, row: History, step: Array) -> Array:
        expected = self._expected(jax.random.fold_in(jax.random.key(0), step), draws, row.designs)
        seen = row.outcomes.ravel()
        ranks = weights @ jnp.stack([expected < seen, expected <= seen])
        return jnp.where(jnp.isnan(seen), jnp.nan, ranks)

    def aim(self, z: Draws, known: Array | None) -> Draws:
        return jax.vmap(self.problem.target.encode)(self._thetas(self.embed(z, known))).T

    @property
    def _model(self) -> Model:
        _USE.require(self.problem.offers)
        return cast(Model, self.problem.likelihood)

    def _expected(self, key: Array, draws: Embedding, design: Array) -> Array:
        """An outcome from each draw, in rows."""
        keys = jax.random.split(key, draws.shape[1])
        each = jax.vmap(self._model.advance, (0, 0, None, None))
        return each(keys, self._thetas(draws), design, None)[0].reshape(len(keys), -1)

    def _thetas(self, draws: Embedding) -> Theta:
        whole, known = self.task.coordinates, self.task.known

        def decode(row: Array) -> Theta:
            return completed(
                whole.decode(row[: whole.size]), known and known.decode(row[whole.size :])
            )

        return jax.vmap(decode, 1)(draws)

    def _fits(self, thetas: Theta, design: Array, outcome: Array) -> Array:
        outcome = outcome.astype(jax.dtypes.canonicalize_dtype(np.dtype(self.task.outcome_dtype)))
        each = jax.vmap(self._model.outcome_log_likelihood, (None, 0, None))
        fits = each(outcome, thetas, design)
        return jnp.where(fits > IMPOSSIBLE, fits, IMPOSSIBLE).astype(jnp.float32)


def _keys(noise: Array) -> Array:
    """One for each outcome that this noise is for."""
    bits = jax.lax.bitcast_convert_type(noise[0, 0], jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), bits)
