"""The covariance of a fit: the inverse of J'J, within the constraints that are active.

It is worked out from the solution alone, with J's columns at length 1. A parameter that the data
do not determine gets an infinite variance, and the others get those of a generalised inverse.
"""

import enum
import math

from pdip_numba._native import Floats, Outcome, Record, fill, kernel, larger, max_norm, smaller
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.trust_region._levenberg_marquardt import ILL_CONDITIONED, rank_tolerance
from pdip_numba.ipm.trust_region._sums import Level, Sums, evaluate_at, variance
from pdip_numba.ipm.trust_region._triangular import back_substitute, cholesky, orthogonalize

_SINGULAR = 1e-13  # a pivot of J'J that has only three digits left
_VALLEY = 1e5  # the factor by which the other parameters inflate the variance of one in a valley


class Finding(enum.IntEnum):
    """About one parameter."""

    DETERMINED = 0
    NO_EFFECT = 1
    DEPENDENT = 2  # others can make up for any change in it
    RUNAWAY = 3  # the cost still falls, ever more slowly, along a valley that it runs down


class Covariance(Record):
    matrix: Floats  # empty if none is wanted
    findings: Floats
    is_absolute: bool  # sigma is in the data's units, and is not estimated from the residuals
    reduction: float  # that the Gauss-Newton step would make within the active limits
    rank: int
    triangle: Floats
    scale: Floats  # 1 over the length of each column; 0 for one that is left out
    row: Floats
    product: Floats


@kernel
def _load_row_if_active(covariance: Covariance, ws: Workspace, i: int) -> bool:
    """At length 1. A row is active if the barrier curves more along it than the cost does."""
    model, row, square = ws.model, covariance.row, 0.0
    fill(row, 0.0)
    for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
        j = model.jacobian_column[k]
        row[j] = ws.derivatives.jacobian[k] * covariance.scale[j]
        square += row[j] * row[j]
    for j in range(len(row)):
        row[j] /= math.sqrt(square)
    j = model.variables + i
    return square > 0.0 and (
        is_fixed(ws, j) or ws.system.barrier[j] * square > ws.scaling.objective
    )


@kernel
def _add_square(matrix: Floats, width: int, vector: Floats, factor: float) -> None:
    for i in range(len(vector)):
        for j in range(len(vector)):
            matrix[i * width + j] += factor * vector[i] * vector[j]


@kernel
def _multiply(covariance: Covariance) -> float:
    """Set `product` to the matrix times `row`, and return the product of the two vectors."""
    row, product, total = covariance.row, covariance.product, 0.0
    for i in range(len(row)):
        product[i] = 0.0
        for j in range(len(row)):
            product[i] += covariance.matrix[i * len(row) + j] * row[j]
        total += product[i] * row[i]
    return total


@kernel
def _factorize_normal(covariance: Covariance, sums: Sums, ws: Workspace) -> float:
    """An active row is taken in as one more point. That changes nothing within the row, but may be
    what makes the matrix definite. Returns the least pivot."""
    triangle, scale, n, k = covariance.triangle, covariance.scale, len(sums.x), 0
    fill(triangle, 0.0)
    for i in range(n):
        own, is_left_out = (
            sums.normal[sums.diagonal[i]],
            is_fixed(ws, i) or covariance.findings[i] != 0,
        )
        scale[i] = 0.0 if is_left_out else 1.0 / math.sqrt(own) if own > 0.0 else 1.0
        while k <= sums.diagonal[i]:
            j = sums.column[k]
            if scale[i] != 0.0 and scale[j] != 0.0:
                triangle[j * (n + 1) + i] = sums.normal[k] * scale[i] * scale[j]
            k += 1
        triangle[i * (n + 1) + i] += is_left_out
    for i in range(ws.model.rows):
        if _load_row_if_active(covariance, ws, i):
            _add_square(triangle, n + 1, covariance.row, 1.0)
    return cholesky(triangle, n)


@kernel(rare=True)
def _factorize_jacobian(covariance: Covariance, sums: Sums, ws: Workspace) -> None:
    n, size, columns, stride = len(sums.x), len(sums.y), sums.columns, sums.stride
    for j in range(n):
        column, scale = columns[j * stride :], covariance.scale[j]
        for i in range(size):
            column[i] = column[i] * scale if scale != 0.0 else 0.0
    for i in range(ws.model.rows):
        is_active = _load_row_if_active(covariance, ws, i)
        for j in range(n + 1):
            columns[j * stride + size + i] = covariance.row[j] if is_active and j < n else 0.0
    orthogonalize(columns, stride, n, rank_tolerance(sums), covariance.triangle)


@kernel
def _invert(covariance: Covariance, tolerance: float) -> None:
    """With 1 for a diagonal entry that is missing, that column of R's inverse is a null vector."""
    triangle, n, findings = covariance.triangle, len(covariance.row), covariance.findings
    fill(covariance.matrix, 0.0)
    covariance.rank = 0
    for k in range(n):
        column, is_null = covariance.row[: k + 1], triangle[k * (n + 1) + k] == 0.0
        triangle[k * (n + 1) + k] += is_null
        if covariance.scale[k] == 0.0:
            continue
        fill(column, 0.0)
        column[k] = 1.0
        back_substitute(triangle, n, column)
        if not is_null:
            _add_square(covariance.matrix, n, column, 1.0)
            covariance.rank += 1
            continue
        error = 100.0 * tolerance * max_norm(column)  # of an entry whose variance is 1
        for j in range(k + 1):
            if abs(column[j]) > smaller(error * math.sqrt(covariance.matrix[j * n + j]), 0.1):
                findings[j] = Finding.DEPENDENT.value
    for j in range(n):
        if not covariance.matrix[j * n + j] * tolerance * tolerance < 0.01:
            findings[j] = Finding.DEPENDENT.value


@kernel(rare=True)
def _hold_active_rows(covariance: Covariance, ws: Workspace) -> None:
    """Condition on each, unless those before it already hold it."""
    for i in range(ws.model.rows):
        if _load_row_if_active(covariance, ws, i):
            spread = _multiply(covariance)
            if spread > 1e-10:
                _add_square(
                    covariance.matrix, len(covariance.row), covariance.product, -1.0 / spread
                )
                covariance.rank -= 1


@kernel
def _find_runaways(covariance: Covariance, sums: Sums, multipliers: Floats) -> None:
    """Those in a valley that a Gauss-Newton step would still move far."""
    n, scale = len(sums.x), covariance.scale
    for j in range(n):
        covariance.row[j] = (sums.gradient[j] + multipliers[j]) * scale[j] if scale[j] else 0.0
    covariance.reduction = 0.5 * _multiply(covariance)
    matters = covariance.reduction > 1e-6 * variance(sums, sums.cost) and (
        sums.cost > 1e-16 * sums.data_square
    )
    for j in range(n if matters else 0):
        is_far = abs(covariance.product[j]) * scale[j] > 0.5 * abs(sums.x[j])
        if is_far and covariance.matrix[j * n + j] > _VALLEY:
            covariance.findings[j] = Finding.RUNAWAY.value


@kernel
def _rescale(covariance: Covariance, sums: Sums) -> None:
    matrix, scale, n = covariance.matrix, covariance.scale, len(sums.x)
    freedom = sums.points - covariance.rank
    if not (covariance.is_absolute or freedom > 0):
        fill(matrix, math.inf)
        return
    unit = 1.0 if covariance.is_absolute else 2.0 * sums.cost / freedom
    for i in range(n):
        matrix[i * n + i] = larger(matrix[i * n + i], 0.0)
        for j in range(i + 1):
            entry = matrix[i * n + j] * scale[i] * scale[j] * unit
            is_known = covariance.findings[i] == 0.0 and covariance.findings[j] == 0.0
            matrix[i * n + j] = matrix[j * n + i] = entry if is_known else math.inf


@kernel
def find_covariance(covariance: Covariance, sums: Sums, ws: Workspace, multipliers: Floats) -> int:
    """At the point of the sums. `findings` must flag those with no effect. Returns an `Outcome`."""
    if ws.model.rows > 0:
        sum_barrier_terms(ws)
    pivot = _factorize_normal(covariance, sums, ws)
    if not pivot > ILL_CONDITIONED and len(sums.columns) > 0:
        outcome = evaluate_at(sums, sums.x, Level.COLUMNS)
        if outcome != Outcome.OK:
            return outcome
        _factorize_jacobian(covariance, sums, ws)
    elif not pivot > _SINGULAR:
        fill(covariance.triangle, 0.0)
    _invert(covariance, rank_tolerance(sums))
    if ws.model.rows > 0:
        _hold_active_rows(covariance, ws)
    _find_runaways(covariance, sums, multipliers)
    _rescale(covariance, sums)
    return Outcome.OK
