"""Measure the noise in the user's functions, when a search fails over a very short step.

The values along that step are tabulated (More and Wild, 2011). Noise or a jump shows as second
differences of both signs, which curvature or a kink at so short a scale does not give.
"""

import math

from pdip_numba._native import fill, kernel, larger, smaller
from pdip_numba.ipm._evaluation import evaluate_values
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm._workspace import TABLE_POINTS

_ABOVE_ROUNDING = 10.0  # noise counts if it is this many times what rounding was taken to be
_KINK_DISTANCE = 3e-4  # of a variable's size; a tenth of it spans what differences smooth over
_BISECTIONS = 8
_RANDOM = 1e-9  # a relative change at one point; threads that add in any order give far less
_OUTDATING_GAIN = 300.0  # times the noise; a misfit's noise shrinks with the misfit


@kernel
def forget_noise(ws: Workspace) -> None:
    ws.noise.level, ws.noise.measured_at, ws.noise.lost_steps = 0.0, -1000, 0
    fill(ws.request.noise, 0.0)
    fill(ws.request.difference_error, 0.0)


@kernel
def evaluate_on_line(ws: Workspace, position: float) -> bool:
    bounds = ws.bounds
    for j in range(ws.model.variables):
        x = ws.point.v[j] + position * ws.noise.direction[j]
        ws.probe.v[j] = smaller(larger(x, bounds.lower[j]), bounds.upper[j])
    return evaluate_values(ws, ws.probe)


@kernel
def rounding_level(ws: Workspace, i: int) -> float:
    """Of function i, as the stopping tests assume it."""
    terms = ws.sizes.lagrangian / abs(ws.scaling.objective)
    if ws.scaling.pending:
        terms = 0.0
    elif i > 0:
        terms = ws.sizes.row_terms[i - 1] / ws.scaling.rows[i - 1]
    return ws.model.value_noise * (terms + abs(ws.point.values[i]))


@kernel
def is_random(ws: Workspace) -> bool:
    """Evaluate at the current point again. Some other point must have been the last one."""
    if not evaluate_on_line(ws, 0.0):
        return False
    for i in range(len(ws.request.noise)):
        value = ws.point.values[i]
        change = abs(ws.probe.values[i] - value)
        if change > _RANDOM * abs(value) and change > 1e3 * rounding_level(ws, i):
            return True
    return False


@kernel
def _noise_in_table(ws: Workspace, i: int) -> float:
    """The deviation of function i's values from a smooth curve, or 0 if they lie on one."""
    f, stride = ws.noise.table[i:], len(ws.request.noise)
    highest = lowest = squares = before = 0.0
    for k in range(TABLE_POINTS - 2):
        second = f[k * stride] - 2.0 * f[(k + 1) * stride] + f[(k + 2) * stride]
        highest, lowest = larger(highest, second), smaller(lowest, second)
        squares += (second - before) ** 2 if k > 0 else 0.0
        before = second
    deviation = math.sqrt(squares / (20.0 * (TABLE_POINTS - 3)))  # 20 = 1 + 9 + 9 + 1
    is_erratic = smaller(highest, -lowest) > 0.5 * deviation
    return deviation if is_erratic and deviation > _ABOVE_ROUNDING * rounding_level(ws, i) else 0.0


@kernel
def _survives_bisection(ws: Workspace, i: int) -> bool:
    """Whether the table's oddest rise stays in a far shorter interval. A wiggle's does not."""
    f, stride, last = ws.noise.table[i:], len(ws.request.noise), TABLE_POINTS - 1
    total, oddest, size = f[last * stride] - f[0], 0, -1.0
    for k in range(last):
        rise = f[(k + 1) * stride] - f[k * stride]
        if abs(rise - total / last) > size:
            oddest, size = k, abs(rise - total / last)
    left, right = f[oddest * stride], f[(oddest + 1) * stride]
    trend, position, width = (total - (right - left)) / (last - 1), float(oddest - last // 2), 1.0
    for _ in range(_BISECTIONS):
        width *= 0.5
        if not evaluate_on_line(ws, position + width):
            return False
        middle = ws.probe.values[i]
        first, second = abs(middle - left - trend * width), abs(right - middle - trend * width)
        if larger(first, second) < 0.1 * size:
            return False
        if first > second:
            right = middle
        else:
            left, position = middle, position + width
    return True


@kernel
def aim_table(ws: Workspace, spacing: float) -> None:
    """Along the last step, with its points `spacing` times that step apart."""
    bounds, x = ws.bounds, ws.point.v
    for j in range(ws.model.variables):
        move, room = spacing * ws.step.v[j], smaller(x[j] - bounds.lower[j], bounds.upper[j] - x[j])
        ws.noise.direction[j] = math.copysign(smaller(abs(move), room / TABLE_POINTS), move)


@kernel
def aim_irregularly(ws: Workspace, length: float) -> None:
    """A move of up to this share of each variable's size, which the bounds allow both ways."""
    x, bounds = ws.point.v, ws.bounds
    for j in range(ws.model.variables):
        room = 0.5 * smaller(x[j] - bounds.lower[j], bounds.upper[j] - x[j])
        move = smaller(length * larger(ws.scaling.units[j], abs(x[j])), room)
        ws.noise.direction[j] = move * math.sin(1.0 + 2.4 * j * (j + 1))


@kernel
def measure_noise(ws: Workspace, may_fall: bool) -> bool:
    """Set each function's noise. True if that has changed by much."""
    noise, functions, middle = ws.request.noise, len(ws.request.noise), TABLE_POINTS // 2
    ws.noise.measured_at = ws.progress.iteration
    for k in range(TABLE_POINTS):
        if k != middle and not evaluate_on_line(ws, float(k - middle)):
            return False
        values = ws.point.values if k == middle else ws.probe.values
        for i in range(functions):
            ws.noise.table[k * functions + i] = values[i]
    has_changed = is_confirmed = False
    for i in range(functions):
        found = _noise_in_table(ws, i)
        if found > 2.0 * noise[i] and not is_confirmed:
            if not _survives_bisection(ws, i):
                return has_changed
            is_confirmed = True
        if found > 2.0 * noise[i] or (may_fall and found < 0.1 * noise[i]):
            noise[i], has_changed = found, True
    if has_changed or may_fall:
        ws.noise.objective = ws.point.values[0]
    return has_changed


@kernel
def weigh_noise(ws: Workspace) -> None:
    """Set the noise of the Lagrangian, at the current multipliers."""
    noise = ws.request.noise
    for i in range(len(noise)):
        if 0.0 < noise[i] < rounding_level(ws, i):  # it was the rounding of far smaller values
            noise[i] = 0.0
    ws.noise.level = noise[0]
    for i in range(len(noise) - 1):
        if noise[1 + i] > 0.0:
            weight = abs(ws.point.y[i] * ws.scaling.rows[i] / ws.scaling.objective)
            ws.noise.level += weight * noise[1 + i]


@kernel(inline=True)
def is_outdated(ws: Workspace) -> bool:
    return abs(ws.point.values[0] - ws.noise.objective) > _OUTDATING_GAIN * ws.noise.level


@kernel
def _second_difference(ws: Workspace, spacing: float) -> float:
    total = -2.0 * ws.point.values[0]
    for side in range(2):
        is_finite = evaluate_on_line(ws, -spacing if side else spacing)
        total += ws.probe.values[0] if is_finite else ws.point.values[0]
    return abs(total)


@kernel
def is_on_kink(ws: Workspace) -> bool:
    """Over a tenth of the distance, a kink bends a tenth as much, curvature a hundredth, and what
    varies on a still shorter scale about as much."""
    aim_irregularly(ws, _KINK_DISTANCE)
    noise = 10.0 * ws.errors.noise / abs(ws.scaling.objective)
    near = _second_difference(ws, 0.1)
    return near > noise and 0.03 < near / _second_difference(ws, 1.0) < 0.2
