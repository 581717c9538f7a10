"""The augmented-Lagrangian merit function of the barrier problem.

With ``r = c - s`` and ``B = f - mu sum(ln d)``, it is ``B + yE'r + sigma |r|^2 / 2``. In the Newton
phase ``yE = y + dy``, and sigma is large enough for descent. In the restoration phase there is no
f, ``yE = 0`` and ``sigma = 1 / rho``.
"""

import math

from pdip_numba._native import Floats, copy, dot, kernel, larger, smaller
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._safeguards import Safeguard, uses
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
        total += (control.estimate[i] + 0.5 * control.sigma * r) * r
    if point.logarithms != point.logarithms:
        point.logarithms = _sum_of_logs(point.d[: ws.bounds.count])
    return point.f - control.mu * point.logarithms + total


@kernel
def _choose_sigma(ws: Workspace, slope: float, gain: float) -> None:
    """The least weight on |r|^2 that gives descent; it may shrink fourfold an iteration."""
    control, m = ws.control, len(ws.control.estimate)
    control.sigma = larger(0.25 * control.sigma, 1e-6 if ws.progress.iteration else 1.0)
    if uses(ws, Safeguard.LEAST_PENALTY):  # so that y'r cannot reward a growing residual for long
        typical = 0.0
        for i in range(m):
            typical += abs(control.estimate[i])
        typical = smaller(typical / larger(m, 1), 100.0)
        control.sigma = larger(control.sigma, typical / larger(1.0, ws.errors.residual))
    if gain > 0.0:
        control.sigma = larger(control.sigma, 2.0 * slope / gain)


@kernel
def merit_slope(ws: Workspace) -> float:
    """The merit's slope along the step. In the Newton phase, first sets its weights."""
    control, point, step, n = ws.control, ws.point, ws.step, ws.model.variables
    slope, gain = dot(ws.derivatives.gradient, step.v), 0.0
    for k in range(ws.bounds.count):
        slope -= control.mu * step.d[k] * ws.system.inverse_distance[k]
    for i in range(len(point.c)):
        r, change = point.c[i] - point.v[n + i], step.row_rhs[i] + control.row_rho[i] * step.y[i]
        if control.phase != Phase.RESTORATION:
            control.estimate[i] = point.y[i] + step.y[i]
        gain -= r * change
        slope += control.estimate[i] * change
    if control.phase != Phase.RESTORATION:
        _choose_sigma(ws, slope, gain)
    return slope - control.sigma * gain


@kernel(inline=True)
def merit_noise(ws: Workspace) -> float:
    """How much of a change in the merit may be rounding."""
    return ws.errors.noise + 2e-15 * ws.control.mu * ws.bounds.count


@kernel
def judge_by_lagrangian(ws: Workspace) -> None:
    """In the Newton phase, make the merit the barrier problem's Lagrangian."""
    if ws.control.phase != Phase.RESTORATION:
        copy(ws.point.y, ws.control.estimate)
        ws.control.sigma = 0.0
