"""What an equation sees in lanes: records with named fields, small arrays, and loops."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from attitude_gym.lanes.layout import INDEX, Cells, ReadAhead
from attitude_gym.lanes.numbers import Lanes, vector_of

_LONGEST_UNROLLED = 4


@dataclass
class Trace:
    """The equation that is being written down. Numba compiles one function at a time."""

    builder: ir.IRBuilder
    before_all: ir.IRBuilder
    cells: list[Cells] = field(default_factory=list)
    ahead: list[ReadAhead] = field(default_factory=list)
    open_loops: int = 0

    def new_cells(self, size: int) -> Cells:
        self.cells.append(Cells(self.builder, size, self.before_all))
        return self.cells[-1]


TRACES: list[Trace] = []


class _Counter:
    """A whole number that is known only when the code runs."""

    def __init__(self, code: ir.Value) -> None:
        self.code = code

    def __add__(self, other: Any) -> "_Counter":
        return _Counter(TRACES[-1].builder.add(self.code, _code_of(other)))

    def __mul__(self, other: int) -> "_Counter":
        return _Counter(TRACES[-1].builder.mul(self.code, _code_of(other)))

    __radd__, __rmul__ = __add__, __mul__


def _code_of(position: Any) -> ir.Value:
    return position.code if isinstance(position, _Counter) else INDEX(int(position))


def each(stop: Any, start: Any = 0) -> Iterator[Any]:
    """`range(start, stop)`, as a real loop in lanes if it is long or if its ends are known only when it runs.

    Its body runs once, when it is traced, so it may hand values on only through records and `scratch`.
    """
    if not TRACES or (isinstance(stop, int) and isinstance(start, int) and stop - start <= _LONGEST_UNROLLED):
        yield from range(start, int(stop))
        return
    trace = TRACES[-1]
    if isinstance(stop, Lanes):  # one of the constants, so the same in every lane
        stop = _Counter(trace.builder.fptosi(trace.builder.extract_element(stop.code, INDEX(0)), INDEX))
    trace.open_loops += 1
    with cgutils.for_range(trace.builder, _code_of(stop), _code_of(start)) as loop:
        for ahead in trace.ahead if trace.open_loops == 1 else ():
            ahead.go_on()
        yield _Counter(loop.index)
    trace.open_loops -= 1


def if_any(holds: Any) -> Iterator[Any]:
    """A loop that runs once if this holds in some lane. The others go through it too, so it must `select`."""
    if not TRACES:
        return each(bool(holds))
    return each(_Counter(TRACES[-1].builder.zext(holds.in_some_lane(), INDEX)))


def scratch(*shape: int) -> Any:
    """An array that an equation must fill before it reads it."""
    if not TRACES:
        return np.zeros(shape, object)
    size = math.prod(shape)
    return View(TRACES[-1].new_cells(size), 0, shape, types.float64, range(size))


def total(count: int, term: Callable[[Any], Any]) -> Any:
    """Σ term(k) over `each(count)`."""
    running = scratch(1)
    running[0] = 0.0
    for k in each(count):
        running[0] = running[0] + term(k)
    return running[0]


def _size_of(kind: Any) -> int:
    return int(kind.size) // 8 if isinstance(kind, types.Record) else 1


class View:
    """An array of numbers or records. With no shape it is one of them, which `get` and `set` reach."""

    def __init__(self, cells: Any, start: Any, shape: tuple[int, ...], kind: Any, span: range) -> None:
        self.cells, self.start, self.shape, self.kind = cells, start, shape, kind
        if not isinstance(start, _Counter):
            span = range(start, start + math.prod(shape) * _size_of(kind))
        self.span = span

    def __len__(self) -> int:
        return self.shape[0]

    def _part(self, index: Any) -> "View":
        part = self
        for k in index if isinstance(index, tuple) else (index,):
            if not isinstance(k, _Counter) and not 0 <= k < len(part):
                raise IndexError(k)
            start = part.start + k * (math.prod(part.shape[1:]) * _size_of(part.kind))
            part = View(part.cells, start, part.shape[1:], part.kind, part.span)
        return part

    def __getitem__(self, index: Any) -> Any:
        return self._part(index).get()

    def __setitem__(self, index: Any, value: Any) -> None:
        self._part(index).set(value)

    def get(self) -> Any:
        if self.shape:
            return self
        if isinstance(self.kind, types.Record):
            return _Record(self)
        return Lanes(TRACES[-1].builder, self.cells.read(_code_of(self.start), self.span))

    def set(self, value: Any) -> None:
        self.cells.write(_code_of(self.start), self.span, vector_of(value), not TRACES[-1].open_loops)

    def field(self, name: str) -> "View":
        if name not in self.kind.fields:
            raise AttributeError(name)
        kind, start = self.kind.typeof(name), self.start + self.kind.offset(name) // 8
        if isinstance(kind, types.NestedArray):
            return View(self.cells, start, kind.shape, kind.dtype, self.span)
        return View(self.cells, start, (), kind, self.span)


class _Record:
    _view: View

    def __init__(self, view: View) -> None:
        self.__dict__["_view"] = view

    def __getattr__(self, name: str) -> Any:
        return self._view.field(name).get()

    def __setattr__(self, name: str, value: Any) -> None:
        self._view.field(name).set(value)
