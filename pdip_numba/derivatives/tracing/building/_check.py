"""Compare a recording with the function that it came from."""

import math
from collections.abc import Callable

import numpy as np

from pdip_numba._native import Floats, Indices, kernel
from pdip_numba.derivatives.primitives import Op, Trait, apply, has

# The function may round differently: it may sum in another order, or use fused or fast maths.
_ROUNDING = 1e-12
_ROUNDING_OF_RESULT = 1e-10
_ROUNDING_OF_LARGEST = 4e-15  # an FFT or a decomposition leaves this in a result that should be 0
_SAMPLES, _SPREADS = 4, 30  # how often rounding is sampled, and the margin on the most that is seen


@kernel
def _evaluate(op: Indices, left: Indices, right: Indices, value: Floats, error: Floats) -> None:
    """Fill in each node's value, and how far rounding in and before it might move that."""
    for node in range(len(op)):
        if not has(op[node], Trait.COMPUTED):
            continue
        a, b = value[left[node]], value[right[node]]
        error_a, error_b = error[left[node]], error[right[node]]
        value[node] = result = apply(op[node], a, b)
        spread = error_a + error_b
        if op[node] == Op.EQUAL and left[node] == right[node]:
            spread = 0.0  # the test for NaN: both sides round alike
        elif op[node] != Op.ADD and op[node] != Op.SUBTRACT and spread != 0.0:
            spread = 0.0
            for corner in range(4):
                moved_a = a + error_a if corner & 1 else a - error_a
                moved_b = b + error_b if corner & 2 else b - error_b
                change = abs(apply(op[node], moved_a, moved_b) - result)
                if spread < change < math.inf:  # not where the move leaves the domain
                    spread = change
        if not has(op[node], Trait.JUMPS):
            spread += _ROUNDING * abs(result)
        error[node] = spread if abs(result) < math.inf else 0.0


def agrees(
    columns: tuple[Indices, Indices, Indices, Floats],
    roots: Indices,
    inputs: Floats,
    expected: Floats,
) -> bool:
    """Whether the nodes `roots` have the `expected` values at `inputs`, apart from rounding."""
    if len(expected) != len(roots):
        return False
    op, left, right, value = columns
    value[: len(inputs)] = inputs
    error = np.zeros(len(value))
    _evaluate(op, left, right, value, error)
    return _are_close(value[roots], expected, error[roots])


def _are_close(found: Floats, expected: Floats, error: Floats) -> bool:
    if (abs(found - expected) < _ROUNDING_OF_RESULT * abs(found) + 1e-300).all():
        return True  # as nearly always
    is_finite = np.isfinite(found)
    floor = _ROUNDING_OF_LARGEST * abs(found[is_finite]).max(initial=0.0) + 1e-300
    is_close = abs(found - expected) <= error + _ROUNDING_OF_RESULT * abs(found) + floor
    both_undefined = ~is_finite & ~np.isfinite(expected) & (found != -expected)
    # In a real product with a matrix, its zeros spread one undefined entry over all the rows. A
    # trace skips those zeros. So it may have fewer NaNs than the function, but not none.
    is_spread = np.isnan(expected) & (not is_finite.all())
    return bool(((is_close & is_finite) | both_undefined | is_spread).all())


def program_agrees(values_at: Callable[[Floats], Floats], inputs: Floats, expected: Floats) -> bool:
    """The same for an array program. Its rounding is sampled, by moving the inputs' last bits."""
    found = values_at(inputs)
    if len(expected) != len(found):
        return False
    error = np.zeros(len(found))
    for attempt in range(1 + _SAMPLES):
        if _are_close(found, expected, error):
            return True
        wiggle = _ROUNDING * np.sin(attempt + 2.4 * np.arange(1, len(inputs) + 1))
        moved = values_at(inputs + wiggle * np.where(inputs == 0.0, 1e-3, inputs))
        error = np.maximum(error, _SPREADS * np.nan_to_num(abs(moved - found), posinf=0.0))
    return False
