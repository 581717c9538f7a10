"""The first values of the variables, slacks and multipliers."""

import math

from pdip_numba._native import Floats, Outcome, copy, fill, kernel, larger, smaller
from pdip_numba.ipm._codes import Approach, Summary
from pdip_numba.ipm._evaluation import evaluate_hessian, evaluate_values, form_lagrangian_gradient
from pdip_numba.ipm._inputs import list_bounds
from pdip_numba.ipm._progress import measure_progress, slope_norm
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._best import is_all_but_optimal
from pdip_numba.ipm.penalty_barrier._variable_sizes import doubt_sizes, guess_sizes, reset_sizes

_COLD_MARGIN = 0.01
_CLEAR_MARGIN = 1e-8  # a start this far inside its bounds is not just on them
_SLIGHT_NUDGE = 1e-3
_WARM_MARGIN = 1e-10
_LARGEST_PRODUCT = 100.0  # of a bound's distance and multiplier, so that far bounds weigh little
_BARRIER_WEIGHT = 10.0  # of all the bounds together, at most, beside the objective
_FAR = 1.0  # a relative change of a function, that no push inside the bounds should make


@kernel(inline=True)
def _size_of(ws: Workspace, j: int) -> float:
    return ws.scaling.variables[j] if j < ws.model.variables else 1.0


@kernel(inline=True)
def _given_multipliers(ws: Workspace) -> Floats:
    """Unscaled z and then y."""
    if ws.run.approach == Approach.FROM_BEST:
        return ws.best.output[Summary.SIZE + ws.model.variables :]
    return ws.run.warm


@kernel(inline=True)
def _irregular(ws: Workspace, j: int) -> float:
    return math.sin(ws.run.fresh_starts + 2.4 * j * (j + 1))


@kernel
def push_inside(ws: Workspace, first: int, stop: int) -> None:
    """Move these entries of v inside their limits, by a share of their size or their range."""
    v, bounds = ws.point.v, ws.bounds
    share = _WARM_MARGIN if ws.run.is_warm else _COLD_MARGIN
    for j in range(first, stop):
        if ws.run.approach >= Approach.NUDGED:  # unevenly, so that no two variables meet again
            share = _COLD_MARGIN * (10.0 + 5.0 * _irregular(ws, j))
        lower, upper = bounds.lower[j], bounds.upper[j]
        size = _size_of(ws, j)
        if ws.settings.keeps_start and j < ws.model.variables:
            if smaller(v[j] - lower, upper - v[j]) > _CLEAR_MARGIN * smaller(size, upper - lower):
                continue
        if lower > -math.inf:
            v[j] = larger(v[j], lower + share * smaller(larger(size, abs(lower)), upper - lower))
        if upper < math.inf:
            v[j] = smaller(v[j], upper - share * smaller(larger(size, abs(upper)), upper - lower))


@kernel
def start_variables(ws: Workspace) -> None:
    point, n, m, approach = ws.point, ws.model.variables, ws.model.rows, ws.run.approach
    fill(point.y, 0.0)
    if approach <= Approach.FROM_BEST:
        copy(_given_multipliers(ws)[n : n + m], point.y)
    if approach == Approach.AS_GIVEN:
        guess_sizes(ws)
    elif approach == Approach.FROM_BEST or is_all_but_optimal(ws):
        copy(ws.best.output[Summary.SIZE.value : Summary.SIZE + n], point.v)
    if approach == Approach.AS_GIVEN or approach >= Approach.NUDGED:
        reset_sizes(ws)  # what was learnt elsewhere does not hold here
    if approach == Approach.SMOOTHED:  # off any symmetry, which would hold x on a kink
        for j in range(n):
            point.v[j] += _SLIGHT_NUDGE * _size_of(ws, j) * _irregular(ws, j)
    if approach >= Approach.NUDGED:  # a little at first, to break any symmetry; then a lot
        share, least = (0.1, 0.01) if approach == Approach.NUDGED else (2.0, 1.0)
        for j in range(n):
            irregular = _irregular(ws, j)
            if approach == Approach.NEAR_ORIGIN:  # where powers and exponentials are tame
                point.v[j] *= 0.1
                share, least = 0.1, 1.0
            point.v[j] += share * larger(least * _size_of(ws, j), abs(point.v[j])) * irregular
    push_inside(ws, 0, n)


@kernel
def _is_within_reach(ws: Workspace) -> bool:
    """Whether no function at the trial point is far from its value at the point."""
    for i in range(len(ws.point.values)):
        before = ws.point.values[i]
        if not abs(ws.trial.values[i] - before) <= _FAR * larger(1.0, abs(before)):
            return False
    return True


@kernel
def review_sizes(ws: Workspace) -> bool:
    """Enlarge the sizes that the derivatives put in doubt. True if the start is to be done again.

    A slope can also be small because the start is already a minimum, so a move is tried first.
    """
    point, trial, bounds, guessed = ws.point, ws.trial, ws.bounds, ws.scaling.variables
    sizes = ws.spare.v[: len(guessed)]
    if ws.scaling.small_variables == 0 or not doubt_sizes(ws, sizes):
        return False
    for j in range(len(sizes)):
        above, below = bounds.upper[j] - point.v[j], point.v[j] - bounds.lower[j]
        move = _COLD_MARGIN * smaller(sizes[j], above + below) if sizes[j] != guessed[j] else 0.0
        trial.v[j] = point.v[j] + (move if above >= below else -move)
    if not (evaluate_values(ws, trial) and _is_within_reach(ws)):
        return False
    for j in range(len(sizes)):
        ws.scaling.units[j] = smaller(sizes[j], 1.0)
    reset_sizes(ws)
    push_inside(ws, 0, len(sizes))
    return True


@kernel
def _first_bound_multiplier(ws: Workspace) -> float:
    """The bounds' first multiplier: 1, or less where so many would drown the objective.

    On a fine grid the barrier grows with the number of points, and the objective does not.
    """
    variation = 0.0
    for j in range(ws.model.variables):
        variation += abs(ws.derivatives.gradient[j]) * ws.scaling.variables[j]
    wanted = ws.bounds.count / _BARRIER_WEIGHT
    may_curve = (
        not (ws.run.is_warm or ws.control.quasi_newton) and ws.run.interruption == Outcome.OK
    )
    if larger(variation, 1.0) < wanted and may_curve and evaluate_hessian(ws):
        model = ws.model  # a sum of squares may start at its least, and yet vary much
        for j in range(model.variables):
            last = model.hessian_start[j + 1] - 1
            if last >= model.hessian_start[j] and model.hessian_column[last] == j:
                variation += abs(ws.derivatives.hessian[last]) * ws.scaling.variables[j] ** 2
    return smaller(1.0, larger(variation, 1.0) / wanted)


@kernel
def start_slacks_and_bounds(ws: Workspace) -> None:
    point, bounds, n = ws.point, ws.bounds, ws.model.variables
    for j in range(n, len(point.v)):
        c, lower, upper = point.c[j - n], bounds.lower[j], bounds.upper[j]
        point.v[j] = c
        if not (lower <= c <= upper or ws.run.is_warm):  # far outside, it starts well inside
            inside = smaller(0.1 * larger(lower - c, c - upper), 0.5 * (upper - lower))
            point.v[j] = lower + inside if c < lower else upper - inside
    push_inside(ws, n, len(point.v))
    list_bounds(ws)
    multiplier, point.logarithms = _first_bound_multiplier(ws), math.nan
    for k in range(bounds.count):
        j = bounds.index[k]
        point.d[k] = larger(point.d[k], 1e-100)  # a range can be too narrow to have an inside
        point.z[k] = multiplier * smaller(1.0 / _size_of(ws, j), _LARGEST_PRODUCT / point.d[k])
        if ws.run.is_warm:
            given = (
                point.y[j - n] if j >= n else _given_multipliers(ws)[j] * abs(ws.scaling.objective)
            )
            point.z[k] = larger(-bounds.sign[k] * given, ws.control.mu / point.d[k])


@kernel
def _shrink_stale_multipliers(ws: Workspace) -> None:
    """They must not leave a larger dual residual than no multipliers would. Those of a problem
    that was infeasible are huge, and a controller would never recover from them."""
    point, gradient = ws.point, slope_norm(ws, ws.derivatives.gradient)
    factor = larger(1.0, gradient) / ws.errors.stationarity
    if factor < 1.0:
        for i in range(len(point.y)):
            point.y[i] *= factor
        for k in range(ws.bounds.count):
            point.z[k] *= factor
        form_lagrangian_gradient(ws)
        measure_progress(ws)


@kernel
def loosen_warm_start(ws: Workspace, most_mu: float) -> None:
    """Back away from the bounds as far as the problem has changed, so that steps are not blocked.

    A bound with a large multiplier will stay active and hardly moves; a doubtful one gets room.
    """
    point, bounds, errors = ws.point, ws.bounds, ws.errors
    form_lagrangian_gradient(ws)
    measure_progress(ws)
    _shrink_stale_multipliers(ws)
    change = smaller(1.0, larger(errors.residual, 0.01 * errors.stationarity))
    ws.control.mu = mu = larger(smaller(0.1 * change * change, most_mu), ws.control.mu)
    for k in range(bounds.count):
        j = bounds.index[k]
        multiplier = larger(point.z[k], 10.0 * math.sqrt(mu) / _size_of(ws, j))
        room = smaller(mu / multiplier, 0.1 * (bounds.upper[j] - bounds.lower[j]))
        if room > point.d[k]:
            point.v[j] = bounds.limit[k] + bounds.sign[k] * room
    for k in range(bounds.count):
        point.d[k] = larger(bounds.sign[k] * (point.v[bounds.index[k]] - bounds.limit[k]), 1e-100)
        point.z[k] = larger(point.z[k], 0.01 * mu / point.d[k])
