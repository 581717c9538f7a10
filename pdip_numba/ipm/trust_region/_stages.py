"""The trust-region method's three stages: start, examine, and step."""

import math

from pdip_numba._native import Outcome, copy, kernel, larger, record_at, smaller
from pdip_numba.ipm._codes import RUNNING, Cause, Moment, Status
from pdip_numba.ipm._evaluation import evaluate_values
from pdip_numba.ipm._state import Run, Workspace
from pdip_numba.ipm.penalty_barrier.inexact._noise import forget_noise
from pdip_numba.ipm.trust_region._kinks import Kink, follow_kink
from pdip_numba.ipm.trust_region._levenberg_marquardt import (
    POOR_QUALITY,
    open_region,
    propose,
    scaled_length,
    step_accepted,
    step_rejected,
    update_model,
)
from pdip_numba.ipm.trust_region._precision import doubts_verdict, mends_poor_step
from pdip_numba.ipm.trust_region._stopping import (
    Test,
    TrustRegion,
    evaluations_left,
    idle_gain,
    is_as_good_as_can_be_told,
    is_drifting,
    is_idle,
    is_too_noisy,
    noise_in_cost,
    resolution,
    test_convergence,
)
from pdip_numba.ipm.trust_region._trial import has_slopes, move_to_trial, try_step

_SUFFICIENT_QUALITY = 1e-4
_JUST_INSIDE, _LEAST_MARGIN = 1e-10, 1e-100  # by which a start is moved off a bound
_VISIBLE = 100.0  # times the idle gain
_STALE_REGION = 0.01  # the cost has fallen to this share since the region was opened


@kernel
def _start(ws: Workspace, region: TrustRegion) -> int:
    x, bounds = ws.point.v, ws.bounds
    for j in range(len(x)):
        lower, upper = bounds.lower[j], bounds.upper[j]
        if not lower < x[j] < upper:
            x[j] = smaller(larger(x[j], lower), upper)
            margin = smaller(_JUST_INSIDE * abs(x[j]) + _LEAST_MARGIN, 0.5 * (upper - lower))
            x[j] = smaller(larger(x[j], lower + margin), upper - margin)
    ws.progress.iteration = bounds.count = 0
    forget_noise(ws)
    region.verdict, region.test, region.must_open = RUNNING, Test.NONE, True
    if not evaluate_values(ws, ws.point):
        return Status.EVALUATION_ERROR
    region.first_cost = region.window_cost = ws.point.f
    region.window_start, region.checked_at = 0, -1000
    return RUNNING


@kernel
def _verdict(ws: Workspace, region: TrustRegion, status: int) -> int:
    """A success, as noise leaves it."""
    ws.run.cause = Cause.NONE
    if region.strategy.sums.noise == 0.0:
        return status
    ws.run.cause, ws.run.index = Cause.NOISE, math.ceil(math.log10(resolution(region)))
    return Status.STALLED.value if is_too_noisy(region) else Status.ACCEPTABLE.value


@kernel
def _examine(ws: Workspace, region: TrustRegion) -> int:
    strategy, sums, x = region.strategy, region.strategy.sums, ws.point.v
    if not has_slopes(ws, sums, x):
        ws.run.cause = Cause.NOT_FINITE
        return Status.EVALUATION_ERROR
    ws.scaling.pending, sums.jacobians = False, sums.jacobians + 1
    if region.verdict != RUNNING:
        return region.verdict
    if region.must_open:
        open_region(strategy)
        region.must_open, region.opening_cost, region.idle_iterations = False, sums.cost, 0
    sub, layout = strategy.subproblem, ws.system.condensed
    sub.matrix, sub.position, sub.back_end = (
        layout.matrix,
        layout.hessian_position,
        ws.system.primary,
    )
    ws.run.interruption = update_model(strategy)
    region.test = test_convergence(region, x)  # type: ignore[assignment]
    can_go_on = evaluations_left(region) > 0 and ws.run.iteration < ws.settings.max_iter
    if region.test == Test.COST and not can_go_on:
        return _verdict(ws, region, Status.OPTIMAL)
    return RUNNING if evaluations_left(region) > 0 else Status.ITERATION_LIMIT.value


@kernel
def _take_last_step(ws: Workspace, region: TrustRegion) -> int:
    """The full step, which also puts a variable right on its bound. A test has been met."""
    strategy, sums = region.strategy, region.strategy.sums
    if sums.noise + sums.difference_error > 0.0 and doubts_verdict(ws, region):
        return RUNNING
    copy(strategy.full_step, ws.step.v)
    sums.expects_curvature, verdict = False, Status.OPTIMAL.value
    least = -larger(resolution(region), 1e-9 * strategy.cost)
    if region.test == Test.STEP:  # a wrong Jacobian makes short steps too, but they do not gain
        least = 0.5 * strategy.full_reduction - resolution(region)
    is_useful = 0.0 < scaled_length(strategy, ws.step.v) <= 10.0 * strategy.radius
    if is_useful and try_step(ws, strategy) >= least and move_to_trial(ws, sums):
        region.verdict = _verdict(ws, region, verdict)
        return RUNNING
    return _descend(ws, region) if region.test == Test.STEP else _verdict(ws, region, verdict)


@kernel(rare=True)
def _judge_standstill(ws: Workspace, region: TrustRegion) -> int:
    """Steps no longer gain."""
    if 0.0 < region.strategy.cost < _STALE_REGION * region.opening_cost:
        region.must_open = True  # its scaling may be all that holds a variable back
        return RUNNING
    kink = follow_kink(ws, region)
    if kink == Kink.FOLLOWED:
        region.must_open = True
        return RUNNING
    if kink == Kink.AT_MINIMUM or is_as_good_as_can_be_told(region, ws.point.v):
        return RUNNING if doubts_verdict(ws, region) else _verdict(ws, region, Status.ACCEPTABLE)
    ws.run.cause = Cause.NOISE if noise_in_cost(region) > 0.0 else Cause.NO_DESCENT
    return Status.STALLED


@kernel(rare=True)
def _descend(ws: Workspace, region: TrustRegion) -> int:
    """Ask the strategy for steps until one is good enough."""
    strategy, sums, step = region.strategy, region.strategy.sums, ws.step.v
    idle = idle_gain(region)
    least = smaller(_VISIBLE * idle, 0.5 * strategy.full_reduction)
    while evaluations_left(region) > 0:
        predicted, least = propose(strategy, least, step), 0.0
        ws.run.interruption = ws.run.interruption or strategy.subproblem.outcome
        reduction = try_step(ws, strategy)
        quality = reduction / predicted if predicted > 0.0 else -math.inf
        is_lost = not predicted > idle
        if is_lost and strategy.is_full and reduction >= -resolution(region):
            quality = 1.0  # the cost cannot judge this step, but the model can
        if quality < POOR_QUALITY and reduction > -math.inf and region.may_be_noisy:
            if mends_poor_step(ws, region, predicted, is_lost):
                return RUNNING
        is_done = is_lost and not quality > _SUFFICIENT_QUALITY
        if ws.run.interruption != Outcome.OK:
            return RUNNING
        if is_done or (quality > _SUFFICIENT_QUALITY and is_idle(region, reduction)):
            return _judge_standstill(ws, region)
        if quality > _SUFFICIENT_QUALITY and move_to_trial(ws, sums):
            step_accepted(strategy, ws.trial.v, ws.point.v, reduction, quality)
            return RUNNING
        step_rejected(strategy, quality)
    return Status.ITERATION_LIMIT


@kernel
def _step(ws: Workspace, region: TrustRegion) -> int:
    x = ws.point.v
    if region.test != Test.NONE:
        return _take_last_step(ws, region)
    if is_drifting(region, x, ws.progress.iteration) and is_as_good_as_can_be_told(region, x):
        region.test = Test.DRIFT
        return _judge_standstill(ws, region)
    return _descend(ws, region)


@kernel
def run_trust_region(ws: Workspace, run: Run) -> int:
    """The loop's plug-in. Returns a `Status`, or RUNNING."""
    region = record_at(TrustRegion, ws.plug_ins.strategy)
    if run.moment == Moment.START:
        return _start(ws, region)
    return _examine(ws, region) if run.moment == Moment.BEFORE_DERIVATIVES else _step(ws, region)
