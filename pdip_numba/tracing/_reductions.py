"""Sums, products, norms and other functions that combine the entries of traced arrays.

Sums are balanced trees, since each level of a tree runs on the tape as one loop.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from pdip_numba._native import Indices
from pdip_numba.expressions._operations import Op
from pdip_numba.tracing._elementwise import is_boolean, length_from_square, truth, where
from pdip_numba.tracing._record import ACTIVE, cells_for, holds_node, refuse
from pdip_numba.tracing._values import (
    Array,
    Scalar,
    cells_of,
    from_nodes,
    is_traced,
    node,
    nodes_of,
    plain_index,
    wrap,
)


class _Length(Scalar):
    """A Euclidean norm. Its square is smooth at 0, which the square of a square root is not."""

    __slots__ = ("square",)

    def __init__(self, square: Scalar) -> None:
        super().__init__(length_from_square(square).node)
        self.square = square

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, int | float) and exponent == 2:
            return self.square
        return node(Op.POWER, self, exponent)

    def __mul__(self, other: Any) -> Any:
        return self.square if other is self else self.call_numpy(np.multiply, self, other)


def reduce(op: Op, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    nodes = nodes_of(a)
    axes = normalize_axis_tuple(range(nodes.ndim) if axis is None else axis, nodes.ndim)
    kept = [k for k in range(nodes.ndim) if k not in axes]
    shape = [1 if k in axes else n for k, n in enumerate(nodes.shape) if keepdims or k in kept]
    if nodes.size == 0:
        return wrap(np.full(shape, float(op == Op.MULTIPLY))[()])
    nodes = nodes.transpose(*axes, *kept).reshape(-1, math.prod(shape))
    while len(nodes) > 1:
        paired = len(nodes) & ~1
        combined = ACTIVE.get().add_many(op, nodes[:paired:2], nodes[1::2])
        nodes = np.concatenate([combined, nodes[paired:]])
    return from_nodes(nodes.reshape(shape))


def accumulate(op: Op, a: Any, axis: int | None = None) -> Any:
    recording, nodes = ACTIVE.get(), nodes_of(a)
    nodes, axis = (nodes.ravel(), 0) if axis is None else (nodes, axis)
    steps = np.moveaxis(nodes, axis, 0)
    # Each step's left operand is the step before, whose node number is known in advance.
    results = recording.size + np.arange(steps[1:].size).reshape(steps[1:].shape)
    steps[1:] = recording.add_many(op, np.concatenate([steps[:1], results])[:-1], steps[1:])
    return from_nodes(nodes)


def _sum_by_group(nodes: Indices, group: Any, groups: int) -> Any:
    """The cells of each group's sum. An empty group's is 0."""
    order = np.argsort(group, kind="stable")
    nodes, group, sums = nodes[order], group[order], np.zeros(groups)
    rank = np.arange(len(group)) - np.searchsorted(group, group)
    while len(nodes):
        has_next, is_even = np.append(rank[1:] > 0, False), rank % 2 == 0
        done, left = (rank == 0) & ~has_next, np.flatnonzero(is_even & has_next)
        sums[group[done]] = cells_for(nodes[done])
        nodes[left] = ACTIVE.get().add_many(Op.ADD, nodes[left], nodes[left + 1])
        kept = is_even & ~done
        nodes, group, rank = nodes[kept], group[kept], rank[kept] // 2
    return sums


def add_at(target: Any, index: Any, values: Any) -> None:
    if not isinstance(target, Array):
        refuse("it stores x in an array that cannot be traced")
    index = plain_index(index)
    if target.ndim == 1 and type(index) is int:  # in a loop, this must not cost the whole array
        target[index] = node(Op.ADD, target[index], values)
        return
    places = np.asarray(np.arange(target.size).reshape(target.shape)[index])
    touched, group = np.unique(places.ravel(), return_inverse=True)
    terms = np.broadcast_to(nodes_of(values), places.shape).ravel()
    entries = np.unravel_index(touched, target.shape)
    target[entries] = node(
        Op.ADD, target[entries], Array(_sum_by_group(terms, group, len(touched)))
    )


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    group = np.asarray(plain_index(x))
    groups = len(np.bincount(group, minlength=minlength))
    return Array(_sum_by_group(nodes_of(weights), group, groups))


def _entries_times(row: Any, column: Any, values: Any, rows: int, b: Any) -> Any:
    """A constant matrix, given by its entries, times a vector or matrix."""
    nodes = nodes_of(b)
    width = math.prod(nodes.shape[1:])
    factors = nodes_of(values)[:, None]
    terms = ACTIVE.get().add_many(Op.MULTIPLY, factors, nodes.reshape(len(nodes), width)[column])
    group = row.astype(np.int64)[:, None] * width + np.arange(width)
    sums = _sum_by_group(terms.ravel(), group.ravel(), rows * width)
    return Array(sums.reshape(rows, *nodes.shape[1:]))


def sparse_product(matrix: Any, b: Any, matrix_first: bool) -> Any:
    if matrix.ndim == 1:
        return matmul(matrix.toarray(), b) if matrix_first else matmul(b, matrix.toarray())
    if not matrix_first:
        return sparse_product(matrix.T, wrap(cells_of(b).T), True).T
    listed = matrix.tocoo()
    return _entries_times(listed.row, listed.col, listed.data, matrix.shape[0], b)


def matmul(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):
        refuse("it multiplies two matrices of conditions")
    left, right = cells_of(a), cells_of(b)
    if left.ndim == 2 and right.ndim <= 2 and not holds_node(left).any():
        ACTIVE.get().require_room(int(np.count_nonzero(left)) * math.prod(right.shape[1:]))
        row, column = np.nonzero(left)
        return _entries_times(row, column, left[row, column], len(left), b)
    if right.ndim == 2 and left.ndim <= 2 and not holds_node(right).any():
        return matmul(right.T, Array(left.T)).T
    if right.ndim == 1:
        return reduce(Op.ADD, node(Op.MULTIPLY, a, b), -1)
    if left.ndim == 1:
        return reduce(Op.ADD, node(Op.MULTIPLY, Array(left[:, None]), b), -2)
    products = node(Op.MULTIPLY, Array(left[..., None]), Array(right[..., None, :, :]))
    return reduce(Op.ADD, products, -2)


def _dot(a: Any, b: Any, out: Any = None) -> Any:
    left, right = cells_of(a), cells_of(b)
    if right.ndim > 2 and left.ndim > 1:
        refuse("it calls dot on an array of more than two dimensions")
    result = matmul(a, b) if left.ndim and right.ndim else node(Op.MULTIPLY, a, b)
    return result if out is None else store(result, out)


def store(result: Any, out: Any) -> Any:
    """Carry out a function's `out` argument."""
    if isinstance(out, np.ndarray) and not out.flags.writeable and out.dtype != object:
        refuse("it writes to an array that outlives the call")
    out[...] = result
    return out


def _flat(a: Any) -> Any:
    return Array(cells_of(a).ravel())


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = reduce(Op.ADD, a, axis, keepdims=keepdims)
    return node(Op.DIVIDE, total, cells_of(a).size // np.size(total))


def _variance(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    squares = node(Op.SQUARE, node(Op.SUBTRACT, a, _mean(a, axis, keepdims=True)))
    total = reduce(Op.ADD, squares, axis, keepdims=keepdims)
    return node(Op.DIVIDE, total, np.size(squares) // np.size(total) - ddof)


def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    if is_boolean(a):
        refuse("it takes differences of conditions")
    cells = np.moveaxis(cells_of(a), axis, 0)
    for name, end in ends.items() if n else ():
        more = cells_of(end)
        more = np.moveaxis(more, axis, 0) if more.ndim else np.full((1, *cells.shape[1:]), more)
        cells = np.concatenate([more, cells] if name == "prepend" else [cells, more])
    for _ in range(n):
        cells = node(Op.SUBTRACT, Array(cells[1:]), Array(cells[:-1])).cells
    return Array(np.moveaxis(cells, 0, axis))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    of_matrix = cells_of(x).ndim == 2 if axis is None else np.size(axis) == 2
    if of_matrix and ord not in (None, "fro"):
        refuse(f"it takes a matrix norm of order {ord}, which cannot be traced")
    combine = partial(reduce, axis=axis, keepdims=keepdims)
    if plain_index(ord) in (None, 2, "fro"):
        square = combine(Op.ADD, node(Op.SQUARE, x))
        return _Length(square) if isinstance(square, Scalar) else length_from_square(square)
    if math.isinf(ord):
        return combine(Op.MAXIMUM if ord > 0 else Op.MINIMUM, node(Op.ABSOLUTE, x))
    if ord == 0:
        return combine(Op.ADD, truth(x))
    return node(Op.POWER, combine(Op.ADD, node(Op.POWER, node(Op.ABSOLUTE, x), ord)), 1 / ord)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **named: Any) -> Any:
    result = node(Op.MULTIPLY, a, 1.0)
    for op, limit in (Op.MAXIMUM, named.pop("min", a_min)), (Op.MINIMUM, named.pop("max", a_max)):
        result = result if limit is None else node(op, result, limit)
    if named:
        refuse(f"it passes {', '.join(named)} to clip")
    return result if out is None else store(result, out)


def _where(condition: Any, *branches: Any) -> Any:
    return Array(cells_of(where(condition, *branches))) if branches else plain_index(condition)


def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = np.finfo(np.float64).max
    x = where(node(Op.EQUAL, x, math.inf), largest if posinf is None else posinf, x)
    x = where(node(Op.EQUAL, x, -math.inf), -largest if neginf is None else neginf, x)
    return where(node(Op.EQUAL, x, x), x, nan)


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    span = node(Op.SUBTRACT, stop, start)
    shares = np.linspace(0.0, 1.0, num, endpoint).reshape(num, *[1] * np.ndim(span))
    return node(Op.ADD, start, node(Op.MULTIPLY, shares, span))


def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist))):
        default = where(condition, choice, default)
    return default


def _solve(a: Any, b: Any) -> Any:
    if is_traced(a):
        refuse("it solves a linear system whose matrix is not constant")
    return matmul(np.linalg.inv(cells_of(a)), b)


def logsumexp(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    # Any shift gives the same function; a whole number adds nothing to its derivatives.
    shift = node(Op.FLOOR, reduce(Op.MAXIMUM, a, axis, keepdims=True))
    total = reduce(Op.ADD, node(Op.EXP, node(Op.SUBTRACT, a, shift)), axis, keepdims=True)
    result = node(Op.ADD, node(Op.LOG, total), shift)
    return result if keepdims else wrap(result.cells.squeeze(axis)[()])


def softmax(x: Any, axis: Any = None) -> Any:
    return node(Op.EXP, node(Op.SUBTRACT, x, logsumexp(x, axis, keepdims=True)))


REDUCTIONS: dict[Any, Callable[..., Any]] = {
    np.sum: partial(reduce, Op.ADD),
    np.prod: partial(reduce, Op.MULTIPLY),
    **dict.fromkeys([np.max, np.amax], partial(reduce, Op.MAXIMUM)),
    **dict.fromkeys([np.min, np.amin], partial(reduce, Op.MINIMUM)),
    np.any: lambda a, *axis, **options: truth(reduce(Op.ADD, truth(a), *axis, **options)),
    np.all: lambda a, *axis, **options: truth(reduce(Op.MULTIPLY, truth(a), *axis, **options)),
    np.cumsum: partial(accumulate, Op.ADD),
    np.cumprod: partial(accumulate, Op.MULTIPLY),
    np.mean: _mean,
    np.var: _variance,
    np.std: lambda *args, **options: length_from_square(_variance(*args, **options)),
    np.diff: _diff,
    np.bincount: _bincount,
    np.dot: _dot,
    np.vdot: lambda a, b: matmul(_flat(a), _flat(b)),
    np.outer: lambda a, b: node(Op.MULTIPLY, _flat(a)[:, None], _flat(b)),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.clip: _clip,
    np.where: _where,
    np.select: _select,
    np.nan_to_num: _nan_to_num,
    np.linspace: _linspace,
}
