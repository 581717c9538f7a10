"""Leave a saddle point or a maximiser along a direction of negative curvature."""

import math

from pdip_numba._native import Outcome, copy, dot, fill, kernel, larger, max_norm
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._boundary import set_step_lengths
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._inertia import factorize_with_descent
from pdip_numba.ipm._line_search import accept_trial, place_trial, residual_norm
from pdip_numba.ipm._merit import merit, merit_noise
from pdip_numba.ipm._newton import solve_system
from pdip_numba.ipm._state import Workspace

_POWER_STEPS = 30
_HALVINGS = 20


@kernel
def _find_direction(ws: Workspace) -> float:
    """Inverse iteration with the shifted factor. Returns the curvature along `ws.step`."""
    system, step, n = ws.system, ws.step, ws.model.variables
    fill(system.rhs, 0.0)
    for j in range(n):  # irregular, so that no symmetry of the problem hides the direction
        system.rhs[j] = 0.0 if is_fixed(ws, j) else math.sin(1.0 + 2.4 * j * (j + 1))
    curvature, size = 0.0, 1.0
    for _ in range(_POWER_STEPS):
        solve_system(ws, 1e-8)
        p = system.solution[:n]
        size = max_norm(p)
        if not size > 0.0:
            return 0.0
        before = curvature
        curvature = (dot(p, system.rhs) - (system.delta + system.floor) * dot(p, p)) / (size * size)
        for j in range(n):
            system.rhs[j] = p[j] / size
        if curvature < 0.0 and curvature > 1.1 * before:
            break
    sign = -1.0 if dot(ws.derivatives.gradient, system.solution) > 0.0 else 1.0
    copy(system.rhs[:n], step.v)
    for i in range(len(step.y)):
        step.y[i] = system.solution[system.primal + i] / size
        step.v[n + i] = 0.0 if is_fixed(ws, n + i) else step.y[i] / system.barrier[n + i]
    for j in range(len(step.v)):
        step.v[j] *= sign
    fill(step.y, 0.0)
    for k in range(ws.bounds.count):
        step.d[k], step.z[k] = ws.bounds.sign[k] * step.v[ws.bounds.index[k]], 0.0
    return curvature


@kernel
def escape_saddle(ws: Workspace) -> bool:
    """At a stationary point, take a step that curves downward, if there is one worth taking."""
    system, step, control = ws.system, ws.step, ws.control
    sum_barrier_terms(ws)
    if not factorize_with_descent(ws, 0.0) or system.delta == 0.0:
        return False
    curvature = _find_direction(ws)
    if not curvature < 0.0:
        return False
    if not control.penalty_phase:
        copy(ws.point.y, control.estimate)
        control.sigma = 0.0
    start = merit(ws, ws.point)
    worthwhile = larger(100.0 * merit_noise(ws), 100.0 * ws.errors.least_mu)
    set_step_lengths(ws, step, 0.9)
    length = step.primal_length
    for _ in range(_HALVINGS):
        promised = -0.25 * length * length * curvature
        if promised < worthwhile or ws.run.interruption != Outcome.OK:
            break
        if place_trial(ws, step, length) and merit(ws, ws.trial) <= start - promised:
            if control.penalty_phase or residual_norm(ws, ws.trial) <= 0.1 * length:
                step.primal_length, step.backtracks = length, 0
                accept_trial(ws)
                return True
        length *= 0.5
    return False
