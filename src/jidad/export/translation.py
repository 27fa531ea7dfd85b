"""A JAX function as an ONNX file. It is traced, so no network is ever written down twice."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jidad.errors import JidadError
from jidad.export import operations
from jidad.export.graph import Graph, Shape, Tensor, narrow
from jidad.export.operations import RULES, Untranslatable

# Primitives that only wrap a function, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def translate(
    name: str, function: Callable[..., Mapping[str, Any]], inputs: Mapping[str, Shape]
) -> bytes:
    """The ONNX file of a function from float32 arrays to a dict of them.

    Args:
        name: what the graph is called, in the file and in messages.
        function: takes the inputs in order. Whatever it closes over becomes a constant.
        inputs: the name and shape of each.
    """
    labels: list[str] = []

    def flat(*arrays: Any) -> list[Any]:
        results = function(*arrays)
        labels.extend(results)
        return list(results.values())

    graph = Graph()
    with jax.enable_x64(False):
        shapes = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in inputs.values()]
        traced = jax.make_jaxpr(flat)(*shapes)
        try:
            results = _walk(graph, traced, [graph.input(*pair) for pair in inputs.items()])
        except Untranslatable as error:
            raise JidadError(
                f"Cannot export the {name}: it uses the JAX operation `{error}`, which has no "
                "translation to ONNX. Write that part with other operations, such as jnp.where, "
                "or use the run through jidad itself."
            ) from None
    return graph.finish(name, dict(zip(labels, results, strict=True)))


def _walk(graph: Graph, traced: Any, operands: Sequence[Any]) -> list[Any]:
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    values = dict(zip(jaxpr.constvars, map(_constant, constants), strict=True))
    values.update(zip(jaxpr.invars, operands, strict=True))

    def read(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            kind: Any = atom.aval
            return np.asarray(atom.val).astype(narrow(kind.dtype))
        return values[atom]

    for equation in jaxpr.eqns:
        results = _apply(graph, equation, [read(atom) for atom in equation.invars])
        results = results if isinstance(results, list | tuple) else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(graph: Graph, equation: Any, operands: list[Any]) -> Any:
    name, given = equation.primitive.name, equation.params
    if name == "jit" and _is_softplus(equation) and isinstance(operands[0], Tensor):
        return graph.each("Softplus", operands[0])
    if name in _CALLS:
        return _walk(graph, given[_CALLS[name]], operands)
    if not any(isinstance(operand, Tensor) for operand in operands):
        return _fold(equation, operands)
    if not any(result.aval.size for result in equation.outvars):
        return [np.zeros(one.aval.shape, narrow(one.aval.dtype)) for one in equation.outvars]
    if name == "while":
        return _loop(graph, equation, operands)
    if name == "cond" and len(given["branches"]) == 2 and any(map(_has_loop, given["branches"])):
        return _either(graph, equation, *operands)
    if name == "cond":  # every branch is computed, which costs little and needs no subgraph
        which, *rest = operands
        branches = [_walk(graph, branch, rest) for branch in given["branches"]]
        return [operations.select(graph, None, which, *row) for row in zip(*branches, strict=True)]
    if name == "scan":
        return _unrolled(graph, equation, operands)
    if name not in RULES:
        raise Untranslatable(name)
    return RULES[name](graph, equation, *operands)


def _loop(graph: Graph, equation: Any, operands: list[Any]) -> list[Tensor]:
    given, inner = equation.params, Graph(graph)
    first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
    tested, used, carry = operands[:first], operands[first:second], operands[second:]
    for kind in (np.int64, bool):  # ONNX passes the number of the turn, and whether to go on
        inner.input(None, (), kind)
    before = [inner.input(None, value.shape, value.dtype) for value in carry]
    after = _like(inner, _walk(inner, given["body_jaxpr"], [*used, *before]), before)
    body = inner.nested([*_walk(inner, given["cond_jaxpr"], [*tested, *after]), *after])
    (begins,) = _walk(graph, given["cond_jaxpr"], [*tested, *carry])
    return graph.control("Loop", [None, begins, *carry], carry, body=body)


def _either(graph: Graph, equation: Any, which: Any, *operands: Any) -> list[Tensor]:
    likes = [np.empty(one.aval.shape, narrow(one.aval.dtype)) for one in equation.outvars]

    def branch(index: int) -> Any:
        results = _walk(inner := Graph(graph), equation.params["branches"][index], operands)
        return inner.nested(_like(inner, results, likes))

    chosen = graph.cast(which, bool)
    return graph.control("If", [chosen], likes, else_branch=branch(0), then_branch=branch(1))


def _like(graph: Graph, values: Sequence[Any], likes: Sequence[Any]) -> list[Any]:
    return [graph.cast(value, like.dtype) for value, like in zip(values, likes, strict=True)]


def _has_loop(traced: Any) -> bool:
    equations = getattr(traced, "jaxpr", traced).eqns
    inner = (part for one in equations for part in core.jaxprs_in_params(one.params))
    return any(one.primitive.name == "while" for one in equations) or any(map(_has_loop, inner))


def _unrolled(graph: Graph, equation: Any, operands: list[Any]) -> list[Any]:
    """A scan, as one copy of its body for each turn."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    # What is scanned over has one axis more outside the body than inside.
    inputs, outputs = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((equation.invars, body.invars), (equation.outvars, body.outvars))
    )
    fixed, carry, rows = operands[: inputs - outputs], operands[inputs - outputs : inputs], {}
    for turn in range(length)[:: -1 if equation.params["reverse"] else 1]:
        row = [
            operations.sliced(graph, x, 0, turn, turn + 1).reshape(x.shape[1:])
            for x in operands[inputs:]
        ]
        results = _walk(graph, body, [*fixed, *carry, *row])
        carry, rows[turn] = results[:outputs], results[outputs:]
    columns = zip(*(rows[turn] for turn in range(length)), strict=True)
    return [*carry, *(operations.stacked(graph, column, 0) for column in columns)]


def _is_softplus(equation: Any) -> bool:
    """Whether a call is to JAX's own softplus, which is nine operations there and one in ONNX."""
    if equation.params["name"] != "softplus" or len(equation.invars) != 1:
        return False
    like = jax.ShapeDtypeStruct(equation.invars[0].aval.shape, jnp.float32)
    (own,) = jax.make_jaxpr(jax.nn.softplus)(like).eqns
    return str(own.params.get("jaxpr")) == str(equation.params["jaxpr"])


def _fold(equation: Any, operands: list[Any]) -> Any:
    """Works out now what does not depend on the inputs, whether ONNX could or not."""
    name, result = equation.primitive.name, equation.outvars[0].aval
    if name == "convert_element_type":  # the commonest by far, and JAX would compile each
        return operands[0].astype(narrow(result.dtype))
    if name == "broadcast_in_dim" and isinstance(operands[0], np.ndarray) and not operands[0].ndim:
        return np.broadcast_to(operands[0], result.shape)
    typed = [
        operand.astype(atom.aval.dtype) if isinstance(operand, np.ndarray) else operand
        for operand, atom in zip(operands, equation.invars, strict=True)
    ]
    return jax.tree.map(_constant, equation.primitive.bind(*typed, **equation.params))


def _constant(array: Any) -> Any:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array
    return np.asarray(array).astype(narrow(array.dtype))
