"""The derivatives that a routine lacks, by differences in its own few inputs.

All its rows are moved at once. With k inputs, the Jacobian takes 2 k calls, and the Hessians take
k (k - 1) / 2 more; or k Jacobians, if the routine gives those.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pdip_numba._native import (
    Callback,
    Floats,
    Outcome,
    Record,
    call,
    compiled_callback,
    copy,
    data_address,
    is_finite,
    kernel,
    larger,
    record_at,
)
from pdip_numba.derivatives.primitives._routine import Invocation, Routine, run

INTERVAL = 1e-5  # of an input's size; it balances truncation and rounding in a central difference
_FORWARD_INTERVAL = 1e-7
_ROUNDING = 1e-15
_FAR_BELOW = 1 / 16  # of an input's typical size
_BENT = 10 * INTERVAL  # a slope changes by less over one interval, if that suits its function
_MOST_CURVED_INPUTS = 64  # beyond that a Hessian costs more gradients than quasi-Newton would
_RECORD = Invocation.byte_size // 8


class _Differenced(Record):
    callback: Callback
    derivatives: int  # that the callback gives
    rows: int
    inputs: int
    outputs: int
    typical: Floats  # the size of each input
    own_work: int  # the floats of `Invocation.work` that belong to the callback


class _Work(Record):
    """It lies in `Invocation.work`, as do its vectors."""

    moved: Invocation
    # The two moves of one input, by row, and the values there.
    near: Floats
    far: Floats
    at_near: Floats
    at_far: Floats
    # For each entry of the Jacobian, what the Hessians will need.
    move: Floats  # by input
    moved_value: Floats
    curvature: Floats


_WORK = _Work.byte_size // 8


@kernel
def _lay_out(task: _Differenced, job: Invocation) -> _Work:
    memory = job.work[2 * task.own_work :]
    work = record_at(_Work, data_address(memory))
    work.moved = moved = record_at(Invocation, data_address(memory[_WORK:]))
    moved.is_probe, moved.request = True, job.request
    moved.work = job.work[task.own_work : 2 * task.own_work]
    copy(job.work[: task.own_work], moved.work)  # it may hold a guess for an inner solve
    rows, inputs, values, entries = task.rows, len(job.inputs), len(job.values), len(job.jacobian)
    memory = memory[_WORK + _RECORD :]
    moved.inputs, work.move = memory[:inputs], memory[inputs : 2 * inputs]
    memory = memory[2 * inputs :]
    work.near, work.far = memory[:rows], memory[rows : 2 * rows]
    memory = memory[2 * rows :]
    work.at_near, work.at_far = memory[:values], memory[values : 2 * values]
    memory = memory[2 * values :]
    work.moved_value, work.curvature = memory[:entries], memory[entries : 2 * entries]
    return work


@kernel
def _values_after(
    task: _Differenced, job: Invocation, moved: Invocation, column: int, move: Floats, out: Floats
) -> int:
    """Move one input of each row. `move` becomes what the sum's rounding leaves of it."""
    copy(job.inputs, moved.inputs)
    for row in range(task.rows):
        at = row * task.inputs + column
        moved.inputs[at] += move[row]
        move[row] = moved.inputs[at] - job.inputs[at]
    moved.order, moved.values = 0, out
    return run(task.callback, moved)


@kernel
def _leaves_domain(task: _Differenced, job: Invocation, values: Floats, row: int) -> bool:
    for at in range(row * task.outputs, (row + 1) * task.outputs):
        if is_finite(job.values[at]) and not is_finite(values[at]):
            return True
    return False


@kernel
def _sample(task: _Differenced, job: Invocation, work: _Work, column: int) -> int:
    """Find the values at ``+near`` and ``-near``; at the edge of the domain, twice on one side."""
    for row in range(task.rows):
        work.far[row] = -work.near[row]
    for _ in range(2):
        for side in range(2):
            move, out = (work.far, work.at_far) if side else (work.near, work.at_near)
            if _values_after(task, job, work.moved, column, move, out) != Outcome.OK:
                return Outcome.RAISED
        is_done = True
        for row in range(task.rows):
            is_near_out = _leaves_domain(task, job, work.at_near, row)
            if is_near_out != _leaves_domain(task, job, work.at_far, row):
                work.near[row] = work.far[row] if is_near_out else work.near[row]
                work.far[row], is_done = 2.0 * work.near[row], False
        if is_done:
            break
    return Outcome.OK


@kernel
def _parabola(job: Invocation, work: _Work, row: int, at: int) -> tuple[float, float]:
    """The slope and the curvature, from the three values of the output `at`."""
    near, far = work.near[row], work.far[row]
    to_near = (work.at_near[at] - job.values[at]) / near
    to_far = (work.at_far[at] - job.values[at]) / far
    bend = (to_far - to_near) / (far - near)
    return to_near - bend * near, 2.0 * bend


@kernel
def _keep(task: _Differenced, job: Invocation, work: _Work, row: int, column: int) -> None:
    work.move[row * task.inputs + column] = work.near[row]
    for at in range(row * task.outputs, (row + 1) * task.outputs):
        entry = at * task.inputs + column
        job.jacobian[entry], work.curvature[entry] = _parabola(job, work, row, at)
        work.moved_value[entry] = work.at_near[at]


@kernel
def _may_be_too_long(
    task: _Differenced, job: Invocation, work: _Work, row: int, column: int
) -> bool:
    """Whether an input is far below its typical size, and the slope changes much over its move."""
    size, place = abs(job.inputs[row * task.inputs + column]), row * task.inputs + column
    if 0.0 < size < _FAR_BELOW * task.typical[place]:
        for at in range(row * task.outputs, (row + 1) * task.outputs):
            entry = at * task.inputs + column
            if not abs(work.curvature[entry] * work.move[place]) <= _BENT * abs(
                job.jacobian[entry]
            ):
                return True
    return False


@kernel
def _contradicts(task: _Differenced, job: Invocation, work: _Work, row: int, column: int) -> bool:
    """Whether a shorter interval differs from the longer by more than its own rounding error.

    That error may be far above the value's last bit, but then it shows in the curvature too.
    """
    place, move = row * task.inputs + column, abs(work.near[row])
    crosses_zero = abs(job.inputs[place]) < abs(work.move[place])  # where there may be a kink
    for at in range(row * task.outputs, (row + 1) * task.outputs):
        slope, curvature = _parabola(job, work, row, at)
        longer, bend = (
            job.jacobian[at * task.inputs + column],
            work.curvature[at * task.inputs + column],
        )
        error = _ROUNDING * (abs(job.values[at]) + abs(longer) * task.typical[place]) / move
        error += 8.0 * abs(curvature - bend) * move
        is_resolved = slope != 0.0 and (crosses_zero or abs(curvature) > 0.5 * abs(bend))
        if is_resolved and is_finite(slope) and not abs(longer - slope) <= error:
            return True
    return False


@kernel
def _jacobian(task: _Differenced, job: Invocation, work: _Work) -> int:
    """A small input may be crossing 0, or may be near a pole there: try both intervals."""
    for column in range(task.inputs):
        for is_short in range(2):
            is_needed = is_short == 0
            for row in range(task.rows):
                size = abs(job.inputs[row * task.inputs + column])
                if is_short and _may_be_too_long(task, job, work, row, column):
                    work.near[row], is_needed = INTERVAL * size, True
                else:
                    work.near[row] = INTERVAL * larger(
                        size, task.typical[row * task.inputs + column]
                    )
            if is_needed and _sample(task, job, work, column) != Outcome.OK:
                return Outcome.RAISED
            for row in range(task.rows if is_needed else 0):
                if is_short == 0 or _contradicts(task, job, work, row, column):
                    _keep(task, job, work, row, column)
    return Outcome.OK


@kernel
def _hessians_from_values(task: _Differenced, job: Invocation, work: _Work) -> int:
    k, moved = task.inputs, work.moved
    moved.order, moved.values = 0, work.at_far
    for i in range(k):
        for at in range(len(job.values)):
            job.hessian[(at * k + i) * k + i] = work.curvature[at * k + i]
        for j in range(i):
            copy(job.inputs, moved.inputs)
            for first in range(0, len(job.inputs), k):
                moved.inputs[first + i] += work.move[first + i]
                moved.inputs[first + j] += work.move[first + j]
            if run(task.callback, moved) != Outcome.OK:
                return Outcome.RAISED
            for at in range(len(job.values)):
                move = work.move[at // task.outputs * k :]
                change = moved.values[at] - work.moved_value[at * k + i]
                mixed = (change - (work.moved_value[at * k + j] - job.values[at])) / move[i]
                mixed = mixed / move[j] if is_finite(mixed) else 0.0  # a corner outside the domain
                job.hessian[(at * k + i) * k + j] = job.hessian[(at * k + j) * k + i] = mixed
    return Outcome.OK


@kernel
def _hessians_from_jacobians(task: _Differenced, job: Invocation, work: _Work) -> int:
    k, moved = task.inputs, work.moved
    moved.jacobian = work.moved_value
    for j in range(k):
        for row in range(task.rows):
            size, typical = abs(job.inputs[row * k + j]), task.typical[row * k + j]
            work.near[row] = _FORWARD_INTERVAL * larger(size, _FAR_BELOW * typical)
        for _ in range(2):  # the second time, backwards for the rows that left the domain
            if _values_after(task, job, moved, j, work.near, work.at_near) != Outcome.OK:
                return Outcome.RAISED
            is_done = True
            for row in range(task.rows):
                if _leaves_domain(task, job, work.at_near, row):
                    work.near[row], is_done = -work.near[row], False
            if is_done:
                break
        moved.order = 1
        if run(task.callback, moved) != Outcome.OK:
            return Outcome.RAISED
        for at in range(len(job.values)):
            for i in range(k):
                change = moved.jacobian[at * k + i] - job.jacobian[at * k + i]
                entry = change / work.near[at // task.outputs]
                if i < j:  # its mirror image is known: take their mean
                    entry = 0.5 * (entry + job.hessian[(at * k + j) * k + i])
                    job.hessian[(at * k + j) * k + i] = entry
                job.hessian[(at * k + i) * k + j] = entry
    return Outcome.OK


@kernel
def _run_with_differences(task: _Differenced, job: Invocation) -> int:
    if job.order <= task.derivatives:
        return call(task.callback.function, task.callback.context, job)
    work = _lay_out(task, job)
    if job.order == 1:
        return _jacobian(task, job, work)
    if task.derivatives == 0:
        return _hessians_from_values(task, job, work)
    return _hessians_from_jacobians(task, job, work)


def typical_sizes(typical: Any) -> Floats:
    """By row and input. An input has one size in all rows, since in some it may start near 0."""
    sizes = np.abs(typical)
    largest = np.where(sizes < np.inf, sizes, 0.0).max(0)
    return np.tile(np.where(largest > 0.0, largest, 1.0), (len(sizes), 1))


def differenced(routine: Routine, typical: Any, highest: int = 2) -> Routine:
    """With derivatives up to the `highest` order. `typical` has a usual value for each input."""
    rows, inputs = routine.rows, routine.inputs
    highest = highest if inputs <= _MOST_CURVED_INPUTS else 1
    if routine.derivatives >= highest:
        return routine
    task = _Differenced(
        callback=routine.callback,
        derivatives=routine.derivatives,
        rows=rows,
        inputs=inputs,
        outputs=routine.outputs,
        typical=typical_sizes(np.reshape(typical, (rows, inputs))).ravel(),
        own_work=routine.work,
    )
    work = (
        _WORK + _RECORD + 2 * (routine.work + rows * (inputs + 1) + sum(map(routine.size, (0, 1))))
    )
    callback = compiled_callback(_run_with_differences, task)
    return replace(routine, callback=callback, derivatives=highest, work=work)
