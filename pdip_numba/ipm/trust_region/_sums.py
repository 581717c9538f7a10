"""A sum of squares as the method sees it: the cost, J'r and J'J, and on request J itself."""

import enum
import math

from pdip_numba._native import Callback, Floats, Indices, Outcome, Record, call, kernel

EPSILON = 2.220446049250313e-16


class Level(enum.IntEnum):
    """How much is known at a point. Each includes those before it, but for the last."""

    NOTHING = 0  # asking for this loads new data
    COST = 1
    SLOPES = 2  # the gradient and the normal matrix
    CURVATURE = 3
    COLUMNS = 4  # asking for this fills in `Sums.columns`, and raises `known` only to SLOPES


class Sums(Record):
    """Sums over the residuals ``r = (values - y) / sigma``.

    Matrices hold their lower triangle by rows, on the pattern of `column` and `diagonal`.
    """

    evaluator: Callback  # takes this record, and raises `known` to at least `wanted`
    wanted: int
    known: int
    x: Floats
    lower: Floats
    upper: Floats
    y: Floats  # NaN here, in `sigma` or in `params` marks a missing point
    sigma: Floats
    params: Floats
    params_by_point: int  # how many there are if they are whole sets of points, and otherwise 0
    points: int  # that are not missing
    data_square: float  # the sum of (y / sigma)^2 over those
    is_counts: bool  # the cost is half of Poisson's deviance
    cost: float
    gradient: Floats
    normal: Floats  # J'J, with the weights of the loss
    curvature: Floats  # the rest of the Hessian
    column: Indices  # of each entry
    diagonal: Indices  # where each variable's own entry is
    columns: Floats  # the weighted [J r], with zeros for missing points; empty if it is too large
    stride: int  # from one of those columns to the next
    is_curvature_cheap: bool  # it is exact, for no more work than the rest of an evaluation
    expects_curvature: bool  # the next step may use it, so it may as well come with the rest
    for_covariance: bool  # a loss then has other weights
    is_probing: bool  # the loss is left out, and an exception in the model counts as NaN
    is_forward: bool  # the Jacobian is by forward differences, and could be by central ones
    difference_error: float  # the relative error of the Jacobian; 0 if it is exact
    noise: float  # the standard deviation that has been measured in a residual, or 0
    evaluations: int
    jacobians: int
    difference_calls: int


@kernel(inline=True)
def is_missing(sums: Sums, i: int) -> bool:
    missing = sums.y[i] != sums.y[i] or sums.sigma[i] != sums.sigma[i]
    k = i
    while k < sums.params_by_point:
        missing |= sums.params[k] != sums.params[k]
        k += len(sums.y)
    return missing


@kernel(inline=True)
def variance(sums: Sums, cost: float) -> float:
    """Of one residual. A move of one standard error changes the cost by half of this."""
    return 1.0 if sums.is_counts else 2.0 * cost / sums.points


@kernel(inline=True)
def residual_norm(cost: float) -> float:
    return math.sqrt(2.0 * abs(cost))


@kernel(inline=True)
def effect_of(sums: Sums, j: int) -> float:
    """The squared change of the residuals that doubling this variable would make."""
    is_free = sums.lower[j] < sums.upper[j]
    return sums.normal[sums.diagonal[j]] * sums.x[j] * sums.x[j] if is_free else 0.0


@kernel
def size_of_terms(sums: Sums) -> float:
    """The norm of what is added up in the residuals, by which they are rounded."""
    square = sums.data_square
    for j in range(len(sums.x)):
        square += effect_of(sums, j)
    return math.sqrt(square)


@kernel(inline=True)
def _ask(sums: Sums, level: int) -> int:
    sums.wanted = level
    return call(sums.evaluator.function, sums.evaluator.context, sums)


@kernel
def load_data(sums: Sums) -> int:
    sums.known, sums.noise = Level.NOTHING, 0.0
    sums.for_covariance = sums.expects_curvature = sums.is_probing = False
    sums.evaluations = sums.jacobians = sums.difference_calls = 0
    return _ask(sums, Level.NOTHING)


@kernel
def evaluate_at(sums: Sums, x: Floats, level: int) -> int:
    """Returns an `Outcome`."""
    for j in range(len(x)):
        if sums.x[j] != x[j]:
            sums.x[j], sums.known = x[j], Level.NOTHING
    if sums.known >= level:
        return Outcome.OK
    sums.evaluations += sums.known == Level.NOTHING
    return _ask(sums, level)
