"""Give the loop each variable in a unit of its own, so that data of 1e-30 fit as data of 1 do.

Units are powers of two, so no change of them rounds. The constraints know only the true variables,
so a fit that has any keeps units of 1.
"""

import math

from pdip_numba._native import Floats, Outcome, copy, is_finite, kernel, larger, smaller
from pdip_numba.fitting._region import NEGLIGIBLE, TINY, effect_of
from pdip_numba.fitting._sums import Level, Sums, convert, evaluate_at, load_data

_EXTREME = 1e120  # a unit's square, times J'J, must not overflow
_JUST_INSIDE, _LEAST_MARGIN = 1e-10, 1e-100


@kernel
def _set_unit(sums: Sums, j: int, size: float) -> None:
    is_usable = 1.0 / _EXTREME < size < _EXTREME
    sums.units[j] = math.ldexp(0.5, math.frexp(size)[1]) if is_usable else 1.0
    sums.inverse_units[j] = 1.0 / sums.units[j]


@kernel
def _measure_tiny_starts(sums: Sums, start: Floats, inside: Floats) -> int:
    """One that only stands for 0 gets the size at which it would matter as the others do."""
    is_moved = False
    for j in range(len(start)):
        lower, upper = sums.lower[j], sums.upper[j]
        margin = smaller(_JUST_INSIDE * abs(start[j]) + _LEAST_MARGIN, 0.5 * (upper - lower))
        inside[j] = smaller(larger(start[j], lower + margin), upper - margin)
        is_moved |= inside[j] != start[j]
    outcome = evaluate_at(sums, inside, Level.SLOPES)
    if outcome != Outcome.OK:
        return outcome
    largest = 0.0
    for j in range(len(start)):
        largest = larger(largest, effect_of(sums, j))
    tells_sizes = largest >= NEGLIGIBLE * sums.cost  # unlike a start that is 0 all through
    for j in range(len(start)):
        if abs(start[j]) < TINY and not (tells_sizes and effect_of(sums, j) > NEGLIGIBLE * largest):
            square = smaller(largest, 2.0 * sums.cost) / sums.normal[sums.diagonal[j]]
            _set_unit(sums, j, math.sqrt(square) if tells_sizes else 1.0)
    return load_data(sums) if is_moved else outcome  # which forgets intervals made for that point


@kernel
def choose_units(sums: Sums, inputs: Floats, in_units: Floats, work: Floats) -> int:
    """Convert `sums`, and the loop's `inputs` to `in_units`. Returns an `Outcome`."""
    n, has_tiny, is_valid = len(sums.x), False, True
    for j in range(n):
        _set_unit(sums, j, abs(inputs[j]))
        has_tiny |= abs(inputs[j]) < TINY
        is_valid &= is_finite(inputs[j]) and sums.lower[j] <= sums.upper[j]
    if has_tiny and is_valid:
        outcome = _measure_tiny_starts(sums, inputs[:n], work)
        if outcome != Outcome.OK:
            return outcome
    copy(inputs, in_units)
    for part in range(3):  # the start and the two bounds
        for j in range(n):
            in_units[part * n + j] *= sums.inverse_units[j]
    convert(sums, sums.inverse_units, sums.units)
    sums.is_in_units = True
    return Outcome.OK
