"""Compiler options for single programs. They change no global setting.

An option that XLA does not know is fatal. So they are passed on the CPU alone, and only those that
this version of XLA accepts.
"""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

# On a CPU that has them, 512-bit vectors save a tenth of a step and a quarter of an evaluation.
WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}

# A small batch's loops are over before a second thread has woken, so splitting them loses time.
UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_SMALL_BATCH = 256

# For a long-running program of which each core runs its own copy.
_OPTIMISED = {"xla_backend_optimization_level": 2, "xla_cpu_use_fusion_emitters": True}
ONE_CORE = WIDE_VECTORS | UNSPLIT | _OPTIMISED

# XLA hands sums to its matrix library too. In jaxlib 0.10.2, that gets the sum of a thin product
# wrong beyond 32,768 rows (https://github.com/jax-ml/jax/issues/39103), and takes ten times as long
# over attention's short sums as XLA's own loops do. So every program here has this option.
_OWN_SUMS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}

# XLA's newer emitters send every fused loop through MLIR and then LLVM as a module of its own. The
# older ones, with one module for the program, compile it in about a third of the time.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_ONE_MODULE = _OLDER_EMITTERS | {"xla_cpu_parallel_codegen_split_count": 1}
_QUICK_STEP = _OLDER_EMITTERS | {"xla_backend_optimization_level": 1}  # 2 runs a step no faster

# For programs that run once, on little data.
QUICK_TO_COMPILE: dict[str, Any] = {"xla_backend_optimization_level": 0}
LEAST_EFFORT: dict[str, Any] = QUICK_TO_COMPILE | _ONE_MODULE

# For one that runs a simulator, which may be slow, and would be slower still if not optimised.
LOW_EFFORT: dict[str, Any] = {"xla_backend_optimization_level": 1} | _ONE_MODULE


def step_options(batch: int, *, quick: bool = False) -> dict[str, Any]:
    """The options for a training step on `batch` histories; if `quick`, to compile it quickly."""
    options = WIDE_VECTORS | (UNSPLIT if batch <= _SMALL_BATCH else {})
    return accepted(options | _OWN_SUMS | (_QUICK_STEP if quick else {}))


def runs_on_threads(compiled: Any) -> bool:
    """Whether several threads may run a compiled program at once.

    A call out of XLA forbids it. LAPACK's routines wait for the pool of threads that they run on,
    and hang if all its threads do so; and a user's callback may not be safe.
    """
    return not re.search(r'custom_call_target="(lapack|\w*callback)', compiled.as_text() or "")


def accepted(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `options` that XLA accepts for the CPU, and none if programs run elsewhere."""
    if not _on_cpu():
        return {}
    return {name: value for name, value in options.items() if _accepts(name, value)}


def jit(
    function: Callable[..., Any], *, options: Mapping[str, Any] | None = None, **jit_arguments: Any
) -> "Jitted":
    """`jax.jit` with the `accepted` options. No backend starts until the first use."""
    return Jitted(function, {**_OWN_SUMS, **(options or {})}, jit_arguments)


class Jitted:
    """What `jit` returns: it can be called, traced and lowered as the result of `jax.jit` can."""

    def __init__(
        self, function: Callable[..., Any], options: Mapping[str, Any], arguments: dict[str, Any]
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self._make = functools.partial(jax.jit, function, **arguments)
        self._options, self._made = options, dict[bool, Any]()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.resolved()(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.resolved(), name)

    def resolved(self) -> Any:
        """The result of `jax.jit` for here and now. Inside another program it has no options."""
        wanted = _on_cpu() and not _is_tracing()  # `jax.default_device` can change between calls
        if wanted not in self._made:
            options = accepted(self._options) if wanted else None
            self._made[wanted] = self._make(compiler_options=options or None)
        return self._made[wanted]


def _is_tracing() -> bool:
    return get_opaque_trace_state() != _untraced()


@functools.cache
def _untraced() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def _on_cpu() -> bool:
    config: Any = jax.config
    device = config.jax_default_device  # a device, the name of a platform, or None
    return jax.default_backend() == "cpu" and getattr(device, "platform", device) in (None, "cpu")


@functools.cache
def _accepts(name: str, value: Any) -> bool:
    # Lowering does not look at the options, so the probe has to be compiled.
    probe = jax.jit(lambda x: x).lower(np.float32(0))
    try:
        probe.compile({name: value})
    except (RuntimeError, ValueError, TypeError):
        return False
    return True
