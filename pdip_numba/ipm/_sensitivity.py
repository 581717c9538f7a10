"""How a solution responds to small forces, from the Newton system at that solution."""

from pdip_numba._native import Floats, fill, kernel
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._evaluation import (
    evaluate_first_derivatives,
    evaluate_hessian_by,
    is_fixed,
    true_hessian,
)
from pdip_numba.ipm._newton import (
    can_rescue,
    factorize,
    factorize_with,
    has_right_inertia,
    perturb_fixed_order,
    solve_system,
)
from pdip_numba.ipm._state import Workspace

RHO = 1e-11
_FLOOR = 1e-12


@kernel
def factorize_at_solution(ws: Workspace) -> tuple[bool, bool]:
    """Whether the system could be factorised, and whether it is that of a strict minimiser."""
    system = ws.system
    if not (evaluate_first_derivatives(ws) and evaluate_hessian_by(ws, true_hessian(ws))):
        return False, False
    sum_barrier_terms(ws)
    system.floor = _FLOOR
    perturb_fixed_order(ws)
    fill(ws.control.row_rho, RHO)
    return factorize(ws, 0.0), has_right_inertia(ws)


@kernel
def respond(ws: Workspace, change: Floats, response: Floats) -> float:
    """The changes of (x, y) that undo a `change` of the Lagrangian's gradient and of the rows.

    Both are unscaled. Returns the relative error of the solve.
    """
    system, scaling, n = ws.system, ws.scaling, ws.model.variables
    fill(system.rhs, 0.0)
    for j in range(n):
        if not is_fixed(ws, j):
            system.rhs[j] = -change[j] * abs(scaling.objective)
    for i in range(ws.model.rows):
        system.rhs[system.primal + i] = -change[n + i] * scaling.rows[i]
    error = solve_system(ws, 1e-12)
    if not error < 1e-8 and can_rescue(ws) and factorize_with(ws, system.rescue):
        error = solve_system(ws, 1e-12)
    for j in range(n):
        response[j] = system.solution[j]
    for i in range(ws.model.rows):
        response[n + i] = (
            system.solution[system.primal + i] * scaling.rows[i] / abs(scaling.objective)
        )
    return error
