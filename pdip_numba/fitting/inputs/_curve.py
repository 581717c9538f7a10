"""Set up one fit of a curve to data, for `curve_fit` and `fit`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats
from pdip_numba.fitting._single import Data
from pdip_numba.fitting.forms._model import FitModel
from pdip_numba.fitting.inputs import _arguments as read
from pdip_numba.fitting.inputs._data import (
    as_argument,
    check_counts,
    is_array_or_column,
    is_pandas,
    masked_points,
    numbers,
    predictors_of,
)
from pdip_numba.fitting.search._draws import Draws

T = TypeVar("T")
_TRIES = 200  # draws, for a point at which the model is defined


class Curve(NamedTuple):
    model: FitModel
    start: Floats
    data: Data


def read_data(
    xdata: Any,
    ydata: Any,
    sigma: Any,
    check_finite: bool | None,
    nan_policy: Any,
    try_on: Callable[[Any], Any],
    masks_nan: bool = False,
) -> Data:
    """A masked point stays in `x`, and is NaN in `y`. One that `nan_policy` omits is dropped."""
    x, y = as_argument(xdata, try_on), np.asarray(numbers(ydata, "ydata"), float)
    spread = np.asarray(1.0 if sigma is None else numbers(sigma, "sigma"), float)
    if y.size == 0:
        raise ValueError("`ydata` must not be empty!")
    if y.ndim > 1:
        raise ValueError(f"ydata has shape {y.shape}; for a fit to each row use curve_fit_batch")
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
    if spread.size > 1 and spread.shape not in ((y.size,), (y.size, y.size)):
        raise ValueError(f"`sigma` has incorrect shape {spread.shape} for {y.size} points")
    spread = spread.ravel() if spread.size == 1 else spread
    is_plain = type(xdata) is type(ydata) is np.ndarray and not isinstance(sigma, np.ma.MaskedArray)
    if (
        is_plain
        and np.isfinite(x.sum() + y.sum() + spread.sum())
        and (spread.ndim == 2 or spread.all())
    ):
        return Data(y, spread, x)
    masks = [m for part in (xdata, ydata, sigma) if (m := masked_points(part, y.size)) is not None]
    if masks_nan:
        columns = predictors_of(x, y.size) if is_array_or_column(x) else []
        masks += [np.isnan(part) for part in (y, spread, *columns) if part.shape == y.shape]
    is_masked = np.any(masks, axis=0) if masks else np.zeros(y.size, bool)
    return _without_gaps(Data(np.atleast_1d(y), spread, x), is_masked, check_finite, nan_policy)


def _without_gaps(
    data: Data, is_masked: np.ndarray, check_finite: bool | None, nan_policy: Any
) -> Data:
    y, spread, x = data
    columns = [] if nan_policy is None and not is_array_or_column(x) else predictors_of(x, y.size)
    if check_finite or (check_finite is None and nan_policy is None):
        for name, values in (("ydata", y), *(("xdata", column) for column in columns)):
            if not (np.isfinite(values) | is_masked).all():
                raise ValueError(f"{name} must not contain infs or NaNs; see nan_policy")
    elif (
        nan_policy is not None and (gaps := np.isnan([y, *columns]).any(axis=0) & ~is_masked).any()
    ):
        if nan_policy == "raise":
            raise ValueError("The input contains nan values")
        kept = ~gaps
        x, y, is_masked = (
            x[kept] if is_pandas(x) else as_floats(x, "xdata")[..., kept],
            y[kept],
            is_masked[kept],
        )
        spread = spread[np.ix_(*[kept] * spread.ndim)] if spread.size > 1 else spread
    if is_masked.all():
        raise ValueError("every point is masked or has a NaN, so there is nothing to fit")
    used = spread if spread.size == 1 else spread[np.ix_(*[~is_masked] * spread.ndim)]
    if not (np.isfinite(y) | is_masked).all() or np.isnan(used).any():
        raise read.NotFiniteAtStartError("Residuals are not finite: see ydata and sigma.")
    if used.ndim == 1 and not used.all():
        raise read.NotFiniteAtStartError("sigma must not be 0: the residuals are divided by it")
    return Data(np.where(is_masked, np.nan, y), spread, x)


def whitening(covariance: Floats) -> Floats:
    """The matrix that makes errors with this covariance independent."""
    try:
        factor = cholesky(covariance, lower=True)
    except LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
    return np.asarray(solve_triangular(factor, np.eye(len(factor)), lower=True))


def spread_over(values: Any, size: int) -> Any:
    """A model that is one number for all points, as an array."""
    return values + np.zeros(size) if size > 1 and np.size(values) == 1 else values


def _values(f: Callable[..., Any], xdata: Any, size: int, p: Floats) -> Any:
    found = f(xdata, *p)
    if size > 1 and getattr(found, "shape", None) != (size,):
        found = spread_over(found, size)
        if np.shape(found) != (size,):
            raise ValueError(f"f returned shape {np.shape(found)}, but ydata has {size} points")
    return found


def bare_model(f: Callable[..., Any], xdata: Any, size: int) -> tuple[Any, tuple[Any, ...]]:
    """See `FitModel.bare`."""
    return _bare_values, (f, xdata, size)


def _bare_values(p: Floats, f: Callable[..., Any], xdata: Any, size: int) -> Any:
    found = f(xdata, *p)
    return found if getattr(found, "size", 1) > 1 else spread_over(found, size)


def _whitened(function: Callable[..., Any], matrix: Floats, kept: Any, p: Floats) -> Any:
    found = function(p)
    return matrix @ (found if kept is None else found[kept])


def set_up(
    f: Callable[..., Any],
    jac: Any,
    data: Data,
    start: Floats,
    box: tuple[Floats, Floats] | None,
    is_guessed: Any,
    keywords: read.Keywords,
    has_rows: bool,
) -> Curve:
    """If the model is not defined at a start that is not the caller's, another is drawn."""
    y, sigma, x = data
    if keywords.loss.is_poisson:
        check_counts(y, None if sigma.size == 1 and sigma.item() == 1.0 else sigma)
    function = functools.partial(_values, f, x, y.size)
    jacobian = (lambda p: jac(x, *p)) if callable(jac) else jac
    if sigma.ndim == 2:
        kept = np.flatnonzero(~np.isnan(y))
        matrix, picked = whitening(sigma[np.ix_(kept, kept)]), kept if len(kept) < len(y) else None
        function = functools.partial(_whitened, function, matrix, picked)
        jacobian = functools.partial(_whitened, jacobian, matrix, picked) if callable(jac) else jac
        columns = predictors_of(x, y.size) if picked is not None else None
        data = Data(
            matrix @ y[kept], np.ones(1), x if columns is None else [c[kept] for c in columns]
        )

    bare = None if sigma.ndim == 2 else bare_model(f, x, y.size)

    def model_at(point: Floats) -> FitModel:
        inside = read.require_inside(point, box)
        return read.model_of(function, jacobian, inside, keywords, has_rows, "f", data.y, bare)

    return Curve(*first_usable(model_at, start, box, is_guessed, data), data)


def first_usable(
    try_at: Callable[[Floats], T],
    start: Floats,
    box: tuple[Floats, Floats] | None,
    is_guessed: Any,
    data: Data,
) -> tuple[T, Floats]:
    """What `try_at` gives, and where: at the start, or else at a draw of what is not guessed."""
    try:
        return try_at(start), start
    except (ValueError, ArithmeticError):
        n = len(start)
        lower, upper = box or (np.full(n, -np.inf), np.full(n, np.inf))
        drawn = np.flatnonzero(np.logical_not(is_guessed) & (lower < upper)).tolist()
        if not drawn:
            raise
        draws = Draws(
            predictors_of(data.x, data.y.size), data.y, (lower, upper), np.full(n, np.nan)
        )
        for point in draws.table(draws.pool(data.y), start, drawn, _TRIES):
            with contextlib.suppress(ValueError, ArithmeticError):
                return try_at(point), point
        raise
