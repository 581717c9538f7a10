"""The scaled norms that steer both methods."""

from pdip_numba._native import Floats, kernel, larger, larger_magnitude, max_norm, smaller
from pdip_numba.ipm._state import Point, Workspace


@kernel
def slope_norm(ws: Workspace, slopes: Floats) -> float:
    """The most that a function with these slopes changes when one variable moves by its size."""
    norm, sizes = 0.0, ws.scaling.variables
    for j in range(len(sizes)):
        norm = larger_magnitude(norm, slopes[j] * sizes[j])
    return norm


@kernel
def length_norm(ws: Workspace, move: Floats) -> float:
    """The longest move of a variable, in its size."""
    norm, sizes = 0.0, ws.scaling.variables
    for j in range(len(sizes)):
        norm = larger_magnitude(norm, move[j] / sizes[j])
    return norm


@kernel
def relative_length(ws: Workspace, move: Floats) -> float:
    """The longest move of a variable, over the larger of its unit and its value."""
    norm = 0.0
    for j in range(ws.model.variables):
        norm = larger_magnitude(norm, move[j] / larger(ws.scaling.units[j], abs(ws.point.v[j])))
    return norm


@kernel
def residual_norm(ws: Workspace, point: Point) -> float:
    norm, n = 0.0, ws.model.variables
    for i in range(len(point.c)):
        norm = larger_magnitude(norm, point.c[i] - point.v[n + i])
    return norm


@kernel
def measure_progress(ws: Workspace) -> None:
    errors, point, bounds, n = ws.errors, ws.point, ws.bounds, ws.model.variables
    dual = errors.dual_residual
    for j in range(len(dual)):
        dual[j] = ws.derivatives.lagrangian[j]
    products = 0.0
    for k in range(bounds.count):
        dual[bounds.index[k]] -= bounds.sign[k] * point.z[k]
        products += point.d[k] * point.z[k]
    errors.average_product = products / larger(bounds.count, 1)
    errors.stationarity = larger_magnitude(slope_norm(ws, dual), max_norm(dual[n:]))
    residual = violation = 0.0
    for i in range(len(point.c)):
        c = point.c[i]
        residual = larger_magnitude(residual, c - point.v[n + i])
        c = point.values[1 + i] * ws.scaling.rows[i]  # the same, unless kinks are smoothed
        beyond = c - smaller(larger(c, bounds.lower[n + i]), bounds.upper[n + i])
        violation = larger_magnitude(violation, beyond / ws.scaling.rows[i])
    errors.residual, errors.violation = residual, violation
