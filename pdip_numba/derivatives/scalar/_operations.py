"""The operations of an expression graph, and their values."""

import enum
import math

from pdip_numba._native import kernel
from pdip_numba._native.special import call_installed

_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000)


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
    # A function f with no rule of its own is FREEZE(f) + SLOPE(a, the slope of f by a).
    SLOPE = 38  # binary: 0, but its differential is b times that of a
    # From here on, an operation counts as having no derivative.
    ZETA = 39  # binary: Hurwitz's, for a whole a of at least 2
    # SciPy's functions of the same names. Binary:
    BETALN = 40
    GAMMAINC = 41
    GAMMAINCC = 42
    STDTR = 43
    IVE = 44
    KVE = 45
    JV = 46
    # Unary
    FREEZE = 47  # a itself
    GAMMALN = 48
    GAMMA = 49
    RGAMMA = 50
    PSI = 51
    ERFC = 52
    ERFCX = 53
    ERFINV = 54
    ERFCINV = 55
    DAWSN = 56
    NDTR = 57
    LOG_NDTR = 58
    NDTRI = 59
    I0E = 60
    I1E = 61
    EXP1 = 62
    EXPI = 63
    BETAINC = 64  # it has three operands, so only arrays have it


@kernel(inline=True)
def is_unary(op: int) -> bool:
    return Op.SIGN <= op <= Op.ERF or op >= Op.FREEZE


@kernel(inline=True)
def is_piecewise_constant(op: int) -> bool:
    return Op.LESS <= op <= Op.FLOOR


@kernel(inline=True)
def has_derivative(op: int) -> bool:
    return op <= Op.SLOPE and not is_piecewise_constant(op)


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
def _zeta(s: float, x: float) -> float:
    """The sum of ``(x + k) ** -s``: a few terms, and the rest by Euler and Maclaurin's formula."""
    if not x > -1e4:
        return math.nan
    total = 0.0
    while True:
        term = inverse = 1.0 / x
        for _ in range(int(s) - 1):
            term *= inverse
        if x > 8.0 + 2.0 * s:
            break
        total += term
        x += 1.0
    tail = 0.0
    for j in range(5, -1, -1):  # Bernoulli numbers over factorials, by Horner's rule
        tail = _BERNOULLI[j] + tail * (s + 2 * j + 1) * (s + 2 * j + 2) * inverse * inverse
    return total + term * (x / (s - 1.0) + 0.5 + s * inverse * tail) if x < math.inf else 0.0


@kernel
def _apply_special(op: int, a: float, b: float) -> float:
    if op == Op.SLOPE or op == Op.FREEZE:
        return 0.0 if op == Op.SLOPE else a
    if op == Op.ZETA:
        return _zeta(a, b)
    return call_installed(op, (a,)) if op > Op.FREEZE else call_installed(op, (a, b))


@kernel
def apply(op: int, a: float, b: float) -> float:
    """The value of one operation. Outside its domain that is NaN or inf, never an exception."""
    if op >= Op.SLOPE:
        return _apply_special(op, a, b)
    return _apply_unary(op, a) if is_unary(op) else _apply_binary(op, a, b)
