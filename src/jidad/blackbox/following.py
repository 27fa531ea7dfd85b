"""A cheap way to make calls where a slow policy would."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from jidad.networks import Memory, Policy
from jidad.problem.history import Sample, Theta
from jidad.problem.task import Task
from jidad.runtime.compiling import jit

_GUIDES = 256


class Following(Policy):
    """Repeats the designs of the played experiment whose theta is nearest to the true one.

    It looks at the truth, so its experiments can teach a likelihood but not a posterior.
    """

    def __init__(self, task: Task, played: Sample) -> None:
        rows = -1 - np.arange(_GUIDES) % len(played.history.designs)
        places = jit(jax.vmap(task.coordinates.encode))(played.theta)
        self.task, self.places = task, nnx.Variable(places[rows])
        self.designs = nnx.Variable(jnp.asarray(played.history.designs[rows], float))

    def start(self, key: PRNGKeyArray) -> Memory:
        return Memory.empty(self.task, jnp.zeros((), jnp.int32))

    def inform(self, memory: Memory, known: Theta) -> Memory:
        distances = jnp.sum((self.places[...] - self.task.coordinates.encode(known)) ** 2, axis=1)
        return memory._replace(state=distances.argmin().astype(jnp.int32))

    def design(self, memory: Memory) -> Array:
        design = self.designs[memory.state, memory.step]
        return self.task.design_space.nearest(design, memory.previous)
