"""`hess_inv`, which is worked out when it is first read, since most callers never read it.

By then the caller may have moved on to other data. So the functions must first give again what
they gave at the solution. If they do not, snapshots of them from the end of the solve are tried,
and if those do not either, the solver's last Hessian is used, with a warning.
"""

import types
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pdip_numba._native import Floats
from pdip_numba.minimization._functions import UserFunction
from pdip_numba.problem import prepared
from pdip_numba.result import Result
from pdip_numba.solver import Solver

_CALLED = ("fun", "jac", "hess", "args")  # the attributes of a `UserFunction` that hold user code
_SNAPSHOT_BYTES = 1 << 20  # a loop may keep thousands of results
_SAME = 1e-12  # relative; a threaded sum need not repeat to the last bit


class InverseHessian(np.ndarray):
    """An array that also has the methods of the operator that L-BFGS-B gives."""

    def todense(self) -> Floats:
        return np.array(self)

    def matvec(self, other: Any) -> Any:
        return np.asarray(self) @ other

    matmat = rmatvec = rmatmat = matvec  # it is symmetric

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]  # what is computed from it is a plain array

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class LazyInverse:
    """Holds on to the problem's functions, but not to the solver's workspace."""

    def __init__(self, solver: Solver, result: Result, called: list[UserFunction]) -> None:
        """`called` are the functions that run in Python, and not from a trace."""
        ws = solver._engine.ws
        self._problem, self._plan = prepared(solver.problem), solver._engine.plan
        self._result, self._labels, self._units = result, solver._labels, ws.scaling.units.copy()
        self._last = ws.derivatives.hessian / abs(ws.scaling.objective), ws.request.jacobian.copy()
        snapshot = _Snapshot()
        self._snapshots = {f: [snapshot.of(getattr(f, k)) for k in _CALLED] for f in called}

    def __call__(self) -> Floats:
        from pdip_numba.solving._curvature import inverse_reduced_hessian

        is_unchanged = self._repeats_solution()
        if not is_unchanged:
            for function, parts in self._snapshots.items():
                vars(function).update(zip(_CALLED, parts))
            is_unchanged = self._repeats_solution()
        last = None if is_unchanged else self._last
        arguments = self._plan, self._problem.inputs, self._result, self._units, self._labels
        return inverse_reduced_hessian(*arguments, stacklevel=5, last_derivatives=last)

    def _repeats_solution(self) -> bool:
        result, rows = self._result, self._problem.definition.nonlinear_rows
        for function in self._snapshots:
            function.forget()
        try:
            with np.errstate(all="ignore"):
                now = [
                    self._problem.evaluate(name, result.x, np.zeros(0))
                    for name in ("objective", "constraints")
                ]
                # An exact fit is 0 whatever its weights, so its value proves nothing.
                if result.fun == 0.0 and not all(f.repeats_first_value() for f in self._snapshots):
                    return False
        except Exception:  # the data may be gone, or of another shape
            return False
        then = np.append(result.fun, result.constraint_values[:rows])
        return np.allclose(np.concatenate(now), then, _SAME, 0.0, equal_nan=True)


class _Snapshot:
    """Copies of plain functions, with the globals and cells that they name as these are now."""

    def __init__(self) -> None:
        self._room = _SNAPSHOT_BYTES
        self._copies: dict[int, Any] = {}

    def of(self, value: Any, module: str | None = None) -> Any:
        """Helpers are followed within their caller's `module`. Large data are left out."""
        if type(value) is tuple:
            return tuple([self.of(item, module) for item in value[:100]]) + value[100:]
        if type(value) is types.FunctionType and module in (None, value.__module__):
            return self._copies.get(id(value)) or self._function(value)
        if isinstance(value, np.ndarray) or type(value).__module__.startswith("pandas"):
            self._room -= 8 * getattr(value, "size", 0)
            return value.copy() if self._room >= 0 and hasattr(value, "copy") else None
        return value

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        names, module = function.__globals__, function.__module__
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copy = types.FunctionType(function.__code__, {}, None, function.__defaults__, cells)
        copy.__kwdefaults__, self._copies[id(function)] = function.__kwdefaults__, copy
        codes = [function.__code__]
        for code in codes:
            codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
        for name in {name for code in codes for name in code.co_names} & names.keys():
            copy.__globals__[name] = self.of(names[name], module)
        for cell, original in zip(cells, function.__closure__ or ()):
            try:
                cell.cell_contents = self.of(original.cell_contents, module)
            except ValueError:  # its variable has no value yet
                continue
        return copy


class ResultWithInverse(OptimizeResult):
    """Gains the key `hess_inv` when that is first read. Copies are plain `OptimizeResult`s."""

    def __init__(self, state: Any, inverse: Callable[[], Floats], is_operator: bool) -> None:
        super().__init__(state)
        self.__dict__["find_inverse"] = inverse, is_operator

    def __missing__(self, key: str) -> Floats:
        if key != "hess_inv" or "find_inverse" not in self.__dict__:
            raise KeyError(key)
        find, is_operator = self.__dict__["find_inverse"]
        inverse: Floats = find().view(InverseHessian) if is_operator else find()
        self[key] = inverse
        del self.__dict__["find_inverse"]
        return inverse

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or (key == "hess_inv" and "find_inverse" in self.__dict__)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default

    def __reduce__(self) -> tuple[Any, ...]:
        return OptimizeResult, (dict(self),)
