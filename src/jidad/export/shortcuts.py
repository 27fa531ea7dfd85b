"""Runs of nodes that one node can do. A runtime spends longer starting a node than computing it.

They save about a fifth of a decision's nodes, and of its time.
"""

from typing import Any

import numpy as np

from jidad.export.graph import Graph, Tensor, Value


def shortened(graph: Graph, value: Tensor) -> Tensor:
    """The same value from fewer nodes, if it ends a run that is known here."""
    x, high = _with_number(value, "Min")
    x, low = _with_number(x, "Max")
    if x is not None:
        return clipped(graph, x, low, high).reshape(value.shape)

    # The networks' sigmoid is 0.5 + 0.5 tanh(0.5 x). ONNX Runtime goes on to fuse a SiLU.
    x, offset = _with_number(value, "Add")
    x, factor = _with_number(x, "Mul")
    x, slope = _with_number(next(iter(_operands(x, "Tanh")), None), "Mul")
    if x is not None and offset == factor == slope == 0.5:
        return graph.each("Sigmoid", x).reshape(value.shape)
    return value


def clipped(graph: Graph, x: Value, low: Any, high: Any) -> Tensor:
    return graph.each("Clip", x, np.asarray(low, x.dtype), np.asarray(high, x.dtype))


def chosen(graph: Graph, which: Value, if_so: Value, if_not: Value) -> Tensor:
    """`Where`, in one form whichever way round its test was put, so that both share a node."""
    for opposite in _operands(which, "Not"):
        return graph.each("Where", opposite.reshape(which.shape), if_not, if_so)
    return graph.each("Where", which, if_so, if_not)


def pieces(value: Value) -> list[Value]:
    """The vectors that this one was joined from; or else just itself."""
    joined = isinstance(value, Tensor) and value.held in (value.shape, (1, *value.shape))
    parts = _operands(value, "Concat") if joined and len(value.shape) == 1 else ()
    return [part.reshape((part.size,)) for part in parts] or [value]


def position(graph: Graph, index: Value, length: int) -> Tensor:
    """An index as JAX would use it, for `Gather`, which itself counts one below 0 from the end."""
    if len(operands := _operands(index, "Where")) == 3:
        (tested, zero), (moved, shift) = map(_with_number, operands[:2], ("Less", "Add"))
        bare = operands[2]
        if zero == 0 and shift == length and tested is not None and tested == moved == bare:
            return clipped(graph, bare, -length, length - 1)
    return clipped(graph, index, 0, length - 1)


def _operands(value: Value | None, kind: str) -> tuple[Any, ...]:
    return value.origin[1:] if isinstance(value, Tensor) and value.origin[:1] == (kind,) else ()


def _with_number(value: Value | None, kind: str) -> tuple[Tensor | None, Any]:
    """The two operands of a node of this kind, if one is a tensor and the other a number."""
    pair = _operands(value, kind)
    for tensor, number in [pair, pair[::-1]][: len(pair) and 1 + (kind != "Less")]:
        if isinstance(tensor, Tensor) and isinstance(number, np.ndarray) and not number.ndim:
            return tensor, number
    return None, None
