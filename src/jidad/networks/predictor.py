"""What the next outcome is likely to be, so that a slip can be caught with no model at hand."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jidad.networks.encoders import Summary
from jidad.networks.layers import MLP
from jidad.problem.outcomes import limit_arrays
from jidad.problem.spaces import Past
from jidad.problem.task import Task

Recent = Float[Array, "recall 2 elements"]  # the latest outcomes, and whether each was seen

_COMPONENTS = 3
_SHARPEST = 0.01  # a floor on scales, since counts and censored readings repeat exactly


class Forecast(NamedTuple):
    """A mixture of logistics for each element of an outcome, on the scale of its `_view`."""

    task: Task
    log_weights: Float[Array, "components elements"]
    means: Float[Array, "components elements"]
    scales: Float[Array, "components elements"]

    def log_prob(self, outcome: Array) -> Array:
        """The log density of the elements that were not lost."""
        seen, value = _view(self.task, outcome)
        errors = (value - self.means) / self.scales
        logs = jax.nn.log_sigmoid(errors) + jax.nn.log_sigmoid(-errors) - jnp.log(self.scales)
        return jnp.sum(seen * jax.nn.logsumexp(self.log_weights + logs, axis=0))

    def surprise(self, outcome: Array) -> Float[Array, " elements"]:
        """Minus the log of the chance of a reading as far out as each element, on its side."""
        seen, value = _view(self.task, outcome)
        errors = (value - self.means) / self.scales
        tails = jax.nn.log_sigmoid(jnp.stack([errors, -errors]))
        return -jax.nn.logsumexp(self.log_weights + tails, axis=1).min(axis=0) * seen

    def ranks(self, outcome: Array) -> Float[Array, "2 elements"]:
        """The chances of a lower reading than each element, and of one no higher; NaN if lost."""
        task, flat = self.task, outcome.ravel().astype(float)
        low, high = _ends(task)
        half = np.array(task.whole) / 2
        # What lies at an end is learnt as a narrow peak, all of which belongs to that reading.
        peak = 5 * _SHARPEST * ((flat <= low) | (flat >= high)) * (half == 0)
        edges = jnp.stack([_view(task, flat + side * half)[1] + side * peak for side in (-1, 1)])
        below = jax.nn.sigmoid((edges[:, None] - self.means) / self.scales)
        lower, upper = jnp.sum(jnp.exp(self.log_weights) * below, axis=1)
        ranks = jnp.stack([jnp.where(flat <= low, 0, lower), jnp.where(flat >= high, 1, upper)])
        return jnp.where(jnp.isnan(flat), jnp.nan, ranks)


class Predictor(nnx.Module):
    """It gives a `Forecast` from a summary, the design, and the last `recall` outcomes.

    A summary need only hold what bears on theta, and may forget where a hidden state has got to.
    """

    def __init__(
        self, task: Task, width: int, hidden: Sequence[int], recall: int = 0, *, rngs: nnx.Rngs
    ) -> None:
        self.task, self.recall, space = task, recall, task.design_space
        features = jax.eval_shape(lambda: space.features(space.example(), space.origin())).size
        count = len(task.outcome_columns)
        outputs = (3 + bool(recall)) * _COMPONENTS * count
        inputs = width + features + 2 * recall * count
        self.mlp = MLP([inputs, *hidden, outputs], gain=0.3, rngs=rngs)

    def __call__(self, summary: Summary, recent: Recent, design: Array, past: Past) -> Forecast:
        parts = summary, self.task.design_space.features(design, past), recent.ravel()
        outputs = self.mlp(jnp.concatenate(parts[: 2 + bool(self.recall)]).astype(jnp.float32))
        logits, means, sizes, *gates = outputs.reshape(-1, _COMPONENTS, recent.shape[-1])
        means = 2 * means + sum(2 * jax.nn.sigmoid(gate) * recent[0, 0] for gate in gates)
        scales = _SHARPEST + jnp.exp(3 * jnp.tanh(sizes / 2) - 1.5)
        return Forecast(self.task, jax.nn.log_softmax(logits, axis=0), means, scales)

    def start(self) -> Recent:
        return jnp.zeros((self.recall, 2, len(self.task.outcome_columns)), jnp.float32)

    def observe(self, recent: Recent, outcome: Array) -> Recent:
        if not self.recall:
            return recent
        seen, value = _view(self.task, outcome)
        return jnp.concatenate([jnp.stack([value * seen, seen])[None], recent])[:-1]

    def read(self, outcomes: Array) -> Float[Array, "step recall 2 elements"]:
        """What is recalled before each step of a history."""
        return jax.lax.scan(lambda was, y: (self.observe(was, y), was), self.start(), outcomes)[1]


def _view(task: Task, outcome: Array) -> tuple[Array, Array]:
    """Which elements were not lost, and their values on a scale of order one."""
    flat = outcome.ravel().astype(float)
    seen = ~jnp.isnan(flat)
    return seen, task.outcome_scaling(jnp.where(seen, flat, 0))[len(flat) :].astype(jnp.float32)


def _ends(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest reading that each element can have."""
    columns = task.outcome_columns
    low, high = limit_arrays(columns)
    least = [min(c.values, default=0 if c.least == 0 else -np.inf) for c in columns]
    return np.maximum(low, least), np.minimum(high, [max(c.values or [np.inf]) for c in columns])
