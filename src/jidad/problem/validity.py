"""Invalid simulations are reported with their cause, and never dropped."""

import jax
import numpy as np

from jidad.errors import ModelError
from jidad.problem.history import Theta


def require_finite(thetas: Theta, designs: np.ndarray, values: np.ndarray, what: str) -> None:
    """Names the theta and design behind the first of `values[history, step]` that is not finite."""
    bad = ~np.isfinite(values).reshape(*values.shape[:2], -1).all(axis=-1)
    if not bad.any():
        return
    history = int(np.argmax(bad.any(axis=1)))
    # A bad outcome spoils those after it, and a bad gradient those before it.
    step = np.flatnonzero(bad[history])[0 if what == "an outcome" else -1]
    theta = jax.tree.map(lambda leaf: show(leaf[history]), thetas)
    remedy = (
        "Narrow the prior or the design space, or guard the formula"
        if what == "an outcome"
        else "Look for sqrt, log, norm or division at zero; a jnp.where must guard the input too"
    )
    raise ModelError(
        f"The simulator gave {what} that is NaN or infinite in {bad.any(axis=1).sum()} of "
        f"{len(bad)} experiments, first with theta = {theta} and design = "
        f"{show(designs[history, step])} (step {step + 1}). {remedy}. Dropping such simulations "
        "would bias every bound."
    )


def show(array: np.ndarray) -> str:
    return np.array2string(np.asarray(array), separator=", ", threshold=24).replace("\n", "")
