"""The trial run: a JAX model is tried on random designs, and told what to change."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jidad.checks.draws import PRIOR_DRAWS, Draws, outcomes_and_gradients
from jidad.checks.slopes import Slopes, examine_slopes
from jidad.checks.tracing import explained, require_traceable
from jidad.errors import ModelError
from jidad.problem.history import Theta
from jidad.problem.model import JaxModel
from jidad.problem.standardising import fit_coordinates
from jidad.problem.task import Task, fit_task
from jidad.problem.validity import require_finite
from jidad.runtime.compiling import LEAST_EFFORT, jit

_OUTCOMES = 8_192  # simulated in all, within the limits on histories


class Trial(NamedTuple):
    task: Task
    draws: Draws
    slopes: Slopes
    seconds: float  # for one history and its gradient


def try_model(model: JaxModel, horizon: int, scorable: bool = True) -> Trial:
    """Tries the prior and simulator, with fixed keys, so that no seed changes the task.

    The result is cached by the model's identity, so give a snapshot from `freshness.current`.
    Unless `scorable`, any likelihood is not to be used for gradients.
    """
    return _try_model(model, horizon, scorable, jnp.result_type(float))


@functools.lru_cache(maxsize=8)
def _try_model(model: JaxModel, horizon: int, scorable: bool, precision: Any) -> Trial:
    shape = require_traceable(model, horizon)
    model.design_space.require_room(horizon)
    count = int(np.clip(_OUTCOMES // horizon, 256, 2048))
    prior_draws, designs, keys, other_keys = _draw(model, horizon, count)
    prior_draws, designs = jax.device_get((prior_draws, designs))
    fit_coordinates(model, prior_draws)  # a bad prior is named before it can spoil an outcome
    thetas = jax.tree.map(lambda leaf: leaf[:count], prior_draws)
    rerun = functools.partial(outcomes_and_gradients, model)
    draws = Draws(keys, thetas, designs, np.empty((0, 0, *shape)), rerun, prior_draws)
    with explained("simulate, on a batch of experiments,"):
        draws = draws._replace(outcomes=draws.outcomes_with())
    require_finite(thetas, designs, draws.outcomes, "an outcome")

    started = time.perf_counter()
    noise = _changed(draws, keys=other_keys)
    seconds = (time.perf_counter() - started) / count
    if not noise.any():
        raise ModelError(
            "simulate gives the same outcome for every key. Draw its noise from the key, as in "
            "jax.random.normal(key): without noise the information can be infinite."
        )
    if not _changed(draws, thetas=jax.tree.map(lambda x: np.roll(x, 1, 0), thetas)).any():
        raise ModelError("The outcome does not depend on theta, so there is nothing to learn.")
    responds = _changed(draws, designs=np.roll(designs, 1, 0))
    if not responds.any():
        raise ModelError(
            "The outcome does not depend on the design: its gradient is always zero, and there "
            "is nothing to choose. Use the third argument of simulate(key, theta, design)."
        )

    slopes = examine_slopes(model, draws, responds, scorable and "likelihood" in model.offers)
    outcomes = draws.outcomes, model.stated_form, model.outcome_columns
    task = fit_task(model, prior_draws, *outcomes, slopes.lacks_gradient, slopes.explored)
    return Trial(task, draws, slopes, seconds)


@functools.partial(jit, static_argnums=(0, 1, 2), options=LEAST_EFFORT)
def _draw(model: JaxModel, horizon: int, count: int) -> tuple[Theta, Array, Array, Array]:
    keys = jax.random.split(jax.random.key(0), PRIOR_DRAWS + 3 * count)
    theta_keys, design_keys, *noise_keys = jnp.split(keys, PRIOR_DRAWS + count * np.arange(3))
    designs = jax.vmap(lambda key: model.design_space.sample(key, horizon))(design_keys)
    return jax.vmap(model.sample_theta)(theta_keys), designs, noise_keys[0], noise_keys[1]


def _changed(draws: Draws, **changes: Any) -> np.ndarray:
    """Which elements of the outcome ever differ after a change."""
    return (draws.outcomes_with(**changes) != draws.outcomes).any(axis=(0, 1)).ravel()
