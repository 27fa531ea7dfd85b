"""How much a policy learns: choosing an estimator, making it tight, and reporting its error."""

import dataclasses
import math
from collections.abc import Iterator

import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jidad.analysis.estimates import Estimate
from jidad.analysis.estimators import ESTIMATORS, INFONCE, ROUGH, SACE, SLACE, SPCE, Estimator
from jidad.analysis.fitting import FIT_STEPS
from jidad.analysis.scoring import Scoring
from jidad.checks.verdicts import asking, reopened
from jidad.errors import JidadError, require_choice, require_count, warn
from jidad.networks import Networks, Policy
from jidad.problem.costs import checked_spend
from jidad.problem.model import BaseModel
from jidad.problem.needs import Use, offered
from jidad.problem.problem import Problem
from jidad.problem.targets import Wanted, Whole, are_independent
from jidad.runtime.sharding import default_mesh, replicate

FEW_HISTORIES = 512  # on which an estimator is tried first, and a slow policy is evaluated
_TIGHT = 0.05  # nats between the two bounds
_TIED = "The known parameters are not independent of the rest, so the first figure is no bound."
_UNSURE = "This is a bound only if the known parameters are independent of the rest{}."


def evaluate(
    key: PRNGKeyArray,
    model: BaseModel,
    networks: Networks,
    *,
    estimator: str = "auto",
    histories: int | None = None,
    contrastive: int | None = None,
    fit_steps: int = FIT_STEPS,
    mesh: Mesh | None = None,
    steps: int | None = None,
    target: Wanted = None,
    spend: float | None = None,
) -> Estimate:
    """Bounds the information gain of `networks.policy` on fresh histories.

    Information is counted given the model's known parameters. For a target, "spce" and "sace" are
    nested: they bound the information about all parameters, less that about the nuisance.

    Args:
        key: the source of the histories and the contrastive draws.
        model: its finest simulator is used.
        networks: the policy, with its critic or posterior if it has one.
        estimator: "spce" or "sace", which need a likelihood and give two bounds; or "infonce",
            "nwj" or "slace", which give a lower one from a critic. With a likelihood, "auto"
            raises its effort until the bounds are within 0.05 nats; without, it is "infonce".
        histories: how many experiments to simulate; by default 4,096, or 512 if the policy is slow.
        contrastive: how many parameters to contrast each with.
        fit_steps: the steps spent on fitting a proposal or a critic, where one is needed.
        mesh: the devices to use; by default all.
        steps: count only the first so many steps of each experiment; by default all.
        target: what to measure the information about: names of parameters, a function of theta,
            or "all". By default, what the policy was trained for.
        spend: count only those steps of each experiment that so much pays for, by the model's cost.

    Example:
        >>> key, few = jax.random.key(0), {"histories": 128, "contrastive": 1000}
        >>> estimate = jidad.evaluate(key, run.model, run.networks, steps=2, **few)
        >>> 0 < estimate.lower <= estimate.upper
        True
    """
    problem = reopened(Problem.without_code(networks.policy.task), model)
    if lost := {"density", "likelihood"} & (model.offers - problem.offers):
        warn(f"The model's {' and '.join(sorted(lost))} cannot be used; jidad.check says why.")
    sizes = histories, contrastive, fit_steps, steps, spend
    return measure(key, problem, networks, estimator, target, *sizes, mesh)


def measure(
    key: PRNGKeyArray,
    problem: Problem,
    networks: Networks,
    estimator: str,
    target: Wanted,
    histories: int | None,
    contrastive: int | None,
    fit_steps: int,
    steps: int | None,
    spend: float | None,
    mesh: Mesh | None,
) -> Estimate:
    """`evaluate`, on a problem."""
    require_choice("estimator", estimator, ["auto", *ESTIMATORS])
    horizon, slow = problem.task.horizon, networks.policy.needs_code
    histories = usual_histories(networks.policy) if histories is None else histories
    require_count("histories", histories, least=2)
    require_count("contrastive", 1 if contrastive is None else contrastive)
    require_count("fit_steps", fit_steps)
    steps = steps_within(horizon, steps, least=1)
    problem = problem if spend is None else _priced(problem, spend := checked_spend(spend))
    if target is not None:
        problem = asking(problem, None if isinstance(target, str) and target == "all" else target)
    Use(f"Measuring {problem.target}", ("target function",)).require(problem.offers)
    if chosen := ESTIMATORS.get(estimator):
        chosen.use.require(problem.offers & offered({"weights alone": not slow}))

    mesh, (sample_key, fit_key, key) = default_mesh(mesh), jax.random.split(key, 3)
    given = problem, replicate(mesh, networks), mesh, steps, fit_steps, spend
    scoring = Scoring(sample_key, fit_key, *given)
    chosen, estimate = best_estimate(key, scoring, chosen, histories, contrastive)
    count = min(contrastive or 10_000, 100_000)  # each of these draws costs a simulation
    parts = {n: _subset(scoring, chosen, n, histories, count) for n in problem.model.subsets}
    return dataclasses.replace(estimate, subsets=parts)


def best_estimate(
    key: PRNGKeyArray, scoring: Scoring, chosen: Estimator | None, histories: int, count: int | None
) -> tuple[Estimator, Estimate]:
    """The estimator that was used, and its estimate, with all that must be said of it."""
    problem, (chosen, estimate) = scoring.problem, _estimate(key, scoring, chosen, histories, count)
    if are_independent(problem.model, problem.model.known) is None and estimate.bounded:
        estimate = _unsure(estimate, ", as a dict of priors would show")
    if caveat := problem.target.caveat:
        estimate = dataclasses.replace(estimate, bounded=False, note=caveat)
    if estimate.near_ceiling:
        better = SACE if "likelihood" in problem.offers else SLACE
        other = f", or use estimator {better.name!r}, which has no ceiling" * better.suits(problem)
        warn(
            f"The lower bound, {estimate.lower:.2f}, is near its ceiling of log(L + 1) = "
            f"{estimate.ceiling:.2f}, so the truth may be much higher. Raise contrastive{other}."
        )
    return chosen, dataclasses.replace(estimate, quantities=problem.target.continuous)


def usual_histories(policy: Policy) -> int:
    return FEW_HISTORIES if policy.searches else 4096


def steps_within(horizon: int, steps: int | None, least: int) -> int:
    """How many steps of each experiment are to count; by default all."""
    steps = horizon if steps is None else steps
    require_count("steps", steps, least)
    if steps > horizon:
        raise JidadError(f"steps must be at most the horizon, {horizon}; got {steps}.")
    return int(steps)


def _priced(problem: Problem, spend: float) -> Problem:
    """The problem, for experiments that are cut off where they have cost `spend`."""
    task, model = problem.task, problem.model
    if model.cost is None:
        raise JidadError("spend needs to know what a step costs. Give the model a cost.")
    if spend > (task.spend or spend):
        raise JidadError(f"spend must be at most the run's own, {task.spend:g}; got {spend:g}.")
    trusted = problem.trusted & offered({"likelihood": not model.stateful})
    task = task if task.spend else dataclasses.replace(task, prices=model.prices)
    return dataclasses.replace(problem, task=task, trusted=trusted)


def _estimate(
    key: PRNGKeyArray, scoring: Scoring, chosen: Estimator | None, histories: int, count: int | None
) -> tuple[Estimator, Estimate]:
    """The estimator that was used, and its estimate."""
    exact = [estimator for estimator in (SPCE, SACE) if estimator.suits(scoring.problem)]
    if chosen is None and not exact:
        return _by_critic(key, scoring, histories, count)
    if automatic := chosen is None and count is None:
        chosen, estimate = _bracket(key, scoring, histories)
    else:
        chosen = chosen or (exact[-1] if scoring.has_posterior else exact[0])
        estimate = chosen.measure(key, scoring, scoring.cases(histories, count or chosen.count))
    loose = automatic and not estimate.width < _TIGHT
    if estimate.target and (loose or not math.isfinite(estimate.lower)):
        # The nested lower bound falls without limit when its draws miss; a critic's does not.
        other = INFONCE.measure(key, scoring, scoring.cases(histories, INFONCE.count))
        estimate = _joined(other, estimate) if other.lower > estimate.lower else estimate
    if automatic and not estimate.width < _TIGHT:
        warn(
            f"The bounds are still {estimate.width:.2f} nats apart. Both hold; to narrow them, "
            "raise contrastive or fit_steps."
        )
    return chosen, estimate


def _by_critic(
    key: PRNGKeyArray, scoring: Scoring, histories: int, count: int | None
) -> tuple[Estimator, Estimate]:
    """What a network can show, with a loose upper bound if there is a likelihood."""
    problem = scoring.problem
    chosen: Estimator
    if INFONCE.suits(problem):
        chosen, cases = INFONCE, scoring.cases(histories, count or INFONCE.count)
        note, why = None, "The upper bound is that of all the parameters, and"
    else:
        chosen, cases = ROUGH, scoring.cases(histories, 0)
        note, why = _TIED, f"{_TIED} The upper bound holds, but"
    estimate = dataclasses.replace(chosen.measure(key, scoring, cases), note=note)
    if "likelihood" not in problem.offers:
        return chosen, estimate
    # No target holds more than all of theta, and sNMC is an upper bound whatever the draws.
    whole = dataclasses.replace(scoring, problem=asking(problem, None))
    adaptive = SACE.suits(whole.problem) and whole.has_posterior
    upper, enough = (SACE, 2000) if adaptive else (SPCE, 20_000)
    above = upper.measure(key, whole, whole.cases(histories, count or enough))
    if above.upper is None:
        return chosen, estimate
    note = f"{why} may be far above the truth."
    return chosen, dataclasses.replace(_joined(estimate, above), note=note)


def _subset(scoring: Scoring, chosen: Estimator, name: str, histories: int, count: int) -> Estimate:
    """The estimate on one of the model's subsets, whose draws can only be its other members."""
    problem, cases = scoring.problem, scoring.cases_in(name, histories, count)
    # Selecting by the state changes the likelihood. The model's own is then just a critic.
    stateful = problem.model.stateful
    chosen = SPCE if chosen is SACE else INFONCE if chosen is SLACE else chosen
    separates = "all of theta" in problem.offers or (problem.target.discrete and not stateful)
    chosen = INFONCE if chosen is SPCE and not separates else chosen
    estimate = chosen.measure(scoring.key, scoring, cases)
    if not math.isfinite(estimate.lower):
        estimate = INFONCE.measure(scoring.key, scoring, cases)
    if problem.model.known:
        return _unsure(estimate, " within this subset")
    return dataclasses.replace(estimate, upper=None, upper_se=None) if stateful else estimate


def _unsure(estimate: Estimate, why: str) -> Estimate:
    note = _UNSURE.format(why)
    return dataclasses.replace(estimate, upper=None, upper_se=None, bounded=False, note=note)


def _joined(below: Estimate, above: Estimate) -> Estimate:
    name = f"{below.estimator} and {above.estimator.replace('sPCE/', '')}"
    return dataclasses.replace(below, upper=above.upper, upper_se=above.upper_se, estimator=name)


def _bracket(key: PRNGKeyArray, scoring: Scoring, histories: int) -> tuple[Estimator, Estimate]:
    """The cheapest estimator whose two bounds come within `_TIGHT` of each other."""
    problem = scoring.problem

    def attempts() -> Iterator[tuple[Estimator, int, bool]]:
        if SPCE.suits(problem):
            yield SPCE, 20_000, False
            if not SACE.suits(problem) or scoring.networks.policy.needs_code:
                yield SPCE, 500_000, True
        if scoring.has_posterior:
            yield from ((SACE, count, False) for count in (2000, 8000, 32_000))
        scoring.fit(Whole(problem.task.coordinates))
        yield from ((SACE, count, count > 100_000) for count in (2000, 8000, 32_000, 128_000))

    few = min(FEW_HISTORIES, histories)
    for index, (estimator, count, last) in enumerate(attempts()):
        pilot_key, final_key = jax.random.split(jax.random.fold_in(key, index))
        if last or estimator.measure(pilot_key, scoring, scoring.cases(few, count)).width < 0.03:
            estimate = estimator.measure(final_key, scoring, scoring.cases(histories, count))
            if estimate.width < _TIGHT or last:
                break
    return estimator, estimate
