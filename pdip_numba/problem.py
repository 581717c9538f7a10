"""`Problem`: a nonlinear program, checked and ready for any solver."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import Structure, flat_floats
from pdip_numba.derivatives.scalar._tape import Tape
from pdip_numba.model import _validation as check
from pdip_numba.model._definition import Definition, strictly_inside
from pdip_numba.model._pairs import AnyBounds
from pdip_numba.model._plan import Origin
from pdip_numba.model._prepared import PreparedProblem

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
        ``(lower, upper)``: scalars or arrays. None or inf leaves a side open. Also a
        ``scipy.optimize.Bounds``, or one ``(low, high)`` pair a variable unless there are two.
    constraints, constraint_bounds
        ``lower <= constraints(x) <= upper``. Equal limits make an equality. The function may return
        an array of any shape, taken by rows, or a tuple of such arrays.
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
        bounds: AnyBounds | None = None,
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
        self._prepare(
            functions,
            check.finite_vector(x0, "x0"),
            (bounds, constraint_bounds),
            (variable_names, row_names),
            linear,
            params,
            maximize,
            trace,
        )
        definition = self._prepared.definition
        n, m, structures = self.n, definition.nonlinear_rows, definition.structures
        if jacobian_structure is not None:
            entries = check.structure(jacobian_structure, (m, n), "jacobian_structure")
            structures["jacobian"] = Structure.of_jacobian(m, n, *entries)
        if hessian_structure is not None:
            entries = check.structure(hessian_structure, (n, n), "hessian_structure")
            structures["hessian"] = Structure.of_hessian(n, *entries)

    def _prepare(
        self,
        functions: dict[str, _Function],
        x0: Floats,
        limits: tuple[Any, Any],
        names: tuple[Any, Any],
        linear: Any = None,
        params: Any = None,
        maximize: bool = False,
        trace: bool = False,
    ) -> None:
        """Check the arguments. `limits` and `names` are of the variables, then of the rows."""
        if len(x0) == 0:
            raise ValueError("x0 is empty: the problem needs at least one variable")
        self._variable_names = check.name_list(names[0], len(x0), "variable_names")
        lower, upper = check.bounds(limits[0], len(x0), self._variable_names)
        linear_rows, linear_lower, linear_upper = check.linear_rows(linear, len(x0))
        definition = Definition(
            functions=functions,
            structures={},
            linear=linear_rows,
            nonlinear_rows=0,
            bounds=(lower, upper),
            point=strictly_inside(x0, lower, upper),
            params=None if params is None else check.finite_vector(params, "params"),
            maximize=bool(maximize),
            trace=bool(trace),
            start=x0,
        )
        sides = check.row_sides(limits[1])
        definition.nonlinear_rows = m = _count_rows(definition, sides)
        self._row_names = check.name_list(names[1], m + len(linear_lower), "row_names")
        row_lower, row_upper = check.limits(sides, m, "constraint_bounds", "row", self._row_names)
        parts = [x0, lower, row_lower, linear_lower, upper, row_upper, linear_upper]
        parts += [] if definition.params is None else [definition.params]
        self._prepared = PreparedProblem(definition, np.concatenate(parts))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_definition" in state:  # pickled by release 0.1
            parts = state["_definition"], state["_inputs"], state["_y0"]
            state = {name: state[name] for name in ("_variable_names", "_row_names")}
            state["_prepared"] = PreparedProblem(*parts)
        self.__dict__.update(state)

    def __repr__(self) -> str:
        return f"<Problem: {self.n} variables, {self.m} rows>"

    @property
    def n(self) -> int:
        """The number of variables."""
        return self._prepared.variables

    @property
    def m(self) -> int:
        """The number of rows, nonlinear and linear."""
        return self._prepared.rows

    @property
    def x0(self) -> Floats:
        return self._input(self._prepared.layout.start)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        layout = self._prepared.layout
        return self._input(layout.lower), self._input(layout.upper)

    @property
    def constraint_bounds(self) -> tuple[Floats, Floats]:
        """The limits of all `m` rows."""
        layout = self._prepared.layout
        return self._input(layout.row_lower), self._input(layout.row_upper)

    def _input(self, part: slice) -> Floats:
        return self._prepared.inputs[part].copy()

    @property
    def params(self) -> Floats | None:
        params = self._prepared.definition.params
        return None if params is None else params.copy()

    @property
    def maximize(self) -> bool:
        return self._prepared.definition.maximize

    @property
    def variable_names(self) -> tuple[str, ...] | None:
        return self._variable_names

    @property
    def row_names(self) -> tuple[str, ...] | None:
        return self._row_names

    @property
    def derivatives(self) -> dict[str, Origin]:
        """For "gradient", "jacobian" and "hessian": its `kind`, and the `reason` for that."""
        origins = self._prepared.plan().origins
        return {name: origins[name] for name in _DERIVATIVES}

    def objective(self, x: ArrayLike, params: ArrayLike | None = None) -> float:
        """The objective at `x`, as the solver sees it."""
        return float(self._evaluate("objective", x, params)[0])

    def gradient(self, x: ArrayLike, params: ArrayLike | None = None) -> Floats:
        return self._evaluate("gradient", x, params)

    def constraints(self, x: ArrayLike, params: ArrayLike | None = None) -> Floats:
        """The values of all `m` rows."""
        linear = self._prepared.definition.linear
        product = linear.values * check.finite_vector(x, "x", self.n)[linear.pattern.column]
        values = np.bincount(linear.pattern.row, product, linear.pattern.rows)
        return np.concatenate([self._evaluate("constraints", x, params), values])

    def jacobian(self, x: ArrayLike, params: ArrayLike | None = None) -> Any:
        """The Jacobian of all `m` rows, as a scipy.sparse array."""
        from scipy.sparse import vstack

        linear = self._prepared.definition.linear
        return vstack([self._evaluate("jacobian", x, params), linear.pattern.matrix(linear.values)])

    def hessian(
        self, x: ArrayLike, y: ArrayLike, obj_factor: float = 1.0, params: ArrayLike | None = None
    ) -> Any:
        """The whole symmetric Hessian of ``obj_factor * f + y'c``, as a scipy.sparse array."""
        from scipy.sparse import tril

        if not self._prepared.plan().evaluator.exact_hessian:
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
        x, params = check.finite_vector(x, "x", self.n), check.params(params, self._prepared)
        return self._prepared.evaluate(name, x, params, y, obj_factor)


def _count_rows(definition: Definition, sides: tuple[Floats, Floats]) -> int:
    """The nonlinear rows: as many as their limits, or if those are scalars, as their values."""
    sizes = [side.size for side in sides if side.ndim > 0]
    if not sizes and "constraints" in definition.functions:
        values = definition.call("constraints", definition.point)
        sizes = [flat_floats(values, "what constraints returns").size]
    return max(sizes, default=0)


def prepared(problem: Any) -> PreparedProblem:
    """For the rest of the package: the internal form of a caller's `problem` argument."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    return problem._prepared


def problem_from_tape(
    tape: Tape,
    x0: Floats,
    *,
    bounds: _Limits,
    constraint_bounds: _Limits,
    maximize: bool,
    y0: Floats | None,
    variable_names: Sequence[str] | None,
    row_names: Sequence[str] | None,
) -> Problem:
    """For the readers of files: a problem whose functions are a tape. It is ready at once."""
    problem = Problem.__new__(Problem)
    limits, names = (bounds, constraint_bounds), (variable_names, row_names)
    problem._prepare({}, x0, limits, names, maximize=maximize)
    problem._prepared.definition.tape, problem._prepared.start_multipliers = tape, y0
    problem._prepared.plan().evaluator.model  # noqa: B018 (builds it)
    return problem


def _check_functions(**functions: Any) -> dict[str, _Function]:
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "objective"):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    return {name: function for name, function in functions.items() if function is not None}
