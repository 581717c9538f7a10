"""cyipopt's helpers for those who state a problem as SciPy does, but use `Problem` themselves."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import approx_fprime
from scipy.sparse import coo_array, csr_array, vstack

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import is_sparse

INF = 10**19  # a limit this large is open


class _Function:
    """A function and its derivatives, given by the keys of a constraint's dict."""

    def __init__(self, given: Mapping[str, Any], step: float = 1e-8) -> None:
        self._given, self._step = given, step
        self.has_hessian = given.get("hess") is not None

    def call(self, key: str, *first: Any) -> Any:
        given = self._given
        return given[key](*first, *given.get("args", ()), **(given.get("kwargs") or {}))

    def value(self, x: Floats) -> Any:
        return self.call("fun", x)[0] if self._given.get("jac") is True else self.call("fun", x)

    def derivative(self, x: Floats) -> Any:
        if (jac := self._given.get("jac")) is True:
            return self.call("fun", x)[1]
        return self.call("jac", x) if callable(jac) else approx_fprime(x, self.value, self._step)


def _listed(constraints: Any) -> Sequence[Mapping[str, Any]]:
    return [constraints] if isinstance(constraints, Mapping) else constraints


class IpoptProblemWrapper:
    """The `problem_obj` of a `Problem`, from the arguments of `minimize_ipopt`.

    `con_dims` are the constraints' numbers of rows. `jac_nnz_row` and `jac_nnz_col` are the
    structure of their stacked Jacobian, and `hess_nnz_row` and `hess_nnz_col` that of a sparse
    Hessian's lower triangle. `sparse_jacs` and `hess_tril` are not needed, as each matrix says
    where its entries are.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        constraints: Any = (),
        eps: float = 1e-8,
        con_dims: Any = (),
        sparse_jacs: Any = (),
        jac_nnz_row: Any = (),
        jac_nnz_col: Any = (),
        hess_tril: Any = None,
        hess_nnz_row: Any = None,
        hess_nnz_col: Any = None,
    ) -> None:
        if hessp is not None:
            raise NotImplementedError("IpoptProblemWrapper takes no hessp; minimize_ipopt does")
        args = args if isinstance(args, tuple) else (args,)
        given = {"fun": fun, "jac": jac, "hess": hess, "args": args, "kwargs": kwargs}
        self._objective = _Function(given, eps)
        self._rows = [_Function(item, eps) for item in _listed(constraints)]
        if any(row.has_hessian != self._objective.has_hessian for row in self._rows):
            raise NotImplementedError("give hess for the objective and every constraint, or none")
        self._ends = np.cumsum(con_dims, dtype=int)[:-1]
        self._jacobian_entries = np.asarray(jac_nnz_row, int), np.asarray(jac_nnz_col, int)
        self._hessian_entries: Any = None if hess_nnz_row is None else (hess_nnz_row, hess_nnz_col)
        self.nfev = self.njev = self.nit = 0
        if hess is not None:  # `Problem` goes by which of these exist
            self.hessian = self._hessian
            if self._hessian_entries is not None:
                self.hessianstructure = lambda: self._hessian_entries

    def objective(self, x: Floats) -> Any:
        self.nfev += 1
        return self._objective.value(x)

    def gradient(self, x: Floats) -> Any:
        self.njev += 1
        return self._objective.derivative(x)

    def constraints(self, x: Floats) -> Floats:
        return np.concatenate([np.zeros(0), *(np.ravel(row.value(x)) for row in self._rows)])

    def jacobianstructure(self) -> Any:
        return self._jacobian_entries

    def jacobian(self, x: Floats) -> Floats:
        matrix = vstack([_sparse(row.derivative(x)) for row in self._rows])
        return _values_at(matrix, *self._jacobian_entries)

    def _hessian(self, x: Floats, lagrange: Floats, obj_factor: float) -> Floats:
        total = obj_factor * _sparse(self._objective.call("hess", x))
        for row, weights in zip(self._rows, np.split(lagrange, self._ends)):
            total = total + _sparse(row.call("hess", x, weights))
        return _values_at(total, *(self._hessian_entries or np.tril_indices(len(x))))

    def intermediate(self, alg_mod: int, iter_count: int, *measures: Any) -> None:
        self.nit = iter_count


def _sparse(matrix: Any) -> Any:
    return coo_array(matrix if is_sparse(matrix) else np.atleast_2d(matrix))


def _values_at(matrix: Any, rows: Any, columns: Any) -> Floats:
    """`Problem` adds up the entries that a structure repeats, so only the first gets the value."""
    values = np.zeros(len(rows))
    keys = np.ravel_multi_index((rows, columns), matrix.shape)
    if len(first := np.unique(keys, return_index=True)[1]):
        values[first] = np.ravel(csr_array(matrix)[np.take(rows, first), np.take(columns, first)])
    return values


def get_bounds(bounds: Any) -> tuple[Any, Any]:
    """The lower and upper limits, from a pair for each variable."""
    if bounds is None:
        return None, None
    return [low for low, _ in bounds], [high for _, high in bounds]


def get_constraint_dimensions(constraints: Any, x0: Floats) -> Any:
    """The number of rows of each constraint."""
    return np.array([np.size(_Function(item).value(x0)) for item in _listed(constraints)], int)


def get_constraint_bounds(constraints: Any, x0: Floats, INF: float = INF) -> tuple[Floats, Floats]:
    """The `cl` and `cu` of constraints of the types "eq" and "ineq"."""
    kinds = [item["type"] for item in _listed(constraints)]
    for kind in set(kinds) - {"eq", "ineq"}:
        raise ValueError(f"the type of a constraint must be 'eq' or 'ineq', not {kind!r}")
    sides = [0.0 if kind == "eq" else float(INF) for kind in kinds]
    upper = np.repeat(sides, get_constraint_dimensions(constraints, x0))
    return np.zeros(len(upper)), upper


def replace_option(options: dict[Any, Any], oldname: Any, newname: Any) -> None:
    """Rename an option in place, unless the new name is taken."""
    if oldname in options and newname not in options:
        options[newname] = options.pop(oldname)


def convert_to_bytes(options: dict[Any, Any]) -> None:
    """Turn the names into bytes, in place."""
    for name in [name for name in options if isinstance(name, str)]:
        options[name.encode()] = options.pop(name)
