"""The operations of an expression graph, and their values."""

import enum
import math

from pdip_numba._native import kernel


class Op(enum.IntEnum):
    """Every operation has at most two operands; a unary one repeats its operand."""

    INPUT = 0
    CONSTANT = 1
    # Binary
    ADD = 2
    MULTIPLY = 3
    SUBTRACT = 4
    DIVIDE = 5
    POWER = 6
    ARCTAN2 = 7
    MINIMUM = 8
    MAXIMUM = 9
    GATE = 10  # b where a is not 0, else 0; where(c, a, b) is the sum of two gates
    GUARDED_MULTIPLY = 11  # 0 if either factor is 0, even when the other is NaN
    # Piecewise constant. Comparisons give 0 or 1.
    LESS = 12
    LESS_EQUAL = 13
    EQUAL = 14
    SIGN = 15
    FLOOR = 16
    # Unary, as are the last two above
    NEGATIVE = 17
    SQUARE = 18
    ABSOLUTE = 19
    SQRT = 20
    EXP = 21
    LOG = 22
    SIN = 23
    COS = 24
    TAN = 25
    ARCSIN = 26
    ARCCOS = 27
    ARCTAN = 28
    SINH = 29
    COSH = 30
    TANH = 31
    ARCSINH = 32
    ARCCOSH = 33
    ARCTANH = 34
    EXPM1 = 35
    LOG1P = 36
    ERF = 37


@kernel(inline=True)
def is_unary(op: int) -> bool:
    return op >= Op.SIGN


@kernel(inline=True)
def is_piecewise_constant(op: int) -> bool:
    return Op.LESS <= op <= Op.FLOOR


@kernel(inline=True)
def chooses_a_branch(op: int) -> bool:
    return Op.MINIMUM <= op <= Op.GATE


@kernel
def _apply_binary(op: int, a: float, b: float) -> float:
    if op == Op.ADD:
        return a + b
    if op == Op.MULTIPLY:
        return a * b
    if op == Op.SUBTRACT:
        return a - b
    if op == Op.DIVIDE:
        return a / b
    if op == Op.POWER:
        return math.pow(a, b)
    if op == Op.ARCTAN2:
        return math.atan2(a, b)
    if op == Op.MINIMUM:
        return a if a <= b or a != a else b
    if op == Op.MAXIMUM:
        return a if a >= b or a != a else b
    if op == Op.GATE:
        return b if a != 0.0 else 0.0
    if op == Op.GUARDED_MULTIPLY:
        return 0.0 if a == 0.0 or b == 0.0 else a * b
    if op == Op.LESS:
        return 1.0 if a < b else 0.0
    if op == Op.LESS_EQUAL:
        return 1.0 if a <= b else 0.0
    return 1.0 if a == b else 0.0


@kernel
def _apply_unary(op: int, a: float) -> float:
    if op == Op.SIGN:
        return 1.0 if a > 0.0 else -1.0 if a < 0.0 else a
    if op == Op.FLOOR:
        return float(math.floor(a)) if abs(a) < 2.0**52 else a
    if op == Op.NEGATIVE:
        return -a
    if op == Op.SQUARE:
        return a * a
    if op == Op.ABSOLUTE:
        return abs(a)
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.TAN:
        return math.tan(a)
    if op == Op.ARCSIN:
        return math.asin(a)
    if op == Op.ARCCOS:
        return math.acos(a)
    if op == Op.ARCTAN:
        return math.atan(a)
    if op == Op.SINH:
        return math.sinh(a)
    if op == Op.COSH:
        return math.cosh(a)
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.ARCSINH:
        return math.asinh(a)
    if op == Op.ARCCOSH:
        return math.acosh(a)
    if op == Op.ARCTANH:
        return math.atanh(a)
    if op == Op.EXPM1:
        return math.expm1(a)
    if op == Op.LOG1P:
        return math.log1p(a)
    return math.erf(a)


@kernel
def apply(op: int, a: float, b: float) -> float:
    """The value of one operation. Outside its domain that is NaN or inf, never an exception."""
    return _apply_unary(op, a) if is_unary(op) else _apply_binary(op, a, b)
