"""A posterior from a likelihood, in the forms that those of networks take."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jidad.analysis.conditioning import assembled
from jidad.beliefs.judging import summarised
from jidad.beliefs.sampling import Observed, closed_in
from jidad.emulation.gaussians import Gaussians
from jidad.emulation.likelihood import Likelihood
from jidad.emulation.prior import DRAWS
from jidad.networks import Mixture
from jidad.networks.bundle import Head
from jidad.problem.coordinates import Coordinates
from jidad.problem.history import History, Theta, completed
from jidad.problem.targets import Target
from jidad.runtime.threads import one_at_a_time


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BeliefHead:
    """It stands where a `Head` does, for any target whose code is at hand, and needs no fitting."""

    likelihood: Likelihood
    target: Target = dataclasses.field(metadata={"static": True})
    critic = None

    def read(self, history: History, steps: Any, known: Theta) -> tuple[None, Mixture]:
        task = self.likelihood.task
        known = task.known.assemble(lambda block: block.of(known)) if task.known else None
        return None, one_at_a_time(_posterior, self, history, jnp.asarray(steps), known)


AnyHead = Head | BeliefHead


def observed_of(likelihood: Likelihood, history: History, steps: Any, known: Theta) -> Observed:
    task = likelihood.task
    return Observed(history, steps, task.known.encode(known) if task.known else None)


def as_mixture(gaussians: Gaussians, coordinates: Coordinates) -> Mixture:
    """The same density, averaged over the orderings of any interchangeable parameters."""
    log_odds, size = None, gaussians.means.shape[1]
    if counts := gaussians.categories:
        parts = jnp.split(gaussians.log_odds.T, np.cumsum(counts)[:-1])
        padding = [((0, max(counts) - count), (0, 0)) for count in counts]
        log_odds = jnp.stack(
            [jnp.pad(*p, constant_values=-1e4) for p in zip(parts, padding, strict=True)]
        )
    mixture = assembled(gaussians.log_weights, gaussians.means, gaussians.whiteners, log_odds)
    return dataclasses.replace(mixture, orderings=tuple(o[:size] for o in coordinates.orderings))


def _posterior(head: BeliefHead, history: History, steps: Array, known: Theta) -> Mixture:
    likelihood, about = head.likelihood, head.target.coordinates
    drawn = closed_in(likelihood, observed_of(likelihood, history, steps, known), 2 * DRAWS)
    decode = likelihood.task.coordinates.decode
    z = jax.vmap(lambda z: head.target.encode(completed(decode(z), known)), 1, 1)(drawn.z)
    return as_mixture(summarised(z, drawn.log_weights, about.categories, 6), about)
