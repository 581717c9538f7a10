"""Ipopt's absolute tolerances, which its status 0 promises on top of `tol`.

The solver's own errors are relative to the problem's terms. So its solution is measured again here,
and if it falls short, the solve goes on from there with a smaller `tol`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.compat._ipopt._settings import OptionError, real
from pdip_numba.compat.cyipopt._outcome import CODE_OF, Code
from pdip_numba.options import Options
from pdip_numba.result import Result, Status

_NAMES = ("constr_viol_tol", "dual_inf_tol", "compl_inf_tol")
_LEAST_TOL = 1e-15
_MOST_SOLVES = 3


class Residuals(NamedTuple):
    """The largest entries, unscaled."""

    violation: float
    dual: float
    complementarity: float


class Tolerances(NamedTuple):
    """The defaults are Ipopt's."""

    desired: Residuals = Residuals(1e-4, 1.0, 1e-4)
    acceptable: Residuals = Residuals(1e-2, 1e10, 1e-2)


class Outcome(NamedTuple):
    result: Result
    status: Status
    residuals: Residuals


def take_tolerances(texts: dict[str, str]) -> Tolerances:
    """Remove these options from `texts`, and read them."""

    def take(name: str, default: float) -> float:
        if (value := real(name, texts.pop(name, str(default)))) <= 0.0:
            raise OptionError(f"{name} must be positive, not {value}")
        return value

    sets = zip(("", "acceptable_"), Tolerances())
    return Tolerances(
        *(
            Residuals(*map(take, (prefix + k for k in _NAMES), defaults))
            for prefix, defaults in sets
        )
    )


def residuals_of(
    result: Result, lagrangian_gradient: Floats, bounds: Any, row_limits: Any
) -> Residuals:
    values = np.append(result.x, result.constraint_values)
    lower, upper = (np.append(*sides) for sides in zip(bounds, row_limits))
    multipliers = np.append(result.z, result.y)
    gaps = np.where(multipliers > 0.0, upper - values, values - lower)
    counts = (lower < upper) & (abs(gaps) < 1e19)
    is_free = bounds[0] < bounds[1]
    return Residuals(
        result.violation,
        abs(lagrangian_gradient[is_free]).max(initial=0.0),
        abs(multipliers[counts] * gaps[counts]).max(initial=0.0),
    )


def solve_to_tolerances(
    solve: Callable[[dict[str, Any], Result | None], Outcome],
    options: dict[str, Any],
    tolerances: Tolerances,
    elapsed: Callable[[], float],
) -> tuple[Result, Code, int]:
    """The result, its code, and the iterations of all solves.

    ``solve(options, earlier)`` goes on from `earlier`, if that is not None.
    """
    tol = min(options.get("tol", Options.tol), max(min(tolerances.desired), Options.tol))
    best = last = solve(options | {"tol": tol}, None)
    iterations, is_optimal = best.result.nit, best.status == Status.OPTIMAL
    for _ in range(_MOST_SOLVES - 1):
        excess = _excess(last, tolerances.desired)
        if last.status != Status.OPTIMAL or excess <= 1.0 or tol <= _LEAST_TOL:
            break
        tol = max(0.1 * tol / excess, _LEAST_TOL)
        left = {"tol": tol, "max_iter": options.get("max_iter", Options.max_iter) - iterations}
        if "time_limit" in options:
            left["time_limit"] = max(0.0, options["time_limit"] - elapsed())
        last = solve(options | left, last.result)
        iterations += last.result.nit
        if last.status == Status.STOPPED:
            return last.result, Code.USER_STOP, iterations
        if last.result.success and _excess(last, tolerances.desired) < excess:
            best = last
    code = CODE_OF[best.status]
    if is_optimal and _excess(best, tolerances.desired) <= 1.0:
        code = Code.SOLVED
    elif best.status <= Status.ACCEPTABLE:
        code = Code.ACCEPTABLE if _excess(best, tolerances.acceptable) <= 1.0 else Code.TINY_STEP
    return best.result, code, iterations


def _excess(outcome: Outcome, allowed: Residuals) -> float:
    return float(np.nan_to_num(np.max(np.divide(outcome.residuals, allowed)), nan=np.inf))
