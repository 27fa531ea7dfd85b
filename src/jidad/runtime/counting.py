"""How much work a function is, from its trace. Unlike a timing, this is the same on any machine."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

_TRIPS = 30  # of a loop whose end is not known beforehand
_HASH = 20  # operations for a random number


def operations(function: Callable[..., Any], *arguments: Any) -> float:
    """Roughly how many numbers it computes."""
    return _count(jax.make_jaxpr(function)(*arguments).jaxpr)


def _count(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inner = sum(map(_count, core.jaxprs_in_params(equation.params)))
        own = sum(math.prod(result.aval.shape) for result in equation.outvars)
        trips = _TRIPS if name == "while" else equation.params.get("length", 1)
        total += trips * inner or own * (_HASH if name.startswith("random_") else 1)
    return total
