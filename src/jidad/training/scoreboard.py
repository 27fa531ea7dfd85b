"""What the marks of a contest decide: who is stopped, and who is kept."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jidad.methods.standings import Entrant, Score
from jidad.training.heats import CLEAR, Marked, has_improved, is_too_sure, lead, score_of

_SHOWN = 1000  # steps before a network can be ruled out, unless it will never have five times that
_SLIGHT = 0.05  # nats, by which a finished network may trail and still play on


@dataclasses.dataclass
class Scoreboard:
    """The marks that count for each policy.

    Attributes:
        smooth: whether the network has a true gradient. It then goes further, and wins a tie.
    """

    smooth: bool
    marks: dict[Entrant, Marked] = dataclasses.field(default_factory=dict)

    @property
    def scores(self) -> tuple[Score, ...]:
        return tuple(score_of(*pair) for pair in self.marks.items())

    def record(self, entrant: Entrant, marks: Marked, earlier: int) -> None:
        """Takes in a heat, and keeps at most so many `earlier` experiments beside it."""
        if earlier and entrant in self.marks:
            marks = Marked(*np.hstack([self.marks[entrant].latest(earlier), marks]))
        self.marks[entrant] = marks

    def is_settled(self, entrant: Entrant, marks: Marked) -> bool:
        """Whether its earlier heats still stand for it, now that it has these marks."""
        comparable = entrant == "belief" and entrant in self.marks
        return comparable and not has_improved(self.marks[entrant], marks)

    def lead(self, first: Entrant, second: Entrant) -> tuple[float, float]:
        """In nats, and in standard errors. It is 0 if either has not played."""
        if not {first, second} <= set(self.marks):
            return 0.0, 0.0
        return lead(self.marks[first].gains, self.marks[second].gains)

    def behind(
        self, left: Sequence[Entrant], fraction: float, steps: int, lessons: int
    ) -> tuple[Entrant, ...]:
        """Those of `left` to stop, when the network has had `steps`, a `fraction` of its budget."""

        def trails(entrant: Entrant) -> bool:
            return any(self.lead(other, entrant)[1] > CLEAR for other in left)

        out: list[Entrant] = ["random"] if "random" in left and trails("random") else []
        if not {"network", "belief"} <= set(left):
            return tuple(out)
        if self._is_hopeless(fraction, steps):
            return "network", *out
        # A likelihood that has had one lesson may yet find an oscillation that it has missed.
        settled = self.smooth or lessons > 1
        return ("belief", *out) if settled and trails("belief") else tuple(out)

    def best(self, left: Sequence[Entrant]) -> Entrant:
        usual: Entrant = "network" if self.smooth else "belief"
        best = next(one for one in (usual, "network", "belief") if one in left)
        for other in left:
            best = (
                other if self.lead(other, best)[1] > (CLEAR if other == "random" else 1) else best
            )
        return best

    def is_futile(self, kept: Entrant) -> bool:
        """Whether it is level with random designs, or behind them by more than one error."""
        nats, errors = self.lead(kept, "random")
        return {kept, "random"} <= set(self.marks) and (errors < -1 or abs(nats) < 1e-3)

    def is_too_sure(self, entrant: Entrant) -> bool:
        """Whether the likelihood's posteriors clearly were, at this policy's designs."""
        return entrant in self.marks and is_too_sure(self.marks[entrant])

    def is_close(self, left: Sequence[Entrant]) -> bool:
        both = {"network", "belief"} <= set(left) & set(self.marks)
        return both and abs(self.lead("network", "belief")[1]) < CLEAR

    def _is_hopeless(self, fraction: float, steps: int) -> bool:
        """Whether the network trails the belief by more than it may yet make up."""
        nats, errors = self.lead("belief", "network")
        if errors <= CLEAR or _SHOWN > steps >= 5 * _SHOWN * fraction:
            return False
        if self.lead("random", "network")[1] > CLEAR:
            return True
        hope = (0.5 if self.smooth else 0.3) * (1 - fraction) * self.marks["belief"].gains.mean()
        return bool(nats - nats / errors > max(hope, _SLIGHT))
