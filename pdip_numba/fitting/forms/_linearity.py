"""Find parameters in which a model is jointly linear: from its formula, or by trying it."""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives import Op
from pdip_numba.fitting.forms._formula import FIRST_NODE, Formula

_SUMS = frozenset(map(int, (Op.ADD, Op.SUBTRACT, Op.NEGATIVE)))
_PRODUCTS = frozenset(map(int, (Op.MULTIPLY, Op.GUARDED_MULTIPLY)))
_CONSTANT, _DIVIDE, _GATE = map(int, (Op.CONSTANT, Op.DIVIDE, Op.GATE))
_CONFIRMATIONS = 3  # points at which a parameter must prove linear
_CLEAR_CHANGE = 1e-3  # of the values; over less, anything smooth looks linear
_STRAIGHT = 1e-5  # of that change


def _largest_set(candidates: Iterable[int], products: set[tuple[int, int]]) -> list[int]:
    """Greedily, of which no two are multiplied together. `products` has both orders."""
    candidates, chosen = list(candidates), list[int]()
    for j in sorted(candidates, key=lambda j: sum((j, k) in products for k in candidates)):
        if not any((j, k) in products for k in chosen):
            chosen.append(j)
    return sorted(chosen)


def linear_parameters(formula: Formula, n: int) -> list[int]:
    none: frozenset[int] = frozenset()
    reads = {j: frozenset([j]) for j in range(n)}  # the parameters that each node depends on
    nonlinear, products = set[int](), set[tuple[int, int]]()
    for node, (op, left, right, _) in enumerate(formula.nodes, FIRST_NODE):
        if op == _CONSTANT:
            continue
        a, b = reads.get(left, none), reads.get(right, none)
        reads[node] = a | b
        if op in _PRODUCTS:
            nonlinear |= a & b
            products.update(itertools.product(a, b), itertools.product(b, a))
        elif op not in _SUMS:
            nonlinear |= b if op == _DIVIDE else a if op == _GATE else a | b
    return _largest_set((j for j in range(n) if j not in nonlinear), products)


def linear_by_trial(
    values: Callable[[Floats], Floats], points: Floats, lower: Floats, upper: Floats
) -> list[int]:
    """From second differences at some of these `points`. `values` gives NaN where it fails."""
    undecided = dict.fromkeys(np.flatnonzero(lower < upper).tolist(), 0)
    linear, products = set[int](), set[tuple[int, int]]()
    for point in points:
        if not undecided:
            break
        if not np.isfinite(base := values(point)).all():
            continue
        wanted = 2.0 * point + (point == 0.0)
        far = np.where((lower < wanted) & (wanted < upper), wanted, np.clip(-point, lower, upper))
        moves, changes = np.diag(0.5 * (far - point)), {}
        for j in dict.fromkeys([*undecided, *linear]):
            change = values(point + moves[j]) - base
            # Beside a far larger term, a move shows only if it is long.
            factor = 0.1 * _size(base) / (_size(change) or 1e-16 * _size(base) or 1.0)
            if factor > 1.0 and lower[j] < point[j] + 2.0 * factor * moves[j, j] < upper[j]:
                moves[j] *= factor
                change = values(point + moves[j]) - base
            if not _CLEAR_CHANGE * _size(base) < _size(change) < np.inf:
                continue
            if j in undecided:
                bend = values(point + 2.0 * moves[j]) - base - 2.0 * change
                if not _size(bend) <= _STRAIGHT * _size(change):
                    del undecided[j]
                    linear.discard(j)
                    continue
                linear.add(j)
                undecided[j] += 1
                if undecided[j] == _CONFIRMATIONS:
                    del undecided[j]
            changes[j] = change
        for (j, a), (k, b) in itertools.combinations(changes.items(), 2):
            if (j, k) not in products:
                mixed = values(point + moves[j] + moves[k]) - base - a - b
                if not _size(mixed) <= _STRAIGHT * (_size(a) + _size(b)):
                    products |= {(j, k), (k, j)}
    return _largest_set(linear, products)


def _size(values: Floats) -> float:
    return float(abs(values).max())
