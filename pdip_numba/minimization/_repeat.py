"""A call of `minimize` on code that has been traced before, in as few steps as it allows.

The functions are not called first to learn their sizes, and no `Problem` is made. The data go into
a kept workspace, and the one real call of each function is the check of the answer. Whatever is
out of the ordinary is left to the usual way, which also words the errors.
"""

import time
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from pdip_numba._native import Floats
from pdip_numba.derivatives._plan._agreement import are_close
from pdip_numba.derivatives._plan._parts import Part, Traced
from pdip_numba.ipm._codes import Summary
from pdip_numba.ipm._loop import begin
from pdip_numba.minimization._constraints import (
    in_row_order,
    linear_rows,
    read_constraints,
    row_names,
)
from pdip_numba.minimization._functions import Objective, UserFunction, bare_objective
from pdip_numba.minimization._options import Settings
from pdip_numba.minimization._result import Reporter
from pdip_numba.model._definition import points_near, strictly_inside
from pdip_numba.reporting._messages import Labels
from pdip_numba.result import Result
from pdip_numba.solving._engine import BROKEN, read_options
from pdip_numba.solving._kept import KeptEngine, Shape

# After this many calls, a trace of the first derivatives repays building beside the given ones.
_CALLS_WITH_JAC = 8
_SAME_SLOPES = 1e4  # a size, in whose rounding a given derivative may differ from the traced one
_SUMMARY = Summary.SIZE.value


def solve_again(
    fun: Any,
    args: Any,
    jac: Any,
    constraints: Any,
    start: Floats,
    box: tuple[Floats, Floats],
    has_bounds: bool,
    settings: Settings,
) -> Any:
    """SciPy's result, or None if this call must go the usual way."""
    started, n = time.perf_counter(), len(start)
    options, solver_settings = read_options(settings.solver_options)
    if solver_settings.observed or not (parts := _parts(fun, args, jac, constraints)):
        return None
    if (traced := _trace_of(parts, start, box)) is None or traced.has_own_answer:
        return None
    sizes = traced.structure.sizes
    objective = Objective(fun, args, jac, None, None, start, sizes[0])
    rows = read_constraints(constraints, start, sizes[1:]) if constraints else []
    ordered = in_row_order(rows)
    lower, upper = [row.lower for row in ordered], [row.upper for row in ordered]
    inputs = np.concatenate([start, box[0], *lower, box[1], *upper])
    m = (len(inputs) - 3 * n) // 2
    equalities = (inputs[2 * n : 2 * n + m] == inputs[3 * n + m :]).view("u1")
    shape = Shape(n, sum(sizes) - 1, 0, linear_rows(rows, n), equalities)

    output = np.empty(_SUMMARY + 2 * (n + m))
    with KeptEngine.borrow(traced, shape, options, solver_settings) as kept:
        engine = kept.engine
        if event := begin.compiled(engine.ws, inputs, output, False):
            engine.finish(event)
        result = Result(output, Labels(n, m, None, None), None)
        gradient, jacobian = engine.slopes(result.x)
        units = engine.ws.scaling.units.copy()
    if not result.success:
        if result.status in BROKEN:
            return None
        result = Result(output, Labels(n, m, None, row_names(rows)), None)
    pattern = engine.plan.evaluator.pattern("jacobian")
    functions = [objective, *(row.function for row in rows if row.function)]
    if result.success and not _is_confirmed(traced, functions, result, gradient, pattern, jacobian):
        return None

    reporter = Reporter(objective, rows, has_bounds, settings)
    origins = {function.name: "traced" for function in functions}
    hessian = engine.plan.origins["hessian"]
    origins["hessian"] = "traced" if hessian.kind == "exact" else str(hessian)
    objective.nfev, objective.njev = objective.nfev + result.nfev, objective.njev + result.ngev
    objective.nhev = result.nhev if hessian.kind == "exact" else 0
    state = reporter.full(result, result.constraint_values, gradient, pattern, jacobian)
    inverse = partial(_inverse_hessian, traced, shape, inputs, result, units)
    return reporter.final(
        state, result, result.nit, time.perf_counter() - started, origins, inverse
    )


def _parts(fun: Any, args: Any, jac: Any, constraints: Any) -> list[Part] | None:
    """As the usual way makes them. None if a constraint is of a kind that needs it."""
    has_slopes = callable(jac) or jac is True
    parts = [Part("objective", *bare_objective(fun, args, jac is True), 1, None, has_slopes)]
    for item in constraints if type(constraints) in (list, tuple) else [constraints]:
        if type(item) is dict and type(own := item.get("args", ())) in (list, tuple):
            function, has_slopes = item.get("fun", ()), callable(item.get("jac"))
            parts.append(Part("constraints", function, tuple(own), None, None, has_slopes))
        elif type(item) not in (LinearConstraint, NonlinearConstraint):
            if item is not None:
                return None
        elif item.keep_feasible is not False and np.any(item.keep_feasible):
            return None
        elif type(item) is NonlinearConstraint:
            if callable(item.hess):
                return None
            parts.append(Part("constraints", item.fun, (), None, None, callable(item.jac)))
    return parts


def _trace_of(parts: list[Part], start: Floats, box: tuple[Floats, Floats]) -> Traced | None:
    from pdip_numba.derivatives._plan import _planner as planner  # slow to import

    least = 1
    if any(part.has_slopes for part in parts):
        given, parts = parts, [part._replace(has_slopes=False) for part in parts]
        least = 0 if planner.times_traced(given, len(start)) >= _CALLS_WITH_JAC else 1 << 62
    if (
        least <= 1
        and (traced := planner.recall(parts, len(start), None, planner.Effort)) is not None
    ):
        return traced if 0 not in traced.structure.sizes else None
    if planner.times_traced(parts, len(start)) < least:
        return None
    point = strictly_inside(start, *box)
    model = planner.Model(
        parts, point, partial(points_near, point, box, 3), reuse=True, effort=planner.Effort()
    )
    traced, failures = planner.plan_traces(model)
    is_whole = traced is not None and not failures and 0 not in traced.structure.sizes
    if traced is not None and traced.structure.jumps:  # the usual way warns of them
        return None
    return traced if is_whole and not (model.effort and model.effort.iterations) else None


def _is_confirmed(
    traced: Traced,
    functions: list[UserFunction],
    result: Result,
    gradient: Floats,
    pattern: Any,
    jacobian: Floats,
) -> bool:
    """Whether the real functions, and any derivatives that were given, agree at the solution."""
    x = result.x
    with np.errstate(all="ignore"):
        try:
            values = [function.fresh_values(x) for function in functions]
            given = {f: f.jacobian(x) for f in functions if f.jac is not None}
        except Exception:  # the usual way passes it on, if it comes there
            return False
    if not traced.holds("objective", x, values[0], np.array((result.fun,))):
        return False
    if len(values) > 1:
        real = np.concatenate(values[1:])
        if not traced.holds("constraints", x, real, result.constraint_values[: len(real)]):
            return False
    if not given:
        return True
    slopes = np.zeros((1 + pattern.rows, len(x)))
    slopes[0], slopes[1 + pattern.row, pattern.column] = gradient, jacobian
    first, size = 0, _SAME_SLOPES * (1.0 + abs(result.fun))
    for function in functions:
        own, first = slopes[first : first + function.size], first + function.size
        matrix = given.get(function, own)
        if not are_close(matrix.toarray() if hasattr(matrix, "tocoo") else matrix, own, size):
            return False
    return True


def _inverse_hessian(
    traced: Traced, shape: Shape, inputs: Floats, result: Result, units: Floats
) -> Floats:
    from pdip_numba.solving._curvature import inverse_reduced_hessian

    return inverse_reduced_hessian(
        shape.plan(traced), inputs, result, units, result._labels, stacklevel=5
    )
