"""Search for the best fit, when there is no start or the given one has failed.

Each round draws the nonlinear parameters many times, solves for the linear ones, and polishes the
best few draws by variable projection. Later rounds also vary parts of the best fit so far. The
search ends once a fit is well determined and leaves residuals with no pattern, or stops improving.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.fitting.forms._linearity import linear_by_trial
from pdip_numba.fitting.local._attempt import Attempt
from pdip_numba.fitting.local._fitter import Fitter
from pdip_numba.fitting.search._draws import Draws
from pdip_numba.fitting.search._equivalents import aliases, plainest
from pdip_numba.fitting.search._shelter import sheltered

MOST_PARAMETERS = 40
ENOUGH_POINTS = 30  # for a pattern in the residuals to show
NOTABLE_GAIN = 1e-3  # of the cost
_MOST_ROUNDS = 30
_SAMPLE = 2000  # points, on which a formula is searched if there are far more
_LINEARITY_POINTS = 12


class Effort(NamedTuple):
    draws: int  # in each round
    polishes: int
    evaluations: int  # for each of those


_CHEAP, _DEAR = Effort(240, 6, 80), Effort(80, 3, 40)


class Clues(NamedTuple):
    """What a search has to go by, beside the data."""

    predictors: list[Floats]
    guess: Floats  # NaN for a parameter that the caller has not guessed
    keeps_guess: bool = False  # the nonlinear parameters that it has are held during the search
    linear: list[int] | None = None  # if they are known already
    pattern: float | None = None  # the autocorrelation that counts as one, if not the usual


def has_pattern(attempt: Attempt, points: int, limit: float | None = None) -> bool:
    """Whether neighbouring residuals are more alike than chance would make them."""
    return not attempt.autocorrelation <= (limit or 2.5 / math.sqrt(points))


def is_convincing(attempt: Attempt, points: int, limit: float | None = None) -> bool:
    """Whether a search is unlikely to find a better fit."""
    if not (attempt.is_sound and attempt.unexplained < 0.5) or has_pattern(attempt, points, limit):
        return False
    # One parameter may well be 0. With more, a term of the model may be fitting the noise.
    variances = attempt.covariance.diagonal()
    return int((attempt.x * attempt.x < 4.0 * variances).sum()) <= 1


def default_budget(fitter: Fitter, is_guessed: bool) -> int:
    """In calls of the model. A formula's search is limited only by its rounds."""
    return (fitter.n + 1) * (100_000 if fitter.form.is_formula else 300 if is_guessed else 1500)


class Search:
    """`fitter` has no constraints. It holds the data, the bounds and a default start."""

    def __init__(self, fitter: Fitter, clues: Clues, budget: int) -> None:
        self._fitter, self._clues, self._budget = fitter, clues, budget
        self._effort = _CHEAP if fitter.form.is_formula else _DEAR
        self._start = np.clip(fitter.start, fitter.lower, fitter.upper)
        self._y = np.where(fitter.missing(), np.nan, fitter.y)
        self._draws = Draws(clues.predictors, self._y, (fitter.lower, fitter.upper), clues.guess)
        self.evaluations = self.difference_calls = self.jacobians = 0
        self.linear: list[int] = []

    def run(self, first: Attempt | None) -> Floats | None:
        """The best start. `first` is a fit that has been made already, and is to be beaten."""
        fitter = self._fitter
        shelter = (
            sheltered(fitter, self._start) if fitter.needs_python else contextlib.nullcontext()
        )
        with self._on_a_sample() as is_sample, shelter, self._with_bounds_kept():
            pool = self._draws.pool(self._y)
            self._find_linear(pool)
            if first is not None and is_sample:
                first = self._polish(first.x)
            best = self._rounds(pool, first if first and first.cost < math.inf else None)
            if best is None:
                return None
            if best is first:
                return best.x
            x = self._without_alias(best).x
            if self._calls_left() < 20 * fitter.n:
                return x
            return plainest(x, self._nonlinear, self._screen, 1e-22 * fitter.sums.data_square)

    def _rounds(self, pool: Floats, best: Attempt | None) -> Attempt | None:
        count, drawn, draws = self._effort.draws, self._nonlinear, self._draws
        if not drawn:
            return self._best_of(self._start[None].copy(), 1, best)
        idle_rounds = 0
        for round_number in range(_MOST_ROUNDS):
            before = math.inf if best is None else best.cost
            if best is None or round_number == 0:
                table = draws.table(pool, self._start, drawn, count)
                table[0] = self._start
                best = self._best_of(table, self._effort.polishes, best)
            else:
                x = best.x
                pool = draws.pool(self._signal(best), x[drawn])
                polishes = (self._effort.polishes + 1) // 2
                best = self._best_of(draws.variations(pool, x, drawn, count), polishes, best)
                if not self._is_settled(best):
                    best = self._best_of(draws.table(pool, x, drawn, count), polishes, best)
            has_gained = best is not None and best.cost < (1.0 - NOTABLE_GAIN) * before
            idle_rounds = 0 if has_gained else idle_rounds + 1
            if (
                self._is_settled(best)
                or idle_rounds >= self._patience(best)
                or self._calls_left() <= 0
            ):
                break
        return best

    def _is_settled(self, best: Attempt | None) -> bool:
        if best is None:
            return False
        points = self._fitter.sums.points
        can_tell = points >= ENOUGH_POINTS and len(self._draws.axes) == 1
        return best.is_sound and (
            best.unexplained == 0.0
            or (can_tell and is_convincing(best, points, self._clues.pattern))
        )

    def _patience(self, best: Attempt | None) -> int:
        """How many rounds in a row may gain nothing."""
        points, count = self._fitter.sums.points, len(self._nonlinear)
        if best is not None and best.success and not has_pattern(best, points, self._clues.pattern):
            return 1 if is_convincing(best, points, self._clues.pattern) and count < 3 else 2
        return min(2 * count, 10)

    def _best_of(self, table: Floats, polishes: int, best: Attempt | None) -> Attempt | None:
        """Polish the best rows. Rows of much the same cost are taken to be in one basin."""
        calls_each = 1 if self._fitter.form.is_traced else 2 + len(self.linear)
        table = table[: max(1, self._calls_left() // (4 * calls_each))]
        costs, last = self._screen(table), -math.inf
        for k in np.argsort(costs, kind="stable")[: 10 * polishes].tolist():
            cost = costs[k]
            if polishes == 0 or cost == math.inf or self._calls_left() <= 0:
                break
            if cost <= last + 0.01 * abs(last) or (
                best and abs(cost - best.cost) <= 1e-6 * cost and best.success
            ):
                continue
            attempt, last, polishes = self._polish(table[k]), cost, polishes - 1
            if attempt is not None and _is_better(attempt, best):
                best = attempt
                if self._is_settled(best):
                    break
        if best is not None and not best.success and self._calls_left() > 0:
            attempt = self._polish(best.x)
            best = attempt if attempt is not None and _is_better(attempt, best) else best
        return best

    def _without_alias(self, best: Attempt) -> Attempt:
        if len(self._draws.axes) != 1:
            return best
        for _ in self._nonlinear:
            table = aliases(best.x, self._nonlinear, self._draws.axes[0])
            if not 0 < 4 * len(table) < self._calls_left():
                break
            costs = self._screen(table)
            total = best.cost / best.unexplained if best.unexplained > 0.0 else math.inf
            attempt = self._polish(table[costs.argmin()]) if costs.min() < 0.9 * total else None
            rounding = 1e-22 * self._fitter.sums.data_square
            if not (
                attempt and attempt.is_sound and attempt.cost <= best.cost * (1 + 1e-6) + rounding
            ):
                break
            if np.allclose(attempt.x, best.x, rtol=1e-3, atol=0.0):
                break
            best = attempt
        return best

    def _calls_left(self) -> int:
        return self._budget - self.evaluations - self.difference_calls

    def _count(self) -> None:
        sums = self._fitter.sums
        self.evaluations += sums.evaluations
        self.difference_calls += sums.difference_calls
        self.jacobians += sums.jacobians

    def _screen(self, table: Floats) -> Floats:
        costs = self._fitter.screen(table)
        self._count()
        return costs

    def _polish(self, start: Floats) -> Attempt | None:
        fitter = self._fitter
        calls_each = 2 if fitter.form.is_traced or fitter.model.jacobian else 2 + 2 * fitter.n
        most = max(1, min(self._effort.evaluations, self._calls_left() // calls_each))
        try:
            attempt = fitter.run_from(start, most, projects=bool(self.linear and self._nonlinear))
        except Exception:  # a draw may lead far outside the model's domain
            attempt = None
        self._count()
        return attempt if attempt is not None and attempt.cost < math.inf else None

    def _signal(self, best: Attempt) -> Floats:
        """What the best fit leaves unexplained."""
        try:
            residuals = self._fitter.residuals(best.x)
        except Exception:
            return self._y
        return residuals if np.isfinite(residuals).all() else self._y

    def _find_linear(self, pool: Floats) -> None:
        fitter, clues = self._fitter, self._clues
        free = np.flatnonzero(fitter.lower < fitter.upper).tolist()
        linear = fitter.form.linear_parameters(fitter.n) if clues.linear is None else clues.linear
        if linear is None and self._calls_left() > 10 * _LINEARITY_POINTS * fitter.n:
            linear = self._try_for_linear(pool, free)
        self.linear = [j for j in linear or () if j in free]
        for j in free if clues.keeps_guess else ():
            if j not in self.linear and not np.isnan(clues.guess[j]):
                fitter.lower[j] = fitter.upper[j] = clues.guess[j]
        self._nonlinear = [
            j for j in free if j not in self.linear and fitter.lower[j] < fitter.upper[j]
        ]
        fitter.screener.use_linear(self.linear)

    def _try_for_linear(self, pool: Floats, free: list[int]) -> list[int]:
        fitter = self._fitter
        points = self._draws.table(pool, self._start, free, _LINEARITY_POINTS)
        points[0] = self._start

        def values(function: Callable[..., Any], x: Floats) -> Floats:
            self.evaluations += 1
            try:
                found = np.array(function(*fitter.arguments(x)), float).reshape(-1)
                return np.where(np.isnan(self._y), 0.0, found)
            except Exception:
                return np.full(len(self._y), np.nan)

        with sheltered(fitter, self._start) as function:
            return linear_by_trial(
                functools.partial(values, function), points, fitter.lower, fitter.upper
            )

    @contextlib.contextmanager
    def _with_bounds_kept(self) -> Iterator[None]:
        fitter = self._fitter
        bounds = fitter.lower.copy(), fitter.upper.copy()
        try:
            yield
        finally:
            fitter.lower[:], fitter.upper[:] = bounds

    @contextlib.contextmanager
    def _on_a_sample(self) -> Iterator[bool]:
        """Random points alias nothing. The extreme ones are kept, as they may be a narrow peak."""
        fitter, present = self._fitter, np.flatnonzero(np.isfinite(self._y))
        if len(present) <= 2 * _SAMPLE or not fitter.form.is_formula:
            yield False
            return
        heights = abs(self._y[present] - np.median(self._y[present]))
        extreme = present[np.argpartition(heights, -_SAMPLE // 20)[-_SAMPLE // 20 :]]
        kept = np.append(np.random.default_rng(0).choice(present, _SAMPLE, replace=False), extreme)
        whole = fitter.y.copy()
        try:
            fitter.y[:] = np.nan
            fitter.y[kept] = whole[kept]
            yield True
        finally:
            fitter.y[:] = whole


def _is_better(attempt: Attempt, best: Attempt | None) -> bool:
    """Of two with the same cost, one that is sound; or else the earlier."""
    if best is None:
        return True
    margin = 1e-6 * abs(best.cost)
    if (attempt.is_sound, attempt.success) > (best.is_sound, best.success):
        return attempt.cost <= best.cost + margin
    return attempt.cost < best.cost - margin
