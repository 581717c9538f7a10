"""cyipopt's `minimize_ipopt`: its arguments and result around the work of `minimize`."""

import collections
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike
from scipy.sparse import tril

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats, is_sparse
from pdip_numba.compat._ipopt._log import Log, open_log
from pdip_numba.compat.cyipopt._callbacks import CyIpoptEvaluationError
from pdip_numba.compat.cyipopt._options import Choices, checked_pair, read_choices
from pdip_numba.compat.cyipopt._outcome import info
from pdip_numba.compat.cyipopt._tolerances import Outcome, residuals_of, solve_to_tolerances
from pdip_numba.minimization import _options as scipy_options
from pdip_numba.minimization._constraints import (
    Constraint,
    in_row_order,
    read_bounds,
    read_constraints,
)
from pdip_numba.minimization._functions import Objective, UserFunction
from pdip_numba.minimization._minimize import solve_functions
from pdip_numba.model import _validation as check
from pdip_numba.model._definition import strictly_inside
from pdip_numba.result import Iterate, Result

_RENAMED = {"disp": "print_level", "maxiter": "max_iter"}


def minimize_ipopt(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """Minimise a function, given as for `scipy.optimize.minimize`, with Ipopt's options.

    `kwargs` go to `fun` and its derivatives. A constraint's dict may also have "kwargs", a
    ``"hess": hess(x, v)``, and ``"jac": True``. Derivatives that are not given are traced, or else
    approximated. As in cyipopt, naming a `method` hands the problem to SciPy.

    Returns an `OptimizeResult` with `x`, `fun`, `success`, Ipopt's `status` and `message`, `nit`,
    `nfev`, `njev`, and the `info` of `Problem.solve`.
    """
    started = time.perf_counter()
    for name, given in (("kwargs", kwargs), ("options", options)):
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(f"{name} must be a dict, not {type(given).__name__}")
    start = check.finite_vector(x0, "x0")
    is_one_pair = isinstance(bounds, Iterable) and not any(map(np.ndim, bounds := list(bounds)))
    box = read_bounds([bounds] if is_one_pair and bounds else bounds, len(start))
    fun, jac, hess, hessp = (_bound(f, (), kwargs) for f in (fun, jac, hess, hessp))
    is_list = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping)
    items = [_plain(item) for item in (constraints if is_list else [constraints]) if item]
    if method is not None:
        limits = None if bounds is None else scipy.optimize.Bounds(*box)
        return scipy.optimize.minimize(
            fun, start, args, method, jac, hess, hessp, limits, items, tol, callback, options
        )

    choices = _read_options(tol, options or {})
    settings, box = choices.settings, check.limit_arrays(choices.settings.opened(*box), "bounds")
    objective, rows = _read_functions(
        (fun, args, jac, hess, hessp), items, strictly_inside(start, *box), choices
    )
    with open_log(settings) as log:
        for text in settings.notes:
            log.write(f"pdip: {text}")
        log.begin(len(start), sum(len(row.lower) for row in rows))
        solves = _Solves(objective, rows, start, box, callback, log)
        result, code, iterations = solve_to_tolerances(
            solves.solve,
            settings.options,
            choices.tolerances,
            lambda: time.perf_counter() - started,
        )
        log.end(result, time.perf_counter() - started, iterations)
    g, y = _as_cyipopt_lists_them(items, rows, result.constraint_values, result.y)
    value = -result.fun if choices.maximize else result.fun
    details = info(code, result.x, value, g, y, result.z, choices.maximize)
    return scipy.optimize.OptimizeResult(
        x=details["x"],
        success=details["status"] == 0,
        status=details["status"],
        message=details["status_msg"],
        fun=value,
        info=details,
        **solves.counts,
    )


@dataclasses.dataclass
class _Solves:
    """The solves of one call. There is another if the first misses Ipopt's absolute tolerances."""

    objective: Objective
    rows: list[Constraint]
    start: Floats
    box: tuple[Floats, Floats]
    callback: Callable[..., Any] | None
    log: Log
    counts: dict[str, int] = dataclasses.field(default_factory=collections.Counter)

    def solve(self, options: dict[str, Any], earlier: Result | None) -> Outcome:
        if self.log.has_table:
            options = options | {"callback": self._add_row}
        settings = scipy_options.Settings("slsqp", options, True, False, None)
        start = self.start if earlier is None else earlier.x
        report, result = solve_functions(
            self.objective, self.rows, start, self.box, True, settings, self.callback
        )
        for count in ("nfev", "njev", "nit"):
            self.counts[count] += report[count]
        self.objective.nfev = self.objective.njev = 0
        ordered = in_row_order(self.rows)
        limits = [
            np.concatenate([np.zeros(0), *(getattr(row, side) for row in ordered)])
            for side in ("lower", "upper")
        ]
        # At a traced kink no one gradient vanishes, so there the solver's own measure must do.
        is_traced = "traced" in report.derivatives.values()
        dual = np.full(len(start), result.optimality) if is_traced else report.lagrangian_grad
        return Outcome(result, report.solver_status, residuals_of(result, dual, self.box, limits))

    def _add_row(self, iterate: Iterate) -> None:
        self.log.add_row(dataclasses.replace(iterate, nit=iterate.nit + self.counts["nit"]))


def _read_options(tol: Any, options: Mapping[Any, Any]) -> Choices:
    named = {k.decode() if isinstance(k, bytes) else k: v for k, v in options.items()}
    named.pop("eps", None)  # the solver chooses its own steps for differences
    defaults: dict[str, Any] = {"print_level": 0}
    if tol is not None:
        defaults["tol"] = check.finite_vector(tol, "tol", 1)[0]
    defaults |= {new: named.pop(old) for old, new in _RENAMED.items() if old in named}
    return read_choices([checked_pair(*pair) for pair in (defaults | named).items()])


def _bound(function: Any, args: Iterable[Any], kwargs: Mapping[str, Any] | None) -> Any:
    """The function with these as its last arguments. What is not a function stays as it is."""
    if not callable(function) or (not (args := tuple(args)) and not kwargs):
        return function
    return lambda *first: function(*first, *args, **(kwargs or {}))


def _plain(item: Any) -> Any:
    """A constraint without the keys that only cyipopt has, but for "hess"."""
    if not isinstance(item, Mapping):
        return item
    args, kwargs = item.get("args", ()), item.get("kwargs")
    plain = {k: _bound(v, args, kwargs) for k, v in item.items() if k not in ("args", "kwargs")}
    if plain.get("jac") is True:
        both = plain["fun"]
        at = functools.lru_cache(1)(lambda point: both(np.frombuffer(point).copy()))
        plain["fun"], plain["jac"] = lambda x: at(x.tobytes())[0], lambda x: at(x.tobytes())[1]
    return plain


def _read_functions(
    given: tuple[Any, ...], items: list[Any], point: Floats, choices: Choices
) -> tuple[Objective, list[Constraint]]:
    fun, args, jac, hess, hessp = given
    if "hessian" in choices.approximated:
        hess = hessp = None
    hess = _from_lower_triangle(hess)
    if choices.maximize:
        fun, jac, hess, hessp = (_negated(f) for f in (fun, jac, hess, hessp))
    with np.errstate(all="ignore"):  # these first calls only measure the functions
        objective = Objective(fun, args, jac, hess, hessp, point)
        rows = read_constraints(items, point)
    _keep_ipopts_rules(objective, returns_gradient=jac is True)
    for item, row in zip(items, rows):
        if row.function is not None:
            if isinstance(item, Mapping):
                row.function.hess = item.get("hess")
            row.function.hess = _from_lower_triangle(row.function.hess)
            for callback, attribute in (("jacobian", "jac"), ("hessian", "hess")):
                if callback in choices.approximated:
                    setattr(row.function, attribute, None)
            _keep_ipopts_rules(row.function)
    return objective, rows


def _from_lower_triangle(hess: Any) -> Any:
    """Ipopt reads only the lower triangle of a Hessian, so callers may leave out the rest."""

    def symmetric(*args: Any) -> Any:
        matrix = hess(*args)
        if is_sparse(matrix):
            return tril(matrix) + tril(matrix, -1).T
        if hasattr(matrix, "matvec") or np.ndim(matrix) != 2:
            return matrix
        matrix = as_floats(matrix, "what hess returns")
        return np.tril(matrix) + np.tril(matrix, -1).T if len(matrix) == matrix.shape[1] else matrix

    return symmetric if callable(hess) else hess


def _negated(function: Any) -> Any:
    def negated(*args: Any) -> Any:
        value = function(*args)
        if isinstance(value, tuple):  # a value and its gradient
            return tuple(np.negative(part) for part in value)
        return np.negative(value) if isinstance(value, list) else -value

    return negated if callable(function) else function


def _keep_ipopts_rules(function: UserFunction, returns_gradient: bool = False) -> None:
    """An evaluation error shortens the step, and `jac` follows the values at the same point."""
    fun, jac = function.fun, function.jac
    undefined: Any = np.full(function.size, np.nan)
    if returns_gradient:
        undefined = np.nan, np.full(function.variables, np.nan)

    def values(x: Floats, *args: Any) -> Any:
        try:
            return fun(x, *args)
        except CyIpoptEvaluationError:
            return undefined

    def after_values(x: Floats, *args: Any) -> Any:
        function.values(x)  # no call if that is where they were last asked for
        try:
            return jac(x, *args)
        except CyIpoptEvaluationError:
            return np.full((function.size, function.variables), np.nan)

    # The tracer refuses a handler. It needs none: to raise the error takes a branch on x.
    bare = function.traceable()
    function.fun, function.traceable = values, lambda: bare  # type: ignore[method-assign]
    if jac is not None:
        function.jac = after_values


def _as_cyipopt_lists_them(
    items: list[Any], rows: list[Constraint], values: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """The values and multipliers of the rows, each finite side rewritten as ``g == 0`` or >= 0."""
    in_place: list[Floats] = [np.zeros((2, 0))]
    split_off: list[Floats] = []
    for item, row in zip(items, rows):
        c, signed, is_equality = values[row.rows], y[row.rows], row.lower == row.upper
        if isinstance(item, Mapping):
            in_place.append(np.array([c, signed]))
            continue
        above = np.array([c - row.lower, np.where(is_equality, signed, np.minimum(signed, 0.0))])
        below = np.array([row.upper - c, np.minimum(-signed, 0.0)])
        sides = [
            above[:, np.isfinite(row.lower) & ~is_equality],
            below[:, np.isfinite(row.upper) & ~is_equality],
        ]
        in_place.append(above[:, is_equality])
        # SciPy moves the inequalities of a constraint that has both kinds to the end.
        (split_off if is_equality.any() else in_place).extend(sides)
    g, signed = np.hstack(in_place + split_off)
    return g, signed
