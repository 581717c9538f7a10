"""A table in several dimensions, as a kernel: a tensor product of B-splines of any degrees."""

import math
from collections.abc import Sequence

import numpy as np

from pdip_numba._native import (
    Floats,
    Longs,
    Outcome,
    Record,
    compiled_callback,
    fill,
    kernel,
)
from pdip_numba.derivatives.primitives._routine import Invocation, Routine, result_of


class _Table(Record):
    knots: Floats  # of all the axes
    starts: Longs  # of each axis among those, and the end
    degrees: Longs
    orders: Longs  # of the derivative along each axis that is the function
    strides: Longs  # of each axis among the coefficients
    coefficients: Floats
    outputs: int
    width: int  # the highest degree, plus 1


@kernel
def _interval(knots: Floats, degree: int, x: float) -> int:
    """The one that x is in, or the nearest. It starts at this knot."""
    low, high = degree, len(knots) - degree - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= x else (low, middle)
    return low


@kernel
def _basis(knots: Floats, degree: int, at: int, x: float, order: int, out: Floats) -> None:
    """That derivative of the B-splines that are not 0 on an interval, by de Boor's recurrence."""
    out[0] = 1.0 if order <= degree else 0.0
    for j in range(1, degree + 1):
        carried = 0.0
        for i in range(j):
            left, right = knots[at + i + 1 - j], knots[at + i + 1]
            share = out[i] / (right - left)
            if j > degree - order:
                out[i], carried = carried - j * share, j * share
            else:
                out[i], carried = carried + (right - x) * share, (x - left) * share
        out[j] = carried


@kernel
def _add_terms(
    table: _Table, bases: Floats, corner: int, i: int, j: int, out: Floats, step: int
) -> None:
    """The derivative by the axes i and j, either of which may be -1 for none."""
    terms = 1
    for axis in range(len(table.degrees)):
        terms *= table.degrees[axis] + 1
    for term in range(terms):
        weight, place, rest = 1.0, corner, term
        for axis in range(len(table.degrees)):
            digit, rest = rest % (table.degrees[axis] + 1), rest // (table.degrees[axis] + 1)
            weight *= bases[(3 * axis + (axis == i) + (axis == j)) * table.width + digit]
            place += digit * table.strides[axis]
        for output in range(table.outputs):
            out[output * step] += weight * table.coefficients[place + output]


@kernel
def _evaluate(table: _Table, job: Invocation) -> int:
    axes, result = len(table.degrees), result_of(job)
    step = 1 if job.order == 0 else axes if job.order == 1 else axes * axes
    fill(result, 0.0)
    for row in range(len(job.inputs) // axes):
        corner, out = 0, result[row * table.outputs * step :]
        for axis in range(axes):
            x, degree = job.inputs[row * axes + axis], table.degrees[axis]
            knots = table.knots[table.starts[axis] : table.starts[axis + 1]]
            at = _interval(knots, degree, x)
            corner += (at - degree) * table.strides[axis]
            for order in range(job.order + 1):
                basis = job.work[(3 * axis + order) * table.width :]
                _basis(knots, degree, at, x, table.orders[axis] + order, basis)
                basis[0] += 0.0 if x == x else math.nan
        for entry in range(step):
            i = entry % axes if job.order > 0 else -1
            j = entry // axes if job.order > 1 else -1
            _add_terms(table, job.work, corner, i, j, out[entry:], step)
    return Outcome.OK


def tensor_spline(
    knots: Sequence[Floats],
    degrees: Sequence[int],
    orders: Sequence[int],
    coefficients: Floats,
    rows: int,
) -> Routine:
    """The last axis of `coefficients` runs over the outputs. Beyond the knots it extrapolates."""
    sizes = tuple(len(own) - degree - 1 for own, degree in zip(knots, degrees, strict=True))
    if coefficients.shape[:-1] != sizes or any(n <= k for n, k in zip(sizes, degrees)):
        raise ValueError("the coefficients do not suit the knots")  # kernels do not check indices
    table = _Table(
        knots=np.concatenate(knots, dtype=float),
        starts=np.cumsum([0, *map(len, knots)], dtype=np.int64),
        degrees=np.array(degrees, np.int64),
        orders=np.array(orders, np.int64).reshape(len(sizes)),
        strides=np.cumprod(coefficients.shape[:0:-1], dtype=np.int64)[::-1].copy(),
        coefficients=np.array(coefficients, float, order="C").ravel(),
        outputs=coefficients.shape[-1],
        width=max(degrees) + 1,
    )
    callback, work = compiled_callback(_evaluate, table), 3 * len(sizes) * table.width
    return Routine("table", callback, len(sizes), table.outputs, rows, derivatives=2, work=work)
