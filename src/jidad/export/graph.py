"""An ONNX graph under construction.

A live step is hundreds of operations on a few numbers each, so a runtime's time goes by the count
of nodes. Hence equal nodes are made once, unused ones are dropped, and a reshape waits until
something needs it.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import onnx

Shape = tuple[int, ...]

_OPSET, _IR_VERSION = 17, 8  # those of 2022, which runtimes on older lab computers can read
_SMALL = 64  # numbers in a constant that is not worth compressing


@dataclasses.dataclass(frozen=True)
class Tensor:
    """An array that depends on the inputs. It stands for `shape`, but ONNX holds it as `held`.

    Attributes:
        origin: the kind of node that makes it, and then that node's operands.
    """

    name: str
    dtype: np.dtype
    shape: Shape
    held: Shape
    origin: tuple[Any, ...] = dataclasses.field(default=(), compare=False, repr=False)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reshape(self, shape: Sequence[int]) -> "Tensor":
        return dataclasses.replace(self, shape=tuple(shape))

    def along(self, axes: Sequence[int]) -> tuple["Tensor", list[int]]:
        """This array in a shape that costs no node if possible, and where these axes lie in it."""
        ours, theirs = ([i for i, n in enumerate(s) if n > 1] for s in (self.shape, self.held))
        if [self.shape[i] for i in ours] != [self.held[i] for i in theirs]:
            return self, list(axes)
        return self.reshape(self.held), [theirs[ours.index(i)] for i in axes if i in ours]


Value = Tensor | np.ndarray


def narrow(dtype: Any) -> np.dtype:
    """One of the three types that every runtime has kernels for."""
    kind = np.dtype(dtype).kind
    return np.dtype(bool if kind == "b" else np.int32 if kind in "iu" else np.float32)


def indices(values: Any) -> np.ndarray:
    """Axes, shapes and positions, in the type that ONNX wants for them."""
    return np.asarray(values, np.int64)


class Graph:
    """Nodes and constants, each stored under what defines it.

    One that has an `outer` graph is a branch or the body of a loop, and may use its values.
    """

    def __init__(self, outer: "Graph | None" = None) -> None:
        self._inputs: list[Tensor] = []
        self._nodes: dict[Any, Any] = {}
        self._constants: dict[Any, Any] = outer._constants if outer else {}
        self._numbers: Iterator[int] = outer._numbers if outer else itertools.count()

    def input(self, name: str | None, shape: Shape, dtype: Any = np.float32) -> Tensor:
        self._inputs.append(Tensor(name or self._new_name(), np.dtype(dtype), shape, shape))
        return self._inputs[-1]

    def node(
        self, kind: str, operands: Sequence[Value], shape: Sequence[int], dtype: Any, **given: Any
    ) -> Tensor:
        """A node with one output, whose operands have the shapes that they stand for."""
        names = [self._name(operand) for operand in operands]
        key = (kind, *names, repr(given))
        if key not in self._nodes:
            self._nodes[key] = onnx.helper.make_node(kind, names, [self._new_name()], **given)
        name, held = self._nodes[key].output[0], tuple(shape)
        return Tensor(name, np.dtype(dtype), held, held, (kind, *operands))

    def control(
        self, kind: str, operands: Sequence[Value | None], likes: Sequence[Value], **graphs: Any
    ) -> list[Tensor]:
        """An `If` or a `Loop`, whose results have the shapes and types of `likes`."""
        names = ["" if operand is None else self._name(operand) for operand in operands]
        results = [Tensor(self._new_name(), like.dtype, like.shape, like.shape) for like in likes]
        node = onnx.helper.make_node(kind, names, [result.name for result in results], **graphs)
        self._nodes[node.output[0]] = node
        return results

    def nested(self, outputs: Sequence[Value]) -> Any:
        """This graph as a part of its outer one."""
        return self._with(self._new_name(), {self._new_name(): value for value in outputs})

    def each(self, kind: str, *operands: Value, dtype: Any = None, **given: Any) -> Tensor:
        """A node that works element by element, on operands that broadcast."""
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        large = [one for one in operands if isinstance(one, Tensor) and one.size > 1]
        alike = len({(one.shape, one.held) for one in large}) == 1 and large[0].shape == shape

        def fitted(operand: Value) -> Value:
            if isinstance(operand, Tensor):
                lined_up = _significant(operand.held) == _significant(operand.shape)
                return operand.reshape(operand.held) if alike or lined_up else operand
            compact = _compact(operand) if alike else operand
            if compact.size == 1:
                return compact.reshape(())
            return np.broadcast_to(operand, shape).reshape(large[0].held) if alike else operand

        ready = [fitted(operand) for operand in operands]
        held = np.broadcast_shapes(*(operand.shape for operand in ready))
        return self.node(kind, ready, held, dtype or operands[-1].dtype, **given).reshape(shape)

    def cast(self, value: Value, dtype: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.astype(dtype)
        if value.dtype == dtype:
            return value
        if value.origin[:1] == ("Cast",) and value.origin[1].dtype.kind == "b":
            return self.cast(value.origin[1].reshape(value.shape), dtype)
        return self.each("Cast", value, dtype=dtype, to=_code(dtype))

    def finish(self, name: str, outputs: Mapping[str, Value]) -> bytes:
        """The file, with only what these outputs need."""
        graph = self._with(name, {label: self.cast(x, np.float32) for label, x in outputs.items()})
        needed = set(_names_used(graph.node))
        graph.initializer.extend(one for one in self._constants.values() if one.name in needed)
        model = onnx.helper.make_model(
            graph,
            producer_name="jidad",
            ir_version=_IR_VERSION,
            opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        )
        onnx.checker.check_model(model, full_check=True)
        return model.SerializeToString()

    def _with(self, name: str, outputs: Mapping[str, Value]) -> Any:
        ends = [onnx.helper.make_node("Identity", [self._name(x)], [n]) for n, x in outputs.items()]
        needed, nodes = set(outputs), []
        for node in reversed([*self._nodes.values(), *ends]):
            if not needed.isdisjoint(node.output):
                node.name = f"make_{node.output[0]}"  # ONNX Runtime 1.19 cannot fuse nameless nodes
                nodes.append(node)
                needed.update(_names_used([node]))

        def port(label: str, value: Value) -> Any:
            return onnx.helper.make_tensor_value_info(label, _code(value.dtype), value.shape)

        inputs = [port(tensor.name, tensor) for tensor in self._inputs]
        return onnx.helper.make_graph(
            nodes[::-1], name, inputs, [port(*x) for x in outputs.items()]
        )

    def _new_name(self) -> str:
        return f"t{next(self._numbers)}"

    def _name(self, value: Value) -> str:
        if isinstance(value, Tensor):
            if value.held == value.shape:
                return value.name
            operands = value.reshape(value.held), indices(value.shape)
            return self.node("Reshape", operands, value.shape, value.dtype).name
        if value.size > _SMALL and (compact := _compact(value)).size < value.size:
            operands = compact, indices(value.shape)  # type: ignore[assignment]
            return self.node("Expand", operands, value.shape, value.dtype).name
        key = value.dtype.name, value.shape, value.tobytes()
        if key not in self._constants:
            self._constants[key] = onnx.numpy_helper.from_array(value, f"c{len(self._constants)}")
        return self._constants[key].name


def _names_used(nodes: Iterable[Any]) -> Iterator[str]:
    for node in nodes:
        yield from node.input
        for attribute in node.attribute:
            yield from _names_used(attribute.g.node)


def _compact(array: np.ndarray) -> np.ndarray:
    """The least array that broadcasts to this one."""
    for axis in range(array.ndim):
        if (array == (first := array.take([0], axis))).all():
            array = first
    return array


def _significant(shape: Shape) -> Shape:
    return _significant(shape[1:]) if shape[:1] == (1,) else shape


def _code(dtype: Any) -> int:
    return onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
