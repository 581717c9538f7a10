"""The cost of a fit and its derivatives, and the callbacks that hand them to the loop."""

import enum

from pdip_numba._native import (
    Callback,
    Floats,
    Indices,
    Outcome,
    Record,
    call,
    copy,
    fill,
    kernel,
)
from pdip_numba.callbacks._interface import Request


class Level(enum.IntEnum):
    """How much is known at a point. Each includes those before it."""

    NOTHING = 0  # asking for this loads new data
    COST = 1
    SLOPES = 2  # the gradient and the normal matrix
    CURVATURE = 3


class Sums(Record):
    """Sums over the residuals ``r = (values - y) / sigma``. Matrices are on the fit's pattern."""

    evaluator: Callback  # takes this record, and raises `known` to at least `wanted`
    wanted: int
    known: int
    x: Floats
    units: Floats  # of the variables; see `_units`
    inverse_units: Floats
    is_in_units: bool  # x and the derivatives are, while the loop runs
    lower: Floats
    upper: Floats
    y: Floats  # NaN here, in `sigma` or in `params` marks a missing point
    sigma: Floats
    params: Floats
    params_by_point: int  # how many there are if they are whole sets of points, and otherwise 0
    points: int  # that are not missing
    cost: float
    gradient: Floats
    normal: Floats  # J'J, with the weights of the loss
    curvature: Floats  # the rest of the Hessian
    column: Indices  # of each entry
    diagonal: Indices  # where each variable's own entry is
    is_curvature_cheap: bool  # it is exact, for no more work than the rest of an evaluation
    uses_curvature: bool  # the last step did
    expects_curvature: bool  # the next may, so it may as well be worked out with the rest
    for_covariance: bool  # a robust loss then has other weights
    is_rough: bool  # the Jacobian is by forward differences, on their usual intervals
    wants_central: bool  # in place of those
    evaluations: int
    jacobians: int


class Hessian(Record):
    """J'J plus the Hessian of the constraints, whose function may be 0."""

    sums: Sums
    position: Indices  # of each of the fit's entries
    of_rows: Callback
    row_position: Indices
    row_values: Floats


@kernel(inline=True)
def is_missing(sums: Sums, i: int) -> bool:
    missing = sums.y[i] != sums.y[i] or sums.sigma[i] != sums.sigma[i]
    k = i
    while k < sums.params_by_point:
        missing |= sums.params[k] != sums.params[k]
        k += len(sums.y)
    return missing


@kernel
def convert(sums: Sums, factors: Floats, inverses: Floats) -> None:
    """Multiply the variables by `factors`, and change what is known to match."""
    k = 0
    for i in range(len(factors)):
        sums.x[i] *= factors[i]
        if sums.known >= Level.SLOPES:
            sums.gradient[i] *= inverses[i]
            while k <= sums.diagonal[i]:
                both = inverses[i] * inverses[sums.column[k]]
                sums.normal[k] *= both
                if sums.known == Level.CURVATURE:
                    sums.curvature[k] *= both
                k += 1


@kernel
def _ask(sums: Sums, level: int) -> int:
    """An evaluator sees the true variables."""
    sums.wanted = level
    if sums.is_in_units:
        convert(sums, sums.units, sums.inverse_units)
    outcome = call(sums.evaluator.function, sums.evaluator.context, sums)
    if sums.is_in_units:
        convert(sums, sums.inverse_units, sums.units)
    return outcome


@kernel
def load_data(sums: Sums) -> int:
    sums.known, sums.uses_curvature, sums.for_covariance = Level.NOTHING, False, False
    sums.evaluations, sums.jacobians, sums.wants_central = 0, 0, False
    sums.is_in_units = sums.expects_curvature = False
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


@kernel
def objective(sums: Sums, request: Request) -> int:
    outcome = evaluate_at(sums, request.x, Level.COST)
    request.out[0] = sums.cost
    return outcome


@kernel
def gradient(sums: Sums, request: Request) -> int:
    outcome = evaluate_at(sums, request.x, Level.SLOPES)
    sums.jacobians += 1
    copy(sums.gradient, request.out)
    return outcome


@kernel
def hessian(parts: Hessian, request: Request) -> int:
    sums, out = parts.sums, request.out
    outcome = evaluate_at(sums, request.x, Level.SLOPES)
    fill(out, 0.0)
    for k in range(len(sums.normal)):
        out[parts.position[k]] = sums.normal[k]
    if outcome == Outcome.OK and parts.of_rows.function != 0:
        request.out = parts.row_values
        outcome = call(parts.of_rows.function, parts.of_rows.context, request)
        for k in range(len(parts.row_values)):
            out[parts.row_position[k]] += parts.row_values[k]
    return outcome
