"""Sorting and quantiles.

A sort is a fixed network of minima and maxima (Batcher's merge exchange). So its kinks, where two
entries cross, are ones that the solver knows how to smooth.
"""

import math
from collections.abc import Iterator
from functools import partial, wraps
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._record import Kinks, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import (
    Array,
    cells_of,
    freeze,
    from_cells,
    is_traced,
    node,
    plain_index,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import reduce, without_nan
from pdip_numba.derivatives.tracing.libraries._rules import Rule

_MOST_EXCHANGES = 30_000  # with more, differences of the whole model are far quicker


def _rounds(length: int) -> Iterator[tuple[Any, Any]]:
    """The pairs of places that each round puts in order."""
    places, top = np.arange(length), 1 << (length - 1).bit_length() >> 1
    bit = top
    while bit:
        larger, wanted, distance = top, 0, bit
        while distance:
            low = np.flatnonzero(places[: max(length - distance, 0)] & bit == wanted)
            yield low, low + distance
            larger, wanted, distance = larger // 2, bit, larger - bit
        bit //= 2


def order_statistics(cells: Floats, ranks: Any) -> Floats:
    """Those rows of the sorted columns. Exchanges that do not reach them are left out."""
    if cells.size * math.log2(len(cells) or 1) ** 2 / 4 > _MOST_EXCHANGES:
        refuse(f"it sorts {cells.size:,} numbers, which is too many to trace")
    is_needed, plan = np.zeros(len(cells), bool), []
    is_needed[ranks] = True
    for low, high in reversed(list(_rounds(len(cells)))):
        is_used = is_needed[low] | is_needed[high]
        plan.append((low[is_used], high[is_used]))
        is_needed[low] = is_needed[high] = is_used
    cells = cells.copy()
    for low, high in (pair for pair in reversed(plan) if len(pair[0])):
        a, b = Array(cells[low]), Array(cells[high])  # at a tie, each keeps its own derivative
        cells[low], cells[high] = node(Op.MINIMUM, a, b).cells, node(Op.MAXIMUM, b, a).cells
    return cells[ranks]


def _sort(a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:  # noqa: ARG001
    """Every `kind` of sort gives the same numbers."""
    cells, axis = (cells_of(a).ravel(), 0) if axis is None else (cells_of(a), axis)
    return Array(np.moveaxis(order_statistics(np.moveaxis(cells, axis, 0), slice(None)), 0, axis))


def _samples(a: Any, axis: Any, keepdims: bool) -> tuple[Floats, list[int]]:
    """One in each column, and the shape of the results."""
    cells = cells_of(a)
    axes = normalize_axis_tuple(range(cells.ndim) if axis is None else axis, cells.ndim)
    shape = [1 if k in axes else n for k, n in enumerate(cells.shape) if keepdims or k not in axes]
    return np.moveaxis(cells, axes, range(len(axes))).reshape(-1, math.prod(shape)), shape


def _quantile(
    a: Any, q: Any, axis: Any = None, *, method: str = "linear", keepdims: bool = False
) -> Any:
    if is_traced(q):
        refuse("it takes a quantile at a level that is not constant")
    cells, shape = _samples(a, axis, keepdims)
    # NumPy's own method shows where each quantile lies among the ranks.
    places = np.ravel(np.quantile(np.arange(len(cells) + 0.0), plain_index(q), method=method))  # type: ignore[call-overload]
    ranks = np.stack([np.floor(places), np.ceil(places)]).astype(int)
    below, above = map(Array, order_statistics(cells, ranks))
    result = below + (places - ranks[0])[:, None] * (above - below)
    return from_cells(result.cells.reshape((*np.shape(q), *shape)))


def _quantile_of_numbers(a: Any, q: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    """NaNs go to the top as large numbers, and the ranks follow the count of the rest."""
    if is_traced(q):
        refuse("it takes a quantile at a level that is not constant")
    cells, shape = _samples(a, axis, keepdims)
    values = Array(cells)
    with kinks_count_as(Kinks.NONE):
        count = reduce(Op.ADD, node(Op.EQUAL, values, values), 0)
        ceiling = 1 + 2 * reduce(Op.MAXIMUM, abs(without_nan(freeze(values))), 0)
        places = cells_of(q).reshape(-1, 1, 1) * (count - 1)
        weights = np.maximum(1 - abs(np.arange(len(cells))[:, None] - places), 0.0)
    ordered = Array(order_statistics(cells_of(without_nan(values, ceiling)), slice(None)))
    with kinks_count_as(Kinks.NONE):
        result = reduce(Op.ADD, node(Op.GATE, weights, weights * ordered), 1) + nan_unless(
            count > 0
        )
    return from_cells(result.cells.reshape((*np.shape(q), *shape)))


def _median(quantile: Rule, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return quantile(a, 0.5, axis, keepdims=keepdims)


def _in_percent(quantile: Rule) -> Rule:
    return wraps(quantile)(lambda a, q, **options: quantile(a, np.divide(q, 100), **options))


FUNCTIONS: dict[Any, Rule] = {
    np.sort: _sort,
    np.quantile: _quantile,
    np.median: partial(_median, _quantile),
    np.percentile: _in_percent(_quantile),
    np.nanquantile: _quantile_of_numbers,
    np.nanmedian: partial(_median, _quantile_of_numbers),
    np.nanpercentile: _in_percent(_quantile_of_numbers),
}
