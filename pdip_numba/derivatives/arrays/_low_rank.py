"""The part of a Hessian that comes from a few sums over many variables, kept as a low-rank term.

``(sum(x) - 1)**2`` has a dense Hessian of rank one. In general each such sum's tangent u adds
``u v' + v u'`` for some v, which is ``p p' - q q'`` with p and q the sum and the difference of u
and v, over the root of 2. The solver takes these as a border of the sparse rest, as it does a
limited-memory matrix, so the Newton step is exact and its factor stays sparse.
"""

import math
from typing import Any

import numpy as np

from pdip_numba._native import Callback, Outcome, Record, call, compiled_callback, dot, kernel
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._patterns import Bordered, Pattern, distinct
from pdip_numba.derivatives.arrays._code import EACH, FIRST, Code, Matrix, Walk, Weights
from pdip_numba.derivatives.arrays._tangents import Pair, Term, add_terms, hessian, simplified

WIDE = 1000  # variables in one tangent; with fewer, the dense block is cheap enough
_MOST_RANK = 16

_Row = tuple[Matrix, int]


def hessian_with_border(code: Code, pairs: list[Pair], n: int) -> tuple[int, Pattern]:
    """As `hessian`, but with a `Bordered` pattern if a few tangents would make it dense.

    The border's rows are left as u and v, for `finished` to turn into p and q.
    """
    pairs = [simplified(code, pair, n) for pair in pairs]
    parts = _split(code, pairs) if n >= WIDE else None
    if parts is None or not parts[1]:
        return hessian(code, pairs, n)
    narrow, wide = parts
    sparse, pattern = hessian(code, narrow, n)
    size = len(pattern) + 2 * len(wide) * (n + 1)
    code.clear(place := code.allocate(size), size)
    code.add_numbers((place, EACH), (sparse, EACH), len(pattern))
    for k, ((tangent, row), terms) in enumerate(wide.items()):
        first = place + 8 * (len(pattern) + 2 * k * (n + 1))
        add_terms(code, Matrix(first, 1, 0, n), [Term(1, FIRST, tangent, Walk(row))])
        add_terms(code, Matrix(first + 8 * (n + 1), 1, 0, n), terms)
    return place, Bordered.around(pattern, 2 * len(wide))


def _split(code: Code, pairs: list[Pair]) -> tuple[list[Pair], dict[_Row, list[Term]]] | None:
    """The pairs of narrow rows, and for each wide row the terms of its v. None for too many."""
    narrow: list[Pair] = []
    wide: dict[_Row, list[Term]] = {}
    for count, left, right, weights, is_square in pairs:
        weights, is_left = weights or code.uniform(1.0), np.ones(count, bool)
        for (tangent, walk), (other, others) in (left, right), (right, left):
            rows = walk.positions(count)
            lengths: Any = tangent.width
            if tangent.pattern is not None:
                lengths = np.diff(tangent.pattern.indptr)[rows]
            for row in distinct(rows[is_left & (lengths >= WIDE)])[: _MOST_RANK + 1].tolist():
                own = np.flatnonzero(is_left & (rows == row))
                is_left[own] = False
                by = Weights(weights.place, weights.walk.at(own))
                if is_square:
                    code.clear(halves := code.allocate(len(own)), len(own))
                    code.add_numbers(
                        (halves, EACH), (by.place, by.walk), len(own), code.uniform(0.5)
                    )
                    by = Weights(halves)
                wide.setdefault((tangent, row), []).append(
                    Term(len(own), FIRST, other, others.at(own), by)
                )
            if len(wide) > _MOST_RANK:
                return None
        if is_left.any():
            rest = None if is_left.all() else np.flatnonzero(is_left)
            sides = (left[0], left[1].at(rest)), (right[0], right[1].at(rest))
            by = Weights(weights.place, weights.walk.at(rest))
            narrow.append(Pair(int(is_left.sum()), *sides, by, is_square))
    return narrow, wide


class _Unfinished(Record):
    callback: Callback
    first: int  # entry of the border


@kernel
def _finish_border(inner: _Unfinished, request: Request) -> int:
    """The program has multiplied both u and v by the objective's weight."""
    outcome = call(inner.callback.function, inner.callback.context, request)
    n, weight = len(request.x), request.obj_factor
    for first in range(inner.first, len(request.out) if outcome == Outcome.OK else 0, 2 * (n + 1)):
        u, v = request.out[first:][: n + 1], request.out[first + n + 1 :][: n + 1]
        size_u, size_v = dot(u[:n], u), dot(v[:n], v)
        of_u = of_v = 0.0
        if size_u != 0.0 and size_v != 0.0:  # equal lengths keep p and q from cancelling
            balance, root = math.sqrt(math.sqrt(size_v / size_u)), math.sqrt(2.0 * abs(weight))
            of_u, of_v = balance / root, math.copysign(1.0 / (balance * root), weight)
        for j in range(n):
            u[j], v[j] = of_u * u[j] + of_v * v[j], of_u * u[j] - of_v * v[j]
        u[n], v[n] = -1.0, 1.0
    return outcome


def finished(callback: Callback, pattern: Pattern | None) -> Callback:
    """The callback for a program's result, which has this pattern."""
    if not isinstance(pattern, Bordered):
        return callback
    first = int(pattern.start[pattern.variables])
    return compiled_callback(_finish_border, _Unfinished(callback=callback, first=first))
