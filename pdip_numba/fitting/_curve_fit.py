"""`curve_fit`, with the signature and the results of `scipy.optimize.curve_fit`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError, cholesky, qr, solve_triangular
from scipy.optimize import OptimizeWarning

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats, is_sparse
from pdip_numba.fitting import _fit_arguments as read
from pdip_numba.fitting._fitter import Goal
from pdip_numba.fitting._least_squares import Watcher, describe
from pdip_numba.fitting._losses import Loss
from pdip_numba.fitting._single import SingleFit

# These are of the methods that SciPy would call, and have no counterpart here.
_WITHOUT_EFFECT = ("factor", "workers")


class Keywords(NamedTuple):
    """Those that SciPy passes on to `least_squares` or to `leastsq`."""

    goal: Goal
    loss: Loss
    differences: tuple[Any, Any]
    trace: bool


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    **kwargs: Any,
) -> Any:
    """Fit ``ydata = f(xdata, *p)``, given as for `scipy.optimize.curve_fit`.

    Returns `popt` and `pcov`, or raises `RuntimeError` if no minimum is found. Where the data do
    not determine the parameters, `pcov` is infinite and an `OptimizeWarning` says so.

    `constraints` are on `p`, as for `minimize`; `pcov` allows for those that are active, but as in
    SciPy not for bounds. Other keywords are those of `least_squares`, and `maxfev`.
    """
    start, box = read_start_and_box(f, p0, bounds)
    n, watcher = len(start), Watcher(kwargs.pop("callback", None), kwargs.pop("verbose", 0))
    if kwargs.pop("col_deriv", False) and callable(jac):
        jac = _transposed(jac)
    keywords = read_keywords(kwargs, n, absolute_sigma)
    if kwargs:
        raise TypeError(f"curve_fit got an unexpected keyword argument {next(iter(kwargs))!r}")
    if method is not None:
        read.check_method(method, box is not None, keywords.loss)
    is_minpack = method == "lm" or (method is None and box is None)
    xdata, y, spread = _read_data(xdata, ydata, sigma, check_finite, nan_policy)
    limits = read.limits_of(start, box, constraints, keywords.trace)
    point = read.require_inside(start, box)
    function, jacobian, y, spread = _model_functions(f, jac, xdata, y, spread)
    watcher.residuals = lambda p: (function(p) - y) / spread
    model = read.model_of(
        function,
        jacobian,
        point,
        keywords.differences,
        loss=keywords.loss,
        trace=keywords.trace,
        has_rows=limits.labels.m > 0,
        name="f",
    )
    if is_minpack and n > model.size and not limits.labels.m:
        raise TypeError(
            f"The number of func parameters={n} must not exceed "
            f"the number of data points={model.size}"
        )
    with SingleFit(model, limits, keywords.goal, y, spread, watcher.observer) as fit:
        factors = _factors(fit) if full_output and is_minpack and fit.result.success else {}
    status, message = describe(fit)
    if not fit.result.success:
        raise RuntimeError(f"Optimal parameters not found: {message}")
    if not np.isfinite(fit.covariance).all():
        why = "the data do not determine them all" if model.size > n else "there are too few points"
        text = f"Covariance of the parameters could not be estimated: {why}"
        warnings.warn(text, OptimizeWarning, stacklevel=2)
    if not full_output:
        return fit.x, fit.covariance
    information = {"nfev": fit.nfev, "fvec": fit.residuals, "derivatives": fit.form.origin}
    return (
        fit.x,
        fit.covariance,
        information | factors,
        message,
        status,
    )


def count_parameters(f: Any, p0: Any) -> int:
    if not callable(f):
        raise TypeError(f"f must be a function, not {type(f).__name__}")
    if p0 is not None:
        return np.shape(p0)[-1] if np.ndim(p0) else 1
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    count = sum(p.kind in kinds for p in inspect.signature(f).parameters.values()) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters: give p0")
    return count


def default_start(lower: Floats, upper: Floats) -> Floats:
    """Ones; or the middle of the bounds, or 1 inside the only one."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        choices = [0.5 * lower + 0.5 * upper, lower + 1.0, upper - 1.0]
    return np.select([has_lower & has_upper, has_lower, has_upper], choices, 1.0)


def read_start_and_box(f: Any, p0: Any, bounds: Any) -> tuple[Floats, tuple[Floats, Floats] | None]:
    p0 = None if p0 is None else read.read_start(np.ravel(p0), "p0")
    n = count_parameters(f, p0)
    box = read.read_box(bounds, n)
    if p0 is None:
        return np.ones(n) if box is None else default_start(*box), box
    return p0, box


def read_keywords(given: dict[str, Any], n: int, absolute_sigma: bool) -> Keywords:
    """Takes those that it knows out of `given`."""
    if "args" in given:
        raise ValueError("'args' is not a supported keyword argument: use a lambda or a partial")
    for name in _WITHOUT_EFFECT:
        given.pop(name, None)
    read.check_ignored(given.pop("tr_solver", None), given.pop("tr_options", None))
    most, step, sizes = (given.pop(name, None) for name in ("max_nfev", "diff_step", "x_scale"))
    most = given.pop("maxfev", None) or most
    if epsfcn := given.pop("epsfcn", None):
        step = np.sqrt(max(epsfcn, np.finfo(float).eps))
    if (diag := given.pop("diag", None)) is not None:
        sizes = 1.0 / as_floats(diag, "diag")
    ftol, xtol, gtol = (given.pop(name, 1e-8) for name in ("ftol", "xtol", "gtol"))
    goal = read.read_goal(n, ftol, xtol, gtol, sizes, most)
    return Keywords(
        goal._replace(covariance="absolute" if absolute_sigma else "estimated"),
        read.read_loss(given.pop("loss", "linear"), given.pop("f_scale", 1.0)),
        (step, given.pop("jac_sparsity", None)),
        bool(given.pop("trace", True)),
    )


def _transposed(jac: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: np.transpose(jac(*arguments))


def _read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: Any
) -> tuple[Any, Floats, Floats]:
    """`xdata` may be any object. An array is copied, as `f` might write to it."""
    y, spread = as_floats(ydata, "ydata"), as_floats(1.0 if sigma is None else sigma, "sigma")
    is_array = isinstance(xdata, list | tuple | np.ndarray)
    xdata = np.array(as_floats(xdata, "xdata")) if is_array else xdata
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
    if check_finite or (check_finite is None and nan_policy is None):
        for name, values in (("ydata", y), ("xdata", xdata if is_array else 0.0)):
            if not np.isfinite(values).all():
                raise ValueError(f"{name} must not contain infs or NaNs; see nan_policy")
    elif nan_policy is not None:
        gaps = np.isnan(as_floats(xdata, "xdata"))
        if (gaps.any() or np.isnan(y).any()) and nan_policy == "raise":
            raise ValueError("The input contains nan values")
        if gaps.any() or np.isnan(y).any():
            kept = ~(np.isnan(y) | gaps.any(axis=tuple(range(gaps.ndim - 1))))
            if not kept.any():
                raise ValueError("every point has a NaN, so there is nothing to fit")
            xdata, y = as_floats(xdata, "xdata")[..., kept], y[kept]
            spread = spread[np.ix_(*[kept] * spread.ndim)] if spread.size > 1 else spread
    if not np.isfinite(y).all() or np.isnan(spread).any():
        raise read.NotFiniteAtStartError("Residuals are not finite: see ydata and sigma.")
    if spread.size == 1 or spread.ndim == 1:
        if not spread.all():
            raise read.NotFiniteAtStartError("sigma must not be 0: the residuals are divided by it")
        return xdata, y, spread.ravel()
    return xdata, y, spread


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


def _model_functions(
    f: Callable[..., Any], jac: Any, xdata: Any, y: Floats, sigma: Floats
) -> tuple[Callable[[Floats], Any], Any, Floats, Floats]:
    """The values and their Jacobian as functions of p, with the y and sigma that go with them."""
    size = y.size

    def values(p: Floats) -> Any:
        found = spread_over(f(xdata, *p), size)
        if size > 1 and np.shape(found) != (size,):
            raise ValueError(f"f returned shape {np.shape(found)}, but ydata has {size} points")
        return found

    jacobian = (lambda p: jac(xdata, *p)) if callable(jac) else jac
    if sigma.ndim < 2:
        return values, jacobian, y, sigma
    matrix = whitening(sigma)
    whitened = (lambda p: matrix @ jacobian(p)) if callable(jac) else jac
    return lambda p: matrix @ values(p), whitened, matrix @ y, np.ones(1)


def _factors(fit: SingleFit) -> dict[str, Any]:
    """MINPACK's outputs: a pivoted QR factorisation of the Jacobian, with R stored transposed."""
    jacobian = fit.jacobian()
    jacobian = jacobian.toarray() if is_sparse(jacobian) else jacobian
    q, r, order = qr(jacobian, mode="economic", pivoting=True, check_finite=False)
    stored = np.zeros(jacobian.shape[::-1])
    stored[:, : len(r)] = r.T
    return {"fjac": stored, "ipvt": order, "qtf": q.T @ fit.residuals}
