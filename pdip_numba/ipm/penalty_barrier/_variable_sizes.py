"""Give each variable its size: the length of a move that counts as 1.

Newton's step does not depend on units, but the push inside the bounds, the inertia shift, the
restarts, the differences and the first quasi-Newton matrix all need a length.
"""

import math

from pdip_numba._native import Floats, copy, fill, kernel, larger, smaller
from pdip_numba.ipm._codes import Approach
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace

SMALL = 0.01  # a start or a range under this may be in other units than 1
_ZERO = 1e-20  # and one under this stands for 0
_TINY, _LARGE = 1e-4, 1e3
_SWEEPS = 5
_REVIEW_EVERY = 30  # iterations; most runs are over by then
_WIDEST_CHANGE = 1e12


@kernel
def guess_sizes(ws: Workspace) -> None:
    """Before any evaluation: a tiny start, or a narrow range around 0, is taken at its word."""
    scaling, bounds = ws.scaling, ws.bounds
    scaling.small_variables = 0
    fill(scaling.units, 1.0)
    for j in range(ws.model.variables):
        x = smaller(larger(ws.point.v[j], bounds.lower[j]), bounds.upper[j])
        room = smaller(x - bounds.lower[j], bounds.upper[j] - x)
        # An earlier solution is near 0 wherever it was steered there, which says nothing of units.
        # Only differences must take the risk, away from its active bounds.
        is_telling = room > 0.0
        if ws.run.is_warm:
            is_telling = ws.model.is_opaque and room > abs(ws.run.warm[j])
        width = bounds.upper[j] - bounds.lower[j]
        size = abs(x) if is_telling and x != 0.0 else larger(abs(x), width)
        if _ZERO < size < SMALL and not is_fixed(ws, j):
            scaling.units[j] = size
            scaling.small_variables += 1


@kernel
def reset_sizes(ws: Workspace) -> None:
    """To the units; or for a variable that is large, to its value or its range if that is less."""
    scaling, bounds = ws.scaling, ws.bounds
    for j in range(len(scaling.units)):
        size = smaller(abs(ws.point.v[j]), bounds.upper[j] - bounds.lower[j])
        scaling.magnitudes[j] = size if size > _LARGE else 1.0
        scaling.variables[j] = scaling.units[j] * scaling.magnitudes[j]


@kernel
def _shorten_reach(ws: Workspace, i: int, reach: Floats) -> None:
    """A variable's reach is the move by which it would change a row as much as all else does."""
    model, bounds, jacobian, n = ws.model, ws.bounds, ws.derivatives.jacobian, ws.model.variables
    c, first, stop = ws.point.c[i], model.jacobian_start[i], model.jacobian_start[i + 1]
    extent = smaller(abs(c - bounds.lower[n + i]), abs(c - bounds.upper[n + i]))
    for k in range(first, stop):
        j = model.jacobian_column[k]
        extent = larger(
            extent, abs(jacobian[k]) * larger(ws.scaling.variables[j], abs(ws.point.v[j]))
        )
    for k in range(first, stop):
        j = model.jacobian_column[k]
        reach[j] = smaller(reach[j], extent / abs(jacobian[k]))


@kernel
def doubt_sizes(ws: Workspace, sizes: Floats) -> bool:
    """Write better sizes where the derivatives show that a tiny start only stood for 0."""
    gradient, guessed, x = ws.derivatives.gradient, ws.scaling.variables, ws.point.v
    extent = abs(ws.point.f)
    for j in range(len(guessed)):
        extent = larger(extent, abs(gradient[j]) * larger(guessed[j], abs(x[j])))
    fill(sizes, math.inf)
    for i in range(ws.model.rows):
        _shorten_reach(ws, i, sizes)
    for j in range(len(guessed)):
        if sizes[j] == math.inf:  # an objective has no limit to show its scale, so rows come first
            sizes[j] = smaller(1.0, extent / abs(gradient[j]))
    has_doubts = False
    for j in range(len(guessed)):
        size = 1.0 if sizes[j] >= SMALL else sizes[j]
        is_doubted = guessed[j] < SMALL * smaller(size, ws.bounds.upper[j] - ws.bounds.lower[j])
        sizes[j] = size if is_doubted else guessed[j]
        has_doubts |= is_doubted
    return has_doubts


@kernel(inline=True)
def _raise_unit(ws: Workspace, j: int, least: float) -> None:
    scaling = ws.scaling
    unit = larger(scaling.units[j], smaller(1.0, least))
    scaling.variables[j] *= unit / scaling.units[j]
    scaling.units[j] = unit


@kernel
def _lower_unit(ws: Workspace, j: int, slope: float) -> None:
    scaling = ws.scaling
    unit = larger(abs(ws.point.v[j]), 1.0 / slope)
    if unit < _TINY and scaling.units[j] == 1.0:
        scaling.units[j] = scaling.variables[j] = unit
        scaling.small_variables += 1


@kernel
def size_by_slopes(ws: Workspace) -> None:
    """For a warm start, before scaling: a tiny value is a unit if its slopes are huge to match."""
    model, jacobian = ws.model, ws.derivatives.jacobian
    for j in range(model.variables):
        if abs(ws.derivatives.gradient[j]) * _TINY > 1.0:
            _lower_unit(ws, j, abs(ws.derivatives.gradient[j]))
    for k in range(len(jacobian)):
        if abs(jacobian[k]) * _TINY > 1.0:
            _lower_unit(ws, model.jacobian_column[k], abs(jacobian[k]))


@kernel
def match_units_to_columns(ws: Workspace) -> None:
    """A variable in tiny units has large derivatives. One that has none started near 0 by chance.

    Follows `measure_errors`.
    """
    if ws.model.is_opaque:
        return
    for j in range(ws.model.variables if ws.run.is_warm and ws.run.iteration == 0 else 0):
        _lower_unit(ws, j, ws.sizes.root_curvature[j])  # a slope may vanish at a solution
    if ws.scaling.small_variables > 0 and ws.progress.iteration > 0:
        for j in range(ws.model.variables):
            _raise_unit(ws, j, SMALL / larger(ws.sizes.column[j], abs(ws.derivatives.gradient[j])))


@kernel
def _largest_entries(ws: Workspace, factor: Floats, largest: Floats) -> None:
    """Of each column of ``[H J'; J 0]``, with its rows and columns multiplied by `factor`."""
    model, n = ws.model, ws.model.variables
    fill(largest, 0.0)
    for i in range(0 if ws.control.quasi_newton else n):
        for k in range(model.hessian_start[i], model.hessian_start[i + 1]):
            j = model.hessian_column[k]
            entry = abs(ws.derivatives.hessian[k]) * factor[i] * factor[j]
            largest[i], largest[j] = larger(largest[i], entry), larger(largest[j], entry)
    for i in range(model.rows):
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            j = model.jacobian_column[k]
            entry = abs(ws.derivatives.jacobian[k]) * factor[n + i] * factor[j]
            largest[n + i], largest[j] = larger(largest[n + i], entry), larger(largest[j], entry)


@kernel
def equilibrate(ws: Workspace, share: float) -> None:
    """Move the sizes towards those in which the derivatives' columns are alike (Ruiz's iteration).

    Only their ratios follow from that, so their geometric mean stays as it was. They go this share
    of the way.
    """
    sizes, factor, largest = ws.scaling.variables, ws.spare.v, ws.sizes.column
    fill(factor, 1.0)
    copy(sizes, factor)
    for _ in range(_SWEEPS):
        _largest_entries(ws, factor, largest)
        for j in range(len(factor)):
            if largest[j] > 0.0:
                factor[j] /= math.sqrt(largest[j])
    total, count = 0.0, 0
    for j in range(len(sizes)):
        if largest[j] > 0.0:
            total, count = total + math.log(factor[j] / sizes[j]), count + 1
    mean = math.exp(total / larger(count, 1))
    for j in range(len(sizes)):
        if largest[j] > 0.0:
            change = factor[j] / (mean * sizes[j])
            sizes[j] *= smaller(larger(change, 1.0 / _WIDEST_CHANGE), _WIDEST_CHANGE) ** share


@kernel
def has_odd_units(ws: Workspace) -> bool:
    """Whether the derivatives have shown the sizes to be far from what the start suggested."""
    low, high = math.inf, 0.0
    for j in range(ws.model.variables):
        ratio = ws.scaling.variables[j] / (ws.scaling.units[j] * ws.scaling.magnitudes[j])
        low, high = smaller(low, ratio), larger(high, ratio)
    return low < SMALL * high


@kernel
def adapt_sizes(ws: Workspace) -> None:
    """Sizes steer a step only through the inertia shift, so they are reviewed if there is one."""
    for j in range(ws.model.variables if ws.scaling.small_variables > 0 else 0):
        _raise_unit(ws, j, abs(ws.point.v[j]))  # it has left its small start behind
    if not uses(ws, Safeguard.EQUILIBRATION):
        return
    if ws.progress.iteration == 0 and Approach.CAUTIOUS <= ws.run.approach <= Approach.NUDGED:
        # A fresh start near the first would go the same way again, unless in better sizes.
        reset_sizes(ws)
        equilibrate(ws, 1.0)
        if not has_odd_units(ws):
            reset_sizes(ws)
    elif ws.progress.iteration % _REVIEW_EVERY == 0 and ws.system.delta > 0.0:
        equilibrate(ws, 0.5)  # a column can be small at one point by accident
