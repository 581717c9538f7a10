"""The shifts on the diagonal of the Newton system: delta on the Hessian, rho on the rows."""

from pdip_numba._native import Outcome, fill, kernel, larger, max_norm, smaller
from pdip_numba.ipm._errors import least_mu
from pdip_numba.ipm._newton import factorize
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace

FIRST_DELTA = 1e-4
_LARGEST_DELTA = 1e30
_MANY_BACKTRACKS = 6
_MOST_RELAXATION = 1e-2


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
        return FIRST_DELTA if last == 0.0 else larger(last / ws.settings.T[8], 1e-20)
    return delta * (100.0 if last == 0.0 else ws.settings.T[9])


@kernel(inline=True)
def has_right_inertia(ws: Workspace) -> bool:
    """Whether the factorised matrix has one negative eigenvalue for each row that it holds."""
    matrix = ws.system.matrix
    return matrix.negative == matrix.order - ws.system.primal + ws.model.border_negative


@kernel
def correct_inertia(ws: Workspace, delta: float) -> bool:
    """Factorise with the first shift, from `delta` up, that makes the step one of descent."""
    while delta < _LARGEST_DELTA and ws.run.interruption == Outcome.OK:
        if factorize(ws, delta) and has_right_inertia(ws):
            if delta > 0.0:
                ws.control.last_delta = delta
            return True
        delta = next_delta(ws, delta)
    return False


@kernel
def choose_rho(ws: Workspace) -> None:
    """In the Newton phase, the relaxed part vanishes with the residual, and so costs no speed."""
    control, common = ws.control, 0.0
    if control.penalty_phase:
        fill(control.row_rho, control.rho)
        return
    if control.relaxation > 0.0:
        common = control.relaxation * ws.errors.residual / larger(1.0, max_norm(ws.point.y))
    for i in range(len(control.row_rho)):
        control.row_rho[i] = larger(control.least_rho[i], smaller(common, 1e-2))


@kernel
def _damp_after_backtracking(ws: Workspace) -> None:
    """A step that had to be cut so much came from a model that is too flat."""
    control = ws.control
    control.least_delta = 0.0
    if ws.step.backtracks >= ws.settings.T[55]:
        usual = FIRST_DELTA if control.last_delta == 0.0 else control.last_delta
        control.least_delta = larger(10.0 * ws.system.delta, usual)


@kernel
def _relax_after_short_step(ws: Workspace) -> None:
    """Linearised rows that cannot be met near here block the step; ask less of them."""
    control, length, T = ws.control, ws.step.primal_length, ws.settings.T
    if length < T[115] and ws.watch.iteration >= T[121]:
        control.relaxation = smaller(larger(10.0 * control.relaxation, T[117]), T[107])
    elif length > T[118]:
        control.relaxation *= T[119]


@kernel
def _move_towards(value: float, wanted: float, least: float, most: float) -> float:
    return larger(smaller(smaller(most, 100.0 * value), wanted), larger(0.01 * value, least))


@kernel
def _keep_shifts_negligible(ws: Workspace) -> None:
    """Shrink the fixed shifts while the error that they leave is what limits progress."""
    system, control, errors, step = ws.system, ws.control, ws.errors, ws.step
    wanted = (
        1e-3 * larger(errors.stationarity, least_mu(ws)) / max_norm(step.v[: ws.model.variables])
    )
    system.floor = _move_towards(system.floor, wanted, 1e-40, _usual_floor(ws))
    if not control.penalty_phase and step.primal_length > ws.settings.T[91]:
        # Row by row, since small shifts on all of them would upset a fixed pivot order.
        negligible = ws.settings.T[59] * larger(errors.primal, 0.1 * ws.settings.tol)
        least, usual = 1e-20 if system.primary.pivots else 1e-14, _usual_rho(ws)
        for i in range(len(step.y)):
            wanted = negligible * smaller(1.0, ws.scaling.rows[i]) / abs(step.y[i])
            control.least_rho[i] = _move_towards(control.least_rho[i], wanted, least, usual)


@kernel
def adapt_regularization(ws: Workspace) -> None:
    """Learn from the step just found."""
    ws.watch.was_shifted = ws.system.delta > 0.0
    ws.control.least_delta = 0.0
    if uses(ws, Safeguard.DAMPING):
        _damp_after_backtracking(ws)
    if uses(ws, Safeguard.RELAXATION):
        _relax_after_short_step(ws)
    is_trusted = ws.step.backtracks == 0 and ws.system.error < 1e-6
    if is_trusted and uses(ws, Safeguard.VANISHING_REGULARIZATION):
        _keep_shifts_negligible(ws)
