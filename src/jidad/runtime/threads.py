"""Sharing work between cores: a row at a time, a part on each, or compiling on a spare one."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jidad.runtime.compiling import Jitted, runs_on_threads

_COMPILER = ThreadPoolExecutor(1, "jidad-compiler")


def in_background(compilation: Callable[[], Any]) -> Future[Any]:
    """Compiles a program that has been lowered. Whoever asks JAX for the same one waits for it.

    Tracing holds Python's lock and compiling does not. JAX's settings are per thread, so all
    tracing must stay in the caller's.
    """
    return _COMPILER.submit(compilation)


def one_at_a_time(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls a function, which `vmap` then maps over its rows in a loop. It has no gradient.

    Each row's work stays in the cache, and memory does not grow with the number of rows.
    """
    return jax.custom_batching.sequential_vmap(function)(*jax.lax.stop_gradient(arguments))


def in_parts(function: Jitted, parts: Sequence[tuple[Any, ...]]) -> list[Any]:
    """The results for each tuple of arguments, on the host. None of those may be static."""
    import joblib  # late, since a live experiment does without it

    # Settings such as 64-bit mode belong to this thread, so the others only run the program.
    parts = jax.device_put(list(parts))
    compiled = function.lower(*parts[0]).compile()
    with ThreadPoolExecutor(joblib.cpu_count() if runs_on_threads(compiled) else 1) as threads:
        return list(threads.map(lambda part: jax.device_get(compiled(*part)), parts))
