"""Finding a simulator whose noise is the same in every call, as when it seeds itself."""

import dataclasses

import numpy as np

from jidad.blackbox.ledger import Experiments

_ENOUGH = 64  # calls, whose labels or counts would hardly all be the same by chance


@dataclasses.dataclass
class NoiseCheck:
    """Only a simulator that leaves its `rng` untouched is in doubt. Some of its calls are repeated.

    Attributes:
        fresh: whether it has drawn from `rng`, or given another outcome when called again.
        repeated: how many calls gave the same outcome again.
        settled: whether those are enough.
    """

    fresh: bool = False
    repeated: int = 0
    settled: bool = False

    def compare(self, first: Experiments, again: Experiments) -> None:
        pairs = [(array, again.outcomes[name]) for name, array in first.outcomes.items()]
        self.fresh = not all(np.array_equal(*pair) for pair in pairs)
        self.repeated += int(again.made.sum())
        smooth = any(array.dtype.kind == "f" and (array % 1).any() for array, _ in pairs)
        self.settled = smooth or self.repeated >= _ENOUGH

    @property
    def cautions(self) -> list[str]:
        if self.fresh or not self.repeated:
            return []
        return [
            "simulate never draws from rng, and gave the same outcomes when its calls were "
            "repeated. If it has no noise, or seeds itself alike in every call, posteriors will be "
            "far too narrow. Take all noise from rng; give another program a seed such as "
            "rng.integers(2**31)."
        ]
