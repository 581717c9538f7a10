"""Sums, norms and other functions that combine the entries of traced arrays."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._long import FEW, long_axis, record_scatter, record_sums
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    LONG,
    Kinks,
    cells_for,
    kinks_count_as,
    refuse,
)
from pdip_numba.derivatives.tracing._values import (
    NUMBERS,
    Array,
    Scalar,
    cells_of,
    from_cells,
    from_nodes,
    is_traced,
    node,
    nodes_of,
    plain_index,
    wrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import (
    is_boolean,
    is_guard,
    length_from_square,
    truth,
    where,
)

_LARGE_EXPONENT = 15  # clipping to this either way, or more, is taken to guard an exp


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


class _Lengths(Array):
    """An array of them. Its squares are known for as long as nothing is written to it."""

    __slots__ = ("first_cells", "square")

    def __init__(self, square: Array) -> None:
        super().__init__(length_from_square(square).cells)
        self.square, self.first_cells = square, self.cells.tobytes()

    def __pow__(self, exponent: Any) -> Any:
        if type(exponent) in NUMBERS and exponent == 2 and self.cells.tobytes() == self.first_cells:
            return self.square.copy()
        return self.call_numpy(np.power, self, exponent)


def length_of(square: Any) -> Any:
    return _Length(square) if isinstance(square, Scalar) else _Lengths(square)


def reduce(op: Op, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    recording, cells = ACTIVE.get(), cells_of(a)
    if op == Op.MAXIMUM and recording.worst_kink == Kinks.LIKELY:
        steps = len(recording.steps)
        with kinks_count_as(Kinks.REMOTE):
            result = reduce(op, a, axis, keepdims=keepdims)
        recording.note_kinked_steps(steps)
        recording.note_maximum(cells, cells_of(result))
        return result
    if axis is None and not keepdims and op == Op.ADD and 1 < cells.size <= 4:  # in plain Python
        terms = [recording.node_of(cell) for cell in cells.ravel().tolist()]
        while len(terms) > 1:
            terms = [*terms[2:], recording.add(op, terms[0], terms[1])]
        return Scalar(terms[0])
    axes = normalize_axis_tuple(range(cells.ndim) if axis is None else axis, cells.ndim)
    kept = [k for k in range(cells.ndim) if k not in axes]
    shape = [1 if k in axes else n for k, n in enumerate(cells.shape) if keepdims or k in kept]
    if cells.size == 0:
        return wrap(np.full(shape, float(op == Op.MULTIPLY))[()])
    if op in (Op.MINIMUM, Op.MAXIMUM):
        recording.note_kink()
    if not kept and cells.ndim > 1 and (along := long_axis(cells.shape)) is not None:
        # Across the columns first, which keeps them in one formula.
        across = tuple(k for k in axes if k != along)
        cells = cells_of(reduce(op, Array(cells), across, keepdims=True))
    cells = cells.transpose(*axes, *kept).reshape(-1, math.prod(shape))
    if cells.size < recording.long:
        return from_nodes(recording.add_tree(op, recording.nodes_of(cells)).reshape(shape))
    if op == Op.ADD and (len(cells) > FEW or cells.shape[1] < LONG):
        return from_cells(record_sums(cells).reshape(shape))
    while len(cells) > 1:
        half = len(cells) // 2
        combined = node(op, Array(cells[:half]), Array(cells[half : 2 * half]))
        cells = np.concatenate([combined.cells, cells[2 * half :]])
    return from_cells(cells.reshape(shape).copy())


def accumulate(op: Op, a: Any, axis: int | None = None) -> Any:
    if axis is not None and 0 < cells_of(a).shape[axis] * LONG <= cells_of(a).size:
        result = cells_of(a).copy()  # few steps, each on a long array
        for before, now in itertools.pairwise(np.moveaxis(result, axis, 0)):
            now[...] = node(op, Array(before), Array(now)).cells
        return Array(result)
    recording, nodes = ACTIVE.get(), nodes_of(a)
    nodes, axis = (nodes.ravel(), 0) if axis is None else (nodes, axis)
    steps = np.moveaxis(nodes, axis, 0)
    if op in (Op.MINIMUM, Op.MAXIMUM):
        recording.note_kink()
    # Each step's left operand is the step before, whose node number is known in advance.
    results = recording.size + np.arange(steps[1:].size).reshape(steps[1:].shape)
    steps[1:] = recording.add_many(op, np.concatenate([steps[:1], results])[:-1], steps[1:])
    return from_nodes(nodes)


def sum_by_group(cells: Floats, group: Any, groups: int, factors: Any = None) -> Floats:
    """The cells of each group's sum, of a vector times constant `factors`."""
    if len(cells) >= ACTIVE.get().long:
        result = record_scatter(cells, group, groups, factors)
        result[np.bincount(group, minlength=groups) == 0] = 0.0
        return result
    terms = Array(cells) if factors is None else node(Op.MULTIPLY, factors, Array(cells))
    sums = ACTIVE.get().add_group_sums(nodes_of(terms), group, groups, empty=-1)
    return np.where(sums < 0, 0.0, cells_for(np.maximum(sums, 0)))


def reduce_by_group(op: Op, cells: Floats, group: Any, groups: int) -> Floats:
    """The cells of each group's result. Only a sum may have empty groups."""
    if op == Op.ADD:
        return sum_by_group(cells, group, groups)
    order = np.argsort(group, kind="stable")
    cells, group = cells[order], group[order]
    while len(cells) > groups:  # each round combines neighbours in pairs
        is_even = (np.arange(len(group)) - np.searchsorted(group, group)) % 2 == 0
        right = np.flatnonzero(~is_even)
        cells[right - 1] = cells_of(node(op, Array(cells[right - 1]), Array(cells[right])))
        cells, group = cells[is_even], group[is_even]
    return cells


def add_at(target: Any, index: Any, values: Any) -> None:
    if not isinstance(target, Array):
        refuse("it stores x in an array that cannot be traced")
    index = plain_index(index)
    if target.ndim == 1 and type(index) is int:  # in a loop, this must not cost the whole array
        target[index] = node(Op.ADD, target[index], values)
        return
    places = np.asarray(np.arange(target.size).reshape(target.shape)[index])
    touched, group = np.unique(places.ravel(), return_inverse=True)
    terms = np.broadcast_to(cells_of(values), places.shape).ravel()
    entries = np.unravel_index(touched, target.shape)
    target[entries] = node(Op.ADD, target[entries], Array(sum_by_group(terms, group, len(touched))))


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    group = np.asarray(plain_index(x))
    groups = len(np.bincount(group, minlength=minlength))
    return Array(sum_by_group(cells_of(weights), group, groups))


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = reduce(Op.ADD, a, axis, keepdims=keepdims)
    return node(Op.DIVIDE, total, cells_of(a).size // np.size(total))


def _variance(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    squares = node(Op.SQUARE, node(Op.SUBTRACT, a, _mean(a, axis, keepdims=True)))
    total = reduce(Op.ADD, squares, axis, keepdims=keepdims)
    return node(Op.DIVIDE, total, np.size(squares) // np.size(total) - ddof)


def _deviation(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    return length_from_square(_variance(a, axis, ddof=ddof, keepdims=keepdims))


def _logical(op: Op, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return truth(reduce(op, truth(a), axis, keepdims=keepdims))


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    if is_boolean(a):
        refuse("it takes differences of conditions")
    cells = np.moveaxis(cells_of(a), axis, 0)
    ends = {"prepend": prepend, "append": append} if n else {}
    for name, end in [pair for pair in ends.items() if pair[1] is not None]:
        more = cells_of(end)
        more = np.moveaxis(more, axis, 0) if more.ndim else np.full((1, *cells.shape[1:]), more)
        cells = np.concatenate([more, cells] if name == "prepend" else [cells, more])
    for _ in range(n):
        cells = node(Op.SUBTRACT, Array(cells[1:]), Array(cells[:-1])).cells
    return Array(np.moveaxis(cells, 0, axis))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """Of vectors, or Frobenius's. `_decompositions` has the other norms of matrices."""
    combine = partial(reduce, axis=axis, keepdims=keepdims)
    if plain_index(ord) in (None, 2, "fro"):
        return length_of(combine(Op.ADD, node(Op.SQUARE, x)))
    if math.isinf(ord):
        return combine(Op.MAXIMUM if ord > 0 else Op.MINIMUM, node(Op.ABSOLUTE, x))
    if ord == 0:
        return combine(Op.ADD, truth(x))
    return node(Op.POWER, combine(Op.ADD, node(Op.POWER, node(Op.ABSOLUTE, x), ord)), 1 / ord)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    result = node(Op.MULTIPLY, a, 1.0)
    is_for_exp = type(low) in NUMBERS and type(high) in NUMBERS and -low == high >= _LARGE_EXPONENT
    is_remote = is_for_exp or is_guard(low) or is_guard(high)
    with kinks_count_as(Kinks.REMOTE if is_remote else Kinks.LIKELY):
        for op, limit in (Op.MAXIMUM, low), (Op.MINIMUM, high):
            result = result if limit is None else node(op, result, limit)
    return result


def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    values, shares = cells_of(a), cells_of(weights)
    if shares.shape != values.shape:
        shares = np.moveaxis(shares.reshape(-1, *[1] * (values.ndim - 1)), 0, axis)
    total = reduce(Op.ADD, node(Op.MULTIPLY, a, Array(shares)), axis, keepdims=keepdims)
    return total / np.sum(Array(np.broadcast_to(shares, values.shape)), axis, keepdims=keepdims)


@kinks_count_as(Kinks.NONE)
def without_nan(a: Any, instead: Any = 0.0) -> Any:
    if not is_traced(a):
        is_missing = np.isnan(cells_of(a))
        return where(is_missing, instead, a) if is_missing.any() else a
    is_number = node(Op.EQUAL, a, a)
    is_zero = type(instead) in NUMBERS and instead == 0
    return node(Op.GATE, is_number, a) if is_zero else where(is_number, a, instead)


def _sum_of_numbers(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return reduce(Op.ADD, without_nan(a), axis, keepdims=keepdims)


def mean_of_numbers(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    count = reduce(Op.ADD, node(Op.EQUAL, a, a), axis, keepdims=keepdims)
    return node(Op.DIVIDE, _sum_of_numbers(a, axis, keepdims=keepdims), count)


def sums_from(a: Any, indices: Any, axis: int = 0) -> Any:
    """`np.add.reduceat`."""
    cells, starts = np.moveaxis(cells_of(a), axis, 0), np.asarray(plain_index(indices))
    stops = np.maximum(np.append(starts[1:], len(cells)), starts + 1)
    group = np.repeat(np.arange(len(starts)), stops - starts)
    taken = starts[group] + np.arange(len(group)) - np.searchsorted(group, group)
    sums = [sum_by_group(k[taken], group, len(starts)) for k in cells.reshape(len(cells), -1).T]
    return Array(np.moveaxis(np.stack(sums, 1).reshape(-1, *cells.shape[1:]), 0, axis))


def _where(condition: Any, *branches: Any) -> Any:
    return Array(cells_of(where(condition, *branches))) if branches else plain_index(condition)


@kinks_count_as(Kinks.NONE)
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


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any) -> Any:
    """Each function gets all of x, which is the same for one that works entry by entry."""
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    if len(funclist) - len(conditions) not in (0, 1):
        raise ValueError("piecewise needs a function for each condition, and at most one more")
    pieces = [f(x, *args, **options) if callable(f) else f for f in funclist]
    result = pieces[-1] if len(pieces) > len(conditions) else 0.0
    for condition, piece in zip(conditions, pieces):  # a later one overrules
        result = where(condition, piece, result)
    return Array(np.broadcast_to(cells_of(result), np.shape(x)).copy())


REDUCTIONS: dict[Any, Callable[..., Any]] = {
    np.sum: partial(reduce, Op.ADD),
    np.prod: partial(reduce, Op.MULTIPLY),
    **dict.fromkeys([np.max, np.amax], partial(reduce, Op.MAXIMUM)),
    **dict.fromkeys([np.min, np.amin], partial(reduce, Op.MINIMUM)),
    np.any: partial(_logical, Op.ADD),
    np.all: partial(_logical, Op.MULTIPLY),
    np.cumsum: partial(accumulate, Op.ADD),
    np.cumprod: partial(accumulate, Op.MULTIPLY),
    np.mean: _mean,
    np.var: _variance,
    np.std: _deviation,
    np.diff: _diff,
    np.bincount: _bincount,
    np.linalg.norm: _norm,
    np.average: _average,
    np.ptp: lambda a, axis=None: reduce(Op.MAXIMUM, a, axis) - reduce(Op.MINIMUM, a, axis),
    np.nansum: _sum_of_numbers,
    np.nanmean: mean_of_numbers,
    np.clip: _clip,
    np.where: _where,
    np.select: _select,
    np.piecewise: _piecewise,
    np.nan_to_num: _nan_to_num,
    np.linspace: _linspace,
}
