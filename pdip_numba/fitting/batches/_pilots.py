"""Fit a few rows of a batch with a search, so that the other rows need none.

The pilots are spread evenly over the batch. Their solutions become the starts from which each row
picks its best, and their residuals show what a good fit of this batch looks like.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.fitting.local._fitter import Fitter
from pdip_numba.fitting.search._recovery import Outcome, leaves_doubt, outcome_of, search_and_refit
from pdip_numba.fitting.search._search import NOTABLE_GAIN, Clues, is_convincing

_PILOTS = 8  # at first; their number doubles while new starts keep turning up
_MOST_PILOTS = 64
_TRUSTED = 2  # pilots that a search could not better, after which a good fit is believed
_FIRST_TRY = 200  # evaluations
_UNUSUAL = 5.0  # times the pilots' cost


class Experience(NamedTuple):
    """What the pilots have shown. The default is for a batch that has its own starts."""

    starts: Floats | None = None  # None if the default start serves
    linear: list[int] | None = None
    pattern: float = math.inf  # a sound fit is in doubt if its autocorrelation is above this,
    cost: float = math.inf  # or if its cost and its unexplained share are both above these
    unexplained: float = math.inf


def chance_pattern(points: int) -> float:
    """The autocorrelation that mere noise has in few rows of a batch."""
    return min(3.7 / math.sqrt(points), 0.6)


def _rows(count: int) -> list[int]:
    """Ever finer, and so that a regular pattern in the rows does not hide from them."""
    shares = np.arange(1, 1 + _MOST_PILOTS) * 0.6180339887498949 % 1.0
    return (
        list(range(count))
        if count <= _PILOTS
        else list(dict.fromkeys((shares * count).astype(int).tolist()))
    )


def _fit_pilot(
    fitter: Fitter, clues: Clues, has_starts: bool, is_trusted: bool
) -> tuple[Outcome, Outcome]:
    """The fit as any row would get it, and the best that there is."""
    most = min(_FIRST_TRY, fitter.goal.most_evaluations or _FIRST_TRY)
    attempt = fitter.run() if has_starts else fitter.try_from(fitter.start.copy(), most)
    first = outcome_of(fitter, attempt)
    is_plausible = is_trusted and is_convincing(attempt, fitter.sums.points)
    if is_plausible or not leaves_doubt(fitter, attempt, len(clues.predictors)):
        return first, first
    return first, search_and_refit(fitter, first, clues)


def fly_pilots(fitter: Fitter, count: int, load: Callable[[int], list[Floats]]) -> Experience:
    """`load` puts a row into the fitter, and returns its predictors. The fitter is left changed."""
    starts: list[Floats] = []
    seen: list[tuple[float, float, float]] = []
    linear, wanted = None, _PILOTS
    for number, row in enumerate(_rows(count)):
        if number >= wanted:
            break
        clues = Clues(load(row), np.full(fitter.n, np.nan), linear=linear)
        try:
            first, found = _fit_pilot(
                fitter, clues, bool(starts), len(seen) - len(starts) >= _TRUSTED
            )
        except Exception:  # the row will raise again in its turn, and report it
            continue
        before, attempt, linear = first.attempt, found.attempt, found.linear or linear
        if not (attempt.is_sound and attempt.unexplained < 0.9):  # a row of noise teaches nothing
            wanted = min(wanted + 1, max(wanted, 3 * _PILOTS))
            continue
        seen.append((attempt.autocorrelation, attempt.cost, attempt.unexplained))
        is_new = not before.is_sound or attempt.cost < (1.0 - NOTABLE_GAIN) * before.cost
        if is_new or (not starts and before.evaluations > _FIRST_TRY // 8):
            starts.append(attempt.x.copy())
            wanted = max(wanted, 2 * number + 2)
            linear = linear or fitter.form.linear_parameters(fitter.n)
            fitter.screener.use_starts(np.array(starts), linear or [])
    if not seen:
        return Experience(None, linear, chance_pattern(len(fitter.y)))
    patterns, costs, shares = np.transpose(seen)
    return Experience(
        np.array(starts) if starts else None,
        linear or fitter.form.linear_parameters(fitter.n),
        max(chance_pattern(len(fitter.y)), 1.1 * float(np.quantile(patterns, 0.75))),
        _UNUSUAL * float(costs.max()),
        min(_UNUSUAL * float(np.median(shares)), 0.5),
    )
