"""`least_squares`, with the signature and the result of `scipy.optimize.least_squares`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from scipy.sparse import csr_array

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats, is_sparse
from pdip_numba.fitting import _fit_arguments as read
from pdip_numba.fitting._fitter import Fitter
from pdip_numba.fitting._single import SingleFit
from pdip_numba.ipm._codes import RUNNING, Status
from pdip_numba.ipm._state import Workspace
from pdip_numba.minimization._callback import UserCallback

# SciPy has no code for the other failures, and gives -1 to MINPACK's "improper input".
_CODES = {Status.OPTIMAL: 1, Status.ACCEPTABLE: 2, Status.ITERATION_LIMIT: 0, Status.STOPPED: -2}
_MESSAGES = {
    Status.OPTIMAL: "A further step would change the fit by less than the tolerances.",
    Status.ACCEPTABLE: "The cost has stopped falling, and the fit is as good as can be told.",
    Status.ITERATION_LIMIT: "The maximum number of function evaluations is exceeded.",
    Status.STOPPED: "`callback` raised `StopIteration`.",
    Status.STALLED: "No step lowers the cost, short of a minimum. Change the start, or check jac.",
}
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
    model = read.model_of(
        function,
        jac,
        point,
        (diff_step, jac_sparsity),
        loss=rho,
        trace=trace,
        has_rows=limits.labels.m > 0,
    )
    if method == "lm" and (model.size < n or min(ftol or 0, xtol or 0, gtol or 0) < 2e-16):
        raise ValueError(
            "method 'lm' needs all three tolerances, and as many residuals as variables"
        )
    _check_kind_of_jacobian(
        jac(point.copy()) if callable(jac) else None, jac_sparsity, method, tr_solver, x_scale
    )
    watcher = Watcher(callback, verbose)
    if n <= 100:  # its inflation is what shows a fit to be ill-conditioned
        goal = goal._replace(covariance="absolute")
    watcher.residuals = model.function
    with SingleFit(model, limits, goal, observer=watcher.observer) as fit:
        report = _report(
            fit, box, keeps_sparse=jac_sparsity is not None or model.jacobian is not None
        )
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


def _with_arguments(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Callable[[Floats], Any]:
    return (lambda x: function(x, *args, **kwargs)) if args or kwargs else function


def describe(fit: SingleFit) -> tuple[int, str]:
    """SciPy's status, and a message."""
    status = fit.result.status
    if status == Status.STALLED and fit.form.origin.startswith("differences"):
        return (
            -1,
            "No step lowers the cost. The model may be too noisy to difference; see diff_step.",
        )
    return _CODES.get(status, -1), _MESSAGES.get(status) or fit.result.message


def _report(fit: SingleFit, box: tuple[Floats, Floats] | None, keeps_sparse: bool) -> Any:
    result, x, jacobian = fit.result, fit.x, fit.jacobian()
    gradient, active = jacobian.T @ fit.slopes, np.zeros(len(x), int)
    if fit.weights is not None:  # so that J'J is Gauss and Newton's Hessian of the cost
        roots = np.sqrt(fit.weights)[:, None]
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
    status, message = describe(fit)
    return OptimizeResult(
        x=x,
        cost=fit.cost,
        fun=fit.residuals,
        jac=jacobian,
        grad=gradient,
        optimality=result.optimality if len(result.y) else float(abs(gradient * room).max()),
        active_mask=active,
        nfev=fit.nfev,
        njev=fit.njev,
        nit=result.nit,
        status=status,
        message=message,
        success=result.success,
        constr_violation=result.violation,
        solver_status=result.status,
        derivatives=fit.form.origin,
    )


class Watcher:
    """Calls the user's callback after each step, and prints what `verbose` asks for."""

    def __init__(self, callback: Callable[..., Any] | None, verbose: Any) -> None:
        if verbose not in (0, 1, 2):
            raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
        self._callback = None if callback is None else UserCallback(callback, False)
        self._verbose, self._iteration, self._first_cost = verbose, -1, np.nan
        self._x = np.zeros(0)
        self.residuals: Callable[[Floats], Any]  # the caller sets it

    @property
    def observer(self) -> "Watcher | None":
        return self if self._callback or self._verbose else None

    def __call__(self, fitter: Fitter, ws: Workspace) -> None:
        run, sums = ws.run, fitter.sums
        if run.iteration == self._iteration or ws.scaling.pending:
            return
        self._iteration, self._x = run.iteration, sums.x * sums.units
        if run.iteration == 0:
            self._first_cost = sums.cost
        if self._verbose == 2:
            print("iter  nfev            cost   gradient\n" * (run.iteration == 0), end="")
            slope = abs(sums.gradient / sums.units).max()
            print(f"{run.iteration:4d} {sums.evaluations:5d} {sums.cost:15.8e} {slope:10.2e}")

        def state(in_full: bool) -> Any:
            x = self._x.copy()
            residuals = as_floats(self.residuals(x.copy()), "fun").flatten()
            return OptimizeResult(
                x=x, fun=residuals, cost=sums.cost, nit=run.iteration, nfev=sums.evaluations
            )

        if self._callback and run.iteration and self._callback.asks_to_stop(self._x, state):
            if run.status == RUNNING or run.status <= Status.ACCEPTABLE:
                run.status = Status.STOPPED

    def finish(self, report: Any) -> None:
        """The last correction is a step too."""
        if self._callback and report.success and not np.array_equal(report.x, self._x):
            report.nit += 1
            self._callback.asks_to_stop(report.x, lambda in_full: OptimizeResult(report))
        if self._verbose:
            print(report.message)
            print(
                f"Function evaluations {report.nfev}, initial cost {self._first_cost:.4e}, "
                f"final cost {report.cost:.4e}, first-order optimality {report.optimality:.2e}."
            )
