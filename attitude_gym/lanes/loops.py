"""Compiling an equation for one env into a loop over many.

The equation takes the constants, and then one row of each array: a record of float64 fields, a row of
numbers or, from a flat array, a row of one. It runs once, as plain Python, to be written down as vector
code. So it branches on values only through `select`, while its `if`s and `for`s over sizes cost nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from attitude_gym.jit import Array, kernel_for
from attitude_gym.lanes.layout import INDEX, ReadAhead, Shared
from attitude_gym.lanes.numbers import WIDTH
from attitude_gym.lanes.records import TRACES, Trace, View

Equation = Callable[..., None]
_WIDEST_ROW = 256


def in_lanes(equation: Equation, moved: int | None = None) -> Any:
    """For use in a kernel: `f(rows, (constants, *arrays))` runs `equation` on those rows; None is all.

    With `moved`, the records of that array are written to a further one, which comes last. That costs far
    less than a copy beforehand.
    """

    def typed(context: Any, rows: Any, arrays: Any) -> Any:
        return types.none(rows, arrays), functools.partial(_generate, equation, moved)

    return intrinsic(typed)


def _generate(
    equation: Equation, moved: int | None, context: Any, builder: ir.IRBuilder, signature: Any, values: Any
) -> Any:
    rows_kind, (constants_kind, *kinds) = signature.args
    constants, *arrays = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args[1], cgutils.unpack_tuple(builder, values[1]), strict=True)
    )
    rows = None if rows_kind is types.none else context.make_array(rows_kind)(context, builder, values[0])
    count = builder.extract_value((rows or arrays[0]).shape, 0)

    def require(holds: ir.Value) -> None:
        with cgutils.if_unlikely(builder, builder.not_(holds)):
            context.call_conv.return_user_exc(builder, IndexError, ("an array is too small for its kernel",))

    before_all, first = ir.IRBuilder(builder.block), builder.append_basic_block()
    builder.position_at_end(first)
    with cgutils.for_range_slice(builder, INDEX(0), count, INDEX(WIDTH)) as (start, _):
        # Spare lanes repeat the last row, and so write what it writes.
        places = [builder.add(start, INDEX(k)) for k in range(WIDTH)]
        last = builder.sub(count, INDEX(1))
        places = [builder.select(builder.icmp_signed("<", at, last), at, last) for at in places]
        if rows:
            places = [builder.load(builder.gep(rows.data, [at])) for at in places]
        highest = functools.reduce(
            lambda a, b: builder.select(builder.icmp_unsigned(">", a, b), a, b), places
        )
        for array in arrays:
            require(builder.icmp_unsigned("<", highest, builder.extract_value(array.shape, 0)))

        pointers = [
            _row_pointers(context, builder, *pair, places) for pair in zip(kinds, arrays, strict=True)
        ]
        loading, body = builder.block, builder.append_basic_block()
        builder.position_at_end(body)
        trace = Trace(builder, before_all)
        views = [_row_view(trace, kind) for kind in kinds[: None if moved is None else -1]]
        if moved is not None:
            trace.ahead = [ReadAhead(builder, pointers[k][-1], kinds[k].dtype.size) for k in (moved, -1)]
        TRACES.append(trace)
        try:
            shared = View(Shared(builder, constants.data), 0, (), constants_kind.dtype, range(0))
            equation(shared.get(), *(view.get() for view in views))
        finally:
            TRACES.pop()

        # Only now is it known what the equation reads.
        storing = builder.block
        builder.position_at_end(loading)
        if moved is not None:
            views[moved].cells.rewrite_all()
        for kind, array, view, starts in zip(kinds, arrays, views, pointers, strict=False):
            if kind.ndim == 2:
                require(
                    builder.icmp_signed("<=", INDEX(view.cells.extent), builder.extract_value(array.shape, 1))
                )
            view.cells.load(starts)
        builder.branch(body)
        builder.position_at_end(storing)
        for k, view in enumerate(views):
            view.cells.store(pointers[-1 if k == moved else k])
    before_all.position_at_end(before_all.block)
    before_all.branch(first)
    for cells in trace.cells:
        cells.release()
    return context.get_dummy_value()


def _row_pointers(context: Any, builder: ir.IRBuilder, kind: Any, array: Any, places: list[Any]) -> list[Any]:
    element = ir.DoubleType() if isinstance(kind.dtype, types.Record) else context.get_data_type(kind.dtype)
    data, stride = builder.bitcast(array.data, cgutils.voidptr_t), builder.extract_value(array.strides, 0)
    starts = [builder.gep(data, [builder.mul(at, stride)]) for at in places]
    return [builder.bitcast(at, element.as_pointer()) for at in starts]


def _row_view(trace: Trace, kind: Any) -> View:
    if isinstance(kind.dtype, types.Record):
        return View(trace.new_cells(kind.dtype.size // 8), 0, (), kind.dtype, range(0))
    if kind.ndim == 2 and kind.layout != "C":
        raise TypeError("rows of numbers must be contiguous")
    size = _WIDEST_ROW if kind.ndim == 2 else 1
    return View(trace.new_cells(size), 0, (size,), types.float64, range(0))


_step: Any = None  # each kernel below is compiled with its own


def _every_row(*arrays: Array) -> None:
    _step(None, arrays)


def _some_rows(rows: Array, *arrays: Array) -> None:
    _step(rows, arrays)


def _in_sequence(constants: Array, dts: Array, inputs: Array, memory: Array, outputs: Array) -> None:
    for k in range(len(inputs)):
        constants[0].dt = dts[k]
        _step(None, (constants, inputs[k : k + 1], memory, outputs[k : k + 1]))


@functools.cache
def _compiled(
    loop: Equation, equation: Equation, *dtypes: np.dtype[Any], moved: int | None = None
) -> Equation:
    return kernel_for(loop, equation, (*dtypes, moved), _step=in_lanes(equation, moved))


def over_rows(equation: Equation, *dtypes: np.dtype[Any]) -> Equation:
    """`f(constants, *arrays)`. `dtypes` are those of the records whose sizes vary."""
    return _compiled(_every_row, equation, *dtypes)


def over_some_rows(equation: Equation, *dtypes: np.dtype[Any]) -> Equation:
    """`f(rows, constants, *arrays)`."""
    return _compiled(_some_rows, equation, *dtypes)


def over_rows_into(equation: Equation, *dtypes: np.dtype[Any]) -> Equation:
    """`f(constants, inputs, memory, outputs, new_memory)`, where the last may be `memory` itself."""
    return _compiled(_every_row, equation, *dtypes, moved=1)


def over_time(equation: Equation, *dtypes: np.dtype[Any]) -> Equation:
    """`f(constants, dts, inputs, memory, outputs)`: one memory meets each row in turn, with its `dt`."""
    return _compiled(_in_sequence, equation, *dtypes)
