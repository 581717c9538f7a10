"""LU factors of a band matrix, with partial pivoting. A dense matrix is one with a full band."""

from pdip_numba._native import (
    Arena,
    Floats,
    Indices,
    Record,
    allocate,
    fill,
    is_finite,
    kernel,
    larger,
    new_floats,
    new_indices,
    smaller,
)
from pdip_numba._native.packs import PACK, load, store, times_plus, zeros


class Band(Record):
    order: int
    half_width: int  # of the matrix; swapping rows may double it above the diagonal
    stride: int  # entry (i, j) is at ``i * stride + j``
    entries: Floats
    pivot: Indices
    end: Indices  # of each row's nonzero columns


@kernel
def new_band(arena: Arena, order: int, half_width: int) -> Band:
    band = allocate(arena, Band)
    band.order, band.half_width, band.stride = order, half_width, smaller(3 * half_width, order)
    band.entries = new_floats(arena, order * (band.stride + 1))
    band.pivot, band.end = new_indices(arena, order), new_indices(arena, order)
    return band


@kernel
def set_to_identity(band: Band, times: float) -> None:
    fill(band.entries, 0.0)
    for i in range(band.order):
        band.entries[i * band.stride + i], band.end[i] = times, i + 1


@kernel(inline=True)
def add_entry(band: Band, row: int, column: int, value: float) -> None:
    band.entries[row * band.stride + column] += value
    band.end[row] = larger(band.end[row], column + 1)


@kernel(vectorize=True)
def _subtract_multiple(factor: float, source: Floats, target: Floats) -> None:
    for k in range(len(source)):
        target[k] -= factor * source[k]


@kernel
def factor(band: Band) -> bool:
    """False if the matrix is singular. The diagonal is left inverted."""
    a, stride, end = band.entries, band.stride, band.end
    for k in range(band.order):
        below, best = smaller(k + band.half_width + 1, band.order), k
        for i in range(k + 1, below):
            if abs(a[i * stride + k]) > abs(a[best * stride + k]):
                best = i
        band.pivot[k] = best
        if best != k:
            for j in range(k, larger(end[k], end[best])):
                a[k * stride + j], a[best * stride + j] = a[best * stride + j], a[k * stride + j]
            end[k], end[best] = end[best], end[k]
        inverse = a[k * stride + k] = 1.0 / a[k * stride + k]
        if not is_finite(inverse) or inverse == 0.0:
            return False
        rest = a[k * stride + k + 1 : k * stride + end[k]]
        for i in range(k + 1, below):
            multiplier = a[i * stride + k] = a[i * stride + k] * inverse
            if multiplier != 0.0:
                _subtract_multiple(multiplier, rest, a[i * stride + k + 1 :])
                end[i] = larger(end[i], end[k])
    return True


@kernel
def solve(band: Band, sides: Floats, width: int) -> None:
    """Overwrite `sides`, a matrix by rows whose `width` is whole packs, with the solution."""
    a, stride = band.entries, band.stride
    for k in range(band.order):
        row, other = k * width, band.pivot[k] * width
        below = smaller(k + band.half_width + 1, band.order)
        for lane in range(0, width, PACK):
            known = load(sides, other + lane)
            store(sides, other + lane, load(sides, row + lane))
            store(sides, row + lane, known)
            for i in range(k + 1, below):
                at = i * width + lane
                store(sides, at, times_plus(-a[i * stride + k], known, load(sides, at)))
    for k in range(band.order - 1, -1, -1):
        for lane in range(0, width, PACK):
            total = load(sides, k * width + lane)
            for j in range(band.end[k] - 1, k, -1):
                total = times_plus(-a[k * stride + j], load(sides, j * width + lane), total)
            store(sides, k * width + lane, times_plus(a[k * stride + k], total, zeros()))
