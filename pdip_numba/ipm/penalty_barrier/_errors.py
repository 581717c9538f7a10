"""The three errors that `tol` applies to, as "Stopping" in docs/algorithm.md states them.

They are those of the user's own problem. Each has the form

    (residual - what rounding can explain) / unit,

where the unit comes from the equation's own terms at this point (`_sizes`), so that no choice of
units makes a wrong point pass.
"""

import math

from pdip_numba._native import kernel, larger, larger_magnitude, smaller
from pdip_numba.ipm._state import Point, Workspace
from pdip_numba.ipm.penalty_barrier._sizes import (
    measure_sizes,
    row_unit,
    trusts_hessian,
    variable_share,
)

_ROUNDING = 4.0 * 2.2e-16  # of a short sum, relative to its terms
# The most that is put down to rounding or to differences, in the user's units.
_OPTIMAL_ALLOWANCE = 1e-6
_ACCEPTABLE_ALLOWANCE = 9e-5
# A residual is excused by a large limit only as far as a move of this length would undo it.
_SHORT_MOVE = 0.01
# Multipliers' terms count up to this many times the gradient: huge ones that cancel excuse nothing.
_CREDIBLE_TERMS = 1e3
# A quasi-Newton matrix can be far too large, so it explains at most this share of a column.
_QUASI_NEWTON_ROUNDING = 1e-4
_GAP_ALLOWANCE = 1e3  # the relative duality gap may be this many times `tol`
_DEVIATIONS = 4.0  # of a measured noise, by which two values may differ


@kernel(inline=True)
def _excess(residual: float, explained: float) -> float:
    return larger(residual - explained, 0.0)


@kernel(inline=True)
def _row_error(ws: Workspace, i: int, c: float, target: float) -> float:
    own_size = larger(row_unit(ws, i), abs(target))
    rounding = 4.0 * ws.model.value_noise * ws.sizes.row_terms[i]
    explained = smaller(rounding, _OPTIMAL_ALLOWANCE * own_size)
    steepness = larger(ws.scaling.rows[i], _SHORT_MOVE * ws.sizes.row_slope[i])
    return _excess(abs(c - target), explained) / smaller(smaller(1.0, own_size), steepness)


@kernel
def _feasibility_error(ws: Workspace) -> float:
    point, n = ws.point, ws.model.variables
    error = 0.0
    for i in range(ws.model.rows):
        c = point.c[i]
        row_error = _row_error(ws, i, c, point.v[n + i])
        if ws.bounds.lower[n + i] <= c <= ws.bounds.upper[n + i]:
            row_error *= smaller(1.0, abs(point.y[i]))  # its slack matters only through y
        error = larger_magnitude(error, row_error)
    return error


@kernel(inline=True)
def _own_terms(ws: Workspace, j: int) -> float:
    """The size of what is summed in variable j's entry of ``grad f + J'y``."""
    credible = (
        _CREDIBLE_TERMS * larger(abs(ws.scaling.objective), ws.sizes.slope) / ws.scaling.units[j]
    )
    return larger(abs(ws.derivatives.gradient[j]), smaller(ws.sizes.multiplier_terms[j], credible))


@kernel(inline=True)
def _central_difference_error(ws: Workspace, j: int) -> float:
    """How far the rounding of values may move that entry, where it comes from differences."""
    size = larger(ws.scaling.units[j], abs(ws.point.v[j]))
    return ws.model.derivative_noise * ws.sizes.lagrangian / size


@kernel
def difference_error(ws: Workspace, j: int) -> float:
    """The same for the differences now in use, which may be forward ones or of noisy values."""
    if ws.request.is_forward:
        size = larger(ws.scaling.units[j], abs(ws.point.v[j]))
        terms = ws.sizes.lagrangian / size + ws.sizes.curvature_terms[j]
        return math.sqrt(ws.model.value_noise) * terms
    noise = ws.noise.level * abs(ws.scaling.objective)
    return larger(_central_difference_error(ws, j), noise / ws.request.intervals[j])


@kernel(inline=True)
def _rounding(ws: Workspace, j: int) -> float:
    """How much that entry moves when x and y move by their own rounding errors."""
    sizes, noise = ws.sizes, ws.model.derivative_noise
    rounding = _ROUNDING * (sizes.curvature_terms[j] + sizes.multiplier_terms[j])
    if noise > 0.0:
        rounding += 3.0 * noise * sizes.curvature_terms[j]  # the bias of three-point differences
    if not trusts_hessian(ws):
        rounding = smaller(rounding, _QUASI_NEWTON_ROUNDING * sizes.column[j])
    return rounding


@kernel
def _measure_stationarity(ws: Workspace) -> None:
    """Set the dual error, with the allowance of an optimal point and of an acceptable one."""
    errors, sizes, n, noise = ws.errors, ws.sizes, ws.model.variables, ws.model.derivative_noise
    strict = lenient = worst_difference = 0.0
    for j in range(n):
        own, residual = _own_terms(ws, j), abs(errors.dual_residual[j])
        if noise > 0.0:
            worst_difference = larger(
                worst_difference, _central_difference_error(ws, j) * ws.scaling.units[j]
            )
            residual = _excess(residual, _central_difference_error(ws, j))
        share = variable_share(ws, j)
        weight = 1.0 / larger(errors.unit * share, own)
        rounding, users_size = (
            _rounding(ws, j),
            larger(abs(ws.scaling.objective) * larger(1.0, share), own),
        )
        explained = smaller(rounding, _OPTIMAL_ALLOWANCE * users_size)
        strict = larger_magnitude(strict, _excess(residual, explained) * weight)
        explained = smaller(rounding, _ACCEPTABLE_ALLOWANCE * users_size)
        lenient = larger_magnitude(lenient, _excess(residual, explained) * weight)
    of_slacks = 0.0
    for i in range(ws.model.rows):
        # On a row that has grown steep, even a tiny y that no limit bears out can balance grad f.
        slope = sizes.row_slope[i] if sizes.row_slope[i] < math.inf else 0.0
        unit = larger(errors.unit / larger(1.0, _SHORT_MOVE * slope), abs(ws.point.y[i]))
        of_slacks = larger_magnitude(of_slacks, errors.dual_residual[n + i] / unit)
    errors.dual = larger_magnitude(strict, of_slacks)
    errors.dual_but_for_rounding = larger_magnitude(lenient, of_slacks)
    signal = larger(larger(errors.unit, sizes.slope), sizes.curvature)
    errors.is_noisy = worst_difference > larger(_ACCEPTABLE_ALLOWANCE, 10.0 * noise) * signal


@kernel(inline=True)
def _gap_unit(ws: Workspace) -> float:
    return _GAP_ALLOWANCE * larger(ws.errors.unit, abs(ws.point.f))


@kernel
def _complementarity_error(ws: Workspace) -> float:
    """Of each bound; and their sum, the duality gap, which among very many is what counts."""
    largest = total = 0.0
    for k in range(ws.bounds.count):
        product = _excess(ws.point.d[k], _ROUNDING * abs(ws.bounds.limit[k])) * ws.point.z[k]
        largest, total = larger_magnitude(largest, product), total + product
    return larger_magnitude(largest / ws.errors.unit, total / _gap_unit(ws))


@kernel
def measure_errors(ws: Workspace) -> None:
    """The errors that decide success. Follows `measure_progress`."""
    errors = ws.errors
    measure_sizes(ws)
    errors.noise = 10.0 * ws.model.value_noise * ws.sizes.lagrangian
    errors.noise += _DEVIATIONS * ws.noise.level * abs(ws.scaling.objective)
    errors.primal = _feasibility_error(ws)
    _measure_stationarity(ws)
    errors.complementarity = _complementarity_error(ws)
    ws.scaling.is_flat &= ws.sizes.slope == 0.0
    if ws.scaling.is_flat:  # zero multipliers then meet these conditions exactly
        errors.dual = errors.dual_but_for_rounding = errors.complementarity = 0.0
        errors.is_noisy = ws.model.derivative_noise * abs(ws.point.f) > _ACCEPTABLE_ALLOWANCE


@kernel(inline=True)
def least_mu(ws: Workspace) -> float:
    """A barrier parameter small enough to meet the tolerance, or to be lost in the noise."""
    noise, count = ws.noise.level * abs(ws.scaling.objective), larger(ws.bounds.count, 1)
    unit = smaller(0.01 * ws.errors.unit, 0.1 * _gap_unit(ws) / count)
    return larger(ws.settings.tol * unit, noise / count)


@kernel(inline=True)
def acceptable_error(ws: Workspace) -> float:
    return larger(ws.settings.tol, smaller(1e-6, 1e4 * ws.settings.tol))


@kernel
def is_feasible(ws: Workspace, point: Point, tolerance: float) -> bool:
    """Whether the rows hold there, whatever the slacks, in their units at the current point."""
    bounds, n = ws.bounds, ws.model.variables
    for i in range(len(point.c)):
        c = point.values[1 + i] * ws.scaling.rows[i]
        limit = smaller(larger(c, bounds.lower[n + i]), bounds.upper[n + i])
        if c != limit and not _row_error(ws, i, c, limit) <= tolerance:
            return False
    return True


@kernel
def still_falls(ws: Workspace) -> bool:
    """Whether a slope, though tiny, would gain much over the variable's own huge size.

    That is so of ``-log(x)`` however large x is.
    """
    worthwhile = math.sqrt(ws.settings.tol) * larger(ws.errors.unit, abs(ws.point.f))
    for j in range(ws.model.variables):
        residual = _excess(
            abs(ws.errors.dual_residual[j]), _central_difference_error(ws, j) + _rounding(ws, j)
        )
        gain = residual * abs(ws.point.v[j])
        if gain > worthwhile and gain * residual > worthwhile * ws.sizes.curvature_terms[j]:
            return True
    return False


@kernel
def resolution(ws: Workspace) -> float:
    """The least gain in the objective that inexact derivatives can be asked to find."""
    gain = abs(ws.point.f - ws.progress.first_objective * ws.scaling.objective)
    return ws.errors.noise + 0.1 * ws.settings.tol * larger(
        ws.errors.unit, smaller(abs(ws.point.f), gain)
    )
