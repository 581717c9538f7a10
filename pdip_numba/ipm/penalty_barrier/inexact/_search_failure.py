"""Find why a search failed over a short step: noise, a kink, or forward differences."""

import math

from pdip_numba._native import kernel, larger, smaller
from pdip_numba.ipm._codes import CARRY_ON, RUNNING, Cause, Status
from pdip_numba.ipm._progress import relative_length
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, least_mu
from pdip_numba.ipm.penalty_barrier.inexact._noise import (
    aim_table,
    is_on_kink,
    is_random,
    measure_noise,
)
from pdip_numba.ipm.penalty_barrier.inexact._precision import (
    CLEAR_SIGNAL,
    restart_approximations,
)
from pdip_numba.ipm.penalty_barrier.inexact._quantization import measure_quantization
from pdip_numba.ipm.penalty_barrier.inexact._sampling import is_gap_closed, sample_gradients

_MANY_BACKTRACKS = 3
# Lengths, as shares of the variables' sizes.
_SHORT_STEP = 1e-4  # any smooth function is a parabola over it
_ON_KINK = 1e-6
_SHORTEST_SPACING = 1e-9
_BETWEEN_MEASUREMENTS = 10  # iterations
_BARRIER_CUT = 0.01
_ODD = 30.0  # a unit that is wrong by this factor is replaced


@kernel
def _learn_units(ws: Workspace, may_grow: bool) -> bool:
    """Sampling needs a length for each variable, and on a kink no curvature gives one. Take the
    move over which its steepest slope would make up the objective. True if any unit changed."""
    scaling, bounds, f, has_changed = ws.scaling, ws.bounds, ws.point.values[0], False
    extent = larger(abs(f), abs(f - ws.noise.first_objective))
    for j in range(ws.model.variables):
        slope = ws.sizes.largest_effect[j]
        length = smaller(extent / slope, bounds.upper[j] - bounds.lower[j])
        size = larger(scaling.units[j], abs(ws.point.v[j]))
        is_odd = _ODD * larger(length, abs(ws.point.v[j])) < size
        is_odd |= may_grow and length > _ODD * size
        if is_odd and length > 0.0 and slope > CLEAR_SIGNAL * ws.request.difference_error[j]:
            scaling.units[j] = scaling.variables[j] = length
            scaling.magnitudes[j], has_changed = 1.0, True
    return has_changed


@kernel
def cross_kink(ws: Workspace) -> int:
    has_new_units = not ws.noise.is_kinked and _learn_units(ws, True)
    restart_approximations(ws)
    ws.noise.is_kinked, ws.request.is_forward = True, ws.model.derivative_noise > 0.0
    return RUNNING if has_new_units else sample_gradients(ws)


@kernel
def _close_gap(ws: Workspace) -> int:
    """No step leaves this kink, so its barrier problem is solved: go on to a smaller mu."""
    control, point = ws.control, ws.point
    control.adaptive = False
    control.mu = larger(_BARRIER_CUT * ws.errors.average_product, least_mu(ws))
    for k in range(ws.bounds.count):  # a far limit's multiplier falls, and a near one's distance
        if point.z[k] < point.d[k]:
            point.z[k] = smaller(point.z[k], control.mu / point.d[k])
    ws.request.history, control.least_delta = 0, 0.0
    return RUNNING


@kernel(inline=True)
def _may_sample(ws: Workspace) -> bool:
    return len(ws.bundle.weights) > 0 and ws.noise.level == 0.0


@kernel
def is_at_kink(ws: Workspace) -> bool:
    return _may_sample(ws) and (ws.noise.is_kinked or is_on_kink(ws))


@kernel
def _find_noise(ws: Workspace, spacing: float) -> int:
    """RUNNING if there is more than was known, STALLED if it is random, and otherwise CARRY_ON."""
    aim_table(ws, spacing)
    if not measure_noise(ws, False):
        is_level = ws.noise.table[0] == ws.point.values[0] and not ws.scaling.is_flat
        if not (is_level and measure_quantization(ws, False)):
            return CARRY_ON
    if is_random(ws):
        ws.run.cause = Cause.RANDOM
        return Status.STALLED
    restart_approximations(ws)
    if ws.progress.idle_iterations > 0 and ws.model.true_hessian.function != 0:
        ws.control.quasi_newton = False  # this is near the end, where updates learn nothing more
    return RUNNING


@kernel
def diagnose_search_failure(ws: Workspace, has_failed: bool) -> int:
    """After a search, before its step is taken. CARRY_ON if there is nothing to do about it."""
    step, length, status = ws.step, relative_length(ws, ws.step.v), CARRY_ON
    refused = step.refused_length * length
    is_cut_short = has_failed or (step.backtracks >= _MANY_BACKTRACKS and refused < _SHORT_STEP)
    if not (is_cut_short and length > 0.0):
        return status
    wait = 1 if has_failed else _BETWEEN_MEASUREMENTS
    if ws.progress.iteration >= ws.noise.measured_at + wait and not ws.noise.is_kinked:
        spacing = smaller(larger(0.6 * refused, _SHORTEST_SPACING), _SHORT_STEP)
        status = _find_noise(ws, spacing / length)
    if status != CARRY_ON:
        return status
    if (has_failed or refused < _ON_KINK) and ws.errors.primal < acceptable_error(ws):
        if _may_sample(ws) and _learn_units(ws, False):  # or no kink could be told
            restart_approximations(ws)
            return RUNNING
        if is_at_kink(ws):
            return cross_kink(ws) if is_gap_closed(ws) else _close_gap(ws)
    if ws.request.is_forward and not ws.noise.is_kinked:
        ws.request.is_forward = False
        return RUNNING if has_failed else status
    ws.control.hessian_age = math.inf
    return status
