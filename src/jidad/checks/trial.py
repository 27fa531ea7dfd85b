"""The trial run: a model is tried on random designs, and told what to change, before long work."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jidad.checks.draws import Draws, outcomes_and_gradients
from jidad.checks.report import Report, describe
from jidad.checks.slopes import examine_slopes
from jidad.checks.tracing import explained, require_model, require_traceable
from jidad.errors import ModelError, require_count
from jidad.problem.coordinates import fit_coordinates
from jidad.problem.history import History
from jidad.problem.model import BaseModel, Theta
from jidad.problem.task import fit_task
from jidad.problem.validity import require_finite
from jidad.runtime.compiling import LEAST_EFFORT, jit

__all__ = ["Draws", "Report", "describe", "outcomes_and_gradients", "try_model"]

_PRIOR_DRAWS = 32_768
_OUTCOMES = 8_192  # simulated in all, within the limits on histories


def try_model(model: BaseModel, horizon: int) -> tuple[Report, Draws | None]:
    """Tries the prior and simulator, with fixed keys, so that no seed changes the task.

    The result is cached by the model's identity, so give a snapshot from `freshness.current`.
    A model that has a method `trial(horizon)` tries itself instead, and may give no draws.
    """
    require_model(model)
    require_count("horizon", horizon)
    if hasattr(model, "trial"):
        return model.trial(int(horizon))
    return _try_model(model, int(horizon), jnp.result_type(float))


@functools.lru_cache(maxsize=8)
def _try_model(model: BaseModel, horizon: int, precision: Any) -> tuple[Report, Draws]:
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

    slopes = examine_slopes(model, draws, responds)
    task = fit_task(model, prior_draws, draws.outcomes, slopes.lacks_gradient, slopes.explored)
    notes = list(slopes.notes)
    if model.log_likelihood is not None and not model.variant(distrusted=()).has_likelihood:
        notes.append(
            "log_likelihood is not used, because the chance of a reading at a limit can be worked "
            "out only for a Model whose outcome is one real number, or one count with log_tail=."
        )
    history = History(designs, draws.outcomes)
    found = seconds, slopes.gradient, notes, slopes.cautions
    return describe(task, prior_draws, history, *found), draws


@functools.partial(jit, static_argnums=(0, 1, 2), options=LEAST_EFFORT)
def _draw(model: BaseModel, horizon: int, count: int) -> tuple[Theta, Array, Array, Array]:
    keys = jax.random.split(jax.random.key(0), _PRIOR_DRAWS + 3 * count)
    theta_keys, design_keys, *noise_keys = jnp.split(keys, _PRIOR_DRAWS + count * np.arange(3))
    designs = jax.vmap(lambda key: model.design_space.sample(key, horizon))(design_keys)
    return jax.vmap(model.sample_theta)(theta_keys), designs, noise_keys[0], noise_keys[1]


def _changed(draws: Draws, **changes: Any) -> np.ndarray:
    """Which elements of the outcome ever differ after a change."""
    return (draws.outcomes_with(**changes) != draws.outcomes).any(axis=(0, 1)).ravel()
