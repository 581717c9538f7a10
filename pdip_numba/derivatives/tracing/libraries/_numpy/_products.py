"""Products of matrices and tensors, of which any may be traced."""

import itertools
import math
import string
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import Cross
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._long import FEW, is_worth_a_product, record_product, whole
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    LONG,
    cell_for,
    has_nodes,
    node_in,
    refuse,
)
from pdip_numba.derivatives.tracing._values import (
    Array,
    any_cells_of,
    cells_of,
    from_cells,
    is_traced,
    node,
    wrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import is_boolean
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import reduce, sum_by_group

_TINY = 64  # multiplications
_LARGE_DATA = 1000  # entries of a matrix of changing data, from which it is multiplied whole
_LARGE_TRACED_PRODUCT = 20_000  # multiplications, when both matrices are traced


def entries_times(row: Any, column: Any, values: Any, rows: int, cells: Floats) -> Floats:
    """A constant matrix, given by its entries, times a vector or matrix."""
    width = math.prod(cells.shape[1:])
    ACTIVE.get().require_room_for_step(len(row) * width // 4)
    taken = cells.reshape(len(cells), width)[column]
    if width <= FEW and len(row) >= LONG:
        sums = np.column_stack([sum_by_group(k, row, rows, values) for k in taken.T])
    else:
        group = row.astype(np.int64)[:, None] * width + np.arange(width)
        sums = sum_by_group(taken.ravel(), group.ravel(), rows * width, np.repeat(values, width))
    return sums.reshape(rows, *cells.shape[1:])


def _require_inner_size(left: tuple[int, ...], right: tuple[int, ...]) -> None:
    if not left or not right or left[-1] != right[-min(2, len(right))]:
        raise ValueError(f"shapes {left} and {right} do not make a product")


def sparse_product(matrix: Any, b: Any, matrix_first: bool) -> Any:
    if matrix.ndim == 1:
        return matmul(matrix.toarray(), b) if matrix_first else matmul(b, matrix.toarray())
    if not matrix_first:
        return sparse_product(matrix.T, wrap(cells_of(b).T), True).T
    listed = matrix.tocoo()
    _require_inner_size(matrix.shape, cells_of(b).shape)
    values = cells_of(listed.data)
    return Array(entries_times(listed.row, listed.col, values, matrix.shape[0], cells_of(b)))


def _constant_times(matrix: Floats, cells: Floats) -> Floats:
    """Of two matrices."""
    if is_worth_a_product(matrix, cells.shape[1]):
        return record_product(matrix, cells)
    row, column = np.nonzero(matrix)
    return entries_times(row, column, matrix[row, column], len(matrix), cells)


def cross(a: Floats, b: Floats) -> Any:
    """The product of the changes of two matrices, which only second derivatives see."""
    shape = (*a.shape, b.shape[1])
    step = Cross(len(a) * b.shape[1], [whole(a), whole(b.T)], shape)
    return Array(ACTIVE.get().add_step(step).reshape(len(a), -1))


def _traced_times(a: Floats, b: Floats) -> Any:
    """Of two large matrices: the product with either held fixed, and then the cross term."""
    by_a = record_product(b.T, a.T, change_only=True).T
    return Array(record_product(a, b)) + Array(by_a) + cross(a, b)


def _is_diagonal(cells: Floats) -> bool:
    """Whether it is a traced one, as `np.diag` makes."""
    if not (len(cells) == cells.shape[1] > 1 and cells[0, 1] == 0.0 and has_nodes(cells)):
        return False
    return np.count_nonzero(cells) == np.count_nonzero(np.diag(cells))


def _tiny_product(left: Floats, right: Floats) -> Any:
    """In plain Python. A filter makes thousands of these, and NumPy's overhead would tell."""
    recording, inner, cells = ACTIVE.get(), len(right), []
    add, constant, multiply, plus = recording.add, recording.constant, int(Op.MULTIPLY), int(Op.ADD)
    rows, columns = (
        [
            [(cell, node_in(cell) if cell != cell else -1) for cell in line]
            for line in lines.tolist()
        ]
        for lines in (left.reshape(-1, inner), right.reshape(inner, -1).T)
    )
    for row, column in itertools.product(rows, columns):
        total, terms = 0.0, []
        for (a, i), (b, j) in zip(row, column):
            if i < 0 and j < 0:
                total += a * b
            elif a != 0.0 and b != 0.0:
                terms.append(
                    add(multiply, constant(a) if i < 0 else i, constant(b) if j < 0 else j)
                )
        terms += [constant(total)] if terms and total else []
        while len(terms) > 1:  # a balanced tree, as for any sum
            pairs = zip(terms[::2], terms[1::2])
            terms = [add(plus, i, j) for i, j in pairs] + terms[len(terms) & ~1 :]
        cells.append(cell_for(terms[0]) if terms else total)
    return from_cells(np.array(cells).reshape(left.shape[:-1] + right.shape[1:]))


def matmul(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):
        refuse("it multiplies two matrices of conditions")
    left, right = cells_of(a), cells_of(b)
    _require_inner_size(left.shape, right.shape)
    if max(left.ndim, right.ndim) <= 2 and 0 < left.size * right.size <= _TINY * len(right):
        return _tiny_product(left, right)
    if left.ndim == right.ndim == 1:
        return reduce(Op.ADD, node(Op.MULTIPLY, a, b))
    if left.ndim == right.ndim == 2 and _is_diagonal(right):
        return Array(left) * Array(np.diag(right))
    if left.ndim == 2 and right.ndim <= 2 and _is_diagonal(left):
        return (Array(right.T) * Array(np.diag(left))).T
    if left.ndim > 1 and right.ndim <= 2 and left.size and not has_nodes(left):
        product = _constant_times(left.reshape(-1, len(right)), right.reshape(len(right), -1))
        return from_cells(product.reshape(*left.shape[:-1], *right.shape[1:]))
    if (prologue := ACTIVE.get().reads.prologue) and max(left.ndim, right.ndim) == 2:
        if left.ndim == 2 and left.size >= _LARGE_DATA and prologue.holds_only_data(left):
            return from_cells(
                record_product(left, right.reshape(len(right), -1)).reshape(
                    len(left), *right.shape[1:]
                )
            )
        if right.ndim == 2 and right.size >= _LARGE_DATA and prologue.holds_only_data(right):
            return matmul(Array(right.T), Array(left.T)).T
    is_few_columns = left.shape[-1] <= FEW and left.size >= LONG * left.shape[-1]
    if right.ndim == 2 and left.ndim <= 2 and not (has_nodes(right) or is_few_columns):
        return matmul(Array(right.T), Array(left.T)).T
    if left.ndim == right.ndim == 2 and len(right) > FEW and min(len(left), right.shape[1]) > 4:
        if left.size * right.shape[1] >= _LARGE_TRACED_PRODUCT:
            return _traced_times(left, right)
    if right.ndim == 1:
        return reduce(Op.ADD, node(Op.MULTIPLY, a, b), -1)
    if left.ndim == 1:
        return reduce(Op.ADD, node(Op.MULTIPLY, Array(left[:, None]), b), -2)
    if left.shape[-1] <= FEW and max(left.size, right.size) >= LONG:  # a term at a time
        terms = (
            Array(left[..., k, None]) * Array(right[..., None, k, :]) for k in range(left.shape[-1])
        )
        return sum(terms, next(terms))
    products = node(Op.MULTIPLY, Array(left[..., None]), Array(right[..., None, :, :]))
    return reduce(Op.ADD, products, -2)


def _dot(a: Any, b: Any) -> Any:
    left, right = any_cells_of(a), any_cells_of(b)
    if not (left.ndim and right.ndim):
        return from_cells(left) * from_cells(right)
    return _tensordot(a, b, (-1, -2)) if right.ndim > 2 else Array(left) @ Array(right)


def _flat(a: Any) -> Any:
    return Array(any_cells_of(a).ravel())


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    left, right = any_cells_of(a), any_cells_of(b)
    if np.ndim(axes) == 0:
        axes = range(-axes, 0), range(axes)
    ours, theirs = (np.atleast_1d(k).astype(int).tolist() for k in axes)
    left, right = (
        np.moveaxis(left, ours, range(-len(ours), 0)),
        np.moveaxis(right, theirs, range(len(theirs))),
    )
    before, after = left.shape[: left.ndim - len(ours)], right.shape[len(theirs) :]
    product = Array(left.reshape(math.prod(before), -1)) @ Array(
        right.reshape(-1, math.prod(after))
    )
    return from_cells(product.cells.reshape(before + after))


def _einsum(subscripts: Any, *operands: Any) -> Any:
    """Two operands at a time, constants first, each pair as a product of matrices if it is one."""
    if not isinstance(subscripts, str):
        refuse("it calls einsum with lists of subscripts")
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    arrays, labels = list(map(any_cells_of, operands)), inputs.split(",")
    extra = [array.ndim - len(own) + 3 if "..." in own else 0 for array, own in zip(arrays, labels)]
    spare = "".join(k for k in string.ascii_letters if k not in subscripts)[: max(extra)]
    if not arrow:
        output = "..." + "".join(sorted(k for k in inputs if k.isalpha() and inputs.count(k) == 1))
    output = output.replace("...", spare)
    terms = []
    for array, own, count in zip(arrays, labels, extra, strict=True):
        own = own.replace("...", spare[len(spare) - count :])
        unique = "".join(dict.fromkeys(own))
        terms.append((unique, np.einsum(f"{own}->{unique}", array)))  # a view of the diagonal
    if len(terms) == 1 and set(terms[0][0]) == set(output):
        return from_cells(np.einsum(f"{terms[0][0]}->{output}", terms[0][1]))
    while len(terms) > 1:
        pairs = [(i, j) for j in range(len(terms)) for i in range(j)]
        i, j = min(pairs, key=lambda pair: _joint_size(*(terms[k] for k in pair)))
        second, first = terms.pop(j), terms.pop(i)
        terms.append(_contracted(first, second, output + "".join(own for own, _ in terms)))
    own, cells = _summed(terms[0], output)
    return from_cells(cells.transpose([own.index(k) for k in output]).copy())


def _joint_size(*terms: tuple[str, Any]) -> int:
    return math.prod({k: n for own, cells in terms for k, n in zip(own, cells.shape)}.values())


def _summed(term: tuple[str, Any], kept: str) -> tuple[str, Any]:
    own, cells = term
    if axes := tuple(k for k, label in enumerate(own) if label not in kept):
        cells = any_cells_of(np.sum(Array(cells), axes))
    return "".join(k for k in own if k in kept), cells


def _contracted(first: tuple[str, Any], second: tuple[str, Any], kept: str) -> tuple[str, Any]:
    (ours, a), (theirs, b) = _summed(first, kept + second[0]), _summed(second, kept + first[0])
    shared = [k for k in ours if k in theirs]
    axes = [ours.index(k) for k in shared], [theirs.index(k) for k in shared]
    if (
        shared
        and not set(shared) & set(kept)
        and all(a.shape[i] == b.shape[j] for i, j in zip(*axes))
    ):
        rest = "".join(k for k in ours + theirs if k not in shared)
        return rest, any_cells_of(_tensordot(Array(a), Array(b), axes))
    labels = "".join(dict.fromkeys(ours + theirs))

    def spread(own: str, cells: Any) -> Any:
        ordered = cells.transpose([own.index(k) for k in labels if k in own])
        return Array(ordered[(*(slice(None) if k in own else None for k in labels), ...)])

    left, right, summed = spread(ours, a), spread(theirs, b), [k for k in labels if k not in kept]
    if len(summed) == 1 and _joint_size((ours, a), (theirs, b)) >= _LARGE_TRACED_PRODUCT:
        sides = [np.moveaxis(k.cells, labels.index(summed[0]), 0) for k in (left, right)]
        if len(sides[0]) == len(sides[1]) <= FEW:  # a term at a time, so no product is stored whole
            terms = (Array(u) * Array(v) for u, v in zip(*sides))
            return labels.replace(summed[0], ""), any_cells_of(sum(terms, next(terms)))
    return _summed((labels, any_cells_of(left * right)), kept)


def _polyval(p: Any, x: Any) -> Any:
    x, result = from_cells(any_cells_of(x)), np.zeros(np.shape(x))[()]
    for coefficient in Array(any_cells_of(p)):
        result = result * x + coefficient
    return result


def _power_series(x: Any, c: Any) -> Any:
    """Further axes of `c` hold further polynomials, each of which is taken at all of x."""
    cells = any_cells_of(c)[::-1]
    return _polyval(Array(cells.reshape(cells.shape + (1,) * np.ndim(x) * (cells.ndim > 1))), x)


def _covariance(
    m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: Any = None
) -> Any:
    given = [np.atleast_2d(cells_of(k)) for k in ((m,) if y is None else (m, y))]
    rows = Array(np.vstack([k if rowvar or len(k) == 1 else k.T for k in given]))
    centred = rows - rows.mean(axis=1, keepdims=True)
    result = centred @ centred.T / (rows.shape[1] - (1 - bias if ddof is None else ddof))
    return Array(result.cells.squeeze())


def _correlation(x: Any, y: Any = None, rowvar: bool = True) -> Any:
    covariance = _covariance(x, y, rowvar)
    spread = np.sqrt(np.diag(covariance))
    return covariance / spread[:, None] / spread


def _multi_dot(arrays: Any) -> Any:
    """From the end that is a vector, or else is traced, so that no large product is."""
    arrays = [Array(any_cells_of(k)) for k in arrays]
    if arrays[-1].ndim == 1 or is_traced(arrays[-1]):
        return arrays[0] @ _multi_dot(arrays[1:]) if len(arrays) > 1 else arrays[0]
    return _multi_dot(arrays[:-1]) @ arrays[-1] if len(arrays) > 1 else arrays[0]


def _kron(a: Any, b: Any) -> Any:
    left, right = any_cells_of(a), any_cells_of(b)
    left, right = (np.array(k, ndmin=max(left.ndim, right.ndim)) for k in (left, right))
    spaced = (
        [k for size in left.shape for k in (size, 1)],
        [k for size in right.shape for k in (1, size)],
    )
    product = Array(left.reshape(spaced[0])) * Array(right.reshape(spaced[1]))
    return product.reshape([i * j for i, j in zip(left.shape, right.shape)])


def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    heights = Array(np.moveaxis(any_cells_of(y), axis, -1))
    if x is not None:
        dx = np.diff(Array(cells_of(x) if np.ndim(x) == 1 else np.moveaxis(cells_of(x), axis, -1)))
    return np.sum(dx * (heights[..., 1:] + heights[..., :-1]), -1) / 2


def _slopes(f: Any, spacing: Any, edge_order: int) -> Any:
    """Along the last axis: those of the parabola through each point and its neighbours."""
    h = np.diff(Array(cells_of(spacing))) if np.ndim(spacing) else None
    if h is None:
        inner, secants = (
            (f[..., 2:] - f[..., :-2]) / (2 * spacing),
            np.diff(f[..., [0, 1, -2, -1]])[..., ::2] / spacing,
        )
    else:
        secants = np.diff(f) / h
        inner = (h[1:] * secants[..., :-1] + h[:-1] * secants[..., 1:]) / (h[:-1] + h[1:])
    first, last = secants[..., :1], secants[..., -1:]
    if edge_order == 2:  # a secant is the mean of a parabola's slopes at its two ends
        first, last = 2 * first - inner[..., :1], 2 * last - inner[..., -1:]
    return np.concatenate([first, inner, last], -1)


def _gradient(f: Any, *varargs: Any, axis: Any = None, edge_order: int = 1) -> Any:
    cells = any_cells_of(f)
    axes = np.arange(cells.ndim) if axis is None else np.atleast_1d(axis)
    spacings = varargs if len(varargs) > 1 else (varargs or (1.0,)) * len(axes)
    results = [
        np.moveaxis(_slopes(Array(np.moveaxis(cells, own, -1)), spacing, edge_order), -1, own)
        for own, spacing in zip(axes, spacings, strict=True)
    ]
    return tuple(results) if len(results) > 1 else results[0]


# These are written with operators, so they serve complex arrays too.
PRODUCTS: dict[Any, Callable[..., Any]] = {
    np.dot: _dot,
    np.vdot: lambda a, b: np.conj(_flat(a)) @ _flat(b),
    np.inner: lambda a, b: _tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else _dot(a, b),
    np.outer: lambda a, b: _flat(a)[:, None] * _flat(b),
    np.tensordot: _tensordot,
    np.einsum: _einsum,
    np.kron: _kron,
    np.linalg.multi_dot: _multi_dot,
    np.polyval: _polyval,
    np.polynomial.polynomial.polyval: _power_series,
    np.trace: lambda a, offset=0, axis1=0, axis2=1: np.sum(
        Array(np.diagonal(any_cells_of(a), offset, axis1, axis2)), -1
    ),
    np.trapezoid: _trapezoid,
    np.gradient: _gradient,
    np.cov: _covariance,
    np.corrcoef: _correlation,
}
