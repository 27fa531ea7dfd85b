"""Timing a function."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def timed(function: Callable[[], Any], repeats: int = 1) -> dict[str, float]:
    """The mean duration in seconds, with its standard error if there are repeats."""
    return side_by_side({"": function}, repeats)[""]


def side_by_side(
    functions: dict[str, Callable[[], Any]], repeats: int
) -> dict[str, dict[str, float]]:
    """`timed` for several functions, which take turns so that they share the machine's moods."""
    durations: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(repeats):
        for name, function in functions.items():
            began = time.perf_counter()
            jax.block_until_ready(function())
            durations[name].append(time.perf_counter() - began)
    return {name: summary(values) for name, values in durations.items()}


def summary(durations: Any) -> dict[str, float]:
    count = len(durations)
    error = {"se": float(np.std(durations, ddof=1) / np.sqrt(count))} if count > 1 else {}
    return {"seconds": float(np.mean(durations)), **error}
