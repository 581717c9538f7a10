"""The shifts on the diagonal of the Newton system: delta on the Hessian, rho on the rows."""

import math

from pdip_numba._native import Outcome, fill, kernel, larger, larger_magnitude, max_norm, smaller
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._newton import can_rescue, factorize, factorize_with, has_right_inertia
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import least_mu
from pdip_numba.ipm.penalty_barrier._sizes import variable_share

FIRST_DELTA = 1e-4
_LEAST_DELTA = 1e-20
_LARGEST_DELTA = 1e30
_LEAST_RHO = 1e-20
_MANY_BACKTRACKS = 3
_RELAXATION = 1e-3  # times |r| / |y|, so that y may grow a thousandfold in one step


@kernel(inline=True)
def _usual_floor(ws: Workspace) -> float:
    """A fixed pivot order divides by these shifts, so it needs larger ones."""
    return 1e-16 if ws.system.primary.pivots else 1e-8


@kernel(inline=True)
def _usual_rho(ws: Workspace) -> float:
    return 1e-10 if ws.system.primary.pivots else 1e-8


@kernel
def reset_regularization(ws: Workspace) -> None:
    control = ws.control
    ws.system.delta, ws.system.floor = 0.0, _usual_floor(ws)
    ws.system.perturbation = control.least_delta = control.last_delta = 0.0
    reset_rho(ws)


@kernel
def reset_rho(ws: Workspace) -> None:
    fill(ws.control.least_rho, _usual_rho(ws))
    fill(ws.control.row_rho, _usual_rho(ws))
    ws.control.relaxation = 0.0


@kernel
def next_delta(ws: Workspace, delta: float) -> float:
    last = ws.control.last_delta
    if delta == 0.0:
        return FIRST_DELTA if last == 0.0 else larger(last / 3.0, _LEAST_DELTA)
    return delta * (100.0 if last == 0.0 else 8.0)


@kernel
def correct_inertia(ws: Workspace, delta: float) -> bool:
    """Factorise with the first shift, from `delta` up, that makes the step one of descent."""
    while delta < _LARGEST_DELTA and ws.run.interruption == Outcome.OK:
        if factorize(ws, delta) and has_right_inertia(ws):
            if delta > 0.0:
                ws.control.last_delta = delta
            return True
        # In what has been convex so far, the fault is more likely a fixed order's rounding.
        if delta == 0.0 and ws.control.phase == Phase.QUADRATIC and can_rescue(ws):
            if factorize_with(ws, ws.system.rescue) and has_right_inertia(ws):
                return True
        delta = next_delta(ws, delta)
    return False


@kernel
def factorize_for_step(ws: Workspace, delta: float) -> bool:
    """Where the violation is not convex, Gauss-Newton steps restore feasibility far sooner than
    shifted Newton steps do, since the shift grows with the residual."""
    if ws.control.phase == Phase.RESTORATION and not ws.control.quasi_newton:
        if factorize(ws, delta) and has_right_inertia(ws):
            return True
        fill(ws.derivatives.hessian, 0.0)
        ws.control.hessian_age = math.inf
    return correct_inertia(ws, delta)


@kernel
def choose_rho(ws: Workspace) -> None:
    """In the Newton phase, the relaxation vanishes with the residual, and so costs no speed."""
    control = ws.control
    if control.phase == Phase.RESTORATION:
        fill(control.row_rho, control.rho)
        return
    common = control.relaxation * ws.errors.residual
    if common > 0.0:
        common = smaller(common / larger(1.0, max_norm(ws.point.y)), 1e-2)
    for i in range(len(control.row_rho)):
        # An inequality's slack already keeps the matrix regular. A rho would soften the row, and
        # let through negative curvature that it holds back; only a convex program has none.
        needs_rho = ws.control.phase == Phase.QUADRATIC or is_fixed(ws, ws.model.variables + i)
        control.row_rho[i] = larger(control.least_rho[i] if needs_rho else _LEAST_RHO, common)


@kernel
def _damp_after_backtracking(ws: Workspace) -> None:
    """A step that had to be cut so much came from a model that is too flat."""
    control = ws.control
    if ws.step.backtracks >= _MANY_BACKTRACKS:
        usual = FIRST_DELTA if control.last_delta == 0.0 else control.last_delta
        control.least_delta = larger(10.0 * ws.system.delta, usual)


@kernel
def _relax_after_short_step(ws: Workspace) -> None:
    """Linearised rows that cannot be met near here block the step; ask less of them."""
    if ws.step.primal_length < 0.1:
        ws.control.relaxation = _RELAXATION
    elif ws.step.primal_length > 0.5:
        ws.control.relaxation *= 0.1


@kernel(inline=True)
def _weighted_length(ws: Workspace) -> float:
    """The longest move. One in huge units counts for more, as its residual must be tinier."""
    length = 0.0
    for j in range(ws.model.variables):
        unit = ws.scaling.variables[j] * smaller(1.0, variable_share(ws, j))
        length = larger_magnitude(length, ws.step.v[j] / unit)
    return length


@kernel
def _keep_shifts_negligible(ws: Workspace) -> None:
    """Shrink the fixed shifts while the error that they leave is what limits progress."""
    system, control, errors, step, n = ws.system, ws.control, ws.errors, ws.step, ws.model.variables
    # Where an LP's solutions are unbounded, only the floor stops the barrier driving x off.
    harmless = larger(
        least_mu(ws), 1e-3 * control.mu if ws.control.phase == Phase.QUADRATIC else 0.0
    )
    wanted = 1e-3 * larger(errors.stationarity, harmless) / _weighted_length(ws)
    most = smaller(_usual_floor(ws), 100.0 * system.floor)
    system.floor = larger(smaller(most, wanted), larger(0.01 * system.floor, 1e-40))
    if step.primal_length <= 0.1:
        return
    # Row by row, since small shifts on all of them would upset a fixed pivot order.
    negligible = larger(3e-3 * errors.primal, 0.1 * ws.settings.tol)
    least, usual = _LEAST_RHO if system.primary.pivots else 1e-14, _usual_rho(ws)
    for i in range(len(step.y)):
        rho, residual = control.least_rho[i], abs(ws.point.c[i] - ws.point.v[n + i])
        wanted = (
            0.01 * larger(residual, negligible * smaller(1.0, ws.scaling.rows[i])) / abs(step.y[i])
        )
        most = smaller(usual, 3.0 * rho)
        control.least_rho[i] = larger(smaller(most, wanted), larger(0.01 * rho, least))


@kernel
def _adapt_damping(ws: Workspace) -> None:
    """Levenberg and Marquardt's rule: more after a short step, and less after a full one."""
    step = ws.step
    cuts = larger(smaller(step.backtracks, 4), 1 if step.primal_length < 0.5 else 0)
    ws.control.least_delta = larger(ws.system.delta * (3.0**cuts if cuts else 0.1), _LEAST_DELTA)
    ws.system.floor = smaller(_usual_floor(ws), ws.control.least_delta)


@kernel
def adapt_regularization(ws: Workspace) -> None:
    """Learn from the step just found."""
    if ws.control.phase == Phase.RESTORATION:
        _adapt_damping(ws)
        return
    ws.control.least_delta = 0.0
    if uses(ws, Safeguard.DAMPING):
        _damp_after_backtracking(ws)
    if uses(ws, Safeguard.RELAXATION) and ws.control.phase != Phase.QUADRATIC:
        _relax_after_short_step(ws)
    is_trusted = ws.step.backtracks == 0 and ws.system.error < 1e-6
    if is_trusted and uses(ws, Safeguard.VANISHING_REGULARIZATION):
        _keep_shifts_negligible(ws)
