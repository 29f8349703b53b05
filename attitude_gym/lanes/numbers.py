"""A number in every lane. Arithmetic on one computes nothing: it writes down a vector instruction.

LLVM splits the instructions to fit any processor. Every lane gets the same ones, so no result depends on
which lane, batch or thread an env is in.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core.cgutils import get_or_insert_function

from attitude_gym.algebra import clamp

WIDTH = 8
DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_PI_PARTS = 3.1415926534682512, 1.2154201013012384e-10  # the first is short, so its multiples are exact
_LOG2_PARTS = 0.6931471803691238, 1.9082149292705877e-10


def vector_of(value: Any) -> ir.Value:
    return value.code if isinstance(value, Lanes) else ir.Constant(DOUBLES, [float(value)] * WIDTH)


def _arithmetic(instruction: str, reflected: bool = False) -> Any:
    def method(self: "Lanes", other: Any) -> Any:
        if not isinstance(other, Lanes):
            if not isinstance(other, int | float):
                return NotImplemented
            # Zeros and ones that stand in an equation cost nothing, which makes sparse algebra free.
            if instruction == "fmul" and other in (0, 1):
                return self if other else 0.0
            if other == 0 and (instruction == "fadd" or (instruction == "fsub" and not reflected)):
                return self
        operands = (vector_of(other), self.code) if reflected else (self.code, vector_of(other))
        return Lanes(self.builder, getattr(self.builder, instruction)(*operands, flags=("contract",)))

    return method


def _comparison(symbol: str) -> Any:
    return lambda self, other: Mask(
        self.builder, self.builder.fcmp_ordered(symbol, self.code, vector_of(other))
    )


def _builtin(name: str) -> Any:
    def method(self: "Lanes") -> "Lanes":
        kind = ir.FunctionType(DOUBLES, [DOUBLES])
        function = get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return Lanes(self.builder, self.builder.call(function, [self.code]))

    return method


def _series(x: Any, coefficients: Sequence[float]) -> Any:
    """Σ c_k x^k, as two chains that the processor can overlap."""
    square, halves = x * x, [0.0, 0.0]
    for k in reversed(range(len(coefficients))):
        halves[k % 2] = halves[k % 2] * square + coefficients[k]
    return halves[0] + x * halves[1]


class _Code:
    def __init__(self, builder: ir.IRBuilder, code: ir.Value) -> None:
        self.builder, self.code = builder, code

    def __bool__(self) -> bool:
        raise TypeError("an equation in lanes must branch through select, not through if")


class Mask(_Code):
    """A truth value in every lane."""

    def __and__(self, other: "Mask") -> "Mask":
        return Mask(self.builder, self.builder.and_(self.code, other.code))

    def __or__(self, other: "Mask") -> "Mask":
        return Mask(self.builder, self.builder.or_(self.code, other.code))

    def in_some_lane(self) -> ir.Value:
        bits = ir.IntType(WIDTH)
        return self.builder.icmp_signed("!=", self.builder.bitcast(self.code, bits), bits(0))

    def select(self, yes: Any, no: Any) -> Any:
        if isinstance(yes, tuple):
            return type(yes)(*map(self.select, yes, no))
        return Lanes(self.builder, self.builder.select(self.code, vector_of(yes), vector_of(no)))

    def mostly(self, usual: Any, otherwise: Callable[[], Any]) -> Any:
        """`select(self, usual, otherwise())`, which skips the second unless some lane needs it."""
        builder, bits = self.builder, ir.IntType(WIDTH)
        needed, before = builder.icmp_signed("!=", builder.bitcast(self.code, bits), bits(-1)), builder.block
        with builder.if_then(needed, likely=False):
            mixed, detour = self.select(usual, otherwise()), builder.block

        def merged(usual: Any, mixed: Any) -> Any:
            if isinstance(usual, tuple):
                return type(usual)(*map(merged, usual, mixed))
            either = builder.phi(DOUBLES)
            either.add_incoming(vector_of(usual), before)
            either.add_incoming(mixed.code, detour)
            return Lanes(builder, either)

        return merged(usual, mixed)


class Lanes(_Code):
    """Behaves like a float. NumPy's `sqrt`, `sin` and the rest call the methods of their name."""

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", reflected=True)
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __abs__, sqrt, rint = _builtin("fabs"), _builtin("sqrt"), _builtin("rint")

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.code))

    # The C library has no vector form of the functions below. Each series is exact to rounding.

    def _reduced(self, parts: tuple[float, float]) -> tuple[Any, Any]:
        count = (self * (1 / sum(parts))).rint()
        return count, self - count * parts[0] - count * parts[1]

    def _wave(self, power: int) -> Any:
        half_turns, rest = self._reduced(_PI_PARTS)
        sign = 1.0 - 2.0 * abs(half_turns - 2.0 * (0.5 * half_turns).rint())
        terms = [(-1) ** k / math.factorial(2 * k + power) for k in range(12)]
        return sign * (rest if power else 1.0) * _series(rest * rest, terms)

    def cos(self) -> Any:
        return self._wave(0)

    def sin(self) -> Any:
        return self._wave(1)

    def exp(self) -> Any:
        bounded: Any = clamp(self, -700.0, 700.0)  # type: ignore[arg-type]
        doublings, rest = bounded._reduced(_LOG2_PARTS)
        # The sum leaves the biased exponent in the lowest bits, and the shift puts it in its place.
        bits = self.builder.bitcast((doublings + (2.0**52 + 1023)).code, _INTEGERS)
        power = self.builder.bitcast(self.builder.shl(bits, ir.Constant(_INTEGERS, [52] * WIDTH)), DOUBLES)
        return Lanes(self.builder, power) * _series(rest, [1 / math.factorial(k) for k in range(14)])

    def tanh(self) -> Any:
        return 1.0 - 2.0 / ((2.0 * self).exp() + 1.0)

    def arctan(self) -> Any:
        x: Any = abs(self)
        steep, flat = x > math.tan(3 * math.pi / 8), x < math.tan(math.pi / 8)
        rest = steep.select(-1.0, flat.select(x, x - 1.0)) / steep.select(x, flat.select(1.0, x + 1.0))
        angle = steep.select(math.pi / 2, flat.select(0.0, math.pi / 4))
        angle = angle + rest * _series(rest * rest, [(-1) ** k / (2 * k + 1) for k in range(20)])
        return (self < 0.0).select(-angle, angle)
