"""Convex linear and quadratic programs, where Newton's equations are exact but for ``d z = mu``.

Nothing declares a problem to be one. It counts as one for as long as each step changes the rows and
the objective as its model predicts, and no shift is needed. Steps then need no search,
and a start whose bounds block the first step is given up for a central one.
"""

import math

from pdip_numba._native import dot, fill, kernel, larger, smaller
from pdip_numba.ipm._assembly import subtract_hessian_product
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._newton import factorize, solve_system
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._regularization import reset_rho
from pdip_numba.ipm.penalty_barrier._trial import accept_trial, place_trial

_EXACT = 1e-11  # of a function's terms
_BLOCKED = 0.5  # a first step this short shows that the start is not central
_MARGIN = 1.5  # times the worst violation of a bound
_WIDEST_MARGIN = 0.25  # of a range


@kernel
def _matches_quadratic_model(ws: Workspace) -> bool:
    """Whether, from the point to the trial point, the rows were linear and f was quadratic."""
    model, n = ws.model, ws.model.variables
    move, slope = ws.system.solution[:n], ws.system.residual[:n]
    for j in range(n):
        move[j], slope[j] = ws.trial.v[j] - ws.point.v[j], -2.0 * ws.derivatives.gradient[j]
    for i in range(model.nonlinear_rows):
        miss, terms = ws.trial.c[i] - ws.point.c[i], abs(ws.point.c[i])
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            j, entry = model.jacobian_column[k], ws.derivatives.jacobian[k]
            miss -= entry * move[j]
            terms += abs(entry) * (abs(move[j]) + abs(ws.point.v[j]))
        if not abs(miss) <= _EXACT * terms:
            return False
    subtract_hessian_product(ws, move, slope)
    terms = abs(ws.point.f)
    for j in range(n):
        terms += abs(move[j] * slope[j]) + ws.sizes.curvature_terms[j] * abs(ws.point.v[j])
    miss = abs(ws.trial.f - ws.point.f + 0.5 * dot(move, slope))
    return miss <= _EXACT * terms + ws.errors.noise


@kernel
def recognize_quadratic_program(ws: Workspace) -> None:
    """From the first step of a cold start, before it is taken.

    With no rows there is no y to drift or to prove a conflict, and the search takes fewer steps.
    """
    model, is_cold = ws.model, ws.control.adaptive and not ws.run.is_warm
    if model.rows == 0:
        return
    is_exact = model.exact_hessian and model.derivative_noise == 0.0 and model.kinks == 0
    if is_cold and is_exact and ws.system.delta == 0.0 and uses(ws, Safeguard.QUADRATIC):
        if _matches_quadratic_model(ws):
            ws.control.phase = Phase.QUADRATIC
            reset_rho(ws)


@kernel
def take_whole_step(ws: Workspace) -> bool:
    """Without a search. False, with x unmoved, if that shows the problem not to be a program."""
    step = ws.step
    is_placed = ws.system.delta == 0.0 and place_trial(ws, step, step.primal_length)
    if not (is_placed and _matches_quadratic_model(ws)):
        ws.control.phase = Phase.NEWTON
        return False
    step.backtracks = 0
    accept_trial(ws)
    return True


@kernel(inline=True)
def start_is_off_centre(ws: Workspace) -> bool:
    was_blocked = smaller(ws.step.primal_length, ws.step.dual_length) < _BLOCKED
    return ws.control.phase == Phase.QUADRATIC and ws.progress.iteration == 1 and was_blocked


@kernel
def _aim_variables(ws: Workspace) -> float:
    """Meet the rows by the shortest move, then keep a margin from the bounds, which is returned."""
    system, point, step, bounds, n = ws.system, ws.point, ws.step, ws.bounds, ws.model.variables
    fill(system.rhs, 0.0)
    for i in range(len(point.y)):
        system.rhs[n + i] = point.v[n + i] - point.c[i]
    solve_system(ws, 1e-4)
    margin = 1.0
    for j in range(len(step.v)):
        step.v[j] = system.solution[j] * (system.slack_inverse[j - n] if j >= n else 1.0)
        v = point.v[j] + step.v[j]
        margin = larger(margin, _MARGIN * larger(bounds.lower[j] - v, v - bounds.upper[j]))
    for j in range(len(step.v)):
        lower, upper = bounds.lower[j], bounds.upper[j]
        room = smaller(margin, _WIDEST_MARGIN * (upper - lower))
        step.v[j] = smaller(larger(point.v[j] + step.v[j], lower + room), upper - room) - point.v[j]
    return margin


@kernel
def _aim_multipliers(ws: Workspace, margin: float) -> None:
    """Fit y to the gradient. Each z takes what is left of that, and as much again as the most."""
    system, point, step, bounds, n = ws.system, ws.point, ws.step, ws.bounds, ws.model.variables
    fill(system.rhs, 0.0)
    for j in range(n):
        system.rhs[j] = -ws.derivatives.gradient[j]
    subtract_hessian_product(ws, step.v, system.rhs)
    solve_system(ws, 1e-4)
    for i in range(len(step.y)):
        step.y[i] = system.solution[n + i] - point.y[i]
    multiplier = 1.0
    for k in range(bounds.count):
        multiplier = larger(multiplier, abs(system.solution[bounds.index[k]]))
    for k in range(bounds.count):
        j, sign = bounds.index[k], bounds.sign[k]
        step.d[k] = sign * step.v[j]
        nearness = smaller(margin / (point.d[k] + step.d[k]), 1.0)
        step.z[k] = larger(-sign * system.solution[j], 0.0) + multiplier * nearness - point.z[k]


@kernel
def move_to_centre(ws: Workspace) -> bool:
    """Go to a start after Mehrotra's, whose d and z suit the size of the solution."""
    fill(ws.system.barrier, 0.0)
    if not factorize(ws, 1.0):
        return False
    _aim_multipliers(ws, _aim_variables(ws))
    ws.step.primal_length = ws.step.dual_length = 1.0
    ws.system.delta = 0.0
    ws.progress.best_residual = ws.progress.reference_error = math.inf
    return take_whole_step(ws)
