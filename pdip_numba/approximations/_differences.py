"""Finite differences that stay inside the bounds, as callbacks.

Variables that share no row are moved together. First derivatives use three points, centred where
the bounds allow; the Hessian uses forward differences of the Lagrangian's gradient.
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
    fill,
    kernel,
    larger,
    smaller,
)
from pdip_numba.callbacks._interface import Function, Request, evaluate
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._source import Scratch, Source

_STEP_CUTS = 3


class _Groups(Record):
    """A matrix's columns in groups that share no row, and its entries by columns."""

    start: Indices
    column: Indices
    entry_start: Indices
    entry_row: Indices
    entry_target: Indices  # in the callback's output


class _FirstDifferences(Record):
    values: Callback
    function: Function
    rows: int
    groups: _Groups
    relative_step: float
    scratch_start: int


class _SecondDifferences(Record):
    gradient: Callback
    jacobian: Callback
    jacobian_start: Indices
    jacobian_column: Indices
    groups: _Groups
    relative_step: float
    scratch_start: int


@kernel
def _colour_columns(groups: _Groups, start: Indices, column: Indices, colour: Indices) -> None:
    """Greedily give each column the first colour that no column sharing a row with it has."""
    taken_for = groups.column
    for j in range(len(colour)):
        taken_for[j] = -1
    for j in range(len(colour)):
        for k in range(groups.entry_start[j], groups.entry_start[j + 1]):
            row = groups.entry_row[k]
            for other in range(start[row], start[row + 1]):
                if column[other] < j:
                    taken_for[colour[column[other]]] = j
        colour[j] = 0
        while taken_for[colour[j]] == j:
            colour[j] += 1


def _group(pattern: Pattern, target: np.ndarray) -> _Groups:
    n = pattern.columns
    order = np.argsort(pattern.column, kind="stable")
    groups = _Groups(
        column=np.empty(n, np.int32),
        entry_start=np.searchsorted(pattern.column[order], np.arange(n + 1)).astype(np.int32),
        entry_row=pattern.row[order],
        entry_target=target[order].astype(np.int32),
    )
    colour = np.arange(n, dtype=np.int32)
    if np.diff(pattern.start).max(initial=0) < n:  # a full row leaves nothing to share
        _colour_columns(groups, pattern.start, pattern.column, colour)
    groups.column = np.argsort(colour, kind="stable").astype(np.int32)
    groups.start = np.append(0, np.cumsum(np.bincount(colour))).astype(np.int32)
    return groups


@kernel
def _offset(request: Request, x: Floats, j: int, step: float, second: bool) -> float:
    """The first or second of two distinct moves of variable j, exact in floating point."""
    above, below = request.upper[j] - x[j], x[j] - request.lower[j]
    step *= larger(1.0, abs(x[j]))
    if smaller(above, below) >= step:
        move = -step if second else step
    else:
        step = smaller(step, 0.45 * larger(above, below))
        move = (2.0 if second else 1.0) * (step if above >= below else -step)
    return (x[j] + move) - x[j]


@kernel
def _move(request: Request, x: Floats, columns: Indices, step: float, second: bool) -> None:
    for k in range(len(columns)):
        j = columns[k]
        moved = x[j] + _offset(request, x, j, step, second)
        request.x[j] = (
            moved if step == 0.0 else smaller(larger(moved, request.lower[j]), request.upper[j])
        )


@kernel
def _fit_parabolas(
    groups: _Groups,
    request: Request,
    x: Floats,
    columns: Indices,
    step: float,
    f: Floats,
    out: Floats,
) -> float:
    """Write the slopes from the three sets of values in `f`; return the largest relative bend."""
    rows, bend = len(f) // 3, 0.0
    for position in range(len(columns)):
        j = columns[position]
        a, b = _offset(request, x, j, step, False), _offset(request, x, j, step, True)
        for k in range(groups.entry_start[j], groups.entry_start[j + 1]):
            i, slope = groups.entry_row[k], 0.0
            if a != 0.0 and b != 0.0 and a != b:  # otherwise the variable is fixed
                slope_a, slope_b = (f[rows + i] - f[i]) / a, (f[2 * rows + i] - f[i]) / b
                slope = (b * slope_a - a * slope_b) / (b - a)
                change = abs((slope_a - slope_b) * a) / larger(1.0, abs(f[i]))
                bend = larger(bend, change if change == change else math.inf)
            out[groups.entry_target[k]] = slope
    return bend


@kernel
def _first_differences(context: _FirstDifferences, request: Request) -> int:
    x, out, groups, rows = request.x, request.out, context.groups, context.rows
    space = request.scratch[context.scratch_start :]
    f, request.x = space[: 3 * rows], space[3 * rows : 3 * rows + len(x)]
    copy(x, request.x)
    outcome = evaluate(context.values, context.function, request, f[:rows])
    usual_bend = context.relative_step * context.relative_step
    for group in range(len(groups.start) - 1):
        columns = groups.column[groups.start[group] : groups.start[group + 1]]
        step = context.relative_step
        for _ in range(_STEP_CUTS):
            for side in range(1, 3):
                _move(request, x, columns, step, side == 2)
                if outcome == Outcome.OK:
                    values = f[side * rows : (side + 1) * rows]
                    outcome = evaluate(context.values, context.function, request, values)
            bend = _fit_parabolas(groups, request, x, columns, step, f, out)
            if bend < 1e4 * usual_bend or step < 1e-11:
                break
            # The function varies on a shorter scale than the variable's size suggests.
            step *= larger(1e-4, math.sqrt(usual_bend / bend))
        _move(request, x, columns, 0.0, False)
    request.x = x
    return outcome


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
    start, column, step = context.jacobian_start, context.jacobian_column, context.relative_step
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
    outcome = 0
    for group in range(len(groups.start) - 1):
        columns = groups.column[groups.start[group] : groups.start[group + 1]]
        _move(request, x, columns, step, False)
        outcome = evaluate(context.gradient, Function.GRADIENT, request, gradient)
        if outcome == Outcome.OK and len(request.y) > 0:
            outcome = evaluate(context.jacobian, Function.JACOBIAN, request, jacobian)
        if outcome != Outcome.OK:
            break
        lagrangian_gradient(request, gradient, jacobian, start, column, moved)
        for position in range(len(columns)):
            j = columns[position]
            move, request.x[j] = request.x[j] - x[j], x[j]
            for k in range(groups.entry_start[j], groups.entry_start[j + 1]):
                i = groups.entry_row[k]
                if move != 0.0:  # an entry off the diagonal is measured twice, and averaged
                    out[groups.entry_target[k]] += (moved[i] - base[i]) / (
                        move if i == j else 2 * move
                    )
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
        groups=_group(pattern, np.arange(len(pattern))),
        relative_step=difference_step(noise),
        scratch_start=scratch.claim(3 * pattern.rows + pattern.columns),
    )
    return Source(compiled_callback(_first_differences, context), pattern, values.needs_python)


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
        groups=_group(both, target),
        relative_step=math.sqrt(noise),
        scratch_start=scratch.claim(4 * pattern.columns + len(jacobian.pattern)),
    )
    return Source(compiled_callback(_second_differences, context), pattern)
