"""The starting point and the scaling."""

import math

from pdip_numba._native import fill, is_finite, kernel, larger, max_norm, smaller
from pdip_numba.ipm._codes import Cause
from pdip_numba.ipm._evaluation import is_fixed, scale_first_derivatives
from pdip_numba.ipm._state import Workspace

LARGEST_GRADIENT = 100.0


@kernel
def load_inputs(ws: Workspace) -> bool:
    """Take the run's start, limits and parameters, unscaled. False if they make no sense."""
    run, bounds, n, size = ws.run, ws.bounds, ws.model.variables, len(ws.point.v)
    ws.request.params = run.inputs[n + 2 * size :]
    ws.request.lower, ws.request.upper = bounds.lower[:n], bounds.upper[:n]
    ws.scaling.objective, ws.scaling.pending = -1.0 if ws.model.maximize else 1.0, True
    fill(ws.scaling.rows, 1.0)
    bounds.fixed_variables = 0
    for j in range(size):
        lower, upper = run.inputs[n + j], run.inputs[n + size + j]
        bounds.lower[j] = -math.inf if lower <= -ws.settings.infinity else lower
        bounds.upper[j] = math.inf if upper >= ws.settings.infinity else upper
        if not (lower <= upper and lower < math.inf and upper > -math.inf):
            run.cause, run.index = Cause.BAD_LIMITS, j
            return False
        if j < n:
            ws.point.v[j] = run.inputs[j]
            bounds.fixed_variables += lower == upper
            if not is_finite(run.inputs[j]):
                run.cause, run.index = Cause.BAD_START, j
                return False
    for k in range(len(ws.request.params)):
        if not is_finite(ws.request.params[k]):
            run.cause, run.index = Cause.BAD_PARAMS, k
            return False
    return True


@kernel
def push_inside(ws: Workspace, first: int, stop: int, share: float) -> None:
    """Move these entries of v inside their limits, by `share` of their size or their range."""
    v, bounds = ws.point.v, ws.bounds
    for j in range(first, stop):
        lower, upper = bounds.lower[j], bounds.upper[j]
        if lower > -math.inf:
            v[j] = larger(v[j], lower + share * smaller(larger(1.0, abs(lower)), upper - lower))
        if upper < math.inf:
            v[j] = smaller(v[j], upper - share * smaller(larger(1.0, abs(upper)), upper - lower))


@kernel
def list_bounds(ws: Workspace) -> None:
    bounds, point, count = ws.bounds, ws.point, 0
    for j in range(len(point.v)):
        for side in range(2):
            limit, sign = (bounds.upper[j], -1.0) if side else (bounds.lower[j], 1.0)
            if is_finite(limit) and not is_fixed(ws, j):
                bounds.index[count], bounds.sign[count], bounds.limit[count] = j, sign, limit
                point.d[count] = sign * (point.v[j] - limit)
                count += 1
    bounds.count = count


@kernel
def _scale_for(size: float, least: float) -> float:
    """The factor that brings a gradient of this size into the range that the method likes."""
    if size > LARGEST_GRADIENT:
        return LARGEST_GRADIENT / size
    return least / size if 1e-30 < size < least else 1.0


@kernel
def choose_scaling(ws: Workspace) -> None:
    """Scale the objective and each row by their derivatives at the start."""
    model, derivatives, point, n = ws.model, ws.derivatives, ws.point, ws.model.variables
    T = ws.settings.T
    size = max_norm(derivatives.gradient)
    if size < 1.0:  # the start may just be near a stationary point
        size = smaller(1.0, larger(size, max_norm(derivatives.hessian)))
    factor = _scale_for(size, T[2])
    ws.scaling.is_flat, ws.scaling.enlarged_rows = size == 0.0 and ws.model.exact_hessian, 0
    ws.scaling.objective *= factor
    point.f *= factor
    for k in range(len(derivatives.hessian)):
        derivatives.hessian[k] *= factor
    for i in range(model.rows):
        size = max_norm(derivatives.jacobian[model.jacobian_start[i] : model.jacobian_start[i + 1]])
        if size < 1.0:
            distance = smaller(abs(point.c[i] - ws.bounds.lower[n + i]), abs(point.c[i] - ws.bounds.upper[n + i]))
            size = smaller(1.0, larger(size, distance))
        ws.scaling.rows[i] = scale = _scale_for(size, T[3])
        ws.scaling.enlarged_rows += scale > 1.0
        point.c[i] *= scale
        point.y[i] *= factor / scale
        ws.bounds.lower[n + i] *= scale
        ws.bounds.upper[n + i] *= scale
    scale_first_derivatives(ws)
    ws.scaling.pending = False


@kernel
def shrink_enlarged_rows(ws: Workspace) -> None:
    """Take back the enlargement of rows whose gradients were only small at the start."""
    model, point, bounds, n = ws.model, ws.point, ws.bounds, ws.model.variables
    factors, changed = ws.errors.terms[: model.rows], False
    for i in range(model.rows):
        factors[i] = 1.0
        if ws.scaling.rows[i] > 1.0:
            size = max_norm(ws.derivatives.jacobian[model.jacobian_start[i] : model.jacobian_start[i + 1]])
            if size > LARGEST_GRADIENT:
                factors[i], changed = larger(1.0 / size, 1.0 / ws.scaling.rows[i]), True
    if not changed:
        return
    for i in range(model.rows):
        for vector in (ws.scaling.rows, point.c, point.v[n:], bounds.lower[n:], bounds.upper[n:]):
            vector[i] *= factors[i]
        point.y[i] /= factors[i]
        ws.control.estimate[i] /= factors[i]
    for k in range(bounds.count):
        if bounds.index[k] >= n:
            factor = factors[bounds.index[k] - n]
            bounds.limit[k] *= factor
            point.d[k] *= factor
            point.z[k] /= factor
    scale_first_derivatives(ws)


@kernel
def rescale_objective(ws: Workspace, factor: float) -> None:
    """Change the objective's scale, and all that is measured in its units."""
    point, derivatives, control = ws.point, ws.derivatives, ws.control
    ws.scaling.objective *= factor
    point.f *= factor
    for vector in (
        point.y,
        point.z[: ws.bounds.count],
        control.estimate,
        derivatives.gradient,
        derivatives.hessian,
        derivatives.lagrangian,
    ):
        for k in range(len(vector)):
            vector[k] *= factor
    control.mu *= factor
    control.sigma *= factor
    ws.system.last_delta *= factor


@kernel
def start_slacks_and_multipliers(ws: Workspace, share: float) -> None:
    point, bounds, n = ws.point, ws.bounds, ws.model.variables
    T = ws.settings.T
    for i in range(len(point.c)):
        point.v[n + i] = point.c[i]
    if T[111] > 0 and not ws.run.is_warm:
        for j in range(n, len(point.v)):
            beyond = larger(bounds.lower[j] - point.v[j], point.v[j] - bounds.upper[j])
            if beyond > 0.0 and not is_fixed(ws, j):
                inside = smaller(T[111] * beyond, 0.5 * (bounds.upper[j] - bounds.lower[j]))
                point.v[j] = bounds.lower[j] + inside if point.v[j] < bounds.lower[j] else bounds.upper[j] - inside
    push_inside(ws, n, len(point.v), share)
    list_bounds(ws)
    for k in range(bounds.count):
        j = bounds.index[k]
        point.d[k] = larger(point.d[k], 1e-200)  # a range can be too narrow to have an inside
        point.z[k] = larger(smaller(T[113], T[4] / point.d[k]), T[112] / point.d[k])
        if ws.run.is_warm:
            given = point.y[j - n] if j >= n else ws.run.warm[j] * abs(ws.scaling.objective)
            point.z[k] = larger(-bounds.sign[k] * given, ws.control.mu / point.d[k])
