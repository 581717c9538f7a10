"""Find the noise of values that were printed with few digits, as a simulator's often are.

They are level over short intervals and step between, so differences miss their slope and a table
over a short step shows no noise. Values further off deny those differences, and bisection then
finds one step, whose height gives the noise.
"""

import math

from pdip_numba._native import copy, kernel
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier.inexact._noise import (
    aim_irregularly,
    evaluate_on_line,
    rounding_level,
)

_FAR = 1e-3  # of the variables' sizes
_THIRD_ORDER = 10.0  # a third derivative may be this many times the second
_BISECTIONS = 30
_STEADY_BISECTIONS = 6  # a rise that this many leave nearly whole is a step
_MOST_SEARCHES = 10


@kernel
def _predicted_change(ws: Workspace, i: int) -> float:
    """Of the objective (0) or row i - 1 over `noise.direction`, by its derivatives."""
    model, move, total = ws.model, ws.noise.direction, 0.0
    first, stop = 0, model.variables
    if i > 0:
        first, stop = model.jacobian_start[i - 1], model.jacobian_start[i]
    for k in range(first, stop):
        j = model.jacobian_column[k] if i > 0 else k
        if move[j] != 0.0:
            total += move[j] * (ws.request.jacobian[k] if i > 0 else ws.request.gradient[k])
    return total


@kernel
def has_vanished_slope(ws: Workspace) -> bool:
    """Whether all the differences of some function are exactly 0."""
    aim_irregularly(ws, _FAR)
    for i in range(len(ws.request.noise)):
        if _predicted_change(ws, i) == 0.0:
            return True
    return False


@kernel
def _step_height(ws: Workspace, i: int, end: float, end_value: float, slope: float) -> float:
    """Of one step in function i, less a line of this slope, from the point to `end`; or 0."""
    start, left, right, steady = 0.0, ws.point.values[i], end_value - slope * end, 0
    for _ in range(_BISECTIONS):
        centre, before = 0.5 * (start + end), abs(right - left)
        if before <= 1e3 * rounding_level(ws, i) or not evaluate_on_line(ws, centre):
            break
        middle = ws.probe.values[i] - slope * centre
        if abs(middle - left) > abs(right - middle):
            end, right = centre, middle
        else:
            start, left = centre, middle
        steady = steady + 1 if abs(abs(right - left) - before) < 0.1 * before else 0
        if steady == _STEADY_BISECTIONS:
            return before
    return 0.0


@kernel
def _find_steps(ws: Workspace, distance: float) -> bool:
    noise, here, searches, has_found = ws.request.noise, ws.point.values, 0, False
    ahead, behind = ws.noise.table[: len(noise)], ws.noise.table[len(noise) :]
    aim_irregularly(ws, distance)
    for side in range(2):
        if not evaluate_on_line(ws, -1.0 if side else 1.0):
            return False
        copy(ws.probe.values[: len(noise)], behind if side else ahead)
    for i in range(len(noise)):
        slope, bend = _predicted_change(ws, i), abs(ahead[i] - 2.0 * here[i] + behind[i])
        miss = abs(0.5 * (ahead[i] - behind[i]) - slope)
        explained = _FAR * (_THIRD_ORDER * bend + abs(slope)) + 1e3 * rounding_level(ws, i)
        if miss > explained and noise[i] == 0.0 and searches < _MOST_SEARCHES:
            is_ahead = abs(ahead[i] - here[i] - slope) > abs(behind[i] - here[i] + slope)
            end, value = (1.0, ahead[i]) if is_ahead else (-1.0, behind[i])
            height, searches = _step_height(ws, i, end, value, slope), searches + 1
            if height == 0.0 and slope != 0.0:  # the differences may have straddled a step
                height = _step_height(ws, i, end, value, 0.0)
            noise[i] = height / math.sqrt(12.0)
            has_found |= height > 0.0
    return has_found


@kernel
def measure_quantization(ws: Workspace, is_level: bool) -> bool:
    """Set the noise of functions that have steps. True if there are any that were not known.

    While some function is level, they are sought ever further away.
    """
    distance = _FAR
    while ws.model.derivative_noise > 0.0 and distance < (2.0 if is_level else 2.0 * _FAR):
        if _find_steps(ws, distance):
            ws.noise.objective = ws.point.values[0]
            return True
        distance *= 10.0
    return False
