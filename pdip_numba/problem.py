"""`Problem`: a nonlinear program, checked and ready for any solver."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdip_numba import _validation as check
from pdip_numba._native import Floats
from pdip_numba.callbacks._model import PatternGrewError, Probe
from pdip_numba.callbacks._results import Structure, as_floats
from pdip_numba.derivatives._plan import Definition, Origin, Plan, make_plan
from pdip_numba.derivatives._tape import Tape

__all__ = ["Problem"]

_Limits = tuple[ArrayLike | None, ArrayLike | None]
_Function = Callable[..., Any]
_DERIVATIVES = ("gradient", "jacobian", "hessian")


class Problem:
    """Minimise ``objective(x)`` subject to bounds, nonlinear rows and linear rows.

    Parameters
    ----------
    objective, x0
        The function and a start, which need not be feasible.
    bounds
        ``(lower, upper)``: scalars or arrays. None or inf leaves a side open.
    constraints, constraint_bounds
        ``lower <= constraints(x) <= upper``. Equal limits make an equality.
    linear
        ``(A, lower, upper)``, with A dense or scipy.sparse. These rows follow the nonlinear ones.
    gradient, jacobian, hessian
        Each is optional. ``hessian(x, y, obj_factor)`` is that of ``obj_factor * f + y'c``.
    jacobian_structure, hessian_structure
        ``(rows, cols)``. The callback then returns the values alone; repeats are added up.
    params
        A vector that every callback takes as its last argument, and that can change between solves.
    maximize
        Maximise the objective instead.
    trace
        Whether missing derivatives may be found by calling the functions on symbolic arrays.
    variable_names, row_names
        Used in messages.

    The arrays are copied. The functions are first called when they are first needed, except that
    `constraints` is called at once if its limits are scalars, to count the rows.
    """

    def __init__(
        self,
        objective: _Function,
        x0: ArrayLike,
        *,
        bounds: _Limits | None = None,
        constraints: _Function | None = None,
        constraint_bounds: _Limits | None = None,
        linear: tuple[Any, ArrayLike | None, ArrayLike | None] | None = None,
        gradient: _Function | None = None,
        jacobian: _Function | None = None,
        hessian: _Function | None = None,
        jacobian_structure: tuple[ArrayLike, ArrayLike] | None = None,
        hessian_structure: tuple[ArrayLike, ArrayLike] | None = None,
        params: ArrayLike | None = None,
        maximize: bool = False,
        trace: bool = True,
        variable_names: Sequence[str] | None = None,
        row_names: Sequence[str] | None = None,
    ) -> None:
        functions = _check_functions(
            objective=objective,
            constraints=constraints,
            gradient=gradient,
            jacobian=jacobian,
            hessian=hessian,
        )
        if (constraints is None) != (constraint_bounds is None):
            raise ValueError(
                "constraints and constraint_bounds=(lower, upper) must be given together"
            )
        if constraints is None and (jacobian is not None or jacobian_structure is not None):
            raise ValueError("jacobian and jacobian_structure need constraints")
        start = check.finite_vector(x0, "x0")
        self._define(functions, start, bounds, linear, params, maximize, trace, variable_names)
        self._define_rows(constraint_bounds, row_names)
        n, m, structures = self.n, self._definition.nonlinear_rows, self._definition.structures
        if jacobian_structure is not None:
            entries = check.structure(jacobian_structure, (m, n), "jacobian_structure")
            structures["jacobian"] = Structure.of_jacobian(m, n, *entries)
        if hessian_structure is not None:
            entries = check.structure(hessian_structure, (n, n), "hessian_structure")
            structures["hessian"] = Structure.of_hessian(n, *entries)

    @classmethod
    def _from_tape(
        cls,
        tape: Tape,
        x0: Floats,
        *,
        bounds: _Limits,
        constraint_bounds: _Limits,
        maximize: bool,
        y0: Floats | None,
        variable_names: Sequence[str] | None,
        row_names: Sequence[str] | None,
    ) -> "Problem":
        problem = cls.__new__(cls)
        problem._define({}, x0.copy(), bounds, None, None, maximize, False, variable_names)
        problem._definition.tape = tape
        problem._define_rows(constraint_bounds, row_names)
        problem._y0 = y0
        problem._prepared().evaluator.model  # noqa: B018 (a problem from a file is ready at once)
        return problem

    def _define(
        self,
        functions: dict[str, _Function],
        x0: Floats,
        bounds: Any,
        linear: Any,
        params: Any,
        maximize: bool,
        trace: bool,
        variable_names: Any,
    ) -> None:
        if len(x0) == 0:
            raise ValueError("x0 is empty: the problem needs at least one variable")
        self._x0 = x0
        self._y0: Floats | None = None  # starting multipliers, which a file may give
        self._variable_names = check.name_list(variable_names, len(x0), "variable_names")
        box = check.limits(bounds, len(x0), "bounds", "variable", self._variable_names)
        rows, *self._linear_limits = check.linear_rows(linear, len(x0))
        self._definition = Definition(
            functions=functions,
            structures={},
            linear=rows,
            nonlinear_rows=0,
            bounds=box,
            point=_strictly_inside(x0, *box),
            params=None if params is None else check.finite_vector(params, "params"),
            maximize=bool(maximize),
            trace=bool(trace),
        )
        self._plan: Plan | None = None
        self._lock = threading.RLock()

    def _define_rows(self, constraint_bounds: Any, row_names: Any) -> None:
        definition = self._definition
        sides = check.limit_arrays(constraint_bounds, "constraint_bounds")
        sizes = [side.size for side in sides if side.ndim > 0]
        if not sizes and "constraints" in definition.functions:
            values = definition.call("constraints", definition.point)
            sizes = [as_floats(values, "what constraints returns").size]
        definition.nonlinear_rows = m = max(sizes, default=0)
        self._row_names = check.name_list(row_names, self.m, "row_names")
        limits = check.limits(sides, m, "constraint_bounds", "row", self._row_names)
        lower, upper = (
            np.concatenate(parts) for parts in zip(definition.bounds, limits, self._linear_limits)
        )
        params = () if definition.params is None else definition.params
        # All that can change between solves, in the order that the compiled solver reads it.
        self._inputs = np.concatenate([self._x0, lower, upper, params])

    def _prepared(self, recheck: bool = False) -> Plan:
        """The callbacks, built on first use, and again if a traced function has since changed."""
        with self._lock:
            if self._plan is None or (recheck and self._plan.is_stale()):
                self._plan = make_plan(self._definition)
            return self._plan

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_plan": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    def __repr__(self) -> str:
        return f"<Problem: {self.n} variables, {self.m} rows>"

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self._x0)

    @property
    def m(self) -> int:
        """The number of rows, nonlinear and linear."""
        return self._definition.nonlinear_rows + self._definition.linear.pattern.rows

    @property
    def x0(self) -> Floats:
        return self._x0.copy()

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = self._definition.bounds
        return lower.copy(), upper.copy()

    @property
    def constraint_bounds(self) -> tuple[Floats, Floats]:
        """The limits of all `m` rows."""
        n, m = self.n, self.m
        return self._inputs[2 * n : 2 * n + m].copy(), self._inputs[
            3 * n + m : 3 * n + 2 * m
        ].copy()

    @property
    def params(self) -> Floats | None:
        return None if self._definition.params is None else self._definition.params.copy()

    @property
    def maximize(self) -> bool:
        return self._definition.maximize

    @property
    def variable_names(self) -> tuple[str, ...] | None:
        return self._variable_names

    @property
    def row_names(self) -> tuple[str, ...] | None:
        return self._row_names

    @property
    def derivatives(self) -> dict[str, Origin]:
        """For "gradient", "jacobian" and "hessian": its `kind`, and the `reason` for that."""
        origins = self._prepared().origins
        return {name: origins[name] for name in _DERIVATIVES}

    def objective(self, x: ArrayLike, params: ArrayLike | None = None) -> float:
        """The objective at `x`, as the solver sees it."""
        return float(self._evaluate("objective", x, params)[0])

    def gradient(self, x: ArrayLike, params: ArrayLike | None = None) -> Floats:
        return self._evaluate("gradient", x, params)

    def constraints(self, x: ArrayLike, params: ArrayLike | None = None) -> Floats:
        """The values of all `m` rows."""
        linear = self._definition.linear
        product = linear.values * check.finite_vector(x, "x", self.n)[linear.pattern.column]
        values = np.bincount(linear.pattern.row, product, linear.pattern.rows)
        return np.concatenate([self._evaluate("constraints", x, params), values])

    def jacobian(self, x: ArrayLike, params: ArrayLike | None = None) -> Any:
        """The Jacobian of all `m` rows, as a scipy.sparse array."""
        from scipy.sparse import vstack

        linear = self._definition.linear
        return vstack([self._evaluate("jacobian", x, params), linear.pattern.matrix(linear.values)])

    def hessian(
        self, x: ArrayLike, y: ArrayLike, obj_factor: float = 1.0, params: ArrayLike | None = None
    ) -> Any:
        """The whole symmetric Hessian of ``obj_factor * f + y'c``, as a scipy.sparse array."""
        from scipy.sparse import tril

        if not self._prepared().evaluator.exact_hessian:
            raise ValueError(
                "this problem's Hessian is quasi-Newton: it exists only during a solve"
            )
        lower = self._evaluate(
            "hessian", x, params, check.finite_vector(y, "y", self.m), obj_factor
        )
        return lower + tril(lower, -1).T

    def _evaluate(
        self, name: str, x: Any, params: Any, y: Floats | None = None, obj_factor: float = 1.0
    ) -> Any:
        x, params = check.finite_vector(x, "x", self.n), self._checked_params(params)
        plan = self._prepared()
        while True:
            try:
                return _evaluate(plan, name, x, params, y, obj_factor)
            except PatternGrewError:
                plan = plan.grown()

    def _rows_covered(self, length: int) -> int:
        """New limits of this length are for all the rows, or else for the nonlinear ones."""
        return self.m if length == self.m else self._definition.nonlinear_rows or self.m

    def _checked_params(self, params: Any) -> Floats:
        own = self._definition.params
        if own is None and params is not None:
            raise ValueError("params were given, but the problem was made without params")
        if own is None or params is None:
            return np.zeros(0) if own is None else own
        return check.finite_vector(params, "params", len(own))


def _evaluate(
    plan: Plan, name: str, x: Floats, params: Floats, y: Floats | None, obj_factor: float
) -> Any:
    evaluator, rows = plan.evaluator, plan.definition.nonlinear_rows
    probe = Probe(evaluator.scratch_size, x, params, plan.definition.bounds)
    sizes = {"objective": 1, "constraints": rows, "gradient": len(x)}
    sizes |= {name: len(evaluator.pattern(name)) for name in ("jacobian", "hessian")}

    def values(name: str) -> Floats:
        return probe(evaluator.sources[name].callback, sizes[name]) if sizes[name] else np.zeros(0)

    if y is not None:
        probe.request.y, probe.request.obj_factor = y[:rows], float(obj_factor)
        if plan.origins["hessian"].kind == "differences":
            probe.request.gradient, probe.request.jacobian = values("gradient"), values("jacobian")
    result = values(name)
    return evaluator.pattern(name).matrix(result) if name in ("jacobian", "hessian") else result


def _check_functions(**functions: Any) -> dict[str, _Function]:
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "objective"):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    return {name: function for name, function in functions.items() if function is not None}


def _strictly_inside(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """A point near `x` at which the functions may safely be tried."""
    margin = 0.01 * np.minimum(np.maximum(1.0, abs(np.clip(x, lower, upper))), upper - lower)
    return np.clip(x, lower + margin, upper - margin)
