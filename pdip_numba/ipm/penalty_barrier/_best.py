"""Keep the best point of a run, so that a failure returns it and no verdict is worse than it."""

import math

from pdip_numba._native import Floats, address_of, copy, kernel, larger, smaller
from pdip_numba.ipm._codes import Phase, Summary
from pdip_numba.ipm._report import write_point
from pdip_numba.ipm._state import Point, Workspace
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, is_feasible

_ALL_BUT_OPTIMAL = 1e-3
_NOTABLE_GAIN = 1e-6  # of the objective, relative
_NOTABLE_SHARE = 0.99  # of the violation


@kernel(inline=True)
def _signed(ws: Workspace, objective: float) -> float:
    return -objective if ws.model.maximize else objective


@kernel
def _violation(ws: Workspace, point: Point) -> float:
    worst, bounds, n = 0.0, ws.bounds, ws.model.variables
    for i in range(len(point.c)):
        c = point.values[1 + i] * ws.scaling.rows[i]
        beyond = larger(bounds.lower[n + i] - c, c - bounds.upper[n + i])
        worst = larger(worst, beyond / ws.scaling.rows[i])
    return worst


@kernel
def forget_best(ws: Workspace) -> None:
    best = ws.best
    best.is_current = best.is_feasible = best.has_earlier = False
    best.objective = best.violation = best.record = best.record_violation = math.inf
    best.gained_at, best.resumed_at = 0, -1


@kernel
def _write_iterate(ws: Workspace, out: Floats) -> None:
    write_point(ws, out)
    if ws.control.phase == Phase.RESTORATION:
        out[Summary.OPTIMALITY] = math.nan


@kernel
def save_best(ws: Workspace) -> None:
    """Call this before the solver leaves a point for one that may be worse."""
    if ws.best.is_current:
        _write_iterate(ws, ws.best.output)
        ws.best.is_current = False


@kernel(inline=True)
def _dominates(objective: float, violation: float, other: float, other_violation: float) -> bool:
    is_as_good = objective <= other and violation <= other_violation
    return is_as_good and (objective < other or violation < other_violation)


@kernel
def _follow_latest(ws: Workspace, objective: float, violation: float, is_first: bool) -> None:
    best = ws.best
    if is_first or not _dominates(
        best.latest_objective, best.latest_violation, objective, violation
    ):
        best.latest_objective, best.latest_violation, best.has_earlier = objective, violation, False
    elif not best.has_earlier:
        _write_iterate(ws, best.earlier)
        best.has_earlier = True


@kernel
def compare_with_best(ws: Workspace, point: Point) -> None:
    """`point` is the current one, or is about to be."""
    best, objective = ws.best, _signed(ws, point.values[0])
    violation = _violation(ws, point)
    _follow_latest(ws, objective, violation, address_of(point) == address_of(ws.point))
    if ws.scaling.pending:  # the rows' units are not known yet
        feasible = violation <= acceptable_error(ws)
    else:
        feasible = violation == 0.0 or is_feasible(ws, point, acceptable_error(ws))
    if feasible:
        is_better = not best.is_feasible or objective <= best.objective
        is_notable = not best.is_feasible or objective < best.objective - _NOTABLE_GAIN * abs(
            objective
        )
    else:
        is_better = not best.is_feasible and violation <= best.violation
        is_notable = violation < _NOTABLE_SHARE * best.violation
    if not is_better:
        save_best(ws)
        return
    best.is_current, best.is_feasible = True, feasible
    best.objective, best.violation = objective, violation
    if is_notable:
        best.gained_at = ws.run.iteration


@kernel
def is_all_but_optimal(ws: Workspace) -> bool:
    """Restarts then stay near the best point. It must have been saved."""
    return ws.best.is_feasible and ws.best.output[Summary.OPTIMALITY] <= _ALL_BUT_OPTIMAL


@kernel
def set_record(ws: Workspace) -> None:
    """No later success may be worse than the best point so far."""
    best = ws.best
    best.record = best.objective if best.is_feasible else math.inf
    best.record_violation = best.violation


@kernel
def write_cut_short(ws: Workspace) -> None:
    """The last iterate, unless an earlier one dominates it or an earlier attempt ended better."""
    best, out = ws.best, ws.run.output
    objective, violation = best.latest_objective, best.latest_violation
    if best.record < math.inf:
        has_improved = objective < best.record and is_feasible(ws, ws.point, acceptable_error(ws))
    else:
        has_improved = violation < best.record_violation
    is_beaten = _dominates(best.objective, best.violation, objective, violation)
    if is_beaten or (ws.run.attempt > 0 and not has_improved):
        save_best(ws)
        copy(best.output, out)
    elif best.has_earlier:
        copy(best.earlier, out)
    else:
        _write_iterate(ws, out)


@kernel
def shortfall(ws: Workspace) -> float:
    """By how much the solution in the output is worse than the record, beyond all doubt."""
    out, best, n, one = ws.run.output, ws.best, ws.model.variables, abs(ws.scaling.objective)
    objective = _signed(ws, out[Summary.OBJECTIVE])
    if objective <= best.record:
        return 0.0
    # The barrier holds the solution back, and the record may have gained from its violation.
    error = larger(ws.settings.tol, out[Summary.OPTIMALITY])
    doubt = (2 + ws.bounds.count) * error * larger(ws.errors.unit / one, abs(objective))
    doubt += 10.0 * ws.errors.noise / one
    if best.record_violation > ws.settings.tol:  # degenerate rows give its square root
        doubt += math.sqrt(best.record_violation) * larger(ws.errors.unit / one, abs(objective))
    for i in range(ws.model.rows):
        doubt += (
            2.0
            * abs(out[Summary.SIZE + 2 * n + i])
            * (best.record_violation + out[Summary.VIOLATION])
        )
    return objective - best.record - doubt


@kernel
def _scaled_violation(ws: Workspace, output: Floats) -> float:
    """The Euclidean norm that the restoration phase minimises, at the point in an output vector."""
    n, m, total = ws.model.variables, ws.model.rows, 0.0
    for i in range(m):
        c = output[Summary.SIZE + 2 * n + m + i] * ws.scaling.rows[i]
        beyond = c - smaller(larger(c, ws.bounds.lower[n + i]), ws.bounds.upper[n + i])
        total += beyond * beyond
    return math.sqrt(total)


@kernel
def refutes_infeasibility(ws: Workspace) -> bool:
    """Whether the best point is feasible, or by both measures far less violated than the output."""
    out, best = ws.run.output, ws.best
    return best.is_feasible or (
        best.violation < 0.5 * out[Summary.VIOLATION]
        and _scaled_violation(ws, best.output) < 0.5 * _scaled_violation(ws, out)
    )
