"""The greedy rule beside the `questplus` package, on one grid. Run it on a quiet machine.

    python benchmarks questplus [--experiments 20]

Both see the same outcomes, and should ask for the same intensities. A decision of each is then
timed beside a network's and a belief policy's. It needs the extra `baselines`.
"""

import dataclasses
import functools
import importlib.metadata
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import questplus
from scipy import stats

import jidad
from harness.records import write_record
from harness.timing import side_by_side

HORIZON = 30
INTENSITIES = np.linspace(-5, 5, 41)
GRID = {
    "threshold": np.linspace(-3, 3, 32),
    "slope": np.geomspace(0.5, 10, 8),
    "lower_asymptote": np.linspace(0.05, 0.4, 8),
    "lapse_rate": np.linspace(0.02, 0.2, 4),
}
TIE = 1e-5  # nats, which 32-bit floats cannot tell apart


def chance(theta: dict[str, Any], intensity: Any) -> jax.Array:
    """Of a yes, by the Weibull function as `questplus` has it on a log10 scale."""
    strength = 10.0 ** jnp.minimum(theta["slope"] * (intensity - theta["threshold"]), 3.0)
    highest = 1 - theta["lapse_rate"]
    return highest - (highest - theta["lower_asymptote"]) * jnp.exp(-strength)


def our_model() -> jidad.Model:
    def log_likelihood(outcome: jax.Array, theta: dict[str, Any], design: jax.Array) -> jax.Array:
        yes = chance(theta, design)
        return jnp.log(jnp.where(outcome, yes, 1 - yes))

    def even(values: np.ndarray) -> Any:
        return stats.rv_discrete(values=(values, np.full(len(values), 1 / len(values))))

    return jidad.Model(
        prior={name: even(values) for name, values in GRID.items()},
        simulate=lambda key, theta, design: jax.random.bernoulli(key, chance(theta, design)),
        design_space=jidad.Choice(INTENSITIES),
        log_likelihood=log_likelihood,
    )


class Theirs:
    """`questplus`, with the methods of a live experiment."""

    def __init__(self) -> None:
        self.quest = questplus.QuestPlus(
            stim_domain={"intensity": INTENSITIES},
            param_domain=GRID,
            outcome_domain={"response": ["yes", "no"]},
            func="weibull",
            stim_scale="log10",
        )

    def ask(self) -> float:
        self.asked = self.quest.next_stim["intensity"]
        return self.asked

    def tell(self, yes: bool) -> None:
        outcome = {"response": "yes" if yes else "no"}
        self.quest.update(stim={"intensity": self.asked}, outcome=outcome)


def agreement(run: jidad.Run, experiments: int) -> tuple[dict[str, Any], list[list[bool]]]:
    """How often the designs match, along the histories that `questplus` makes; and the outcomes."""
    rng, policy = np.random.default_rng(0), run.policy
    information, observe = jax.jit(policy.information), jax.jit(policy.observe)
    shortfalls, outcomes = [], []
    for _ in range(experiments):
        theta = {name: rng.choice(values) for name, values in GRID.items()}
        theirs, memory = Theirs(), policy.start(jax.random.key(0))
        outcomes.append([])
        for _ in range(HORIZON):
            intensity, gains = theirs.ask(), np.asarray(information(memory))
            shortfalls.append(gains.max() - gains[intensity == INTENSITIES].item())
            outcomes[-1].append(yes := bool(rng.random() < chance(theta, intensity)))
            theirs.tell(yes)
            memory = observe(memory, np.array(intensity), np.array(yes))
    measured = {
        "decisions": len(shortfalls),
        "same": sum(int(shortfall == 0) for shortfall in shortfalls),
        "largest_difference_in_nats": float(max(shortfalls)),
    }
    return measured, outcomes


def decisions(start: Callable[[], Any], outcomes: list[list[bool]]) -> Callable[[], None]:
    """Each call is one more `ask` and `tell`, in experiments that were all started beforehand."""
    pending: Iterator[tuple[Any, bool]] = iter(
        [(live, yes) for row in outcomes for live in [start()] for yes in row]
    )

    def decide() -> None:
        live, yes = next(pending)
        live.ask()
        live.tell(yes)

    return decide


def main(experiments: int = 20) -> None:
    model = our_model()
    train = functools.partial(jidad.train, model, HORIZON, progress=False)
    greedy = train(method="greedy")
    measured, outcomes = agreement(greedy, experiments)
    if measured["largest_difference_in_nats"] > TIE:
        raise SystemExit(f"The two rules disagree: {measured}")
    # A policy's speed does not depend on its weights, so one step of training will do.
    starts = {"questplus": Theirs, "greedy": greedy.start, "trained policy": train(steps=1).start}
    blind = dataclasses.replace(model, log_likelihood=None)
    starts["belief policy"] = jidad.train(
        blind, HORIZON, method="greedy", steps=1, progress=False
    ).start
    calls = {name: decisions(start, outcomes) for name, start in starts.items()}
    with warnings.catch_warnings(action="ignore"):  # these outcomes followed other designs
        timings = side_by_side(calls, experiments * HORIZON)
    record = {
        "questplus": importlib.metadata.version("questplus"),
        "grid_points": int(np.prod([len(values) for values in GRID.values()])),
        "intensities": len(INTENSITIES),
    }
    write_record("questplus", record | {"agreement": measured, "timings": timings})
