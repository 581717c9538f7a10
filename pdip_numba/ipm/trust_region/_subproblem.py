"""The subproblem: minimise ``g'p + p'(H + shift D^2) p / 2`` with the step p inside a box.

This module solves it on one face of the box, and `_box` finds the face.

H is J'J, or the whole Hessian. It is factorised by Cholesky's method if it is small, and otherwise
by the loop's back end. Where J'J would lose too many digits, a QR factorisation of J stands in.
"""

import math

from pdip_numba._native import (
    Floats,
    Indices,
    Outcome,
    Record,
    call,
    copy,
    dot,
    fill,
    kernel,
    smaller,
)
from pdip_numba.ipm.trust_region._sums import Sums
from pdip_numba.ipm.trust_region._triangular import (
    add_row,
    back_substitute,
    cholesky,
    forward_substitute,
)
from pdip_numba.linalg._interface import Factorization, Matrix

FREE, AT_LOWER, AT_UPPER, FIXED = 0, 1, 2, 3


class Subproblem(Record):
    gradient: Floats
    normal: Floats  # J'J, on the pattern of `Sums`
    hessian: Floats  # the whole one
    column: Indices
    diagonal: Indices
    uses_hessian: bool
    jacobian: Floats  # the triangle of [J r]
    uses_jacobian: bool  # in place of J'J
    scaling: Floats  # D^2
    ridge: float  # this share of its own diagonal is always added to H
    lower: Floats  # of the step
    upper: Floats
    has_box: bool
    state: Indices  # of each variable; that of the last solution is the guess for the next
    has_barrier: bool  # the next two are added to the diagonal of H, and to g
    barrier: Floats
    barrier_slopes: Floats
    interior: Floats  # an interior point, its two multipliers and its direction
    cost: float  # no reduction can be larger
    step: Floats
    is_solved: bool  # False if the step is only feasible
    least_pivot: float  # as `cholesky` gives it
    factor: Floats  # a triangle; empty if the back end is to be used
    work: Floats  # n + 1 entries
    matrix: Matrix  # these are for the back end
    position: Indices
    back_end: Factorization
    units: Floats  # in which the matrix has ones on its diagonal
    outcome: int  # RAISED if the back end has


@kernel
def load(sub: Subproblem, sums: Sums) -> None:
    """Copy the model, since `sums` will be evaluated elsewhere. It must know its slopes."""
    sub.column, sub.diagonal = sums.column, sums.diagonal
    sub.uses_hessian = sub.uses_jacobian = False
    sub.ridge, sub.cost, k = 0.0, abs(sums.cost), 0
    for i in range(len(sub.step)):
        is_fixed = sums.lower[i] == sums.upper[i] or sums.normal[sums.diagonal[i]] == 0.0
        if is_fixed or sub.state[i] == FIXED:
            sub.state[i] = FIXED if is_fixed else FREE
        sub.gradient[i] = 0.0 if is_fixed else sums.gradient[i]
        while k <= sums.diagonal[i]:  # a fixed variable's derivatives may be NaN
            is_dropped = is_fixed or sub.state[sums.column[k]] == FIXED
            sub.normal[k] = 0.0 if is_dropped else sums.normal[k]
            k += 1


@kernel
def set_box(sub: Subproblem, sums: Sums, x: Floats, fraction: float) -> None:
    """A step may go this fraction of the way to each bound."""
    sub.has_box = False
    for j in range(len(x)):
        sub.lower[j] = fraction * (sums.lower[j] - x[j])
        sub.upper[j] = fraction * (sums.upper[j] - x[j])
        sub.has_box |= sub.state[j] != FIXED and smaller(-sub.lower[j], sub.upper[j]) < math.inf


@kernel
def along(sub: Subproblem, matrix: Floats, step: Floats) -> float:
    """``step' matrix step``, for a matrix on the pattern."""
    total, k = 0.0, 0
    for i in range(len(step)):
        while k < sub.diagonal[i]:
            total += 2.0 * matrix[k] * step[i] * step[sub.column[k]]
            k += 1
        total += matrix[k] * step[i] * step[i]
        k += 1
    return total


@kernel(inline=True)
def _is_orthogonal(sub: Subproblem) -> bool:
    return sub.uses_jacobian and not sub.uses_hessian


@kernel(inline=True)
def _matrix(sub: Subproblem) -> Floats:
    return sub.hessian if sub.uses_hessian else sub.normal


@kernel(inline=True)
def _row_times_step(sub: Subproblem, i: int) -> float:
    n, total = len(sub.step), 0.0
    for j in range(i, n):
        total += sub.jacobian[i * (n + 1) + j] * sub.step[j]
    return total


@kernel
def predicted_reduction(sub: Subproblem) -> float:
    """What the model gains by the step."""
    n, total = len(sub.step), 0.0
    if not _is_orthogonal(sub):
        return -dot(sub.gradient, sub.step) - 0.5 * along(sub, _matrix(sub), sub.step)
    for i in range(n):
        change = _row_times_step(sub, i)
        total -= change * (sub.jacobian[i * (n + 1) + n] + 0.5 * change)
    return total


@kernel(rare=True)
def find_slopes_at_step(sub: Subproblem) -> None:
    """``g + H step``, into `work`."""
    n, slopes, matrix, k = len(sub.step), sub.work, _matrix(sub), 0
    if _is_orthogonal(sub):
        fill(slopes, 0.0)
        for i in range(n):
            row = sub.jacobian[i * (n + 1) :]
            residual = row[n] + _row_times_step(sub, i)
            for j in range(i, n):
                slopes[j] += row[j] * residual
        return
    copy(sub.gradient, slopes)
    for i in range(n):
        while k < sub.diagonal[i]:
            slopes[i] += matrix[k] * sub.step[sub.column[k]]
            slopes[sub.column[k]] += matrix[k] * sub.step[i]
            k += 1
        slopes[i] += matrix[k] * sub.step[i]
        k += 1


@kernel(inline=True)
def damping(sub: Subproblem, j: int, shift: float) -> float:
    ridge = sub.ridge * sub.normal[sub.diagonal[j]]
    if sub.has_barrier:
        ridge += sub.barrier[j]
    return ridge + shift * sub.scaling[j] if shift > 0.0 else ridge


@kernel(rare=True)
def _factorize_jacobian(sub: Subproblem, shift: float) -> bool:
    n, factor, row = len(sub.step), sub.factor, sub.work
    for i in range(n):
        for j in range(n):
            factor[i * (n + 1) + j] = sub.jacobian[i * (n + 1) + j] * (sub.state[j] == FREE)
        factor[i * (n + 1) + n] = sub.jacobian[i * (n + 1) + n] + _row_times_step(sub, i)
    for j in range(n):
        fill(row, 0.0)
        row[j] = math.sqrt(damping(sub, j, shift)) if sub.state[j] == FREE else 1.0
        if sub.has_barrier and sub.state[j] == FREE and row[j] > 0.0:
            row[n] = sub.barrier_slopes[j] / row[j]
        add_row(factor, n, row)
    for j in range(n):
        if not 0.0 < abs(factor[j * (n + 1) + j]) < math.inf:
            return False
    return True


@kernel
def _factorize_densely(sub: Subproblem, shift: float, slopes: Floats) -> bool:
    n, factor, matrix, k = len(sub.step), sub.factor, _matrix(sub), 0
    if len(matrix) < n * (n + 1) // 2:
        fill(factor, 0.0)
    for i in range(n):
        is_free = sub.state[i] == FREE
        while k < sub.diagonal[i]:
            j = sub.column[k]
            factor[j * (n + 1) + i] = matrix[k] if is_free and sub.state[j] == FREE else 0.0
            k += 1
        factor[i * (n + 1) + i] = matrix[k] + damping(sub, i, shift) if is_free else 1.0
        factor[i * (n + 1) + n] = slopes[i] if is_free else 0.0
        k += 1
    sub.least_pivot = cholesky(factor, n)
    return sub.least_pivot > 0.0


@kernel
def _call_back_end(sub: Subproblem, function: int, context: int) -> bool:
    outcome = sub.outcome or call(function, context, sub.matrix)
    if outcome == Outcome.RAISED:
        sub.outcome = outcome
    return outcome == Outcome.OK


@kernel(rare=True)
def _factorize_sparsely(sub: Subproblem, shift: float) -> bool:
    matrix, values, units, k = _matrix(sub), sub.matrix.value, sub.units, 0
    for i in range(len(units)):
        own = matrix[sub.diagonal[i]] + damping(sub, i, shift)
        if sub.state[i] == FREE and not 0.0 < own < math.inf:
            return False
        units[i] = 1.0 / math.sqrt(own) if sub.state[i] == FREE else 0.0
        while k < sub.diagonal[i]:
            values[sub.position[k]] = matrix[k] * units[i] * units[sub.column[k]]
            k += 1
        values[sub.position[k]] = 1.0
        k += 1
    sub.least_pivot = 1.0  # the back end does not tell
    is_factorized = _call_back_end(sub, sub.back_end.factor, sub.back_end.context)
    return is_factorized and sub.matrix.negative <= 0


@kernel
def apply_inverse(sub: Subproblem, vector: Floats) -> None:
    """Of the matrix that was last factorised. Entries of variables that are held must be 0."""
    n = len(vector)
    if len(sub.factor) > 0:
        forward_substitute(sub.factor, n, vector)
        back_substitute(sub.factor, n, vector)
        return
    for j in range(n):
        sub.matrix.vector[j] = vector[j] * sub.units[j]
    _call_back_end(sub, sub.back_end.solve, sub.back_end.solve_context)
    for j in range(n):
        vector[j] = sub.matrix.vector[j] * sub.units[j]


@kernel
def solve_on_face(sub: Subproblem, shift: float) -> bool:
    """With the variables that are not FREE held where their state says."""
    n, step, slopes, is_moved = len(sub.step), sub.step, sub.gradient, False
    for j in range(n):
        state = sub.state[j]
        step[j] = sub.lower[j] if state == AT_LOWER else sub.upper[j] if state == AT_UPPER else 0.0
        is_moved |= step[j] != 0.0
    if is_moved and not _is_orthogonal(sub):
        find_slopes_at_step(sub)
        slopes = sub.work
    if sub.has_barrier:
        for j in range(n):
            sub.work[j] = slopes[j] + sub.barrier_slopes[j]
        slopes = sub.work
    solution = sub.work[:n]
    if len(sub.factor) == 0:
        if not _factorize_sparsely(sub, shift):
            return False
        copy(slopes[:n], solution)
        apply_inverse(sub, solution)
    else:
        is_orthogonal = _is_orthogonal(sub)
        if not (
            _factorize_jacobian(sub, shift)
            if is_orthogonal
            else _factorize_densely(sub, shift, slopes)
        ):
            return False
        for j in range(n):
            solution[j] = sub.factor[j * (n + 1) + n]
        back_substitute(sub.factor, n, solution)
    for j in range(n):
        if sub.state[j] == FREE:
            step[j] = -solution[j]
    return True
