"""Leave a kink that only looks stationary.

At 0 the slope of ``abs`` is taken as 0, and that of ``max(0, x)`` from one side, so the derivatives
can hide a way down. Values cannot. Only a start, or a symmetry kept since, lies exactly on a kink.
"""

import math

from pdip_numba._native import Floats, Outcome, copy, fill, kernel, larger, smaller
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._inputs import start_in
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._curvature import escape_to_trial, may_escape
from pdip_numba.ipm.penalty_barrier._errors import least_mu
from pdip_numba.ipm.penalty_barrier._merit import judge_by_lagrangian, merit, merit_noise
from pdip_numba.ipm.penalty_barrier._trial import place_trial

_PROBE = 1e-4  # of a variable's size
_LEAST_SLOPE = 1e-4  # in the objective's unit
_MOST_FUTILE_PROBES = 100


@kernel
def _probe_length(ws: Workspace, j: int) -> float:
    x, bounds = ws.point.v[j], ws.bounds
    room = smaller(x - bounds.lower[j], bounds.upper[j] - x)
    length = _PROBE * larger(ws.scaling.units[j], abs(x))
    return 0.0 if is_fixed(ws, j) or room < 2.0 * length else length


@kernel
def _falling_side(ws: Workspace) -> float:
    """1 or -1 if the merit falls in proportion to the distance that way along `ws.step`, else 0.

    The trial point is then a little way down.
    """
    step, bounds, start = ws.step, ws.bounds, merit(ws, ws.point)
    noise = 100.0 * larger(merit_noise(ws), 0.01 * least_mu(ws))
    worthwhile = larger(noise, _LEAST_SLOPE * _PROBE * ws.errors.unit)
    for k in range(bounds.count):
        step.d[k], step.z[k] = bounds.sign[k] * step.v[bounds.index[k]], 0.0
    for side in range(2):
        length = -1.0 if side else 1.0
        gain = start - merit(ws, ws.trial) if place_trial(ws, step, length) else 0.0
        # Smooth curvature would give a hundredth of the gain at a tenth of the distance.
        if gain > worthwhile and place_trial(ws, step, 0.1 * length):
            if start - merit(ws, ws.trial) > 0.05 * gain:
                step.primal_length, step.dual_length = 0.1 * length, 0.0
                return length
    return 0.0


@kernel
def _probe_singly(ws: Workspace, moves: Floats) -> int:
    """Write the way down of each variable that has never moved. Returns one that has any, or -1."""
    step, start, found, futile = ws.step, start_in(ws, ws.run.inputs), -1, 0
    fill(moves, 0.0)
    for j in range(ws.model.variables):
        is_due = ws.point.v[j] == start[j] and futile < _MOST_FUTILE_PROBES
        step.v[j] = _probe_length(ws, j) if is_due else 0.0
        if step.v[j] != 0.0 and ws.run.interruption == Outcome.OK:
            moves[j] = step.v[j] * _falling_side(ws)
            found, futile = (j, futile) if moves[j] != 0.0 else (found, futile + 1)
        step.v[j] = 0.0
    return found


@kernel
def _find_way_down(ws: Workspace) -> bool:
    step, moves = ws.step, ws.spare.v
    found = _probe_singly(ws, moves)
    if ws.run.interruption != Outcome.OK:
        return False
    if found >= 0:  # these moves free their variables for good, so there is an end to them
        copy(moves, step.v)
        if _falling_side(ws) != 0.0:
            return True
        fill(step.v, 0.0)
        step.v[found] = moves[found]
        return _falling_side(ws) != 0.0
    for j in range(ws.model.variables):
        step.v[j] = _probe_length(ws, j) * math.sin(1.0 + 2.4 * j * (j + 1))
    return may_escape(ws) and _falling_side(ws) != 0.0


@kernel
def leave_corner(ws: Workspace) -> bool:
    judge_by_lagrangian(ws)
    fill(ws.step.y, 0.0)
    fill(ws.step.v, 0.0)
    if not _find_way_down(ws):
        return False
    escape_to_trial(ws)
    return True
