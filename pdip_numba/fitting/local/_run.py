"""One fit in compiled code: load its data, run the loop, and work out what the result needs."""

import enum
import math

from pdip_numba._native import (
    Callback,
    Floats,
    Outcome,
    Record,
    call,
    copy,
    fill,
    kernel,
    larger,
    max_norm,
)
from pdip_numba.fitting.local._covariance import Covariance, find_covariance
from pdip_numba.fitting.local._effects import Effects, find_idle_parameters
from pdip_numba.fitting.local._objective import Objective
from pdip_numba.fitting.local._screening import Residuals, Screening, judge_residuals
from pdip_numba.ipm._codes import Cause, Event, Phase, Status, Summary
from pdip_numba.ipm._loop import abandon, begin, resume
from pdip_numba.ipm._report import write_point
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.trust_region._stopping import WITHIN_AN_ERROR, TrustRegion
from pdip_numba.ipm.trust_region._sums import Level, Sums, evaluate_at, load_data, variance

_FEASIBLE = 1e-6


class Note(enum.IntEnum):
    """The places in `Fit.notes`."""

    TEST = 0  # the stopping test that was met
    DIFFERENCE_CALLS = 1
    AUTOCORRELATION = 2  # these two are NaN unless the residuals were judged
    UNEXPLAINED = 3
    SIZE = 4


class Entry(Record):
    is_new: bool  # False to go on after an event


class Fit(Record):
    ws: Workspace
    sums: Sums
    region: TrustRegion
    objective: Objective
    covariance: Covariance
    effects: Effects
    residuals: Residuals
    has_loss: bool
    judges_all: bool  # the residuals of every fit, and not only of one that is not sound
    inputs: Floats
    starts: Floats  # by rows; unless it is empty, the best of these replaces the start
    screening: Screening
    screen: Callback
    screened_inputs: Floats
    has_begun: bool  # the loop has
    output: Floats
    notes: Floats


@kernel
def is_sound(fit: Fit) -> bool:
    """Whether it succeeded, and the data determine every parameter."""
    return (
        fit.output[Summary.STATUS] <= Status.ACCEPTABLE and max_norm(fit.covariance.findings) == 0
    )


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
def _write_multipliers(fit: Fit, z: Floats) -> None:
    """Of the bounds. The optimality is the largest cosine between a column of J and r."""
    sums, worst = fit.sums, 0.0
    least = 1e-12 * sums.data_square + 1e12 * fit.region.rounding**2  # exact data leave no angle
    for j in range(len(z)):
        slope, square = sums.gradient[j], sums.normal[sums.diagonal[j]]
        room = sums.x[j] - sums.lower[j] if slope > 0.0 else sums.upper[j] - sums.x[j]
        is_active = sums.lower[j] == sums.upper[j] or room * square < 1e-3 * abs(slope)
        z[j] = -slope if is_active else 0.0
        if slope != 0.0 and not is_active:
            worst = larger(worst, slope * slope / square)
    worst = math.sqrt(worst / larger(2.0 * sums.cost, least)) if worst > 0.0 else 0.0
    fit.output[Summary.OPTIMALITY], fit.output[Summary.VIOLATION] = worst, 0.0


@kernel
def _find_errors(fit: Fit, x: Floats, z: Floats) -> int:
    sums, covariance, outcome = fit.sums, fit.covariance, Outcome.OK.value
    if fit.ws.model.rows == 0:  # or else a constraint may determine a parameter
        outcome = find_idle_parameters(fit.effects, sums, x, covariance.findings, fit.has_loss)
    if fit.has_loss:
        sums.for_covariance, sums.known = True, Level.NOTHING
    outcome = outcome or evaluate_at(sums, x, Level.SLOPES)
    outcome = outcome or find_covariance(covariance, sums, fit.ws, z)
    if fit.has_loss:
        sums.for_covariance, sums.known = False, Level.NOTHING
    return outcome


@kernel(rare=True)
def _may_excuse_stall(fit: Fit) -> bool:
    """With constraints: go to the loop's last point, if it is feasible and as good as its best."""
    ws, out = fit.ws, fit.output
    is_restoring = ws.control.phase == Phase.RESTORATION
    if out[Summary.STATUS] != Status.STALLED or ws.scaling.pending or is_restoring:
        return False
    excess = ws.point.values[0] - out[Summary.OBJECTIVE]
    if not (
        ws.errors.violation <= _FEASIBLE
        and excess <= 0.01 * variance(fit.sums, out[Summary.OBJECTIVE])
    ):
        return False
    write_point(ws, out)
    return True


@kernel
def _conclude(fit: Fit) -> int:
    sums, out, n = fit.sums, fit.output, len(fit.sums.x)
    x, z = out[Summary.SIZE.value :][:n], out[Summary.SIZE + n :][:n]
    if fit.objective.is_exhausted and out[Summary.STATUS] > Status.ACCEPTABLE:
        out[Summary.STATUS], out[Summary.CAUSE] = Status.ITERATION_LIMIT, Cause.NONE
    out[Summary.CALLS + 0], out[Summary.CALLS + 2] = sums.evaluations, sums.jacobians
    fit.notes[Note.TEST], fit.notes[Note.DIFFERENCE_CALLS] = fit.region.test, sums.difference_calls
    if not abs(out[Summary.OBJECTIVE]) < math.inf:
        return Outcome.OK
    has_rows, sums.expects_curvature = fit.ws.model.rows > 0, False
    is_stall = has_rows and len(fit.covariance.matrix) > 0 and _may_excuse_stall(fit)
    outcome = evaluate_at(sums, x, Level.SLOPES)
    if not has_rows:
        _write_multipliers(fit, z)
    if (is_stall or out[Summary.STATUS] <= Status.ACCEPTABLE) and len(fit.covariance.matrix) > 0:
        outcome = outcome or _find_errors(fit, x, z)
    if is_stall and fit.covariance.reduction <= WITHIN_AN_ERROR * variance(sums, sums.cost):
        out[Summary.STATUS], out[Summary.CAUSE] = Status.ACCEPTABLE, Cause.NONE
    elif is_stall:
        fill(fit.covariance.matrix, math.nan)
    if fit.judges_all or not is_sound(fit):
        outcome = outcome or judge_residuals(fit.residuals, sums)
        fit.notes[Note.AUTOCORRELATION] = fit.residuals.autocorrelation
        fit.notes[Note.UNEXPLAINED] = fit.residuals.unexplained
    return outcome


@kernel(rare=True)
def _write_no_points(fit: Fit) -> None:
    out = fit.output
    fill(out, math.nan)
    fill(out[: Summary.WORST_ROWS.value], 0.0)
    out[Summary.STATUS], out[Summary.CAUSE] = Status.NOT_RUN, Cause.BAD_PARAMS
    out[Summary.OBJECTIVE] = out[Summary.OPTIMALITY] = math.nan


@kernel(rare=True)
def _choose_start(fit: Fit) -> int:
    screening, n, outcome = fit.screening, len(fit.sums.x), Outcome.OK.value
    copy(fit.starts, screening.draws)
    screening.done = 0
    while screening.done < len(screening.costs) and outcome == Outcome.OK:
        outcome = call(fit.screen.function, fit.screen.context, screening)
    copy(fit.inputs, fit.screened_inputs)
    if outcome == Outcome.OK and screening.costs[screening.best] < math.inf:
        copy(screening.draws[screening.best * n :][:n], fit.screened_inputs)
    return outcome


@kernel
def _begin(fit: Fit) -> int:
    fit.has_begun = fit.objective.is_exhausted = False
    fill(fit.covariance.matrix, math.nan)
    fill(fit.covariance.findings, 0.0)
    fill(fit.notes, math.nan)
    load_data(fit.sums)
    if fit.sums.points == 0:
        _write_no_points(fit)
        return Event.FINISHED
    outcome = _choose_start(fit) if len(fit.starts) > 0 else Outcome.OK.value
    if outcome != Outcome.OK:
        return outcome
    fit.has_begun = True
    return begin(
        fit.ws, fit.screened_inputs if len(fit.starts) > 0 else fit.inputs, fit.output, False
    )


@kernel
def run_fit(fit: Fit, entry: Entry) -> int:
    """Start or go on, until the next `Event`."""
    event = resume(fit.ws) if fit.has_begun and not entry.is_new else _begin(fit)
    return _conclude(fit) if event == Event.FINISHED and fit.has_begun else event
