"""The scaled norms that steer both methods."""

from pdip_numba._native import kernel, larger, larger_magnitude, max_norm, smaller
from pdip_numba.ipm._state import Workspace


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
    errors.stationarity = max_norm(dual)
    residual = violation = 0.0
    for i in range(len(point.c)):
        c = point.c[i]
        residual = larger_magnitude(residual, c - point.v[n + i])
        beyond = c - smaller(larger(c, bounds.lower[n + i]), bounds.upper[n + i])
        violation = larger_magnitude(violation, beyond / ws.scaling.rows[i])
    errors.residual, errors.violation = residual, violation
