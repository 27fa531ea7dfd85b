"""Reading a history stage by stage, so that the order within a stage makes no difference."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, PyTree

from jidad.networks.encoders import Encoder, Pair, Summary
from jidad.networks.layers import MLP
from jidad.problem.stages import Stages
from jidad.runtime.trees import where


class _State(NamedTuple):
    opening: PyTree  # the inner encoder's, when the stage began
    current: PyTree  # and with what there is of the stage
    total: Array  # of the stage's embeddings
    step: Array


class Stagewise(Encoder):
    """Gives each stage to an `inner` encoder as one pair, of `Stagewise.features(size)` numbers.

    That is a sum of `size` numbers for each step, which are read in the light of earlier stages.
    """

    def __init__(
        self,
        inner: Encoder,
        stages: Stages,
        features: int,
        hidden: Sequence[int],
        size: int,
        *,
        rngs: nnx.Rngs,
    ) -> None:
        self.inner, self.stages, self.width, self.size = inner, stages, inner.width, size
        self.embed = MLP([inner.width + features, *hidden, size], rngs=rngs)

    @staticmethod
    def features(size: int) -> int:
        return size + 1

    def initial(self) -> _State:
        start = self.inner.initial()
        return _State(start, start, jnp.zeros(self.size, jnp.float32), jnp.zeros((), jnp.int32))

    def update(self, state: _State, pair: Pair) -> _State:
        stages, (opening, _, total, step) = self.stages, state
        total += self.embed(jnp.concatenate([self.inner.summarise(opening), 3 * pair]))
        count = jnp.asarray(stages.place + 1.0, jnp.float32)[step]
        closes = jnp.asarray(stages.closes)[step]
        current = self.inner.update(opening, jnp.append(total / count, count / stages.largest))
        opening, total = where(closes, (current, jnp.zeros_like(total)), (opening, total))
        return _State(opening, current, total, step + 1)

    def summarise(self, state: _State) -> Summary:
        return self.inner.summarise(state.current)
