"""Find where in a step a branch, a table or an event switches, and carry the derivatives across.

Switches are held during a step, so the method sees a smooth right side. The time of a switch is a
root, whose derivatives follow from its equation. The integration goes on from the state at that
moving time, which accounts for any jump of the right side.
"""

import math

from pdip_numba._native import Floats, copy, fill, is_finite, kernel, max_norm
from pdip_numba.derivatives.routines._bracket import narrow, next_point, open_bracket
from pdip_numba.derivatives.routines._code import padded
from pdip_numba.derivatives.routines._dense import (
    moving_state_at,
    polynomial_at,
    require_dense,
    state_at,
)
from pdip_numba.derivatives.routines._jets import (
    add_scaled,
    copy_packs,
    evaluate,
    evaluate_values,
    has_left,
    report,
    report_state,
    row_of,
    settle,
)
from pdip_numba.derivatives.routines._state import Progress

_ROUNDING = 4e-16


@kernel
def _arguments_at(progress: Progress, share: float, out: Floats) -> None:
    jets = progress.jets
    state_at(progress, share, padded(jets.inner.states))
    evaluate_values(jets, jets.inner.switches, 0, progress.time + share * progress.step, out)


@kernel(inline=True)
def _past(argument: float, edge: float) -> float:
    return argument - edge if argument != edge else 1e-300  # an edge belongs to the piece above


@kernel
def _locate(progress: Progress, switch: int, near: float, far: float) -> float:
    """The first share at which the switch has left its piece, as it has at `far`."""
    jets, bracket, arguments = progress.jets, progress.bracket, progress.arguments
    at_far = progress.far_arguments[switch]
    edge = jets.low[switch] if at_far < jets.low[switch] else jets.high[switch]
    _arguments_at(progress, near, arguments)
    open_bracket(bracket, far, _past(at_far, edge), near, _past(arguments[switch], edge))
    tolerance = _ROUNDING * (1.0 + abs(progress.time / progress.step))
    while abs(bracket.b - bracket.a) > 2.0 * tolerance:
        share = next_point(bracket, tolerance)
        _arguments_at(progress, share, arguments)
        narrow(bracket, share, _past(arguments[switch], edge))
        if (bracket.at_a < 0.0) == (at_far < edge):
            far = share
            copy(arguments[: len(jets.held)], progress.far_arguments)
    return far


@kernel
def first_switch(progress: Progress) -> tuple[int, float]:
    """The switch that changes first in this step and the share of the step there, or -1 and 1."""
    jets, samples, found = progress.jets, progress.task.samples, -1
    for sample in range(samples if len(jets.held) > 0 else 0):
        far = (sample + 1) / samples
        _arguments_at(progress, far, progress.far_arguments)
        for switch in range(len(jets.held)):
            if has_left(jets, switch, progress.far_arguments[switch]):
                found, far = switch, _locate(progress, switch, sample / samples, far)
        if found >= 0:
            return found, far
    return -1, 1.0


@kernel
def _rate_of_argument(progress: Progress, switch: int, share: float) -> float:
    """Its derivative by the share of the step. Its partial derivatives must be in the slots."""
    jets, first, rate = progress.jets, progress.jets.inner.switches.first, 0.0
    n = jets.inner.states
    polynomial_at(progress, share, 1, progress.spare[: padded(n)])
    for k in range(first.start[switch], first.start[switch + 1]):
        if first.column[k] <= n:
            speed = progress.spare[first.column[k]] if first.column[k] < n else progress.step
            rate += first.factor[k] * jets.slots[first.slot[k]] * speed
    return rate


@kernel
def move_to_switch(progress: Progress, switch: int, share: float) -> None:
    """Set `jets.point` and the time to the switch. Each Newton step makes one more order right."""
    jets, time = progress.jets, progress.time + share * progress.step
    fill(progress.shift, 0.0)
    state_at(progress, share, jets.size)
    for _ in range(jets.order):
        evaluate(jets, jets.inner.switches, time, True, progress.arguments)
        miss = row_of(jets, progress.arguments, len(jets.held), switch)
        if max_norm(miss) == 0.0:
            break
        require_dense(progress)
        factor = -1.0 / _rate_of_argument(progress, switch, share)
        if is_finite(factor):
            add_scaled(factor, miss, progress.shift)
            add_scaled(factor * progress.step, miss, progress.time_row)
        moving_state_at(progress, share)
    copy_packs(jets.point[: jets.size], progress.state)
    progress.time, progress.has_first_slope, progress.last_step = time, False, 0.0


@kernel(inline=True)
def _first_output(progress: Progress, event: int) -> int:
    task = progress.task
    return task.times * task.shown + 2 + event * (1 + (1 + task.occurrences) * (1 + task.shown))


@kernel
def _report_occurrence(progress: Progress, event: int, place: int) -> None:
    output = _first_output(progress, event) + 1 + place * (1 + progress.task.shown)
    report(progress.jets, output, progress.time, progress.time_row)
    report_state(progress.jets, output + 1, progress.task.shown)


@kernel
def report_no_events(progress: Progress) -> None:
    events = len(progress.counts)
    for output in range(_first_output(progress, 0), _first_output(progress, events)):
        report(progress.jets, output, math.nan, progress.zero)
    for event in range(events):
        report(progress.jets, _first_output(progress, event), 0.0, progress.zero)


@kernel
def cross(progress: Progress) -> bool:
    """Update the switches, and report the events among them. True if one ends the integration."""
    task, jets, before, ends = progress.task, progress.jets, progress.saved, False
    copy(jets.held, before)
    settle(jets, progress.time)
    for event in range(len(progress.counts)):
        if jets.held[event] < before[event] or (
            task.is_two_way[event] and jets.held[event] > before[event]
        ):
            count = progress.counts[event] = progress.counts[event] + 1
            report(jets, _first_output(progress, event), count, progress.zero)
            _report_occurrence(progress, event, 0)
            if count <= task.occurrences:
                _report_occurrence(progress, event, count)
            ends |= count == task.ends_after[event]
    return ends
