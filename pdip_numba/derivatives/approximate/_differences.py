"""First derivatives by finite differences, as callbacks.

They use two points while the solver finds that enough, and otherwise three, centred where the
bounds allow; or five, to finish a hard run. Once it has measured noise in the values, the intervals
follow from that.
"""

import math

import numpy as np

from pdip_numba._native import (
    Callback,
    Floats,
    Indices,
    Outcome,
    Record,
    compiled_callback,
    copy,
    kernel,
    larger,
    max_norm,
    smaller,
)
from pdip_numba.callbacks._interface import Function, Request, evaluate
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._source import Scratch, Source
from pdip_numba.derivatives.approximate._moves import (
    Groups,
    can_move,
    group_columns,
    move,
    offset,
    unit_of,
)

_TRIES = 3  # of an interval for one group
# Second differences, in those of a function that varies on the scale of its variables: the most
# that the next interval should give, and the most at which this one is kept.
_MILD_BEND = 10.0
_SHARP_BEND = 1e4
_SHORTEST_STEP = 1e-11
_FIVE_POINT_STEP = 50.0  # times the three-point interval: the best for five points
_ROUNDING = 1e-15
_BIAS = 1e3  # forward intervals: the slope that a curvature of up to twice this would feign
# For noisy values, an interval should make the second difference this many times the noise.
_LEAST_SIGNAL = 30.0
_LONGEST_STEP = 0.1


class _FirstDifferences(Record):
    values: Callback
    function: Function
    rows: int
    groups: Groups
    relative_step: float
    forward_step: float
    scratch_start: int  # three sets of values, the moved point, each group's step, and slopes


@kernel(inline=True)
def _own_part(context: _FirstDifferences, vector: Floats) -> Floats:
    """Of a vector for the objective and then the rows, which may be empty."""
    first = 0 if context.function == Function.OBJECTIVE else 1
    return vector[first : first + context.rows] if len(vector) > 0 else vector


@kernel(inline=True)
def _values(context: _FirstDifferences, request: Request, which: int) -> Floats:
    """Those at x (0), and after the first and second move."""
    return request.scratch[context.scratch_start + which * context.rows :][: context.rows]


@kernel(inline=True)
def _last_steps(context: _FirstDifferences, request: Request) -> Floats:
    """The relative interval that suited each group the last time in this run."""
    return request.scratch[context.scratch_start + 3 * context.rows + len(request.x) :]


@kernel(inline=True)
def _columns(context: _FirstDifferences, group: int) -> Indices:
    return context.groups.column[context.groups.start[group] : context.groups.start[group + 1]]


@kernel
def _fit_slopes(
    context: _FirstDifferences,
    request: Request,
    x: Floats,
    columns: Indices,
    step: float,
    out: Floats,
) -> tuple[float, float]:
    """Write the slopes. Returns the largest second difference: over the values, and their noise."""
    groups, noise, bend, signal = context.groups, _own_part(context, request.noise), 0.0, 0.0
    f, f_a, f_b = (
        _values(context, request, 0),
        _values(context, request, 1),
        _values(context, request, 2),
    )
    for position in range(len(columns)):
        j = columns[position]
        a, b = offset(request, x, j, step, False), offset(request, x, j, step, True)
        for k in range(groups.entry_start[j], groups.entry_start[j + 1]):
            i, slope = groups.entry_row[k], 0.0
            if a != 0.0:  # otherwise the variable is fixed
                slope = (f_a[i] - f[i]) / a
            if a != 0.0 and b != 0.0 and a != b and not request.is_forward:
                slope_b = (f_b[i] - f[i]) / b
                change = abs((slope - slope_b) * a)
                change = change if change == change else math.inf
                slope = (b * slope - a * slope_b) / (b - a)
                slope *= abs(slope) >= _ROUNDING * abs(slope_b)  # or else the two cancel exactly
                bend = larger(bend, change / larger(1.0, abs(f[i])))
                if len(noise) > 0 and noise[i] > 0.0:
                    signal = larger(signal, change / noise[i])
            out[groups.entry_target[k]] = slope
    return bend, signal


@kernel
def _evaluate_moved(
    context: _FirstDifferences, request: Request, x: Floats, columns: Indices, step: float
) -> int:
    outcome = Outcome.OK.value
    for side in range(1, 2 if request.is_forward else 3):
        if outcome == Outcome.OK and can_move(request, columns):
            move(request, x, columns, step, side == 2)
            outcome = evaluate(
                context.values, context.function, request, _values(context, request, side)
            )
    move(request, x, columns, 0.0, False)
    return outcome


@kernel
def _report_intervals(request: Request, x: Floats, columns: Indices, step: float) -> None:
    for position in range(len(columns) if len(request.intervals) > 0 else 0):
        j = columns[position]
        request.intervals[j] = abs(offset(request, x, j, step, False))


@kernel
def _difference_exact_values(
    context: _FirstDifferences, request: Request, x: Floats, group: int, out: Floats
) -> int:
    """The usual interval, cut where the function varies on a shorter scale than the variable."""
    columns, steps = _columns(context, group), _last_steps(context, request)
    usual, before = context.relative_step, math.inf
    is_quiet = max_norm(request.noise) == 0.0  # or else a noisy function's intervals matter more
    if request.history == 0:
        steps[group] = usual
    step = context.forward_step * steps[group] / usual if request.is_forward else steps[group]
    for attempt in range(_TRIES):
        outcome = _evaluate_moved(context, request, x, columns, step)
        if outcome != Outcome.OK:
            return outcome
        bend = _fit_slopes(context, request, x, columns, step, out)[0] / (usual * usual)
        if request.is_forward:
            break
        if is_quiet:
            _report_intervals(request, x, columns, step)
        if attempt > 0 and bend > 0.1 * before:  # noise, which a shorter interval only magnifies
            steps[group] = usual
            if is_quiet:
                _report_intervals(request, x, columns, usual)
            outcome = _evaluate_moved(context, request, x, columns, usual)
            _fit_slopes(context, request, x, columns, usual, out)
            return outcome
        step = larger(step * larger(1e-4, math.sqrt(_MILD_BEND / bend)), _SHORTEST_STEP)
        before, steps[group] = bend, smaller(step, usual)
        if bend < _SHARP_BEND or step == _SHORTEST_STEP:
            break
    return Outcome.OK


@kernel
def _has_room(request: Request, x: Floats, columns: Indices, step: float) -> bool:
    for position in range(len(columns)):
        j = columns[position]
        if not offset(request, x, j, step, False) * offset(request, x, j, step, True) < 0.0:
            return False
    return True


@kernel
def _difference_five_points(
    context: _FirstDifferences,
    request: Request,
    x: Floats,
    columns: Indices,
    step: float,
    out: Floats,
) -> int:
    """Five points: Richardson's extrapolation from this interval and twice it."""
    groups = context.groups
    wide = _last_steps(context, request)[len(x) :]
    outcome = _evaluate_moved(context, request, x, columns, 2.0 * step)
    if outcome == Outcome.OK:
        _fit_slopes(context, request, x, columns, 2.0 * step, wide)
        outcome = _evaluate_moved(context, request, x, columns, step)
        _fit_slopes(context, request, x, columns, step, out)
    for position in range(len(columns)):
        j = columns[position]
        for k in range(groups.entry_start[j], groups.entry_start[j + 1]):
            target = groups.entry_target[k]
            out[target] += (out[target] - wide[target]) / 3.0
    return outcome


@kernel
def _relative_noise(context: _FirstDifferences, request: Request) -> float:
    noise, f, worst = _own_part(context, request.noise), _values(context, request, 0), 0.0
    for i in range(len(noise)):
        worst = larger(worst, noise[i] / larger(abs(f[i]), noise[i]))
    return worst


@kernel
def _difference_noisy_values(
    context: _FirstDifferences, request: Request, x: Floats, group: int, out: Floats
) -> int:
    """An interval at which curvature stands well above the noise, remembered for the next call."""
    columns, steps = _columns(context, group), _last_steps(context, request)
    root = _relative_noise(context, request) ** (1.0 / 3.0)
    wanted = larger(_LEAST_SIGNAL, 1.0 / root)
    step = smaller(root, 0.1 * _LONGEST_STEP) if request.history == 0 else steps[group]
    for _ in range(_TRIES):
        outcome = _evaluate_moved(context, request, x, columns, step)
        if outcome != Outcome.OK:
            return outcome
        signal = _fit_slopes(context, request, x, columns, step, out)[1]
        _report_intervals(request, x, columns, step)
        factor = smaller(larger(math.sqrt(wanted / signal), 0.01), 10.0)
        used, step = step, smaller(step * factor, _LONGEST_STEP)
        if 0.2 * used < step < 3.0 * used:
            break
    steps[group] = step
    return Outcome.OK


@kernel
def _may_be_only_bias(context: _FirstDifferences, request: Request, x: Floats, out: Floats) -> bool:
    """At a stationary start, forward differences give a tiny gradient that would set the scale."""
    if not (request.is_forward and request.history == 0 and context.function == Function.OBJECTIVE):
        return False
    largest = 0.0
    for j in range(len(x)):
        largest = larger(largest, abs(out[j]) * larger(unit_of(request, j), abs(x[j])))
    return 0.0 < largest < _BIAS * context.forward_step


@kernel
def _difference_groups(context: _FirstDifferences, request: Request, x: Floats, out: Floats) -> int:
    outcome, is_noisy = Outcome.OK.value, _relative_noise(context, request) > 0.0
    for group in range(len(context.groups.start) - 1):
        if outcome != Outcome.OK:
            break
        columns, step = _columns(context, group), _last_steps(context, request)[group]
        if is_noisy:
            outcome = _difference_noisy_values(context, request, x, group, out)
        elif request.is_five_point and _has_room(
            request, x, columns, 2.0 * _FIVE_POINT_STEP * step
        ):
            _report_intervals(request, x, columns, step)
            outcome = _difference_five_points(
                context, request, x, columns, _FIVE_POINT_STEP * step, out
            )
        else:
            outcome = _difference_exact_values(context, request, x, group, out)
    return outcome


@kernel
def _first_differences(context: _FirstDifferences, request: Request) -> int:
    x, out = request.x, request.out
    request.x = request.scratch[context.scratch_start + 3 * context.rows :][: len(x)]
    copy(x, request.x)
    outcome, f = Outcome.OK.value, _values(context, request, 0)
    if len(request.values) > 0:
        copy(_own_part(context, request.values), f)
    else:
        outcome = evaluate(context.values, context.function, request, f)
    if outcome == Outcome.OK:
        outcome = _difference_groups(context, request, x, out)
    if outcome == Outcome.OK and _may_be_only_bias(context, request, x, out):
        request.is_forward = False
        outcome = _difference_groups(context, request, x, out)
        request.is_forward = True
    request.x = x
    return outcome


def difference_step(noise: float) -> float:
    """The relative step for values with this relative error, capped to keep the bias small."""
    return float(min(noise ** (1 / 3), 5e-4))


def first_differences(
    values: Source, function: Function, pattern: Pattern, noise: float, scratch: Scratch
) -> Source:
    """The derivative of `values`, whose relative rounding error is `noise`, on `pattern`."""
    context = _FirstDifferences(
        values=values.callback,
        function=function,
        rows=pattern.rows,
        groups=group_columns(pattern, np.arange(len(pattern))),
        relative_step=difference_step(noise),
        forward_step=math.sqrt(noise),
        scratch_start=scratch.claim(3 * pattern.rows + 2 * pattern.columns + len(pattern)),
    )
    return Source(compiled_callback(_first_differences, context), pattern, values.needs_python)
