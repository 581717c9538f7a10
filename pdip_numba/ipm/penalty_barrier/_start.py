"""The first values of the variables, slacks and multipliers."""

import math

from pdip_numba._native import copy, fill, kernel, larger, max_norm, smaller
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._evaluation import form_lagrangian_gradient
from pdip_numba.ipm._inputs import list_bounds
from pdip_numba.ipm._newton import factorize, solve_system
from pdip_numba.ipm._progress import measure_progress
from pdip_numba.ipm._state import Workspace

_COLD_MARGIN = 0.01
_WARM_MARGIN = 1e-10
_LARGEST_PRODUCT = 100.0  # of a bound's distance and multiplier, so that far bounds weigh little
_LARGEST_ESTIMATE = 1e3
_PERTURBED_ATTEMPT = 2


@kernel
def _push_inside(ws: Workspace, first: int, stop: int) -> None:
    """Move these entries of v inside their limits, by a share of their size or their range."""
    v, bounds = ws.point.v, ws.bounds
    share = _WARM_MARGIN if ws.run.is_warm else _COLD_MARGIN
    if ws.run.attempt >= _PERTURBED_ATTEMPT:
        share *= 10.0
    for j in range(first, stop):
        lower, upper = bounds.lower[j], bounds.upper[j]
        if lower > -math.inf:
            v[j] = larger(v[j], lower + share * smaller(larger(1.0, abs(lower)), upper - lower))
        if upper < math.inf:
            v[j] = smaller(v[j], upper - share * smaller(larger(1.0, abs(upper)), upper - lower))


@kernel
def start_variables(ws: Workspace) -> None:
    point, n, attempt = ws.point, ws.model.variables, ws.run.attempt
    fill(point.y, 0.0)
    if attempt == 0:
        copy(ws.run.warm[n:], point.y)
    if attempt >= _PERTURBED_ATTEMPT:  # a little at first, to break any symmetry; then a lot
        share, least = (0.1, 0.01) if attempt == _PERTURBED_ATTEMPT else (2.0, 1.0)
        for j in range(n):
            irregular = math.sin(attempt + 2.4 * j * (j + 1))
            point.v[j] += share * larger(least, abs(point.v[j])) * irregular
    _push_inside(ws, 0, n)


@kernel
def start_slacks_and_bounds(ws: Workspace) -> None:
    point, bounds, n = ws.point, ws.bounds, ws.model.variables
    for j in range(n, len(point.v)):
        c, lower, upper = point.c[j - n], bounds.lower[j], bounds.upper[j]
        point.v[j] = c
        if not (lower <= c <= upper or ws.run.is_warm):  # far outside, it starts well inside
            inside = smaller(0.1 * larger(lower - c, c - upper), 0.5 * (upper - lower))
            point.v[j] = lower + inside if c < lower else upper - inside
    _push_inside(ws, n, len(point.v))
    list_bounds(ws)
    for k in range(bounds.count):
        j = bounds.index[k]
        point.d[k] = larger(point.d[k], 1e-100)  # a range can be too narrow to have an inside
        point.z[k] = smaller(1.0, _LARGEST_PRODUCT / point.d[k])
        if ws.run.is_warm:
            given = point.y[j - n] if j >= n else ws.run.warm[j] * abs(ws.scaling.objective)
            point.z[k] = larger(-bounds.sign[k] * given, ws.control.mu / point.d[k])


@kernel
def loosen_warm_start(ws: Workspace) -> None:
    """Back away from the bounds as far as the problem has changed, so that steps are not blocked.

    A bound with a large multiplier will stay active and hardly moves; a doubtful one gets room.
    """
    point, bounds, errors = ws.point, ws.bounds, ws.errors
    form_lagrangian_gradient(ws)
    measure_progress(ws)
    change = smaller(1.0, larger(errors.residual, 0.01 * errors.stationarity))
    ws.control.mu = mu = larger(0.1 * change * change, ws.control.mu)
    for k in range(bounds.count):
        j = bounds.index[k]
        room = smaller(
            mu / larger(point.z[k], 10.0 * math.sqrt(mu)), 0.1 * (bounds.upper[j] - bounds.lower[j])
        )
        if room > point.d[k]:
            point.v[j] = bounds.limit[k] + bounds.sign[k] * room
    for k in range(bounds.count):
        point.d[k] = larger(bounds.sign[k] * (point.v[bounds.index[k]] - bounds.limit[k]), 1e-100)
        point.z[k] = larger(point.z[k], 0.01 * mu / point.d[k])


@kernel
def estimate_multipliers(ws: Workspace) -> None:
    """Fit y to the gradient by least squares, so that the first Hessian has the rows' curvature."""
    system, dual, n = ws.system, ws.errors.dual_residual, ws.model.variables
    form_lagrangian_gradient(ws)
    measure_progress(ws)
    fill(ws.derivatives.hessian, 0.0)
    sum_barrier_terms(ws)
    fill(system.diagonal[n : system.primal], 1.0)  # a zeroed border would be singular
    fill(ws.control.row_rho, 1e-8)
    if factorize(ws, 1.0):
        for j in range(n):
            system.rhs[j] = -dual[j]
        for i in range(ws.model.rows):
            system.rhs[system.primal + i] = -dual[n + i] / (1.0 + system.barrier[n + i])
        solve_system(ws, 1.0)
        if max_norm(system.solution[system.primal :]) < _LARGEST_ESTIMATE:
            for i in range(ws.model.rows):
                ws.point.y[i] += system.solution[system.primal + i]
    fill(system.diagonal[n : system.primal], 0.0)
    system.delta = 0.0
