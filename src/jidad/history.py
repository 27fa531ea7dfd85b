"""The record of an experiment."""

from typing import NamedTuple

from jaxtyping import Array, Float, Shaped


class History(NamedTuple):
    """The designs used and the outcomes seen, in the model's units, with time leading."""

    designs: Float[Array, "horizon *design"]
    outcomes: Shaped[Array, "horizon *outcome"]
