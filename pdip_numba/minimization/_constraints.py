"""Read SciPy's bounds, and its three kinds of constraint."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse import csr_array, vstack

from pdip_numba._native import Floats
from pdip_numba.callbacks._model import LinearRows
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._results import as_floats, is_sparse
from pdip_numba.minimization._functions import UserFunction
from pdip_numba.model import _validation as check


@dataclass(eq=False)
class Constraint:
    """``lower <= values(x) <= upper``, from either a function or a matrix."""

    name: str
    function: UserFunction | None
    matrix: Any
    lower: Floats
    upper: Floats
    keep_feasible: Any  # a flag for each row
    rows: Any = None  # a slice of the solver's rows, where the linear ones come last

    def values(self, x: Floats) -> Floats:
        return self.matrix @ x if self.function is None else self.function.values(x)


def read_bounds(bounds: Any, n: int) -> tuple[Floats, Floats]:
    """From `Bounds`, or from a (min, max) pair for each variable. As in SLSQP, NaN is open."""
    if (sides := _plain_bounds(bounds, n)) is not None:
        return sides
    if bounds is not None and not hasattr(bounds, "lb"):
        try:
            bounds = tuple(zip(*[(_scalar(low), _scalar(high)) for low, high in bounds])) or None
        except (TypeError, ValueError):
            raise ValueError(
                "bounds must be a Bounds, or a (min, max) pair of numbers for each variable"
            ) from None
    lower, upper = check.limit_arrays(bounds, "bounds", np.inf)
    opened = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    return check.limits(check.Sides(*opened), n, "bounds", "variable")


def _plain_bounds(bounds: Any, n: int) -> check.Sides | None:
    """Those that are valid and in a usual form, in a tenth of the time."""
    sides = np.empty((2, n))
    try:
        if bounds is None:
            sides[0], sides[1] = -np.inf, np.inf
            return check.Sides(*sides)
        if hasattr(bounds, "lb"):
            return _plain_limits(bounds, n)
        if type(bounds) not in (list, tuple) or len(bounds) != n:
            return None
        # NumPy would read text as numbers.
        sides[0] = [-np.inf if low is None else low + 0.0 for low, _ in bounds]
        sides[1] = [np.inf if high is None else high + 0.0 for _, high in bounds]
    except (TypeError, ValueError, OverflowError):
        return None
    return _if_valid(sides)


def _plain_limits(given: Any, size: int) -> check.Sides | None:
    sides = np.empty((2, size))
    for k, side in enumerate((given.lb, given.ub)):
        is_vector = type(side) is np.ndarray and side.shape in ((1,), (size,))
        if not (type(side) in (int, float) or (is_vector and side.dtype.kind in "if")):
            return None
        sides[k] = side
    return _if_valid(sides)


def _if_valid(sides: Floats) -> check.Sides | None:
    lower, upper = sides
    is_valid = np.count_nonzero((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    return check.Sides(lower, upper) if is_valid == len(lower) else None


def _scalar(limit: Any) -> Any:
    return limit.item() if isinstance(limit, np.ndarray) else limit


def read_constraints(given: Any, point: Floats, sizes: Iterable[int] = ()) -> list[Constraint]:
    """In the caller's order. Each function is called once, at `point`, unless `sizes` are known."""
    if given is None or (isinstance(given, Mapping) and not given):
        given = []
    elif isinstance(given, Mapping) or not isinstance(given, Iterable):
        given = [given]
    known = iter(sizes)
    constraints = [_read(item, f"constraints[{k}]", point, known) for k, item in enumerate(given)]
    start = 0
    for constraint in in_row_order(constraints):
        constraint.rows = slice(start, start + len(constraint.lower))
        start = constraint.rows.stop
    return constraints


def in_row_order(constraints: list[Constraint]) -> list[Constraint]:
    return sorted(constraints, key=lambda constraint: constraint.function is None)


def row_names(constraints: list[Constraint]) -> list[str]:
    return [
        f"{c.name}[{k}]" if len(c.lower) > 1 else c.name
        for c in in_row_order(constraints)
        for k in range(len(c.lower))
    ]


def linear_rows(constraints: list[Constraint], n: int) -> LinearRows:
    """The matrices of the linear ones, one under another."""
    matrices = [c.matrix for c in constraints if c.function is None]
    if not matrices:
        return _no_linear_rows(n)
    if any(map(is_sparse, matrices)):
        return check.linear_rows((vstack(list(map(csr_array, matrices))), None, None), n)[0]
    matrix = np.concatenate(matrices)
    keys = matrix.ravel().nonzero()[0]
    return LinearRows(Pattern(len(matrix), n, keys), matrix.take(keys))


@lru_cache(maxsize=8)
def _no_linear_rows(n: int) -> LinearRows:
    return check.linear_rows(None, n)[0]


def _read(item: Any, name: str, point: Floats, sizes: Iterator[int]) -> Constraint:
    if type(item) is dict or isinstance(item, Mapping):
        return _read_dict(item, name, point, next(sizes, None))
    function = matrix = None
    if isinstance(item, NonlinearConstraint):
        function = UserFunction(name, item.fun, (), item.jac, item.hess, point, next(sizes, None))
        function.sparsity = _read_sparsity(item.finite_diff_jac_sparsity, function)
        function.is_sparse = function.sparsity is not None
        size = function.size
    elif isinstance(item, LinearConstraint):
        matrix = _read_matrix(item.A, name, len(point))
        size = matrix.shape[0]
    else:
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"not {type(item).__name__}"
        )
    lower, upper = _plain_limits(item, size) or check.limits(
        check.limit_arrays(item, name, np.inf), size, name, "row"
    )
    flags = np.asarray(item.keep_feasible, bool).ravel()
    if len(flags) not in (1, size):
        raise ValueError(f"{name}: keep_feasible has {len(flags)} flags, but there are {size} rows")
    return Constraint(name, function, matrix, lower, upper, flags & (lower < upper))


def _read_dict(item: Mapping[str, Any], name: str, point: Floats, size: int | None) -> Constraint:
    # The kinds of exception are SciPy's.
    if "type" not in item:
        raise KeyError(f"{name} has no 'type'")
    if not isinstance(item["type"], str):
        raise TypeError(f"the type of {name} must be a string, not {item['type']!r}")
    kind = item["type"].lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f"the type of {name} must be 'eq' or 'ineq', not {item['type']!r}")
    if "fun" not in item:
        raise ValueError(f"{name} has no 'fun'")
    args = item.get("args", ())
    args = tuple(args) if isinstance(args, Iterable) else (args,)
    function = UserFunction(name, item["fun"], args, item.get("jac"), None, point, size)
    lower = np.zeros(function.size)
    upper = lower if kind == "eq" else lower + np.inf
    return Constraint(name, function, None, lower, upper, np.zeros(len(lower), bool))


def _read_matrix(given: Any, name: str, n: int) -> Any:
    matrix = given if is_sparse(given) else as_floats(given, f"the A of {name}")
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise ValueError(f"the A of {name} has shape {matrix.shape}, but there are {n} variables")
    matrix = csr_array(matrix, dtype=float, copy=True) if is_sparse(matrix) else matrix.copy()
    if not np.isfinite(matrix.data if is_sparse(matrix) else matrix).all():
        raise ValueError(f"the A of {name} must be finite")
    return matrix


def _read_sparsity(given: Any, function: UserFunction) -> Pattern | None:
    if given is None:
        return None
    matrix = given if is_sparse(given) else np.atleast_2d(given)
    shape = (function.size, function.variables)
    if matrix.shape != shape:
        raise ValueError(
            f"the finite_diff_jac_sparsity of {function.name} has shape {matrix.shape}; "
            f"expected {shape}"
        )
    return Pattern.of_entries(*shape, *matrix.nonzero())


def feasibility_guard(
    constraints: list[Constraint], start: Floats
) -> Callable[[Floats], bool] | None:
    """A test of the rows that are marked `keep_feasible`, if any are and `start` passes it."""
    kept = [constraint for constraint in constraints if constraint.keep_feasible.any()]

    def holds(constraint: Constraint, x: Floats) -> bool:
        values = constraint.values(x)
        is_inside = (constraint.lower <= values) & (values <= constraint.upper)
        return bool(is_inside[constraint.keep_feasible].all())

    for constraint in list(kept):
        if not holds(constraint, start):
            message = (
                f"keep_feasible is ignored for {constraint.name}, which does not hold at the "
                "start (x0, moved inside its bounds)"
            )
            warnings.warn(message, OptimizeWarning, 4)
            kept.remove(constraint)
    return (lambda x: all(holds(constraint, x) for constraint in kept)) if kept else None
