"""Decide whether a first fit calls for a search, and which of the two fits to keep."""

import math
from typing import NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.fitting.local._attempt import Attempt
from pdip_numba.fitting.local._covariance import Finding
from pdip_numba.fitting.local._fitter import UNLIMITED, Fitter, Observer
from pdip_numba.fitting.search._search import (
    ENOUGH_POINTS,
    MOST_PARAMETERS,
    NOTABLE_GAIN,
    Clues,
    Search,
    default_budget,
    has_pattern,
    is_convincing,
)
from pdip_numba.ipm._codes import Cause, Status
from pdip_numba.ipm.trust_region._stopping import Test

_RESERVE = 0.2  # of the evaluations that are left, for the fit from the start that a search finds
_GROWTH = 100.0  # beside its start, at which a parameter that is not determined has run off
_VANISHED = 0.1  # of its start
_MISSED, _CLEAR_PATTERN = 0.3, 0.6  # an unexplained share, and an autocorrelation
_NUDGE = 0.01
_HOPELESS = (Status.STOPPED, Status.NOT_RUN, Status.TIME_LIMIT)


class Outcome(NamedTuple):
    attempt: Attempt
    evaluations: int  # of all the attempts, as the goal counts them
    jacobians: int
    is_from_search: bool = False
    linear: list[int] | None = None  # the parameters that a search found to be so


def outcome_of(fitter: Fitter, attempt: Attempt) -> Outcome:
    differences = attempt.difference_calls if fitter.goal.counts_differences else 0
    return Outcome(attempt, attempt.evaluations + differences, attempt.jacobians)


def runaways(attempt: Attempt, start: Floats) -> np.ndarray:
    """A flag for each parameter that is not determined, and is on its way to infinity."""
    has_grown = abs(attempt.x) > _GROWTH * np.where(start == 0.0, 1.0, abs(start))
    if attempt.test == Test.DRIFT:
        has_grown |= (attempt.findings == Finding.RUNAWAY) & (abs(attempt.x) > abs(start))
    return np.asarray((attempt.findings != 0.0) & has_grown)


def lost_parameters(fitter: Fitter, attempt: Attempt) -> np.ndarray:
    """A flag for each that has no effect or has run off, unless nothing is left to explain."""
    if attempt.is_sound or attempt.cost <= 1e-16 * min(fitter.fit.region.first_cost, 1.0):
        return np.zeros(fitter.n, bool)
    return np.asarray((attempt.findings == Finding.NO_EFFECT) | runaways(attempt, fitter.start))


def _has_lost_a_term(fitter: Fitter, first: Attempt) -> bool:
    """Whether an amplitude has vanished or changed its sign, and the fit misses the data.

    At 0 the rest of its term has no effect, so such a fit has kept nothing of the start's basin.
    """
    pairs = enumerate(zip(first.x.tolist(), fitter.start.tolist()))
    shrunk = [j for j, (value, guess) in pairs if value * guess < _VANISHED * guess * guess]
    if not shrunk or (found := fitter.judgement()).unexplained < _MISSED:
        return False
    return found.autocorrelation > _CLEAR_PATTERN and any(
        fitter.lower[j] <= 0.0 <= fitter.upper[j] and fitter.is_amplitude(first.x, j)
        for j in shrunk
    )


def has_degenerated(fitter: Fitter, first: Attempt, is_curve: bool) -> bool:
    """Whether a fit from a given start has failed in a way that another start might mend."""
    if first.is_sound:
        return is_curve and _has_lost_a_term(fitter, first)
    if first.unexplained == 0.0:
        return False
    if not first.success:
        return True
    points = fitter.sums.points
    if not is_curve:  # residuals of any kind may well leave some variables free
        return bool(lost_parameters(fitter, first).any())
    return fitter.form.is_formula or points < ENOUGH_POINTS or has_pattern(first, points)


def leaves_doubt(fitter: Fitter, first: Attempt, predictors: int) -> bool:
    """Whether a fit from the default start may not be the best."""
    if not first.is_sound:
        return first.unexplained != 0.0 or not first.success
    linear = fitter.form.linear_parameters(fitter.n) if fitter.model.loss.is_linear else None
    if first.unexplained == 0.0 or (linear is not None and len(linear) == fitter.n):
        return False
    points = fitter.sums.points
    return not (points >= ENOUGH_POINTS and predictors == 1 and is_convincing(first, points))


def leave_saddle(fitter: Fitter, first: Outcome, observer: Observer | None) -> Outcome:
    """For a fit too large to search: nudge variables that have no slope, as in ``x * y`` at 0."""
    attempt, sums = first.attempt, fitter.sums
    is_flat = (sums.normal[sums.diagonal] == 0.0) & (fitter.lower < fitter.upper)
    left = (fitter.goal.most_evaluations or UNLIMITED) - first.evaluations
    if not (attempt.success and attempt.cost > 0.0 and is_flat.any() and left > 0):
        return first
    nudge = (
        _NUDGE * np.random.default_rng(0).normal(size=fitter.n) * np.maximum(abs(attempt.x), 1.0)
    )
    last = outcome_of(fitter, fitter.run_from(attempt.x + nudge * is_flat, left, observer=observer))
    is_better = last.attempt.success and last.attempt.cost < (1.0 - NOTABLE_GAIN) * attempt.cost
    return Outcome(
        last.attempt if is_better else attempt,
        first.evaluations + last.evaluations,
        first.jacobians + last.jacobians,
    )


def search_and_refit(
    fitter: Fitter, first: Outcome, clues: Clues, observer: Observer | None = None
) -> Outcome:
    """The better of `first` and the fit that a search leads to."""
    attempt, goal = first.attempt, fitter.goal
    left = (goal.most_evaluations or UNLIMITED) - first.evaluations
    is_hopeless = attempt.status in _HOPELESS or (
        attempt.cause == Cause.NOISE and not attempt.success
    )
    if (
        is_hopeless
        or fitter.n > MOST_PARAMETERS
        or left < 10 * fitter.n
        or np.isinf(fitter.y).any()
    ):
        return first
    is_guessed = not np.isnan(clues.guess).any()
    budget = min(default_budget(fitter, is_guessed), int((1.0 - _RESERVE) * left))
    free = fitter.without_constraints()
    judges_all, free.fit.judges_all = free.fit.judges_all, True
    try:
        search = Search(free, clues, budget)
        start = search.run(attempt if free is fitter and not clues.keeps_guess else None)
    finally:
        free.fit.judges_all = judges_all
    spent = search.evaluations + search.difference_calls * goal.counts_differences
    kept = Outcome(
        attempt, first.evaluations + spent, first.jacobians + search.jacobians, False, search.linear
    )
    is_same = start is not None and attempt.success and np.array_equal(start, attempt.x)
    if start is None or is_same or spent >= left:
        return kept
    last = outcome_of(fitter, fitter.run_from(start, left - spent, observer=observer))
    margin = NOTABLE_GAIN if is_guessed else 1e-9
    is_better = _is_better(last.attempt, attempt, margin)
    is_better |= clues.keeps_guess and last.attempt.is_sound
    return Outcome(
        last.attempt if is_better else attempt,
        kept.evaluations + last.evaluations,
        kept.jacobians + last.jacobians,
        is_better,
        search.linear,
    )


def _is_better(last: Attempt, first: Attempt, margin: float) -> bool:
    if last.status == Status.STOPPED:
        return True
    slack = margin * abs(first.cost) if first.cost < math.inf else 0.0
    if first.success and not last.success:  # a far better failure shows that it is not the best fit
        return last.cost < 0.5 * first.cost
    if last.success and not first.success:
        return (
            last.is_sound
            or last.cost <= first.cost + slack
            or first.status != Status.ITERATION_LIMIT
        )
    if last.is_sound and not first.is_sound:
        return last.cost <= first.cost + slack
    return last.cost < first.cost - slack
