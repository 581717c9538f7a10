"""Go on from a kink in an objective that was not traced, or show that it is a minimum.

No one gradient vanishes there, but a convex combination of those close around it does (gradient
sampling: Burke, Lewis and Overton, 2005). The shortest combination is the steepest descent
direction; where that fails, the gradient just along it joins the others.
"""

import math

from pdip_numba._native import Floats, copy, fill, is_finite, kernel, larger, smaller
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._codes import RUNNING, Cause, Status
from pdip_numba.ipm._evaluation import evaluate_gradient_at, evaluate_values, is_fixed
from pdip_numba.ipm._newton import factorize, solve_system
from pdip_numba.ipm._progress import relative_length
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, resolution
from pdip_numba.ipm.penalty_barrier._merit import judge_by_lagrangian, merit
from pdip_numba.ipm.penalty_barrier._trial import place_trial
from pdip_numba.ipm.penalty_barrier.inexact._convex_combination import (
    direction_of,
    shorten_combination,
)
from pdip_numba.ipm.penalty_barrier.inexact._rays import (
    GROWTH,
    complete_step,
    descend_far,
    inner_product,
    room_along_step,
    step_to_trial,
)

_RADIUS = 1e-6  # of a variable's size: far above the interval of forward differences
_CANCELLED = 1e-5  # the share of the longest gradient that the convex combination may keep
_ASIDE = 0.3  # of that radius
_STEEPEST = 10.0  # a longer gradient, as beside a pole, excuses no more
_WRONG_SIGN = 1e-3  # of the objective's unit


@kernel
def _factorize_projection(ws: Workspace) -> bool:
    """Newton's system with the sizes for a Hessian, which projects on the active limits.

    A shift would do that too, but would also hold back the slacks of rows that are not active.
    """
    sizes = ws.scaling.variables
    fill(ws.derivatives.hessian, 0.0)
    for j in range(len(sizes)):  # each row of the triangle ends on the diagonal
        ws.derivatives.hessian[ws.model.hessian_start[j + 1] - 1] = 1.0 / (sizes[j] * sizes[j])
    sum_barrier_terms(ws)
    return factorize(ws, 0.0)


@kernel
def _project(ws: Workspace, gradient: Floats) -> None:
    """Solve for the steepest descent of the Lagrangian with this gradient of the objective."""
    system, n = ws.system, ws.model.variables
    fill(system.rhs, 0.0)
    for j in range(n):
        change = gradient[j] - ws.derivatives.gradient[j]
        system.rhs[j] = 0.0 if is_fixed(ws, j) else -ws.errors.dual_residual[j] - change
    for i in range(ws.model.rows):
        system.rhs[system.primal + i] = -ws.errors.dual_residual[n + i] * system.slack_inverse[i]
    solve_system(ws, 1e-10)


@kernel
def _add_sample(ws: Workspace, length: float) -> bool:
    """The gradient near the point at this length along the step.

    Not at that point: the step follows the kinks found so far, and differences would straddle them.
    """
    bundle, step, bounds, x = ws.bundle, ws.step, ws.bounds, ws.point.v
    for j in range(ws.model.variables):
        there = x[j] + length * step.v[j]
        room = 0.5 * smaller(there - bounds.lower[j], bounds.upper[j] - there)
        aside = smaller(_ASIDE * _RADIUS * larger(ws.scaling.units[j], abs(x[j])), room)
        ws.trial.v[j] = there + aside * math.sin(1.0 + 2.4 * (j + 1) * (j + 2 + 3 * bundle.count))
    if not (evaluate_values(ws, ws.trial) and evaluate_gradient_at(ws, ws.trial, bundle.gradient)):
        return False
    for j in range(ws.model.variables):
        bundle.gradient[j] *= ws.scaling.objective
    _project(ws, bundle.gradient)
    new = direction_of(ws, bundle.count)
    copy(ws.system.solution[: len(new)], new)
    bundle.weights[bundle.count] = 0.0 if bundle.count else 1.0
    bundle.count += 1
    return is_finite(inner_product(ws, new, new))


@kernel
def _multipliers_keep_their_signs(ws: Workspace) -> bool:
    """Whether the convex combination leaves each bound's multiplier its sign."""
    for k in range(ws.bounds.count):
        multiplier = ws.point.z[k] * (1.0 - ws.step.d[k] / ws.point.d[k])
        if multiplier < -_WRONG_SIGN * ws.errors.unit:
            return False
    return True


@kernel(inline=True)
def is_gap_closed(ws: Workspace) -> bool:
    """Whether the duality gap is acceptably small."""
    gap = ws.errors.average_product * ws.bounds.count
    return gap <= 10.0 * acceptable_error(ws) * larger(ws.errors.unit, abs(ws.point.f))


@kernel
def sample_gradients(ws: Workspace) -> int:
    """RUNNING after a step down, ACCEPTABLE at a minimum, and otherwise STALLED."""
    step, bundle = ws.step, ws.bundle
    fill(step.y, 0.0)
    judge_by_lagrangian(ws)
    start, bundle.count, ws.run.cause = merit(ws, ws.point), 0, Cause.NO_DESCENT
    if not _factorize_projection(ws):
        return Status.STALLED
    while bundle.count < len(bundle.weights):
        longest = room_along_step(ws)
        length = smaller(_RADIUS / relative_length(ws, step.v), longest)
        predicted = 0.1 * length * inner_product(ws, step.v, step.v) + ws.errors.noise
        if (
            bundle.count
            and place_trial(ws, step, length)
            and merit(ws, ws.trial) < start - predicted
        ):
            length = descend_far(ws, length, longest)
            if merit(ws, ws.trial) < start - resolution(ws):
                step_to_trial(ws, length)
                return RUNNING
            # So slight a gain ends at a kink that is as good as here: sample beyond it.
            length = smaller(GROWTH * length, longest)
        if not (is_finite(length) and _add_sample(ws, length)):
            break
        share = shorten_combination(ws, step.v[: ws.model.variables], _STEEPEST)
        complete_step(ws)
        if share <= _CANCELLED:
            if not _multipliers_keep_their_signs(ws):
                break
            ws.run.cause = Cause.KINK
            return Status.ACCEPTABLE
    return Status.STALLED
