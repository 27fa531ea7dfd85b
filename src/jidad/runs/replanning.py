"""Training on from where one real experiment stands (Hedman et al., 2025).

Every simulated experiment begins with the real steps, and has parameters from their posterior. The
networks start as the run's own, so all their capacity now goes to what may still happen.
"""

import contextlib
import dataclasses
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jidad.analysis.posteriors import Posterior
from jidad.display import Show, progress_bar
from jidad.emulation.likelihood import LearntLikelihood
from jidad.emulation.standing_in import StandIn
from jidad.errors import require_count
from jidad.live.novelty import reference_from
from jidad.methods.bounds import BOUNDS
from jidad.methods.objectives import Conditions, Objective, Prefix
from jidad.methods.recipes import optimiser_for
from jidad.networks import Networks
from jidad.optimisation import ascent
from jidad.optimisation.budgets import Budget, Round, annealed
from jidad.optimisation.fitting import Chunk, advancing, fit
from jidad.problem.history import History, with_known
from jidad.problem.problem import Problem
from jidad.problem.simulators import Environment
from jidad.runs import actions, folder, weights
from jidad.runs.contents import Contents, shapes_of
from jidad.runs.record import Record
from jidad.runtime.compiling import jit, step_options

_DRAWS, _FEWEST_DRAWS = 200_000, 1000  # behind the posterior: weighted, and what they must be worth
_POOL = 2**16  # draws from it
_RATE = 0.4  # of the recipe's: the networks are trained already
_REFERENCE_BATCHES = 8


def replanned(
    run: Contents,
    infer: Callable[..., Posterior],
    rows: np.ndarray,
    known: dict[str, float],
    horizon: int,
    budget: Budget,
    out: str | os.PathLike[str] | None,
    progress: bool,
) -> Contents:
    """A run that starts from these rows, trained from `run` on what may follow them."""
    if run.networks.policy.belief_likelihood:
        return _lengthened_belief(run, len(rows), horizon, out)
    problem = run.problem_for(actions.REPLAN)
    require_count("horizon", horizon, least=len(rows) + 1)
    problem.task.design_space.require_room(horizon)
    record = _carried_on(run.record, horizon, rows, known)
    problem = problem.replace(task=record.task)
    with contextlib.ExitStack() as stack:
        if place := None if out is None else Path(out).expanduser():
            stack.enter_context(folder.claim(place, False, "remove that"))
        posterior = infer(draws=_DRAWS)
        if (posterior.effective_sample_size or math.inf) < _FEWEST_DRAWS:
            posterior = infer(correct=False)  # the networks would learn a few draws by heart
        draw_key, key, last_key = jax.random.split(
            jax.random.fold_in(run.key("training"), 2**30), 3
        )
        prefix = _prefix(draw_key, posterior, horizon)
        conditions = Conditions(_environment(problem, run.networks), prefix=prefix)
        objective = Objective.of(problem, record.settings, BOUNDS["barber-agakov"])
        with progress_bar("Replanning", progress) as show:
            networks = _lengthened(run.networks, record)
            likelihood, networks.own_likelihood = networks.own_likelihood, None  # it has no part
            networks = _trained(key, objective, networks, conditions, budget, show)
            networks.own_likelihood = likelihood
        stored = _reference(last_key, objective, networks, conditions._replace(fraction=1.0))
        later = Contents(record, networks, problem, run.stated, stored)
        if place:
            later.write(place)
    return later


def _lengthened_belief(
    run: Contents, steps: int, horizon: int, out: str | os.PathLike[str] | None
) -> Contents:
    """A belief serves any history, so only its horizon changes."""
    require_count("horizon", horizon, least=steps + 1)
    run.record.task.design_space.require_room(horizon)
    record = _with_horizon(run.record, horizon)
    problem = run.problem_for(actions.LENGTHEN).replace(task=record.task)
    networks = _lengthened(run.networks, record, problem)
    later = Contents(record, networks, problem, run.stated, {})
    if out is not None:
        with folder.claim(place := Path(out).expanduser(), False, "remove that"):
            later.write(place)
    return later


def _environment(problem: Problem, networks: Networks) -> Environment:
    if "jax" not in problem.offers and isinstance(networks.likelihood, LearntLikelihood):
        return StandIn(problem.model, networks.likelihood)
    return problem.environment


def _prefix(key: jax.Array, posterior: Posterior, horizon: int) -> Prefix:
    def padded(rows: Any) -> jax.Array:
        filler = np.full((horizon - len(rows), *rows.shape[1:]), np.nan)
        return jnp.asarray(np.concatenate([rows, filler]), float)

    thetas = with_known(posterior.sample(key, _POOL), posterior.known)
    return Prefix(History(*map(padded, posterior.history)), thetas)


def _trained(
    key: jax.Array,
    objective: Objective,
    networks: Networks,
    conditions: Conditions,
    budget: Budget,
    show: Show,
) -> Networks:
    began, recipe, done = time.monotonic(), objective.settings.recipe, list[Round]()
    optimiser = optimiser_for(recipe)

    def chunk(steps: int) -> Chunk:
        fraction = done[-1].fraction if done else 0.0
        now = conditions._replace(fraction=np.float32(0.5 + fraction / 2))
        return Chunk(steps, _RATE * annealed(fraction), now)

    def chunks(pace: float = 1.0) -> Iterator[Chunk]:
        yield chunk(0)  # so that compiling does not count towards the pace
        while current := budget.next_round(done, (started := time.monotonic()) - began, pace):
            yield chunk(current.steps)
            pace = (time.monotonic() - started) / max(current.steps, 1)
            done.append(current)

    show(0.0, "compiling")
    advance = advancing(objective, optimiser, step_options(recipe.batch, quick=budget.brief))
    state = jit(lambda networks: ascent.init(key, networks, optimiser))(networks)
    for state in fit(advance, state, chunks()):  # noqa: B020
        show(done[-1].fraction if done else 0.0, f"bound {float(state.level):.2f} nats")
    show(1.0, f"bound {float(state.level):.2f} nats")
    return state.networks


def _reference(
    key: jax.Array, objective: Objective, networks: Networks, conditions: Conditions
) -> weights.Arrays:
    simulate = jit(lambda networks, key: objective.simulate(networks, key, conditions)[:2])
    batches = [simulate(networks, key) for key in jax.random.split(key, _REFERENCE_BATCHES)]
    made = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    return weights.flatten("reference", reference_from(networks, *made))


def _carried_on(record: Record, horizon: int, rows: np.ndarray, known: dict[str, float]) -> Record:
    """The record of a run that carries on from these rows of designs and outcomes."""
    return dataclasses.replace(
        _with_horizon(record, horizon),
        prefix=tuple(tuple(None if np.isnan(x) else x for x in row) for row in rows.tolist()),
        prefix_known=known,
    )


def _with_horizon(record: Record, horizon: int) -> Record:
    task = dataclasses.replace(record.task, horizon=horizon)
    settings = dataclasses.replace(record.settings, horizon=horizon)
    return dataclasses.replace(record, task=task, settings=settings)


def _lengthened(networks: Networks, record: Record, problem: Problem | None = None) -> Networks:
    """The same networks for another horizon. A new step starts as a copy of the last."""
    graph, like = shapes_of(record, problem)

    def fitted(old: jax.Array, new: Any) -> jax.Array:
        if old.shape == new.shape:
            return old
        return jnp.asarray(np.asarray(old)[np.minimum(np.arange(new.shape[0]), len(old) - 1)])

    leaves = map(fitted, jax.tree.leaves(nnx.state(networks)), jax.tree.leaves(like))
    return nnx.merge(graph, jax.tree.unflatten(jax.tree.structure(like), list(leaves)))
