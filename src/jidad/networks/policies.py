"""Policies: rules that choose the next design from what has been seen."""

import abc
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from jidad.networks.anchors import blend
from jidad.networks.layers import MLP, Style
from jidad.networks.reader import Memory, Reader, informed
from jidad.problem.history import Theta
from jidad.problem.task import Task

if TYPE_CHECKING:
    from jidad.emulation.likelihood import Likelihood


class Policy(nnx.Module, abc.ABC):
    """A policy for one experiment, as pure functions of a `Memory`.

    Attributes:
        task: the shapes and scales of the model that it is for.
        reader: what summarises the history for it, if anything does.
        searches: whether it searches for each design, which makes simulating it slow.
        bulky: whether its memory is so large that only a few experiments should run at once.
        belief_likelihood: what updates its belief, if it keeps one.

    Example:
        >>> class Doubling(jidad.networks.Policy):
        ...     def __init__(self, task):
        ...         self.task = task
        ...
        ...     def design(self, memory):
        ...         return 2.0**memory.step
        >>> jidad.rollout(jax.random.key(0), run.model, Doubling(run.task), 3)[1].designs
        Array([1., 2., 4.], dtype=float32)
    """

    task: Task
    reader: Reader | None = None
    belief_likelihood: "Likelihood | None" = None
    searches: bool = False
    bulky: bool = False

    @property
    def needs_code(self) -> bool:
        """Whether it runs the model's own code, and so is not weights alone."""
        return self.searches

    def start(self, key: PRNGKeyArray) -> Memory:
        """The memory before any outcome. The key is all the randomness that the policy gets."""
        return Memory.empty(self.task)

    def inform(self, memory: Memory, known: Theta) -> Memory:
        """The memory from `start`, once the values of the model's known parameters are seen."""
        return informed(self.task, memory, known)

    @abc.abstractmethod
    def design(self, memory: Memory) -> Array:
        """The next design, in the model's units."""

    def intent(self, memory: Memory) -> Array:
        """The next design, unconstrained. A policy gradient adds its noise to this."""
        return self.task.design_space.unconstrain(self.design(memory), memory.previous)

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        """The memory after an outcome. `design` is the one used, which may not be the one asked."""
        return memory.after(design, memory.state)

    def expect(self, memory: Memory, design: Array) -> Memory:
        """The memory after a design whose outcome will be seen only when its stage is over."""
        return memory.after(design, memory.state)._replace(anchors=memory.anchors)


class RandomPolicy(Policy):
    """Designs drawn at random from the design space.

    Args:
        task: from `jidad.check(model, horizon).task`, or a run's.

    Example:
        >>> policy = jidad.networks.RandomPolicy(run.task)
    """

    def __init__(self, task: Task) -> None:
        self.task = task

    def start(self, key: PRNGKeyArray) -> Memory:
        return Memory.empty(self.task, self.task.design_space.sample(key, self.task.horizon))

    def design(self, memory: Memory) -> Array:
        return self.task.design_space.nearest(memory.state[memory.step], memory.previous)


class EqualIntervalPolicy(RandomPolicy):
    """Evenly spaced designs. Stages whose order does not matter each span the whole range.

    Args:
        task: one whose designs are single numbers between two ends.

    Example:
        >>> policy = jidad.networks.EqualIntervalPolicy(run.task)
    """

    def start(self, key: PRNGKeyArray) -> Memory:
        task = self.task
        sizes = task.stage_sizes if task.pools_stages else [task.horizon]
        designs = np.concatenate([task.design_space.equal_intervals(size) for size in sizes])
        return Memory.empty(self.task, jnp.asarray(designs, float))


class LearntPolicy(Policy):
    """A policy that gives real numbers, which the design space then turns into a design.

    Attributes:
        plan: an unconstrained design for each step, to start from.
    """

    plan: nnx.Param

    @abc.abstractmethod
    def intent(self, memory: Memory) -> Array:
        """The next design, unconstrained."""

    def design(self, memory: Memory) -> Array:
        return self.task.design_space.constrain(self.intent(memory), memory.previous)


class StaticPolicy(LearntPolicy):
    """Designs that are learnt, but do not depend on the outcomes.

    Args:
        task: from `jidad.check(model, horizon).task`, or a run's.
        rngs: the source of the first designs.

    Example:
        >>> from flax import nnx
        >>> policy = jidad.networks.StaticPolicy(run.task, rngs=nnx.Rngs(0))
    """

    def __init__(self, task: Task, *, rngs: nnx.Rngs) -> None:
        self.task = task
        # Steps that all start from one design tend to stay together, in a poor local optimum.
        spread = task.design_space.spread(rngs.params(), task.horizon)
        self.plan = nnx.Param(spread.astype(jnp.float32))

    def intent(self, memory: Memory) -> Array:
        return self.plan[memory.step]


class AdaptivePolicy(LearntPolicy):
    """A network from the summary of the history to the next design.

    Args:
        reader: summarises the history.
        hidden: the sizes of the hidden layers.
        knows_step: whether each step has an embedding of its own, and a planned design that the
            network adjusts. If not, as in the paper, only the first design is a free parameter.
        free_first: whether the first design is the planned one, unadjusted. Otherwise it drifts as
            the network learns the later ones.

    Example:
        >>> from flax import nnx
        >>> policy = jidad.networks.AdaptivePolicy(run.networks.reader, [64], rngs=nnx.Rngs(0))
    """

    reader: Reader

    def __init__(
        self,
        reader: Reader,
        hidden: Sequence[int],
        *,
        rngs: nnx.Rngs,
        style: Style = "silu",
        knows_step: bool = True,
        free_first: bool = False,
    ) -> None:
        task, width = reader.task, reader.width
        self.task, self.reader, self.knows_step = task, reader, knows_step
        self.free_first = free_first
        space, steps = task.design_space, task.horizon if knows_step else 1
        outputs = math.prod(space.free_shape) + (reader.anchors.count if reader.anchors else 0)
        sizes = [width, *hidden, outputs]
        self.mlp = MLP(sizes, style=style, gain=0.1 if knows_step else 1.0, rngs=rngs)
        # A wide plan commits each step to a region before the policy has learnt to adapt.
        plan = space.spread(rngs.params(), steps, 0.1).astype(jnp.float32)
        self.plan = nnx.Param(plan if knows_step else jnp.zeros_like(plan))
        if knows_step:
            self.embeddings = nnx.Param(jnp.zeros((steps, width), jnp.float32))

    def start(self, key: PRNGKeyArray) -> Memory:
        return self.reader.start()

    def intent(self, memory: Memory) -> Array:
        space, summary = self.task.design_space, self.reader.summarise(memory, in_step=True)
        if self.knows_step:
            summary += self.embeddings[memory.step]
        free, logits = jnp.split(self.mlp(summary), [math.prod(space.free_shape)])
        if self.knows_step:
            free += self.plan[memory.step].ravel()
        else:
            free = jax.lax.select(memory.step == 0, self.plan[0].ravel(), free)
        if memory.anchors is not None:
            free = blend(memory.anchors, free, logits)
        if self.free_first:
            free = jnp.where(memory.step == 0, self.plan[0].ravel(), free)
        return free.reshape(space.free_shape)

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        return self.reader.observe(memory, design, outcome)
