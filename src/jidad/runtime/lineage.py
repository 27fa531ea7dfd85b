"""Which random bits each element of a sampler's result is made from, read off its jaxpr.

Results that share no bits are independent, whatever is done to them. No test of draws can show
that. Whatever is not recognised here is taken to mix all its inputs, so the only possible error is
to miss an independence.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jidad.runtime.unrolling import ELEMENTWISE, array_of, rearranged

# An element's sources are paths from the sampler's key: through splits, and then to one word of
# bits. A path that ends in `...` stands for everything that can be drawn from a key.
Sources = frozenset[tuple[Any, ...]]

_ALSO_ELEMENTWISE = {"bitcast_convert_type", "clamp", "erf_inv", "nextafter", "shift_right_logical"}


def sources(sample: Callable[[Any], Any]) -> Any:
    """The result of `sample(key)`, with the `Sources` of each element in place of its value."""
    closed, shapes = jax.make_jaxpr(sample, return_shape=True)(jax.eval_shape(jax.random.key, 0))
    results = _interpret(closed.jaxpr, [_filled(frozenset({()}), ())])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def overlap(first: Sequence[Sources], second: Sequence[Sources]) -> bool:
    """Whether two groups of elements may share a random bit."""
    ours, theirs = (
        {tuple(part for part in path if part is not ...) for one in group for path in one}
        for group in (first, second)
    )
    pairs = (ours, theirs), (theirs, ours)
    return any(path[:n] in b for a, b in pairs for path in a for n in range(len(path) + 1))


def _interpret(jaxpr: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    values = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> np.ndarray:
        drawn = isinstance(atom, core.Var) and atom in values
        return values[atom] if drawn else _filled(frozenset(), atom.aval.shape)

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    name, shapes = eqn.primitive.name, [result.aval.shape for result in eqn.outvars]
    if name in ("jit", "pjit", "custom_jvp_call"):
        closed = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
        return _interpret(getattr(closed, "jaxpr", closed), inputs)
    if name in ("random_split", "random_bits"):
        count = int(np.prod(eqn.params["shape"]))
        # Only the default generator draws each word of bits apart from the others.
        apart = jax.config.values["jax_threefry_partitionable"]
        steps = [i if name == "random_split" else ("word", i * apart) for i in range(count)]
        return [array_of([_on(key, step) for key in inputs[0].flat for step in steps], shapes[0])]
    if name == "random_fold_in" and isinstance(data := eqn.invars[1], core.Literal):
        # Folding in n gives the same key as splitting does in place n.
        return [array_of([_on(key, int(data.val)) for key in inputs[0].flat], shapes[0])]
    aligned = shapes and all(x.shape in ((), shapes[0]) or x.ndim == len(shapes[0]) for x in inputs)
    if (name in ELEMENTWISE or name in _ALSO_ELEMENTWISE) and aligned:
        rows = zip(*(np.broadcast_to(x, shapes[0]).flat for x in inputs), strict=True)
        return [array_of([frozenset().union(*row) for row in rows], shapes[0])]
    if shapes and (moved := rearranged(name, eqn.params, inputs, shapes[0])) is not None:
        return moved
    mixed = _on(frozenset().union(*(one for x in inputs for one in x.flat)), ...)
    return [_filled(mixed, shape) for shape in shapes]


def _on(key: Sources, step: Any) -> Sources:
    return frozenset(path if path[-1:] == (...,) else (*path, step) for path in key)


def _filled(value: Sources, shape: tuple[int, ...]) -> np.ndarray:
    return array_of([value] * int(np.prod(shape)), shape)
