"""Steer the loop between its iterations: choose the curvature, damp the step, and say when to stop.

The loop pauses after it has examined a point, as it does for a user's callback.
"""

import math

from pdip_numba._native import Floats, Record, copy, is_finite, kernel, larger, smaller
from pdip_numba.fitting._region import Region, damp, open_region, review_step
from pdip_numba.fitting._sums import Hessian, Level, Sums, evaluate_at, is_missing
from pdip_numba.fitting._trial_steps import (
    SAFE_SHIFT,
    measure_by_columns,
    promise_of_step,
    try_step,
    try_step_from,
)
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._codes import RUNNING, Cause, Status, Summary
from pdip_numba.ipm._evaluation import evaluate_hessian, is_fixed
from pdip_numba.ipm._state import Workspace

# Gauss and Newton's method is slow if a step gains under this share of the cost,
_SLOW_GAIN = 0.2
_SLOW_RATE = 0.01  # and the next one promises over this share of what that one did
_BEST_RATE = 1e-5  # the most that a last correction is trusted to achieve
_BEST_NEWTON_RATE = 1e-8  # the same, with the exact Hessian
_IDLE_GAIN = 1e3  # times the tolerance
_IDLE_ITERATIONS = 3
_FEASIBLE = 1e-6
_EXPLAINED = 1e-8  # a cost this small, beside the first one or the data, leaves nothing to fit


class Steering(Record):
    """Costs and gains are unscaled."""

    hessian: Hessian
    region: Region
    cost_tolerance: float  # the squared error to leave, in standard errors
    step_tolerance: float
    most_evaluations: int
    least_shift: float  # that hides the error of differences; 0 without them
    before: Floats  # the last point, and then the step from it
    gradient_before: Floats
    cost_before: float
    promise: float  # twice the gain of the last undamped step
    correction: Floats  # that step, once the fit has converged
    has_converged: bool
    is_beyond_doubt: bool  # it did so in a way that a Jacobian of mere noise cannot feign
    idle_iterations: int


@kernel
def _misses_the_data(sums: Sums) -> bool:
    """Whether the residuals are large beside the data, if there are any."""
    square = 0.0
    for i in range(len(sums.y)):
        square += 0.0 if is_missing(sums, i) else (sums.y[i] / sums.sigma[i]) ** 2
    return 0.0 < _EXPLAINED * square < sums.cost


@kernel
def _is_short(steering: Steering, step: Floats, tolerance: float) -> bool:
    """Near 0 a variable is measured by its start, as far as the derivatives resolve it.

    Not so while the data are missed, since they may be tiny and the start far too large.
    """
    sums, least = steering.hessian.sums, 1.0 if steering.least_shift > 0.0 else tolerance
    needs_start = False
    for j in range(len(sums.x)):
        start = smaller(sums.inverse_units[j], steering.region.start_sizes[j] or 1.0)
        size = abs(sums.x[j]) + least * start
        if not abs(step[j]) <= tolerance * size:
            return False
        needs_start |= abs(step[j]) > tolerance * abs(sums.x[j])
    return not (needs_start and _misses_the_data(sums))


@kernel
def _review(steering: Steering, ws: Workspace) -> None:
    sums, step, slope = steering.hessian.sums, steering.before, 0.0
    if ws.progress.iteration == 0:
        steering.promise, steering.idle_iterations = math.inf, 0
        open_region(steering.region, sums, ws.run.inputs)
        return
    for j in range(len(step)):
        step[j] = sums.x[j] - step[j]
        slope += steering.gradient_before[j] * step[j]
    gain = steering.cost_before - sums.cost
    is_idle = abs(gain) <= _IDLE_GAIN * steering.cost_tolerance * sums.cost
    is_idle |= _is_short(steering, step, steering.step_tolerance)
    steering.idle_iterations = steering.idle_iterations + 1 if is_idle else 0
    quality = -gain / slope if slope < 0.0 and not is_idle else math.nan
    review_step(steering.region, sums, ws, step, quality)


@kernel
def _add_curvature(ws: Workspace, hessian: Hessian) -> None:
    sums, k = hessian.sums, 0
    for i in range(len(sums.x)):
        while k <= sums.diagonal[i]:
            if is_finite(sums.curvature[k]) and not (
                is_fixed(ws, i) or is_fixed(ws, sums.column[k])
            ):
                ws.derivatives.hessian[hessian.position[k]] += (
                    ws.scaling.objective * sums.curvature[k]
                )
            k += 1


@kernel
def _along(sums: Sums, matrix: Floats, step: Floats) -> float:
    total, k = 0.0, 0
    for i in range(len(step)):
        while k < sums.diagonal[i]:
            total += 2.0 * matrix[k] * step[i] * step[sums.column[k]]
            k += 1
        total += matrix[k] * step[i] * step[i]
        k += 1
    return total


@kernel
def _try_curvature(steering: Steering, ws: Workspace) -> bool:
    """Use the whole Hessian if it explains the last step better than J'J, and is definite."""
    sums, step = steering.hessian.sums, steering.before
    evaluate_at(sums, sums.x, Level.CURVATURE)
    unexplained = -_along(sums, sums.normal, step)
    for j in range(len(step)):
        unexplained += (sums.gradient[j] - steering.gradient_before[j]) * step[j]
    if not abs(unexplained - _along(sums, sums.curvature, step)) < abs(unexplained):
        return False
    _add_curvature(ws, steering.hessian)
    if try_step(ws, steering.least_shift):
        return True
    evaluate_hessian(ws)
    try_step_from(ws, steering.least_shift)
    return False


@kernel(inline=True)
def _variance(sums: Sums) -> float:
    return 2.0 * sums.cost / sums.points


@kernel
def is_as_good_as_can_be_told(steering: Steering, ws: Workspace) -> bool:
    """Where noise or a kink stops the steps: whether the next is within a standard error."""
    sums = steering.hessian.sums
    measure_by_columns(ws, sums)
    sum_barrier_terms(ws)
    try_step_from(ws, SAFE_SHIFT)
    is_near = promise_of_step(ws) <= 0.5 * _variance(sums) or _is_short(steering, ws.spare.v, 1e-4)
    return is_near and ws.errors.primal <= _FEASIBLE and ws.system.delta < 1.0


@kernel(inline=True)
def _next_rate(steering: Steering, ws: Workspace, promise: float) -> float:
    """The share of its promise that this step will leave. Newton's method squares the last."""
    if steering.promise == math.inf:
        return 1.0
    sums, rate = steering.hessian.sums, smaller(1.0, promise / steering.promise)
    is_newton = sums.uses_curvature and sums.is_curvature_cheap and ws.bounds.count == 0
    return larger(rate * rate, _BEST_NEWTON_RATE) if is_newton else larger(rate, _BEST_RATE)


@kernel
def _judge(steering: Steering, ws: Workspace, promise: float) -> int:
    """Without constraints. The last correction is still made, so what counts is what it leaves."""
    sums, status = steering.hessian.sums, ws.run.status
    ws.run.output[Summary.STATUS] = Status.NOT_RUN
    left = promise * _next_rate(steering, ws, promise)
    is_short = _is_short(steering, ws.spare.v, steering.step_tolerance)
    gains_little = left <= steering.cost_tolerance * _variance(sums)
    if (gains_little or is_short) and ws.system.delta < SAFE_SHIFT:
        steering.has_converged, ws.run.cause = True, Cause.NONE
        # Noise makes steps short and the secant's curvature huge, but it explains nothing.
        is_explained = sums.cost <= _EXPLAINED * ws.progress.first_objective
        steering.is_beyond_doubt = is_explained or (gains_little and not sums.uses_curvature)
        copy(ws.spare.v, steering.correction)
        return Status.OPTIMAL
    if steering.idle_iterations >= _IDLE_ITERATIONS:
        steering.idle_iterations = 0
        if is_as_good_as_can_be_told(steering, ws):
            ws.run.cause = Cause.NONE
            return Status.ACCEPTABLE
        try_step_from(ws, steering.least_shift)
    if status <= Status.ACCEPTABLE:  # by the loop's own test, which knows less
        return RUNNING if ws.run.iteration < ws.settings.max_iter else Status.ITERATION_LIMIT.value
    return status


@kernel
def _choose_curvature(steering: Steering, ws: Workspace) -> float:
    """Returns the promise of the step.

    Gauss and Newton's is kept while the cost falls fast. After that the curvature would save
    iterations; unless it is cheap, it waits until they prove slow.
    """
    sums = steering.hessian.sums
    is_level = (
        ws.progress.iteration > 0 and steering.cost_before - sums.cost < _SLOW_GAIN * sums.cost
    )
    is_at_hand = sums.uses_curvature or sums.is_curvature_cheap
    sums.uses_curvature = is_level and is_at_hand and _try_curvature(steering, ws)
    if sums.uses_curvature:
        return promise_of_step(ws)
    try_step_from(ws, steering.least_shift)
    promise = promise_of_step(ws)
    if is_level and not is_at_hand and promise > _SLOW_RATE * steering.promise:
        sums.uses_curvature = _try_curvature(steering, ws)
    return promise_of_step(ws) if sums.uses_curvature else promise


@kernel(inline=True)
def _is_degenerate(steering: Steering, ws: Workspace) -> bool:
    """As at a symmetric start, from which Gauss and Newton's steps never break the symmetry."""
    is_singular = ws.system.delta > 0.0 or ws.progress.iteration == 0
    return is_singular and not steering.hessian.sums.uses_curvature


@kernel
def steer(steering: Steering, ws: Workspace) -> None:
    sums, run = steering.hessian.sums, ws.run
    steering.has_converged = steering.is_beyond_doubt = False
    _review(steering, ws)
    if ws.model.rows == 0:
        ws.system.floor = 1e-16  # a fixed pivot order needs no more for a definite matrix
    measure_by_columns(ws, sums)
    sum_barrier_terms(ws)
    promise = _choose_curvature(steering, ws)
    will_level = sums.is_curvature_cheap and 0.5 * promise < _SLOW_GAIN * sums.cost
    sums.expects_curvature = sums.uses_curvature or will_level
    if ws.model.rows == 0:
        run.status = _judge(steering, ws, promise)
    if run.status == RUNNING and sums.evaluations >= steering.most_evaluations:
        run.status = Status.ITERATION_LIMIT
    elif run.status == RUNNING:
        # A step must be free to reach the rows, however far they are.
        damp(steering.region, ws, ws.errors.primal <= _FEASIBLE and not ws.control.penalty_phase)
    elif run.status == Status.OPTIMAL and _is_degenerate(steering, ws):
        # J'J cannot show a saddle point. Given a shift, the loop looks for a way down.
        evaluate_at(sums, sums.x, Level.CURVATURE)
        _add_curvature(ws, steering.hessian)
        ws.system.delta = ws.control.last_delta = SAFE_SHIFT
        ws.scaling.is_flat = False
    steering.promise, steering.cost_before = promise, sums.cost
    copy(sums.x, steering.before)
    copy(sums.gradient, steering.gradient_before)
