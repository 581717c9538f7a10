"""Variable projection: solve exactly for the variables in which the residuals are linear."""

import math

from pdip_numba._native import Floats, Indices, Outcome, Record, copy, kernel
from pdip_numba.ipm.trust_region._box import solve
from pdip_numba.ipm.trust_region._subproblem import (
    FREE,
    Subproblem,
    load,
    predicted_reduction,
    set_box,
)
from pdip_numba.ipm.trust_region._sums import Level, Sums, evaluate_at

_RIDGE = 1e-13


class Projection(Record):
    sums: Sums
    subproblem: Subproblem
    is_linear: Indices  # a flag for each variable
    lower: Floats  # the true bounds, while the other variables are held
    upper: Floats
    x: Floats  # the point, which is moved
    fraction: float  # of the way to a bound that it may go
    cost: float  # that is predicted there; infinite if there is none


@kernel
def _hold_others(projection: Projection) -> None:
    sums = projection.sums
    for j in range(len(projection.x)):
        projection.subproblem.state[j] = FREE
        if not projection.is_linear[j]:
            sums.lower[j] = sums.upper[j] = projection.x[j]


@kernel
def project(projection: Projection, unused: Record) -> int:
    """A callback. While probing, only the linear variables are differenced."""
    sums, sub, x = projection.sums, projection.subproblem, projection.x
    copy(sums.lower, projection.lower)
    copy(sums.upper, projection.upper)
    if sums.is_probing:
        _hold_others(projection)
    outcome, projection.cost = evaluate_at(sums, x, Level.COST), math.inf
    if outcome == Outcome.OK and sums.cost < math.inf:
        outcome = evaluate_at(sums, x, Level.SLOPES)
        _hold_others(projection)
        load(sub, sums)
        set_box(sub, sums, x, projection.fraction)
        sub.ridge = _RIDGE
        if outcome == Outcome.OK and solve(sub, 0.0):
            projection.cost = sums.cost - predicted_reduction(sub)
            for j in range(len(x) if projection.cost < math.inf else 0):
                x[j] = min(max(x[j] + sub.step[j], projection.lower[j]), projection.upper[j])
    copy(projection.lower, sums.lower)
    copy(projection.upper, sums.upper)
    return outcome
