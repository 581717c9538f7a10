"""The shortest convex combination of the sampled directions, by Wolfe's method (1976).

It keeps a set of directions with positive weights. Each round adds the one that points most against
the combination, and drops those that the shortest point of the set's affine hull has no use for.
"""

import math

from pdip_numba._native import Floats, fill, kernel, larger, smaller
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier.inexact._rays import inner_product

_TINY_WEIGHT = 1e-200  # marks a newcomer as one of the set
_LEAST_PIVOT = 1e-15
_NEARLY_SHORTEST = 0.99


@kernel(inline=True)
def direction_of(ws: Workspace, k: int) -> Floats:
    return ws.bundle.steps[k * ws.model.variables :][: ws.model.variables]


@kernel
def _find_affine_weights(ws: Workspace, shift: float, out: Floats) -> None:
    """Solve ``(G + shift 11') w = 1`` on the set by Cholesky's method, and make w sum to 1."""
    count, weights, factor = ws.bundle.count, ws.bundle.weights, ws.bundle.products
    fill(factor[: count * count], 0.0)
    for a in range(count):
        row = factor[a * count :]
        out[a], row[a] = (1.0, 0.0) if weights[a] > 0.0 else (0.0, 1.0)
        for b in range(a + 1):
            if weights[a] > 0.0 and weights[b] > 0.0:
                rest = inner_product(ws, direction_of(ws, a), direction_of(ws, b)) + shift
                for c in range(b):
                    rest -= row[c] * factor[b * count + c]
                if b < a:
                    row[b] = rest / factor[b * count + b]
                    out[a] -= row[b] * out[b]
                else:
                    row[a] = math.sqrt(larger(rest, _LEAST_PIVOT * shift))
        out[a] /= row[a]
    total = 0.0
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            out[a] -= factor[b * count + a] * out[b]
        out[a] /= factor[a * count + a]
        total += out[a]
    for a in range(count):
        out[a] /= total


@kernel
def _move_towards(weights: Floats, wanted: Floats) -> bool:
    """As far as no weight turns negative. True if that is all the way."""
    share, dropped = 1.0, -1
    for k in range(len(weights)):
        if wanted[k] < 0.0 and weights[k] < share * (weights[k] - wanted[k]):
            share, dropped = weights[k] / (weights[k] - wanted[k]), k
    for k in range(len(weights)):
        weights[k] = 0.0 if k == dropped else weights[k] + share * (wanted[k] - weights[k])
    return dropped < 0


@kernel
def _combine(ws: Workspace, combination: Floats) -> float:
    """Returns its squared length."""
    fill(combination, 0.0)
    for k in range(ws.bundle.count):
        for j in range(len(combination)):
            combination[j] += ws.bundle.weights[k] * direction_of(ws, k)[j]
    return inner_product(ws, combination, combination)


@kernel
def shorten_combination(ws: Workspace, combination: Floats, longest: float) -> float:
    """Write it. Returns its length over the longest direction's, or over `longest`."""
    bundle, count, shift = ws.bundle, ws.bundle.count, 0.0
    for k in range(count):
        shift = larger(shift, inner_product(ws, direction_of(ws, k), direction_of(ws, k)))
    square = _combine(ws, combination)
    for _ in range(count):
        newcomer, least = -1, _NEARLY_SHORTEST * square
        for k in range(count):
            along = inner_product(ws, direction_of(ws, k), combination)
            if along < least and bundle.weights[k] <= 0.0:
                newcomer, least = k, along
        if newcomer < 0:
            break
        bundle.weights[newcomer] = _TINY_WEIGHT
        for _ in range(count):
            _find_affine_weights(ws, shift, bundle.slopes)
            if _move_towards(bundle.weights[:count], bundle.slopes):
                break
        square = _combine(ws, combination)
    return math.sqrt(square) / smaller(math.sqrt(shift), longest) if shift > 0.0 else 0.0
