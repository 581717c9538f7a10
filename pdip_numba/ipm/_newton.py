"""Factorise the reduced system and solve it for a step, shared by both methods."""

import math

from pdip_numba._native import (
    Floats,
    Outcome,
    call,
    copy,
    fill,
    kernel,
    larger,
    larger_magnitude,
)
from pdip_numba.ipm._assembly import (
    add_expanded_solution,
    assemble_reduced_system,
    condense_rhs,
    form_residual,
    set_diagonal,
)
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._state import Step, Workspace
from pdip_numba.linalg._interface import Factorization

_MOST_REFINEMENTS = 6
_STATIC_PERTURBATION = 1e-9


@kernel
def _call_back_end(ws: Workspace, function: int, context: int) -> bool:
    if ws.run.interruption != Outcome.OK:
        return False
    outcome = call(function, context, ws.system.in_use.matrix)
    if outcome == Outcome.RAISED:
        ws.run.interruption = outcome
    return outcome == Outcome.OK


@kernel
def factorize_with(ws: Workspace, back_end: Factorization) -> bool:
    ws.system.active = back_end
    return _call_back_end(ws, back_end.factor, back_end.context)


@kernel(inline=True)
def perturb_fixed_order(ws: Workspace) -> None:
    """For a system with next to no shifts: keep a fixed order from dividing by zero."""
    ws.system.perturbation = 0.0 if ws.system.primary.pivots else _STATIC_PERTURBATION


@kernel
def factorize(ws: Workspace, delta: float) -> bool:
    ws.system.in_use = ws.system.condensed
    set_diagonal(ws, delta)
    assemble_reduced_system(ws)
    return factorize_with(ws, ws.system.primary)


@kernel(inline=True)
def has_right_inertia(ws: Workspace) -> bool:
    """Whether the factorised matrix has one negative eigenvalue for each row that it holds."""
    matrix = ws.system.in_use.matrix
    return matrix.negative == matrix.order - ws.system.primal + ws.model.border_negative


@kernel
def can_rescue(ws: Workspace) -> bool:
    system = ws.system
    return system.rescue.pivots and not system.active.pivots


@kernel
def _add_correction(ws: Workspace, rhs: Floats) -> None:
    condense_rhs(ws, rhs)
    _call_back_end(ws, ws.system.active.solve, ws.system.active.solve_context)
    add_expanded_solution(ws, rhs, ws.system.solution)


@kernel(vectorize=True)
def _weighted_norm(ws: Workspace, vector: Floats) -> float:
    """An equation with a huge diagonal entry counts for less: little changes when it is off."""
    norm, diagonal, sizes = 0.0, ws.system.diagonal, ws.scaling.variables
    for j in range(len(sizes)):
        square = sizes[j] * sizes[j]
        weighted = vector[j] * vector[j] * square / larger(1.0, diagonal[j] * square)
        norm = larger_magnitude(norm, weighted)
    for j in range(len(sizes), len(vector)):
        norm = larger_magnitude(norm, vector[j] * vector[j] / larger(1.0, diagonal[j]))
    return math.sqrt(norm)


@kernel
def _refine(ws: Workspace, accuracy: float) -> float:
    """Against the equations before condensing, whose weights can be very large."""
    system = ws.system
    size, error = larger(_weighted_norm(ws, system.rhs), 1e-150), math.inf
    for refinement in range(_MOST_REFINEMENTS + 1):
        form_residual(ws)
        before, error = error, _weighted_norm(ws, system.residual) / size
        if error <= accuracy or not error < 0.3 * before or refinement == _MOST_REFINEMENTS:
            system.is_accurate = refinement == 0 and error <= accuracy
            break
        _add_correction(ws, system.residual)
    return error


@kernel
def solve_system(ws: Workspace, accuracy: float) -> float:
    """Solve for `system.rhs`, refining until the relative residual, which is returned, is small."""
    fill(ws.system.solution, 0.0)
    _add_correction(ws, ws.system.rhs)
    return 0.0 if accuracy >= 1.0 else _refine(ws, accuracy)


@kernel
def aim_at(ws: Workspace, step: Step, mu: float) -> None:
    """Set what `solve_for_step` is to achieve: products of mu, and rows that hold."""
    point, control, n = ws.point, ws.control, ws.model.variables
    fill(step.target[: ws.bounds.count], mu)
    for i in range(len(point.y)):
        step.row_rhs[i] = point.v[n + i] - point.c[i]
        if control.phase == Phase.RESTORATION:
            step.row_rhs[i] += control.rho * point.y[i]


@kernel
def _form_rhs(ws: Workspace, step: Step) -> None:
    system, bounds, z, n = ws.system, ws.bounds, ws.point.z, ws.model.variables
    force = system.force
    for j in range(len(force)):
        force[j] = -ws.derivatives.lagrangian[j]
    for k in range(bounds.count):
        multiplier = (step.target[k] - z[k] * step.gap[k]) * system.inverse_distance[k]
        force[bounds.index[k]] += bounds.sign[k] * multiplier
    for j in range(n):
        system.rhs[j] = force[j]
    for i in range(len(step.y)):
        system.rhs[system.primal + i] = step.row_rhs[i] + force[n + i] * system.slack_inverse[i]


@kernel
def _read_step(ws: Workspace, step: Step) -> None:
    """From the solution, with the slacks and the bounds' multipliers that were eliminated."""
    system, bounds, z, n = ws.system, ws.bounds, ws.point.z, ws.model.variables
    for j in range(n):
        step.v[j] = system.solution[j]
    for i in range(len(step.y)):
        step.y[i] = system.solution[system.primal + i]
        step.v[n + i] = (step.y[i] + system.force[n + i]) * system.slack_inverse[i]
    for k in range(bounds.count):
        step.d[k] = bounds.sign[k] * step.v[bounds.index[k]] + step.gap[k]
        step.z[k] = (step.target[k] - z[k] * step.d[k]) * system.inverse_distance[k] - z[k]


@kernel
def solve_for_step(ws: Workspace, step: Step, accuracy: float) -> float:
    """The Newton step towards ``d z = step.target`` and ``J dx - ds - rho dy = step.row_rhs``."""
    _form_rhs(ws, step)
    error = solve_system(ws, accuracy)
    _read_step(ws, step)
    return error


@kernel
def solve_for_change(ws: Workspace, step: Step) -> None:
    """The step for aims near those of the last one solved for, whose accuracy it mostly keeps."""
    system = ws.system
    copy(system.rhs, system.residual)
    _form_rhs(ws, step)
    for j in range(len(system.rhs)):
        system.residual[j] = system.rhs[j] - system.residual[j]
    _add_correction(ws, system.residual)
    _read_step(ws, step)


@kernel
def refine_step(ws: Workspace, step: Step, accuracy: float) -> float:
    """The last one solved for. Returns the relative residual."""
    error = _refine(ws, accuracy)
    if not ws.system.is_accurate:
        _read_step(ws, step)
    return error
