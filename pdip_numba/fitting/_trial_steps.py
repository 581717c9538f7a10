"""Work out a step with the loop's own Newton system, to see what it would do, or to take it."""

import math

from pdip_numba._native import Floats, Outcome, dot, kernel, larger
from pdip_numba.fitting._sums import Sums
from pdip_numba.ipm._codes import RUNNING, Stage, Status
from pdip_numba.ipm._newton import aim_at, factorize, has_right_inertia, solve_for_step
from pdip_numba.ipm._progress import measure_progress
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import measure_errors
from pdip_numba.ipm.penalty_barrier._trial import accept_trial, place_trial

_LEAST_SHIFT = 1e-15
_CLEAR_GAIN = 0.01  # of the slope; far more than the loop's own search asks for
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


@kernel(inline=True)
def is_next_step(ws: Workspace) -> bool:
    """Whether the loop, with no barrier or plug-in to serve, would only find `ws.spare` again."""
    has_limits = ws.model.rows > 0 or ws.bounds.count > 0
    has_plug_ins = ws.settings.mips or ws.plug_ins.inexact != 0 or ws.plug_ins.kinks != 0
    has_same_shift = ws.control.least_delta == ws.system.delta
    return ws.run.status == RUNNING and has_same_shift and not (has_limits or has_plug_ins)


@kernel
def take_step_if_good(ws: Workspace) -> None:
    """Move by all of `ws.spare` if that clearly gains. Any other step is left to the loop."""
    step = ws.spare
    slope = dot(ws.derivatives.gradient, step.v)
    if (
        slope < 0.0
        and place_trial(ws, step, 1.0)
        and ws.trial.f <= ws.point.f + _CLEAR_GAIN * slope
    ):
        step.primal_length, step.dual_length, step.backtracks, step.slope = 1.0, 1.0, 0, slope
        ws.step, ws.spare = step, ws.step
        accept_trial(ws)
        ws.control.least_delta, ws.run.stage = 0.0, Stage.EXAMINE
        ws.run.iteration += 1
        ws.progress.iteration += 1
        ws.control.defers_errors = True


@kernel
def measure_deferred_errors(ws: Workspace) -> None:
    """The steering has no use for them, but the loop and an observer do."""
    if ws.control.defers_errors and ws.run.status != Status.EVALUATION_ERROR:
        variation = ws.progress.variation  # or being observed would change a fit
        measure_progress(ws)
        measure_errors(ws)
        ws.progress.variation = variation
