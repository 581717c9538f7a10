"""The reduced Newton system, shared by both methods.

With slacks and bound multipliers eliminated, the Newton equations are

    [ H + Sx + delta I     J' ] [ dx ]
    [ J                   -C  ] [ dy ],     C = rho + 1 / (Ss + delta), or rho for an equality,

where Sx and Ss sum z / d over the bounds of a variable or a slack, and I is the identity with
each variable measured in its size. Short inequality rows are
condensed into the first block as ``J' W J`` with ``W = 1 / C``, which tends to ``Z S^-1``.
"""

from pdip_numba._native import Floats, fill, kernel, larger
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._layout import CONDENSED
from pdip_numba.ipm._state import Workspace

FREE_SLACK_CURVATURE = 1e-40  # stands in for 0 on a row with no limits


@kernel
def sum_barrier_terms(ws: Workspace) -> None:
    bounds, barrier = ws.bounds, ws.system.barrier
    for j in range(len(barrier)):
        barrier[j] = 0.0 if j < ws.model.variables else FREE_SLACK_CURVATURE
    for k in range(bounds.count):
        ws.system.inverse_distance[k] = inverse = 1.0 / ws.point.d[k]
        barrier[bounds.index[k]] += ws.point.z[k] * inverse


@kernel
def set_diagonal(ws: Workspace, delta: float) -> None:
    system, n = ws.system, ws.model.variables
    system.delta = delta
    for j in range(n):
        weight = 1.0 / (ws.scaling.variables[j] * ws.scaling.variables[j])
        shifted = system.barrier[j] + delta * weight + system.floor * weight
        system.diagonal[j] = 1.0 if is_fixed(ws, j) else shifted
    for i in range(ws.model.rows):
        rho = ws.control.row_rho[i]
        if is_fixed(ws, n + i):
            system.slack_inverse[i] = 0.0
            if system.condensed.row_position[i] == CONDENSED:  # it was analysed as an inequality
                rho = larger(rho, 1e-9)
        else:
            system.slack_inverse[i] = 1.0 / (system.barrier[n + i] + delta)
        system.diagonal[system.primal + i] = rho + system.slack_inverse[i]


@kernel
def assemble_reduced_system(ws: Workspace) -> None:
    """Write ``H + J' Z S^-1 J``, and the rows that are not condensed, into the matrix."""
    model, system, jacobian = ws.model, ws.system, ws.derivatives.jacobian
    layout = system.in_use
    start, value = layout.matrix.start, layout.matrix.value
    fill(value[: start[system.primal]], 0.0)
    for k in range(len(layout.hessian_position)):
        value[layout.hessian_position[k]] = ws.derivatives.hessian[k]
    for j in range(system.primal):
        value[start[j]] += system.diagonal[j] + system.perturbation
    product = 0
    for i in range(model.rows):
        row = jacobian[model.jacobian_start[i] : model.jacobian_start[i + 1]]
        if layout.row_position[i] == CONDENSED:
            weight = 1.0 / system.diagonal[system.primal + i]
            for a in range(len(row)):
                for b in range(a + 1):
                    value[layout.product_position[product]] += weight * row[a] * row[b]
                    product += 1
        else:
            first = start[layout.row_position[i]]
            value[first] = -system.diagonal[system.primal + i] - system.perturbation
            for a in range(len(row)):
                value[first + 1 + a] = row[a]


@kernel
def condense_rhs(ws: Workspace, rhs: Floats) -> None:
    model, system, layout = ws.model, ws.system, ws.system.in_use
    vector = layout.matrix.vector
    for j in range(system.primal):
        vector[j] = rhs[j]
    for i in range(model.rows):
        if layout.row_position[i] == CONDENSED:
            weighted = rhs[system.primal + i] / system.diagonal[system.primal + i]
            for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
                vector[model.jacobian_column[k]] += weighted * ws.derivatives.jacobian[k]
        else:
            vector[layout.row_position[i]] = rhs[system.primal + i]


@kernel
def add_expanded_solution(ws: Workspace, rhs: Floats, solution: Floats) -> None:
    model, system, layout = ws.model, ws.system, ws.system.in_use
    vector = layout.matrix.vector
    for j in range(system.primal):
        solution[j] += vector[j]
    for i in range(model.rows):
        if layout.row_position[i] == CONDENSED:
            total = -rhs[system.primal + i]
            for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
                total += ws.derivatives.jacobian[k] * vector[model.jacobian_column[k]]
            solution[system.primal + i] += total / system.diagonal[system.primal + i]
        else:
            solution[system.primal + i] += vector[layout.row_position[i]]


@kernel
def subtract_hessian_product(ws: Workspace, u: Floats, out: Floats) -> None:
    model, hessian = ws.model, ws.derivatives.hessian
    for i in range(ws.system.primal):
        total, own, before = 0.0, u[i], out[i]
        for k in range(model.hessian_start[i], model.hessian_start[i + 1]):
            j, entry = model.hessian_column[k], hessian[k]
            total += entry * u[j]
            out[j] -= entry * own
        out[i] = before - total  # the diagonal entry counts once


@kernel
def form_residual(ws: Workspace) -> None:
    """``rhs - K solution``, for the system before any row is condensed."""
    model, system, jacobian = ws.model, ws.system, ws.derivatives.jacobian
    u, residual = system.solution, system.residual
    for j in range(system.primal):
        residual[j] = system.rhs[j] - system.diagonal[j] * u[j]
    subtract_hessian_product(ws, u, residual)
    for i in range(model.rows):
        dy = u[system.primal + i]
        total = system.rhs[system.primal + i] + system.diagonal[system.primal + i] * dy
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            j = model.jacobian_column[k]
            total -= jacobian[k] * u[j]
            residual[j] -= jacobian[k] * dy
        residual[system.primal + i] = total
