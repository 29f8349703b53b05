"""Turning equations into an ONNX graph, by running them on symbols that write down what is done to them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from attitude_gym.jit import Array


class Graph:
    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []
        self._known: dict[Any, Symbol] = {}

    def apply(self, operation: str, *operands: Any, **attributes: Any) -> "Symbol":
        """The result of an ONNX operation. One that was already made is used again."""
        inputs = [self._symbol(operand).name for operand in operands]
        key = (operation, *inputs, str(attributes))
        if key not in self._known:
            name = f"v{len(self.nodes)}"  # for the node too: older runtimes fail to fuse nameless ones
            self._known[key] = Symbol(self, name)
            self.nodes.append(helper.make_node(operation, inputs, [name], name, **attributes))
        return self._known[key]

    def _symbol(self, value: Any) -> "Symbol":
        if isinstance(value, Symbol):
            return value
        array = value if isinstance(value, np.ndarray) else np.array(value, np.float32)
        key = (array.dtype.str, array.shape, array.tobytes())
        if key not in self._known:
            self._known[key] = Symbol(self, f"c{len(self.constants)}")
            self.constants.append(numpy_helper.from_array(array, self._known[key].name))
        return self._known[key]

    def columns(self, name: str, count: int) -> Array:
        """A symbol for each column of an input."""
        whole = Symbol(self, name)
        return np.array(
            [self.apply("Gather", whole, np.array([k], np.int64), axis=1) for k in range(count)], object
        )

    def joined(self, columns: Any) -> "Symbol":
        """Plain numbers among them get a row for each env, as the first input column has."""
        rows = (one if isinstance(one, Symbol) else self._zero + float(one) for one in columns)
        return self.apply("Concat", *rows, axis=1)

    @property
    def _zero(self) -> Any:
        shape = self.apply("Shape", Symbol(self, self.nodes[0].output[0]))
        return self.apply("ConstantOfShape", shape)

    def output(self, symbol: "Symbol", name: str) -> None:
        self.nodes.append(helper.make_node("Identity", [symbol.name], [name]))


def _unary(operation: str) -> Any:
    return lambda self: self.graph.apply(operation, self)


def _binary(operation: str, reflected: bool = False) -> Any:
    def method(self: "Symbol", other: Any) -> Any:
        if isinstance(other, tuple):  # a Vec, which knows how to be scaled
            return NotImplemented
        if operation == "Mul" and isinstance(other, float) and other == 1.0:
            return self
        if isinstance(other, np.ndarray):
            other = other.astype(np.float32)
        return self.graph.apply(operation, *((other, self) if reflected else (self, other)))

    return method


class Symbol:
    """A tensor in a graph, which behaves like a float."""

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph, self.name = graph, name

    __add__ = __radd__ = _binary("Add")
    __mul__ = __rmul__ = _binary("Mul")
    __sub__, __rsub__ = _binary("Sub"), _binary("Sub", reflected=True)
    __truediv__, __rtruediv__ = _binary("Div"), _binary("Div", reflected=True)
    __lt__, __gt__, __ge__ = _binary("Less"), _binary("Greater"), _binary("GreaterOrEqual")
    __and__, __or__ = _binary("And"), _binary("Or")
    __neg__, __abs__ = _unary("Neg"), _unary("Abs")
    # NumPy's functions look for these.
    sqrt, arctan, sin, cos, exp, tanh = map(_unary, ("Sqrt", "Atan", "Sin", "Cos", "Exp", "Tanh"))

    def __bool__(self) -> bool:
        raise TypeError("a traced equation must branch through select, not through if")

    def select(self, yes: Any, no: Any) -> Any:
        if isinstance(yes, tuple):
            return type(yes)(*map(self.select, yes, no))
        return self.graph.apply("Where", self, yes, no)

    def mostly(self, usual: Any, otherwise: Callable[[], Any]) -> Any:
        return self.select(usual, otherwise())
