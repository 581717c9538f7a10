"""Profile-likelihood intervals: how far a parameter can go, with the others fitted anew each time,
before the cost rises by a given amount."""

import math

import numpy as np
from scipy.optimize import brentq

from pdip_numba._native import Floats
from pdip_numba.fitting.local._fitter import Fitter

_MOST_STEPS = 60
_MOST_EVALUATIONS = 500  # for each fit along the way
_TOWARDS_ZERO = 25  # steps, after which a parameter of unknown size may change its sign


class Profile:
    """Of parameter j. The fitter holds the data and the bounds, and `x` is its solution."""

    def __init__(
        self, fitter: Fitter, x: Floats, cost: float, covariance: Floats, j: int, rise: float
    ) -> None:
        self._fitter, self._j, self._x, self._cost, self._rise = fitter, j, x, cost, rise
        self._error = math.sqrt(covariance[j, j])
        # How the others follow this one, to first order.
        self._tangent = np.nan_to_num(
            covariance[j] / covariance[j, j], nan=0.0, posinf=0.0, neginf=0.0
        )
        self._solved = {float(x[j]): x}
        self._heights = {float(x[j]): 0.0}
        self._is_beyond_precision = False  # parameters have run so far that rounding is all
        self.least_cost = cost  # lower than `cost` if the solution was only a local one

    def _fit_from(self, start: Floats, value: float) -> tuple[float, Floats]:
        fitter, j = self._fitter, self._j
        bounds = fitter.lower[j], fitter.upper[j]
        fitter.lower[j] = fitter.upper[j] = value
        try:
            attempt = fitter.run_from(np.clip(start, fitter.lower, fitter.upper), _MOST_EVALUATIONS)
        except (ValueError, ArithmeticError):  # outside the model's domain
            return math.inf, start
        finally:
            fitter.lower[j], fitter.upper[j] = bounds
        rounding = fitter.fit.region.rounding * math.sqrt(2.0 * abs(self._cost))
        if rounding > 0.01 * self._rise > 1e-16 * fitter.sums.data_square:
            self._is_beyond_precision = True
            return self._cost, start
        return attempt.cost, attempt.x

    def _height(self, value: float) -> float:
        """The root of the rise of the cost, which is nearly linear, and is 1 at the end."""
        if value not in self._heights:
            nearest = min(self._solved, key=lambda known: abs(known - value))
            start = self._solved[nearest]
            predicted = start + (value - nearest) * self._tangent
            cost, x = min(
                (self._fit_from(s, value) for s in (predicted, start)), key=lambda found: found[0]
            )
            self.least_cost = min(self.least_cost, cost)
            self._heights[value] = math.sqrt(max(cost - self._cost, 0.0) / self._rise)
            if self._heights[value] < 2.0:
                self._solved[value] = x
        return self._heights[value]

    def end(self, sign: float) -> float:
        """Of the interval. It is the bound, or infinite, if the cost never rises enough."""
        inside = centre = float(self._x[self._j])
        limit = float((self._fitter.upper if sign > 0 else self._fitter.lower)[self._j])
        if not self._rise > 0.0 or self._error == 0.0:
            return centre
        is_sized, self._is_beyond_precision = self._error < math.inf, False
        step = self._error if is_sized else abs(centre) or 1.0
        for count in range(_MOST_STEPS):
            value = inside + sign * step
            if (
                value * inside <= 0.0
                and inside != 0.0
                and count < (1 if is_sized else _TOWARDS_ZERO)
            ):
                value = 0.25 * inside  # a time constant, say, means something else beyond 0
            value = min(value, limit) if sign > 0 else max(value, limit)
            if value == inside:
                return inside
            if self._height(value) >= 1.0:
                end = self._crossing(inside, value)
                return 0.0 if abs(end) < 1e-12 * abs(centre) else end
            if self._is_beyond_precision:
                break
            gain, moved = self._height(value) - self._height(inside), abs(value - inside)
            step = (
                moved * min(1.2 * (1.0 - self._height(value)) / gain + 0.1, 3.0)
                if gain > 0.0
                else 3.0 * moved
            )
            inside = value
        return limit

    def _crossing(self, inside: float, outside: float) -> float:
        """Where the model's domain ends first, this is that edge."""
        width = abs(outside - inside)
        return float(
            brentq(
                lambda value: min(self._height(value), 3.0) - 1.0,
                inside,
                outside,
                xtol=1e-7 * width,
                disp=False,
            )
        )
