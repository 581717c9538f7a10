"""Measure how far the current point is from a solution.

The errors that `tol` applies to are those of the user's own problem. Each equation is judged by
the size of its own terms at this point, so that no choice of units makes a wrong point pass.
"""

import math

from pdip_numba._native import kernel, larger, larger_magnitude, max_norm, smaller
from pdip_numba.ipm._state import Workspace

_ROUNDING = 4.0 * 2.2e-16
# The most that is put down to rounding or to differences, in the user's units.
_OPTIMAL_ALLOWANCE = 1e-6
_ACCEPTABLE_ALLOWANCE = 9e-5
_SMALL_FUNCTION = 100.0  # a function whose terms are all under its inverse has a smaller unit
_SMALL_COLUMN = 1e3  # and likewise for one variable's unit


@kernel
def measure_progress(ws: Workspace) -> None:
    """The scaled norms that steer the method."""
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


@kernel
def _measure_rows(ws: Workspace) -> float:
    """Set the primal error and the rows' shares of the columns' sizes. Returns the size of y'c."""
    model, point, errors, n = ws.model, ws.point, ws.errors, ws.model.variables
    error = weighted_size = 0.0
    for i in range(model.rows):
        c, slack, y = point.c[i], point.v[n + i], abs(point.y[i])
        size = steepest = 0.0
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            j, entry = model.jacobian_column[k], abs(ws.derivatives.jacobian[k])
            size, steepest = size + entry * abs(point.v[j]), larger(steepest, entry)
            errors.term_size[j] += entry * y
            errors.column_size[j] = larger(errors.column_size[j], entry)
        weighted_size += y * (abs(c) + size)
        scale = ws.scaling.rows[i]
        errors.largest_effect[n + i] = larger(errors.largest_effect[n + i], (abs(c) + size) / scale)
        # The user's 1, or the limit if that is larger; but less for a row that is tiny throughout.
        one = smaller(1.0, larger(_SMALL_FUNCTION * errors.largest_effect[n + i], 1e-8))
        unit = larger(scale * one, abs(slack))
        rounding = smaller(4.0 * model.value_noise * size, _OPTIMAL_ALLOWANCE * unit)
        # A large limit excuses a residual only as far as the row is steep at this point.
        unit = smaller(smaller(1.0, unit), larger(scale, 0.01 * steepest))
        excess = larger(abs(c - slack) - rounding, 0.0) / unit
        if ws.bounds.lower[n + i] <= c <= ws.bounds.upper[n + i]:
            excess *= smaller(1.0, y)  # a satisfied row's slack matters only through y
        error = larger_magnitude(error, excess)
    errors.primal = error
    return weighted_size


@kernel(inline=True)
def _trusts_hessian(ws: Workspace) -> bool:
    """A quasi-Newton matrix knows nothing of a variable that has hardly moved.

    The largest gradient seen then stands in for it, except after a warm start, which sees none.
    """
    return ws.model.exact_hessian or ws.run.is_warm


@kernel
def _measure_curvature(ws: Workspace) -> float:
    """Add the Hessian's shares of the variables' sizes, and return its largest entry."""
    model, errors, v = ws.model, ws.errors, ws.point.v
    largest, trust = 0.0, 1.0 if _trusts_hessian(ws) else 0.0
    for i in range(model.variables):
        total = size = 0.0
        for k in range(model.hessian_start[i], model.hessian_start[i + 1]):
            j, entry = model.hessian_column[k], abs(ws.derivatives.hessian[k])
            largest = larger(largest, entry)
            total += entry * abs(v[j])
            if i == j:
                entry = math.sqrt(entry)
            else:
                errors.curvature_size[j] += entry * abs(v[i])
                errors.column_size[j] = larger(errors.column_size[j], trust * entry)
            size = larger(size, entry)
        errors.curvature_size[i] += total
        errors.column_size[i] = larger(errors.column_size[i], trust * size)
    return largest


@kernel
def _choose_unit(ws: Workspace, slope: float, curvature: float) -> None:
    """The user's 1; more if the variables move the objective by more, less if it is tiny."""
    v, one = ws.point.v, abs(ws.scaling.objective)
    effect = variation = 0.0
    for j in range(ws.model.variables):
        gradient, size = abs(ws.derivatives.gradient[j]), abs(v[j])
        effect = larger(effect, gradient * smaller(1.0, size))
        variation = larger(variation, (gradient + ws.errors.curvature_size[j]) * size)
    is_vanishing = variation < 0.5 * ws.watch.variation * one
    ws.watch.variation = variation / one
    # Where x tends to 0 so does this variation, until only the barrier holds it up.
    if is_vanishing or variation < 10.0 * ws.bounds.count * ws.errors.average_product:
        variation = larger(
            variation, abs(ws.point.f - ws.watch.first_objective * ws.scaling.objective)
        )
    unit = smaller(1.0, larger(one, effect))
    if slope > 0.0:
        # The derivatives depend on the variables' units and the variation on their origin.
        evident = smaller(_SMALL_FUNCTION * larger(slope, curvature), 10.0 * variation)
        unit = smaller(unit, larger(evident, 1e-8 * unit))
    ws.errors.unit = unit


@kernel
def _measure_stationarity(ws: Workspace, slope: float, curvature: float, size: float) -> None:
    """`size` is that of the Lagrangian's terms, on which the noise of differences depends."""
    errors, bounds, v, n = ws.errors, ws.bounds, ws.point.v, ws.model.variables
    unit, noise, one = (
        errors.unit,
        ws.model.derivative_noise,
        abs(ws.scaling.objective),
    )
    strict = lenient = worst_noise = 0.0
    for j in range(n):
        # Huge multipliers that cancel must not excuse a wrong point, so their terms are capped.
        own = larger(
            abs(ws.derivatives.gradient[j]), smaller(errors.term_size[j], 1e3 * larger(one, slope))
        )
        # A variable in huge units has a tiny column, and so must have a tinier residual.
        share = smaller(1.0, larger(_SMALL_COLUMN * errors.column_size[j], 1e-9))
        if share < 1.0:
            share = smaller(1.0, larger(share, _SMALL_COLUMN / (bounds.upper[j] - bounds.lower[j])))
            if abs(ws.derivatives.lagrangian[j]) <= ws.settings.tol * unit * share:
                share = 1.0
        if not _trusts_hessian(ws):  # with no curvature to go by, its size hints at its unit
            share = smaller(share, larger(_SMALL_COLUMN / abs(v[j]), 1e-6))
        weight, residual = 1.0 / larger(unit * share, own), abs(errors.dual_residual[j])
        rounding = _ROUNDING * (errors.curvature_size[j] + errors.term_size[j])
        if noise > 0.0:
            blur = noise * size / larger(1.0, abs(v[j]))
            worst_noise = larger(worst_noise, blur)
            residual = larger(residual - blur, 0.0)
            rounding += 3.0 * noise * errors.curvature_size[j]
        if not _trusts_hessian(ws):
            rounding = smaller(rounding, 1e-4 * errors.column_size[j])
        excess = residual - smaller(rounding, _OPTIMAL_ALLOWANCE * larger(one, own))
        strict = larger_magnitude(strict, larger(excess, 0.0) * weight)
        excess = residual - smaller(rounding, _ACCEPTABLE_ALLOWANCE * larger(one, own))
        lenient = larger_magnitude(lenient, larger(excess, 0.0) * weight)
    of_slacks = 0.0
    for j in range(n, len(v)):
        own = larger(unit, abs(ws.point.y[j - n]))
        of_slacks = larger_magnitude(of_slacks, errors.dual_residual[j] / own)
    errors.dual = larger_magnitude(strict, of_slacks)
    errors.dual_but_for_rounding = larger_magnitude(lenient, of_slacks)
    errors.is_noisy = worst_noise > larger(_ACCEPTABLE_ALLOWANCE, 10.0 * noise) * larger(
        larger(unit, slope), curvature
    )


@kernel
def measure_errors(ws: Workspace) -> None:
    """The errors that decide success. Follows `measure_progress`."""
    errors, point, bounds, gradient = ws.errors, ws.point, ws.bounds, ws.derivatives.gradient
    slope = size = 0.0
    for j in range(len(gradient)):
        errors.term_size[j] = errors.column_size[j] = errors.curvature_size[j] = 0.0
        if not ws.model.exact_hessian:
            errors.largest_effect[j] = larger(errors.largest_effect[j], abs(ws.request.gradient[j]))
            errors.column_size[j] = errors.largest_effect[j] * abs(ws.scaling.objective)
        slope = larger_magnitude(slope, gradient[j])
        size += abs(gradient[j] * point.v[j])
    size += abs(point.f) + _measure_rows(ws)
    curvature = _measure_curvature(ws)
    errors.noise = 10.0 * ws.model.value_noise * size
    _choose_unit(ws, slope, curvature)
    _measure_stationarity(ws, slope, curvature, size)
    largest = 0.0
    for k in range(bounds.count):
        distance = larger(point.d[k] - _ROUNDING * abs(bounds.limit[k]), 0.0)
        largest = larger_magnitude(largest, distance * point.z[k])
    errors.complementarity = largest / errors.unit
    ws.scaling.is_flat &= slope == 0.0
    if ws.scaling.is_flat:  # zero multipliers then meet these conditions exactly
        errors.dual = errors.dual_but_for_rounding = errors.complementarity = 0.0
        errors.is_noisy = ws.model.derivative_noise * abs(point.f) > _ACCEPTABLE_ALLOWANCE


@kernel(inline=True)
def least_mu(ws: Workspace) -> float:
    """A barrier parameter small enough to meet the tolerance."""
    return 0.1 * ws.settings.tol * ws.errors.unit
