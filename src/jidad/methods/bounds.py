"""Bounds as objects: each says which networks it needs, and scores a batch of histories."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jidad import bounds
from jidad.bounds import Values
from jidad.methods.recipes import Recipe
from jidad.networks import Critic, Mixture, Networks
from jidad.networks.encoders import Summaries
from jidad.problem.coordinates import Zs
from jidad.problem.history import History, Theta
from jidad.problem.likelihoods import log_likelihoods
from jidad.problem.model import BaseModel, JaxModel
from jidad.problem.needs import Offers
from jidad.problem.targets import Target, Whole
from jidad.problem.task import Task

NETWORKS = ("critic", "posterior")
NEEDS = (*NETWORKS, "likelihood", "density", "separable")


@dataclasses.dataclass(frozen=True)
class Batch:
    """The simulated experiments that a `Bound` scores. Training makes one at each step.

    Attributes:
        model: the prior and simulator.
        recipe: the run's settings.
        task: its shapes and scales.
        aim: the target, if the bound is about that and not about all of theta.
        theta: the true parameters of the `recipe.batch` experiments.
        history: their designs and outcomes.
        summaries: a summary of each history; then summaries of the first few again, cut short.
        z: the true parameters (or target) behind each summary, flat and standardised.
        offers: which of a bound's possible `needs` the model was found to meet.

    Example:
        >>> class Plain(jidad.Bound):
        ...     name, needs = "plain", ("posterior",)
        ...
        ...     def score(self, networks, batch, key):
        ...         log_q = jax.vmap(lambda summary, z: networks.posterior(summary).log_prob(z))
        ...         return log_q(batch.summaries, batch.z) - batch.log_priors(batch.z)
    """

    model: BaseModel
    recipe: Recipe
    task: Task
    aim: Target | None
    theta: Theta
    history: History
    summaries: Summaries
    z: Zs
    offers: Offers | None = None

    def encode(self, thetas: Theta) -> Zs:
        """Many draws of theta as z: those of the target, if there is one."""
        return jax.vmap(self._target.encode)(thetas)

    def log_priors(self, z: Zs) -> Values:
        """The prior's log density at each z.

        Where there is none, as for a target or a prior that is only a sampler, a standard normal
        stands in. That shifts Barber-Agakov by a constant, and changes no gradient.
        """
        if self.aim is not None or "density" not in (self.offers or self.model.offers):
            return self._target.coordinates.rough_log_priors(z)
        return self.task.coordinates.log_priors(self.model, z)

    def contrast(
        self, critic: Critic, key: PRNGKeyArray, bound: Callable[[Array], Values]
    ) -> Values:
        """Scores every summary against `recipe.contrastive` other parameters, and applies `bound`.

        Args:
            critic: scores summaries against parameters.
            key: the source of those parameters that are not the batch's own.
            bound: a function like `jidad.bounds.infonce`, with the true pairs on the diagonal.
        """
        size = self.recipe.batch
        others = self.encode(self._others(key))
        scores = critic(self.summaries, jnp.concatenate([self.z[:size], others]))
        return jnp.concatenate([bound(part) for part in jnp.split(scores, [size])])

    @property
    def _target(self) -> Target:
        return self.aim or Whole(self.task.coordinates)

    def _others(self, key: PRNGKeyArray) -> Theta:
        return self.model.sample_thetas(key, self.recipe.contrastive + 1 - self.recipe.batch)


class Bound(abc.ABC):
    """A lower bound on information gain, for `train(bound=...)` to maximise.

    A saved run keeps the bound's name and needs, and the networks that it trained, but not its
    code. So the run can be used and evaluated anywhere, and resuming takes the object again. A
    critic is read as the log of posterior over prior, plus any function of the history.

    Attributes:
        name: what reports and saved runs call it.
        needs: the networks that it trains, "critic" or "posterior"; and what it asks of the
            model: a "likelihood", the prior's "density", or known parameters that are "separable",
            which is to say independent of the rest.

    Example:
        >>> class Tempered(jidad.Bound):
        ...     name, needs = "tempered-infonce", ("critic",)
        ...
        ...     def score(self, networks, batch, key):
        ...         halved = lambda scores: jidad.bounds.infonce(scores / 2)
        ...         return batch.contrast(networks.critic, key, halved)
        >>> model = jidad.models.pharmacokinetic()
        >>> jidad.train(model, 2, bound=Tempered(), steps=20, progress=False).bound
        'tempered-infonce'
    """

    name: ClassVar[str]
    needs: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def score(
        self, networks: Networks, batch: Batch, key: PRNGKeyArray
    ) -> Values | tuple[Values, Values]:
        """The bound's value for each of `batch.summaries`, in nats.

        Where the gradient to follow is not the value's own, return `(surrogates, values)`.
        """


class BarberAgakov(Bound):
    name, needs = "barber-agakov", ("posterior",)

    def score(self, networks: Networks, batch: Batch, key: PRNGKeyArray) -> Values:
        assert networks.posterior is not None
        mixtures = jax.vmap(networks.posterior)(batch.summaries)
        log_posterior = jax.vmap(Mixture.log_prob)(mixtures, batch.z)
        return bounds.barber_agakov(log_posterior, batch.log_priors(batch.z))


class InfoNCE(Bound):
    name, needs = "infonce", ("critic",)

    def score(self, networks: Networks, batch: Batch, key: PRNGKeyArray) -> Values:
        assert networks.critic is not None
        return batch.contrast(networks.critic, key, bounds.infonce)


class NWJ(Bound):
    """NWJ, with no reward for a true score so high that a batch has too few pairs to check it.

    Only a rare contrastive hit holds such a score down, and the optimiser clips that hit's
    gradient. So the score would grow until its exponential overflowed.
    """

    name, needs = "nwj", ("critic",)

    def score(self, networks: Networks, batch: Batch, key: PRNGKeyArray) -> Values:
        assert networks.critic is not None
        highest = 1 + math.log(batch.recipe.batch * batch.recipe.contrastive)

        def capped(scores: Array) -> Values:
            return bounds.nwj(scores) - jax.nn.relu(jnp.diagonal(scores) - highest)

        return batch.contrast(networks.critic, key, capped)


class SLACE(Bound):
    name, needs = "slace", ("critic", "posterior", "density")

    def score(self, networks: Networks, batch: Batch, key: PRNGKeyArray) -> tuple[Values, Values]:
        assert networks.posterior is not None
        proposals = jax.vmap(networks.posterior)(batch.summaries)
        rows = jax.random.split(key, len(batch.z)), batch.summaries, proposals, batch.z
        return jax.vmap(lambda *row: self.score_one(networks, batch, *row))(*rows)

    def score_one(
        self,
        networks: Networks,
        batch: Batch,
        key: PRNGKeyArray,
        summary: Array,
        proposal: Mixture,
        z: Array,
    ) -> tuple[Array, Array]:
        """A surrogate whose gradient is unbiased for the proposal too, and one history's value."""
        assert networks.critic is not None
        draws, components = proposal.sample(key, batch.recipe.proposals)
        every_z = jnp.concatenate([z[None], draws])
        parts = (
            networks.critic(summary[None], every_z),
            batch.log_priors(every_z)[None],
            jax.vmap(proposal.log_prob)(every_z)[None],
        )
        value = bounds.slace(*parts)[0]
        # The choice of component has no pathwise gradient. Its score function takes as baseline
        # the bound without that draw (Mnih and Rezende, 2016).
        kept = jnp.arange(len(draws))
        kept = kept + (kept > kept[:, None])
        advantage = jax.lax.stop_gradient(value - bounds.slace(*(part[0][kept] for part in parts)))
        scores = proposal.log_weights[components]
        return value + jnp.sum(advantage * (scores - jax.lax.stop_gradient(scores))), value


class SPCE(Bound):
    """DAD's bound. It reads whole histories, and no summary."""

    name, needs = "spce", ("likelihood", "separable")

    def score(self, networks: Networks, batch: Batch, key: PRNGKeyArray) -> Values:
        thetas = jax.tree.map(lambda *both: jnp.concatenate(both), batch.theta, batch._others(key))
        model = cast(JaxModel, batch.model)
        scores = jax.vmap(lambda seen, known: log_likelihoods(model, seen, thetas, known))
        return bounds.spce(scores(batch.history, model.known_of(batch.theta)))


BOUNDS: dict[str, Bound] = {
    bound.name: bound for bound in (BarberAgakov(), InfoNCE(), NWJ(), SLACE(), SPCE())
}
