"""`FitResult`: what `fit` returns."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import OptimizeWarning

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats
from pdip_numba.fitting._single import Data, SingleFit
from pdip_numba.fitting.forms._choice import close_fitter, open_fitter
from pdip_numba.fitting.inputs._curve import Curve, spread_over
from pdip_numba.fitting.inputs._data import as_argument, is_pandas, predictors_of
from pdip_numba.fitting.inputs._limits import box_limits
from pdip_numba.fitting.local._fitter import Goal
from pdip_numba.fitting.reports._plot import plot_fit
from pdip_numba.fitting.reports._profile import Profile
from pdip_numba.fitting.reports._text import report

_BAND_STEP = 1e-3  # standard errors, for the curve's slopes


class Setting(NamedTuple):
    """What was fitted to what."""

    function: Callable[..., Any]  # of x and the free parameters
    data: Data
    curve: Curve  # the same, with correlated errors made independent
    box: tuple[Floats, Floats] | None
    goal: Goal
    has_sigma: bool
    x: Any  # these two are as the caller gave them
    y: Any


class FitResult:
    """The outcome of `fit`. Print it for a report.

    Attributes
    ----------
    names
        Of all the parameters, in the function's order.
    values, errors
        Dicts by name. A standard error is 0 if the parameter is fixed, infinite if the data do not
        determine it, and NaN if the fit failed.
    covariance, correlation
        Matrices in the order of `names`.
    success, message, nfev, derivatives
        How the fit ended, its evaluations, and where its derivatives came from.
    fixed, at_bound
        The names of the parameters that were held, and of those that ended on a bound.
    residuals
        ``y - f(x)`` for each point, and NaN for one that was left out.
    points, degrees_of_freedom
        The points that were used, and those less the free parameters.
    chi_square, reduced_chi_square
        The sum of squares of the residuals over `sigma`; for counts, the deviance.
    p_value
        The chance of so large a `chi_square`. NaN unless the errors of `y` are known.
    r_squared, aic, bic
        The share of the variance explained, and Akaike's and Schwarz's criteria.
    """

    def __init__(
        self,
        names: list[str],
        fixed: dict[str, Any],
        found: SingleFit,
        message: str,
        setting: Setting,
        title: str,
    ) -> None:
        self.names, self.fixed, self.title = (
            tuple(names),
            tuple(n for n in names if n in fixed),
            title,
        )
        self.success, self.message = found.success, message
        self.nfev, self.derivatives = found.nfev, found.origin
        self._free = [name for name in names if name not in fixed]
        self._x, self._cost, self._covariance = (
            found.x,
            found.real.cost,
            found.attempt.covariance.copy(),
        )
        self._is_counts = found.model.loss.is_poisson
        self._is_absolute = setting.goal.covariance == "absolute"
        self._setting = setting._replace(x=_axis(setting.x), y=getattr(setting.y, "name", None))
        if is_pandas(setting.data.x):  # arrays have been copied already
            self._setting = self._setting._replace(
                data=setting.data._replace(x=setting.data.x.copy())
            )
        values = fixed | dict(zip(self._free, found.x.tolist()))
        self.values: dict[str, float] = {name: values[name] for name in names}
        places = [names.index(name) for name in self._free]
        self.covariance = np.zeros((len(names), len(names)))
        self.covariance[np.ix_(places, places)] = self._covariance
        self.errors: dict[str, float] = dict(
            zip(names, np.sqrt(self.covariance.diagonal()).tolist())
        )
        is_on_bound = (
            np.zeros(len(places), bool) if setting.box is None else _is_on_bound(found, setting.box)
        )
        self.at_bound = tuple(name for name, flag in zip(self._free, is_on_bound) if flag)
        self._judge()

    def _judge(self) -> None:
        y, sigma, x = self._setting.data
        self.residuals = y - self._curve(x, self._x)
        is_used, count = ~np.isnan(y), len(self._free)
        self.points = int(is_used.sum())
        self.degrees_of_freedom = freedom = self.points - count
        self.chi_square = square = max(2.0 * self._cost, 0.0)
        self.reduced_chi_square = square / freedom if freedom > 0 else math.nan
        self.p_value = (
            float(special.chdtrc(freedom, square))
            if self._is_absolute and freedom > 0
            else math.nan
        )
        weights = np.broadcast_to(
            1.0 / (sigma.diagonal() if sigma.ndim == 2 else sigma**2), y.shape
        )[is_used]
        total = float(weights @ (y[is_used] - np.average(y[is_used], weights=weights)) ** 2)
        self.r_squared = (
            1.0 - float(weights @ self.residuals[is_used] ** 2) / total if total > 0.0 else math.nan
        )
        # Minus twice the log-likelihood, but for a term that no model changes.
        misfit = (
            square
            if self._is_absolute
            else self.points * math.log(square / self.points)
            if square > 0.0
            else -math.inf
        )
        self.aic, self.bic = misfit + 2.0 * count, misfit + count * math.log(self.points)

    @property
    def correlation(self) -> Floats:
        """NaN for a parameter that is fixed, or not determined."""
        errors = np.sqrt(self.covariance.diagonal())
        with np.errstate(all="ignore"):
            return np.asarray(self.covariance / errors / errors[:, None])

    def _curve(self, x: Any, p: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self._setting.function(x, *p)
        size = len(self._setting.data.y) if x is self._setting.data.x else np.size(x)
        return np.array(as_floats(spread_over(values, size), "what f returns"))

    def _argument(self, x: Any) -> Any:
        if x is None:
            return self._setting.data.x
        unit = getattr(self._setting.x[0], "dtype", np.dtype(float))
        if unit.kind in "Mm" and isinstance(self._setting.data.x, np.ndarray):
            is_dates = np.asarray(x).dtype.kind in "MmOU"  # which must count in the data's unit
            x = np.asarray(x.values if is_pandas(x) else x).astype(unit) if is_dates else x
        return as_argument(x, lambda x: self._setting.function(x, *self._x))

    def predict(self, x: Any = None) -> Floats:
        """The fitted curve at `x`, or at the data's."""
        return self._curve(self._argument(x), self._x)

    def _quantile(self, level: float) -> float:
        """In standard errors: Student's if the errors of `y` were estimated, or else the normal."""
        if not 0.0 < level < 1.0:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        if not self.success:
            raise ValueError(f"the fit failed, so it has no intervals: {self.message}")
        if self._is_absolute:
            return float(special.ndtri(0.5 + 0.5 * level))
        freedom = self.degrees_of_freedom
        return float(special.stdtrit(freedom, 0.5 + 0.5 * level)) if freedom > 0 else math.inf

    def band(self, x: Any = None, level: float = 0.95) -> tuple[Floats, Floats]:
        """The confidence interval of the curve at each `x`, by the delta method.

        It is infinite if the data do not determine every parameter.
        """
        quantile, x = self._quantile(level), self._argument(x)
        centre, errors = self._curve(x, self._x), np.sqrt(self._covariance.diagonal())
        if not np.isfinite(errors).all():
            return centre - np.inf, centre + np.inf
        units, square = np.where(errors > 0.0, errors, 1.0), np.zeros_like(centre)
        variances, directions = np.linalg.eigh(self._covariance / units / units[:, None])
        lower, upper = self._setting.box or (-np.inf, np.inf)
        for move in _BAND_STEP * units * (directions * np.sqrt(variances.clip(0.0))).T:
            ends = [self._x + side * move for side in (1.0, -1.0)]
            inside = [p for p in ends if ((lower <= p) & (p <= upper)).all()] or ends
            values = [self._curve(x, p) for p in inside] + [centre]
            square += ((values[0] - values[1]) / (len(inside) * _BAND_STEP)) ** 2
        return centre - quantile * np.sqrt(square), centre + quantile * np.sqrt(square)

    def intervals(
        self, level: float = 0.95, names: Iterable[str] | None = None
    ) -> dict[str, tuple[float, float]]:
        """The profile-likelihood interval of each parameter, or of those in `names`.

        At its ends, with the other parameters fitted anew, `chi_square` has risen by the square of
        the normal quantile; or, if the errors of `y` were estimated, by that of Student's times
        `reduced_chi_square`. An end that is never reached is the bound, or infinite.
        """
        quantile = self._quantile(level)
        wanted = self.names if names is None else [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in wanted if name not in self.names]:
            raise ValueError(
                f"there is no parameter {unknown[0]!r}; they are {', '.join(self.names)}"
            )
        found = {name: (self.values[name],) * 2 for name in wanted}
        if quantile == math.inf:
            return found | {name: (-math.inf, math.inf) for name in wanted if name in self._free}
        rise = 0.5 * quantile**2 * (1.0 if self._is_absolute else self.reduced_chi_square)
        setting, least = self._setting, self._cost
        model = dataclasses.replace(setting.curve.model, trace=self.derivatives == "traced")
        goal = setting.goal._replace(covariance=None, most_evaluations=None)
        with np.errstate(all="ignore"):
            fitter = open_fitter(model, box_limits(self._x, setting.box).problem, goal)
            fitter.y[:], fitter.sigma[:] = setting.curve.data[:2]
            for name in (name for name in wanted if name in self._free):
                profile = Profile(
                    fitter, self._x, self._cost, self._covariance, self._free.index(name), rise
                )
                found[name], least = (
                    (profile.end(-1.0), profile.end(1.0)),
                    min(least, profile.least_cost),
                )
            close_fitter(fitter)
        if least < self._cost - 0.01 * rise - 1e-20 * np.nansum(setting.curve.data.y**2):
            text = "A profile found a better fit, so this one is only a local minimum."
            warnings.warn(f"{text} Fit again with no start.", OptimizeWarning, stacklevel=2)
        return found

    def plot(self, path: str | os.PathLike[str] | None = None, level: float = 0.95) -> Any:
        """Draw the data, the curve, its confidence band and the residuals. Returns the figure.

        It is saved to `path` if one is given. This needs matplotlib, from the extra ``plot``.
        """
        (y, sigma, x), (shown, x_name) = self._setting.data, self._setting.x
        errors = None
        if self._is_counts:
            errors = np.sqrt(np.maximum(y - self.residuals, 0.0))
        elif self._setting.has_sigma:
            errors = np.broadcast_to(
                np.sqrt(sigma.diagonal()) if sigma.ndim == 2 else abs(sigma), y.shape
            )
            errors = errors * (1.0 if self._is_absolute else math.sqrt(self.reduced_chi_square))
        predictors = predictors_of(x, len(y))
        along = predictors[0] if len(predictors) == 1 else None
        labels = (x_name or "x", self._setting.y or "y")
        return plot_fit(self, along, shown, y, errors, self._is_counts, labels, level, path)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.values.items())
        return f"<FitResult: {values}{'' if self.success else '; failed'}>"

    def __str__(self) -> str:
        return report(self, self._is_counts, self._setting.has_sigma)


def _axis(x: Any) -> tuple[Any, Any]:
    """The dates, if `x` holds any, and its name."""
    has_dates = getattr(getattr(x, "dtype", None), "kind", "") in ("M", "m") and np.ndim(x) == 1
    return np.array(x.values if is_pandas(x) else x) if has_dates else None, getattr(
        x, "name", None
    )


def _is_on_bound(found: SingleFit, box: tuple[Floats, Floats]) -> np.ndarray:
    return np.asarray(
        (found.result.z != 0.0) & found.success | (found.x == box[0]) | (found.x == box[1])
    )
