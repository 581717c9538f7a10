"""Integrate an ODE, or an integrand, with the derivatives of its results.

The state is a vector of jets, so the derivatives are exactly those of the steps that were taken.
Step lengths are rounded to a few bits. Nearby inputs then take the same steps, and the solver sees
a smooth function. A stiff stretch is noticed, and handed to the implicit method.
"""

import math

from pdip_numba._native import (
    Outcome,
    address_of,
    allocate,
    copy,
    float_bits,
    float_from_bits,
    is_finite,
    kernel,
    larger,
    max_norm,
    new_floats,
    new_indices,
    smaller,
)
from pdip_numba.derivatives.primitives._routine import Invocation
from pdip_numba.derivatives.routines._bracket import Bracket
from pdip_numba.derivatives.routines._dense import moving_state_at, require_dense
from pdip_numba.derivatives.routines._jets import (
    Jets,
    copy_packs,
    count_step,
    evaluate_values,
    finish,
    is_answered,
    new_jets,
    report,
    report_state,
    row_of,
    settle,
    start_call,
)
from pdip_numba.derivatives.routines._state import Integration, Progress
from pdip_numba.derivatives.routines._steppers import (
    LAST_STAGE,
    explicit_step,
    gauss_step,
    implicit_step,
    prepare_implicit,
)
from pdip_numba.derivatives.routines._switching import (
    cross,
    first_switch,
    move_to_switch,
    report_no_events,
)

_STEP_BITS = 3
_SHORTEST_STEP = 1e-13  # relative to the time
_TOLERATED_AT_SHORTEST = 1e3  # times the tolerance, next to an integrable singularity
# The explicit method is stable up to about 6 times 1 over the fastest rate. It is kept for as long
# as it is accuracy that limits its steps, or little is left to do.
_STIFF_STEP, _STEPS_TO_SWITCH, _STEPS_WORTH_SWITCHING = 2.5, 6, 40
_MOST_STALLS = 50  # switches in a row that make no headway, as in a sliding motion


@kernel
def _new_progress(task: Integration, jets: Jets) -> Progress:
    arena, n, switches = jets.arena, jets.inner.states, len(jets.held)
    progress = allocate(arena, Progress)
    progress.task, progress.jets, progress.method = task, jets, task.method
    progress.state, progress.new_state = new_jets(jets, n), new_jets(jets, n)
    progress.zero, progress.spare = new_jets(jets, n), new_jets(jets, n)
    progress.other_spare, progress.weights = new_jets(jets, n), new_floats(arena, n)
    progress.slopes = new_floats(arena, len(task.method.nodes) * jets.size)
    progress.dense = new_floats(arena, (len(task.method.dense.start) - 1) * jets.size)
    active = jets.inner.active if jets.order > 0 else 0
    progress.sizes, progress.new_sizes = new_floats(arena, active), new_floats(arena, active)
    progress.time_row = row_of(jets, jets.point, n, n)
    progress.shift, progress.saved = new_floats(arena, jets.width), new_floats(arena, 3 * switches)
    progress.arguments, progress.far_arguments = new_jets(jets, switches), new_jets(jets, switches)
    progress.bracket = allocate(arena, Bracket)
    progress.queue = new_indices(arena, task.times)
    progress.counts = new_indices(arena, len(task.ends_after))
    copy_packs(jets.point[: jets.size], progress.state)
    progress.time = jets.start[1 + n]
    copy_packs(row_of(jets, jets.start, jets.inner.start.size, 1 + n), progress.time_row)
    return progress


@kernel(inline=True)
def _time(progress: Progress, index: int) -> float:
    return progress.jets.start[2 + progress.jets.inner.states + index]


@kernel
def _order_times(progress: Progress) -> float:
    """Sort them, and return the last. NaN unless they are all on one side of the first time."""
    queue, start, low, high = progress.queue, progress.time, 0.0, 0.0
    for k in range(len(queue)):
        distance, place = _time(progress, k) - start, k
        low, high = smaller(low, distance), larger(high, distance)
        while place > 0 and abs(_time(progress, queue[place - 1]) - start) > abs(distance):
            queue[place], place = queue[place - 1], place - 1
        queue[place] = k
    if low == high:  # one short step still gives the derivatives by the times
        return start + 1e-9 * (1.0 + abs(start))
    return math.nan if low < 0.0 < high else _time(progress, queue[len(queue) - 1])


@kernel
def _first_step(progress: Progress) -> float:
    """A fraction of the time in which the state, as a whole, would change by its own size."""
    task, jets, size, speed = progress.task, progress.jets, 0.0, 0.0
    if task.is_quadrature:
        return progress.span
    evaluate_values(jets, jets.inner.body, 0, progress.time, progress.spare)
    for i in range(task.shown):
        size = larger(size, abs(jets.point[i]) / task.absolute[i])
        speed = larger(speed, abs(progress.spare[i]) / task.absolute[i])
    step = 0.2 * size / speed
    return step if 1e-6 * progress.span < step < math.inf else 1e-3 * progress.span


@kernel
def _report_until(progress: Progress, last_share: float) -> None:
    jets, task = progress.jets, progress.task
    while progress.reported < task.times:
        index = progress.queue[progress.reported]
        share = (_time(progress, index) - progress.time) / progress.step
        if share > last_share:
            break
        row = row_of(jets, jets.start, jets.inner.start.size, 2 + jets.inner.states + index)
        for k in range(len(row)):
            progress.shift[k] = (row[k] - progress.time_row[k]) / progress.step
        moving_state_at(progress, share)
        report_state(jets, index * task.shown, task.shown)
        if len(progress.counts) > 0:
            report(jets, task.times * task.shown, _time(progress, index), row)
            report(jets, task.times * task.shown + 1, 0.0, progress.zero)
        progress.reported += 1


@kernel
def _report_early_end(progress: Progress) -> None:
    jets, task = progress.jets, progress.task
    for k in range(progress.reported, task.times):
        report_state(jets, progress.queue[k] * task.shown, task.shown)
    report(jets, task.times * task.shown, progress.time, progress.time_row)
    report(jets, task.times * task.shown + 1, 1.0, progress.zero)


@kernel
def _advance(progress: Progress) -> None:
    size = progress.jets.size
    if progress.is_implicit:
        require_dense(progress)
        progress.last_step = progress.step
    else:
        copy_packs(progress.slopes[LAST_STAGE * size :][:size], progress.slopes)
    progress.state, progress.new_state = progress.new_state, progress.state
    progress.time += progress.step


@kernel
def _choose_method(progress: Progress, length: float, left: float) -> None:
    task, stiffness = progress.task, length * progress.fastest_rate
    if progress.is_implicit:
        suits_other = stiffness < _STIFF_STEP
    else:
        suits_other = stiffness > _STIFF_STEP and left > _STEPS_WORTH_SWITCHING * length
    progress.misfits = progress.misfits + 2 if suits_other else larger(progress.misfits - 1, 0)
    if progress.misfits >= 2 * _STEPS_TO_SWITCH and address_of(task.stiff_method) != 0:
        if address_of(progress.stiff) == 0:
            prepare_implicit(progress)
        progress.is_implicit = not progress.is_implicit
        progress.method = task.stiff_method if progress.is_implicit else task.method
        progress.misfits, progress.has_first_slope, progress.last_step = 0, False, 0.0


@kernel
def _attempt(progress: Progress) -> tuple[float, float]:
    """The step's error norm, and the factor by which the next should be longer."""
    progress.has_dense = False
    if progress.task.is_quadrature:
        error = gauss_step(progress)
        factor = smaller(math.pow(error, -0.1), 0.5 if error > 1.0 else 4.0)
    elif progress.is_implicit:
        error = implicit_step(progress)
        factor = smaller(0.9 * math.pow(error, -1 / 6), 4.0)
    else:
        error = explicit_step(progress)
        factor = smaller(0.9 / math.sqrt(math.sqrt(math.sqrt(error))), 8.0)
    return error, larger(factor, 0.1) if error == error else 0.3


@kernel
def _integrate(progress: Progress, end: float) -> int:
    task, jets = progress.task, progress.jets
    direction = 1.0 if end > progress.time else -1.0
    longest = smaller(task.longest_step, progress.span / task.fewest_steps)
    length, stalls, was_rejected = _first_step(progress), 0, False
    while progress.reported < task.times:
        outcome = count_step(jets, task.most_steps)
        if outcome != Outcome.OK:
            return outcome
        shortest = _SHORTEST_STEP * abs(progress.time) + 1e-200
        length = float_from_bits(float_bits(smaller(length, longest)) & -(1 << 52 - _STEP_BITS))
        length, left = larger(length, shortest), larger(direction * (end - progress.time), shortest)
        is_last = left <= 1.05 * length
        progress.step = direction * (left if is_last else length)
        error, factor = _attempt(progress)
        is_forced = task.is_quadrature and length == shortest and error < _TOLERATED_AT_SHORTEST
        if not (error <= 1.0 or is_forced):
            if length == shortest:
                return Outcome.FAILED
            length, was_rejected = smaller(factor, 0.9) * abs(progress.step), True
            continue
        copy(progress.new_sizes, progress.sizes)
        switch, share = first_switch(progress)
        _report_until(progress, share)
        if switch < 0:
            _advance(progress)
        elif progress.reported < task.times:
            move_to_switch(progress, switch, share)
            if cross(progress):
                _report_early_end(progress)
                break
        stalls = stalls + 1 if share < 1e-9 else 0
        if stalls > _MOST_STALLS:
            return Outcome.FAILED
        _choose_method(progress, length, left)
        length, was_rejected = length * (smaller(factor, 1.0) if was_rejected else factor), False
    return Outcome.OK


@kernel
def integrate(task: Integration, invocation: Invocation) -> int:
    if is_answered(task.inner, invocation):
        return Outcome.OK
    jets = start_call(task.inner, invocation)
    if jets.start[0] == 0.0:
        return finish(jets, Outcome.OK)
    progress = _new_progress(task, jets)
    end = _order_times(progress)
    if not is_finite(end + max_norm(jets.start[: jets.inner.start.size])):
        return finish(jets, Outcome.FAILED)
    progress.span = abs(end - progress.time)
    settle(jets, progress.time)
    report_no_events(progress)
    return finish(jets, _integrate(progress, end))
