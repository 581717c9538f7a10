"""The callbacks that hand a fit's cost to the loop.

The trust-region method asks only for the cost. A fit with constraints is solved by the default
method, which needs the derivatives too.
"""

import math

from pdip_numba._native import Callback, Floats, Indices, Outcome, Record, call, copy, fill, kernel
from pdip_numba.callbacks._interface import Request
from pdip_numba.ipm.trust_region._sums import Level, Sums, evaluate_at, residual_norm

_SLOW_GAIN = 0.2  # of the cost, in one iteration


class Objective(Record):
    """With the Hessian of the constraints, whose function may be 0."""

    sums: Sums
    most_evaluations: int
    is_exhausted: bool
    previous_cost: float  # where the Hessian was last asked for
    position: Indices  # of each of the fit's entries
    of_rows: Callback
    row_position: Indices
    row_values: Floats


@kernel
def cost(sums: Sums, request: Request) -> int:
    outcome = evaluate_at(sums, request.x, Level.COST)
    request.out[0] = sums.cost
    return outcome


@kernel
def limited_cost(objective: Objective, request: Request) -> int:
    """NaN once the evaluations are spent, which ends the run."""
    if objective.sums.evaluations < objective.most_evaluations:
        return cost(objective.sums, request)
    objective.is_exhausted, request.out[0] = True, math.nan
    return Outcome.OK


@kernel
def gradient(sums: Sums, request: Request) -> int:
    if len(request.noise) > 0 and request.noise[0] > 0.0:
        sums.noise = request.noise[0] / residual_norm(sums.cost)
    outcome = evaluate_at(sums, request.x, Level.SLOPES)
    sums.jacobians += 1
    copy(sums.gradient, request.out)
    return outcome


@kernel
def hessian(objective: Objective, request: Request) -> int:
    """J'J while the cost falls fast, and after that the whole Hessian."""
    sums, out = objective.sums, request.out
    outcome = evaluate_at(sums, request.x, Level.SLOPES)
    is_level = (
        request.history > 0 and abs(objective.previous_cost - sums.cost) < _SLOW_GAIN * sums.cost
    )
    objective.previous_cost, sums.expects_curvature = sums.cost, is_level
    if is_level and outcome == Outcome.OK:
        outcome = evaluate_at(sums, request.x, Level.CURVATURE)
    fill(out, 0.0)
    for k in range(len(sums.normal)):
        rest = sums.curvature[k] if is_level and abs(sums.curvature[k]) < math.inf else 0.0
        out[objective.position[k]] = request.obj_factor * (sums.normal[k] + rest)
    if outcome == Outcome.OK and objective.of_rows.function != 0:
        request.out = objective.row_values
        outcome = call(objective.of_rows.function, objective.of_rows.context, request)
        for k in range(len(objective.row_values)):
            out[objective.row_position[k]] += objective.row_values[k]
    return outcome
