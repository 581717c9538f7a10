"""`least_squares`, with the signature and the result of `scipy.optimize.least_squares`."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning
from scipy.sparse import csr_array

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import is_sparse
from pdip_numba.fitting._single import Data, SingleFit
from pdip_numba.fitting.inputs import _arguments as read
from pdip_numba.fitting.local._covariance import Finding
from pdip_numba.fitting.local._fitter import MOST_DENSE
from pdip_numba.fitting.reports import _verdicts as verdicts
from pdip_numba.fitting.reports._watcher import Watcher
from pdip_numba.fitting.search._recovery import lost_parameters

_LARGEST_DENSE_JACOBIAN = 25_000_000  # entries


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    constraints: Any = (),
    trace: bool = True,
) -> Any:
    """Minimise a sum of squares, given as for `scipy.optimize.least_squares`.

    Unless `jac` is a function, the Jacobian is traced, and differenced only if that fails.
    `method`, `tr_solver`, `tr_options` and `workers` change nothing.

    If the fit from `x0` fails, or a variable runs off to infinity or loses its effect, it searches
    for another start, and `message` says so. If such a variable remains, a warning names it.

    Parameters
    ----------
    constraints
        As for `minimize`.
    trace
        With False, the functions are only ever called on plain arrays.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With SciPy's fields. Beside them are `nit`, `constr_violation`, `solver_status`, which is
        the `Status`, and `derivatives`, which says where the Jacobian came from.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}")
    start, rho = read.read_start(x0, "x0"), read.read_loss(loss, f_scale)
    n, box = len(start), read.read_box(bounds, len(start))
    read.check_method(method, box is not None, rho)
    read.check_ignored(tr_solver, tr_options)
    goal = read.read_goal(n, ftol, xtol, gtol, x_scale, max_nfev)
    function = _with_arguments(fun, tuple(args), dict(kwargs or {}))
    limits = read.limits_of(start, box, constraints, trace)
    point = read.require_inside(start, box)
    if callable(jac):
        jac = read.Remembered(_with_arguments(jac, tuple(args), dict(kwargs or {})))
    if n <= MOST_DENSE:  # finding it shows which variables are not determined
        goal = goal._replace(covariance="absolute")
    keywords = read.Keywords(goal, rho, (diff_step, jac_sparsity), trace)
    model = read.model_of(
        function,
        jac,
        point,
        keywords,
        limits.labels.m > 0,
        bare=None if kwargs else (fun, tuple(args)),
    )
    if method == "lm" and (model.size < n or min(ftol or 0, xtol or 0, gtol or 0) < 2e-16):
        raise ValueError(
            "method 'lm' needs all three tolerances, and as many residuals as variables"
        )
    _check_kind_of_jacobian(
        jac(point.copy()) if callable(jac) else None, jac_sparsity, method, tr_solver, x_scale
    )
    watcher = Watcher(callback, verbose)
    with SingleFit(model, limits, goal, Data(), observer=watcher.observer) as fit:
        keeps_sparse = jac_sparsity is not None or model.jacobian is not None
        report = _report(fit, box, keeps_sparse, gtol)
        if fit.success and lost_parameters(fit.fitter, fit.attempt).any():
            warnings.warn(verdicts.remarks(fit, _names(n)), OptimizeWarning, stacklevel=2)
    if jac_sparsity is not None and not callable(jac):
        report.jac = csr_array(report.jac)
    if method == "lm" and not callable(jac):
        report.njev = None
    watcher.finish(report)
    return report


def _check_kind_of_jacobian(
    sample: Any, sparsity: Any, method: str, tr_solver: Any, x_scale: Any
) -> None:
    """SciPy's refusals, so that a script that runs here runs there too."""
    is_operator = hasattr(sample, "matvec")
    is_dense = sparsity is None if sample is None else not (is_operator or is_sparse(sample))
    if not is_dense and (method == "lm" or tr_solver == "exact"):
        raise ValueError("method 'lm' and tr_solver 'exact' need a dense Jacobian; leave them out")
    if is_operator and isinstance(x_scale, str):
        raise ValueError("x_scale='jac' does not go with a LinearOperator; leave it out")


def _call_with(function: Callable[..., Any], args: Any, kwargs: Any, x: Floats) -> Any:
    return function(x, *args, **kwargs)


def _with_arguments(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Callable[[Floats], Any]:
    return functools.partial(_call_with, function, args, kwargs) if args or kwargs else function


def _names(n: int) -> list[str]:
    return [f"x[{j}]" for j in range(n)]


def _report(
    fit: SingleFit, box: tuple[Floats, Floats] | None, keeps_sparse: bool, gtol: float | None
) -> Any:
    result, x, jacobian = fit.result, fit.x, fit.jacobian()
    gradient, active = jacobian.T @ fit.real.slopes, np.zeros(len(x), int)
    if fit.success and not (fit.goal.covariance or fit.labels.m):  # then only this much is known
        is_flat = np.asarray(abs(jacobian).sum(axis=0)).ravel() == 0.0
        fit.attempt.findings[is_flat & (fit.fitter.lower < fit.fitter.upper)] = Finding.NO_EFFECT
    if fit.real.weights is not None:  # so that J'J is the Gauss-Newton Hessian of the cost
        roots = np.sqrt(fit.real.weights)[:, None]
        jacobian = jacobian.multiply(roots).tocsr() if is_sparse(jacobian) else jacobian * roots
    if (
        is_sparse(jacobian)
        and not keeps_sparse
        and np.prod(jacobian.shape) <= _LARGEST_DENSE_JACOBIAN
    ):
        jacobian = jacobian.toarray()
    room = np.ones(len(x))
    if box is not None:
        room = np.where(gradient > 0, x - box[0], box[1] - x)
        room[np.isinf(room)] = 1.0
        near = 1e-8 * np.minimum(abs(x), box[1] - box[0]) + 1e-8 * abs(gradient * room == 0)
        pressed = abs(gradient) > 1e8 * room * np.asarray((jacobian * jacobian).sum(axis=0)).ravel()
        active[(box[1] - x <= near) | (pressed & (gradient < 0) & np.isfinite(box[1]))] = 1
        active[(x - box[0] <= near) | (pressed & (gradient > 0) & np.isfinite(box[0]))] = -1
    optimality = result.optimality if fit.labels.m else float(abs(gradient * room).max())
    status = verdicts.status_of(fit, optimality < (gtol or 0.0))
    is_plain = fit.attempt.is_sound and not fit.is_from_search
    names = [] if is_plain else _names(len(x))
    message = verdicts.message_of(fit, status, names, "max_nfev")
    return OptimizeResult(
        x=x,
        cost=fit.real.cost,
        fun=fit.real.residuals,
        jac=jacobian,
        grad=gradient,
        optimality=optimality,
        active_mask=active,
        nfev=fit.nfev,
        njev=fit.njev,
        nit=result.nit,
        status=status,
        message=message,
        success=result.success,
        constr_violation=result.violation,
        solver_status=result.status,
        derivatives=fit.origin,
    )
