"""A digest of what a traced function computes, with all its constants, however deeply nested.

A jaxpr's text will not do: it leaves out arrays, and shows the addresses of functions.
"""

import hashlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_CALLBACKS = {"pure_callback", "io_callback"}


class Fingerprint(NamedTuple):
    """What a trace shows of a function.

    Attributes:
        digest: equal for traces that compute the same.
        opaque: whether it calls back into Python, where a change would not show.
    """

    digest: str
    opaque: bool


def fingerprint(jaxpr: Any, *more: object) -> Fingerprint:
    """The fingerprint of a result of `jax.make_jaxpr`, and of any `more` that describes it."""
    words = [*_words(jaxpr), *map(repr, more)]
    digest = hashlib.sha256("\n".join(words).encode()).hexdigest()
    return Fingerprint(digest, not _CALLBACKS.isdisjoint(words))


def _words(value: Any) -> Iterator[str]:
    if hasattr(value, "eqns"):
        yield from _program(value)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _words(item)
    elif isinstance(value, np.ndarray | jax.Array):
        yield _contents(value)
    elif not callable(value):
        yield re.sub(r"0x[0-9a-f]+", "", repr(value))


def _program(closed: Any) -> Iterator[str]:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[int, int]()

    def name(atom: Any) -> str:
        if hasattr(atom, "val"):  # a literal
            return _contents(atom.val)
        return f"{numbers.setdefault(id(atom), len(numbers))}:{atom.aval}"

    yield from map(_contents, getattr(closed, "consts", ()))
    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(name, [*equation.invars, *equation.outvars])
        yield from _words(sorted(equation.params.items()))
    yield from map(name, jaxpr.outvars)


def _contents(value: Any) -> str:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype.str}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
