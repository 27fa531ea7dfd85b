"""Estimators of the gradient of an expected value with respect to a policy, as pure functions.

Each simulates a batch of experiments, and returns `(surrogate, mean)`, as `jidad.step` takes them.
The mean is that of `value` over the batch. The surrogate equals it, but has the estimator's
gradient. Whatever else `value` closes over, such as a critic, gets its ordinary gradient.

`value(thetas, histories)` takes the whole batch, and gives one number for each history. That may
depend on all the thetas, as a contrastive bound does, but on no other history.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jidad.bounds import Values
from jidad.errors import JidadError, require_count
from jidad.networks import Policy
from jidad.problem.history import History, Theta
from jidad.problem.model import BaseModel
from jidad.problem.needs import Use
from jidad.rollouts.experimenters import Experimenter, Exploring
from jidad.rollouts.rules import Rule, play, traceable
from jidad.rollouts.scan import Trajectory

__all__ = ["pathwise", "policy_gradient", "reinforce", "returns", "score_function"]

Value = Callable[[Theta, History], Values]
Steps = Float[Array, "histories step"]

_SCORE_FUNCTION = Use("A score function", ("likelihood",), "Or use policy_gradient.")


def pathwise(
    key: PRNGKeyArray,
    model: BaseModel,
    policy: Policy | Rule,
    horizon: int,
    value: Value,
    *,
    batch: int = 128,
) -> tuple[Array, Array]:
    """Differentiates the simulator, with its noise held fixed. It has the least variance.

    Args:
        key: the source of the experiments.
        model: one whose outcomes are smooth in the design.
        policy: as for `jidad.rollout`.
        horizon: the number of steps.
        value: `(thetas, histories) -> values`.
        batch: the number of experiments.

    Example:
        >>> def peak(time):
        ...     key, level = jax.random.key(0), lambda thetas, histories: histories.outcomes[:, 0]
        ...     return jidad.gradients.pathwise(key, run.model, lambda _: time, 1, level)
        >>> bool(jax.grad(peak, has_aux=True)(1.0)[0] > 0)  # at one hour, it is still rising
        True
    """
    mean = _valued(key, model, policy, horizon, value, batch)[1].mean()
    return mean, mean


def score_function(
    key: PRNGKeyArray,
    model: BaseModel,
    policy: Policy | Rule,
    horizon: int,
    value: Value,
    *,
    batch: int = 128,
) -> tuple[Array, Array]:
    """Takes from the likelihood how designs change the odds of outcomes, which may be discrete.

    The arguments are those of `pathwise`. The likelihood must keep every term that has the design.

    Example:
        >>> def noticed(intensity):
        ...     model, yes = jidad.models.psychometric(), lambda _, seen: seen.outcomes[:, 0]
        ...     key, rule = jax.random.key(0), lambda _: intensity
        ...     return jidad.gradients.score_function(key, model, rule, 1, yes, batch=1024)
        >>> bool(jax.grad(noticed, has_aux=True)(0.0)[0] > 0)
        True
    """
    _SCORE_FUNCTION.require(traceable(model).offers)
    paths, values = _valued(key, model, policy, horizon, value, batch, smooth=False)
    terms = jax.vmap(traceable(model).log_likelihood_terms)(paths.history, paths.theta)
    return values.mean() + reinforce(terms, values[:, None]), values.mean()


def policy_gradient(
    key: PRNGKeyArray,
    model: BaseModel,
    policy: Policy | Rule,
    horizon: int,
    value: Value,
    *,
    batch: int = 128,
    noise: ArrayLike = 0.3,
) -> tuple[Array, Array]:
    """Tries other designs, and moves towards those that did better. It works on any model.

    The other arguments are those of `pathwise`. The value and its gradient are those of the policy
    with its noise.

    Args:
        noise: the standard deviation of what is added to each unconstrained design.

    Example:
        >>> def eaten(prey):
        ...     model, count = jidad.models.prey_population(), lambda _, seen: seen.outcomes[:, 0]
        ...     key, rule = jax.random.key(0), lambda _: prey
        ...     return jidad.gradients.policy_gradient(key, model, rule, 1, count, batch=4096)
        >>> bool(jax.grad(eaten, has_aux=True)(5.0)[0] > 0)
        True
    """
    exploring = Exploring(jnp.asarray(noise), (True,) * traceable(model).design_space.low.size)
    paths, values = _valued(key, model, policy, horizon, value, batch, exploring, smooth=False)
    return values.mean() + reinforce(paths.log_probs, values[:, None]), values.mean()


def reinforce(log_probs: Steps, advantages: Steps) -> Array:
    """Zero, with the score-function estimate (Williams, 1992) as its gradient.

        mean_i sum_t (A[i, t] - mean_{j != i} A[j, t]) * grad log p[i, t]

    Args:
        log_probs: log p of each random choice, as a function of what is being learnt.
        advantages: A, the value that followed each choice, less anything that came before it.

    Example:
        >>> surrogate = lambda x: jidad.gradients.reinforce(x, jnp.array([[3.0], [1.0]]))
        >>> jax.grad(surrogate)(jnp.zeros((2, 1))).ravel().tolist()
        [1.0, -1.0]
    """
    # Dividing by n - 1 makes the batch's mean a leave-one-out baseline, which adds no bias.
    centred = jax.lax.stop_gradient(advantages - advantages.mean(axis=0))
    return jnp.sum(centred * (log_probs - jax.lax.stop_gradient(log_probs))) / (len(centred) - 1)


def returns(values: Values, earlier: Steps, discount: float = 1.0) -> Steps:
    """What each history gained from each step on: advantages with less noise than `values`.

    Args:
        values: each history's value at its end.
        earlier: its value before each step, which depends on nothing from that step on.
        discount: on what later steps add. At 1 a gradient is unbiased; below, it has less noise
            and a more myopic aim (Schulman et al., 2016).

    Example:
        >>> jidad.gradients.returns(jnp.array([3.0]), jnp.array([[0.0, 1.0]]), 0.5).tolist()
        [[2.0, 2.0]]
    """
    gains = jnp.diff(jnp.concatenate([earlier, values[:, None]], axis=1))
    lags = np.arange(gains.shape[1])[:, None] - np.arange(gains.shape[1])
    return gains @ np.tril(discount ** abs(lags))


def _valued(
    key: PRNGKeyArray,
    model: BaseModel,
    policy: Policy | Rule,
    horizon: int,
    value: Value,
    batch: int,
    experimenter: Experimenter | None = None,
    smooth: bool = True,
) -> tuple[Trajectory, Values]:
    require_count("batch", batch, least=2)
    environment = traceable(model)
    each = jax.vmap(lambda key: play(key, environment, policy, horizon, experimenter, smooth))
    paths = each(jax.random.split(key, batch))
    values = jnp.asarray(value(paths.theta, environment.present(paths.history)), float)
    if values.shape != (batch,):
        raise JidadError(
            f"value gave shape {values.shape}. Return one number for each of the {batch} "
            "histories, and not their mean."
        )
    return paths, values
