"""Damped BFGS approximations of the Lagrangian's Hessian, as callbacks.

The dense one keeps the whole matrix. The limited-memory one is ``D + sum(b b' - a a')``
over the last few steps, and hands the solver the vectors `b` and `a` as a border of the diagonal D,
so that the system stays sparse.
"""

import math

import numpy as np

from pdip_numba._native import (
    Floats,
    Indices,
    Outcome,
    Record,
    compiled_callback,
    copy,
    dot,
    fill,
    is_finite,
    kernel,
    larger,
    smaller,
)
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._source import Scratch, Source
from pdip_numba.derivatives.approximate._moves import unit_of
from pdip_numba.derivatives.approximate._second_differences import lagrangian_gradient

MEMORY = 8
_SIGNAL = 5.0
_LEAST_SHRINK = 0.1  # of the whole matrix, in one update
_JUMP = 1e3  # the most by which one step changes an entry of the diagonal
_LEAST_CURVATURE = 0.2  # Powell's damping keeps this share of the curvature along a step


class _QuasiNewton(Record):
    jacobian_start: Indices
    jacobian_column: Indices
    last_start: int  # in the scratch: the last point, gradient and Jacobian
    work_start: int  # the step, the change of gradient, the matrix times the step, and the metric
    state_start: int  # the updates made so far, and then what each kind keeps


@kernel
def _measure_change(context: _QuasiNewton, request: Request, step: Floats, change: Floats) -> bool:
    """Compare with the last call, both at today's multipliers. False if nothing was learnt."""
    n, start, column = len(step), context.jacobian_start, context.jacobian_column
    last = request.scratch[context.last_start :]
    lagrangian_gradient(request, request.gradient, request.jacobian, start, column, change)
    lagrangian_gradient(request, last[n:], last[2 * n :], start, column, step)
    for j in range(n):
        change[j] -= step[j]
        step[j] = request.x[j] - last[j]
    copy(request.x, last)
    copy(request.gradient, last[n:])
    copy(request.jacobian[: len(column)], last[2 * n :])
    return request.history > 0 and dot(step, step) > 0.0 and is_finite(dot(change, change))


@kernel
def _is_clear(request: Request, step: Floats, change: Floats, product: Floats) -> bool:
    """Whether the measured or modelled curvature along the step exceeds the differences' error."""
    difference_error = 0.0
    for j in range(len(request.difference_error)):
        difference_error += request.difference_error[j] * abs(step[j])
    return _SIGNAL * difference_error <= larger(abs(dot(step, change)), dot(step, product))


@kernel
def _damp(step: Floats, change: Floats, product: Floats) -> bool:
    """Mix `product` into `change` until its curvature is safely positive."""
    modelled, measured = dot(step, product), dot(step, change)
    if measured < _LEAST_CURVATURE * modelled:
        share = (1.0 - _LEAST_CURVATURE) * modelled / (modelled - measured)
        for j in range(len(step)):
            change[j] = share * change[j] + (1.0 - share) * product[j]
    return modelled > 1e-290


@kernel
def _first_diagonal(request: Request, diagonal: Floats) -> None:
    """Before anything is known: curvatures at which the first step is as long as the sizes."""
    slope = 0.0
    for j in range(len(diagonal)):
        size = larger(unit_of(request, j), abs(request.x[j]))
        diagonal[j] = 1.0 / (size * size)
        if request.lower[j] < request.upper[j]:
            slope += (request.gradient[j] * size) ** 2
    factor = math.sqrt(slope) if slope > 0.0 and is_finite(slope) else 1.0
    for j in range(len(diagonal)):
        diagonal[j] *= factor


@kernel
def _diagonal_curvature(diagonal: Floats, step: Floats) -> float:
    total = 0.0
    for j in range(len(step)):
        total += diagonal[j] * step[j] * step[j]
    return total


@kernel
def _set_diagonal(matrix: Floats, diagonal: Floats, factor: float) -> None:
    fill(matrix, 0.0)
    for i in range(len(diagonal)):
        matrix[i * len(diagonal) + i] = factor * diagonal[i]


@kernel(vectorize=True)
def _add_outer_product(matrix: Floats, weight: float, vector: Floats) -> None:
    n = len(vector)
    for i in range(n):
        row = matrix[i * n : (i + 1) * n]
        for j in range(n):
            row[j] += weight * (vector[i] * vector[j])


@kernel
def _update_matrix(
    request: Request, matrix: Floats, step: Floats, change: Floats, product: Floats
) -> None:
    n = len(step)
    for i in range(n):
        product[i] = dot(step, matrix[i * n :])
    if not _is_clear(request, step, change, product):
        return
    measured, modelled = dot(step, change), dot(step, product)
    if (
        0.0 < measured < modelled
    ):  # BFGS is slow to mend a matrix that is too large (Al-Baali, 1998)
        factor = larger(measured / modelled, _LEAST_SHRINK)
        for k in range(len(matrix)):
            matrix[k] *= factor
        for i in range(n):
            product[i] *= factor
    if _damp(step, change, product):
        _add_outer_product(matrix, 1.0 / dot(step, change), change)
        _add_outer_product(matrix, -1.0 / dot(step, product), product)


@kernel
def _dense_bfgs(context: _QuasiNewton, request: Request) -> int:
    n = len(request.x)
    work, state = request.scratch[context.work_start :], request.scratch[context.state_start :]
    step, change, product = work[:n], work[n : 2 * n], work[2 * n : 3 * n]
    diagonal, matrix = work[3 * n : 4 * n], state[1 : 1 + n * n]
    if request.history == 0:
        state[0] = 0.0
        _first_diagonal(request, diagonal)
        _set_diagonal(matrix, diagonal, 1.0)
    if _measure_change(context, request, step, change):
        if state[0] == 0.0 and dot(step, change) > 0.0:
            _set_diagonal(matrix, diagonal, dot(step, change) / _diagonal_curvature(diagonal, step))
        state[0] += 1.0
        _update_matrix(request, matrix, step, change, product)
    for i in range(n):
        copy(matrix[i * n : i * n + i + 1], request.out[i * (i + 1) // 2 :])
    return Outcome.OK


@kernel(vectorize=True)
def _multiply(border: Floats, pairs: int, diagonal: Floats, vector: Floats, out: Floats) -> None:
    """The approximation made of the border's first `pairs`, times `vector`."""
    n = len(vector)
    for j in range(n):
        out[j] = diagonal[j] * vector[j]
    for k in range(2 * pairs):
        row = border[k * (n + 1) :]
        weight = -row[n] * dot(vector, row)
        for j in range(n):
            out[j] += weight * row[j]


@kernel
def _write_border(kept: Floats, count: int, diagonal: Floats, border: Floats) -> None:
    """Rows b and a for each kept step and change, oldest first, each ending in its -1 or 1."""
    n = len(diagonal)
    fill(border, 0.0)
    for k in range(MEMORY):
        b, a = border[2 * k * (n + 1) :], border[(2 * k + 1) * (n + 1) :]
        b[n], a[n] = -1.0, 1.0
        if k < smaller(count, MEMORY):
            pair = kept[2 * n * ((larger(count - MEMORY, 0) + k) % MEMORY) :]
            step, change = pair[:n], pair[n : 2 * n]
            _multiply(border, k, diagonal, step, a)
            modelled = dot(step, a)
            loss = 1.0 / math.sqrt(modelled) if modelled > 0.0 else 0.0
            gain = 1.0 / math.sqrt(dot(step, change))
            for j in range(n):
                a[j], b[j] = loss * a[j], gain * change[j]


@kernel
def _fit_diagonal(diagonal: Floats, step: Floats, change: Floats) -> None:
    """Scale it to the size of the curvature that was measured."""
    total = 0.0
    for j in range(len(step)):
        total += change[j] * change[j] / diagonal[j]
    factor = math.sqrt(total / _diagonal_curvature(diagonal, step))
    for j in range(len(step)):
        diagonal[j] *= factor


@kernel
def _is_separable(step: Floats, change: Floats) -> bool:
    """Whether each slope rose with its own variable, as in a convex sum of one-variable terms."""
    against = 0
    for j in range(len(step)):
        against += step[j] * change[j] < 0.0
    return against == 0


@kernel
def _update_diagonal(diagonal: Floats, step: Floats, change: Floats) -> None:
    """The diagonal of a BFGS update of it (Gilbert and Lemarechal, 1989)."""
    gain, loss = 1.0 / dot(step, change), 1.0 / _diagonal_curvature(diagonal, step)
    for j in range(len(step)):
        kept = diagonal[j] * larger(1.0 - loss * diagonal[j] * step[j] * step[j], 0.1)
        diagonal[j] = kept + gain * change[j] * change[j]


@kernel
def _take_quotients(diagonal: Floats, step: Floats, change: Floats) -> None:
    """Give each variable its own secant, within a factor of what it had."""
    for j in range(len(step)):
        if step[j] * change[j] > 0.0:
            quotient = change[j] / step[j]
            diagonal[j] = smaller(larger(quotient, diagonal[j] / _JUMP), diagonal[j] * _JUMP)
        elif change[j] == 0.0 and step[j] != 0.0:  # it enters linearly
            diagonal[j] *= _LEAST_CURVATURE


@kernel
def _limited_bfgs(context: _QuasiNewton, request: Request) -> int:
    n = len(request.x)
    work, state = request.scratch[context.work_start :], request.scratch[context.state_start :]
    step, change, product, diagonal = (
        work[:n],
        work[n : 2 * n],
        work[2 * n : 3 * n],
        work[3 * n : 4 * n],
    )
    kept, border = state[1:], request.out[n:]
    if request.history == 0:
        state[0] = 0.0
        _first_diagonal(request, diagonal)
    if _measure_change(context, request, step, change):
        count = int(state[0])
        if dot(step, change) > 0.0 and _is_separable(step, change):
            _take_quotients(diagonal, step, change)
            count = 0  # the older pairs measured the same entries at other points
        _write_border(kept, count, diagonal, border)
        _multiply(border, MEMORY, diagonal, step, product)
        if _is_clear(request, step, change, product) and _damp(step, change, product):
            copy(work[: 2 * n], kept[2 * n * (count % MEMORY) :])
            count += 1
            _fit_diagonal(diagonal, step, change)
            _update_diagonal(diagonal, step, change)
        state[0] = count
    copy(diagonal, request.out)
    _write_border(kept, int(state[0]), diagonal, border)
    return Outcome.OK


def quasi_newton(jacobian: Pattern, limited: bool, scratch: Scratch) -> Source:
    """The callback; a limited-memory one has a pattern ``2 * MEMORY`` rows larger than n."""
    n = jacobian.columns
    context = _QuasiNewton(
        jacobian_start=jacobian.start,
        jacobian_column=jacobian.column,
        last_start=scratch.claim(2 * n + len(jacobian)),
        work_start=scratch.claim(4 * n),
        state_start=scratch.claim(1 + (2 * MEMORY * n if limited else n * n)),
    )
    if not limited:
        return Source(compiled_callback(_dense_bfgs, context), Pattern.lower_triangle(n))
    order = n + 2 * MEMORY
    diagonal = Pattern.of_entries(order, order, np.arange(order), np.arange(order))
    row, column = np.divmod(np.arange(2 * MEMORY * n), n)
    return Source(compiled_callback(_limited_bfgs, context), diagonal.with_entries(n + row, column))
