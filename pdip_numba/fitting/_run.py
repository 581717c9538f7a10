"""One fit in compiled code: load its data, run the loop under steering, and conclude."""

import math

from pdip_numba._native import Floats, Outcome, Record, copy, fill, kernel, larger, smaller
from pdip_numba.fitting._covariance import Covariance, find_covariance
from pdip_numba.fitting._steering import Steering, is_as_good_as_can_be_told, steer
from pdip_numba.fitting._sums import Level, convert, evaluate_at, load_data
from pdip_numba.fitting._trial_steps import is_next_step, measure_deferred_errors, take_step_if_good
from pdip_numba.fitting._units import choose_units
from pdip_numba.ipm._codes import Cause, Event, Stage, Status, Summary
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._loop import abandon, begin, resume
from pdip_numba.ipm._state import Workspace

_AGREEMENT = 0.2
_ULPS = 1e-15  # as near as the loop can bring a variable to its bound
_PAUSE_INTERVAL = 0.1  # seconds; Python notices Ctrl-C only when this returns


class Entry(Record):
    is_new: bool  # False to go on after an event


class Fit(Record):
    ws: Workspace
    steering: Steering
    covariance: Covariance
    inputs: Floats
    inputs_in_units: Floats
    has_begun: bool  # the loop has
    has_step: bool  # the steering has worked out the next one
    output: Floats
    is_robust: bool
    is_observed: bool
    pause_at: float


@kernel
def _make_last_correction(fit: Fit, x: Floats) -> int:
    """The step by which the point was judged. It puts an active variable right on its bound."""
    sums, moved = fit.steering.hessian.sums, fit.steering.before
    for j in range(len(x)):
        step, lower, upper = fit.steering.correction[j], sums.lower[j], sums.upper[j]
        moved[j] = smaller(larger(x[j] + step, lower), upper)
        if smaller(moved[j] - lower, upper - moved[j]) < 0.01 * abs(step) + _ULPS * abs(x[j]):
            is_lower = moved[j] - lower < upper - moved[j]
            is_approached = step <= 0.0 if is_lower else step >= 0.0
            moved[j] = (lower if is_lower else upper) if is_approached else moved[j]
    outcome = evaluate_at(sums, moved, Level.COST)
    is_better = outcome == Outcome.OK and sums.cost <= (1.0 + 1e-9) * fit.output[Summary.OBJECTIVE]
    if is_better:
        outcome = evaluate_at(sums, moved, Level.SLOPES)
    for j in range(len(x)):  # a derivative may be infinite on a bound
        is_better &= abs(sums.gradient[j]) < math.inf or is_fixed(fit.ws, j)
    if is_better and outcome == Outcome.OK:
        copy(moved, x)
        fit.output[Summary.OBJECTIVE] = sums.cost
    fit.steering.has_converged = outcome != Outcome.OK  # so it is made once, unless interrupted
    return outcome


@kernel
def _confirm_differences(fit: Fit, x: Floats) -> int:
    """Noise that stops a fit may have spoilt its Jacobian. Central differences then disagree."""
    sums, squares = fit.steering.hessian.sums, fit.steering.before
    outcome = evaluate_at(sums, x, Level.SLOPES)
    if outcome != Outcome.OK:
        return outcome
    for j in range(len(x)):
        squares[j] = sums.normal[sums.diagonal[j]]
    sums.wants_central, sums.known = True, Level.COST
    outcome = evaluate_at(sums, x, Level.SLOPES)
    for j in range(len(x)):
        # A variable whose effect is lost in the residuals has no slope to get wrong.
        square, negligible = sums.normal[sums.diagonal[j]], sums.cost / (x[j] * x[j])
        if abs(square - squares[j]) > _AGREEMENT * larger(square, negligible):
            fit.output[Summary.STATUS], fit.output[Summary.CAUSE] = Status.STALLED, Cause.NOISE
    return outcome


@kernel
def _return_to_point(fit: Fit) -> int:
    """The loop may have tried other points since it examined its own."""
    sums = fit.steering.hessian.sums
    return evaluate_at(sums, fit.ws.point.v[: len(sums.x)], Level.SLOPES)


@kernel
def _leave_units(fit: Fit) -> None:
    sums, x = fit.steering.hessian.sums, fit.output[Summary.SIZE.value :]
    if sums.is_in_units:
        convert(sums, sums.units, sums.inverse_units)
        sums.is_in_units = False
        for j in range(len(sums.x)):
            x[j] *= sums.units[j]
            x[len(sums.x) + j] *= sums.inverse_units[j]  # its multiplier
            fit.steering.correction[j] *= sums.units[j]


@kernel
def abandon_fit(fit: Fit) -> None:
    """End one whose callback raised."""
    fit.ws.run.inputs, fit.ws.run.output = fit.inputs, fit.output
    if not fit.has_begun:  # the counts and the culprit are still those of the fit before
        fit.ws.run.iteration = fit.ws.run.function = 0
        for k in range(len(fit.ws.request.calls)):
            fit.ws.request.calls[k] = 0
    abandon(fit.ws)
    fill(fit.covariance.matrix, math.nan)


@kernel
def _conclude(fit: Fit) -> int:
    ws, steering, out = fit.ws, fit.steering, fit.output
    sums, outcome = steering.hessian.sums, Outcome.OK.value
    x = out[Summary.SIZE.value :][: len(sums.x)]
    sums.uses_curvature = sums.expects_curvature = False
    if out[Summary.STATUS] == Status.STALLED and not ws.scaling.pending:
        outcome = _return_to_point(fit)
        if outcome != Outcome.OK:
            return outcome
        if is_as_good_as_can_be_told(steering, ws):
            out[Summary.STATUS], out[Summary.CAUSE] = Status.ACCEPTABLE, Cause.NONE
    _leave_units(fit)
    if out[Summary.STATUS] <= Status.ACCEPTABLE and sums.is_rough and not steering.is_beyond_doubt:
        outcome = _confirm_differences(fit, x)
    if out[Summary.STATUS] == Status.OPTIMAL and steering.has_converged and outcome == Outcome.OK:
        outcome = _make_last_correction(fit, x)
    out[Summary.CALLS + 0], out[Summary.CALLS + 2] = sums.evaluations, sums.jacobians
    if (
        outcome != Outcome.OK
        or out[Summary.STATUS] > Status.ACCEPTABLE
        or len(fit.covariance.matrix) == 0
    ):
        return outcome
    if fit.is_robust and not sums.for_covariance:
        sums.for_covariance, sums.known = True, Level.NOTHING
    outcome = evaluate_at(sums, x, Level.SLOPES)
    if outcome == Outcome.OK:
        find_covariance(fit.covariance, sums, ws)
    return outcome


@kernel
def _go_on(fit: Fit) -> int:
    """The step is taken only now, so that an observer sees the point that was examined."""
    ws, has_step, fit.has_step = fit.ws, fit.has_step, False
    if has_step and is_next_step(ws):
        take_step_if_good(ws)
        if ws.run.interruption != Outcome.OK:
            ws.run.stage = Stage.EXAMINE  # as after any step that Python has had to interrupt
            return ws.run.interruption
    if ws.run.stage == Stage.STEP:
        measure_deferred_errors(ws)
        ws.control.defers_errors = False
    return resume(ws)


@kernel
def _drive(fit: Fit, event: int) -> int:
    ws = fit.ws
    while event == Event.PAUSED:
        if ws.run.status != Status.EVALUATION_ERROR and not ws.scaling.pending:
            outcome = _return_to_point(fit)
            if outcome != Outcome.OK:
                return outcome
            steer(fit.steering, ws)
            fit.has_step = True
        if fit.is_observed or ws.run.time > fit.pause_at:
            fit.pause_at = ws.run.time + _PAUSE_INTERVAL
            measure_deferred_errors(ws)
            return event
        event = _go_on(fit)
    return _conclude(fit) if event == Event.FINISHED else event


@kernel
def run_fit(fit: Fit, entry: Entry) -> int:
    """Start or go on, until the next `Event`."""
    ws, sums = fit.ws, fit.steering.hessian.sums
    if fit.has_begun and not entry.is_new:
        return _drive(fit, _go_on(fit))
    fit.has_begun = fit.has_step = False
    fill(fit.covariance.matrix, math.nan)
    fit.covariance.inflation, fit.steering.has_converged = math.nan, False
    load_data(sums)
    if sums.points == 0:
        fill(fit.output, math.nan)
        fill(fit.output[: Summary.WORST_ROWS.value], 0.0)
        fit.output[Summary.STATUS], fit.output[Summary.CAUSE] = Status.NOT_RUN, Cause.BAD_PARAMS
        fit.output[Summary.OBJECTIVE] = fit.output[Summary.OPTIMALITY] = math.nan
        return Event.FINISHED
    inputs = fit.inputs
    if ws.model.rows == 0:
        inputs = fit.inputs_in_units
        outcome = choose_units(sums, fit.inputs, inputs, fit.steering.before)
        if outcome != Outcome.OK:
            return outcome
    fit.has_begun = True
    event = begin(ws, inputs, fit.output, False)
    fit.pause_at = ws.run.time + _PAUSE_INTERVAL
    return _drive(fit, event)
