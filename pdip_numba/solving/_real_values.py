"""Give a result the values of the user's own functions, where a trace only comes close to them.

A model that integrates to a tolerance differs from its trace, which is more accurate. If that
breaks a constraint, the limits are moved by the difference and the solve goes on from its answer.
This is defect correction: the difference hardly changes over so short a way.
"""

from collections.abc import Callable

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.ipm._codes import Status, Summary
from pdip_numba.model._layout import InputLayout
from pdip_numba.result import Result

RealValues = Callable[[Floats], tuple[float, Floats]]  # the objective and the nonlinear rows at x

_MOST_CORRECTIONS = 4
_ALLOWED = 10.0  # tolerances


def with_real_values(
    result: Result,
    real_values: RealValues,
    inputs: Floats,
    layout: InputLayout,
    tol: float,
    solve_again: Callable[[Floats, Result], Result],
) -> Result:
    """The last call of the real functions is at the returned point, so their effects are its."""
    lower, upper, history = inputs[layout.row_lower], inputs[layout.row_upper], result.history
    for corrections in range(_MOST_CORRECTIONS + 1):
        flat, output = result._flat(), result._output
        if not np.isfinite(flat.fun):  # the functions could not be evaluated at all
            return result
        with np.errstate(all="ignore"):
            objective, own_rows = real_values(flat.x)
        rows = np.concatenate([own_rows, flat.constraint_values[len(own_rows) :]])
        defect, misses = rows - flat.constraint_values, np.maximum(lower - rows, rows - upper)
        allowed = np.maximum(_ALLOWED * tol * np.maximum(1.0, abs(rows)), 2.0 * flat.violation)
        is_broken = result.success and bool((misses > allowed).any())
        if is_broken and corrections < _MOST_CORRECTIONS:
            moved = inputs.copy()
            moved[layout.row_lower], moved[layout.row_upper] = lower - defect, upper - defect
            result = solve_again(moved, result)
            for count in Summary.ITERATIONS, slice(Summary.CALLS, Summary.WORST_ROWS):
                result._output[count] += output[count]
            continue
        output[Summary.OBJECTIVE], flat.constraint_values[:] = objective, rows
        output[Summary.VIOLATION] = max(flat.violation, misses.max(initial=0.0))
        if is_broken:  # the function's own error is too erratic to be met more closely
            output[Summary.STATUS] = Status.ACCEPTABLE
        break
    result.history = history
    return result
