"""A run's forecast: which experiments are simulated, and which posterior judges them."""

import functools
from typing import Any

import jax

from jidad.display import progress_bar
from jidad.errors import JidadError, require_count, warn
from jidad.planning import judges
from jidad.planning.forecasts import Forecast
from jidad.planning.goals import goals_for
from jidad.planning.protocols import Played, Trained, play_all, protocols_for
from jidad.planning.scoring import forecast_of, truths_of
from jidad.problem.problem import Problem
from jidad.runs import actions
from jidad.runs.contents import Contents

_EXPERIMENTS, _FEWEST = 2000, 20
_SLIGHT = 0.03  # a difference in chance


def forecast(
    run: Contents,
    within: Any,
    against: Any,
    experiments: int | None,
    steps: int | None,
    seed: int | None,
    simulations: int | None,
    workers: int | None,
    progress: bool,
) -> Forecast:
    problem = run.problem_for(actions.FORECAST).limited(simulations, workers)
    require_count("experiments", _EXPERIMENTS if experiments is None else experiments, _FEWEST)
    require_count("steps", 1 if steps is None else steps)
    goals, rivals = goals_for(problem, within), protocols_for(problem.task, against, steps)
    if "policy" in rivals:
        raise JidadError("'policy' is the name of the run's own. Give your protocol another.")
    protocols = {"policy": Trained(problem.task, run.networks.policy), **rivals}
    calls = sum(one.task.horizon for one in protocols.values()) + bool(goals.target)
    if rivals or not (run.networks.likelihood or run.networks.heads[0].posterior):
        calls += judges.practice_steps(problem, protocols)
    sizes = _EXPERIMENTS, experiments, _FEWEST, calls, run.record.simulations
    count = problem.simulator.affordable(*sizes)
    play_key, key = jax.random.split(run.key("forecast", seed))

    with progress_bar("Forecasting", progress) as show:
        show(0.0, f"simulating {count:,} experiments")
        played = play_all(play_key, problem.simulator, protocols, count)
        truths = truths_of(goals, played["policy"].sample.theta)
        prices = problem.model.prices if problem.model.cost else None
        by = functools.partial(forecast_of, goals=goals, truths=truths, prices=prices)
        own = _own_judge(run, problem, played)
        judge = None if rivals else own
        show(0.3, "preparing the posteriors")
        judge = judge or judges.judge_for(
            key, problem, protocols, played, run.networks.likelihood, goals
        )
        show(0.6, "finding the estimates")
        found = by(judge, played)
        if rivals and isinstance(own, judges.ByOwnNetwork):
            _warn_if_understated(found, by(own, {"policy": played["policy"]}))
        show(1.0, "done")
    return found


def _own_judge(run: Contents, problem: Problem, played: dict[str, Played]) -> judges.Judge | None:
    """The way to the posterior that the run's live experiments take, if it serves a forecast."""
    networks, standings = run.networks, run.record.standings
    if {"likelihood", "independent steps"} <= problem.offers:
        return judges.by_likelihood(problem, played, None)
    if networks.likelihood and standings and standings.prefers_likelihood(False, False):
        return judges.by_likelihood(problem, played, networks.likelihood)
    usable = networks.heads[0].posterior and run.record.settings.recipe.partial
    return judges.ByOwnNetwork(networks) if usable else None


def _warn_if_understated(common: Forecast, own: Forecast) -> None:
    ours, theirs = own.chance["policy"], common.chance["policy"]
    step = int((ours - theirs).argmax())
    if ours[step] - theirs[step] > _SLIGHT + 2 * common.chance_se["policy"][step]:
        warn(
            f"After {step + 1} step(s), the run's own posterior gives the policy a chance of "
            f"{ours[step]:.0%}, and the one that judges all the protocols only {theirs[step]:.0%}. "
            "So every chance here may be too low. A log_likelihood in the model would mend that."
        )
