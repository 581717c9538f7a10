"""Scale the objective and the rows so that their gradients are of moderate size."""

import math

from pdip_numba._native import Floats, kernel, larger, larger_magnitude, smaller
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._evaluation import evaluate_hessian, scale_first_derivatives
from pdip_numba.ipm._progress import slope_norm
from pdip_numba.ipm._state import Workspace

_LARGEST_GRADIENT = 100.0
_LEAST_OBJECTIVE_GRADIENT = 1.0
_LEAST_ROW_GRADIENT = 1e-4
_FADED_GRADIENT = 1e-3
_SWOLLEN_GRADIENT = 1e4
_LEAST_NUMBER = 1e-290  # whose inverse can still be multiplied
_ROUNDING = 1e-16


@kernel
def _factor_for(size: float, least: float) -> float:
    if size > _LARGEST_GRADIENT:
        return _LARGEST_GRADIENT / size
    return least / size if _LEAST_NUMBER < size < least else 1.0


@kernel(inline=True)
def _row_size(ws: Workspace, i: int) -> float:
    model, size = ws.model, 0.0
    for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
        effect = ws.derivatives.jacobian[k] * ws.scaling.variables[model.jacobian_column[k]]
        size = larger_magnitude(size, effect)
    return size


@kernel
def _curvature_size(ws: Workspace) -> float:
    model, sizes, size = ws.model, ws.scaling.variables, 0.0
    for i in range(model.variables):
        for k in range(model.hessian_start[i], model.hessian_start[i + 1]):
            effect = ws.derivatives.hessian[k] * sizes[i] * sizes[model.hessian_column[k]]
            size = larger_magnitude(size, effect)
    return size


@kernel
def _multiply(vector: Floats, factor: float) -> None:
    for k in range(len(vector)):
        vector[k] *= factor


@kernel(inline=True)
def _scale_row(ws: Workspace, i: int, factor: float) -> None:
    j = ws.model.variables + i
    ws.scaling.rows[i] *= factor
    ws.point.c[i] *= factor
    ws.point.v[j] *= factor
    ws.point.y[i] /= factor
    ws.bounds.lower[j] *= factor
    ws.bounds.upper[j] *= factor


@kernel
def choose_scaling(ws: Workspace) -> None:
    """At the start. A small gradient alone may be an accident, so other sizes are consulted."""
    scaling, point, bounds, n = ws.scaling, ws.point, ws.bounds, ws.model.variables
    size = slope_norm(ws, ws.derivatives.gradient)
    if size < _LEAST_OBJECTIVE_GRADIENT and not ws.control.quasi_newton and evaluate_hessian(ws):
        size = smaller(_LEAST_OBJECTIVE_GRADIENT, larger(size, _curvature_size(ws)))
    elif ws.run.is_warm and size > 0.0:
        size = larger(size, _LEAST_OBJECTIVE_GRADIENT)
    scaling.is_flat, scaling.enlarged_rows = size == 0.0, 0
    if size > 0.0:  # a gradient under the objective's own rounding is as good as none
        size = larger(size, _ROUNDING * smaller(1.0, abs(point.f)))
    factor = _factor_for(size, _LEAST_OBJECTIVE_GRADIENT)
    scaling.objective *= factor
    point.f *= factor
    _multiply(point.y, factor)
    for i in range(len(point.c)):
        size, c = _row_size(ws, i), point.c[i]
        distance = smaller(abs(c - bounds.lower[n + i]), abs(c - bounds.upper[n + i]))
        if size == 0.0 and bounds.fixed_variables > 0:  # a constant near its limit is not tiny
            distance = 1.0
        factor = _factor_for(larger(size, smaller(1.0, distance)), _LEAST_ROW_GRADIENT)
        scaling.enlarged_rows += factor > 1.0
        _scale_row(ws, i, factor)
    scale_first_derivatives(ws)


@kernel
def _shrink_enlarged_rows(ws: Workspace) -> None:
    point, bounds, n = ws.point, ws.bounds, ws.model.variables
    factors = ws.sizes.column  # free until the errors are measured
    for i in range(len(point.c)):
        factors[i] = 1.0
        if ws.scaling.rows[i] > 1.0 and _row_size(ws, i) > _LARGEST_GRADIENT:
            factors[i] = 1.0 / smaller(_row_size(ws, i), ws.scaling.rows[i])
            _scale_row(ws, i, factors[i])
            ws.control.estimate[i] /= factors[i]
    for k in range(bounds.count):
        if bounds.index[k] >= n:
            factor = factors[bounds.index[k] - n]
            bounds.limit[k] *= factor
            point.d[k] *= factor
            point.z[k] /= factor
            point.logarithms = math.nan
    scale_first_derivatives(ws)


@kernel
def _scale_objective(ws: Workspace, factor: float) -> None:
    """With it changes all that is measured in the objective's units."""
    point, control = ws.point, ws.control
    ws.scaling.objective *= factor
    point.f *= factor
    control.mu *= factor
    control.sigma *= factor
    control.last_delta *= factor
    _multiply(point.y, factor)
    _multiply(point.z[: ws.bounds.count], factor)
    _multiply(ws.derivatives.gradient, factor)
    _multiply(ws.derivatives.hessian, factor)


@kernel
def adapt_scaling(ws: Workspace) -> None:
    """Take back a factor that suited the start but does not suit this point."""
    if ws.scaling.enlarged_rows > 0:
        _shrink_enlarged_rows(ws)
    scale = abs(ws.scaling.objective)
    if scale != 1.0 and ws.control.phase != Phase.RESTORATION:
        slope = slope_norm(ws, ws.derivatives.gradient)
        if scale < 1.0 and slope < _FADED_GRADIENT:
            _scale_objective(ws, 1.0 / larger(scale, _FADED_GRADIENT))
        elif scale > 1.0 and slope > _SWOLLEN_GRADIENT:
            _scale_objective(ws, 1.0 / smaller(scale, slope))
