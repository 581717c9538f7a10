"""One fit, from the choice of its form to its checked result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdip_numba.derivatives._plan._agreement import MISMATCH, STALLED_ON_CALL, warn_of_mismatch
from pdip_numba.fitting._checking import RealValues, real_values, trace_holds
from pdip_numba.fitting.forms._choice import close_fitter, open_fitter
from pdip_numba.fitting.forms._model import FitModel
from pdip_numba.fitting.inputs._data import order_of, predictors_of
from pdip_numba.fitting.inputs._limits import Limits
from pdip_numba.fitting.local._fitter import Fitter, Goal, Observer
from pdip_numba.fitting.search._recovery import (
    Outcome,
    has_degenerated,
    leave_saddle,
    leaves_doubt,
    outcome_of,
    search_and_refit,
)
from pdip_numba.fitting.search._search import MOST_PARAMETERS, Clues
from pdip_numba.ipm._state import Workspace
from pdip_numba.result import Result
from pdip_numba.solving._engine import BROKEN

_FIRST_TRY = 50  # evaluations from the default start, for each parameter, before a search


class Data(NamedTuple):
    """What a model is fitted to. The default is for residuals that are to be made 0."""

    y: Any = 0.0  # NaN marks a missing point
    sigma: Any = 1.0
    x: Any = None


def first_try(
    fitter: Fitter, x: Any, is_guessed: bool, observer: Observer | None, size: int = 0
) -> tuple[Outcome, bool]:
    """The fit from the fitter's start, and whether it needs no search.

    If a `size` is given, `x` covers only so many of the fitter's points, and the rest are missing.
    """
    if is_guessed:
        fitter.choose_to_judge(False)
        first = outcome_of(fitter, fitter.run(observer))
        return first, not has_degenerated(fitter, first.attempt, x is not None)
    predictors, most = predictors_of(x, size or len(fitter.y)), fitter.goal.most_evaluations
    if (order := order_of(predictors)) is not None:
        order = np.append(order, np.arange(len(order), len(fitter.y)))
    fitter.choose_to_judge(True, order)
    if (
        fitter.m == 0
        and fitter.n <= MOST_PARAMETERS
        and (most or np.inf) > 4 * _FIRST_TRY * fitter.n
    ):
        most = _FIRST_TRY * fitter.n
    start = fitter.start.copy()
    attempt = (
        fitter.run_from(start, most, observer=observer)
        if observer
        else fitter.try_from(start, most)
    )
    first = outcome_of(fitter, attempt)
    return first, not leaves_doubt(fitter, first.attempt, len(predictors))


class SingleFit:
    """Fits `model` to `data` within `limits`. Use it in a ``with``; `fitter` ends with that.

    `is_guessed` tells whether the start is the caller's: for all the parameters, or for each.
    """

    def __init__(
        self,
        model: FitModel,
        limits: Limits,
        goal: Goal,
        data: Data,
        is_guessed: bool | np.ndarray = True,
        observer: Callable[[Fitter, Workspace], None] | None = None,
    ) -> None:
        self.model, self.labels, self.goal = model, limits.labels, goal
        self._data, self._is_guessed, self._observer = data, is_guessed, observer
        with np.errstate(all="ignore"):  # a trial point may overflow; the step is then shortened
            self._run(open_fitter(model, limits.problem, goal))
            is_denied, traced = self._is_denied(), self.fitter.form.traced
            if traced is not None and traced.may_explain(
                not self.success and self.result.status in BROKEN, is_denied
            ):
                self._run(open_fitter(model, limits.problem, goal, reuse=False))
                is_denied = self._is_denied()
            if is_denied or (self.success and not limits.holds_at(self.x)):
                warn_of_mismatch()
                limits = limits.untraced() if limits.untraced else limits
                self._run(open_fitter(model, limits.problem, goal, MISMATCH))
            elif (
                traced is not None and traced.structure.calls_out and self.attempt.status in BROKEN
            ):
                self._run(open_fitter(model, limits.problem, goal, STALLED_ON_CALL))

    def _is_denied(self) -> bool:
        if (traced := self.fitter.form.traced) is None:
            return False
        calls_hold = self.success and traced.structure.routines_hold.get("constraints")
        if calls_hold and not calls_hold(np.concatenate([self.x, traced.data])):
            return True
        return not trace_holds(self.fitter, self.attempt, self.real)

    def __enter__(self) -> "SingleFit":
        return self

    def __exit__(self, *exception: Any) -> None:
        close_fitter(self.fitter)
        del self.fitter

    def _run(self, fitter: Fitter) -> None:
        self.fitter, self.origin, watch = fitter, fitter.form.origin, self._observer
        self.start, self.jumps = fitter.start.copy(), fitter.form.jumps
        fitter.y[:], fitter.sigma[:] = self._data.y, self._data.sigma
        observer = None if watch is None else functools.partial(watch, fitter)
        find = self._from_given_start if self._is_guessed is True else self._from_no_start
        self.attempt, self.nfev, self.njev, self.is_from_search, _ = find(fitter, observer)
        self.x, self.success = self.attempt.x.copy(), self.attempt.success
        self.real: RealValues = real_values(fitter, self.x)

    def _from_given_start(self, fitter: Fitter, observer: Observer | None) -> Outcome:
        first, is_final = first_try(fitter, self._data.x, True, observer)
        if fitter.n > MOST_PARAMETERS:
            return leave_saddle(fitter, first, observer)
        if is_final:
            return first
        predictors = predictors_of(self._data.x, len(fitter.y))
        fitter.choose_to_judge(False, order_of(predictors))
        return search_and_refit(fitter, first, Clues(predictors, self.start), observer)

    def _from_no_start(self, fitter: Fitter, observer: Observer | None) -> Outcome:
        first, is_final = first_try(fitter, self._data.x, False, observer)
        if is_final:
            return first
        clues = Clues(
            predictors_of(self._data.x, len(fitter.y)),
            np.where(self._is_guessed, self.start, np.nan),
        )
        if not np.any(self._is_guessed):
            return search_and_refit(fitter, first, clues, observer)._replace(is_from_search=False)
        found = search_and_refit(fitter, first, clues._replace(keeps_guess=True), observer)
        found = found._replace(is_from_search=False)  # it has not left the guess yet
        is_lost = not found.attempt.is_sound and has_degenerated(fitter, found.attempt, True)
        return search_and_refit(fitter, found, clues, observer) if is_lost else found

    @property
    def result(self) -> Result:
        return Result(self.attempt.output, self.labels, None)

    def jacobian(self) -> Any:
        """Of the residuals, at `x`."""
        with np.errstate(all="ignore"):
            return self.fitter.evaluator.jacobian(self.x)
