"""Is adapting worth it? Several methods, trained at one budget and evaluated alike."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jidad.analysis.estimates import Estimate
from jidad.analysis.evaluation import FEW_HISTORIES
from jidad.analysis.fitting import FITTING
from jidad.checks.simulators import simulator_of
from jidad.checks.verdicts import posed
from jidad.display import nats_in_words, printable
from jidad.errors import JidadError, require_count
from jidad.methods.catalogue import METHODS, choose, ready_for
from jidad.optimisation.budgets import choose_budget
from jidad.planning.information import information
from jidad.planning.protocols import Trained, protocols_for
from jidad.problem.model import BaseModel, require_model
from jidad.problem.targets import Wanted
from jidad.runs.run import Run
from jidad.runtime.keys import stream
from jidad.training.entry import train

_CLEAR = 2.0  # standard errors
_TRIAL = 0.1  # of a black box's calls


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The run and the estimate of each method, by name.

    Attributes:
        runs: what `train` gave.
        estimates: the information that each gains, on the same simulated parameters.

    Example:
        >>> fixed = jidad.Estimate(2.5, 0.03, 2.6, 0.03, "sACE", 4096, 2000, None)
        >>> adaptive = jidad.Estimate(3.1, 0.04, 3.2, 0.04, "sACE", 4096, 2000, None)
        >>> jidad.Comparison({}, {"idad": adaptive, "random": fixed}).verdict
        'Adapting is worth it: idad is +0.50 ± 0.05 nats above the upper bound of random.'
    """

    runs: dict[str, Run]
    estimates: dict[str, Estimate]

    @property
    def verdict(self) -> str | None:
        """How the best adaptive method stands against those that do not adapt, and any protocols.

        It wins only if its lower bound is above all their upper bounds, by two standard errors.
        """
        ranked = sorted(self.estimates, key=lambda name: -self.estimates[name].lower)
        adapts = [name for name in ranked if name in METHODS and METHODS[name].adapts]
        others = [name for name in ranked if name not in adapts]
        if not adapts or not others:
            return None
        best, rivals = adapts[0], {name: self.estimates[name] for name in others}
        ours, closest = self.estimates[best], rivals[others[0]]
        gain, error = ours.lower - closest.lower, math.hypot(ours.lower_se, closest.lower_se)
        margin = f"{best} is {gain:+.2f} ± {error:.2f} nats against {others[0]}"
        if gain > 0 and ours.quantities is not None:
            margin += f", which is like {nats_in_words(gain, ours.quantities)}"
        if not ours.bounded or not closest.bounded:
            return f"By estimates that are no bounds, {margin}. They cannot prove a gain or a loss."
        leads = {
            name: (ours.lower - theirs.upper, math.hypot(ours.lower_se, theirs.upper_se or 0))
            for name, theirs in rivals.items()
            if theirs.upper is not None
        }
        if len(leads) < len(rivals):
            return (
                f"By lower bounds alone, {margin}. Any method may gain more than its bound, so "
                "they cannot prove a gain or a loss."
            )
        rival = min(leads, key=lambda name: leads[name][0] - _CLEAR * leads[name][1])
        lead, lead_error = leads[rival]
        if lead > _CLEAR * lead_error:
            worth = "" if ours.quantities is None else nats_in_words(lead, ours.quantities)
            return (
                f"Adapting is worth it: {best} is {lead:+.2f} ± {lead_error:.2f} nats above the "
                f"upper bound of {rival}{worth and f', which is like {worth}'}."
            )
        if gain > _CLEAR * error:
            return (
                f"By lower bounds, {margin}, but it is not clearly above the upper bound of "
                f"{rival}, so a gain is not proved."
            )
        return f"Adapting shows no clear gain at this budget: {margin}."

    def __str__(self) -> str:
        bounded = all(estimate.bounded for estimate in self.estimates.values())
        first = "at least (nats)" if bounded else "roughly (nats)"
        width = max(16, *(len(name) + 2 for name in self.estimates))
        lines = [f"{'method':<{width}}{first:<18}{'at most (nats)':<18}{'steps':>8}  estimator"]
        for name, estimate in self.estimates.items():
            steps = self.runs[name].steps if name in self.runs else 0
            subsets = {f"  {subset}": part for subset, part in estimate.subsets.items()}
            for label, part in {name: estimate, **subsets}.items():
                lower = f"{part.lower:.3f} ± {part.lower_se:.3f}"
                upper = "" if part.upper is None else f"{part.upper:.3f} ± {part.upper_se:.3f}"
                lines.append(f"{label:<{width}}{lower:<18}{upper:<18}{steps:>8,}  {part.estimator}")
        estimates = self.estimates.values()
        remarks = [f"The information is about {e.target}." for e in estimates if e.target]
        remarks += [remark for remark in (*(e.note for e in estimates), self.verdict) if remark]
        return printable("\n".join([*lines, "", *dict.fromkeys(remarks)] if remarks else lines))


def compare(
    model: BaseModel,
    horizon: int,
    *,
    methods: Sequence[Any] | None = None,
    seed: int = 0,
    minutes: float | None = None,
    steps: int | None = None,
    histories: int | None = None,
    progress: bool = True,
    target: Wanted = None,
    simulations: int | None = None,
    workers: int | None = None,
    stages: int | Sequence[int] | None = None,
    spend: float | None = None,
    against: Any = None,
) -> Comparison:
    """Trains each method on the same budget, and evaluates all on the same simulated parameters.

    No method is judged by its own critic. Where a bound needs a network, a new one is fitted to
    each policy, from one start and for one number of steps. A `BlackBox` has no calls to spare for
    that, so there each is judged by what it fitted to as many real calls as the others.

    Args:
        model: the prior, simulator and design space.
        horizon: the number of designs in an experiment.
        methods: by default "idad", static designs by "sg-boed", "equal-interval" where the design
            space has an order, "random", and "greedy" for discrete outcomes with a likelihood.
            An entry that is no name is a protocol, as in `against`.
        seed: the source of all randomness.
        minutes: the wall time for each method; one minute by default.
        steps: the gradient steps for each method instead.
        histories: the experiments to evaluate on; at most 512 for a method that searches.
        progress: whether to show progress bars.
        target: what to learn about, if not all of theta: names of parameters, or a function.
        simulations: for a `BlackBox`, the calls of the simulator that each method may train on,
            and again be evaluated on.
        workers: for a `BlackBox`, how many processes call it.
        stages: as for `train`.
        spend: as for `train`. Every method keeps to it.
        against: your own protocols, by name, as for `Run.forecast`. One judge that favours none
            then serves them and the methods alike.

    Example:
        >>> options = {"methods": ["random", "equal-interval"], "steps": 20, "histories": 128}
        >>> list(jidad.compare(run.model, 2, progress=False, **options).estimates)
        ['random', 'equal-interval']
    """
    require_model(model)
    by_default = methods is None
    if methods is None:
        evenly = ["equal-interval"] if model.design_space.ordered else []
        methods = ["idad", "sg-boed", *evenly, "random"]
    methods, stated = _apart([methods] if isinstance(methods, str) else methods, against)
    if not methods and not stated:
        raise JidadError(f"Name at least one method from: {', '.join(METHODS)}.")
    minutes = 1.0 if minutes is None and steps is None else minutes
    choose_budget(steps, minutes, None, None)
    require_count("histories", 2 if histories is None else histories, least=2)
    # So that a bad last choice does not wait for the first to train.
    limits: dict[str, Any] = {"stages": stages, "spend": spend}
    uses = [choose(model, horizon, m, None, "fast", seed, **limits).use for m in methods]
    if any(use.needs for use in uses) and not FITTING.lacks(model.offers):
        offers = posed(simulator_of(model).trial(horizon), target).offers
        for use in uses:
            use.require(offers)

    calls: dict[str, Any] = {"simulations": simulations, "workers": workers}
    if stated:  # so that a slip in one does not wait for training either
        simulator = simulator_of(model).limited(**calls)
        problem = posed(
            simulator.portion(_TRIAL, 2048).trial(horizon), target if not methods else None
        )
        problem = ready_for(problem, choose(model, horizon, "random", None, "fast", seed, **limits))
        rivals = protocols_for(problem.task, stated)
    options: dict[str, Any] = {"minutes": minutes, "steps": steps, "progress": progress, **calls}
    alike = functools.partial(train, model, horizon, seed=seed, target=target, **options, **limits)
    runs = {method: alike(method=method) for method in methods}
    if by_default and "likelihood" in model.offers and all(runs["idad"].task.whole):
        # The others have trained on this model, so a refusal can only be the greedy rule's own.
        with contextlib.suppress(JidadError):
            runs["greedy"] = alike(method="greedy")
    if stated:
        first = next(iter(runs.values()), None)
        problem = (first._contents.problem if first else problem).limited(**calls)
        policies = {name: Trained(run.task, run.policy) for name, run in runs.items()}
        given = policies | rivals, histories, first.simulations if first else 20_000
        return Comparison(runs, information(stream(seed, "evaluation"), problem, *given))
    judging = calls if FITTING.lacks(model.offers) else {"fresh": True}
    return Comparison(runs, _evaluate_alike(runs, histories, **judging))


def _apart(methods: Sequence[Any], against: Any) -> tuple[list[str], dict[str, Any]]:
    """The names of methods, and the user's own protocols by name."""
    own = [method for method in methods if not isinstance(method, str)]
    stated = {"protocol" + f" {i}" * (len(own) > 1): one for i, one in enumerate(own, 1)}
    if against is not None:
        stated |= against if isinstance(against, Mapping) else {"your protocol": against}
    if taken := sorted(set(stated) & set(METHODS)):
        raise JidadError(f"{taken[0]!r} is the name of a method. Give your protocol another.")
    return list(dict.fromkeys(method for method in methods if isinstance(method, str))), stated


def _evaluate_alike(
    runs: dict[str, Run], histories: int | None, **alike: Any
) -> dict[str, Estimate]:
    def evaluate(run: Run, **options: Any) -> Estimate:
        count = min(histories, FEW_HISTORIES) if histories and run.policy.searches else histories
        return run.evaluate(histories=count, **alike, **options)

    estimates = {name: evaluate(run) for name, run in runs.items()}
    # Each has had the least effort that brackets it. If one needed proposals, all get them, except
    # a policy that searches, which has no posterior to propose from.
    sace = [e for e in estimates.values() if e.estimator in ("sACE", "nested sACE")]
    for name, run in runs.items():
        if sace and "sPCE" in estimates[name].estimator and not run.policy.needs_code:
            count = max(estimate.contrastive for estimate in sace)
            estimates[name] = evaluate(run, estimator="sace", contrastive=count)
    return estimates
