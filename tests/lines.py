"""A line on plates that each have an offset, whose posterior is known; and runs for it."""

import dataclasses

import distrax
import jax
import numpy as np

import jidad
from jidad.checks.verdicts import posed
from jidad.methods.catalogue import build_networks, choose, ready_for
from jidad.methods.progress import Progress
from jidad.optimisation.budgets import Budget
from jidad.runs.contents import Contents
from jidad.runs.record import Record
from jidad.runs.run import Run
from toys import TINY, with_random_weights

NOISE, OFFSET = 0.3, 1.0

line = jidad.Model(
    prior={"slope": distrax.Normal(0.0, 1.0), "offset": distrax.Normal(0.0, OFFSET)},
    simulate=lambda key, t, dose: t["slope"] * dose + t["offset"] + NOISE * jax.random.normal(key),
    design_space=jidad.Box(0.0, 1.0),
    per_stage=["offset"],
    design_names=["dose"],
    outcome_names=["level"],
)


def exact(stages, doses, levels):
    """The slope's posterior mean and sd, given each row's stage."""
    stages, doses = np.asarray(stages), np.asarray(doses, float)
    covariance = NOISE**2 * np.eye(len(doses)) + OFFSET**2 * (stages == stages[:, None])
    weights = np.linalg.solve(covariance, doses)
    precision = 1 + weights @ doses
    return weights @ np.asarray(levels, float) / precision, precision**-0.5


def untrained(model, horizon, method="idad", recipe=TINY, **options):
    """A run with random weights, which costs far less than training."""
    settings = choose(model, horizon, method, None, recipe, 0, **options)
    problem = ready_for(posed(jidad.check(model, horizon), None), settings)
    progress = Progress(finished=True)
    record = Record(problem.task, settings, Budget(steps=1), progress, None, "float32", {})
    return random_run(record, problem, model)


def random_run(record, problem, model):
    key = jax.random.key(0)
    networks = with_random_weights(lambda: build_networks(key, record.task, record.settings))
    networks = jax.tree.map(lambda weights: weights / 2, networks)  # or posteriors pile up at ends
    return Run(Contents(record, networks, problem, model, {}))


def priced(cost, space=None):
    """The line, with no offsets."""
    return dataclasses.replace(
        line,
        prior={"slope": distrax.Normal(0.0, 1.0)},
        simulate=lambda key, t, dose: t["slope"] * dose + NOISE * jax.random.normal(key),
        design_space=space or line.design_space,
        per_stage=[],
        cost=cost,
    )
