"""Narrow a change of sign, by Chandrupatla's choice of bisection or inverse interpolation."""

from pdip_numba._native import Record, kernel, larger, smaller


class Bracket(Record):
    """The sign changes between `a`, the newest point, and `b`. `c` was dropped last."""

    a: float
    b: float
    c: float
    at_a: float
    at_b: float
    at_c: float
    share: float  # of the way from a to b, where the next point is


@kernel
def open_bracket(bracket: Bracket, a: float, at_a: float, b: float, at_b: float) -> None:
    bracket.a, bracket.at_a, bracket.b, bracket.at_b = a, at_a, b, at_b
    share = at_a / (at_a - at_b)
    bracket.share = share if 0.0 <= share <= 1.0 else 0.5


@kernel
def next_point(bracket: Bracket, tolerance: float) -> float:
    """At least `tolerance` from both ends, which must be more than twice that far apart."""
    least = tolerance / abs(bracket.b - bracket.a)
    return bracket.a + larger(least, smaller(bracket.share, 1.0 - least)) * (bracket.b - bracket.a)


@kernel
def narrow(bracket: Bracket, point: float, value: float) -> None:
    if (value < 0.0) == (bracket.at_a < 0.0):
        bracket.c, bracket.at_c = bracket.a, bracket.at_a
    else:
        bracket.c, bracket.at_c = bracket.b, bracket.at_b
        bracket.b, bracket.at_b = bracket.a, bracket.at_a
    bracket.a, bracket.at_a = point, value
    b, c, at_b, at_c = bracket.b, bracket.c, bracket.at_b, bracket.at_c
    distance, rise = (point - b) / (c - b), (value - at_b) / (at_c - at_b)
    bracket.share = 0.5
    if rise * rise < distance and (1.0 - rise) * (1.0 - rise) < 1.0 - distance:
        # The parabola through the three points, as a function of the value, is monotonic.
        weight_of_b = value / (at_b - value) * at_c / (at_b - at_c)
        weight_of_c = value / (at_c - value) * at_b / (at_c - at_b)
        bracket.share = weight_of_b + weight_of_c * (c - point) / (b - point)
