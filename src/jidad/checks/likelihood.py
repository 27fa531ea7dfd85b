"""Whether a likelihood describes its simulator, without knowing its normalising constant.

Take two nearby parameters, toss a coin for which is the true one, and simulate. If the likelihood
is right, w = sigmoid(l(other) - l(true)) is the honest chance of having it backwards, and then
w * f has mean zero for any f that changes sign when the two swap. One f, the difference in l,
exposes a likelihood that is too sharp or too flat; others, the differences in z, a shifted one.
Those are also taken with a sign that depends on theta or the design, since a wrong gain shifts it
one way on one side, and the other way on the other.
"""

import functools

import jax
import numpy as np
from jaxtyping import Array

from jidad.checks.draws import Draws, encoded, outcomes_of
from jidad.errors import ModelError
from jidad.problem.coordinates import Coordinates
from jidad.problem.history import History, Theta
from jidad.problem.model import JaxModel, Model
from jidad.problem.outcomes import limit_arrays
from jidad.problem.validity import show
from jidad.runtime.compiling import LOW_EFFORT, jit

_THRESHOLD = 5.5  # standard errors
_FINE_ROUNDS = 8
_MOST_SIDES = 4  # elements of a design that give a sign
_CENSORED_SLACK = 0.005  # what an error of 1% in each of two censored likelihoods can do to w


class _DisagreementError(Exception):
    """A fault that needs no statistics."""


def likelihood_doubts(model: JaxModel, coordinates: Coordinates, draws: Draws) -> dict[str, str]:
    """Refuses a likelihood that is not the simulator's, and doubts one not the fine one's."""
    if "likelihood" not in model.offers:
        return {}
    if fault := _fault(model, coordinates, draws):
        raise ModelError(
            f"log_likelihood disagrees with simulate: {fault}. Check its mean, its scale (a "
            "variance for a standard deviation?) and its sign, and keep every term that "
            "depends on theta. Or leave it out: iDAD trains without it."
            + " With limits and bounded noise, give log_tail too."
            * bool(model.limits)
        )
    if model.fine_simulate and (fault := _fault(model, coordinates, draws, fine=True)):
        return {
            "likelihood": (
                f"log_likelihood describes simulate, but not fine_simulate: {fault}. Bounds from "
                "it would be wrong, so it will not be used, and there will be no upper bound. "
                "Make simulate and log_likelihood more exact, or leave fine_simulate out."
            )
        }
    return {}


def _fault(
    model: JaxModel, coordinates: Coordinates, draws: Draws, *, fine: bool = False
) -> str | None:
    """How the likelihood disagrees with `simulate`, or with `fine_simulate`; `None` if not."""
    generator, count = np.random.default_rng(0), len(draws.designs)
    reach = np.exp(generator.uniform(np.log(0.003), 0, (count, 1)))
    toss = functools.partial(_toss, model, coordinates, generator, fine=fine)
    try:
        statistics, slack, gaps = toss(draws, reach)
        # Two simulators differ subtly, so look for longer, at pairs that are just distinguishable.
        telling = reach[(gaps > 0.5) & (gaps < 4)]
        for index in range(1, _FINE_ROUNDS if fine else 1):
            keys = jax.random.split(jax.random.key(index), count)
            chosen = generator.choice(telling if len(telling) else reach, count)
            more = toss(draws._replace(keys=keys), chosen)
            statistics, slack = np.vstack([statistics, more[0]]), np.r_[slack, more[1]]
    except _DisagreementError as error:
        return str(error)
    means = statistics.mean(axis=0)
    scores = (abs(means) - slack.mean()) * np.sqrt(len(slack)) / (statistics.std(axis=0) + 1e-12)
    if scores.max() <= _THRESHOLD:
        return None
    fault = "shifted" if scores.argmax() else "too sharp, or wrong" if means[0] < 0 else "too flat"
    return f"it is {fault}, by {scores.max():.0f} standard errors"


def _toss(
    model: JaxModel,
    coordinates: Coordinates,
    generator: np.random.Generator,
    draws: Draws,
    reach: np.ndarray,
    *,
    fine: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By history: statistics of mean zero, the bias they may have, and the mean difference in l."""
    count, first = len(reach), np.asarray(encoded(coordinates, draws.thetas))
    swapped = generator.random((count, 1)) < 0.5
    # A discrete element goes all the way or stays, so that some pairs are still near each other.
    discrete = np.arange(coordinates.size) >= coordinates.size - len(coordinates.categories)
    reach = np.where(discrete, (generator.random(first.shape) < 0.5) | discrete.all(), reach)
    second = first + reach * (np.roll(first, 1, axis=0) - first)  # inside any convex support
    pair = np.where(swapped, [first, second], [second, first])
    thetas = jax.device_get(_decode(coordinates, pair))
    if model.known:
        thetas |= {name: np.stack([draws.thetas[name]] * 2) for name in model.known}
    true = jax.tree.map(lambda leaf: leaf[0], thetas)
    if fine:
        outcomes = np.asarray(outcomes_of(model.refined, draws.keys, true, draws.designs))
    else:
        outcomes = draws.outcomes_with(thetas=true)
    own, other = np.array(_terms(model, History(draws.designs, outcomes), thetas)).astype(float)

    if (bad := ~np.isfinite(own) | np.isnan(other)).any():
        index, step = np.argwhere(bad)[0]
        raise _DisagreementError(
            f"it is NaN or infinite for a simulated outcome, {show(outcomes[index, step])}, near "
            f"theta = {jax.tree.map(lambda leaf: show(leaf[index]), true)} and design = "
            f"{show(draws.designs[index, step])}"
        )
    difference = np.clip(own - other, -50, 50)
    if not difference.any():
        raise _DisagreementError("it does not depend on theta")
    backwards = 1 / (1 + np.exp(difference))
    sharpness = (backwards * np.tanh(difference / 4)).sum(axis=1)
    designs = draws.designs.reshape(*outcomes.shape[:2], -1)[..., :_MOST_SIDES]
    sides = np.sign(designs - np.median(designs, axis=(0, 1)))[:, : own.shape[1]]
    leans = [(backwards - 0.5).sum(axis=1), *np.einsum("ht,hte->eh", backwards - 0.5, sides)]
    direction = np.sign(pair[0] - pair[1])
    signs = np.hstack([direction, direction * np.sign(pair.sum(axis=0))])
    statistics = np.column_stack([sharpness, *(lean[:, None] * signs for lean in leans)])
    # The errors of two likelihoods that are nearly equal cancel.
    slack = _CENSORED_SLACK * _censored(model, outcomes) * np.minimum(abs(difference), 1)
    return statistics, slack.sum(axis=1), abs(difference).mean(axis=1)


def _censored(model: JaxModel, outcomes: np.ndarray) -> np.ndarray:
    """Which steps have a likelihood that comes from quadrature."""
    if not (model.limits and isinstance(model, Model)) or model.log_tail:
        return np.zeros((), bool)
    low, high = (end.astype(np.float32) for end in limit_arrays(model.outcome_columns))
    readings = outcomes.astype(np.float32).reshape(outcomes.shape[:2])
    return (readings <= low) | (readings >= high)


@functools.partial(jit, static_argnums=0, options=LOW_EFFORT)
def _decode(coordinates: Coordinates, pair: Array) -> Theta:
    return jax.vmap(jax.vmap(coordinates.decode))(pair)


@functools.partial(jit, static_argnums=0, options=LOW_EFFORT)
def _terms(model: JaxModel, histories: History, thetas: Theta) -> Array:
    """Log-likelihoods by member of the pair, history and term."""
    return jax.vmap(jax.vmap(model.log_likelihood_terms), (None, 0))(histories, thetas)
