"""`pips` and `qps_pips`, with PYPOWER's signatures, options and results."""

from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats, is_sparse
from pdip_numba.compat._pypower._problem import is_absent, make_problem
from pdip_numba.ipm._mips import NEGLIGIBLE_MULTIPLIER
from pdip_numba.model import _validation as check
from pdip_numba.problem import Problem
from pdip_numba.result import Iterate, Result, Status
from pdip_numba.solver import solve

_TOLERANCES = ("feastol", "gradtol", "comptol", "costtol")
_DEFAULTS = {
    **dict.fromkeys(_TOLERANCES, 1e-6),
    "max_it": 150,
    "max_red": 20,
    "step_control": False,
    "cost_mult": 1.0,
    "verbose": 0,
    "method": "penalty_barrier",
    "linear_solver": "auto",
    "time_limit": None,
}


def pips(
    f_fcn: Any,
    x0: Any = None,
    A: Any = None,
    l: Any = None,
    u: Any = None,
    xmin: Any = None,
    xmax: Any = None,
    gh_fcn: Any = None,
    hess_fcn: Any = None,
    opt: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Minimise f(x) subject to g(x) = 0, h(x) <= 0, l <= A x <= u and xmin <= x <= xmax.

    This replaces ``pypower.pips.pips``. The first argument may be a dict of them all. Beside
    PYPOWER's options, `opt` takes "method" ("mips" for the classic one), "linear_solver" and
    "time_limit"; as in PYPOWER, it may hold other keys, which are ignored. It is not changed, and
    a tolerance of 0 asks for the default.

    The default method solves to a hundredth of the smallest of the four, since MIPS's last step
    usually lands well inside them. `step_control`, `max_red` and `cost_mult` steer only `"mips"`,
    though `cost_mult` always scales the test by which tiny multipliers become 0.

    `dh` and `dg` have a column for each constraint, and may be dense or sparse; `Problem` takes a
    row for each. `hess_fcn` is optional. Nothing is traced.

    A limit of 1e10 or more is open. The default method moves a start of 5e9, PYPOWER's midpoint of
    a one-sided range, to the allowed value nearest 0.
    """
    given = f_fcn if isinstance(f_fcn, dict) else dict(locals())
    settings = {**_DEFAULTS, **(given.get("opt") or {})}
    for name in _TOLERANCES:
        settings[name] = settings[name] or _DEFAULTS[name]  # as in MIPS, 0 asks for the default
    classic = settings["method"] == "mips"
    problem, equalities, inequalities = make_problem(given, classic)
    history: list[dict[str, float]] = []
    result = solve(problem, callback=lambda it: _record(history, it), **_options(settings, classic))
    if settings["verbose"] == 1:
        print(result.message)
    ran_out = result.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
    failure = "Did not converge" if ran_out else "Numerically failed"
    output = {
        "iterations": result.nit,
        "hist": history,
        "message": "Converged" if result.success else failure,
        "status": result.status,
        "detail": result.message,
    }
    lmbda = _multipliers(problem, result, equalities, inequalities, settings)
    return {
        "x": result.x,
        "f": result.fun,
        "eflag": result.success,
        "output": output,
        "lmbda": lmbda,
    }


def _options(settings: dict[str, Any], classic: bool) -> dict[str, Any]:
    passed = ("method", "linear_solver", "time_limit", "step_control", "max_red", "cost_mult")
    options = {name: settings[name] for name in passed + _TOLERANCES}
    if not classic:  # MIPS's last step usually lands far inside its tolerances; match that
        options["tol"] = 0.01 * min(settings[name] for name in _TOLERANCES)
    return {**options, "max_iter": settings["max_it"], "verbose": bool(settings["verbose"] > 1)}


def _record(history: list[dict[str, float]], it: Iterate) -> None:
    before = history[-1]["obj"] if history else it.fun
    history.append(
        {
            "feascond": it.feasibility,
            "gradcond": it.stationarity,
            "compcond": it.complementarity,
            "costcond": abs(it.fun - before) / (1 + abs(before)),
            "gamma": it.mu,
            "stepsize": it.step_norm,
            "obj": it.fun,
            "alphap": it.primal_step,
            "alphad": it.dual_step,
        }
    )


def _multipliers(
    problem: Problem, result: Result, equalities: int, inequalities: int, settings: dict[str, Any]
) -> dict[str, Floats]:
    def split(signed: Floats, values: Floats, limits: tuple[Floats, Floats]) -> list[Floats]:
        """Multipliers of the lower and the upper limits, with MIPS's rule for exact zeros."""
        sides = []
        for part, room in ((-signed, values - limits[0]), (signed, limits[1] - values)):
            is_small = part * settings["cost_mult"] < NEGLIGIBLE_MULTIPLIER
            sides.append(
                np.where((part <= 0) | (is_small & (room > settings["feastol"])), 0.0, part)
            )
        return sides

    lower, upper = split(result.z, result.x, problem.bounds)
    below, above = split(result.y, result.constraint_values, problem.constraint_bounds)
    nonlinear = equalities + inequalities
    lmbda = {"mu_l": below[nonlinear:], "mu_u": above[nonlinear:], "lower": lower, "upper": upper}
    if inequalities:
        lmbda["ineqnonlin"] = above[equalities:nonlinear]
    if equalities:
        lmbda["eqnonlin"] = result.y[:equalities]
    return lmbda


def qps_pips(
    H: Any,
    c: Any = None,
    A: Any = None,
    l: Any = None,
    u: Any = None,
    xmin: Any = None,
    xmax: Any = None,
    x0: Any = None,
    opt: dict[str, Any] | None = None,
) -> tuple[Floats, float, bool, dict[str, Any], dict[str, Floats]]:
    """Minimise ``x'Hx / 2 + c'x`` subject to l <= A x <= u and xmin <= x <= xmax.

    This replaces ``pypower.qps_pips.qps_pips``, and returns ``(x, f, eflag, output, lmbda)``.
    """
    given = dict(H) if isinstance(H, dict) else dict(locals())
    from scipy.sparse import csr_array

    present = {name: value for name, value in given.items() if not is_absent(value)}
    sizes = [np.shape(present[name])[-1] for name in ("H", "A") if name in present]
    sizes += [np.size(present[name]) for name in ("c", "xmin", "xmax", "x0") if name in present]
    if not sizes:
        raise ValueError(
            "qps_pips cannot tell the number of variables: H, c, A and the bounds are empty"
        )
    n = sizes[0]
    linear = check.finite_vector(present.get("c", np.zeros(n)), "c", n)
    quadratic = present.get("H", csr_array((n, n)))
    quadratic = csr_array(quadratic if is_sparse(quadratic) else as_floats(quadratic, "H"))
    if quadratic.shape != (n, n):
        raise ValueError(f"H has shape {quadratic.shape}; it must be square")
    quadratic = 0.5 * (quadratic + quadratic.T)

    def cost(x: Floats, with_hessian: bool = False) -> tuple[float, Floats, Any]:
        product = quadratic @ x
        return x @ (0.5 * product + linear), product + linear, quadratic

    start = check.finite_vector(present.get("x0", np.zeros(n)), "x0", n)
    solution = pips({**given, "f_fcn": cost, "x0": start, "gh_fcn": None})
    return solution["x"], solution["f"], solution["eflag"], solution["output"], solution["lmbda"]
