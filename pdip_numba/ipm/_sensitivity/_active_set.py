"""Factorise the KKT matrix of a solution's active set, and test it for degeneracy.

The bounds are sorted into active and inactive ones, and the barrier terms of the latter are
dropped. Every test is a ratio of like terms, so units do not matter.
"""

import math

from pdip_numba._native import (
    copy,
    dot,
    fill,
    kernel,
    larger,
    max_norm,
    smaller,
)
from pdip_numba.ipm._assembly import FREE_SLACK_CURVATURE, set_diagonal, sum_barrier_terms
from pdip_numba.ipm._codes import Summary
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
    perturb_fixed_order,
    solve_system,
)
from pdip_numba.ipm._sensitivity._state import CLEAR, Analysis, Degeneracy, irregular
from pdip_numba.ipm._state import Workspace

# Shifts against a singular matrix: of a row, of a variable's curvature, and of one that has none.
_RHO, _SHIFT, _FLOOR = 1e-11, 1e-13, 1e-17
_SHIFTED = 0.1  # a response of which the shifts bear this share would be infinite without them
_ROUGH, FINE = 1e-7, 1e-12  # relative residuals: of a solve for a test, and for a result


@kernel
def solve(ws: Workspace, accuracy: float) -> float:
    error = solve_system(ws, accuracy)
    if not error <= _ROUGH and can_rescue(ws) and factorize_with(ws, ws.system.rescue):
        error = solve_system(ws, accuracy)
    return error


@kernel
def _set_shifts(ws: Workspace, analysis: Analysis) -> None:
    model, sizes = ws.model, ws.scaling.variables
    for j in range(model.variables):
        last = model.hessian_start[j + 1] - 1
        has_diagonal = last >= model.hessian_start[j] and model.hessian_column[last] == j
        analysis.curvature[j] = abs(ws.derivatives.hessian[last]) if has_diagonal else 0.0
    for i in range(model.rows):
        compliance = 0.0  # about the row's entry of J H^-1 J'
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            j = model.jacobian_column[k]
            stiffness = larger(analysis.curvature[j], 1.0 / (sizes[j] * sizes[j]))
            compliance += ws.derivatives.jacobian[k] ** 2 / stiffness
        ws.control.row_rho[i] = _RHO * (smaller(1.0, compliance) if compliance > 0.0 else 1.0)
    ws.system.floor = _FLOOR
    perturb_fixed_order(ws)


@kernel
def _is_near(ws: Workspace, analysis: Analysis, k: int) -> bool:
    """Whether bound k is near, by the size of its entry of v or by the curvature there."""
    model, j, n = ws.model, ws.bounds.index[k], ws.model.variables
    size, compliance = abs(ws.point.v[j]), 0.0
    if j < n:
        size, compliance = larger(size, ws.scaling.variables[j]), 1.0 / analysis.curvature[j]
    else:
        for entry in range(model.jacobian_start[j - n], model.jacobian_start[j - n + 1]):
            slope, column = ws.derivatives.jacobian[entry], model.jacobian_column[entry]
            size += abs(slope) * ws.scaling.variables[column]
            compliance += slope * slope / analysis.curvature[column] if slope != 0.0 else 0.0
    distance = ws.point.d[k]
    return distance < CLEAR * size or CLEAR < ws.point.z[k] / distance * compliance < math.inf


@kernel
def _keep_active_bounds(ws: Workspace, analysis: Analysis) -> bool:
    """Leave in the barrier only the bounds that are active, by Tapia's indicators.

    Without the barrier's forces, a Newton step would close the whole distance to an active bound,
    none of that to an inactive one, and half of it where the multiplier is also 0.
    """
    system, bounds, point, n = ws.system, ws.bounds, ws.point, ws.model.variables
    force = system.force
    sum_barrier_terms(ws)
    for j in range(len(point.v)):
        analysis.is_held[j], force[j] = 1.0 if is_fixed(ws, j) else 0.0, 0.0
    is_any_near = False
    for k in range(bounds.count):
        force[bounds.index[k]] -= bounds.sign[k] * point.z[k]
        is_any_near = is_any_near or _is_near(ws, analysis, k)
    if is_any_near:
        if not factorize(ws, 0.0):
            return False
        copy(force[:n], system.rhs)
        for i in range(ws.model.rows):
            system.rhs[system.primal + i] = force[n + i] * system.slack_inverse[i]
        solve(ws, _ROUGH)
    for j in range(n):
        system.barrier[j] = _SHIFT * analysis.curvature[j]
    fill(system.barrier[n:], FREE_SLACK_CURVATURE)
    for k in range(bounds.count):
        j = bounds.index[k]
        if not _is_near(ws, analysis, k):  # in a flat direction, even a far one would seem active
            continue
        move = system.solution[j if j < n else system.primal + j - n]
        move = move if j < n else (move + force[j]) * system.slack_inverse[j - n]
        share = -bounds.sign[k] * move / point.d[k]
        is_weak = CLEAR < share < 1.0 - CLEAR
        if is_weak and not analysis.faults & Degeneracy.WEAKLY_ACTIVE.value:
            analysis.faults |= Degeneracy.WEAKLY_ACTIVE.value
            analysis.out[1] = j
        if share > 0.5:
            analysis.is_held[j] = 1.0
            # Stiff enough to give way to only 1e-8 of a force.
            system.barrier[j] += point.z[k] / point.d[k] * larger(1.0, 1e8 * (1.0 - share))
    return True


@kernel
def factorize_at_solution(ws: Workspace, analysis: Analysis) -> bool:
    returned = ws.run.output[Summary.OBJECTIVE]
    if not abs(ws.point.values[0] - returned) <= 1e-6 + 1e-4 * abs(returned):
        return False  # the run returned an earlier point than the workspace holds
    if not (evaluate_first_derivatives(ws) and evaluate_hessian_by(ws, true_hessian(ws))):
        return False
    _set_shifts(ws, analysis)
    if not _keep_active_bounds(ws, analysis):
        return False
    # A fixed order of pivots perturbs each. A variable that has curvature needs none of that, and
    # where the curvature is small, refinement would not take it all out again.
    system = ws.system
    copy(system.barrier, system.force)
    for j in range(ws.model.variables):
        if analysis.curvature[j] > 1e-4 * system.perturbation:
            system.barrier[j] -= system.perturbation
    is_factorized = factorize(ws, 0.0)
    copy(system.force, system.barrier)
    set_diagonal(ws, 0.0)
    return is_factorized


@kernel(inline=True)
def _doubt(ws: Workspace, analysis: Analysis, j: int) -> float:
    """The part of variable j's curvature that is a shift, or may be an error."""
    return _FLOOR / ws.scaling.variables[j] ** 2 + analysis.hessian_error * analysis.curvature[j]


@kernel
def is_flat(ws: Workspace, analysis: Analysis) -> bool:
    """Whether the last response met no more curvature than is in doubt."""
    u, n, doubted = ws.system.solution, ws.model.variables, 0.0
    for j in range(n):
        doubted += _doubt(ws, analysis, j) * u[j] * u[j]
    return doubted > _SHIFTED * abs(dot(u[:n], ws.system.rhs))


@kernel
def has_flat_direction(ws: Workspace, analysis: Analysis) -> bool:
    fill(ws.system.rhs, 0.0)
    for j in range(ws.model.variables):
        if analysis.is_held[j] == 0.0:
            ws.system.rhs[j] = irregular(j) * math.sqrt(_doubt(ws, analysis, j))
    solve(ws, _ROUGH)
    analysis.needs_refinement = not ws.system.is_accurate
    return is_flat(ws, analysis)


@kernel
def has_dependent_rows(ws: Workspace, analysis: Analysis) -> bool:
    """Move the active rows' limits. If x cannot follow, the shifts and the barrier give way."""
    system, n = ws.system, ws.model.variables
    if max_norm(analysis.is_held[n:]) == 0.0:
        return False
    u, given_way, work = system.solution, 0.0, 0.0
    fill(system.rhs, 0.0)
    for i in range(ws.model.rows):
        at = system.primal + i
        system.rhs[at] = analysis.is_held[n + i] * irregular(i) * math.sqrt(system.diagonal[at])
    solve(ws, _ROUGH)
    for j in range(n):
        given_way += analysis.is_held[j] * system.barrier[j] * u[j] * u[j]
    for i in range(ws.model.rows):
        at = system.primal + i
        given_way += system.diagonal[at] * u[at] * u[at]
        work += system.rhs[at] * u[at]
    return given_way > _SHIFTED * abs(work)
