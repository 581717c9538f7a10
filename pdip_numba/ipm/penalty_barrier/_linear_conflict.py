"""The verdict on a program whose rows cannot all hold.

Its multipliers grow towards a proof of that. The attempt then ends, and the next one minimises the
violation, which is itself a program, and one that has a solution.
"""

from pdip_numba._native import fill, kernel, larger, max_norm, smaller
from pdip_numba.ipm._codes import RUNNING, Cause, Status
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, least_mu
from pdip_numba.ipm.penalty_barrier._penalty import is_least_violated
from pdip_numba.ipm.penalty_barrier._quadratic import move_to_centre

_LONG_WAY = 1e3  # times the largest entry of v
_FIRST_FORCE = 1e4  # the residual over rho


@kernel
def _rows_seem_to_conflict(ws: Workspace) -> bool:
    """Whether y'r is positive everywhere within the bounds and a long way around the point.

    That is Farkas's proof of infeasibility, but for the limit on the distance.
    """
    point, bounds, derivatives, n = ws.point, ws.bounds, ws.derivatives, ws.model.variables
    if ws.best.is_feasible or ws.errors.primal <= acceptable_error(ws):
        return False
    reach, least = _LONG_WAY * larger(1.0, max_norm(point.v)), 0.0
    for i in range(len(point.y)):
        least += point.y[i] * (point.c[i] - point.v[n + i])
    for j in range(len(point.v)):
        slope = derivatives.lagrangian[j] - (derivatives.gradient[j] if j < n else 0.0)
        room = point.v[j] - bounds.lower[j] if slope > 0.0 else bounds.upper[j] - point.v[j]
        least -= abs(slope) * smaller(room, reach)
    return least > 0.0


@kernel
def start_least_squares(ws: Workspace) -> bool:
    """With the objective ignored, solve one subproblem of the penalty phase as a program."""
    control = ws.control
    ws.progress.is_quadratic = control.penalty_phase = control.adaptive = True
    ws.progress.entry_residual = ws.progress.last_residual = ws.errors.residual
    control.rho = ws.errors.residual / _FIRST_FORCE
    fill(control.estimate, 0.0)
    fill(control.row_rho, control.rho)
    return move_to_centre(ws, _FIRST_FORCE)


@kernel
def judge_rows_of_program(ws: Workspace) -> int:
    """INFEASIBLE, STALLED to have the next attempt decide, or RUNNING."""
    if ws.control.penalty_phase:
        if is_least_violated(ws):
            return Status.INFEASIBLE
        if ws.errors.average_product <= 2.0 * least_mu(ws):  # solved, but with no verdict
            ws.progress.is_quadratic = ws.control.adaptive = False
    elif _rows_seem_to_conflict(ws):
        ws.run.rows_conflict, ws.run.cause = True, Cause.NO_DESCENT
        return Status.STALLED
    return RUNNING
