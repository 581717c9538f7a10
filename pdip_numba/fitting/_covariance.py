"""The covariance of a fit: the inverse of J'J, within the constraints that are active."""

import math

from pdip_numba._native import Floats, Record, fill, kernel, larger
from pdip_numba.fitting._sums import Sums
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._state import Workspace

# The most by which the other variables may inflate a variance. J'J keeps three digits there.
LARGEST_INFLATION = 1e13


class Covariance(Record):
    matrix: Floats  # empty if none is wanted
    is_absolute: bool  # sigma is in the data's units, and is not estimated from the residuals
    inflation: float
    scale: Floats
    row: Floats
    product: Floats


@kernel
def _invert(matrix: Floats, n: int) -> bool:
    """A symmetric matrix, by sweeping each pivot in turn. False unless it is positive definite."""
    for k in range(n):
        pivot = matrix[k * n : (k + 1) * n]
        if not pivot[k] > 0.0:
            return False
        inverse, pivot[k] = 1.0 / pivot[k], 1.0
        for j in range(n):
            pivot[j] *= inverse
        for i in range(n):
            if i != k:
                factor, matrix[i * n + k] = matrix[i * n + k], 0.0
                for j in range(n):
                    matrix[i * n + j] -= factor * pivot[j]
    return True


@kernel
def _load_row_if_active(covariance: Covariance, ws: Workspace, i: int) -> bool:
    """At length 1. A row is active if its barrier is stiffer than the data are along it."""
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
def _add_square(matrix: Floats, vector: Floats, factor: float) -> None:
    for i in range(len(vector)):
        for j in range(len(vector)):
            matrix[i * len(vector) + j] += factor * vector[i] * vector[j]


@kernel
def _hold_row(covariance: Covariance) -> bool:
    """Condition on the loaded row. False if those before it already hold it."""
    row, product, variance = covariance.row, covariance.product, 0.0
    for i in range(len(row)):
        product[i] = 0.0
        for j in range(len(row)):
            product[i] += covariance.matrix[i * len(row) + j] * row[j]
        variance += product[i] * row[i]
    if variance > 1e-10:
        _add_square(covariance.matrix, product, -1.0 / variance)
    return variance > 1e-10


@kernel
def _load_normal(covariance: Covariance, sums: Sums, ws: Workspace) -> int:
    """With ones on its diagonal. Returns the number of variables that are not fixed."""
    matrix, scale, n, free, k = covariance.matrix, covariance.scale, len(sums.x), 0, 0
    fill(matrix, 0.0)
    for i in range(n):
        own = sums.normal[sums.diagonal[i]]
        scale[i] = 0.0 if is_fixed(ws, i) else 1.0 / math.sqrt(own) if own > 0.0 else 1.0
        while k <= sums.diagonal[i]:
            j = sums.column[k]
            matrix[i * n + j] = matrix[j * n + i] = sums.normal[k] * scale[i] * scale[j]
            k += 1
        matrix[i * n + i] += is_fixed(ws, i)
        free += not is_fixed(ws, i)
    return free


@kernel
def find_covariance(covariance: Covariance, sums: Sums, ws: Workspace) -> None:
    """Infinite throughout if the data do not determine it."""
    matrix, scale, n = covariance.matrix, covariance.scale, len(sums.x)
    free = _load_normal(covariance, sums, ws)
    if ws.model.rows > 0:
        sum_barrier_terms(ws)
    # Stiffness along a row changes nothing within it, but may be what makes the matrix definite.
    for i in range(ws.model.rows):
        if _load_row_if_active(covariance, ws, i):
            _add_square(matrix, covariance.row, 1.0)
    covariance.inflation = 0.0 if _invert(matrix, n) else math.inf
    for j in range(n):
        covariance.inflation = larger(covariance.inflation, matrix[j * n + j])
    for i in range(ws.model.rows):
        if _load_row_if_active(covariance, ws, i):
            free -= _hold_row(covariance)
    variance = 1.0 if covariance.is_absolute else 2.0 * sums.cost / (sums.points - free)
    if not (
        covariance.inflation < LARGEST_INFLATION and (covariance.is_absolute or sums.points > free)
    ):
        fill(matrix, math.inf)
        return
    for i in range(n):
        for j in range(i):
            matrix[i * n + j] = matrix[j * n + i] = (
                matrix[i * n + j] * scale[i] * scale[j] * variance
            )
        matrix[i * n + i] = larger(matrix[i * n + i], 0.0) * scale[i] * scale[i] * variance
