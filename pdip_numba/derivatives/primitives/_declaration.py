"""What there is to say about an operation on numbers. The declarations are in `_table`."""

import enum
import math
from typing import NamedTuple, Self

Interval = tuple[float, float]
EVERYWHERE, POSITIVE, WITHIN_ONE = (-math.inf, math.inf), (0.0, math.inf), (-1.0, 1.0)


class Trait(enum.IntEnum):
    """A property that an engine may ask about. Each is one bit."""

    # These follow from the rest of a declaration.
    COMPUTED = 1  # from operands, unlike an input or a constant
    UNARY = 2
    DIFFERENTIABLE = 4  # without it, the result counts as a constant
    # These are declared.
    CHEAP = 8  # a processor does several at a time, so it is repeated rather than stored
    LINEAR = 16
    PRODUCT = 32  # of its operands
    JUMPS = 64  # it is piecewise constant
    COMPARES = 128  # it gives 0 or 1
    KINKED = 256
    CHOOSES = 512  # an operand may be ignored, and may then be NaN
    OVERFLOWS = 1024  # at a moderate value of its last operand
    LEVELS_OFF = 2048  # it can be finite where an operand has overflowed


class Rule(NamedTuple):
    """The `value` is Python that Numba compiles. Without one, it is SciPy's of the same name.

    Derivatives are formulas in the operands ``a`` and ``b``, the value ``y``, arithmetic, and the
    table's own operations in lower case. A curvature may call the slope by the last operand ``s``.
    A curvature that is left out is derived from the slopes.
    """

    arity: int
    value: str | None = None
    slopes: tuple[str | None, ...] = ()  # by each operand; None if that one must be constant
    curvatures: tuple[str, ...] = ()  # twice by a; for two operands also mixed, and twice by b
    domain: tuple[Interval, ...] = ()  # of each operand, where it is smooth but for its kinks
    traits: int = 0


def unary(
    value: str | None = None,
    slope: str | None = None,
    curvature: str | None = None,
    domain: Interval = EVERYWHERE,
    traits: int = 0,
) -> Rule:
    slopes, curvatures = ((formula,) if formula else () for formula in (slope, curvature))
    return Rule(1, value, slopes, curvatures, (domain,), traits)


def binary(
    value: str | None = None,
    slopes: tuple[str | None, ...] = (),
    curvatures: tuple[str, ...] = (),
    domain: tuple[Interval, Interval] = (EVERYWHERE, EVERYWHERE),
    traits: int = 0,
) -> Rule:
    return Rule(2, value, slopes, curvatures, domain, traits)


class Declared(enum.IntEnum):
    """A member is declared as its number and its `Rule`."""

    rule: Rule
    traits: int

    def __new__(cls, number: int, rule: Rule) -> Self:
        member = int.__new__(cls, number)
        member._value_, member.rule = number, rule
        member.traits = (
            rule.traits
            | Trait.COMPUTED * (rule.arity > 0)
            | Trait.UNARY * (rule.arity == 1)
            | Trait.DIFFERENTIABLE * bool(rule.slopes)
        )
        return member
