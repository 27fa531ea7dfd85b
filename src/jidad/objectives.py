"""The built-in objectives: a batch of rollouts, judged by a bound."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jidad import bounds
from jidad.bounds import Values
from jidad.coordinates import Zs
from jidad.likelihoods import log_likelihoods
from jidad.model import BaseModel, Model, Theta
from jidad.networks import Memory, Mixture, Networks, RandomPolicy
from jidad.networks.encoders import Summaries
from jidad.recipes import Recipe
from jidad.sharding import split_over
from jidad.trajectories import Trajectory, trajectory


@dataclasses.dataclass(frozen=True)
class BoundObjective:
    """An objective for `step`: `(networks, key) -> (surrogate, bound)`.

    The bound is measured on whole histories whose designs were carried out exactly. The surrogate
    adds what real experiments need: histories whose designs slipped, and unfinished ones.

    Attributes:
        model: the prior and simulator.
        bound: "barber-agakov", "infonce", "nwj", "slace", or DAD's "spce".
        recipe: gives the sizes of the batch and of its parts.
        trains_policy: if false, no gradient passes through the simulator.
        random_designs: whether to ignore the policy, to give the critic a head start.
        mesh: devices to spread the batch over. Contrastive samples span all of it.
    """

    model: BaseModel
    bound: str
    recipe: Recipe
    trains_policy: bool = True
    random_designs: bool = False
    mesh: Mesh | None = None

    def __call__(self, networks: Networks, key: PRNGKeyArray) -> tuple[Array, Array]:
        _, contrast_key, cut_key = jax.random.split(key, 3)
        batch, size = self.simulate(networks, key), self.recipe.batch
        if not self.trains_policy:
            batch = jax.lax.stop_gradient(batch)
        known = None
        if self.bound == "spce":
            values = surrogates = self._spce(batch, contrast_key)
            if networks.posterior is not None:  # it learns from the policy, but does not steer it
                fixed = jax.lax.stop_gradient(batch)
                fits, _, _ = self._judge(networks, fixed, contrast_key, cut_key)
                surrogates = jnp.append(values, fits)
        else:
            surrogates, values, known = self._judge(networks, batch, contrast_key, cut_key)
        surrogate = surrogates.sum() / size
        if networks.policy.task.discrete and self.trains_policy:
            surrogate += score_function(self.model, batch, values, known, self.recipe.foresight)
        return surrogate, values[self._slipped :].mean()

    def simulate(self, networks: Networks, key: PRNGKeyArray) -> Trajectory:
        """The batch that a call with this key is judged on. Its first histories are the slipped."""
        task, size = networks.policy.task, self.recipe.batch
        policy = RandomPolicy(task) if self.random_designs else networks.policy
        slips = None
        if self._slipped:
            rank = jnp.arange(size) / self._slipped
            slips = jnp.where(rank < 1, jnp.minimum(1, 1.5 * (1 - rank)), 0)

        def one(key: PRNGKeyArray, slip: Array | None) -> Trajectory:
            return trajectory(
                key, self.model, policy, task.horizon, slip=slip, remat=self.recipe.remat
            )

        return jax.vmap(one)(split_over(self.mesh, self.batch_key(key), size), slips)

    @staticmethod
    def batch_key(key: PRNGKeyArray) -> PRNGKeyArray:
        return jax.random.split(key, 3)[0]

    @property
    def _slipped(self) -> int:
        return min(int(self.recipe.slipped * self.recipe.batch), self.recipe.batch - 1)

    def _judge(
        self, networks: Networks, batch: Trajectory, key: PRNGKeyArray, cut_key: PRNGKeyArray
    ) -> tuple[Array, Values, Array | None]:
        """Surrogates for whole and partial histories; whole ones' values; and each step's too."""
        task, reader, size = networks.policy.task, networks.reader, self.recipe.batch
        memory, memories = jax.vmap(lambda one: one.read_by(networks))(batch)
        summaries = jax.vmap(reader.summarise)(memory)
        z = jax.vmap(task.coordinates.encode)(batch.theta)
        partial = int(self.recipe.partial * size)
        if partial and task.discrete:  # the score function's credit rests on these being good
            partial = size
        if partial:
            steps = jax.random.randint(cut_key, (partial,), 0, task.horizon)
            cut = jax.tree.map(lambda leaf: _at_steps(leaf[:partial], steps), memories)
            summaries = jnp.concatenate([summaries, jax.vmap(reader.summarise)(cut)])

        if self.bound in ("infonce", "nwj"):
            values = self._contrast(networks, summaries, z, key)
            return values, values[:size], None
        assert networks.posterior is not None
        every_z = jnp.concatenate([z, z[:partial]])
        mixtures = jax.vmap(networks.posterior)(summaries)
        log_posterior = jax.vmap(Mixture.log_prob)(mixtures, every_z)
        values = bounds.barber_agakov(log_posterior, self._log_prior(networks, every_z))
        surrogates = values
        if self.bound == "slace":
            keys = jax.random.split(key, len(every_z))
            arguments = (keys, summaries, mixtures, every_z)
            surrogates, values = jax.vmap(lambda *row: self._slace(networks, *row))(*arguments)
        known = self._known(networks, memories, z) if task.discrete else None
        return surrogates, values[:size], known

    def _log_prior(self, networks: Networks, z: Zs) -> Values:
        """A prior that is only a sampler shifts Barber-Agakov by a constant, and no gradient."""
        if not self.model.has_density:
            return -jnp.sum(z**2 + math.log(2 * math.pi), axis=-1) / 2
        return networks.policy.task.coordinates.log_priors(self.model, z)

    def _contrastive_thetas(self, key: PRNGKeyArray) -> Theta:
        """Draws from the prior, to add to the batch's own."""
        return self.model.sample_thetas(key, self.recipe.contrastive + 1 - self.recipe.batch)

    def _contrast(
        self, networks: Networks, summaries: Summaries, z: Zs, key: PRNGKeyArray
    ) -> Array:
        assert networks.critic is not None
        others = jax.vmap(networks.policy.task.coordinates.encode)(self._contrastive_thetas(key))
        scores = networks.critic(summaries, jnp.concatenate([z, others]))
        bound = bounds.infonce if self.bound == "infonce" else bounds.nwj
        return jnp.concatenate([bound(part) for part in jnp.split(scores, [len(z)])])

    def _spce(self, batch: Trajectory, key: PRNGKeyArray) -> Values:
        thetas = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), batch.theta, self._contrastive_thetas(key)
        )
        scores = jax.vmap(lambda history: log_likelihoods(self.model, history, thetas))
        return bounds.spce(scores(batch.history))

    def _slace(
        self, networks: Networks, key: PRNGKeyArray, summary: Array, proposal: Mixture, z: Array
    ) -> tuple[Array, Array]:
        """One history's sLACE, and a surrogate whose gradient is unbiased for the proposal too."""
        assert networks.critic is not None
        draws, components = proposal.sample(key, self.recipe.proposals)
        every_z = jnp.concatenate([z[None], draws])
        parts = (
            networks.critic(summary[None], every_z),
            self._log_prior(networks, every_z)[None],
            jax.vmap(proposal.log_prob)(every_z)[None],
        )
        value = bounds.slace(*parts)[0]
        # The choice of component has no pathwise gradient. Its score function takes as baseline
        # the bound without that draw (Mnih and Rezende, 2016).
        kept = jnp.arange(len(draws))
        kept = kept + (kept > kept[:, None])
        advantage = jax.lax.stop_gradient(value - bounds.slace(*(part[0][kept] for part in parts)))
        return value + jnp.sum(advantage * _slope_only(proposal.log_weights[components])), value

    def _known(self, networks: Networks, memories: Memory, z: Zs) -> Float[Array, "histories step"]:
        """How much each history had already revealed of its own theta, before each step."""
        posterior = networks.posterior
        assert posterior is not None

        def log_posterior(memory: Memory, z: Array) -> Array:
            return posterior(networks.reader.summarise(memory)).log_prob(z)

        each = jax.vmap(jax.vmap(log_posterior, (0, None)))(memories, z)
        return jax.lax.stop_gradient(each - self._log_prior(networks, z)[:, None])


def score_function(
    model: BaseModel,
    batch: Trajectory,
    values: Values,
    known: Array | None = None,
    foresight: float = 1.0,
) -> Array:
    """Zero, with the gradient that designs owe to changing the odds of discrete outcomes.

    Args:
        model: has a likelihood.
        batch: rollouts, in which no gradient passes through the outcomes.
        values: each history's value.
        known: a baseline for each history and step, which depends on nothing from that step on.
        foresight: with `known`, the discount on what later steps add to it. At 1 the gradient is
            unbiased; below, it has less noise and a more myopic aim (Schulman et al., 2016).
    """
    if isinstance(model, Model):
        log_odds = jax.vmap(model.step_log_likelihoods)(batch.history, batch.theta)
        advantage = values[:, None]
        if known is not None:
            gains = jnp.diff(jnp.concatenate([known, advantage], axis=1))
            lags = np.arange(gains.shape[1])[:, None] - np.arange(gains.shape[1])
            advantage = gains @ np.tril(foresight ** abs(lags))
    else:
        log_odds = jax.vmap(model.history_log_likelihood)(batch.history, batch.theta)[:, None]
        advantage = values[:, None]
    # Dividing by n - 1 makes the batch's mean a leave-one-out baseline, which adds no bias.
    advantage = jax.lax.stop_gradient(advantage - advantage.mean(axis=0))
    return jnp.sum(advantage * _slope_only(log_odds)) / (len(values) - 1)


def _slope_only(x: Array) -> Array:
    return x - jax.lax.stop_gradient(x)


def _at_steps(leaf: Array, steps: Array) -> Array:
    return leaf[jnp.arange(len(steps)), steps]
