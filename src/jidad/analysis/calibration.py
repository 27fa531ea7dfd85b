"""Simulation-based calibration (Talts et al., 2018): are posteriors as sure as they should be?

Simulate an experiment, and find the share of its posterior that lies below the true value. If the
posteriors are right, these ranks are uniform. A bias tilts them; overconfidence piles them at both
ends. Ties, as of a discrete parameter, are broken at random.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.analysis import inference
from jidad.analysis.inference import Inference
from jidad.analysis.marginals import Marginal, best_marginals, by_name, nearest, where_they_apply
from jidad.display import printable
from jidad.errors import JidadError, require_probability, warn
from jidad.networks import Memory, Networks, Policy
from jidad.problem.history import History, Theta
from jidad.problem.purses import lengths
from jidad.runtime.compiling import UNSPLIT, Jitted, jit
from jidad.runtime.threads import in_parts

Move = Callable[[PRNGKeyArray, Array], Array]  # (key, design asked) -> design used

_AT_ONCE = 128  # posteriors that are shared out between the cores
_FALSE_ALARMS = 1e-3
_ABOUT = 0.05  # how near a confidence must be to the one that is asked about


@dataclasses.dataclass(frozen=True)
class Calibration:
    """How well posteriors held the truth in simulated experiments. `run.calibrate()` makes one.

    Args:
        ranks: by name, the rank of the truth in each posterior, from 0 to 1. A rival model's own
            parameters are ranked only in the experiments where that model is true.
        choices: for each discrete parameter, a row for each experiment: the probability of the
            likeliest value, and 1 if that value was the truth or 0 if not.

    Example:
        >>> sorted(run.calibrate(experiments=20, draws=200).coverage())
        ['k_a', 'k_e', 'volume']
    """

    ranks: dict[str, np.ndarray]
    choices: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @staticmethod
    def from_draws(truths: np.ndarray, draws: np.ndarray, names: Sequence[str]) -> "Calibration":
        """The calibration of posteriors from any source.

        Args:
            truths: indexed by experiment and parameter.
            draws: indexed by experiment, draw and parameter.
            names: one for each parameter.
        """
        truths, draws = np.asarray(truths), np.asarray(draws)
        if draws.ndim != 3 or truths.shape != draws.shape[::2] or len(names) != draws.shape[2]:
            raise JidadError(f"Truths {truths.shape}, draws {draws.shape} and names do not match.")
        if np.isnan(truths).any() or np.isnan(draws).any():
            raise JidadError("The truths or draws hold NaN, which has no rank. Find its cause.")
        ties = np.random.default_rng(0).integers((draws == truths[:, None]).sum(axis=1) + 1)
        ranks = ((draws < truths[:, None]).sum(axis=1) + ties + 0.5) / (draws.shape[1] + 1)
        return Calibration(dict(zip(names, ranks.T, strict=True)))

    def coverage(self, probability: float = 0.9) -> dict[str, float]:
        """How often the central interval held the truth.

        Args:
            probability: that of the interval.
        """
        require_probability(probability)
        return {n: float(np.mean(abs(r - 0.5) <= probability / 2)) for n, r in self.ranks.items()}

    def accuracy(self, confidence: float = 0.9) -> dict[str, tuple[float, int]]:
        """For each discrete parameter, the share of choices that were right, and their number.

        Args:
            confidence: only choices whose probability was within 0.05 of this count. If there
                were none, the share is NaN.
        """
        require_probability(confidence)
        right = {n: c[abs(c[:, 0] - confidence) <= _ABOUT, 1] for n, c in self.choices.items()}
        return {n: (float(r.mean()) if len(r) else math.nan, len(r)) for n, r in right.items()}

    @property
    def tolerance(self) -> float:
        """How far the ranks' distribution function may stray from uniform by chance.

        By the Dvoretzky-Kiefer-Wolfowitz inequality, right posteriors pass 999 times in 1,000.
        """
        return min(self.tolerances.values())

    @property
    def tolerances(self) -> dict[str, float]:
        """`tolerance` by name. It is wider for a rival's parameters, which have fewer ranks."""
        return {n: math.sqrt(self._surprise / (2 * len(r))) for n, r in self.ranks.items()}

    @property
    def faults(self) -> dict[str, str]:
        """The parameters whose posteriors are wrong beyond chance, and what is wrong with each."""
        faults, tolerances = {}, self.tolerances
        for name, ranks in self.ranks.items():
            uniform = (np.arange(len(ranks)) + 0.5) / len(ranks)
            if abs(np.sort(ranks) - uniform).max() > tolerances[name]:
                tilt, spread = ranks.mean() - 0.5, abs(ranks - 0.5).mean() - 0.25
                if abs(tilt) > abs(spread):
                    faults[name] = "biased low" if tilt > 0 else "biased high"
                else:
                    faults[name] = "overconfident" if spread > 0 else "underconfident"
        # Random ranks hide much, so the count of right choices is held to Bernstein's inequality.
        for name, choices in self.choices.items():
            confidence, right = choices.T
            excess, variance = (confidence - right).sum(), confidence @ (1 - confidence)
            if excess**2 > 2 * self._surprise * (variance + abs(excess) / 3):
                faults[name] = "overconfident" if excess > 0 else "underconfident"
        return faults

    def __str__(self) -> str:
        found = {name: f"90% intervals cover {s:.1%}" for name, s in self.coverage().items()}
        most = max(map(len, self.ranks.values()))
        for name, ranks in self.ranks.items():
            if len(ranks) < most:
                found[name] += f" of the {len(ranks):,} experiments in which its model is true"
        for name, (share, count) in self.accuracy().items():
            found[name] = (
                f"of {count:,} choices made with about 90% confidence, {share:.1%} were right"
                if count
                else "no choice was made with about 90% confidence"
            )
        faults = self.faults
        return "\n".join(
            f"{printable(name)}: {text}; {faults.get(name, 'no fault found')}"
            for name, text in found.items()
        )

    @property
    def _surprise(self) -> float:
        """Minus the log of the chance of a false alarm that each side of each test is allowed."""
        return math.log(2 * (len(self.ranks) + len(self.choices)) / _FALSE_ALARMS)


def calibrate(
    key: PRNGKeyArray,
    how: Inference,
    networks: Networks,
    experiments: int,
    steps: int,
    draws: int,
    move: Move | None,
) -> Calibration:
    """Ranks the truth in the posteriors of simulated experiments. See `Run.calibrate`."""
    ranks: dict[str, list[float]] = {}
    choices: dict[str, list[tuple[float, bool]]] = {}
    ties = np.random.default_rng(np.asarray(jax.random.bits(jax.random.fold_in(key, 2**30), (2,))))
    cases = simulated_posteriors(key, how, networks, experiments, steps, draws, move)
    for truths, marginals in cases:
        for name, marginal in marginals.items():
            own, truth = ranks.setdefault(name, []), truths.get(name, math.nan)
            if math.isnan(truth):
                continue
            own.append(marginal.rank(truth, ties.uniform()))
            if marginal.column.values:
                shares, index = marginal.probabilities, nearest(marginal.column, truth)
                choices.setdefault(name, []).append((shares.max(), shares.argmax() == index))
    return Calibration(*({n: np.array(v) for n, v in d.items() if v} for d in (ranks, choices)))


def simulated_posteriors(
    key: PRNGKeyArray,
    how: Inference,
    networks: Networks,
    experiments: int,
    steps: int,
    draws: int,
    move: Move | None = None,
    spend: float | None = None,
) -> Iterator[tuple[dict[str, float], dict[str, Marginal]]]:
    """For each simulated experiment, the true values and the posterior after `steps`, by name.

    The truth of a rival's parameter is NaN where another rival is true. With `spend`, only the
    steps that it pays for count.
    """
    problem, keys = how.problem, jax.random.split(key, experiments + 1)
    policy = networks.policy if move is None else _Moved(networks.policy, move)
    sample = problem.simulator.experiments(keys[0], policy, experiments)
    if "target function" not in problem.offers:
        warn(
            f"{problem.target} cannot be checked, since a saved run holds no code to derive its "
            "true value. Load the run with its target function."
        )
    task, parts = problem.task, [(problem.task.coordinates, sample.theta)]
    parts += problem.target.exact.beyond(sample.theta)
    truths = where_they_apply(by_name(parts), task.coordinates.columns)
    counts = np.minimum(lengths(task, sample.history.designs, spend), steps)

    def case(index: int) -> tuple[PRNGKeyArray, Networks, inference.Evidence]:
        history = History(*(rows[index, : counts[index]] for rows in sample.history))
        known = {name: sample.theta[name][index] for name in problem.model.known} or None
        return keys[index + 1], networks, how.evidence(history, task.horizon, known)

    def results() -> Iterator[tuple[list[inference.Weighted], Theta]]:
        for start in range(0, experiments, _AT_ONCE):
            cases = [case(index) for index in range(start, min(start + _AT_ONCE, experiments))]
            drawn = in_parts(_drawing(how, draws), cases)
            yield from zip(drawn, (evidence.known for *_, evidence in cases), strict=True)

    for index, (drawn, known) in enumerate(results()):
        if not np.isfinite(drawn[0].log_weights.max()):
            raise JidadError(
                f"None of {draws:,} draws can explain simulated experiment {index + 1}, so it has "
                "no posterior to check. Run `jidad check` on the model, or ask for more draws."
            )
        marginals = best_marginals(inference.tables(how, drawn, known))
        yield {name: float(values[index]) for name, values in truths.items()}, marginals


@functools.lru_cache(maxsize=8)
def _drawing(how: Inference, count: int) -> Jitted:
    def draw(key: PRNGKeyArray, networks: Networks, evidence: inference.Evidence) -> Any:
        return inference.weighted_draws(key, how, networks, evidence, count)

    return jit(draw, options=UNSPLIT)


class _Moved(Policy):
    """A policy whose designs are not carried out exactly."""

    def __init__(self, policy: Policy, move: Move) -> None:
        self.task, self.policy, self.move = policy.task, policy, move
        self.searches, self.bulky = policy.searches, policy.bulky

    def start(self, key: PRNGKeyArray) -> Memory:
        policy_key, move_key = jax.random.split(key)
        return Memory.empty(self.task, (move_key, self.policy.start(policy_key)))

    def inform(self, memory: Memory, known: Theta) -> Memory:
        key, inner = memory.state
        return memory._replace(state=(key, self.policy.inform(inner, known)))

    def design(self, memory: Memory) -> Array:
        key, inner = memory.state
        moved = self.move(jax.random.fold_in(key, memory.step), self.policy.design(inner))
        return self.task.design_space.nearest(moved, memory.previous)

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        key, inner = memory.state
        return memory.after(design, (key, self.policy.observe(inner, design, outcome)))

    def expect(self, memory: Memory, design: Array) -> Memory:
        key, inner = memory.state
        return memory.after(design, (key, self.policy.expect(inner, design)))
