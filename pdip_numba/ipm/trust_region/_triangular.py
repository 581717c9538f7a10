"""Small dense triangular factors.

A *triangle* is ``[R z]`` by rows: n rows of n + 1 entries, with R upper triangular. It stands for
the least-squares problem ``min |R p + z|``.
"""

import math

from pdip_numba._native import Floats, dot, fill, kernel, smaller


@kernel
def cholesky(triangle: Floats, n: int) -> float:
    """From the upper half of ``[H g]``, in place.

    Returns the least share of a diagonal entry that is left as its pivot, or 0 if H is not
    positive definite.
    """
    width, least = n + 1, 1.0
    for i in range(n):
        row, own = triangle[i * width :], triangle[i * width + i]
        for k in range(i):
            above = triangle[k * width :]
            for j in range(i, width):
                row[j] -= above[i] * above[j]
        if not 0.0 < row[i] < math.inf:
            return 0.0
        least, inverse = smaller(least, row[i] / own), 1.0 / math.sqrt(row[i])
        for j in range(i, width):
            row[j] *= inverse
    return least


@kernel(vectorize=True)
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for k in range(len(source)):
        target[k] += factor * source[k]


@kernel(rare=True)
def orthogonalize(
    columns: Floats, stride: int, n: int, tolerance: float, triangle: Floats
) -> float:
    """The QR factorisation of ``[J r]`` by modified Gram-Schmidt, which destroys the columns.

    A column that lies within `tolerance` of the span of those before it gets a row of zeros.
    Returns what `cholesky` would for J'J, but for such columns.
    """
    width, least = n + 1, 1.0
    fill(triangle, 0.0)
    for i in range(n):
        own = columns[i * stride :][:stride]
        left = whole = dot(own, own)
        for k in range(i):
            whole += triangle[k * width + i] ** 2
        if left > tolerance * tolerance * whole:
            norm, least = math.sqrt(left), smaller(least, left / whole)
            triangle[i * width + i] = norm
            for j in range(i + 1, width):
                other = columns[j * stride :]
                triangle[i * width + j] = dot(own, other) / norm
                add_multiple(other, -triangle[i * width + j] / norm, own)
    return least


@kernel(rare=True)
def add_row(triangle: Floats, n: int, row: Floats) -> None:
    """Take in one more row of n + 1 entries, by Givens rotations. The row is destroyed."""
    for i in range(n):
        if row[i] != 0.0:
            own = triangle[i * (n + 1) :]
            length = math.hypot(own[i], row[i])
            cosine, sine = own[i] / length, row[i] / length
            for j in range(i, n + 1):
                own[j], row[j] = cosine * own[j] + sine * row[j], cosine * row[j] - sine * own[j]


@kernel
def back_substitute(triangle: Floats, n: int, vector: Floats) -> None:
    """Multiply by the inverse of R."""
    for i in range(len(vector) - 1, -1, -1):
        row, total = triangle[i * (n + 1) :], vector[i]
        for j in range(i + 1, len(vector)):
            total -= row[j] * vector[j]
        vector[i] = total / row[i]


@kernel
def forward_substitute(triangle: Floats, n: int, vector: Floats) -> None:
    """Multiply by the inverse of R'."""
    for i in range(n):
        row = triangle[i * (n + 1) :]
        vector[i] /= row[i]
        for j in range(i + 1, n):
            vector[j] -= row[j] * vector[i]
