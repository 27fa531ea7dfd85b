"""The pure pair under `train`: gradient ascent on any objective, with any Optax optimiser."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from jidad.runtime.compiling import jit

# (networks, key) -> the bound; or a pair: a surrogate whose gradient to follow, and the bound.
Objective = Callable[..., Array | tuple[Array, Array]]

_SMOOTHING = 64  # steps that `State.level` remembers
_LARGEST = 1e15  # of a gradient's elements, so that the sum of their squares fits in float32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """What training carries from step to step.

    Attributes:
        count: the steps taken so far. Step n draws its noise from `fold_in(key, n)`, so the
            result does not depend on how steps are grouped into calls.
        level: a running mean of the bound, in which no one batch counts for more than 2 nats.
    """

    params: nnx.State
    frozen: nnx.State
    optimiser_state: optax.OptState
    key: PRNGKeyArray
    count: Array
    level: Array
    graph: nnx.GraphDef = dataclasses.field(metadata={"static": True})

    @property
    def networks(self) -> Any:
        return nnx.merge(self.graph, self.params, self.frozen)


class Info(NamedTuple):
    """What a call of `step` reports."""

    bound: Array  # the mean over the steps taken
    steps: Array  # how many were taken
    finite: Array  # false if it stopped early, at a bound or gradient that was not finite


def init(
    key: PRNGKeyArray,
    networks: nnx.Module,
    optimiser: optax.GradientTransformation,
    trainable: nnx.filterlib.Filter = nnx.Param,
) -> State:
    """The state before any `step`.

    Args:
        key: the source of every step's noise.
        networks: any NNX module.
        optimiser: any Optax optimiser.
        trainable: an NNX filter. Variables that it omits stay fixed.

    Example:
        >>> import optax
        >>> int(jidad.init(jax.random.key(0), run.networks, optax.adam(1e-3)).count)
        0
    """
    graph, params, *rest = nnx.split(networks, trainable, ...)
    count, level = jnp.zeros((), jnp.int32), jnp.zeros((), jnp.float32)
    return State(params, rest[0], optimiser.init(params), key, count, level, graph)


@functools.partial(jit, static_argnames=("objective", "optimiser"))
def step(
    state: State,
    objective: Objective,
    optimiser: optax.GradientTransformation,
    steps: int | Array = 1,
    rate: float | Array = 1.0,
    data: Any = None,
) -> tuple[State, Info]:
    """Takes `steps` steps up the objective in one compiled call.

    It compiles once for each objective and optimiser, whatever `steps` and `rate` are. It stops
    before a step whose bound or update is not finite, so the state that it returns is always sound.

    Args:
        state: from `init` or an earlier call.
        objective: `(networks, key) -> bound`, or `-> (surrogate, bound)` where the gradient to
            follow is not the bound's own.
        optimiser: the one given to `init`. It is told the loss, as `value`.
        steps: how many steps to take.
        rate: a factor on every update, for schedules that follow the clock.
        data: arrays that change between calls. If given, they are the objective's third argument.

    Example:
        >>> import optax
        >>> from flax import nnx
        >>> optimiser, layer = optax.sgd(0.1), nnx.Linear(1, 1, rngs=nnx.Rngs(0))
        >>> objective = lambda layer, key: -jnp.sum((layer(jnp.ones(1)) - 2) ** 2)
        >>> state = jidad.init(jax.random.key(0), layer, optimiser)
        >>> state, info = jidad.step(state, objective, optimiser, steps=100)
        >>> round(float(state.networks(jnp.ones(1))[0]), 3)
        2.0
    """

    extra = () if data is None else (data,)

    def loss(params: nnx.State, key: PRNGKeyArray) -> tuple[Array, Array]:
        result = objective(nnx.merge(state.graph, params, state.frozen), key, *extra)
        surrogate, bound = result if isinstance(result, tuple) else (result, result)
        return -surrogate, bound.astype(jnp.float32)

    def advance(carry: tuple[State, Info]) -> tuple[State, Info]:
        old, info = carry
        key = jax.random.fold_in(old.key, old.count)
        gradients, bound = jax.grad(loss, has_aux=True)(old.params, key)
        gradients = _squarable(gradients)
        updates, optimiser_state = optax.with_extra_args_support(optimiser).update(
            gradients, old.optimiser_state, old.params, value=-bound
        )
        params = optax.apply_updates(old.params, optax.tree.scale(rate, updates))
        # One sum over all the numbers compiles much faster than one for each array.
        finite = jnp.isfinite(bound + jnp.sum(ravel_pytree((gradients, params))[0] ** 2))
        change = jnp.clip(bound - old.level, -2, 2) / jnp.minimum(old.count + 1, _SMOOTHING)
        params, optimiser_state, level = jax.tree.map(
            lambda new, kept: jnp.where(finite, new, kept).astype(kept.dtype),
            (params, optimiser_state, old.level + change),
            (old.params, old.optimiser_state, old.level),
        )
        new = State(
            params, old.frozen, optimiser_state, old.key, old.count + finite, level, old.graph
        )
        return new, Info(info.bound + jnp.where(finite, bound, 0), info.steps + finite, finite)

    start = Info(jnp.zeros((), jnp.float32), jnp.zeros((), jnp.int32), jnp.array(True))
    final, info = jax.lax.while_loop(
        lambda carry: carry[1].finite & (carry[1].steps < steps), advance, (state, start)
    )
    return final, info._replace(bound=info.bound / info.steps)


def _squarable(gradients: nnx.State) -> nnx.State:
    """Scaled down, if optimisers could not square them. A long rollout now and then gives such."""
    factor = jnp.minimum(1, _LARGEST / jnp.abs(ravel_pytree(gradients)[0]).max(initial=0))
    return jax.tree.map(lambda leaf: leaf * factor.astype(leaf.dtype), gradients)
