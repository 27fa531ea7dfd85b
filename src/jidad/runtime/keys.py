"""Independent random streams from one seed, so that no two purposes ever share a key."""

import functools

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jidad.errors import require_count

_PURPOSES = (
    "training",
    "evaluation",
    "calibration",
    "experiment",
    "reference",
    "posterior",
    "calls",
    "contest",
    "forecast",
    "pilot",
    "report",
)


def stream(seed: int, purpose: str) -> PRNGKeyArray:
    require_count("seed", seed, least=0)
    return _stream(int(seed), _PURPOSES.index(purpose))


@functools.lru_cache(maxsize=64)
def _stream(seed: int, index: int) -> PRNGKeyArray:
    # NumPy does the hashing because JAX would first have to compile it.
    words = np.random.SeedSequence([seed, index]).generate_state(2)
    with jax.ensure_compile_time_eval():
        return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")
