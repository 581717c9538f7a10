"""Damped BFGS approximations of the Lagrangian's Hessian, as callbacks.

The dense one keeps the whole matrix. The limited-memory one is ``sigma I + sum(b b' - a a')``
over the last few steps, and hands the solver the vectors `b` and `a` as a border of the identity,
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
from pdip_numba.approximations._differences import lagrangian_gradient
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._source import Scratch, Source

MEMORY = 8
_LEAST_CURVATURE = 0.2  # Powell's damping keeps this share of the curvature along a step


class _QuasiNewton(Record):
    jacobian_start: Indices
    jacobian_column: Indices
    last_start: int  # in the scratch: the last point, gradient and Jacobian
    work_start: (
        int  # three vectors: the step, the change of gradient, and the matrix times the step
    )
    state_start: int  # the updates made so far, sigma, and then the matrix or the kept pairs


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
def _damp(step: Floats, change: Floats, product: Floats) -> bool:
    """Mix `product` into `change` until its curvature is safely positive."""
    modelled, measured = dot(step, product), dot(step, change)
    if measured < _LEAST_CURVATURE * modelled:
        share = (1.0 - _LEAST_CURVATURE) * modelled / (modelled - measured)
        for j in range(len(step)):
            change[j] = share * change[j] + (1.0 - share) * product[j]
    return modelled > 1e-290


@kernel
def _first_curvature(request: Request) -> float:
    """Before anything is known: a curvature at which the first step is about as long as x."""
    size = larger(1.0, math.sqrt(dot(request.x, request.x)))
    slope = math.sqrt(dot(request.gradient, request.gradient))
    return slope / size if slope > 0.0 and is_finite(slope) else 1.0


@kernel
def _scaled_identity(matrix: Floats, n: int, sigma: float) -> None:
    fill(matrix, 0.0)
    for i in range(n):
        matrix[i * n + i] = sigma


@kernel(vectorize=True)
def _dense_bfgs(context: _QuasiNewton, request: Request) -> int:
    n = len(request.x)
    work, state = request.scratch[context.work_start :], request.scratch[context.state_start :]
    step, change, product, matrix = (
        work[:n],
        work[n : 2 * n],
        work[2 * n : 3 * n],
        state[2 : 2 + n * n],
    )
    if request.history == 0:
        state[0] = 0.0
        _scaled_identity(matrix, n, _first_curvature(request))
    if _measure_change(context, request, step, change):
        if state[0] == 0.0 and dot(step, change) > 0.0:
            _scaled_identity(matrix, n, dot(step, change) / dot(step, step))
        state[0] += 1.0
        for i in range(n):
            product[i] = dot(step, matrix[i * n :])
        if _damp(step, change, product):
            gain, loss = 1.0 / dot(step, change), 1.0 / dot(step, product)
            for i in range(n):
                for j in range(n):
                    matrix[i * n + j] += (
                        gain * change[i] * change[j] - loss * product[i] * product[j]
                    )
    for i in range(n):
        copy(matrix[i * n : i * n + i + 1], request.out[i * (i + 1) // 2 :])
    return Outcome.OK


@kernel(vectorize=True)
def _multiply(border: Floats, pairs: int, sigma: float, vector: Floats, out: Floats) -> None:
    """The approximation made of the border's first `pairs`, times `vector`."""
    n = len(vector)
    for j in range(n):
        out[j] = sigma * vector[j]
    for k in range(2 * pairs):
        row = border[k * (n + 1) :]
        weight = -row[n] * dot(vector, row)
        for j in range(n):
            out[j] += weight * row[j]


@kernel
def _write_border(kept: Floats, count: int, sigma: float, n: int, border: Floats) -> None:
    """Rows b and a for each kept step and change, oldest first, each ending in its -1 or 1."""
    fill(border, 0.0)
    for k in range(MEMORY):
        b, a = border[2 * k * (n + 1) :], border[(2 * k + 1) * (n + 1) :]
        b[n], a[n] = -1.0, 1.0
        if k < smaller(count, MEMORY):
            pair = kept[2 * n * ((larger(count - MEMORY, 0) + k) % MEMORY) :]
            step, change = pair[:n], pair[n : 2 * n]
            _multiply(border, k, sigma, step, a)
            modelled = dot(step, a)
            loss = 1.0 / math.sqrt(modelled) if modelled > 0.0 else 0.0
            gain = 1.0 / math.sqrt(dot(step, change))
            for j in range(n):
                a[j], b[j] = loss * a[j], gain * change[j]


@kernel
def _limited_bfgs(context: _QuasiNewton, request: Request) -> int:
    n = len(request.x)
    work, state = request.scratch[context.work_start :], request.scratch[context.state_start :]
    step, change, product = work[:n], work[n : 2 * n], work[2 * n : 3 * n]
    kept, border = state[2:], request.out[n:]
    if request.history == 0:
        state[0], state[1] = 0.0, _first_curvature(request)
    if _measure_change(context, request, step, change):
        count = int(state[0])
        _write_border(kept, count, state[1], n, border)
        _multiply(border, MEMORY, state[1], step, product)
        if _damp(step, change, product):
            copy(work[: 2 * n], kept[2 * n * (count % MEMORY) :])
            state[0] += 1.0
            state[1] = math.sqrt(dot(change, change) / dot(step, step))
    fill(request.out[:n], state[1])
    _write_border(kept, int(state[0]), state[1], n, border)
    return Outcome.OK


def quasi_newton(jacobian: Pattern, limited: bool, scratch: Scratch) -> Source:
    """The callback; a limited-memory one has a pattern ``2 * MEMORY`` rows larger than n."""
    n = jacobian.columns
    context = _QuasiNewton(
        jacobian_start=jacobian.start,
        jacobian_column=jacobian.column,
        last_start=scratch.claim(2 * n + len(jacobian)),
        work_start=scratch.claim(3 * n),
        state_start=scratch.claim(2 + (2 * MEMORY * n if limited else n * n)),
    )
    if not limited:
        return Source(compiled_callback(_dense_bfgs, context), Pattern.lower_triangle(n))
    order = n + 2 * MEMORY
    diagonal = Pattern.of_entries(order, order, np.arange(order), np.arange(order))
    row, column = np.divmod(np.arange(2 * MEMORY * n), n)
    return Source(compiled_callback(_limited_bfgs, context), diagonal.with_entries(n + row, column))
