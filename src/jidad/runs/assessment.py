"""What a run can say of itself: its information gain, and the calibration of its posteriors."""

from typing import Any

import jax
from jax.sharding import Mesh

from jidad.analysis import calibration, evaluation
from jidad.analysis.estimates import Estimate
from jidad.analysis.fitting import FITTING
from jidad.analysis.inference import Inference
from jidad.errors import require_count
from jidad.methods.catalogue import METHODS
from jidad.networks import Networks
from jidad.problem.targets import Wanted
from jidad.runs import actions
from jidad.runs.contents import Contents

EXPERIMENTS = 2000


def evaluate(
    run: Contents,
    estimator: str,
    target: Wanted,
    histories: int | None,
    contrastive: int | None,
    fit_steps: int,
    steps: int | None,
    spend: float | None,
    mesh: Mesh | None,
    fresh: bool,
    seed: int | None,
    simulations: int | None,
    workers: int | None,
) -> Estimate:
    problem = run.problem_for(actions.EVALUATE).limited(simulations, workers)
    record, networks = run.record, run.networks
    usual = evaluation.usual_histories(networks.policy)
    sizes = usual, histories, 2, record.task.horizon, record.simulations
    histories = problem.simulator.affordable(*sizes)
    # A fixed policy is as good after one step as after many, but its critic is not.
    fixed = not METHODS[record.settings.method].trains_policy and not FITTING.lacks(problem.offers)
    if fresh or (fixed and record.progress.steps < fit_steps):
        # With a likelihood the posterior only proposes draws, and both bounds check it.
        exact = {"likelihood", "separable"} <= problem.offers
        whole = {"reader": networks.own_reader, "posterior": networks.posterior}
        kept: Any = whole if exact and (not fresh or estimator in ("auto", "sace")) else {}
        networks = Networks(networks.policy, **kept)
    key, _ = jax.random.split(run.key("evaluation", seed))
    options = estimator, target, histories, contrastive, fit_steps, steps, spend, mesh
    return evaluation.measure(key, problem, networks, *options)


def calibrate(
    run: Contents,
    experiments: int,
    steps: int | None,
    move: calibration.Move | None,
    correct: bool,
    draws: int,
    seed: int | None,
    simulations: int | None,
    workers: int | None,
) -> calibration.Calibration:
    problem, record = run.problem_for(actions.CALIBRATE).limited(simulations, workers), run.record
    asked, horizon = None if experiments == EXPERIMENTS else experiments, record.task.horizon
    experiments = problem.simulator.affordable(EXPERIMENTS, asked, 20, horizon, record.simulations)
    require_count("experiments", experiments, least=20)
    require_count("draws", draws, least=20)
    sizes = experiments, evaluation.steps_within(horizon, steps, least=0), draws
    by_belief = bool(record.standings and record.standings.prefers_likelihood(bool(move), False))
    how = Inference.best(problem, run.networks, record.settings.bound, correct, by_belief)
    return calibration.calibrate(run.key("calibration", seed), how, run.networks, *sizes, move)
