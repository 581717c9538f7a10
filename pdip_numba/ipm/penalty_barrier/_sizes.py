"""How large the problem's own terms are at this point, and the units that follow from that.

The user's 1 is the unit of the objective and of each row, unless the terms show it to be absurd.
"""

import math

from pdip_numba._native import is_finite, kernel, larger, larger_magnitude, smaller
from pdip_numba.ipm._state import Workspace

_SMALL_FUNCTION = 100.0  # a function whose terms are all under its inverse has a smaller unit
_SMALL_COLUMN = 1e3  # and likewise for one variable's unit
# No unit shrinks without end, or a solution at which all terms vanish could never be confirmed.
_LEAST_FUNCTION_UNIT = 1e-8
_LEAST_SHARE = 1e-9
_LEAST_SHARE_BY_SIZE = 1e-6


@kernel(inline=True)
def trusts_hessian(ws: Workspace) -> bool:
    """A quasi-Newton matrix knows nothing of a variable that has hardly moved.

    The largest gradient seen then stands in for it, except after a warm start, which sees none.
    """
    return not ws.control.quasi_newton or (ws.run.is_warm and ws.run.attempt == 0)


@kernel
def _measure_gradient(ws: Workspace) -> float:
    """Begin the variables' sizes. Returns the size of the terms of ``grad f'x``."""
    sizes, gradient = ws.sizes, ws.derivatives.gradient
    slope = terms = 0.0
    for j in range(len(gradient)):
        sizes.multiplier_terms[j] = sizes.column[j] = 0.0
        if ws.control.quasi_newton:
            sizes.largest_effect[j] = larger(sizes.largest_effect[j], abs(ws.request.gradient[j]))
            sizes.column[j] = sizes.largest_effect[j] * abs(ws.scaling.objective)
        sizes.root_curvature[j] = sizes.column[j]
        slope = larger_magnitude(slope, gradient[j] * ws.scaling.units[j])
        terms += abs(gradient[j] * ws.point.v[j])
    sizes.slope = slope
    return terms


@kernel
def _measure_jacobian(ws: Workspace) -> float:
    """Set the rows' sizes and their shares of the variables'. Returns the size of y'c."""
    model, point, sizes, n = ws.model, ws.point, ws.sizes, ws.model.variables
    weighted_terms, fixed, passed = 0.0, ws.derivatives.fixed_in_jacobian, 0
    for i in range(model.rows):
        y, terms, slope = abs(point.y[i]), 0.0, 0.0
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            j, entry = model.jacobian_column[k], abs(ws.derivatives.jacobian[k])
            terms, slope = terms + entry * abs(point.v[j]), larger(slope, entry)
            sizes.multiplier_terms[j] += entry * y
            sizes.column[j] = larger(sizes.column[j], entry)
        # Fixed variables have dropped out of the Jacobian, but still add to a row and its rounding.
        if slope == 0.0 and ws.bounds.fixed_variables > 0:  # differences cannot see those terms
            terms, slope = ws.scaling.rows[i], math.inf
        while passed < fixed.count and fixed.position[passed] < model.jacobian_start[i + 1]:
            k, passed = fixed.position[passed], passed + 1
            entry = abs(ws.request.jacobian[k]) * ws.scaling.rows[i]
            if is_finite(entry):
                terms += entry * abs(point.v[model.jacobian_column[k]])
                slope = larger(slope, entry)
        sizes.row_terms[i], sizes.row_slope[i] = terms, slope
        effect = abs(point.c[i]) + terms
        weighted_terms += y * effect
        sizes.largest_effect[n + i] = larger(
            sizes.largest_effect[n + i], effect / ws.scaling.rows[i]
        )
    return weighted_terms


@kernel
def _measure_hessian(ws: Workspace) -> None:
    model, sizes, v, units = ws.model, ws.sizes, ws.point.v, ws.scaling.units
    largest, trust = 0.0, 1.0 if trusts_hessian(ws) else 0.0
    for i in range(model.variables):
        first, stop = model.hessian_start[i], model.hessian_start[i + 1]
        has_own = stop > first and model.hessian_column[stop - 1] == i
        own = abs(ws.derivatives.hessian[stop - 1]) if has_own else 0.0
        root, size = math.sqrt(own), abs(v[i])  # the variable's unit enters its own entry twice
        terms, column, effect = 0.0, root, own * units[i]
        for k in range(first, stop - has_own):
            j, entry = model.hessian_column[k], abs(ws.derivatives.hessian[k])
            terms, column = terms + entry * abs(v[j]), larger(column, entry)
            effect = larger(effect, entry * units[j])
            sizes.curvature_terms[j] += entry * size
            sizes.column[j] = larger(sizes.column[j], trust * entry)
        largest = larger(largest, effect * units[i])
        sizes.curvature_terms[i] = terms + own * size  # only later rows add to it
        sizes.root_curvature[i] = larger(sizes.root_curvature[i], trust * root)
        sizes.column[i] = larger(sizes.column[i], trust * column)
    sizes.curvature = largest


@kernel(inline=True)
def _lasting_variation(ws: Workspace, variation: float) -> float:
    """Where x tends to 0 so does the variation; the gain since the start then stands in for it."""
    one = abs(ws.scaling.objective)
    is_vanishing = variation < 0.5 * ws.progress.variation * one
    is_barriers = variation < 10.0 * ws.bounds.count * ws.errors.average_product
    ws.progress.variation = variation / one
    gain = abs(ws.point.f - ws.progress.first_objective * ws.scaling.objective)
    return larger(variation, gain) if is_vanishing or is_barriers else variation


@kernel
def _objective_unit(ws: Workspace) -> float:
    """The user's 1; more if the variables move the objective by more, less if it is tiny."""
    sizes = ws.sizes
    effect = variation = 0.0  # of moving one variable: by up to 1, and by its own size
    for j in range(ws.model.variables):
        gradient, size = abs(ws.derivatives.gradient[j]), abs(ws.point.v[j])
        effect = larger(effect, gradient * smaller(1.0, size))
        variation = larger(variation, (gradient + sizes.curvature_terms[j]) * size)
    variation = _lasting_variation(ws, variation)
    usual = smaller(1.0, larger(abs(ws.scaling.objective), effect))
    if sizes.slope == 0.0:
        return usual
    # Either can show it tiny: derivatives depend on the units of x, the variation on its origin.
    by_derivatives = _SMALL_FUNCTION * larger(sizes.slope, sizes.curvature)
    evident = smaller(by_derivatives, 10.0 * variation)
    return smaller(usual, larger(evident, _LEAST_FUNCTION_UNIT * usual))


@kernel
def measure_sizes(ws: Workspace) -> None:
    """Fill `ws.sizes`, and choose the objective's unit."""
    gradient_terms = _measure_gradient(ws)
    ws.sizes.lagrangian = gradient_terms + (abs(ws.point.f) + _measure_jacobian(ws))
    _measure_hessian(ws)
    ws.errors.unit = _objective_unit(ws)


@kernel(inline=True)
def row_unit(ws: Workspace, i: int) -> float:
    """The user's 1, or less for a row that has been tiny throughout."""
    evident = _SMALL_FUNCTION * ws.sizes.largest_effect[ws.model.variables + i]
    return ws.scaling.rows[i] * smaller(1.0, larger(evident, _LEAST_FUNCTION_UNIT))


@kernel(inline=True)
def variable_share(ws: Workspace, j: int) -> float:
    """The share of the objective's unit that variable j's stationarity is measured in.

    A variable in huge units has a tiny column, and so must have a tinier residual.
    """
    share = smaller(1.0, larger(_SMALL_COLUMN * ws.sizes.column[j], _LEAST_SHARE))
    if share < 1.0:  # but a narrow range shows that its unit is not so huge
        by_range = _SMALL_COLUMN / (ws.bounds.upper[j] - ws.bounds.lower[j])
        share = smaller(1.0, larger(share, by_range))
        if abs(ws.derivatives.lagrangian[j]) <= ws.settings.tol * ws.errors.unit * share:
            share = 1.0  # it has no effect, and only its bounds' multipliers are left
    elif ws.scaling.units[j] < 1.0:  # the reverse, if its curvature bears out a tiny unit
        share = larger(
            1.0, smaller(1.0 / ws.scaling.units[j], ws.sizes.root_curvature[j]) / _SMALL_FUNCTION
        )
    if not trusts_hessian(ws) and abs(ws.point.v[j]) > _SMALL_COLUMN:
        # With no curvature to go by, its size hints at its unit.
        share = smaller(share, larger(_SMALL_COLUMN / abs(ws.point.v[j]), _LEAST_SHARE_BY_SIZE))
    return share
