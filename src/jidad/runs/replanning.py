"""Training on from where one real experiment stands (Hedman et al., 2025).

Every simulated experiment begins with the real steps, and has parameters from their posterior. The
networks start as the run's own, so all their capacity now goes to what may still happen.
"""

import dataclasses
import time
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jidad.analysis.posteriors import Posterior
from jidad.display import progress_bar
from jidad.errors import JidadError, TrainingError, require_count
from jidad.live.novelty import reference_from
from jidad.methods import ascent
from jidad.methods.bounds import BOUNDS
from jidad.methods.budgets import Budget, Round, annealed
from jidad.methods.catalogue import METHODS, build_networks
from jidad.methods.gradients import gradient_for
from jidad.methods.mishaps import Prefix
from jidad.methods.objectives import BoundObjective, Moment
from jidad.methods.optimisers import optimiser_for
from jidad.networks import Networks
from jidad.problem.history import History
from jidad.problem.model import BaseModel
from jidad.runs import weights
from jidad.runs.record import Record
from jidad.runs.trained import Trained
from jidad.runtime.compiling import step_options

Kind = TypeVar("Kind", bound=Trained)

DRAWS, FEWEST_DRAWS = 200_000, 1000  # behind the posterior: weighted, and what they must be worth
_POOL = 2**16  # draws from it
_RATE = 0.4  # of the recipe's: the networks are trained already
_REFERENCE_BATCHES = 8


def require_replannable(run: Trained, taken: int, horizon: int) -> BaseModel:
    model, method = run._require_model("replan"), METHODS[run.method]
    require_count("horizon", horizon, least=taken + 1)
    model.design_space.require_room(horizon)
    if model.stateful:
        raise JidadError(
            "This model has a hidden state, and the posterior of its parameters does not say what "
            "that is now, so replanning would be unsound. Train with a longer horizon instead, and "
            "start from this history."
        )
    if model.plain:
        raise JidadError(
            "Replanning needs a simulator in JAX. For a BlackBox, train with a longer horizon, and "
            "start from this history."
        )
    if not method.trains_policy or run.networks.aimed.posterior is None or run.recipe.as_published:
        raise JidadError(
            "Replanning needs a policy and a posterior that were trained together. Train with "
            "method 'idad' and its default bound and recipe."
        )
    aim = run.task.aim
    if aim and not aim.picks and not callable(model.target):
        raise JidadError(f"To replan for {aim}, load the run with its target function.")
    return model


def replanned(
    run: Kind,
    record: Record,
    model: BaseModel,
    posterior: Posterior,
    budget: Budget,
    progress: bool,
) -> Kind:
    """The run that `record` describes, trained from `run` on what may follow `posterior`."""
    began, task, recipe = time.monotonic(), record.task, record.settings.recipe
    draw_key, key, reference_key = jax.random.split(
        jax.random.fold_in(run._key("training"), 2**30), 3
    )
    thetas = posterior.sample(draw_key, _POOL)
    if posterior.known:
        thetas = {
            **thetas,
            **{n: jnp.asarray(np.stack([v] * _POOL)) for n, v in posterior.known.items()},
        }

    def padded(rows: Any) -> jax.Array:
        filler = np.full((task.horizon - len(rows), *rows.shape[1:]), np.nan)
        return jnp.asarray(np.concatenate([rows, filler]), float)

    prefix = Prefix(History(*map(padded, posterior.history)), thetas)
    objective = BoundObjective(model, BOUNDS["barber-agakov"], recipe, gradient_for(task))
    optimiser = optimiser_for(recipe)
    state = jax.jit(lambda n: ascent.init(key, n, optimiser))(_lengthened(run.networks, record))

    def arguments(steps: int, fraction: float) -> tuple[Any, ...]:
        moment = Moment(np.float32(0.5 + fraction / 2), prefix=prefix)  # type: ignore[arg-type]
        return np.int32(steps), np.float32(_RATE * annealed(fraction)), moment

    with progress_bar("Replanning", progress) as show:
        show(0.0, "compiling")
        lowered = ascent.step.lower(state, objective, optimiser, *arguments(1, 0.0))
        step, done, pace = (
            lowered.compile(step_options(recipe.batch, hasty=budget.brief)),
            list[Round](),
            1.0,
        )
        while current := budget.next_round(done, time.monotonic() - began, pace):
            started = time.perf_counter()
            state, info = step(state, *arguments(current.steps, done[-1].fraction if done else 0.0))
            if not info.finite:
                raise TrainingError("Replanning met NaN. Carry on with the experiment as it was.")
            pace = (time.perf_counter() - started) / max(current.steps, 1)
            done.append(current)
            show(current.fraction, f"bound {float(state.level):.2f} nats")

    @jax.jit
    def simulate(networks: Networks, key: jax.Array) -> Any:
        return objective.simulate(networks, key, Moment(1.0, prefix=prefix))[:2]

    networks = state.networks
    batches = [simulate(networks, k) for k in jax.random.split(reference_key, _REFERENCE_BATCHES)]
    reference = reference_from(
        networks, *jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    )
    stored = weights.flatten("reference", reference)
    return type(run)(record, networks, run.model, stored, run._target)


def carried_on(record: Record, horizon: int, rows: np.ndarray, known: dict[str, float]) -> Record:
    """The record of a run that carries on from these rows of designs and outcomes."""
    return dataclasses.replace(
        record,
        task=dataclasses.replace(record.task, horizon=horizon),
        settings=dataclasses.replace(record.settings, horizon=horizon),
        prefix=tuple(tuple(None if np.isnan(x) else x for x in row) for row in rows.tolist()),
        prefix_known=known,
    )


def _lengthened(networks: Networks, record: Record) -> Networks:
    """The same networks for another horizon. A new step starts as a copy of the last."""

    def untrained() -> Networks:
        key, settings = jax.random.key(0), record.settings
        return build_networks(key, record.task, settings)

    graph, like = nnx.split(nnx.eval_shape(untrained))

    def fitted(old: jax.Array, new: Any) -> jax.Array:
        return jnp.asarray(np.asarray(old)[np.minimum(np.arange(new.shape[0]), len(old) - 1)])

    leaves = map(fitted, jax.tree.leaves(nnx.state(networks)), jax.tree.leaves(like))
    return nnx.merge(graph, jax.tree.unflatten(jax.tree.structure(like), list(leaves)))
