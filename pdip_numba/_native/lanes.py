"""Arithmetic on `LANES` floats at a time, written in LLVM's vector instructions.

A *map* is ``map(out, a, a_step, b, b_step, count)``. It takes addresses, and works on `count`
groups of lanes. A step is `GROUP_BYTES`, or 0 for an operand that is one group for all. It returns
False if some lane was outside the range that it covers; the caller then uses the C library.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing import signature as signature_of

from pdip_numba._native.codegen import F64, I32, I64, call_c, implemented_by
from pdip_numba._native.vectors import Floats, make_vector

LANES = 8
GROUP_BYTES = 8 * LANES

_FLOATS, _WHOLES = ir.VectorType(F64, LANES), ir.VectorType(I64, LANES)
_ROUNDER = 1.5 * 2.0**52  # added to a float, it leaves the nearest whole number in the low bits
_LEAST_EXPONENT = -708.0  # whose exponential is a normal number
# Constants in parts, the first so short that its product with a small whole number is exact.
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)


class _Lanes:
    """A vector value in the function being written. Its operators emit instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _operand(self, other: Any) -> Any:
        return other.value if isinstance(other, _Lanes) else self.value.type([other] * LANES)

    def do(self, instruction: str, other: Any) -> "_Lanes":
        emit = getattr(self.builder, instruction)
        return _Lanes(self.builder, emit(self.value, self._operand(other)))

    def __add__(self, other: Any) -> "_Lanes":
        return self.do("fadd", other)

    def __sub__(self, other: Any) -> "_Lanes":
        return self.do("fsub", other)

    def __mul__(self, other: Any) -> "_Lanes":
        return self.do("fmul", other)

    def __truediv__(self, other: Any) -> "_Lanes":
        return self.do("fdiv", other)

    def __and__(self, other: Any) -> "_Lanes":
        return self.do("and_", other)

    def call(self, name: str, *others: Any) -> "_Lanes":
        operands = [self.value, *map(self._operand, others)]
        name = f"llvm.{name}.v{LANES}f64"
        return _Lanes(self.builder, call_c(self.builder, name, _FLOATS, operands))

    def times_plus(self, factor: Any, term: Any) -> "_Lanes":
        return self.call("fmuladd", factor, term)

    def compare(self, relation: str, other: Any) -> "_Lanes":
        """False where either is NaN, except for ``!=``."""
        emit = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return _Lanes(self.builder, emit(relation, self.value, self._operand(other)))

    def where(self, condition: "_Lanes", otherwise: Any) -> "_Lanes":
        chosen = self.builder.select(condition.value, self.value, self._operand(otherwise))
        return _Lanes(self.builder, chosen)

    def bits(self) -> "_Lanes":
        return _Lanes(self.builder, self.builder.bitcast(self.value, _WHOLES))

    def floats(self) -> "_Lanes":
        return _Lanes(self.builder, self.builder.bitcast(self.value, _FLOATS))

    def polynomial(self, coefficients: Sequence[float]) -> "_Lanes":
        """Lowest power first. The even and the odd terms are two chains, which run side by side."""
        square, halves = self * self, []
        for part in (coefficients[0::2], coefficients[1::2]):
            total = square.times_plus(part[-1], part[-2])
            for coefficient in reversed(part[:-2]):
                total = total.times_plus(square, coefficient)
            halves.append(total)
        return halves[1].times_plus(self, halves[0])

    def reduced_by(self, period: Sequence[float]) -> tuple["_Lanes", "_Lanes"]:
        """The nearest multiple's number, in the low bits, and what is left."""
        rounded = self.times_plus(1.0 / sum(period), _ROUNDER)
        multiple, rest = rounded - _ROUNDER, self
        for part in period:
            rest = multiple.times_plus(-part, rest)
        return rounded.bits(), rest


_Checked = tuple[_Lanes, _Lanes]  # values, and where they hold


def _exp(x: _Lanes) -> _Checked:
    """What would be subnormal is 0."""
    power, rest = x.reduced_by(_LN2)
    value = rest.polynomial([1.0 / math.factorial(k) for k in range(1, 14)]).times_plus(rest, 1.0)
    value = value.bits().do("add", power.do("shl", 52)).floats()
    return value.where(x.compare(">", _LEAST_EXPONENT), 0.0), x.compare("<", 709.0)


def _log(x: _Lanes) -> _Checked:
    """With x = 2^k m and m near 1, log(m) = 2 artanh(s) for s = (m - 1) / (m + 1)."""
    least = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)
    shifted = x.bits().do("add", (1023 << 52) - least)
    power = shifted.do("lshr", 52).do("or_", 1075 << 52).floats() - (2.0**52 + 1023.0)
    near_one = (shifted & (2**52 - 1)).do("add", least).floats()
    s = (near_one - 1.0) / (near_one + 1.0)
    tail = (s * s).polynomial([2.0 / k for k in range(3, 23, 2)]) * (s * s * s)
    value = power.times_plus(_LN2[0], s.times_plus(2.0, power.times_plus(_LN2[1], tail)))
    return value, x.compare(">", 1e-307) & x.compare("<", math.inf)


def _power(base: _Lanes, exponent: _Lanes) -> _Checked:
    """The error grows with the logarithm of the result, so only moderate ones are covered."""
    logarithm, holds = _log(base)
    product = logarithm * exponent
    return _exp(product)[0], holds & product.call("fabs").compare("<", 32.0)


def _sine(x: _Lanes, quarter_turns: int) -> _Checked:
    quadrant, rest = x.reduced_by(_HALF_PI)
    quadrant, square = quadrant.do("add", quarter_turns), rest * rest
    odd = square.polynomial([(-1.0) ** k / math.factorial(2 * k + 1) for k in range(1, 9)])
    even = square.polynomial([(-1.0) ** k / math.factorial(2 * k) for k in range(1, 9)])
    is_cosine = (quadrant & 1).do("shl", 62).floats().compare(">", 0.0)
    value = even.times_plus(square, 1.0).where(is_cosine, odd.times_plus(square * rest, rest))
    value = value.bits().do("xor", (quadrant & 2).do("shl", 62)).floats()
    return value, x.call("fabs").compare("<", 1e6)


def _group_at(builder: Any, address: Any, step: Any, index: Any) -> Any:
    return builder.inttoptr(builder.add(address, builder.mul(step, index)), _FLOATS.as_pointer())


def _load(builder: Any, address: Any, step: Any, index: Any) -> _Lanes:
    return _Lanes(builder, builder.load(_group_at(builder, address, step, index), align=8))


def _map(function: Callable[[_Lanes, _Lanes], Any]) -> Callable[..., bool]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        everywhere = ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
        holds = cgutils.alloca_once_value(builder, everywhere)
        with cgutils.for_range(builder, args[5]) as loop:
            value = function(*(_load(builder, args[k], args[k + 1], loop.index) for k in (1, 3)))
            if isinstance(value, tuple):
                builder.store(builder.and_(builder.load(holds), value[1].value), holds)
                value = value[0]
            target = _group_at(builder, args[0], I64(GROUP_BYTES), loop.index)
            builder.store(value.value, target, align=8)
        flags = builder.bitcast(builder.load(holds), ir.IntType(LANES))
        return builder.icmp_signed("==", flags, flags.type(-1))

    def typer(typing: Any, out: Any, a: Any, a_step: Any, b: Any, b_step: Any, count: Any) -> Any:
        return types.boolean(*[types.int64] * 6), emit

    return implemented_by(typer)(function)


def _flag(a: _Lanes, relation: str, b: _Lanes) -> _Lanes:
    return _Lanes(a.builder, _FLOATS([1.0] * LANES)).where(a.compare(relation, b), 0.0)


copy = _map(lambda a, b: a)
add = _map(lambda a, b: a + b)
subtract = _map(lambda a, b: a - b)
multiply = _map(lambda a, b: a * b)
divide = _map(lambda a, b: a / b)
negate = _map(lambda a, b: a * -1.0)
absolute = _map(lambda a, b: a.call("fabs"))
square_root = _map(lambda a, b: a.call("sqrt"))
multiply_guarded = _map(
    lambda a, b: (a * b).where(a.compare("!=", 0.0) & b.compare("!=", 0.0), 0.0)
)
gate = _map(lambda a, b: b.where(a.compare("!=", 0.0), 0.0))
less = _map(lambda a, b: _flag(a, "<", b))
less_equal = _map(lambda a, b: _flag(a, "<=", b))
equal = _map(lambda a, b: _flag(a, "==", b))
exp = _map(lambda a, b: _exp(a))
log = _map(lambda a, b: _log(a))
power = _map(_power)
sin = _map(lambda a, b: _sine(a, 0))
cos = _map(lambda a, b: _sine(a, 1))


def _or_nan(checked: _Checked) -> _Lanes:
    return checked[0].where(checked[1], math.nan)


# These give NaN in each lane that they do not cover, so no lane's value depends on its neighbours.
exp_or_nan = _map(lambda a, b: _or_nan(_exp(a)).where(a.compare(">", _LEAST_EXPONENT), math.nan))
log_or_nan = _map(lambda a, b: _or_nan(_log(a)))
sin_or_nan = _map(lambda a, b: _or_nan(_sine(a, 0)))
cos_or_nan = _map(lambda a, b: _or_nan(_sine(a, 1)))


def _new_group(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        group = cgutils.alloca_once(builder, _FLOATS)
        return make_vector(context, builder, Floats, group, I64(LANES))

    return signature_of(Floats), emit


@implemented_by(_new_group)
def new_group() -> Floats:
    """`LANES` floats on the stack, which last until the kernel returns."""
    raise NotImplementedError


def _dot(typing: Any, a: Any, b: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = cgutils.alloca_once_value(builder, _FLOATS([0.0] * LANES))
        with cgutils.for_range(builder, args[2]) as loop:
            left, right = (_load(builder, args[k], I64(GROUP_BYTES), loop.index) for k in (0, 1))
            builder.store(left.times_plus(right, _Lanes(builder, builder.load(sums))).value, sums)
        total, width = builder.load(sums), LANES
        while width > 1:
            width //= 2
            order = ir.VectorType(I32, width)
            halves = [order(list(range(first, first + width))) for first in (0, width)]
            total = builder.fadd(*(builder.shuffle_vector(total, total, half) for half in halves))
        return builder.extract_element(total, I32(0))

    return types.float64(types.int64, types.int64, types.int64), emit


@implemented_by(_dot)
def dot(a: int, b: int, count: int) -> float:
    """The inner product of `count` groups at each address, summed in one fixed order."""
    raise NotImplementedError
