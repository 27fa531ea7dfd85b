"""The ONNX twin of each JAX primitive. A rule takes the graph, the equation and its operands."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jidad.export.graph import Graph, Tensor, Value, indices, narrow
from jidad.export.shortcuts import chosen, clipped, pieces, position, shortened

Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}

_DIRECT = {
    **{name: name.title() for name in ("add", "sub", "mul", "neg", "abs", "sign", "floor", "ceil")},
    **{name: name.title() for name in ("exp", "log", "sqrt", "erf", "sin", "cos", "tanh", "sinh")},
    **{name: name.title() for name in ("max", "min", "div")},
    "add_any": "Add",
}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "max": -np.inf, "min": np.inf}
_ON_TRUTHS = {"max": "Or", "min": "And"}
_COMPARISONS = {
    "eq": "Equal",
    "lt": "Less",
    "le": "LessOrEqual",
    "gt": "Greater",
    "ge": "GreaterOrEqual",
}
_REDUCTIONS = {"max": "Max", "min": "Min", "or": "Max", "and": "Min", "sum": "Sum", "prod": "Prod"}


class Untranslatable(Exception):
    """An operation that has no twin. The argument names it."""


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _number(value: float, like: Value) -> np.ndarray:
    return np.asarray(value, like.dtype)


@rule(*_DIRECT)
def _direct(graph: Graph, equation: Any, *operands: Value) -> Value:
    name = equation.primitive.name
    if operands[0].dtype == bool and name in _ON_TRUTHS:
        return graph.each(_ON_TRUTHS[name], *operands)
    # Scaling is written for any units, and often turns out to add 0 or to multiply by 1.
    if (neutral := _NEUTRAL.get(name)) is not None:
        for kept, other in [operands, operands[::-1]][: 1 + (name not in ("sub", "div"))]:
            idle = isinstance(other, np.ndarray) and (other == neutral).all()
            if idle and kept.shape == _shape(equation):
                return kept
    return shortened(graph, graph.each(_DIRECT[name], *operands))


@rule(*_COMPARISONS)
def _compare(graph: Graph, equation: Any, a: Value, b: Value) -> Value:
    a, b = (graph.cast(x, np.int32) if x.dtype == bool else x for x in (a, b))
    return graph.each(_COMPARISONS[equation.primitive.name], a, b, dtype=bool)


@rule("ne")
def _differ(graph: Graph, equation: Any, a: Value, b: Value) -> Value:
    if a is b and a.dtype.kind == "f":
        return graph.each("IsNaN", a, dtype=bool)
    return graph.each("Not", graph.each("Equal", a, b, dtype=bool))


@rule("and", "or", "xor", "not")
def _logic(graph: Graph, equation: Any, *operands: Value) -> Value:
    if operands[0].dtype != bool:
        raise Untranslatable(f"bitwise {equation.primitive.name}")
    return graph.each(equation.primitive.name.title(), *operands)


@rule("is_finite")
def _finite(graph: Graph, equation: Any, x: Value) -> Value:
    return graph.each("Less", graph.each("Abs", x), _number(np.inf, x), dtype=bool)


@rule("logistic")
def _logistic(graph: Graph, equation: Any, x: Value) -> Value:
    # ONNX Runtime's Sigmoid keeps few digits near 0, where designs next to a bound need them.
    falling = graph.each("Exp", graph.each("Neg", x))
    return graph.each("Reciprocal", graph.each("Add", falling, _number(1, x)))


@rule("asinh")
def _asinh(graph: Graph, equation: Any, x: Value) -> Value:
    return graph.each("Asinh", x)


@rule("rsqrt")
def _rsqrt(graph: Graph, equation: Any, x: Value) -> Value:
    return graph.each("Pow", x, _number(-0.5, x))


@rule("log1p")
def _log1p(graph: Graph, equation: Any, x: Value) -> Value:
    return _or_series(graph, x, graph.each("Log", graph.each("Add", x, _number(1, x))), -2, 3)


@rule("expm1")
def _expm1(graph: Graph, equation: Any, x: Value) -> Value:
    return _or_series(graph, x, graph.each("Sub", graph.each("Exp", x), _number(1, x)), 2, 6)


def _or_series(graph: Graph, x: Value, usual: Value, second: int, third: int) -> Value:
    """Near 0, where the `usual` form loses its digits: x + x**2 / second + x**3 / third."""
    series: Value = _number(1 / third, x)
    for term in (1 / second, 1):
        series = graph.each("Add", graph.each("Mul", series, x), _number(term, x))
    near = graph.each("Less", graph.each("Abs", x), _number(0.025, x), dtype=bool)
    return graph.each("Where", near, graph.each("Mul", series, x), usual)


@rule("pow")
def _power(graph: Graph, equation: Any, x: Value, y: Value) -> Value:
    return graph.each("Pow", x, graph.cast(y, x.dtype))


@rule("square", "integer_pow")
def _whole_power(graph: Graph, equation: Any, x: Value) -> Value:
    power = equation.params.get("y", 2)
    return graph.each("Mul", x, x) if power == 2 else graph.each("Pow", x, _number(power, x))


@rule("rem")
def _remainder(graph: Graph, equation: Any, x: Value, y: Value) -> Value:
    return graph.each("Mod", x, y, fmod=1)


@rule("round")
def _round(graph: Graph, equation: Any, x: Value) -> Value:
    if equation.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return graph.each("Round", x)
    size = graph.each("Floor", graph.each("Add", graph.each("Abs", x), _number(0.5, x)))
    return graph.each("Mul", graph.each("Sign", x), size)


@rule("clamp")
def _clamp(graph: Graph, equation: Any, low: Value, x: Value, high: Value) -> Value:
    return graph.each("Min", graph.each("Max", x, low), high)


@rule("select_n")
def select(graph: Graph, equation: Any, which: Value, *cases: Value) -> Value:
    """The case whose number is `which`, element by element."""
    dtype = cases[0].dtype
    if isinstance(which, np.ndarray) and (which == which.flat[0]).all():
        return cases[int(which.flat[0])]
    # ONNX Runtime cannot choose between truth values.
    result, *others = (graph.cast(case, np.int32) if dtype.kind == "b" else case for case in cases)
    for number, case in enumerate(others, 1):
        taken = which
        if which.dtype != bool:
            taken = graph.each("Equal", which, _number(number, which), dtype=bool)
        result = chosen(graph, taken, case, result)
    return graph.cast(result, dtype)


@rule("convert_element_type")
def _convert(graph: Graph, equation: Any, x: Value) -> Value:
    return graph.cast(x, narrow(equation.params["new_dtype"]))


@rule("stop_gradient", "copy", "copy_p", "name", "device_put")
def _same(graph: Graph, equation: Any, *operands: Value) -> list[Value]:
    return list(operands)


@rule("reshape", "squeeze", "expand_dims")
def _reshape(graph: Graph, equation: Any, x: Tensor) -> Value:
    if order := equation.params.get("dimensions") if equation.primitive.name == "reshape" else ():
        x = _transposed(graph, x, order)
    return x.reshape(_shape(equation))


@rule("transpose")
def _transpose(graph: Graph, equation: Any, x: Value) -> Value:
    return _transposed(graph, x, equation.params["permutation"])


def _transposed(graph: Graph, x: Value, order: Any) -> Any:
    order = [int(axis) for axis in order]
    if isinstance(x, np.ndarray):
        return x.transpose(order)
    shape, moved = [x.shape[i] for i in order], [i for i in order if x.shape[i] > 1]
    if moved == sorted(moved):
        return x.reshape(shape)
    return graph.node("Transpose", [x], shape, x.dtype, perm=order)


@rule("broadcast_in_dim")
def _broadcast(graph: Graph, equation: Any, x: Tensor) -> Value:
    shape = _shape(equation)
    sizes = dict(zip(equation.params["broadcast_dimensions"], x.shape, strict=True))
    x = x.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    return x if x.shape == shape else graph.node("Expand", [x, indices(shape)], shape, x.dtype)


@rule("tile")
def _tile(graph: Graph, equation: Any, x: Value) -> Value:
    return graph.node("Tile", [x, indices(equation.params["reps"])], _shape(equation), x.dtype)


@rule("concatenate")
def _concatenate(graph: Graph, equation: Any, *parts: Value) -> Value:
    return joined(graph, parts, equation.params["dimension"])


@rule("stack")
def _stack(graph: Graph, equation: Any, *parts: Value) -> Value:
    return stacked(graph, parts, equation.params["axis"])


def stacked(graph: Graph, parts: Any, axis: int) -> Value:
    shape = parts[0].shape
    return joined(graph, [part.reshape((*shape[:axis], 1, *shape[axis:])) for part in parts], axis)


def joined(graph: Graph, parts: Any, axis: int) -> Value:
    parts = [piece for part in parts if part.size for piece in pieces(part)]
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    if len(parts) == 1:
        return parts[0]
    tensors = [part for part in parts if isinstance(part, Tensor)]
    if len(shape) == 1 and 2 * sum(t.held == (1, t.size) for t in tensors) > len(tensors):
        rows = [part.reshape((1, part.size)) for part in parts]  # as most are held already
        return graph.node("Concat", rows, (1, *shape), parts[0].dtype, axis=1).reshape(shape)
    return graph.node("Concat", parts, shape, parts[0].dtype, axis=int(axis))


def sliced(graph: Graph, x: Value, axis: int, start: int, stop: int, step: int = 1) -> Any:
    if isinstance(x, np.ndarray):
        return x.take(range(start, stop, step), axis)
    shape = (*x.shape[:axis], len(range(start, stop, step)), *x.shape[axis + 1 :])
    if 0 in shape:
        return np.zeros(shape, x.dtype)
    if shape == x.shape:
        return x
    offset = 0
    for piece in pieces(x) if len(shape) == step == 1 else ():
        if piece is not x and offset <= start and stop <= offset + piece.size:
            return sliced(graph, piece, 0, start - offset, stop - offset)
        offset += piece.size
    x, (axis,) = x.along([axis])
    held = (*x.shape[:axis], len(range(start, stop, step)), *x.shape[axis + 1 :])
    limits = [indices([value]) for value in (start, stop, axis, step)]
    return graph.node("Slice", [x, *limits], held, x.dtype).reshape(shape)


@rule("slice")
def _slice(graph: Graph, equation: Any, x: Value) -> Value:
    given = equation.params
    steps = given["strides"] or [1] * len(x.shape)
    ranges = zip(given["start_indices"], given["limit_indices"], steps, strict=True)
    for axis, limits in enumerate(ranges):
        x = sliced(graph, x, axis, *limits)
    return x


@rule("split", "unstack")
def _split(graph: Graph, equation: Any, x: Value) -> list[Value]:
    axis = int(equation.params["axis"])
    ends = np.cumsum([0, *equation.params.get("sizes", [1] * x.shape[axis])]).tolist()
    return [
        sliced(graph, x, axis, start, stop).reshape(result.aval.shape)
        for start, stop, result in zip(ends, ends[1:], equation.outvars, strict=False)
    ]


@rule("rev")
def _reverse(graph: Graph, equation: Any, x: Value) -> Value:
    for axis in equation.params["dimensions"]:
        x = graph.node(
            "Gather", [x, indices(range(x.shape[axis]))[::-1]], x.shape, x.dtype, axis=axis
        )
    return x


@rule("pad")
def _pad(graph: Graph, equation: Any, x: Value, filler: Value) -> Value:
    before, after, between = zip(*equation.params["padding_config"], strict=True)
    if any(between):
        raise Untranslatable("pad, between elements")
    return graph.node("Pad", [x, indices(before + after), filler], _shape(equation), x.dtype)


@rule("dynamic_slice")
def _dynamic_slice(graph: Graph, equation: Any, x: Value, *starts: Value) -> Value:
    for axis, (start, size) in enumerate(zip(starts, _shape(equation), strict=True)):
        if size == x.shape[axis]:
            continue
        if size == 1:
            places = position(graph, start, x.shape[axis])
        else:  # JAX moves a slice that would overhang back inside its array
            first = clipped(graph, start, 0, x.shape[axis] - size)
            places = graph.each("Add", first, np.arange(size, dtype=np.int32))
        before, after = x.shape[:axis], x.shape[axis + 1 :]
        operands, held = (x, places.reshape(places.held)), (*before, *places.held, *after)
        x = graph.node("Gather", operands, held, x.dtype, axis=axis)
        x = x.reshape((*before, size, *after))
    return x


@rule("gather")
def _gather(graph: Graph, equation: Any, x: Value, starts: Value) -> Value:
    taken, given, shape = _gathered(graph, equation, x, starts), equation.params, _shape(equation)
    if given["mode"].name != "FILL_OR_DROP":
        return taken
    numbers = given["dimension_numbers"]
    last = [x.shape[axis] - given["slice_sizes"][axis] for axis in numbers.start_index_map]
    spread = [1 if axis in numbers.offset_dims else size for axis, size in enumerate(shape)]
    inside: Any = np.ones(spread, bool)
    for i, end in enumerate(last):
        start = sliced(graph, starts, len(starts.shape) - 1, i, i + 1).reshape(spread)
        if isinstance(start, np.ndarray):
            inside = inside & (start >= 0) & (start <= end)
        else:
            same = graph.each("Equal", start, clipped(graph, start, 0, end), dtype=bool)
            inside = graph.each("And", inside, same) if i else same
    if isinstance(inside, np.ndarray) and inside.all():
        return taken
    return select(graph, None, inside, np.asarray(given["fill_value"]).astype(x.dtype), taken)


def _gathered(graph: Graph, equation: Any, x: Value, starts: Value) -> Value:
    """JAX says which elements it would take from starts of 0; other starts add an offset."""
    given, shape = equation.params, _shape(equation)
    numbered = np.arange(x.size, dtype=np.int32).reshape(x.shape)
    fixed = starts if isinstance(starts, np.ndarray) else np.zeros(starts.shape, np.int32)
    places: Any = np.asarray(equation.primitive.bind(numbered, fixed, **given | {"fill_value": 0}))
    if isinstance(starts, Tensor):
        numbers = given["dimension_numbers"]
        spread = [1 if axis in numbers.offset_dims else size for axis, size in enumerate(shape)]
        for i, axis in enumerate(numbers.start_index_map):
            start = sliced(graph, starts, len(starts.shape) - 1, i, i + 1).reshape(spread)
            start = clipped(graph, start, 0, x.shape[axis] - given["slice_sizes"][axis])
            stride = _number(math.prod(x.shape[axis + 1 :]), start)
            places = graph.each("Add", places, graph.each("Mul", start, stride))
    elif np.array_equal(np.ravel(places), numbered.ravel()):
        return x.reshape(shape)
    return graph.node("Gather", [x.reshape((x.size,)), places], shape, x.dtype)


@rule(*(f"reduce_{name}" for name in _REDUCTIONS))
def _reduce(graph: Graph, equation: Any, x: Tensor) -> Value:
    if x.size == math.prod(shape := _shape(equation)):
        return x.reshape(shape)
    kind = "Reduce" + _REDUCTIONS[equation.primitive.name.removeprefix("reduce_")]
    numbers = graph.cast(x, np.float32) if x.dtype == bool else x
    numbers, axes = numbers.along([int(axis) for axis in equation.params["axes"]])
    held = [1 if axis in axes else size for axis, size in enumerate(numbers.shape)]
    if kind == "ReduceSum":  # ONNX takes the axes of this one alone as an operand
        total = graph.node(kind, [numbers, indices(axes)], held, numbers.dtype)
    else:
        total = graph.node(kind, [numbers], held, numbers.dtype, axes=axes)
    if kind in ("ReduceMax", "ReduceMin") and x.dtype.kind == "f":
        # These pass over NaN. A sum does not, and one of sizes has no infinities that cancel.
        sizes = graph.node("ReduceL1", [numbers], held, x.dtype, axes=axes)
        total = graph.each("Where", graph.each("IsNaN", sizes, dtype=bool), sizes, total)
    return graph.cast(total, x.dtype).reshape(shape)


@rule("argmax", "argmin")
def _best(graph: Graph, equation: Any, x: Value) -> Value:
    kind, (axis,) = "Arg" + equation.primitive.name[3:].title(), equation.params["axes"]
    shape, along = _shape(equation), {"axis": int(axis), "keepdims": 0}

    def first(kind: str, x: Value) -> Value:
        return graph.cast(graph.node(kind, [x], shape, np.int64, **along), np.int32)

    if x.dtype.kind != "f":
        return first(kind, graph.cast(x, np.int32))
    # In JAX the first NaN wins.
    marks = graph.cast(graph.each("IsNaN", x, dtype=bool), np.int32)
    has_any = graph.node("ReduceMax", [marks], shape, np.int32, axes=[int(axis)], keepdims=0)
    return graph.each("Where", graph.cast(has_any, bool), first("ArgMax", marks), first(kind, x))


@rule("cumsum")
def _cumulative(graph: Graph, equation: Any, x: Value) -> Value:
    operands, reverse = [x, indices(equation.params["axis"])], int(equation.params["reverse"])
    return graph.node("CumSum", operands, x.shape, x.dtype, reverse=reverse)


@rule("dot_general")
def _dot(graph: Graph, equation: Any, a: Value, b: Value) -> Value:
    (a_summed, b_summed), (a_batch, b_batch) = equation.params["dimension_numbers"]
    dtype = narrow(equation.outvars[0].aval.dtype)

    def matrices(x: Value, batch: Any, summed: Any, summed_last: bool) -> Value:
        free = [axis for axis in range(len(x.shape)) if axis not in (*batch, *summed)]
        groups = [batch] * bool(batch) + ([free, summed] if summed_last else [summed, free])
        ordered = _transposed(graph, graph.cast(x, dtype), [i for group in groups for i in group])
        return ordered.reshape([math.prod(x.shape[i] for i in group) for group in groups])

    a, b = matrices(a, a_batch, a_summed, True), matrices(b, b_batch, b_summed, False)
    product = graph.node("MatMul", [a, b], (*a.shape[:-1], b.shape[-1]), dtype)
    return product.reshape(_shape(equation))
