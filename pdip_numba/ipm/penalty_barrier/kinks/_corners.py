"""Leave a kink that only looks stationary.

At 0 the slope of ``abs`` is taken as 0, and that of ``max(0, x)`` from one side, so the derivatives
can hide a way down. Values cannot. Only a start, or a symmetry kept since, lies exactly on a kink.
"""

import math

from pdip_numba._native import Outcome, fill, kernel, larger, smaller
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._inputs import start_in
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._curvature import escape_to_trial
from pdip_numba.ipm.penalty_barrier._errors import least_mu
from pdip_numba.ipm.penalty_barrier._merit import judge_by_lagrangian, merit, merit_noise
from pdip_numba.ipm.penalty_barrier._trial import place_trial

_PROBE = 1e-4  # of a variable's size
_LEAST_SLOPE = 1e-4  # in the objective's unit
_MOST_SINGLE_PROBES = 50


@kernel
def _probe_length(ws: Workspace, j: int) -> float:
    x, bounds = ws.point.v[j], ws.bounds
    room = smaller(x - bounds.lower[j], bounds.upper[j] - x)
    length = _PROBE * larger(ws.scaling.units[j], abs(x))
    return 0.0 if is_fixed(ws, j) or room < 2.0 * length else length


@kernel
def _falls_like_a_corner(ws: Workspace) -> bool:
    """Whether the merit falls in proportion to the distance along `ws.step`, either way."""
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
                escape_to_trial(ws)
                return True
    return False


@kernel
def leave_corner(ws: Workspace) -> bool:
    """Try each variable that has never moved, and then all at once."""
    step, n, start = ws.step, ws.model.variables, start_in(ws, ws.run.inputs)
    judge_by_lagrangian(ws)
    fill(step.y, 0.0)
    fill(step.v, 0.0)
    probes = 0
    for j in range(n):
        if ws.point.v[j] == start[j] and probes < _MOST_SINGLE_PROBES:
            step.v[j] = _probe_length(ws, j)
            if step.v[j] != 0.0 and _falls_like_a_corner(ws):
                return True
            probes, step.v[j] = probes + (step.v[j] != 0.0), 0.0
    for j in range(n):
        step.v[j] = _probe_length(ws, j) * math.sin(1.0 + 2.4 * j * (j + 1))
    return ws.run.interruption == Outcome.OK and _falls_like_a_corner(ws)
