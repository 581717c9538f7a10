"""The Hessian by forward differences of the Lagrangian's gradient, as a callback."""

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
    fill,
    kernel,
    larger,
    max_norm,
    smaller,
)
from pdip_numba.callbacks._interface import Function, Request, evaluate
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._source import Scratch, Source
from pdip_numba.derivatives.approximate._moves import Groups, can_move, group_columns, move, unit_of

_SHARE_OF_ROOM = 0.01
_SHORTEST = 1e-11  # of the variable's value


class _SecondDifferences(Record):
    gradient: Callback
    jacobian: Callback
    jacobian_start: Indices
    jacobian_column: Indices
    groups: Groups
    relative_step: float
    scratch_start: int


@kernel
def lagrangian_gradient(
    request: Request,
    gradient: Floats,
    jacobian: Floats,
    start: Indices,
    column: Indices,
    out: Floats,
) -> None:
    """Combine first derivatives with the request's weights. Fixed variables get 0."""
    for j in range(len(out)):
        out[j] = request.obj_factor * gradient[j]
    for i in range(len(request.y)):
        for k in range(start[i], start[i + 1]):
            out[column[k]] += request.y[i] * jacobian[k]
    for j in range(len(out)):
        if request.lower[j] == request.upper[j]:
            out[j] = 0.0


@kernel
def _second_differences(context: _SecondDifferences, request: Request) -> int:
    x, out, groups, n = request.x, request.out, context.groups, len(request.x)
    start, column = context.jacobian_start, context.jacobian_column
    space = request.scratch[context.scratch_start :]
    request.x, base, moved, gradient = (
        space[:n],
        space[n : 2 * n],
        space[2 * n : 3 * n],
        space[3 * n : 4 * n],
    )
    jacobian = space[4 * n : 4 * n + len(column)]
    copy(x, request.x)
    lagrangian_gradient(request, request.gradient, request.jacobian, start, column, base)
    fill(out, 0.0)
    outcome, is_noisy = 0, max_norm(request.noise) > 0.0
    for group in range(len(groups.start) - 1):
        columns = groups.column[groups.start[group] : groups.start[group + 1]]
        if not can_move(request, columns):
            continue
        step, j = context.relative_step, columns[0]
        if len(request.intervals) > 0 and 0.0 < request.intervals[j] < math.inf:
            # What suited the differences of the values suits the differences of those.
            step = request.intervals[j] / larger(request.units[j], abs(x[j]))
        if len(columns) == 1 and len(request.units) > 0 and not is_noisy:
            # A function may be singular at a bound, as x log x is. Where it is not, the barrier
            # outweighs what so short a step loses to rounding.
            room = smaller(x[j] - request.lower[j], request.upper[j] - x[j])
            shortest = _SHORTEST * abs(x[j]) if room > 0.0 else math.inf
            step = smaller(
                step,
                larger(_SHARE_OF_ROOM * room, shortest) / larger(unit_of(request, j), abs(x[j])),
            )
        move(request, x, columns, step, False)
        outcome = evaluate(context.gradient, Function.GRADIENT, request, gradient)
        if outcome == Outcome.OK and len(request.y) > 0:
            outcome = evaluate(context.jacobian, Function.JACOBIAN, request, jacobian)
        if outcome != Outcome.OK:
            break
        lagrangian_gradient(request, gradient, jacobian, start, column, moved)
        for position in range(len(columns)):
            j = columns[position]
            length, request.x[j] = request.x[j] - x[j], x[j]
            for k in range(groups.entry_start[j], groups.entry_start[j + 1]):
                i = groups.entry_row[k]
                if length != 0.0:  # an entry off the diagonal is measured twice, and averaged
                    out[groups.entry_target[k]] += (moved[i] - base[i]) / (
                        length if i == j else 2 * length
                    )
    request.x = x
    return outcome


def second_differences(
    gradient: Source, jacobian: Source, pattern: Pattern, noise: float, scratch: Scratch
) -> Source:
    """The Hessian on the lower triangle `pattern`, from first derivatives with error `noise`."""
    assert jacobian.pattern is not None
    both = pattern.with_entries(pattern.column, pattern.row)
    target = pattern.positions(np.maximum(both.row, both.column), np.minimum(both.row, both.column))
    context = _SecondDifferences(
        gradient=gradient.callback,
        jacobian=jacobian.callback,
        jacobian_start=jacobian.pattern.start,
        jacobian_column=jacobian.pattern.column,
        groups=group_columns(both, target),
        relative_step=math.sqrt(noise),
        scratch_start=scratch.claim(4 * pattern.columns + len(jacobian.pattern)),
    )
    return Source(compiled_callback(_second_differences, context), pattern)
