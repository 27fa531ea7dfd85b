"""Rewrites a function of small arrays as one of scalars, so that `vmap` makes it fast.

Under `vmap`, a sum over an axis of size 2 becomes a reduction that XLA's CPU backend neither
fuses nor vectorises. With every small array taken apart, the batch axes are the only ones left,
and the whole function fuses into one loop. Whatever is not recognised runs unchanged.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

Substitutes = Mapping[str, Callable[..., Any]]  # functions, by the name of a primitive

_LARGEST = 64  # elements in an array; a function with a larger one is left alone
_LONGEST = 4000  # scalar operations, beyond which compiling would take longer than running

ELEMENTWISE = frozenset(
    "abs add add_any and atan2 convert_element_type cos div eq erf erfc exp expm1 ge gt "  # noqa: SIM905
    "integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rsqrt "
    "select_n sign sin sqrt square stop_gradient sub tanh".split()
)
_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": operator.add,
    "reduce_prod": operator.mul,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
}


def unrolled(
    function: Callable[..., Any], substitutes: Substitutes | None = None
) -> Callable[..., Any]:
    """A function with the same values and gradients, and no small axes inside.

    Any `substitutes` stand in for elementwise primitives on 32-bit floats.
    """

    def wrapped(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        sizes = [math.prod(v.aval.shape) for eqn in closed.eqns for v in eqn.outvars]
        if max(sizes, default=0) > _LARGEST or sum(sizes) > _LONGEST:
            return function(*args)
        results = _interpret(closed, list(map(_apart, jax.tree.leaves(args))), substitutes or {})
        leaves = map(_together, results, jax.tree.leaves(shapes))
        return jax.tree.unflatten(jax.tree.structure(shapes), list(leaves))

    return wrapped


def _interpret(closed: Any, inputs: Sequence[Any], substitutes: Substitutes) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update(zip(jaxpr.constvars, map(_apart, closed.consts), strict=True))

    def read(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return _apart(jnp.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return values[atom]

    for eqn in jaxpr.eqns:
        results = _apply(eqn, list(map(read, eqn.invars)), substitutes)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: Any, inputs: list[Any], substitutes: Substitutes) -> list[Any]:
    name, params = eqn.primitive.name, eqn.params
    if name in ("jit", "pjit"):
        return _interpret(params["jaxpr"], inputs, substitutes)
    if eqn.outvars and all(isinstance(x, np.ndarray) and x.size for x in inputs):
        shape = eqn.outvars[0].aval.shape
        if name in ELEMENTWISE:
            operands = [np.broadcast_to(x, shape).flat for x in inputs]
            operation = _operation(eqn, substitutes)
            return [array_of([operation(*row) for row in zip(*operands, strict=True)], shape)]
        if name in _REDUCTIONS:
            axes = params["axes"]
            groups = np.moveaxis(inputs[0], axes, range(len(axes))).reshape(-1, math.prod(shape))
            return [array_of([functools.reduce(_REDUCTIONS[name], g) for g in groups.T], shape)]
        if (moved := rearranged(name, params, inputs, shape)) is not None:
            return moved
    # Evaluating a jaxpr of this one equation keeps any custom derivative that it has.
    used = [(v, x) for v, x in zip(eqn.invars, inputs, strict=True) if isinstance(v, core.Var)]
    whole = {v: _together(x, v.aval) for v, x in used}
    single = jax.make_jaxpr(lambda *xs: xs)(*whole.values())
    jaxpr = single.jaxpr.replace(invars=list(whole), outvars=eqn.outvars, eqns=[eqn])
    return [_apart(x) for x in jax.core.eval_jaxpr(jaxpr, [], *whole.values())]


def _operation(eqn: Any, substitutes: Substitutes) -> Callable[..., Any]:
    single = all(atom.aval.dtype == np.float32 for atom in eqn.invars)
    constant = isinstance(eqn.invars[-1], core.Literal)  # as in x ** 2.0, which XLA simplifies
    if eqn.primitive.name in substitutes and single and not constant:
        return substitutes[eqn.primitive.name]
    return functools.partial(eqn.primitive.bind, **eqn.params)


def rearranged(
    name: str, params: dict[str, Any], inputs: list[np.ndarray], shape: tuple[int, ...]
) -> list[np.ndarray] | None:
    """Operations that only move elements about, which NumPy can do to arrays of tracers."""
    match name:
        case "squeeze" | "reshape" if name == "squeeze" or params["dimensions"] is None:
            return [inputs[0].reshape(shape)]
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], inputs[0].shape, strict=True))
            expanded = inputs[0].reshape([sizes.get(axis, 1) for axis in range(len(shape))])
            return [np.broadcast_to(expanded, shape)]
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            slices: Any = map(slice, params["start_indices"], params["limit_indices"], strides)
            return [inputs[0][(*slices, ...)]]
        case "transpose":
            return [inputs[0].transpose(params["permutation"])]
        case "concatenate":
            return [np.concatenate(inputs, params["dimension"])]
        case "unstack":
            moved = np.moveaxis(inputs[0], params["axis"], 0)
            return [moved[i, ...] for i in range(len(moved))]
    return None


def _apart(value: Any) -> Any:
    """A NumPy array of scalar tracers; or, for what is too large, the JAX array itself."""
    value = jnp.asarray(value)
    if value.size > _LARGEST or not value.size:
        return value
    return array_of([value[i] if i else value for i in np.ndindex(value.shape)], value.shape)


def _together(value: Any, like: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if not value.size:
        return jnp.zeros(like.shape, like.dtype)
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value.item()


def array_of(scalars: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(len(scalars), object)
    for i, scalar in enumerate(scalars):
        array[i] = scalar
    return array.reshape(shape)
