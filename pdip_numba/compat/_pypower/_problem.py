"""A `Problem` from PYPOWER's callbacks, with the rows g, h and A in that order."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats, is_sparse
from pdip_numba.model import _validation as check
from pdip_numba.model._definition import strictly_inside
from pdip_numba.problem import Problem

_OPEN = 1e10  # PYPOWER's infinity


def is_absent(value: Any) -> bool:
    """PYPOWER takes None or an empty array for "nothing"."""
    return value is None or 0 in np.shape(value)


def read_limits(lower: Any, upper: Any, length: int, name: str, kind: str) -> tuple[Floats, Floats]:
    pair = [None if is_absent(side) else side for side in (lower, upper)]
    low, high = check.limit_arrays(pair, name)
    if low.shape == high.shape:
        with np.errstate(invalid="ignore"):
            low = np.where(abs(high - low) <= np.finfo(float).eps, high, low)
    pair = [np.where(low <= -_OPEN, -np.inf, low), np.where(high >= _OPEN, np.inf, high)]
    return check.limits(pair, length, name, kind)


class _LastCall:
    """PYPOWER's callbacks return values and derivatives together, so one call serves both."""

    def __init__(self, function: Callable[..., Any], name: str, results: str) -> None:
        self._function, self._name, self._results = function, name, results
        self._point = b""

    def __call__(self, x: Floats) -> Any:
        point = x.tobytes()
        if point != self._point:
            self._point, self._value = b"", self._function(x)
            if not isinstance(self._value, tuple | list) or len(self._value) <= self._results.count(
                ","
            ):
                raise ValueError(f"{self._name} must return {self._results}")
            self._point = point
        return self._value


def _values(block: Any) -> Floats:
    return np.zeros(0) if block is None else as_floats(block, "what gh_fcn returns").ravel()


def _stack_transposed(blocks: list[tuple[str, Any, int]], n: int) -> Any:
    from scipy.sparse import coo_array, hstack

    kept = []
    for name, block, count in blocks:
        if count == 0:
            continue
        if not is_sparse(block) and np.ndim(block) == 1:
            block = np.reshape(block, (-1, 1))
        if np.shape(block) != (n, count):
            raise ValueError(
                f"gh_fcn returned {name} with shape {np.shape(block)}; expected {(n, count)}, "
                "one column for each constraint"
            )
        kept.append(coo_array(block))
    return hstack(kept).T


def _without_midpoints_of_infinity(x0: Floats, lower: Floats, upper: Floats) -> Floats:
    """PYPOWER starts a one-sided variable halfway to 1e10, which says nothing about it."""
    is_one_sided = np.isinf(lower) != np.isinf(upper)
    is_halfway = np.isclose(abs(x0), _OPEN / 2, rtol=1e-3)
    return np.where(is_one_sided & is_halfway, np.clip(0.0, lower, upper), x0)


def make_problem(given: dict[str, Any], classic: bool) -> tuple[Problem, int, int]:
    """The problem, and how many nonlinear equalities and inequalities it has."""
    f_fcn, gh_fcn, hess_fcn = (given.get(name) for name in ("f_fcn", "gh_fcn", "hess_fcn"))
    if not callable(f_fcn) or given.get("x0") is None:
        raise TypeError("pips needs a function f_fcn and a start x0")
    x0 = check.finite_vector(given["x0"], "x0")
    bounds = read_limits(given.get("xmin"), given.get("xmax"), len(x0), "xmin, xmax", "variable")
    if not classic:
        x0 = _without_midpoints_of_infinity(x0, *bounds)
    cost = _LastCall(f_fcn, "f_fcn", "(f, df)")
    parts: dict[str, Any] = {"gradient": lambda x: cost(x)[1]}
    matrix: Any = given.get("A")
    if not is_absent(matrix):
        rows = np.shape(matrix)[0] if len(np.shape(matrix)) == 2 else 1
        parts["linear"] = (
            matrix,
            *read_limits(given.get("l"), given.get("u"), rows, "l, u", "row"),
        )
    equalities = inequalities = 0
    if gh_fcn is None:
        parts["hessian"] = lambda x, y, factor: _scaled(f_fcn(x, True)[2], factor)
    else:
        gh = _LastCall(gh_fcn, "gh_fcn", "(h, g, dh, dg)")
        h, g = gh(strictly_inside(x0, *bounds))[:2]
        equalities, inequalities = len(_values(g)), len(_values(h))
        parts["constraints"] = lambda x: np.concatenate([_values(gh(x)[1]), _values(gh(x)[0])])
        parts["constraint_bounds"] = (
            np.repeat([0.0, -np.inf], [equalities, inequalities]),
            np.zeros(equalities + inequalities),
        )
        parts["jacobian"] = lambda x: _stack_transposed(
            [("dg", gh(x)[3], equalities), ("dh", gh(x)[2], inequalities)], len(x)
        )
        if hess_fcn is not None:
            parts["hessian"] = lambda x, y, factor: hess_fcn(
                x, {"eqnonlin": y[:equalities], "ineqnonlin": y[equalities:]}, factor
            )
    problem = Problem(lambda x: cost(x)[0], x0, bounds=bounds, trace=False, **parts)
    return problem, equalities, inequalities


def _scaled(matrix: Any, factor: float) -> Any:
    return factor * (matrix if is_sparse(matrix) else as_floats(matrix, "d2f"))
