"""Smooth a traced model's kinks, once they get in the way, and sharpen them again with mu.

A run begins on the model as it is, so kinks that stay off its path cost nothing. See
docs/algorithm.md for the smoothing. A point's `values` stay the true ones throughout.
"""

import math

from pdip_numba._native import Floats, call, copy, fill, is_finite, kernel, larger, smaller
from pdip_numba.ipm._codes import Approach, Phase
from pdip_numba.ipm._evaluation import evaluate_values
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, is_feasible, least_mu

_OBSTRUCTIONS = 3  # steps cut short at a kink, after which smoothing is the quicker way
_LONG_RUN = 15  # iterations; from then on a step that only crosses a kink counts too
_FIRST_WIDTH = 0.1  # of how much a kink's argument changes when the variables do by their sizes
_NARROWER_START = 0.01  # for each attempt that has failed with smoothing
_SHARPENING = 0.1
_LEAST_WIDTH = 1e-13
_TO_BOUNDARY = 0.99
_LAST_BITS = 1e-15
_LARGEST_SLOPE_ERROR = 0.01


@kernel
def _evaluate_arguments(ws: Workspace, x: Floats, out: Floats) -> None:
    callback = ws.model.kink_arguments
    ws.request.x, ws.request.out = x[: ws.model.variables], out
    call(callback.function, callback.context, ws.request)


@kernel
def kinks_obstruct(ws: Workspace, has_failed: bool) -> bool:
    """After a search on the model as it is: whether to begin again with its kinks smoothed."""
    kinks, step, is_cut = ws.kinks, ws.step, ws.step.backtracks > 0
    if not (has_failed or is_cut or ws.progress.iteration >= _LONG_RUN):
        return False
    length = step.refused_length if is_cut else step.primal_length
    for j in range(ws.model.variables):
        ws.probe.v[j] = ws.point.v[j] + length * step.v[j]
    _evaluate_arguments(ws, ws.point.v, kinks.before)
    _evaluate_arguments(ws, ws.probe.v, kinks.argument)
    between = kinks.scale  # which is free until they are smoothed
    copy(kinks.argument, between)
    if is_cut and not has_failed:
        _evaluate_arguments(ws, ws.trial.v, between)
    for k in range(ws.model.kinks):
        before, after = kinks.before[k], kinks.argument[k]
        passes_tip = 0.0 < between[k] < 0.5 * smaller(before, after)  # a norm keeps its sign
        if (before * after <= 0.0 and before != after) or passes_tip:
            kinks.obstructions += 1
            break
    return has_failed or kinks.obstructions >= _OBSTRUCTIONS


@kernel
def _measure_scales(ws: Workspace) -> None:
    """How much each argument changes when the variables move by their sizes, one way or another."""
    kinks, bounds, x = ws.kinks, ws.bounds, ws.point.v
    _evaluate_arguments(ws, x, kinks.before)
    fill(kinks.scale, 0.0)
    for way in range(3):
        for j in range(ws.model.variables):
            move = larger(ws.scaling.units[j], abs(x[j])) * math.sin(
                way + 1.0 + 2.4 * j * (j + way + 1)
            )
            move = smaller(
                larger(move, 0.5 * (bounds.lower[j] - x[j])), 0.5 * (bounds.upper[j] - x[j])
            )
            ws.probe.v[j] = x[j] + 0.1 * move
        _evaluate_arguments(ws, ws.probe.v, kinks.argument)
        for k in range(ws.model.kinks):
            change = 10.0 * abs(kinks.argument[k] - kinks.before[k])
            kinks.scale[k] = larger(kinks.scale[k], change if is_finite(change) else 0.0)


@kernel
def _set_widths(ws: Workspace, width: float) -> None:
    ws.kinks.width = width
    for k in range(ws.model.kinks):
        ws.request.smoothing[k] = width * ws.kinks.scale[k]


@kernel
def start_smoothing(ws: Workspace) -> None:
    """At the start of an attempt, before the first evaluation."""
    kinks, count = ws.kinks, ws.model.kinks
    ws.request.smoothing = kinks.smoothing[:0]
    _measure_scales(ws)
    largest = 0.0
    for k in range(count):
        largest = larger(largest, kinks.scale[k])
    for k in range(count):
        if kinks.scale[k] == 0.0:  # an inner kink holds it still here
            kinks.scale[k] = largest
    ws.request.smoothing = kinks.smoothing
    width = _FIRST_WIDTH * (_NARROWER_START if kinks.attempts & 1 else 1.0)
    _set_widths(ws, width * _NARROWER_START if ws.run.approach == Approach.FROM_BEST else width)
    kinks.attempts += 1
    _evaluate_arguments(ws, ws.point.v, kinks.argument)
    for k in range(count):
        d = kinks.argument[k]
        cosine = d / math.sqrt(d * d + kinks.smoothing[k] ** 2)
        kinks.smoothing[count + k] = _TO_BOUNDARY * cosine if is_finite(cosine) else 0.0


@kernel
def _step_duals(ws: Workspace) -> None:
    """Newton's step for ``dual r = d``, kept inside (-1, 1)."""
    kinks, count = ws.kinks, ws.model.kinks
    copy(kinks.argument, kinks.before)
    _evaluate_arguments(ws, ws.point.v, kinks.argument)
    for k in range(count):
        d, dual = kinks.before[k], kinks.smoothing[count + k]
        r = math.sqrt(d * d + kinks.smoothing[k] ** 2)
        change = (kinks.argument[k] - d) / smaller(1.0, abs(ws.step.primal_length))
        wanted = d / r + (1.0 - dual * d / r) * change / r
        lowest, highest = dual - _TO_BOUNDARY * (1.0 + dual), dual + _TO_BOUNDARY * (1.0 - dual)
        kinks.smoothing[count + k] = (
            smaller(larger(wanted, lowest), highest) if is_finite(wanted) else 0.0
        )


@kernel
def _smoothing_gap(ws: Workspace) -> float:
    """How much the smoothing changes the Lagrangian's terms."""
    point = ws.point
    gap = (
        0.0
        if ws.control.phase == Phase.RESTORATION
        else abs(point.f - point.values[0] * ws.scaling.objective)
    )
    for i in range(len(point.c)):
        gap += abs(point.y[i] * (point.c[i] - point.values[1 + i] * ws.scaling.rows[i]))
    return gap


@kernel
def smoothing_error(ws: Workspace) -> float:
    """What smoothing adds to the errors, in the terms of `tol`."""
    error = larger(
        _smoothing_gap(ws) / larger(ws.errors.unit, 0.1 * abs(ws.point.f)), 0.01 * ws.kinks.width
    )
    if error <= ws.settings.tol and not is_feasible(
        ws, ws.point, larger(ws.settings.tol, 2.0 * ws.errors.primal)
    ):
        return 2.0 * ws.settings.tol
    return error


@kernel
def is_as_good_as_floats_allow(ws: Workspace) -> bool:
    """Across a kink this sharp, the last bit of x moves the gradient by more than the tolerance.

    That explains the slopes across the kinks, and Newton's step speaks for the other directions.
    """
    errors, tol = ws.errors, ws.settings.tol
    is_settled = larger(errors.primal, errors.complementarity) <= tol and ws.system.delta == 0.0
    if (
        not (is_settled and ws.kinks.predicted_reduction <= errors.noise)
        or ws.control.phase == Phase.RESTORATION
    ):
        return False
    is_limited = False
    for j in range(ws.model.variables):
        slope = abs(errors.dual_residual[j])
        if slope > acceptable_error(ws) * errors.unit:
            if slope > smaller(
                _LAST_BITS * ws.sizes.curvature_terms[j], _LARGEST_SLOPE_ERROR * errors.unit
            ):
                return False
            is_limited = True
    return is_limited


@kernel
def sharpen(ws: Workspace) -> bool:
    """False if the functions are then not finite."""
    _set_widths(ws, _SHARPENING * ws.kinks.width)
    is_usable = evaluate_values(ws, ws.point)
    _evaluate_arguments(ws, ws.point.v, ws.kinks.argument)
    return is_usable


@kernel
def follow_kinks(ws: Workspace) -> bool:
    """After a step: move the duals, and sharpen once the smoothed problem is roughly solved.

    False if the functions are then not finite.
    """
    kinks, control = ws.kinks, ws.control
    _step_duals(ws)
    gap = (
        _smoothing_gap(ws)
        + control.mu * ws.bounds.count
        + kinks.width * kinks.width * ws.errors.unit
    )
    is_solved = (
        ws.step.primal_length > 0.5 and kinks.predicted_reduction <= gap + 100.0 * ws.errors.noise
    )
    if not is_solved:
        return True
    if control.phase != Phase.RESTORATION:
        control.mu = larger(_SHARPENING * control.mu, least_mu(ws))
    if smoothing_error(ws) <= 0.5 * ws.settings.tol or kinks.width < _LEAST_WIDTH:
        return True
    return sharpen(ws)
