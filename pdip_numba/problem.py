"""`Problem`: a nonlinear program, checked and ready for any solver."""

import contextlib
import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import Structure
from pdip_numba.derivatives.scalar._tape import Tape
from pdip_numba.model import _validation as check
from pdip_numba.model._forms import Forms, NamedLimits, Values
from pdip_numba.model._named_limits import is_by_name, named_limits, variable_limits
from pdip_numba.model._pairs import AnyBounds
from pdip_numba.model._plan import Origin
from pdip_numba.model._prepared import PreparedProblem
from pdip_numba.model._statement import Statement, checked
from pdip_numba.reporting._messages import Labels, with_notes

__all__ = ["Problem"]

_Limits = tuple[ArrayLike | None, ArrayLike | None]
_Function = Callable[..., Any]
_DERIVATIVES = ("gradient", "jacobian", "hessian")


class Problem:
    """Minimise ``objective(x)`` subject to bounds, nonlinear rows and linear rows.

    Parameters
    ----------
    objective, x0
        The function and a start, which need not be feasible. The start is a vector, an array of any
        shape, or a dict of arrays and numbers. The functions take x in that form, and results give
        it so. A lone row or column counts as a vector.
    bounds
        ``(lower, upper)``: scalars or arrays. None or inf leaves a side open. Also a
        ``scipy.optimize.Bounds``, or one ``(low, high)`` pair a variable unless there are two.
        By name, ``{name: (lower, upper)}``: each side is broadcast, and other names are open.
    constraints, constraint_bounds
        ``lower <= constraints(x) <= upper``. Equal limits make an equality. The function may return
        an array of any shape, taken by rows, or a tuple of such arrays. Or it returns a dict, whose
        limits are ``{name: (lower, upper)}``; multipliers and values then come back by name.
    linear
        ``(A, lower, upper)``, with A dense or scipy.sparse. These rows follow the nonlinear ones,
        under the name "linear" if those have names. A may be a dict, with a block for each name.
    gradient, jacobian, hessian
        Each is optional. ``hessian(x, y, obj_factor)`` is that of ``obj_factor * f + y'c``.
        By name they return ``gradient[variable]``, ``jacobian[row][variable]`` and
        ``hessian[variable][variable]``, without the blocks that are 0. Vectors and matrices over
        all the variables, part after part and each part by rows, will do too.
    jacobian_structure, hessian_structure
        ``(rows, cols)``. The callback then returns the values alone; repeats are added up.
    params
        What every callback takes as its last argument, and can change between solves: a vector, an
        array or a dict. In a dict, NumPy arrays of integers or booleans stay so, to index data.
    maximize
        Maximise the objective instead.
    trace
        Whether missing derivatives may be found by calling the functions on symbolic arrays.
    variable_names, row_names
        Used in messages.

    The arrays are copied. The functions are first called when they are first needed, except that
    `constraints` is called at once if its limits are scalars or anything has names or a shape,
    to see its rows.
    """

    _forms: Forms | None = None  # if anything has names or a shape

    def __init__(
        self,
        objective: _Function,
        x0: Values,
        *,
        bounds: AnyBounds | NamedLimits | None = None,
        constraints: _Function | None = None,
        constraint_bounds: _Limits | NamedLimits | None = None,
        linear: tuple[Any, ArrayLike | None, ArrayLike | None] | None = None,
        gradient: _Function | None = None,
        jacobian: _Function | None = None,
        hessian: _Function | None = None,
        jacobian_structure: tuple[ArrayLike, ArrayLike] | None = None,
        hessian_structure: tuple[ArrayLike, ArrayLike] | None = None,
        params: Values | None = None,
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
        limits, names = (bounds, constraint_bounds), (variable_names, row_names)
        self._prepare(Statement(functions, x0, *limits, *names, maximize, trace, params, linear))
        definition = self._prepared.definition
        n, m, structures = self.n, definition.nonlinear_rows, definition.structures
        if jacobian_structure is not None:
            entries = check.structure(jacobian_structure, (m, n), "jacobian_structure")
            structures["jacobian"] = Structure.of_jacobian(m, n, *entries)
        if hessian_structure is not None:
            entries = check.structure(hessian_structure, (n, n), "hessian_structure")
            structures["hessian"] = Structure.of_hessian(n, *entries)

    def _prepare(self, statement: Statement) -> None:
        self._prepared, self._forms, self._variable_names, self._row_names = checked(statement)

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
    def x0(self) -> Any:
        return self._all_forms().x.split(self._input(self._prepared.layout.start))

    @property
    def bounds(self) -> tuple[Any, Any]:
        layout, split = self._prepared.layout, self._all_forms().x.split
        return split(self._input(layout.lower)), split(self._input(layout.upper))

    @property
    def constraint_bounds(self) -> tuple[Any, Any]:
        """The limits of all `m` rows."""
        layout, split = self._prepared.layout, self._all_forms().rows.split
        return split(self._input(layout.row_lower)), split(self._input(layout.row_upper))

    def _all_forms(self) -> Forms:
        own, params = self._prepared, self._prepared.layout.params
        return self._forms or Forms.flat(own.variables, own.rows, params.stop - params.start)

    def _input(self, part: slice) -> Floats:
        return self._prepared.inputs[part].copy()

    @property
    def params(self) -> Any:
        params = self._prepared.definition.params
        return None if params is None else self._all_forms().params.restore(params.copy())

    @property
    def maximize(self) -> bool:
        return self._prepared.definition.maximize

    @property
    def variable_names(self) -> tuple[str, ...] | None:
        """One for each entry of the whole vector: those that were listed, or like ``push[3]``."""
        return labels_of(self).listed_names(0)

    @property
    def row_names(self) -> tuple[str, ...] | None:
        return labels_of(self).listed_names(1)

    @property
    def derivatives(self) -> dict[str, Origin]:
        """For "gradient", "jacobian" and "hessian": its `kind`, and the `reason` for that."""
        origins = self._prepared.plan().origins
        return {name: origins[name] for name in _DERIVATIVES}

    def objective(self, x: Values, params: Values | None = None) -> float:
        """The objective at `x`, as the solver sees it."""
        return float(self._evaluate("objective", x, params)[0])

    def gradient(self, x: Values, params: Values | None = None) -> Any:
        return self._all_forms().x.split(self._evaluate("gradient", x, params))

    def constraints(self, x: Values, params: Values | None = None) -> Any:
        """The values of all `m` rows."""
        linear = self._prepared.definition.linear
        product = linear.values * self._all_forms().x.join(x, "x")[linear.pattern.column]
        values = np.bincount(linear.pattern.row, product, linear.pattern.rows)
        values = np.concatenate([self._evaluate("constraints", x, params), values])
        return self._all_forms().rows.split(values)

    def jacobian(self, x: Values, params: Values | None = None) -> Any:
        """The Jacobian of all `m` rows, as a scipy.sparse array."""
        from scipy.sparse import vstack

        linear = self._prepared.definition.linear
        return vstack([self._evaluate("jacobian", x, params), linear.pattern.matrix(linear.values)])

    def hessian(
        self, x: Values, y: Values, obj_factor: float = 1.0, params: Values | None = None
    ) -> Any:
        """The whole symmetric Hessian of ``obj_factor * f + y'c``, as a scipy.sparse array."""
        from scipy.sparse import tril

        if not self._prepared.plan().evaluator.exact_hessian:
            raise ValueError(
                "this problem's Hessian is quasi-Newton: it exists only during a solve"
            )
        weights = self._all_forms().rows.join(y, "y", np.zeros(self.m))
        lower = self._evaluate("hessian", x, params, weights, obj_factor)
        return lower + tril(lower, -1).T

    def _evaluate(
        self, name: str, x: Any, params: Any, y: Floats | None = None, obj_factor: float = 1.0
    ) -> Any:
        x, params = self._all_forms().x.join(x, "x"), params_of(self, params)
        return self._prepared.evaluate(name, x, params, y, obj_factor)


def prepared(problem: Any) -> PreparedProblem:
    """For the rest of the package: the internal form of a caller's `problem` argument."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    return problem._prepared


def labels_of(problem: Problem) -> Labels:
    own = problem._prepared
    labels = Labels(own.variables, own.rows, problem._variable_names, problem._row_names)
    return with_notes(labels, problem._forms)


def flat_view(problem: Problem) -> Problem:
    """The same problem, taking and giving vectors whatever its names and shapes."""
    if prepared(problem) and problem._forms is None:
        return problem
    view = copy.copy(problem)
    view._forms = None
    return view


def params_of(problem: Problem, params: Any) -> Floats:
    """The problem's own, with those that are given in their place."""
    own = problem._prepared.definition.params
    if own is None and params is not None:
        raise ValueError("params were given, but the problem was made without params")
    if own is None or params is None:
        return np.zeros(0) if own is None else own
    return problem._all_forms().params.join(params, "params", own)


def replace_inputs(
    problem: Problem, inputs: Floats, x0: Any, params: Any, bounds: Any, constraint_bounds: Any
) -> None:
    """Check the arguments of one solve, and write those that are given into its `inputs`."""
    own, forms, layout = problem._prepared, problem._all_forms(), problem._prepared.layout
    if x0 is not None:
        forms.x.write(x0, start := inputs[layout.start], "x0", fills=True)
        forms.x.require_finite(start, "x0")
    if params is not None:
        inputs[layout.params] = params_of(problem, params)
    if bounds is not None:
        lower, upper = inputs[layout.lower], inputs[layout.upper]
        lower[:], upper[:] = variable_limits(
            bounds, forms.x, problem._variable_names, (lower, upper)
        )
    if constraint_bounds is not None:
        lower, upper = inputs[layout.row_lower], inputs[layout.row_upper]
        if is_by_name(constraint_bounds):
            new = named_limits(constraint_bounds, forms.rows, "constraint_bounds", (lower, upper))
        else:
            new = check.row_limits(constraint_bounds, own, labels_of(problem).names(1))
        lower[: len(new[0])], upper[: len(new[1])] = new


def require_valid_indices(problem: Problem, inputs: Floats, x: Floats) -> None:
    """A trace gives NaN for a parameter that is no valid index. The real functions say which."""
    own = problem._prepared
    if problem._all_forms().params.has_indices:
        for name in own.definition.functions.keys() & {"objective", "constraints"}:
            with contextlib.suppress(ArithmeticError, ValueError):  # as NaN, these have a status
                own.definition.call(name, x, inputs[own.layout.params])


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
    problem._prepare(Statement({}, x0, *limits, *names, maximize))
    problem._prepared.definition.tape, problem._prepared.start_multipliers = tape, y0
    problem._prepared.plan().evaluator.model  # noqa: B018 (builds it)
    return problem


def _check_functions(**functions: Any) -> dict[str, _Function]:
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "objective"):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    return {name: function for name, function in functions.items() if function is not None}
