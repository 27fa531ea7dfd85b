"""How a bound's gradient reaches the policy in training. It is chosen apart from the bound."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jidad.bounds import Values
from jidad.gradients import reinforce
from jidad.problem.simulators import Environment
from jidad.problem.task import Task
from jidad.rollouts.experimenters import Experimenter, Exploring, Faithful
from jidad.rollouts.scan import Trajectory

_FIRST_NOISE, _LAST_NOISE = 0.3, 0.05  # on an unconstrained design
_NO_NOISE = 1e-4  # a density needs some
_NOISELESS = 8  # one row in this many has no noise on its designs, as at the bench


class Credit(NamedTuple):
    """What histories revealed: each as a whole, and from each step on beyond what was expected."""

    whole: Values
    steps: Float[Array, "histories step"]


@dataclasses.dataclass(frozen=True)
class Gradient:
    """No gradient at all, for a policy that stays as it is.

    Attributes:
        credits_steps: whether it credits each step with what that step revealed, so that the
            posteriors of unfinished histories must be good.
        reads_likelihood: whether it differentiates the environment's likelihood.
    """

    credits_steps: ClassVar[bool] = False

    @property
    def reads_likelihood(self) -> bool:
        return False

    def experimenters(self, count: int, fraction: ArrayLike, frozen: ArrayLike) -> Experimenter:
        """Those of a batch, once a `fraction` of the budget is spent."""
        return Faithful(jnp.broadcast_to(frozen, count))

    def release(self, paths: Trajectory) -> Trajectory:
        """The rollouts as the bound may differentiate them."""
        return jax.lax.stop_gradient(paths)

    def surrogate(
        self, environment: Environment, paths: Trajectory, credit: Credit, fraction: ArrayLike
    ) -> Array | float:
        """Zero, with whatever part of the gradient does not pass through the rollouts."""
        return 0.0


@dataclasses.dataclass(frozen=True)
class Pathwise(Gradient):
    """Differentiates the simulator, with its noise held fixed."""

    def release(self, paths: Trajectory) -> Trajectory:
        return paths

    def __str__(self) -> str:
        return "its derivatives"


@dataclasses.dataclass(frozen=True)
class ScoreFunction(Pathwise):
    """Takes from the likelihood how designs change the odds of discrete outcomes."""

    credits_steps = True
    reads_likelihood = True

    def surrogate(
        self, environment: Environment, paths: Trajectory, credit: Credit, fraction: ArrayLike
    ) -> Array:
        terms = jax.vmap(environment.log_likelihood_terms)(paths.history, paths.theta)
        by_step = terms.shape == paths.log_probs.shape
        return reinforce(terms, credit.steps if by_step else credit.whole[:, None])

    def __str__(self) -> str:
        return "the likelihood's score function"


@dataclasses.dataclass(frozen=True)
class PolicyGradient(Pathwise):
    """Tries other designs, and moves towards those that revealed more. It needs no derivative.

    Attributes:
        elements: those of a design that it explores.
        rest: the gradient for the others.
    """

    elements: tuple[bool, ...]
    rest: Pathwise
    credits_steps = True

    @property
    def reads_likelihood(self) -> bool:
        return self.rest.reads_likelihood

    def experimenters(self, count: int, fraction: ArrayLike, frozen: ArrayLike) -> Experimenter:
        noise = jnp.maximum(_noises(count, fraction), _NO_NOISE)
        return Exploring(noise, self.elements, jnp.broadcast_to(frozen, count))

    def surrogate(
        self, environment: Environment, paths: Trajectory, credit: Credit, fraction: ArrayLike
    ) -> Array:
        # The score grows as the noise shrinks. Left so, it would drown the posterior's gradient in
        # the reader that the two share.
        scaled = _noises(len(paths.log_probs), fraction)[:, None] * paths.log_probs
        own = reinforce(scaled, credit.steps)
        return own + self.rest.surrogate(environment, paths, credit, fraction)

    def __str__(self) -> str:
        return "a policy gradient, which tries other designs and needs no derivative"


def gradient_for(task: Task) -> Pathwise:
    """The gradient with the least noise among those that the task allows."""
    by_score = task.lacks_gradient and not (task.explored and all(task.explored))
    rest = ScoreFunction() if by_score else Pathwise()
    return PolicyGradient(task.explored, rest) if task.explored else rest


def _noises(count: int, fraction: ArrayLike) -> Array:
    noise = jnp.asarray(_FIRST_NOISE * (_LAST_NOISE / _FIRST_NOISE) ** fraction)
    return noise * (jnp.arange(count) % _NOISELESS != _NOISELESS - 1)
