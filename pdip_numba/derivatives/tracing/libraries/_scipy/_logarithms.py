"""Sigmoids, sums of exponentials and entropies, in forms that do not overflow.

Most are a frozen value plus its slopes (see `Op.SLOPE`), so their cases make no kink.
"""

import itertools
import math
from typing import Any

import numpy as np

from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._values import (
    cells_of,
    freeze,
    from_cells,
    is_traced,
    node,
    wrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import (
    nan_unless,
    replaced,
    where,
    with_slope,
)
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import reduce


def _shares(a: Any) -> tuple[Any, Any, Any]:
    """For a frozen a: expit(a), expit(-a) and exp(-abs(a)), all to full precision."""
    small, is_up = np.exp(-abs(a)), node(Op.LESS_EQUAL, 0.0, a)
    total = 1 + small
    return np.maximum(is_up, small) / total, np.maximum(1 - is_up, small) / total, small


def expit(a: Any) -> Any:
    p, q, _ = _shares(freeze(a))
    return p + node(Op.SLOPE, a, (slope := p * q) + node(Op.SLOPE, a, slope * (q - p)))


def logaddexp(a: Any, b: Any) -> Any:
    gap, fixed = node(Op.SUBTRACT, a, b), (freeze(a), freeze(b))
    fixed_gap = freeze(gap)
    if is_traced(a) and is_traced(b):  # both may be infinite
        fixed_gap = node(Op.GATE, node(Op.EQUAL, fixed_gap, fixed_gap), fixed_gap)
    p, q, small = _shares(fixed_gap)
    bend = node(Op.SLOPE, gap, p * q)
    result = with_slope(node(Op.MAXIMUM, *fixed) + np.log1p(small), a, lambda: p + bend)
    return with_slope(result, b, lambda: q - bend)


def x_times(log: Any, x: Any, y: Any) -> Any:
    """``x * log(y)``, but 0 where x is, unless y is NaN."""
    if not is_traced(x):
        product = x * log(y)
        return (
            product if cells_of(x).all() else where(x != 0, product, (fixed := freeze(y)) - fixed)
        )
    logarithm, fixed = log(y), freeze(x)
    result = node(Op.GATE, fixed, fixed * freeze(logarithm)) + nan_unless(y == y)
    return with_slope(with_slope(result, x, lambda: logarithm), logarithm, lambda: x)


def _x_log_x(x: Any) -> Any:
    if not is_traced(x):
        return x_times(np.log, x, x)
    logarithm, fixed = np.log(x), freeze(x)
    return node(Op.GATE, fixed, fixed * freeze(logarithm)) + node(Op.SLOPE, x, logarithm + 1)


def entr(x: Any) -> Any:
    return replaced(-_x_log_x(x), x < 0, -math.inf)


def rel_entr(x: Any, y: Any, linear_part: Any = 0.0) -> Any:
    value = _x_log_x(x) - x_times(np.log, x, y) + linear_part
    least = y if not (is_traced(x) or np.any(x < 0)) else np.minimum(freeze(x), freeze(y))
    return replaced(value, least < 0, math.inf)


def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = wrap(np.broadcast_arrays(cells_of(a), cells_of(1.0 if b is None else b))[0])
    shift = np.max(freeze(a), axis, keepdims=True)  # any shift gives the same function
    terms = np.exp(a - shift) if b is None else np.exp(a - shift) * b
    result = np.log(reduce(Op.ADD, terms, axis, keepdims=True)) + shift
    return result if keepdims else from_cells(cells_of(result).squeeze(axis))


def logaddexp_accumulate(array: Any, axis: int = 0) -> Any:
    terms = map(wrap, np.moveaxis(cells_of(array), axis, 0))
    return np.stack(list(itertools.accumulate(terms, np.logaddexp)), axis)


def log_softmax(x: Any, axis: Any = None) -> Any:
    shifted = x - np.max(freeze(x), axis, keepdims=True)
    return shifted - np.log(reduce(Op.ADD, np.exp(shifted), axis, keepdims=True))


def softmax(x: Any, axis: Any = None) -> Any:
    terms = np.exp(x - np.max(freeze(x), axis, keepdims=True))
    return terms / reduce(Op.ADD, terms, axis, keepdims=True)


def entropy(pk: Any, qk: Any = None, base: Any = None, axis: int = 0) -> Any:
    """That of `scipy.stats`."""
    given = [wrap(cells_of(k)) for k in ((pk,) if qk is None else (pk, qk))]
    shares = [k / np.sum(k, axis, keepdims=True) for k in given]
    terms = entr(*shares) if qk is None else rel_entr(*shares)
    return np.sum(terms, axis) / (1.0 if base is None else np.log(base))
