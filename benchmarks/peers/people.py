"""jidad, with no likelihood, beside questplus, ADOpy and catsim on the same simulated people.

Each person has parameters from the prior, and the same luck at each trial whoever chose it. The
tools take turns, so that they are timed side by side. It needs the extra `baselines`.
"""

import copy
import dataclasses
import importlib.metadata
import re
import time
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import cyclopts
import jax
import numpy as np

import jidad
from harness.records import RUNS, write_record
from harness.timing import summary
from peers.grounds import GROUNDS, Ground, Session

_KEY = 2028  # of the people, which no training uses


class Ours:
    """A live experiment, with its posterior mean."""

    def __init__(self, run: jidad.Run, quantity: str) -> None:
        self.experiment, self.quantity = run.start(), quantity
        self.ask, self.tell = self.experiment.ask, self.experiment.tell

    def estimate(self) -> float:
        return self.experiment.posterior().mean()[self.quantity]


def examine(
    session: Session, answer: Callable[[int, Any], bool], marks: tuple[int, ...]
) -> tuple[list[float], float]:
    """The estimates at the marks, and the mean seconds of an `ask` and a `tell`."""
    estimates, seconds = [], 0.0
    for trial in range(marks[-1]):
        began = time.perf_counter()
        design = session.ask()
        seconds += time.perf_counter() - began
        yes = answer(trial, design)
        began = time.perf_counter()
        session.tell(yes)
        seconds += time.perf_counter() - began
        if trial + 1 in marks:
            estimates.append(session.estimate())
    return estimates, seconds / marks[-1]


def compared(ground: Ground, run: jidad.Run, people: int) -> dict[str, Any]:
    """For each tool, its root mean squared errors and the time of a decision; and their ratios."""
    fresh, simulate = ground.fresh(ground.model), jax.jit(ground.model.simulate)
    starts = {"jidad": lambda: Ours(run, ground.quantity), "peer": lambda: copy.deepcopy(fresh)}
    squares, seconds = ({tool: [] for tool in starts} for _ in range(2))
    for key in jax.random.split(jax.random.key(_KEY), people):
        theta_key, *luck = jax.random.split(key, 1 + ground.marks[-1])
        theta = jax.tree.map(lambda leaf: leaf[0], ground.model.sample_thetas(theta_key, 1))
        truth = float(theta[ground.quantity] if isinstance(theta, dict) else theta)

        def answer(trial: int, design: Any, luck: Any = luck, theta: Any = theta) -> bool:
            return bool(simulate(luck[trial], theta, np.float32(design)))

        for tool, start in starts.items():
            estimates, each = examine(start(), answer, ground.marks)
            squares[tool].append((np.array(estimates) - truth) ** 2)
            seconds[tool].append(each)
    means = {tool: np.mean(rows, axis=0) for tool, rows in squares.items()}
    shares = {tool: np.array(rows) / means[tool] for tool, rows in squares.items()}

    def root(mean: np.ndarray, relative: np.ndarray) -> list[list[float]]:
        """With its standard error, by the delta method."""
        error = relative.std(axis=0, ddof=1) / np.sqrt(people) / 2
        return np.transpose([np.sqrt(mean), np.sqrt(mean) * error]).tolist()

    return {
        "errors": {tool: root(means[tool], shares[tool]) for tool in starts},
        "ratios": root(means["jidad"] / means["peer"], shares["jidad"] - shares["peer"]),
        "timings": {tool: summary(each[1:]) for tool, each in seconds.items()},  # less compiling
    }


def main(
    *,
    only: str = "",
    seeds: Annotated[list[int] | None, cyclopts.Parameter(consume_multiple=True)] = None,
    people: int = 200,
) -> None:
    """Train the default for each peer's task, and test the same people with both.

    Args:
        only: Run just the tasks whose names match this regular expression.
        seeds: Those to train with; by default 1.
        people: How many to test.
    """
    (RUNS / "people").mkdir(parents=True, exist_ok=True)
    for name in (name for name in GROUNDS if re.search(only, name)):
        ground = GROUNDS[name]
        blind = dataclasses.replace(ground.model, log_likelihood=None)
        for seed in seeds or [1]:
            jax.clear_caches()  # so that the time of training includes compilation
            folder = RUNS / "people" / f"{name}_seed{seed}"
            run = jidad.train(
                blind, ground.marks[-1], seed=seed, out=folder, resume=True, progress=False
            )
            about = {"task": name, "seed": seed, "people": people, "marks": ground.marks}
            about |= {"peer": ground.peer, "version": importlib.metadata.version(ground.peer)}
            about |= {"seconds": round(run.seconds, 1), "approach": run.approach}
            with warnings.catch_warnings(action="ignore", category=jidad.JidadWarning):
                write_record(f"people_{name}_seed{seed}", about | compared(ground, run, people))
