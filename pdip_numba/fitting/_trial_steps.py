"""Work out a step with the loop's own Newton system, to see what it would do."""

import math

from pdip_numba._native import Floats, Outcome, kernel, larger
from pdip_numba.fitting._sums import Sums
from pdip_numba.ipm._newton import aim_at, factorize, has_right_inertia, solve_for_step
from pdip_numba.ipm._state import Workspace

_LEAST_SHIFT = 1e-15
SAFE_SHIFT = 1e-6  # hides the directions that the data do not determine


@kernel
def measure_by(ws: Workspace, stiffness: Floats) -> None:
    """Make the loop's shift a multiple of this diagonal."""
    for j in range(len(stiffness)):
        size = 1.0 / math.sqrt(stiffness[j] * ws.scaling.objective)
        ws.scaling.variables[j] = size if 1e-150 < size < 1e150 else 1.0


@kernel
def measure_by_columns(ws: Workspace, sums: Sums) -> None:
    sizes = ws.scaling.variables
    for j in range(len(sizes)):
        sizes[j] = sums.normal[sums.diagonal[j]]
    measure_by(ws, sizes)


@kernel
def try_step(ws: Workspace, shift: float) -> bool:
    """Put in `ws.spare` the step with this shift and no barrier. False unless it is a minimiser."""
    if not (factorize(ws, shift) and has_right_inertia(ws)):
        return False
    aim_at(ws, ws.spare, 0.0)
    solve_for_step(ws, ws.spare, 1.0)
    return True


@kernel
def try_step_from(ws: Workspace, shift: float) -> None:
    while not try_step(ws, shift) and shift < 1e30 and ws.run.interruption == Outcome.OK:
        shift = larger(10.0 * shift, _LEAST_SHIFT)


@kernel
def promise_of_step(ws: Workspace) -> float:
    """Twice what it would gain. Where a bound wrongly holds a variable, the step frees it."""
    step, bounds, total = ws.spare, ws.bounds, 0.0
    for j in range(ws.model.variables):
        total -= ws.derivatives.gradient[j] * step.v[j]
    for k in range(bounds.count):
        j, force = bounds.index[k], ws.point.z[k] + step.z[k]
        if force < 0.0 and j < ws.model.variables:
            move = -force * ws.scaling.variables[j] ** 2
            step.v[j] += bounds.sign[k] * move
            total -= force * move
    return abs(total) / ws.scaling.objective
