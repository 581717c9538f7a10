"""`curve_fit`, with the signature and the results of `scipy.optimize.curve_fit`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr
from scipy.optimize import OptimizeWarning

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import is_sparse
from pdip_numba.fitting._repeat import fit_again
from pdip_numba.fitting._single import SingleFit
from pdip_numba.fitting.inputs import _arguments as read
from pdip_numba.fitting.inputs._curve import read_data, set_up
from pdip_numba.fitting.reports import _verdicts as verdicts
from pdip_numba.fitting.reports._watcher import Watcher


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
    likelihood: str = "normal",
    **kwargs: Any,
) -> Any:
    """Fit ``ydata = f(xdata, *p)``, given as for `scipy.optimize.curve_fit`.

    Without `p0` it searches for the best fit within the bounds. With one it stays in that basin,
    and searches only if the fit there fails or degenerates; an `OptimizeWarning` then says so.

    Returns `popt` and `pcov`, or raises `RuntimeError` if no minimum is found. A parameter that the
    data do not determine has an infinite variance, and an `OptimizeWarning` names it.

    `constraints` are on `p`, as for `minimize`; `pcov` allows for those that are active, but as in
    SciPy not for bounds. `likelihood` is "normal", or "poisson" for counts. Masked points are left
    out. Other keywords are those of `least_squares`, and `maxfev`.
    """
    start, box = read.read_start_and_box(f, p0, bounds)
    n, watcher = len(start), Watcher(kwargs.pop("callback", None), kwargs.pop("verbose", 0))
    if kwargs.pop("col_deriv", False) and callable(jac):
        jac = _transposed(jac)
    limit = "max_nfev" if "max_nfev" in kwargs else "maxfev"
    is_minpack = method == "lm" or (method is None and box is None)
    keywords = read.read_keywords(kwargs, n, absolute_sigma, likelihood, is_minpack)
    if kwargs:
        raise TypeError(f"curve_fit got an unexpected keyword argument {next(iter(kwargs))!r}")
    if method is not None:
        read.check_method(method, box is not None, keywords.loss)
    data = read_data(xdata, ydata, sigma, check_finite, nan_policy, lambda x: f(x, *start))
    if jac is None and not (full_output or watcher.observer or constraints):
        if (found := fit_again(f, data, start, box, p0 is not None, keywords)) is not None:
            return found
    limits, is_guessed = read.limits_of(start, box, constraints, keywords.trace), p0 is not None
    model, usable, data = set_up(
        f, jac, data, start, box, is_guessed, keywords, limits.labels.m > 0
    )
    if usable is not start:
        limits = read.limits_of(usable, box, constraints, keywords.trace)
    if is_minpack and n > model.size and not limits.labels.m:
        raise TypeError(
            f"The number of func parameters={n} must not exceed "
            f"the number of data points={model.size}"
        )
    with SingleFit(model, limits, keywords.goal, data, is_guessed, watcher.observer) as fit:
        information = (
            _information(fit, is_minpack, callable(jac)) if full_output and fit.success else {}
        )
    covariance, status = fit.attempt.covariance.copy(), verdicts.status_of(fit)
    is_remarkable = fit.is_from_search or not np.isfinite(covariance).all()
    if fit.success and not (is_remarkable or full_output):
        return fit.x, covariance
    names = verdicts.parameter_names(f, n)
    message = verdicts.message_of(fit, status, names, limit)
    if not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {message}")
    _warn(fit, covariance, names)
    if not full_output:
        return fit.x, covariance
    return (
        fit.x,
        covariance,
        information,
        message,
        verdicts.minpack_status(status) if is_minpack else status,
    )


def _transposed(jac: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: np.transpose(jac(*arguments))


def _warn(fit: SingleFit, covariance: Floats, names: list[str]) -> None:
    if fit.is_from_search:
        warnings.warn(verdicts.SEARCHED, OptimizeWarning, stacklevel=3)
    if not np.isfinite(covariance).all():
        why = verdicts.undetermined(fit.attempt, fit.start, names, fit.jumps)
        text = f"Covariance of the parameters could not be estimated. {why or verdicts.TOO_FEW}"
        warnings.warn(text, OptimizeWarning, stacklevel=3)


def _information(fit: SingleFit, is_minpack: bool, has_jac: bool) -> dict[str, Any]:
    """MINPACK's has a pivoted QR factorisation of the Jacobian, with R stored transposed."""
    kept = np.flatnonzero(~fit.fitter.missing())
    residuals = fit.real.residuals[kept]
    information = {"nfev": fit.nfev, "fvec": residuals, "derivatives": fit.origin}
    if not is_minpack:
        return information
    jacobian = fit.jacobian()
    jacobian = (jacobian.toarray() if is_sparse(jacobian) else jacobian)[kept]
    q, r, order = qr(jacobian, mode="economic", pivoting=True, check_finite=False)
    stored = np.zeros(jacobian.shape[::-1])
    stored[:, : len(r)] = r.T
    factors = {"fjac": stored, "ipvt": order, "qtf": q.T @ residuals}
    return information | factors | ({"njev": fit.njev} if has_jac else {})
