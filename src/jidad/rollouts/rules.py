"""`rollout`: the scan as a user calls it, with a `Policy` or a plain function of the history."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PRNGKeyArray, PyTree

from jidad.errors import JidadError, require_count, warn
from jidad.networks import Memory, Policy
from jidad.problem.history import History, Theta
from jidad.problem.model import BaseModel, JaxModel, require_model
from jidad.problem.needs import Use
from jidad.problem.purses import within_budget
from jidad.problem.stages import Stages
from jidad.rollouts.experimenters import Experimenter
from jidad.rollouts.scan import Trajectory, take_turns, trajectory

Rule = Callable[..., Any]  # history -> design

ROLLOUT = Use("A rollout", ("jax",), "Or use jidad.train, and the run's evaluate and calibrate.")
_TRY = "Use jidad.gradients.policy_gradient, or jidad.objective, which chooses for you."
_LISTED = (
    "Designs come from a list or are whole numbers, so their gradient with respect to the policy "
    f"can only be zero. {_TRY}"
)
_JUMPY = (
    "Outcomes jump with the design, as yes or no does, so their gradient with respect to the "
    "policy can only be zero. With a likelihood, use jidad.gradients.score_function; or use "
    "jidad.gradients.policy_gradient, or jidad.objective, which chooses for you."
)


def rollout(
    key: PRNGKeyArray, model: BaseModel, policy: Policy | Rule, horizon: int
) -> tuple[Theta, History]:
    """Draws theta from the prior and runs one experiment on it.

    The key fixes all the noise, so the history is a differentiable function of the policy's
    weights. Where designs are listed or outcomes are discrete, it is not, and differentiating it
    gives a warning; see `jidad.gradients`. For many experiments, `jax.vmap` over keys.

    A `Policy` keeps to the stages and the spend that it was trained for. Entries of theta that are
    `per_stage` have a first axis of stages, and outcomes that could not be afforded are NaN.

    Args:
        key: the source of theta and of all noise.
        model: the prior and a JAX simulator.
        policy: a `Policy`, or a JAX function `history -> design`. The function gets the steps so
            far, which at first are none, and also any `known` values if it has an argument of that
            name. Its design is moved to the nearest that is allowed. Its steps are compiled one by
            one, so a `Policy` suits a long horizon better.
        horizon: the number of steps, up to a `Policy`'s own horizon.

    Example:
        >>> theta, history = jidad.rollout(jax.random.key(0), run.model, run.policy, 5)
        >>> theta.shape, history.designs.shape
        ((3,), (5,))
        >>> doubling = lambda history: 1.0 + history.designs.sum()
        >>> jidad.rollout(jax.random.key(0), run.model, doubling, 4)[1].designs.tolist()
        [1.0, 2.0, 4.0, 8.0]
    """
    path = play(key, traceable(model), policy, horizon)
    history = path.history
    history = within_budget(policy.task, history) if isinstance(policy, Policy) else history
    return path.theta, traceable(model).present(history)


def traceable(model: Any) -> JaxModel:
    require_model(model)
    ROLLOUT.require(model.offers)
    return model


def play(
    key: PRNGKeyArray,
    model: JaxModel,
    policy: Policy | Rule,
    horizon: int,
    experimenter: Experimenter | None = None,
    smooth: bool = True,
) -> Trajectory:
    """A trajectory, which warns if it is differentiated where the gradient can only be zero.

    With an `experimenter` that explores, that is nowhere. Unless `smooth`, outcomes are meant to
    have no gradient.
    """
    doubt = _LISTED if experimenter is None and model.design_space.jumps.any() else None
    if isinstance(policy, Policy):
        if smooth and not doubt and (policy.task.lacks_gradient or policy.task.explored):
            doubt = _JUMPY
        policy = _watched(doubt, policy, ())[0] if doubt else policy
        return trajectory(key, model, policy, horizon, experimenter=experimenter, smooth=smooth)
    require_count("horizon", horizon)
    if not callable(policy):
        raise JidadError(
            f"policy must be a Policy or a function of the history; got a {type(policy).__name__}."
        )
    follower = _Follower(model, policy, horizon, doubt)
    path = take_turns(
        key, model, follower, Stages.of(horizon), None, experimenter, smooth, _unrolled
    )
    if not smooth or doubt:
        return path
    designs, outcomes = path.history
    whole = any(field.kind != "f" for field in model.stated_form)
    designs, _ = _watched(_JUMPY, designs, () if whole else outcomes)
    return path._replace(history=History(designs, outcomes))


class _Follower(NamedTuple):
    """A function of the history as a policy. Its state is that history, which grows."""

    model: JaxModel
    rule: Rule
    horizon: int
    doubt: str | None

    def start(self, key: PRNGKeyArray) -> Memory:
        model, space = self.model, self.model.design_space

        def first(key: PRNGKeyArray) -> History:
            theta = model.sample_theta(key)
            outcome, _ = model.advance(key, theta, space.example(), model.reset(key, theta))
            return History(space.example(), outcome)

        rows = (jnp.zeros((0, *like.shape), like.dtype) for like in jax.eval_shape(first, key))
        return Memory(jnp.zeros((), jnp.int32), space.origin(self.horizon), History(*rows))

    def inform(self, memory: Memory, known: Theta) -> Memory:
        return memory._replace(known=self.model.known_of(known))  # type: ignore[arg-type]

    def design(self, memory: Memory) -> Array:
        return self.model.design_space.nearest(self._asked(memory), memory.previous)

    def intent(self, memory: Memory) -> Array:
        space = self.model.design_space
        if any(column.labels for column in space.columns(None, {})):
            raise JidadError(
                "A label has no gradient, so a policy gradient needs a score for each. Use a "
                "Policy whose intent gives those, such as jidad.networks.AdaptivePolicy."
            )
        return space.unconstrain(self._asked(memory), memory.previous)

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        pairs = zip(memory.state, (design, outcome), strict=True)
        return memory.after(design, History(*(jnp.concatenate([a, b[None]]) for a, b in pairs)))

    def expect(self, memory: Memory, design: Array) -> Memory:
        return memory.after(design, memory.state)

    def _asked(self, memory: Memory) -> Array:
        space, told = self.model.design_space, "known" in inspect.signature(self.rule).parameters
        asked = self.rule(
            self.model.present(memory.state), **{"known": memory.known} if told else {}
        )
        try:
            design = space.from_simulator(asked)
        except (TypeError, ValueError, LookupError) as error:
            raise JidadError(
                f"The policy must return one design of {space!r}, as the simulator takes it; got "
                f"{jax.tree.map(np.shape, asked)}."
            ) from error
        return _watched(self.doubt, design, ())[0] if self.doubt else design


def _unrolled(body: Callable[..., Any], carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
    """`jax.lax.scan` in Python. The memories, whose shapes differ, are not stacked."""
    rows = []
    for step in zip(*inputs, strict=True):
        carry, (_, *row) = body(carry, step)
        rows.append(row)
    return carry, (None, *jax.tree.map(lambda *leaves: jnp.array(leaves), *rows))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(message: str, cause: PyTree, effect: PyTree) -> tuple[PyTree, PyTree]:
    """Its arguments. It warns if `cause` is being differentiated, and `effect` cannot follow."""
    return cause, effect


def _watched_jvp(message: str, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    moved, follows = (
        any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(part))
        for part in tangents
    )
    if moved and not follows:
        warn(message)
    return primals, tangents


_watched.defjvp(_watched_jvp, symbolic_zeros=True)
