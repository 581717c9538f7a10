"""Of the fits that give the same curve, choose the one that people would write.

That is the lowest frequency among its aliases, positive widths and rates, and a phase within one
turn. Each change is only tried, and is kept if the cost stays the same.
"""

import math
from collections.abc import Callable

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.fitting.search._draws import Axis

_TURN = 2.0 * math.pi

Screen = Callable[[Floats], Floats]  # the cost of each row, whose linear parameters it sets


def aliases(x: Floats, nonlinear: list[int], axis: Axis) -> Floats:
    """Starts with one parameter folded below the Nyquist frequency, if the points are on a grid."""
    step, rows = axis.gaps.min(), []
    multiples = axis.gaps / step
    if not (multiples.mean() < 10.0 and abs(multiples - np.rint(multiples)).max() < 1e-3):
        return np.zeros((0, len(x)))
    for j in nonlinear:
        value = abs(float(x[j])) or math.inf
        for unit, power in ((1.0, 1), (_TURN, 1), (_TURN, -1), (1.0, -1)):
            angle = unit * value**power * step
            if math.pi < angle < 1e12 and (folded := abs(math.remainder(angle, _TURN))):
                row = x.copy()
                row[j] = (folded / (unit * step)) ** power
                rows.append(row)
                for k in nonlinear:  # which may be its phase
                    for phase in (0.5, 1.5, 2.5) if k != j else ():
                        rows.append(row.copy())
                        rows[-1][k] = phase
    return np.reshape(rows, (-1, len(x)))


def plainest(x: Floats, nonlinear: list[int], screen: Screen, rounding: float) -> Floats:
    """`rounding` is the difference of costs that does not count."""

    def equals(rows: list[Floats]) -> list[Floats]:
        table = np.array([x, *rows])
        costs = screen(table)
        is_same = abs(costs - costs[0]) <= 1e-7 * abs(costs[0]) + rounding
        return list(table[1:][is_same[1:]])

    def changed(values: dict[int, float]) -> Floats:
        row = x.copy()
        row[list(values)] = list(values.values())
        return row

    for j in nonlinear:
        if x[j] < 0.0:  # a frequency changes its sign together with its phase
            others = [k for k in nonlinear if k != j]
            rows = [changed({j: -x[j]}), *(changed({j: -x[j], k: -x[k]}) for k in others)]
            x = next((row for row in equals(rows) if _is_flip(x, row, j, nonlinear)), x)
    has_negative = (np.delete(x, nonlinear) < 0.0).any()
    for j in nonlinear:
        if has_negative or abs(x[j]) > math.pi:
            phases = (math.remainder(x[j] + shift, _TURN) for shift in (0.0, math.pi))
            rows = equals([changed({j: phase}) for phase in phases])
            x = min(rows, key=lambda row: int((np.delete(row, nonlinear) < 0.0).sum()), default=x)
    return x


def _is_flip(x: Floats, row: Floats, j: int, nonlinear: list[int]) -> bool:
    """Whether this does not merely make an earlier parameter negative instead."""
    return not any(row[k] < 0.0 < x[k] for k in nonlinear if k < j)
