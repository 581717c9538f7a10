"""Turn the caller's arguments into private float arrays, or say what is wrong with them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats, Longs
from pdip_numba.callbacks._model import LinearRows
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._results import add_up, as_floats, is_sparse
from pdip_numba.model._forms import Form
from pdip_numba.model._pairs import bounds_as_sides, warn_if_meant_as_pairs
from pdip_numba.model._prepared import PreparedProblem

_NUMBERS = frozenset({int, float, np.float64})
INFINITE_LIMIT = 1e19  # modelling tools write an open limit as 1e19, 1e20 or more
Names = Sequence[str] | Form | None  # of the variables or the rows, for messages


class Sides(NamedTuple):
    """Limits that have been read. Only an infinity leaves a side open, not a large number."""

    lower: Floats
    upper: Floats


class Linear(NamedTuple):
    """``(A, lower, upper)``, with limits that have been read."""

    matrix: Any
    lower: Floats
    upper: Floats

    @property
    def sides(self) -> Sides:
        return Sides(self.lower, self.upper)


def label(kind: str, index: int, names: Names) -> str:
    if isinstance(names, Form):
        return names.label(index)
    return f"{kind} {index}" + (f" ({names[index]})" if names else "")


def finite_vector(value: Any, name: str, length: int | None = None) -> Floats:
    """A copy of a scalar, vector, row or column."""
    array = as_floats(value, name)
    if array.ndim > 1 and max(array.shape) != array.size:
        raise ValueError(f"{name} must be a vector, but has shape {array.shape}")
    vector = array.flatten()
    if length is not None and len(vector) != length:
        raise ValueError(f"{name} has {len(vector)} values, but the problem needs {length}")
    if np.count_nonzero(np.isfinite(vector)) < len(vector):  # which is quicker than `all`
        index = np.argmin(np.isfinite(vector))
        raise ValueError(f"{name}[{index}] is {vector[index]}; it must be finite")
    return vector


def limit_arrays(pair: Any, name: str, infinity: float = INFINITE_LIMIT) -> Sides:
    """Copies of a ``(lower, upper)`` pair in their own shapes, with infinities where open.

    A limit as large as `infinity` is open. SciPy's fronts pass inf, as it has no such rule.
    """
    if isinstance(pair, Sides):
        return Sides(np.array(pair.lower), np.array(pair.upper))
    if hasattr(pair, "lb") and hasattr(pair, "ub"):
        pair = (pair.lb, pair.ub)
    if pair is None:
        pair = (None, None)
    if not isinstance(pair, tuple | list | np.ndarray) or np.isscalar(pair) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), each a scalar, an array or None")
    lower, upper = one_side(pair[0], -np.inf, f"{name}[0]"), one_side(pair[1], np.inf, f"{name}[1]")
    if infinity == np.inf:
        return Sides(np.array(lower), np.array(upper))
    return Sides(
        np.where(lower <= -infinity, -np.inf, lower), np.where(upper >= infinity, np.inf, upper)
    )


def one_side(value: Any, open_end: float, name: str) -> Floats:
    if value is None or type(value) is float:
        return np.array(open_end if value is None else value)
    is_plain = type(value) in (list, tuple) and _NUMBERS.issuperset(map(type, value))
    if not (is_plain or type(value) is int) and (
        not isinstance(value, np.ndarray) or value.dtype == object
    ):
        items = np.array(value, dtype=object)
        value = np.where(np.equal(items, None), open_end, items)  # type: ignore[call-overload]
    return as_floats(value, name)


def limits(pair: Any, length: int, name: str, kind: str, names: Names = None) -> Sides:
    """A ``(lower, upper)`` pair as two vectors of `length`, which some point satisfies."""
    sides = []
    for which, side in zip(("lower", "upper"), limit_arrays(pair, name)):
        if side.size not in (1, length) or side.size != max(side.shape, default=1):
            raise ValueError(
                f"{name}: the {which} limits have shape {side.shape}, "
                f"but there are {length} {kind}s"
            )
        sides.append(side.ravel() if side.size == length else np.full(length, side.item()))
    lower, upper = sides
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if np.count_nonzero(valid) < length:
        index = int(np.argmin(valid))
        low, high = lower[index], upper[index]
        fault = "are crossed" if low > high else "leave no finite value"
        raise ValueError(
            f"{name}: the limits of {label(kind, index, names)}, lower {low} and upper {high}, "
            + (
                "must not be NaN; use None or inf for no limit"
                if np.isnan([low, high]).any()
                else fault
            )
        )
    return Sides(lower, upper)


def bounds(given: Any, n: int, names: Sequence[str] | None = None) -> tuple[Floats, Floats]:
    """The limits of the variables."""
    sides = given if isinstance(given, Sides) else bounds_as_sides(given, n)
    return limits(sides, n, "bounds", "variable", names)


def row_sides(given: Any) -> Sides:
    """The caller's `constraint_bounds`, in their own shapes."""
    if not isinstance(given, Sides):
        warn_if_meant_as_pairs(given, "constraint_bounds", "row")
    return limit_arrays(given, "constraint_bounds")


def row_limits(given: Any, problem: PreparedProblem, names: Names) -> Sides:
    """New limits for a problem's nonlinear rows, or for all of its rows."""
    sides = row_sides(given)
    rows = problem.rows_covered(max(side.size for side in sides))
    return limits(sides, rows, "constraint_bounds", "row", names)


def linear_rows(linear: Any, variables: int) -> tuple[LinearRows, Floats, Floats]:
    if linear is None:
        return (
            LinearRows(Pattern(0, variables, np.zeros(0, np.int64)), np.zeros(0)),
            np.zeros(0),
            np.zeros(0),
        )
    if not isinstance(linear, tuple | list) or len(linear) != 3:
        raise ValueError("linear must be a triple (A, lower, upper)")
    matrix: Any = linear[0] if is_sparse(linear[0]) else as_floats(linear[0], "linear: A")
    if matrix.ndim == 1:
        matrix = matrix.reshape(-1 if matrix.shape[0] else 0, matrix.shape[0] or variables)
    if matrix.ndim != 2 or matrix.shape[1] != variables:
        raise ValueError(f"linear: A has shape {matrix.shape}, but there are {variables} variables")
    if is_sparse(matrix):
        listed = matrix.tocoo()
        row, column, values = listed.row, listed.col, as_floats(listed.data, "linear: A")
    else:
        row, column = np.nonzero(matrix)
        values = matrix[row, column]
    if not np.isfinite(values).all():
        k = np.argmin(np.isfinite(values))
        raise ValueError(f"linear: A[{row[k]}, {column[k]}] is {values[k]}; it must be finite")
    if is_sparse(matrix):
        row, column = structure((row, column), matrix.shape, "linear: A")
        pattern = Pattern.of_entries(matrix.shape[0], variables, row, column)
        values = add_up(pattern.positions(row, column), values, len(pattern))
    else:  # its entries are in order, with no repeats
        pattern = Pattern(len(matrix), variables, row.astype(np.int64) * variables + column)
    sides = linear.sides if isinstance(linear, Linear) else linear[1:]
    lower, upper = limits(sides, pattern.rows, "linear", "row")
    return LinearRows(pattern, values), lower, upper


def structure(pair: Any, shape: tuple[float, float], name: str) -> tuple[Longs, Longs]:
    """Copies of the row and column indices of a declared structure."""
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (rows, cols) of index arrays")
    row, column = np.asarray(pair[0]), np.asarray(pair[1])
    if row.ndim != 1 or row.shape != column.shape:
        raise ValueError(
            f"{name}: rows and cols must be vectors of one length, "
            f"not of shapes {row.shape} and {column.shape}"
        )
    for which, index, size in (("row", row, shape[0]), ("column", column, shape[1])):
        if index.dtype.kind not in "iuf" or (index != np.floor(index)).any():
            raise ValueError(f"{name}: the {which} indices must be whole numbers")
        outside = (index < 0) | (index >= size)
        if outside.any():
            k = np.argmax(outside)
            raise ValueError(
                f"{name}: entry {k} has {which} index {index[k]}, out of range for {size} {which}s"
            )
    return row.astype(np.int64), column.astype(np.int64)


def name_list(value: Any, length: int, name: str) -> tuple[str, ...] | None:
    if value is None:
        return None
    if isinstance(value, str) or len(value) != length:
        raise ValueError(f"{name} must be a sequence of {length} names")
    return tuple(map(str, value))
