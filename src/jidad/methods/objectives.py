"""The objective of training: a batch of rollouts, and the sum of the terms that judge it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jidad.bounds import Values
from jidad.errors import JidadError
from jidad.methods import losses
from jidad.methods.bounds import BOUNDS, Bound
from jidad.methods.catalogue import METHODS, Settings, build_networks
from jidad.methods.departures import Rows
from jidad.methods.gradients import Gradient, gradient_for
from jidad.networks import Networks, RandomPolicy
from jidad.problem.history import History, Theta
from jidad.problem.problem import Problem
from jidad.problem.simulators import Environment
from jidad.rollouts.experimenters import Clipping, Continuing, Experimenter
from jidad.rollouts.scan import Trajectory, trajectory
from jidad.runtime.compiling import jit
from jidad.runtime.sharding import split_over


class Prefix(NamedTuple):
    """The steps that a real experiment has taken, from which every simulated one carries on."""

    history: History  # padded to the horizon with NaN, which also marks lost readings
    thetas: Theta  # draws from its posterior

    def draw(self, key: PRNGKeyArray) -> Theta:
        index = jax.random.randint(key, (), 0, len(jax.tree.leaves(self.thetas)[0]))
        return jax.tree.map(lambda leaf: leaf[index], self.thetas)


class Conditions(NamedTuple):
    """What an objective depends on that changes as training goes on."""

    environment: Environment
    fraction: ArrayLike = 0.0  # of the budget that is spent
    warming: ArrayLike = False  # whether the policy waits, while the posterior sees schedules
    probing: ArrayLike = False  # whether to report the bound of the schedules instead
    prefix: Prefix | None = None
    blur: ArrayLike = 0.0  # the sd of noise on the target that steers the policy, as z


@dataclasses.dataclass(frozen=True)
class Objective:
    """An objective for `step`: `(networks, key) -> (surrogate, bound)`.

    The bound is measured on whole histories whose designs were the policy's. The surrogate adds
    what real experiments need: histories that depart from the policy, and unfinished ones.

    Attributes:
        problem: what is to be learnt.
        settings: the sizes of the batch and of the networks.
        bound: scores the batch.
        gradient: how the score reaches the policy.
        random_designs: whether to ignore the policy, to give the critic a head start.
        mesh: devices to spread the batch over. Contrastive samples span all of it.
    """

    problem: Problem
    settings: Settings
    bound: Bound
    gradient: Gradient
    random_designs: bool = False
    mesh: Mesh | None = None

    @staticmethod
    def of(problem: Problem, settings: Settings, bound: str | Bound | None = None) -> "Objective":
        """The objective that some settings ask for. Only a user's own `bound` must be given."""
        trains = METHODS[settings.method].trains_policy
        gradient = gradient_for(problem.task) if trains else Gradient()
        scorer = bound if isinstance(bound, Bound) else BOUNDS[settings.bound]
        return Objective(problem, settings, scorer, gradient)

    def networks(self, key: PRNGKeyArray) -> Networks:
        """Untrained networks that suit this objective."""
        return _build(key, self.problem.task, self.settings)

    def __call__(
        self, networks: Networks, key: PRNGKeyArray, conditions: Conditions | None = None
    ) -> tuple[Array, Array]:
        conditions = conditions or Conditions(self.problem.environment)
        paths = self.gradient.release(self.simulate(networks, key, conditions))
        surrogate, values = self.judge(networks, paths, key, conditions)
        # Networks would take a simulator's NaN for a lost reading, so it must stop the step here.
        valid = jnp.isfinite(paths.history.outcomes).all()
        whole = ~jnp.isnan(paths.seen).reshape(len(values), -1).any(axis=1)
        scheduled = whole & ~paths.own.any(axis=1)
        probed = conditions.probing & scheduled.any()
        rows = jnp.where(probed, scheduled, self._rows.exact(conditions.warming))
        return surrogate, jnp.where(valid, values.mean(where=rows), jnp.nan)

    def keys(self, key: PRNGKeyArray) -> Array:
        """That of each experiment in the batch."""
        return split_over(self.mesh, jax.random.split(key, 3)[0], self.settings.recipe.batch)

    def simulate(self, networks: Networks, key: PRNGKeyArray, conditions: Conditions) -> Trajectory:
        """The batch that a call with this key is judged on."""
        task, keys = networks.policy.task, self.keys(key)
        environment, fraction, warming, _, prefix, _ = conditions
        policy = RandomPolicy(task) if self.random_designs else networks.policy
        gradient = Gradient() if self.random_designs else self.gradient
        hands = gradient.experimenters(len(keys), fraction, self._warms and warming)
        hands = Clipping(hands, most) if (most := self.settings.recipe.clip) else hands

        def one(key: PRNGKeyArray, hands: Experimenter) -> Trajectory:
            theta = prefix and prefix.draw(jax.random.fold_in(key, 2**30))
            hands = Continuing(hands, prefix.history) if prefix else hands
            given, remat = (key, environment, policy, task.horizon), self.settings.recipe.remat
            return trajectory(*given, theta=theta, experimenter=hands, remat=remat)

        return jax.vmap(one)(keys, self._rows.wrap(hands, keys, task, warming))

    def judge(
        self,
        networks: Networks,
        paths: Trajectory,
        key: PRNGKeyArray,
        conditions: Conditions | None = None,
    ) -> tuple[Array, Values]:
        """The surrogate of a batch of experiments, from any source, and each one's value.

        It has the gradient's own term only if it is given the `conditions` that they ran in.
        """
        _, contrast_key, cut_key = jax.random.split(key, 3)
        problem, recipe, heads = self.problem, self.settings.recipe, networks.heads
        if not heads[-1].target.is_same(problem.target):
            raise JidadError(
                f"This objective is about {problem.target}, and these networks about "
                f"{heads[-1].target}. Start from objective.networks(key)."
            )
        by_posterior, credits = "posterior" in self.bound.needs, self.gradient.credits_steps
        given, cut = (cut_key, problem, recipe), int(recipe.partial * recipe.batch)
        cut = recipe.batch if cut and credits else cut
        steering = whole = losses.read(*given, networks.aimed, problem.target, paths, cut)
        if recipe.blur and conditions and self.bound is _FIT:
            steering = whole = losses.blurred(contrast_key, steering, conditions.blur)
        total, values = losses.bound_term(contrast_key, self.bound, networks.aimed, steering.batch)

        if networks.posterior is not None and not (by_posterior and len(heads) == 1):
            # It learns from the policy's histories, but does not steer the policy.
            count = recipe.batch // len(heads)
            fixed = jax.lax.stop_gradient(jax.tree.map(lambda leaf: leaf[:count], paths))
            whole = losses.read(
                *given, networks, heads[0].target, fixed, int(recipe.partial * count)
            )
            total += losses.bound_term(contrast_key, _FIT, networks, whole.batch)[0]
        total += losses.prediction_term(cut_key, networks, whole)
        if credits and conditions and not self.random_designs:
            credit, fit = losses.credit_of(networks, heads[-1], steering, values, by_posterior)
            environment, fraction = conditions.environment, conditions.fraction
            total += self.gradient.surrogate(environment, paths, credit, fraction) + fit
        return total, values

    @property
    def _warms(self) -> bool:
        """Whether the policy waits at first.

        A posterior that has not seen designs contrasted leads it astray, above all where something
        hidden must be told from what is wanted.
        """
        hidden = not {"all of theta", "independent steps"} <= self.problem.offers
        recipe, trains = self.settings.recipe, METHODS[self.settings.method].trains_policy
        return (hidden or recipe.patient) and trains and recipe.detours > 0

    @property
    def _rows(self) -> Rows:
        return Rows.of(self.settings.recipe, warms=self._warms)


_FIT = BOUNDS["barber-agakov"]
_build = jit(build_networks, static_argnums=(1, 2))
