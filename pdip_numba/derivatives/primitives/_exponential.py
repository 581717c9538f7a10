"""The exponential of a small matrix that is affine in a few inputs, as a kernel.

It is Taylor's series with scaling and squaring, carried out on *jets*: a matrix, followed by its
first derivatives, and by its second derivatives for each pair ``j <= i`` of inputs.
"""

import math

import numpy as np

from pdip_numba._native import (
    Floats,
    Outcome,
    Record,
    compiled_callback,
    copy,
    fill,
    is_finite,
    kernel,
    larger,
)
from pdip_numba.derivatives.primitives._routine import Invocation, Routine

_DEGREE, _RADIUS = 12, 0.25  # the series is exact to rounding within this norm


class _Affine(Record):
    matrices: Floats  # the constant one, and then that of each input
    order: int
    inputs: int


@kernel(vectorize=True)
def _add_product(out: Floats, a: Floats, b: Floats, n: int) -> None:
    for i in range(n):
        for k in range(n):
            factor = a[i * n + k]
            if factor != 0.0:
                for j in range(n):
                    out[i * n + j] += factor * b[k * n + j]


@kernel
def _multiply(task: _Affine, derivatives: int, out: Floats, a: Floats, b: Floats) -> None:
    """Leibniz's rule. If `a` is short, its second derivatives are 0."""
    n, size = task.order, task.order * task.order
    fill(out, 0.0)
    for at in range(0, len(out), size):
        _add_product(out[at:], a, b[at:], n)
        if 0 < at < len(a):
            _add_product(out[at:], a[at:], b, n)
    at = (1 + task.inputs) * size
    for i in range(1, task.inputs + 1 if derivatives == 2 else 0):
        for j in range(1, i + 1):
            _add_product(out[at:], a[i * size :], b[j * size :], n)
            _add_product(out[at:], a[j * size :], b[i * size :], n)
            at += size


@kernel
def _scaled(task: _Affine, inputs: Floats, jet: Floats) -> int:
    """Write the matrix and its slopes, halved until it is small. Return how often, or -1."""
    size, norm = task.order * task.order, 0.0
    copy(task.matrices[: len(jet)], jet)
    for k in range(task.inputs):
        for entry in range(size):
            jet[entry] += inputs[k] * task.matrices[(k + 1) * size + entry]
    for row in range(task.order):
        total = 0.0
        for entry in range(row * task.order, (row + 1) * task.order):
            total += abs(jet[entry])
        if not is_finite(total):
            return -1
        norm = larger(norm, total)
    halvings = math.ceil(math.log2(norm / _RADIUS)) if norm > _RADIUS else 0
    for entry in range(len(jet)):
        jet[entry] *= 0.5**halvings
    return halvings


@kernel
def _exponential(task: _Affine, job: Invocation) -> int:
    n, k, size = task.order, task.inputs, task.order * task.order
    affine = (1 if job.order == 0 else 1 + k) * size
    whole = affine + (k * (k + 1) // 2 * size if job.order == 2 else 0)
    matrix, result, spare = (
        job.work[:affine],
        job.work[whole : 2 * whole],
        job.work[2 * whole : 3 * whole],
    )
    for row in range(len(job.inputs) // k):
        halvings = _scaled(task, job.inputs[row * k :], matrix)
        if halvings < 0:
            return Outcome.FAILED
        fill(result, 0.0)
        for term in range(_DEGREE + 1, 0, -1):  # Horner's rule: I + A (I + A / 2 (...))
            _multiply(task, job.order, spare, matrix, result)
            for entry in range(whole):
                result[entry] = spare[entry] / term
            for i in range(n):
                result[i * n + i] += 1.0
        for _ in range(halvings):
            _multiply(task, job.order, spare, result, result)
            copy(spare, result)
        for entry in range(size):
            at, pair = row * size + entry, (1 + k) * size + entry
            if job.order == 0:
                job.values[at] = result[entry]
            for i in range(k if job.order == 1 else 0):
                job.jacobian[at * k + i] = result[(1 + i) * size + entry]
            for i in range(k if job.order == 2 else 0):
                for j in range(i + 1):
                    job.hessian[(at * k + i) * k + j] = result[pair]
                    job.hessian[(at * k + j) * k + i] = result[pair]
                    pair += size
    return Outcome.OK


def exponential(constant: Floats, directions: Floats, rows: int) -> Routine:
    """``expm(constant + sum(inputs * directions))``, for each of `rows` sets of inputs."""
    inputs, order = len(directions), len(constant)
    matrices = np.concatenate([constant[None], directions]).ravel()
    callback = compiled_callback(
        _exponential, _Affine(matrices=matrices, order=order, inputs=inputs)
    )
    work = 3 * order**2 * (inputs + 1) * (inputs + 2) // 2
    return Routine("expm", callback, inputs, order**2, rows, derivatives=2, work=work)
