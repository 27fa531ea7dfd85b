"""Pilot data, and the prior that they leave for a study.

The pilot's posterior is found in rounds. Each simulates the pilot's designs on those draws of the
prior that the last round has not ruled out, so the simulator meets only what the prior can draw.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.analysis.belief_heads import observed_of
from jidad.analysis.narrowing import Density, Narrowed
from jidad.analysis.sample_fitting import fit_to_sample
from jidad.beliefs import sampling
from jidad.checks.draws import encoded
from jidad.emulation import learning
from jidad.emulation.gaussians import Draws, Weights, sample_size
from jidad.emulation.likelihood import Likelihood
from jidad.emulation.prior import NOISE, learn_prior
from jidad.emulation.stated import StatedLikelihood
from jidad.errors import JidadError, warn
from jidad.live.awaiting import as_lost
from jidad.live.forms import Forms
from jidad.methods.catalogue import Settings
from jidad.networks.bundle import Head
from jidad.planning.protocols import Series, drawn_thetas
from jidad.planning.tables import is_table, of_length, read_rows, unlimited
from jidad.problem.history import History, Sample, Theta, with_known
from jidad.problem.likelihoods import log_likelihoods
from jidad.problem.model import BaseModel
from jidad.problem.needs import Use
from jidad.problem.problem import Problem
from jidad.problem.simulators import Simulator
from jidad.problem.task import Task
from jidad.runtime.compiling import LOW_EFFORT, jit

PILOT = Use("A pilot", ("separable",))

_SHARE, _MOST_CALLS = 0.25, 24_000  # of a black box's
_TRIAL, _CHECK = 0.1, 0.06  # of those; the rest are for the rounds
_ROUNDS, _LESSON = 3, 2000
_POOL, _FEWEST_KEPT = 2**17, 256  # draws of the prior
_CALLS = 2**16  # of a JAX simulator in a round; whole experiments, where steps are not independent
_FEWEST = 100  # effective draws; and calls or experiments in a round
_FAR = 5.0  # standard deviations of a predicted reading


@dataclasses.dataclass(frozen=True)
class Pilot:
    """A pilot as a run keeps it.

    Attributes:
        rows: each step's design and outcome, with `None` for what was lost.
        density: its posterior.
        calls: those of a black box that it took.
    """

    rows: tuple[tuple[float | None, ...], ...]
    density: Density
    calls: int = 0

    def applied_to(self, model: BaseModel) -> BaseModel:
        """The model with this posterior as its prior."""
        others = (*model.known, *model.per_stage)
        return dataclasses.replace(model, prior=Narrowed(self.density, model.distribution, others))

    def is_in(self, rows: np.ndarray) -> bool:
        """Whether some rows are this pilot's, or begin with them."""
        own = np.array(self.rows, float)
        first = rows[: len(own)]
        return first.shape == own.shape and np.allclose(first, own, 1e-5, 0, equal_nan=True)


class Data(NamedTuple):
    """A pilot's measurements, with the task that has their number and their stages."""

    task: Task
    rows: np.ndarray
    known: Theta

    @property
    def history(self) -> History:
        return History(*map(np.float32, Forms(self.task).arrays(list(self.rows))))


def read_pilot(task: Task, given: Any) -> Data:
    """In a run with stages, a pilot is one stage, unless its table says otherwise."""
    forms = Forms(unlimited(task))
    try:
        rows, sizes, known = (
            read_rows(task, given) if is_table(given) else (forms.rows(given), (), {})
        )
    except JidadError as error:
        raise JidadError(f"The pilot: {error}") from None
    if missing := [column.name for column in task.known_columns if column.name not in known]:
        raise JidadError(f"The pilot needs a file or DataFrame with the known values {missing}.")
    table = np.array(list(map(as_lost, rows)))
    if not rows or np.isnan(table[:, len(task.design_columns) :]).all():
        raise JidadError("The pilot has no outcome. Fill its outcomes in, or leave pilot out.")
    own = of_length(task, len(rows), sizes or ((len(rows),) if task.stage_sizes else ()))
    theta = forms.theta(forms.known(None, known)) or None
    return Data(dataclasses.replace(own, marks_lost=True), table, theta)


def fit_pilot(key: PRNGKeyArray, simulator: Simulator, settings: Settings, given: Any) -> Pilot:
    """The pilot's posterior, by the model's likelihood if it has one, or else by simulating."""
    simulator = simulator.portion(_SHARE, _MOST_CALLS)
    problem = simulator.portion(_TRIAL, _MOST_CALLS).trial(settings.horizon).problem
    PILOT.require(problem.offers)
    data = read_pilot(problem.task.arranged(settings.stages, None, problem.model.stateful), given)
    problem, (key, check_key) = problem.replace(task=data.task), jax.random.split(key)
    if {"likelihood", "independent steps"} <= problem.offers and not _partly_lost(data):
        z, log_weights = _weighed(
            problem, StatedLikelihood(problem, learn_prior(problem)), *_seen(data)
        )
    else:
        z, log_weights = _in_rounds(key, problem, simulator, data)
    if not (worth := float(sample_size(log_weights))) >= _FEWEST:
        raise JidadError(
            f"The pilot's posterior could not be found: its draws are worth only {worth:.0f}. "
            "Check the pilot's values and their units, and that the prior allows for them."
        )
    density = Density.of(data.task.coordinates, z, log_weights, worth)
    rows = tuple(tuple(None if math.isnan(x) else x for x in row) for row in data.rows.tolist())
    _warn_of_outliers(check_key, simulator, Pilot(rows, density), data)
    return Pilot(rows, density, simulator.calls)


_Lesson = Callable[[PRNGKeyArray, Theta], tuple[Draws, Weights]]


def _in_rounds(
    key: PRNGKeyArray, problem: Problem, simulator: Simulator, data: Data
) -> tuple[Draws, Weights]:
    coordinates, (key, pool_key) = data.task.coordinates, jax.random.split(key)
    independent = "independent steps" in problem.offers
    steps = 1 if independent else len(data.rows)
    each_round = simulator.portion((1 - _TRIAL - _CHECK) / _ROUNDS, _MOST_CALLS)
    if (count := each_round.affordable(_CALLS, _CALLS, 0, steps, 0)) < _FEWEST:
        calls = _FEWEST * steps * _ROUNDS / (1 - _TRIAL - _CHECK) / _SHARE
        raise JidadError(
            f"This pilot needs more calls. Allow {math.ceil(1.01 * calls):,} simulations."
        )
    lesson = (_by_likelihood if independent else _by_network)(problem, simulator, data, count)
    pool = with_known(drawn_thetas(pool_key, problem.model, _POOL), data.known)
    places, kept = encoded(coordinates, pool).T, np.arange(_POOL)
    for index, own_key in enumerate(jax.random.split(key, _ROUNDS)):
        rows = np.random.default_rng(index).choice(kept, count)
        z, log_weights = lesson(
            own_key, jax.tree.map(lambda leaf, r=rows: np.asarray(leaf)[r], pool)
        )
        if index + 1 < _ROUNDS:
            worth = float(sample_size(log_weights))
            kept = _not_ruled_out(Density.of(coordinates, z, log_weights, worth), places)
    return z, log_weights


def _by_likelihood(problem: Problem, simulator: Simulator, data: Data, count: int) -> _Lesson:
    """Each call has a theta of its own, and one of the pilot's designs."""
    single = of_length(data.task, 1, (1,) if data.task.stage_sizes else ())
    designs = np.resize(data.history.designs, (count, *single.design_space.shape))
    samples, learnt = list[Sample](), list[Any]()

    def lesson(key: PRNGKeyArray, thetas: Theta) -> tuple[Draws, Weights]:
        call_key, key = jax.random.split(key)
        samples.append(Series(single, designs[None]).play(call_key, simulator, thetas).sample)
        calls = learning.calls_of(problem.replace(task=single), samples, _ROUNDS * count)
        start = learnt[-1] if learnt else learning.untrained(key, problem, calls)
        steps = min(_LESSON, 300 + int(calls.filled) // 2)
        learnt.append(learning.fitted(key, start, calls, steps, 1 / len(samples)))
        return _weighed(problem, learnt[-1], *_seen(data))

    return lesson


def _by_network(problem: Problem, simulator: Simulator, data: Data, count: int) -> _Lesson:
    """A posterior that is learnt within the draws that are kept is right where it has its mass."""
    task, (designs, outcomes) = data.task, data.history
    heads, lost = [Head(task.target, None, None, None)], np.isnan(outcomes)

    def lesson(key: PRNGKeyArray, thetas: Theta) -> tuple[Draws, Weights]:
        call_key, fit_key, key = jax.random.split(key, 3)
        sample = Series(task, designs).play(call_key, simulator, thetas).sample
        seen = History(sample.history.designs, np.where(lost, np.nan, sample.history.outcomes))
        cuts = np.array([task.horizon], np.int32)
        heads.append(fit_to_sample(fit_key, task, heads[-1], sample._replace(history=seen), cuts))
        exact = {"likelihood", "density"} <= problem.offers and not lost.any()
        return _from_network(key, problem, heads[-1], *_seen(data), exact)

    return lesson


def _seen(data: Data) -> tuple[History, Theta]:
    return data.history, data.known


def _partly_lost(data: Data) -> bool:
    lost = np.isnan(data.rows[:, len(data.task.design_columns) :])
    return bool((lost.any(axis=1) & ~lost.all(axis=1)).any())


@functools.partial(jit, static_argnums=0)
def _weighed(
    problem: Problem, likelihood: Likelihood, history: History, known: Theta
) -> tuple[Draws, Weights]:
    observed = observed_of(likelihood, history, jnp.int32(len(history.designs)), known)
    source = sampling.closed_in(likelihood, observed, 2048).following
    z = source.sample(likelihood.prior.stretch(0, NOISE))
    if "density" in problem.offers:
        log_priors = problem.task.coordinates.log_priors(problem.model, z.T)
    else:
        log_priors = likelihood.prior.log_probs(z, observed.known)
    fits = sampling.log_likelihoods(likelihood, observed, z)
    return z, _possible(problem, z, log_priors + fits - source.log_probs(z))


@functools.partial(jit, static_argnums=(1, 5), options=LOW_EFFORT)
def _from_network(
    key: PRNGKeyArray, problem: Problem, head: Any, history: History, known: Theta, exact: bool
) -> tuple[Draws, Weights]:
    _, mixture = head.read(history, len(history.designs), known)
    coordinates = problem.task.coordinates
    z, log_weights = mixture.sample(key, NOISE)[0], jnp.zeros(NOISE)
    if exact:
        fits = log_likelihoods(problem.likelihood, history, jax.vmap(coordinates.decode)(z), known)
        log_weights = coordinates.log_priors(problem.model, z) + fits - mixture.log_probs(z)
    return z.T, _possible(problem, z.T, log_weights)


def _possible(problem: Problem, z: Draws, log_weights: Weights) -> Weights:
    coordinates = problem.task.coordinates
    inside = jax.vmap(lambda z: coordinates.within_fences(coordinates.decode(z)), 1)(z)
    return jnp.where(inside & ~jnp.isnan(log_weights), log_weights, -jnp.inf)


def _not_ruled_out(density: Density, places: Array) -> np.ndarray:
    """The draws of the prior that lie where the density has all but a trace of its mass."""

    def heights(places: Array) -> tuple[Array, Array]:
        own = density.log_probs(density.sample(jax.random.key(0), NOISE))
        return density.log_probs(places), jnp.quantile(own, 1e-3) - 3

    theirs, floor = jax.device_get(jit(heights, options=LOW_EFFORT)(places))
    return np.argsort(-theirs)[: max(_FEWEST_KEPT, np.sum(theirs > floor))]


def _warn_of_outliers(key: PRNGKeyArray, simulator: Simulator, pilot: Pilot, data: Data) -> None:
    task, (designs, seen) = data.task, data.history
    count = simulator.portion(_CHECK, _MOST_CALLS).affordable(256, 256, 0, task.horizon, 0)
    if count < 8:
        return
    theta_key, key = jax.random.split(key)
    thetas = with_known(
        drawn_thetas(theta_key, pilot.applied_to(simulator.model), count), data.known
    )
    predicted = Series(task, designs).play(key, simulator, thetas).sample.history.outcomes
    predicted, seen = predicted.reshape(count, task.horizon, -1), seen.reshape(task.horizon, -1)
    reach = _FAR * predicted.std(axis=0) + np.ptp(predicted, axis=0) / 2 + np.array(task.whole)
    for step, element in np.argwhere(abs(seen - predicted.mean(axis=0)) > reach)[:1]:
        warn(
            f"Step {step + 1} of the pilot, column {task.outcome_columns[element].name}: "
            f"{seen[step, element]:.7g} is far from all that the model predicts, so the prior that "
            "the pilot leaves may be wrong. Check it for a slip or a wrong unit."
        )
