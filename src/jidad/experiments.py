"""A live experiment: ask for a design, tell the outcome, and see the posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.errors import JidadError, warn
from jidad.history import History
from jidad.networks import Memory, Policy
from jidad.novelty import Reference
from jidad.posteriors import Posterior
from jidad.rows import row_fault
from jidad.task import Task


class Kernel:
    """A policy compiled for one experiment at a time, with its weights built in."""

    def __init__(self, policy: Policy, reference: Reference, key: PRNGKeyArray) -> None:
        self.task = task = policy.task
        size = len(task.design_columns)
        self.dtype = np.dtype(jnp.result_type(float))
        outcome_dtype = jax.dtypes.canonicalize_dtype(task.outcome_dtype)

        def report(memory: Memory, strange: Array) -> Array:
            return jnp.append(policy.design(memory).ravel(), strange).astype(self.dtype)

        def begin(key: PRNGKeyArray) -> tuple[Any, Array]:
            memory, distances = (
                policy.start(key),
                jnp.zeros(reference.features.shape[-1], "float32"),
            )
            return (memory, distances), report(memory, jnp.array(False))

        # One array in and one out, beside the carry: each more costs microseconds.
        def advance(carry: tuple[Memory, Array], row: Array) -> tuple[Any, Array]:
            memory, distances = carry
            design = row[:size].reshape(task.design_space.shape)
            outcome = row[size:].reshape(task.outcome_shape).astype(outcome_dtype)
            pair = task.features(design, memory.previous, outcome)
            distances, strange = reference.compare(distances, memory.step, pair)
            memory = policy.observe(memory, design, outcome)
            return (memory, distances), report(memory, strange)

        self.begin, self.advance = jax.jit(begin), jax.jit(advance)
        carry, first = self.begin(key)
        row = np.append(np.asarray(first)[:-1], task.outcome_scaling.center).astype(self.dtype)
        self.advance(self.advance(carry, row)[0], row)  # so that no `tell` waits for the compiler


class Infer(Protocol):
    def __call__(self, history: History, *, correct: bool, draws: int | None) -> Posterior: ...


class _Position(NamedTuple):
    carry: Any
    report: np.ndarray  # the next design, flattened, and then whether the history is strange


class Experiment:
    """One experiment under way. `run.start()` makes one."""

    def __init__(self, kernel: Kernel, key: PRNGKeyArray, infer: Infer) -> None:
        self._kernel, self._infer = kernel, infer
        self._task: Task = kernel.task
        self._size = len(self._task.design_columns)
        carry, report = kernel.begin(key)
        self._position = _Position(carry, np.asarray(report))
        self._rows: list[np.ndarray] = []
        self._strange = False
        self._record: Callable[[np.ndarray], None] | None = None

    @property
    def horizon(self) -> int:
        return self._task.horizon

    @property
    def step(self) -> int:
        """The number of the next step, counting from 1."""
        return len(self._rows) + 1

    @property
    def done(self) -> bool:
        return len(self._rows) == self._task.horizon

    @property
    def unusual(self) -> bool:
        """Whether the history is unlike the simulated ones that the networks learnt from."""
        return self._strange

    @property
    def history(self) -> History:
        """The designs used and the outcomes told so far."""
        task, steps = self._task, len(self._rows)
        table = np.array(self._rows).reshape(steps, self._size + len(task.outcome_columns))
        designs = table[:, : self._size].reshape(steps, *task.design_space.shape)
        outcomes = table[:, self._size :].reshape(steps, *task.outcome_shape)
        dtype = jax.dtypes.canonicalize_dtype(task.outcome_dtype)
        return History(designs.astype(self._kernel.dtype), outcomes.astype(dtype))

    def ask(self) -> np.ndarray:
        """The next design, in the model's units. Asking again gives the same one."""
        self._require_open()
        return self._position.report[:-1].reshape(self._task.design_space.shape).copy()

    def tell(self, outcome: Any, design: Any = None) -> None:
        """Records an outcome, and the `design` really used if it was not the one asked for.

        If either is refused, the experiment stays as it was.
        """
        self._require_open()
        task, size = self._task, self._size
        row = np.empty(size + len(task.outcome_columns))
        row[size:] = _numbers("outcome", outcome, task.outcome_shape)
        row[:size] = (
            self._position.report[:-1]
            if design is None
            else _numbers("design", design, task.design_space.shape)
        )
        previous = self._rows[-1] if self._rows else None
        if fault := row_fault(task, row, previous, check_design=design is not None):
            raise JidadError(f"Step {self.step}, {fault[0].name}: {fault[1]}.")
        carry, report = self._kernel.advance(self._position.carry, row.astype(self._kernel.dtype))
        report = np.asarray(report)
        if report[-1] and not self._strange:
            warn(
                f"By step {self.step}, this history is unlike anything that the simulator produced "
                "in training. Check its values and units; the designs and posterior may be wrong."
            )
        if self._record is not None:
            self._record(row)
        self._strange = self._strange or bool(report[-1])
        self._position = _Position(carry, report)
        self._rows.append(row)

    def posterior(self, *, correct: bool = True, draws: int | None = None) -> Posterior:
        """The posterior given the outcomes so far.

        Args:
            correct: whether to weight it by the likelihood, where the run has one.
            draws: how many weighted draws stand behind it.
        """
        return self._infer(self.history, correct=correct, draws=draws)

    def _require_open(self) -> None:
        if self.done:
            raise JidadError(
                f"The experiment is complete: all {self.horizon} steps are done. See "
                "posterior(), or train with a longer horizon."
            )


def _numbers(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        raise JidadError(f"The {name} must be real numbers; got {value!r}.")
    if array.shape != shape and not (array.size == 1 == np.prod(shape)):
        raise JidadError(f"The {name} must have shape {shape}; got {array.shape}.")
    return array.ravel()
