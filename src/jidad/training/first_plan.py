"""A first plan of designs, found by exchange, for training to start from.

Gradient ascent cannot move a design across a valley, so how many samples end up early and how
many late is settled by where they start; and where several distinct designs are needed before
anything is learnt, there is no slope towards them at all. Where theta is roughly linear in the
outcomes, regression scores a plan without any network, cheaply enough to try every step at every
candidate design.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.beliefs.listings import list_designs
from jidad.problem.history import Theta
from jidad.problem.problem import Problem
from jidad.problem.simulators import Environment
from jidad.problem.spaces import Choice, DesignSpace
from jidad.rollouts.scan import replay
from jidad.runtime.compiling import LEAST_EFFORT, LOW_EFFORT, jit

_CANDIDATES = 32
_SCREENED = 512  # designs of a mixed space, from which its candidates are chosen
_STRIDE = 3  # with state, each candidate costs a simulation at each step, so fewer are tried
_OUTCOMES = 24_000  # simulated for each plan, within the limits on histories
_MOST_FEATURES = 64
_FEW_STEPS = 8
_LEAST_EXPLAINED = 0.5  # of theta's variance, for the regression to be believed


def first_plan(problem: Problem, environment: Environment) -> np.ndarray | None:
    """Unconstrained designs for each step; `None` where this approach does not apply."""
    learnt = jax.tree.leaves(environment)  # weights change, and cannot be hashed
    return (_search if learnt else _remembered)(problem, environment)


def _search(problem: Problem, environment: Environment) -> np.ndarray | None:
    model, task = problem.model, problem.task
    space, horizon = task.design_space, task.horizon
    mixed = _is_mixed(space)
    if not (space.griddable or mixed) or 2 * horizon * len(task.outcome_columns) > _MOST_FEATURES:
        return None
    if task.spend and task.prices.columns:  # the exchange would take the dearest designs
        return None
    random = np.random.default_rng(0)
    slices = random.permuted(np.tile(np.linspace(-1, 1, _CANDIDATES), (space.low.size, 1)), axis=1)
    free = slices.T.reshape(-1, *space.shape) * np.where(space.interval.bounded, 5.0, 2.5)
    free = free.astype(np.float32)
    count = int(np.clip(_OUTCOMES // horizon // (4 if model.stateful else 1), 512, 6144))
    keys, thetas, z = _draw(problem, count)
    z = np.asarray(z, float)

    def features_of(plan: np.ndarray) -> np.ndarray:
        """Every plan meets the same noise, so that luck does not choose between them."""
        return np.asarray(_features(problem, environment, keys, thetas, plan), float)

    def spread(seed: int) -> np.ndarray:
        shares = (np.random.default_rng(seed).permutation(horizon) + 0.5) / horizon
        ranks = np.rint((np.log(shares / (1 - shares)) / 10 + 0.5) * (_CANDIDATES - 1))
        return np.argsort(slices[0])[ranks.astype(int)]

    starts = [spread(seed) for seed in range(3)]
    if mixed:
        free, starts = _screened(space, horizon, features_of, z), [np.arange(horizon) % _CANDIDATES]
    tried = [features_of(free[plan]) for plan in starts]
    if not np.isfinite(tried).all():  # training reports it, if it ever goes there
        return None
    shares = [_explained(_unexplained(features, z), z) for features in tried]
    # A few designs that start together may never find the contrast that cancels a nuisance.
    hidden = (model.stateful or "all of theta" not in problem.offers) and horizon <= _FEW_STEPS
    apart = free[starts[np.argmax(shares)]] if hidden else None
    if max(shares) < 0.05:  # far from linear: do not search
        return apart
    if model.stateful:
        plan, explained = _exchange_whole(features_of, free, starts[np.argmax(shares)], z)
    else:
        table = np.array([features_of(np.stack([candidate] * horizon)) for candidate in free])
        if not np.isfinite(table).all():
            return None
        plan, explained = _exchange(table, z, random)
    return free[plan] if explained > _LEAST_EXPLAINED else apart


def _is_mixed(space: DesignSpace) -> bool:
    """Whether it is a dict of spaces or has labels, and any design may follow any other."""
    parts = space.entries.values()
    free = (part.griddable or (isinstance(part, Choice) and part.repeat) for part in parts)
    return not space.griddable and all(free)


def _screened(
    space: DesignSpace, horizon: int, features_of: Callable[[np.ndarray], np.ndarray], z: np.ndarray
) -> np.ndarray:
    """Unconstrained candidates: those of many designs that say most alone, and some of the rest."""
    designs = list_designs(space, _SCREENED)
    free = jit(jax.vmap(space.unconstrain, (0, None)))(designs.astype("f"), space.origin())
    free = np.clip(free, -5, 5)
    plans = free[np.resize(np.arange(len(free)), (-(-len(free) // horizon), horizon))]
    alone = np.nan_to_num(np.concatenate([features_of(plan).swapaxes(0, 1) for plan in plans]))
    order = np.argsort([-_explained(_unexplained(one, z), z) for one in alone[: len(free)]])
    others = np.linspace(0, len(order) - 1, _CANDIDATES // 2).astype(int)
    return free[np.r_[np.resize(order, _CANDIDATES // 2), order[others]]]


_remembered = functools.lru_cache(maxsize=16)(_search)


@functools.partial(jit, static_argnums=(0, 1), options=LEAST_EFFORT)
def _draw(problem: Problem, count: int) -> tuple[Array, Theta, Array]:
    theta_key, noise_key = jax.random.split(jax.random.key(0))
    thetas = problem.model.sample_thetas(theta_key, count)
    z = jax.vmap(problem.target.encode)(thetas)
    return jax.random.split(noise_key, count), thetas, z


@functools.partial(jit, static_argnums=0, options=LOW_EFFORT)
def _features(
    problem: Problem, environment: Environment, keys: Array, thetas: Theta, plan: Array
) -> Float[Array, "history step feature"]:
    space, scaling = problem.task.design_space, problem.task.outcome_scaling
    designs = jax.vmap(space.constrain, (0, None))(plan, space.origin())

    def view(outcome: Array) -> Array:
        if not problem.model.stateful:
            return scaling(outcome)
        # Hidden state cancels between steps only on the scale on which it was added.
        plain = (outcome.ravel() - np.array(scaling.center)) / np.array(scaling.scale)
        return jnp.append(jnp.clip(plain, -30, 30), scaling(outcome)[outcome.size :])

    def one(key: PRNGKeyArray, theta: Theta) -> Array:
        return jax.vmap(view)(replay(key, environment, theta, designs, problem.task.stages))

    return jax.vmap(one)(keys, thetas)


def _unexplained(features: np.ndarray, z: np.ndarray) -> np.ndarray:
    regressors = np.c_[features.reshape(len(z), -1), np.ones(len(z))]
    products = regressors.T @ regressors + 1e-7 * len(z) * np.eye(regressors.shape[1])
    residuals = z - regressors @ np.linalg.solve(products, regressors.T @ z)
    return residuals.T @ residuals / (len(z) - regressors.shape[1])


def _explained(unexplained: np.ndarray, z: np.ndarray) -> float:
    return 1 - np.trace(unexplained) / z.var(axis=0).sum()


def _exchange_whole(
    features_of: Callable[[np.ndarray], np.ndarray],
    free: np.ndarray,
    plan: np.ndarray,
    z: np.ndarray,
) -> tuple[np.ndarray, float]:
    """`_exchange` for steps that affect one another, so that each plan must be simulated."""

    def cost(plan: np.ndarray) -> float:
        value = np.linalg.slogdet(_unexplained(features_of(free[plan]), z))[1]
        return value if np.isfinite(value) else np.inf

    order = np.argsort(free.reshape(len(free), -1)[:, 0])
    for sweep in range(2):
        candidates = np.unique([order[0], *order[sweep + 1 :: _STRIDE], order[-1]])
        for step in range(len(plan)):
            options = np.where(np.arange(len(plan)) == step, candidates[:, None], plan)
            plan = min([plan, *options], key=cost)
    return plan, _explained(_unexplained(features_of(free[plan]), z), z)


def _exchange(
    table: Float[np.ndarray, "candidate history step feature"],
    z: Float[np.ndarray, "history size"],
    random: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """A candidate for each step, improved one at a time; and the share of variance explained."""
    _, _, horizon, width = table.shape
    covariance = np.cov(np.hstack([table.transpose(1, 2, 0, 3).reshape(len(z), -1), z]).T)
    columns = np.arange(horizon * _CANDIDATES * width).reshape(horizon, _CANDIDATES, width)
    theta = np.arange(columns.size, len(covariance))

    def unexplained(plan: np.ndarray) -> np.ndarray:
        seen = columns[np.arange(horizon), plan].ravel()
        cross = covariance[np.ix_(seen, theta)]
        ridged = covariance[np.ix_(seen, seen)] + 1e-6 * np.eye(len(seen))
        return covariance[np.ix_(theta, theta)] - cross.T @ np.linalg.solve(ridged, cross)

    plan = random.integers(_CANDIDATES, size=(horizon,))
    for step in [*range(horizon)] * 3:
        options = np.where(np.arange(horizon) == step, np.arange(_CANDIDATES)[:, None], plan)
        plan = min(options, key=lambda option: np.linalg.slogdet(unexplained(option))[1])
    return plan, _explained(unexplained(plan), z)
