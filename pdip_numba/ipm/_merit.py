"""The augmented-Lagrangian merit function of the barrier problem.

With ``r = c - s`` and ``B = f - mu sum(ln d)``, it is

    B + (y + dy)'r + sigma |r|^2 / 2                                    in the Newton phase,
    B + yE'r + |r|^2 / (2 rho) + |r + rho (yE - y)|^2 / (2 rho)         in the penalty phase.
"""

import math

from pdip_numba._native import Floats, dot, kernel, larger, max_norm
from pdip_numba.ipm._state import Point, Workspace


@kernel
def _sum_of_logs(values: Floats) -> float:
    """Multiplies while it safely can, since a logarithm costs as much as twenty products."""
    total, product = 0.0, 1.0
    for k in range(len(values)):
        if not (1e-100 < product < 1e100 and 1e-200 < values[k] < 1e200):
            total += math.log(product)
            product = 1.0
        product *= values[k]
    return total + math.log(product) if len(values) > 0 else 0.0


@kernel
def merit(ws: Workspace, point: Point) -> float:
    control, n = ws.control, ws.model.variables
    total = 0.0
    for i in range(len(point.c)):
        r = point.c[i] - point.v[n + i]
        if control.penalty_phase:
            shifted = r + control.rho * (control.estimate[i] - point.y[i])
            total += control.estimate[i] * r + (r * r + shifted * shifted) / (2.0 * control.rho)
        else:
            total += (control.estimate[i] + 0.5 * control.sigma * r) * r
    return point.f - control.mu * _sum_of_logs(point.d[: ws.bounds.count]) + total


@kernel
def merit_slope(ws: Workspace) -> float:
    """The merit's slope along the step. In the Newton phase, first sets its weights for descent."""
    control, point, step, n, T = ws.control, ws.point, ws.step, ws.model.variables, ws.settings.T
    slope = dot(ws.derivatives.gradient, step.v)
    doubt = 0.0
    for k in range(ws.bounds.count):
        slope -= control.mu * step.d[k] / point.d[k]
        grown = larger(0.0, step.primal_length * step.d[k])
        doubt += control.mu * step.d[k] / point.d[k] * grown / (2 * point.d[k] + grown)
    gain = 0.0
    for i in range(len(point.c)):
        r, change = point.c[i] - point.v[n + i], step.row_rhs[i] + control.rho * step.y[i]
        if control.penalty_phase:
            shifted = r + control.rho * (control.estimate[i] - point.y[i])
            slope += (
                control.estimate[i] * change
                + (r * change + shifted * step.row_rhs[i]) / control.rho
            )
        else:
            control.estimate[i] = point.y[i] + step.y[i] * (
                step.primal_length if T[21] == 1 else 1.0
            )
            slope += control.estimate[i] * change
            gain -= r * change
    if control.penalty_phase:
        return slope
    control.sigma = larger(control.sigma / T[22], T[23])
    control.sigma = larger(control.sigma, T[64] * larger(T[65], max_norm(control.estimate)) / larger(T[66], ws.errors.residual))
    if gain > 0.0:
        control.sigma = larger(control.sigma, T[24] * (slope + T[128] * doubt) / gain)
    return slope - control.sigma * gain


@kernel
def merit_noise(ws: Workspace) -> float:
    return ws.errors.merit_noise + 2e-15 * ws.control.mu * ws.bounds.count
