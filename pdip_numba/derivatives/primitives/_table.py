"""The table of operations on numbers. Every engine's dispatch is made from it.

To add one, give it the next number here and a name in a library's adapter. Stored files hold these
numbers, so one that has been released never changes. Nothing else depends on their order.
"""

import math

from pdip_numba._native import kernel
from pdip_numba.derivatives.primitives._declaration import (
    EVERYWHERE,
    POSITIVE,
    WITHIN_ONE,
    Declared,
    Rule,
    Trait,
    binary,
    unary,
)

_CHEAP, _OVERFLOWS, _LEVELS_OFF = Trait.CHEAP, Trait.OVERFLOWS, Trait.LEVELS_OFF
_LINEAR, _PRODUCT = _CHEAP | Trait.LINEAR, _CHEAP | Trait.PRODUCT
_CHOICE = _CHEAP | Trait.KINKED | Trait.CHOOSES
_JUMP = _CHEAP | Trait.JUMPS
_COMPARISON = _JUMP | Trait.COMPARES
_BOTH_POSITIVE, _POSITIVE_LAST = (POSITIVE, POSITIVE), (EVERYWHERE, POSITIVE)
_BELL = "2 / sqrt(pi) * exp(-(a**2))"
_SCALE = "(1 / (a**2 + b**2))"


class Op(Declared):
    """A node of a graph has two operands, so a unary operation repeats its one."""

    INPUT = 0, Rule(0)
    CONSTANT = 1, Rule(0)

    ADD = 2, binary("a + b", ("1", "1"), traits=_LINEAR)
    SUBTRACT = 4, binary("a - b", ("1", "-1"), traits=_LINEAR)
    NEGATIVE = 17, unary("-a", "-1", traits=_LINEAR)
    MULTIPLY = 3, binary("a * b", ("b", "a"), traits=_PRODUCT)
    SQUARE = 18, unary("a * a", "2 * a", traits=_PRODUCT)
    # 0 if either factor is 0, even when the other is NaN or infinite.
    GUARDED_MULTIPLY = (
        11,
        binary(
            "a * b if (a != 0.0) & (b != 0.0) else 0.0", ("b", "a"), traits=_PRODUCT | Trait.CHOOSES
        ),
    )
    DIVIDE = (
        5,
        binary(
            "a / b",
            ("1 / b", "-y * (1 / b)"),
            ("0", "-((1 / b) ** 2)", "2 * y * (1 / b) ** 2"),
            _POSITIVE_LAST,
            _CHEAP | _LEVELS_OFF,
        ),
    )
    # The products are guarded because 0 ** b is flat, although log(0) is infinite.
    POWER = (
        6,
        binary(
            "math.pow(a, b)",
            ("guarded_multiply(b, a ** (b - 1))", "guarded_multiply(y, log(a))"),
            (
                "guarded_multiply(b * (b - 1), a ** (b - 2))",
                "guarded_multiply(a ** (b - 1), 1 + b * log(a))",
                "guarded_multiply(y, log(a) ** 2)",
            ),
            (POSITIVE, EVERYWHERE),
            _OVERFLOWS | _LEVELS_OFF,
        ),
    )
    SQRT = 20, unary("math.sqrt(a)", "0.5 * (1 / y)", "-0.25 * (1 / y) ** 3", POSITIVE, _CHEAP)

    # Kinks. Where an operand of a minimum or a maximum is NaN, so is the result.
    ABSOLUTE = 19, unary("abs(a)", "sign(a)", traits=_CHEAP | Trait.KINKED)
    MINIMUM = (
        8,
        binary(
            "a if (a <= b) | (a != a) else b", ("less_equal(a, b)", "less(b, a)"), traits=_CHOICE
        ),
    )
    MAXIMUM = (
        9,
        binary(
            "a if (a >= b) | (a != a) else b", ("less_equal(b, a)", "less(a, b)"), traits=_CHOICE
        ),
    )
    # where(c, a, b) is the sum of two gates.
    GATE = 10, binary("b if a != 0.0 else 0.0", ("0", "1 - equal(a, 0)"), traits=_CHOICE)

    # Jumps
    LESS = 12, binary("1.0 if a < b else 0.0", traits=_COMPARISON)
    LESS_EQUAL = 13, binary("1.0 if a <= b else 0.0", traits=_COMPARISON)
    EQUAL = 14, binary("1.0 if a == b else 0.0", traits=_COMPARISON)
    SIGN = 15, unary("1.0 if a > 0.0 else -1.0 if a < 0.0 else a", traits=_JUMP)
    FLOOR = 16, unary("float(math.floor(a)) if abs(a) < 2.0**52 else a", traits=_JUMP)

    # Elementary functions
    EXP = 21, unary("math.exp(a)", "y", traits=_OVERFLOWS | _LEVELS_OFF)
    EXPM1 = 35, unary("math.expm1(a)", "exp(a)", traits=_OVERFLOWS | _LEVELS_OFF)
    LOG = 22, unary("math.log(a)", "1 / a", "-(s**2)", POSITIVE)
    LOG1P = 36, unary("math.log1p(a)", "1 / (a + 1)", "-(s**2)", (-1.0, math.inf))
    SIN = 23, unary("math.sin(a)", "cos(a)")
    COS = 24, unary("math.cos(a)", "-sin(a)")
    TAN = 25, unary("math.tan(a)", "y**2 + 1", domain=(-math.pi / 2, math.pi / 2))
    ARCSIN = 26, unary("math.asin(a)", "1 / sqrt(1 - a**2)", "a * s**3", WITHIN_ONE)
    ARCCOS = 27, unary("math.acos(a)", "-(1 / sqrt(1 - a**2))", "a * s**3", WITHIN_ONE)
    ARCTAN = 28, unary("math.atan(a)", "1 / (a**2 + 1)", "-2 * a * s**2", traits=_LEVELS_OFF)
    ARCTAN2 = (
        7,
        binary(
            "math.atan2(a, b)",
            (f"b * {_SCALE}", f"-a * {_SCALE}"),
            (
                f"-2 * a * b * {_SCALE}**2",
                f"(a**2 - b**2) * {_SCALE}**2",
                f"2 * a * b * {_SCALE}**2",
            ),
            _POSITIVE_LAST,
            _LEVELS_OFF,
        ),
    )
    SINH = 29, unary("math.sinh(a)", "cosh(a)", traits=_OVERFLOWS)
    COSH = 30, unary("math.cosh(a)", "sinh(a)", traits=_OVERFLOWS)
    TANH = 31, unary("math.tanh(a)", "(1 / cosh(a)) ** 2", "-2 * y * s", traits=_LEVELS_OFF)
    ARCSINH = 32, unary("math.asinh(a)", "1 / sqrt(a**2 + 1)", "-a * s**3")
    ARCCOSH = 33, unary("math.acosh(a)", "1 / sqrt(a**2 - 1)", "-a * s**3", (1.0, math.inf))
    ARCTANH = 34, unary("math.atanh(a)", "1 / (1 - a**2)", "2 * a * s**2", WITHIN_ONE)
    ERF = 37, unary("math.erf(a)", _BELL, "-2 * a * s", traits=_LEVELS_OFF)

    # SciPy's special functions
    ERFC = 52, unary(None, f"-{_BELL}", "-2 * a * s", traits=_LEVELS_OFF)
    ERFCX = 53, unary(None, "2 * a * y - 2 / sqrt(pi)", traits=_OVERFLOWS | _LEVELS_OFF)
    ERFINV = 54, unary(None, "sqrt(pi) / 2 * exp(y**2)", domain=WITHIN_ONE)
    ERFCINV = 55, unary(None, "-sqrt(pi) / 2 * exp(y**2)", domain=(0.0, 2.0))
    DAWSN = 56, unary(None, "1 - 2 * a * y")
    NDTR = 57, unary(None, "1 / sqrt(2 * pi) * exp(-0.5 * a**2)", "-a * s", traits=_LEVELS_OFF)
    LOG_NDTR = (
        58,
        unary(None, "sqrt(2 / pi) / erfcx(-a / sqrt(2))", "-s * (a + s)", traits=_LEVELS_OFF),
    )
    NDTRI = 59, unary(None, "sqrt(2 * pi) * exp(0.5 * y**2)", domain=(0.0, 1.0))
    GAMMALN = 48, unary(None, "psi(a)", domain=POSITIVE)
    GAMMA = 49, unary(None, "y * psi(a)", domain=POSITIVE, traits=_OVERFLOWS)
    RGAMMA = 50, unary(None, "-y * psi(a)", domain=POSITIVE, traits=_LEVELS_OFF)
    PSI = 51, unary(None, "zeta(2, a)", domain=POSITIVE)
    ZETA = (
        39,
        binary("hurwitz_zeta(a, b)", (None, "-a * zeta(a + 1, b)"), (), ((2.0, 2.0), POSITIVE)),
    )
    BETALN = 40, binary(None, ("psi(a) - psi(a + b)", "psi(b) - psi(a + b)"), (), _BOTH_POSITIVE)
    EXP1 = 62, unary(None, "-exp(-a) / a", domain=POSITIVE, traits=_LEVELS_OFF)
    EXPI = 63, unary(None, "exp(a) / a", domain=POSITIVE, traits=_OVERFLOWS)
    # Bessel's functions. The order a is a constant.
    I0E = 60, unary(None, "i1e(a) - sign(a) * y")
    I1E = 61, unary(None, "0.5 * (i0e(a) + ive(2, a)) - sign(a) * y")
    IVE = (
        44,
        binary(
            None, (None, "0.5 * (ive(a - 1, b) + ive(a + 1, b)) - sign(b) * y"), (), _BOTH_POSITIVE
        ),
    )
    KVE = 45, binary(None, (None, "y - 0.5 * (kve(a - 1, b) + kve(a + 1, b))"), (), _BOTH_POSITIVE)
    JV = 46, binary(None, (None, "0.5 * (jv(a - 1, b) - jv(a + 1, b))"), (), _BOTH_POSITIVE)
    # These have no slope in closed form by their shapes. Their adapter differences them.
    GAMMAINC = 41, binary(domain=_BOTH_POSITIVE)
    GAMMAINCC = 42, binary(domain=_BOTH_POSITIVE)
    STDTR = 43, binary(domain=(POSITIVE, EVERYWHERE))
    BETAINC = 64, Rule(3)  # only the array engine takes three operands

    # A function f that is computed by cases is FREEZE(f) + SLOPE(a, the slope of f by a).
    FREEZE = 47, unary("a")
    # Its differential is b da. The second is db da, of which a mixed curvature is one half.
    SLOPE = 38, binary("0.0", ("b", "0"), ("0", "0.5", "0"))

    # The call of a routine on a tape; see `scalar._calls`. These values only stand in for a
    # routine's while kinks are sought, which needs no more than that they vary with its inputs.
    ARGUMENT = 65, binary("a + b")
    CALL = 66, binary("a + b")
    RESULT = 67, binary("0.5 + 0.25 * math.sin(a + b)")


_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000)


@kernel
def hurwitz_zeta(s: float, x: float) -> float:
    """The sum of ``(x + k) ** -s`` for a whole s of at least 2, which is quicker than SciPy's.

    It takes a few terms, and the rest by Euler and Maclaurin's formula.
    """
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
