"""Compiled parts of the search for a start: rank many draws, and judge a fit's residuals."""

import math

from pdip_numba._native import (
    Callback,
    Floats,
    Longs,
    Outcome,
    Record,
    call,
    kernel,
    larger,
    now,
    smaller,
)
from pdip_numba.ipm.trust_region._projection import Projection
from pdip_numba.ipm.trust_region._sums import Level, Sums, evaluate_at, is_missing

_PAUSE_INTERVAL = 0.1  # seconds; Python notices Ctrl-C only when a kernel returns
_LEAST_FOR_TWO_LAGS = 30  # points


class Screening(Record):
    projection: Projection
    project: Callback
    has_linear: bool
    uses_loss: bool  # for the costs; the linear parameters come from plain least squares
    draws: Floats  # by rows; each is moved inside the bounds and given its linear parameters
    costs: Floats
    done: int
    best: int


class Residuals(Record):
    order: Longs  # of the points along x; empty if that is their own
    autocorrelation: float  # the larger of the first two, in magnitude
    unexplained: float  # the share of the data's variation that the fit leaves


@kernel
def _find_cost(screening: Screening, x: Floats) -> int:
    """The predicted cost has lost digits, so a promising one is evaluated."""
    projection, sums = screening.projection, screening.projection.sums
    for j in range(len(x)):
        value = 0.0 if projection.is_linear[j] else x[j]
        x[j] = smaller(larger(value, sums.lower[j]), sums.upper[j])
    sums.is_probing, sums.known, outcome = True, Level.NOTHING, Outcome.OK.value
    if screening.has_linear:
        projection.x, projection.fraction = x, 1.0
        outcome = call(screening.project.function, screening.project.context, screening)
        rival = screening.costs[screening.best] if screening.done > 0 else math.inf
        is_promising = screening.uses_loss or projection.cost < 1.5 * rival + 1e-9 * sums.cost
        if not (is_promising and projection.cost < math.inf and outcome == Outcome.OK):
            screening.costs[screening.done] = projection.cost
            return outcome
    if screening.uses_loss:
        sums.is_probing, sums.known = False, Level.NOTHING
    outcome = evaluate_at(sums, x, Level.COST)
    screening.costs[screening.done] = sums.cost
    return outcome


@kernel
def screen_draws(screening: Screening, unused: Record) -> int:
    """Go on from draw `done`, for a while. Returns an `Outcome`."""
    sums, costs = screening.projection.sums, screening.costs
    n, outcome, deadline = len(sums.x), Outcome.OK.value, now() + _PAUSE_INTERVAL
    while screening.done < len(costs) and outcome == Outcome.OK:
        k = screening.done
        outcome = _find_cost(screening, screening.draws[k * n :][:n])
        if outcome == Outcome.OK:
            costs[k] = costs[k] if costs[k] < math.inf else math.inf
            screening.best = k if k == 0 or costs[k] < costs[screening.best] else screening.best
            screening.done += 1
        if (k % 16 == 15 or len(sums.y) > 10_000) and now() > deadline:
            break
    sums.is_probing, sums.known = False, Level.NOTHING
    return outcome


@kernel
def _variation(sums: Sums) -> float:
    """The weighted sum of squares of the data about their mean."""
    weights = total = square = 0.0
    for i in range(len(sums.y)):
        if not is_missing(sums, i):
            weight = 1.0 / (sums.sigma[i] * sums.sigma[i])
            weights, total = weights + weight, total + weight * sums.y[i]
    mean = total / weights
    for i in range(len(sums.y)):
        if not is_missing(sums, i):
            square += ((sums.y[i] - mean) / sums.sigma[i]) ** 2
    return square / mean if sums.is_counts else square


@kernel
def judge_residuals(residuals: Residuals, sums: Sums) -> int:
    """At the point of the sums. Returns an `Outcome`."""
    residuals.autocorrelation = residuals.unexplained = math.inf
    outcome = (
        evaluate_at(sums, sums.x, Level.COLUMNS) if len(sums.columns) > 0 else Outcome.OK.value
    )
    if outcome != Outcome.OK or len(sums.columns) == 0:
        return outcome
    values = sums.columns[len(sums.x) * sums.stride :]
    square = first = second = last = before_last = 0.0
    for k in range(len(sums.y)):
        r = values[residuals.order[k] if len(residuals.order) > 0 else k]
        if r != 0.0:
            square, first, second = square + r * r, first + r * last, second + r * before_last
            last, before_last = r, last
    if sums.points >= _LEAST_FOR_TWO_LAGS:  # fitting a few points makes their residuals alternate
        first = larger(abs(first), abs(second))
    if square <= 1e-20 * sums.data_square:
        residuals.autocorrelation = residuals.unexplained = 0.0
    elif square < math.inf:
        residuals.autocorrelation, residuals.unexplained = first / square, square / _variation(sums)
    return outcome
