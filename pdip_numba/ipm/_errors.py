"""Measure how far the current point is from a solution.

The errors that `tol` applies to are those of the user's own problem. Each equation is judged by
the size of its own terms at this point, so that no choice of units makes a wrong point pass.
"""

import math

from pdip_numba._native import fill, kernel, larger, larger_magnitude, max_norm, smaller
from pdip_numba.ipm._state import Workspace

ROUNDING = 4.0 * 2.2e-16


@kernel
def measure_progress(ws: Workspace) -> None:
    """The scaled norms that steer the method. Leaves the dual residual in `errors.terms`."""
    errors, point, bounds, n = ws.errors, ws.point, ws.bounds, ws.model.variables
    dual = errors.terms[: len(point.v)]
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


@kernel
def _primal_error(ws: Workspace) -> float:
    """Also sums, for each variable, the sizes of its terms in J'y and of its column of J."""
    model, point, n, size = ws.model, ws.point, ws.model.variables, len(ws.point.v)
    terms, column_size = ws.errors.terms[size:], ws.errors.terms[2 * size :]
    error = 0.0
    for i in range(model.rows):
        magnitude = 0.0
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            j, entry = model.jacobian_column[k], abs(ws.derivatives.jacobian[k])
            magnitude += entry * abs(point.v[j])
            terms[j] += entry * abs(point.y[i])
            column_size[j] = larger(column_size[j], entry)
        c, slack = point.c[i], point.v[n + i]
        ws.errors.merit_noise += abs(point.y[i]) * (abs(c) + magnitude)
        unit = smaller(1.0, larger(ws.scaling.rows[i], abs(slack)))
        rounding = smaller(
            4.0 * model.value_noise * magnitude, 1e-6 * larger(ws.scaling.rows[i], abs(slack))
        )
        excess = larger(abs(c - slack) - rounding, 0.0) / unit
        if ws.bounds.lower[n + i] <= c <= ws.bounds.upper[n + i]:
            excess *= smaller(1.0, abs(point.y[i]))  # a satisfied row's slack matters only with y
        error = larger_magnitude(error, excess)
    return error


@kernel
def _sum_curvature_terms(ws: Workspace) -> float:
    """Sum, for each variable, how much rounding x disturbs its gradient. Returns the largest H."""
    model, v, n, size = ws.model, ws.point.v, ws.model.variables, len(ws.point.v)
    column_size, rounding = ws.errors.terms[2 * size :], ws.errors.terms[3 * size :]
    largest = 0.0
    for i in range(n):
        for k in range(model.hessian_start[i], model.hessian_start[i + 1]):
            j, entry = model.hessian_column[k], abs(ws.derivatives.hessian[k])
            largest = larger(largest, entry)
            rounding[i] += entry * abs(v[j])
            if i == j:
                column_size[i] = larger(column_size[i], math.sqrt(entry))
            else:
                rounding[j] += entry * abs(v[i])
                column_size[i] = larger(column_size[i], entry)
                column_size[j] = larger(column_size[j], entry)
    return largest


@kernel
def measure_errors(ws: Workspace) -> None:
    """The errors that decide success. Follows `measure_progress`."""
    errors, point, bounds, n, size = (
        ws.errors,
        ws.point,
        ws.bounds,
        ws.model.variables,
        len(ws.point.v),
    )
    gradient, T = ws.derivatives.gradient, ws.settings.T
    dual, terms = errors.terms[:size], errors.terms[size : 2 * size]
    column_size, rounding = errors.terms[2 * size : 3 * size], errors.terms[3 * size :]
    fill(errors.terms[size:], 0.0)
    errors.merit_noise = abs(point.f)
    errors.primal = _primal_error(ws)
    curvature = _sum_curvature_terms(ws)
    slope = max_norm(gradient)
    one = abs(ws.scaling.objective)  # the user's 1, in scaled units
    effect = 0.0
    for j in range(n):
        errors.merit_noise += abs(gradient[j] * point.v[j])
        effect = larger(effect, abs(gradient[j]) * smaller(1.0, abs(point.v[j])))
    unit = smaller(1.0, larger(one, effect))
    if slope > 0.0:
        unit = smaller(unit, larger(T[5] * larger(slope, curvature), 1e-8 * unit))
    errors.merit_noise *= 10.0 * ws.model.value_noise
    cap = 1e3 * larger(one, slope)
    error = rounded = 0.0
    for j in range(n):
        own = larger(abs(gradient[j]), smaller(terms[j], cap))
        excess = larger(
            abs(dual[j]) - smaller(ROUNDING * (rounding[j] + terms[j]), 1e-6 * larger(one, slope)),
            0.0,
        )
        # A variable in huge units has a tiny column, and so must have a tinier residual.
        length = smaller(1.0, larger(T[6] * larger(column_size[j], 1.0 / (bounds.upper[j] - bounds.lower[j])), 1e-9))
        if abs(ws.derivatives.lagrangian[j]) <= ws.settings.tol * unit * length:
            length = 1.0
        error = larger_magnitude(error, excess / larger(unit * length, own))
        excess = larger(abs(dual[j]) - smaller(T[87] * ROUNDING * (rounding[j] + terms[j]), 9e-5 * larger(one, slope)), 0.0)
        rounded = larger_magnitude(rounded, excess / larger(unit * length, own))
    for j in range(n, size):
        error = larger_magnitude(error, dual[j] / larger(unit, abs(point.y[j - n])))
        rounded = larger_magnitude(rounded, dual[j] / larger(unit, abs(point.y[j - n])))
    errors.dual = error
    error = 0.0
    for k in range(bounds.count):
        distance = larger(point.d[k] - ROUNDING * abs(bounds.limit[k]), 0.0)
        error = larger_magnitude(error, distance * point.z[k])
    errors.complementarity = error / unit
    errors.least_mu = T[7] * ws.settings.tol * unit
    ws.scaling.is_flat &= slope == 0.0
    if ws.scaling.is_flat:
        errors.dual = errors.complementarity = rounded = 0.0
    errors.rounded = larger_magnitude(larger_magnitude(rounded, errors.primal), errors.complementarity)


@kernel(inline=True)
def overall_error(ws: Workspace) -> float:
    errors = ws.errors
    return larger_magnitude(larger_magnitude(errors.primal, errors.dual), errors.complementarity)
