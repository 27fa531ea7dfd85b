"""The suite's problems, each with its budget, its judge and its reference."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import jidad
from defaults.exact_greedy import ReachingGreedy
from jidad import models
from jidad.networks import Policy
from problems import laboratories as labs
from problems import plates

SEEDS = 1, 2, 3  # those that are published; no default is tuned on them
YES_NO = np.array([False, True])
CONTRASTED = {"estimator": "spce", "histories": 4096, "contrastive": 500_000}
PROPOSED = {"estimator": "sace", "histories": 2048, "contrastive": 4000}


@dataclasses.dataclass(frozen=True)
class Grid:
    """What the exact greedy rule chooses among and foresees; `None` for every listed design."""

    designs: np.ndarray | None
    outcomes: np.ndarray
    draws: int = 16_384


@dataclasses.dataclass(frozen=True)
class Problem:
    """One row. Training never gets the model's likelihood.

    Attributes:
        steps: the budget in quick mode, in place of `minutes`.
        reference: a `Grid` for the exact greedy rule, a function `(model, task) -> policy`, or a
            figure in nats; with its `source`.
        options: further arguments of `train`.
        judge: `(task, history) -> gain`, where a closed form is the judge.
        experiments: how many the suite's own judge scores, against `draws` of the prior.
        evaluation: the arguments of `run.evaluate`, where that is the judge instead.
        subset: the experiments that count, if not all.
        slack: how far below the reference a score may lie.
    """

    make: Callable[[], Any]
    horizon: int
    steps: int
    reference: Grid | Callable[..., Policy] | float
    source: str = "exact greedy"
    minutes: float = 3
    target: str | None = None
    experiments: int = 1024
    draws: int = 16_384
    evaluation: dict[str, Any] | None = None
    subset: str | None = None
    slack: float = 0.05
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    judge: Callable[..., float] | None = None


def _published(
    make: Any, horizon: int, steps: int, figure: float, minutes: float, **how: Any
) -> Problem:
    subset = how.pop("subset", None)
    given = make, horizon, steps, figure, "published", minutes
    return Problem(*given, evaluation=CONTRASTED | how, subset=subset)


def _plates(stages: int, offsets: bool) -> Problem:
    make, options = functools.partial(plates.hill, offsets), {"stages": stages}
    given = make, 24, 1000, lambda model, task: plates.Series(task), "1:6 series"
    return Problem(*given, target="ec50", experiments=2048, options=options, judge=plates.gain)


def _shots(coherence: int, overhead: int, spend: int, horizon: int, experiments: int) -> Problem:
    make = functools.partial(models.ramsey, coherence, overhead)
    given = make, horizon, 50, Grid(np.geomspace(0.5, 200, 256), YES_NO, 4096)
    source = "exact greedy by cost"
    return Problem(*given, source, experiments=experiments, options={"spend": spend})


_LEVELS = Grid(None, YES_NO)
PROBLEMS = {
    "frequency": Problem(
        models.ramsey, 125, 100, Grid(np.geomspace(0.5, 200, 256), YES_NO, 4096), experiments=256
    ),
    "psychometric-200": Problem(models.psychometric, 200, 100, _LEVELS, experiments=512),
    "psychometric-1000": Problem(
        models.psychometric, 1000, 50, _LEVELS, experiments=128, draws=2**16, slack=0.1
    ),
    "forgetting": Problem(
        labs.forgetting,
        30,
        300,
        Grid(np.linspace(0, 100, 101), YES_NO),
        target="model",
        slack=0.015,
    ),
    "item-bank": Problem(labs.item_bank, 20, 400, Grid(None, YES_NO, 4096), draws=4096),
    "prey": Problem(
        models.prey_population,
        10,
        900,
        Grid(np.unique(np.geomspace(1, 300, 40).round()), np.arange(301), 4096),
        experiments=2048,
    ),
    "three-probes": Problem(
        labs.three_probes,
        3,
        1500,
        math.log1p(3 / labs.PROBE_NOISE**2) / 2,
        "closed form",
        1,
        experiments=4096,
        draws=2048,
    ),
    "relaxation": Problem(
        labs.relaxation, 12, 800, Grid(np.geomspace(20, 1e4, 48), np.linspace(-0.3, 1.6, 21))
    ),
    "resonance": Problem(
        labs.resonance,
        60,
        150,
        Grid(np.linspace(-1, 1, 201), np.linspace(-0.8, 2.1, 13), 8192),
        experiments=512,
        draws=2**15,
    ),
    "planet": Problem(
        labs.planet,
        20,
        400,
        Grid(np.linspace(0, 100, 101), np.linspace(-13, 13, 12)),
        experiments=2048,
    ),
    "pooled-tests": Problem(
        labs.pooled_tests, 50, 150, Grid(np.arange(1, 201), YES_NO, 4096), draws=4096
    ),
    "hyperbolic": Problem(labs.hyperbolic, 20, 400, Grid(None, YES_NO)),
    "one-source": _published(labs.one_source, 30, 2000, 8.91, 3, **PROPOSED),
    "location-10": _published(models.location_finding, 10, 4000, 7.967, 2),
    "location-30": _published(models.location_finding, 30, 3000, 18.563, 10, **PROPOSED),
    "pharmacokinetic": _published(
        models.pharmacokinetic, 5, 3000, 3.2, 1, histories=16_384, contrastive=50_000
    ),
    "sir": _published(
        models.sir, 5, 2000, 3.915, 1, estimator="infonce", contrastive=10_000, subset="outbreaks"
    ),
    "pendulum": _published(models.pendulum, 50, 2000, 3.982, 5, contrastive=10_000),
    "discounting": _published(models.temporal_discounting, 20, 1500, 4.811, 5, contrastive=20_000),
    "ces": _published(models.ces, 10, 3000, 15.767, 10, **PROPOSED),
    "plates": _plates(3, offsets=True),
    "wells-1": _plates(1, offsets=False),
    "wells-3": _plates(3, offsets=False),
    "wells-24": _plates(24, offsets=False),
    "timed-shots": _shots(10, 0, 2475, 800, experiments=256),
    "slow-shots": _shots(100, 30, 4000, 130, experiments=1024),
    "slow-source": Problem(
        labs.slow_source,
        15,
        1500,
        functools.partial(ReachingGreedy, outcomes=np.linspace(-2.5, 11, 28), draws=2**17),
        draws=2**17,
    ),
}

# Quick mode leaves these out unless it is asked for them. Most are another row's model at another
# length or under a constraint, and with them it would take the better part of an hour.
BEYOND_QUICK = {
    *("psychometric-1000", "location-30", "pooled-tests", "hyperbolic"),
    *("wells-1", "wells-3", "wells-24", "timed-shots", "slow-shots", "slow-source"),
}


def candidates(model: jidad.Model, grid: Grid) -> np.ndarray:
    space: Any = model.design_space
    return np.array(space.items) if grid.designs is None else grid.designs
