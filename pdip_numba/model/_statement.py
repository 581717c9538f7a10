"""Check the arguments of a `Problem`, and turn their names and shapes into vectors."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import flat_floats
from pdip_numba.model import _validation as check
from pdip_numba.model._definition import Definition, strictly_inside
from pdip_numba.model._forms import LINEAR, Form, Forms
from pdip_numba.model._named_functions import NamedFunction
from pdip_numba.model._named_limits import (
    flat_linear,
    is_by_name,
    named_limits,
    require_limits_for_all,
    variable_limits,
)
from pdip_numba.model._prepared import PreparedProblem


class Statement(NamedTuple):
    """What the user gave."""

    functions: dict[str, Callable[..., Any]]
    x0: Any
    bounds: Any
    constraint_bounds: Any
    variable_names: Any
    row_names: Any
    maximize: bool
    trace: bool = False
    params: Any = None
    linear: Any = None


class Checked(NamedTuple):
    prepared: PreparedProblem
    forms: Forms | None  # if anything has names or a shape
    variable_names: tuple[str, ...] | None
    row_names: tuple[str, ...] | None


def checked(given: Statement) -> Checked:
    x = Form.of(given.x0, "x", "x0")
    x0, p, params = x.join(given.x0, "x0"), Form.flat("params", 0), None
    if given.params is not None:
        p = Form.of(given.params, "params", "params", keeps_dtypes=True)
        params = p.join(given.params, "params")
    if x.size == 0:
        raise ValueError("x0 is empty: the problem needs at least one variable")
    variable_names = check.name_list(given.variable_names, x.size, "variable_names")
    lower, upper = variable_limits(given.bounds, x, variable_names)
    point = strictly_inside(x0, lower, upper)
    linear, linear_lower, linear_upper = check.linear_rows(flat_linear(given.linear, x), x.size)
    rows, sides = _read_rows(given, x, p, [point] if params is None else [point, params])
    row_names = check.name_list(given.row_names, rows.size + len(linear_lower), "row_names")
    row_lower, row_upper = check.limits(sides, rows.size, "constraint_bounds", "row", row_names)

    functions, forms = given.functions, None
    if not (x.is_flat and p.is_flat and rows.is_flat):
        functions = {name: NamedFunction(name, f, x, p, rows) for name, f in functions.items()}
        forms = Forms(x, _with_linear(rows, len(linear_lower)), p)
    definition = Definition(
        functions=functions,
        structures={},
        linear=linear,
        nonlinear_rows=rows.size,
        bounds=(lower, upper),
        point=point,
        params=params,
        maximize=bool(given.maximize),
        trace=bool(given.trace),
        start=x0,
    )
    parts = [x0, lower, row_lower, linear_lower, upper, row_upper, linear_upper]
    inputs = np.concatenate(parts if params is None else [*parts, params])
    return Checked(PreparedProblem(definition, inputs), forms, variable_names, row_names)


def _read_rows(given: Statement, x: Form, p: Form, point: list[Floats]) -> tuple[Form, check.Sides]:
    """The form of the nonlinear rows, and their limits. `point` has x, and any parameters."""
    limits, what = given.constraint_bounds, "constraint_bounds"
    sides = None if is_by_name(limits) else check.row_sides(limits)
    sizes = [side.size for side in sides or () if side.ndim > 0]
    if sides and (limits is None or (sizes and x.is_flat and p.is_flat)):  # no call is needed yet
        return Form.flat("y", max(sizes, default=0)), sides
    function = NamedFunction("constraints", given.functions["constraints"], x, p, Form.flat("y", 0))
    with np.errstate(all="ignore"):
        values = function.as_given(*map(np.copy, point))
    if isinstance(values, Mapping):
        rows = Form.of(values, "y", "what constraints returns")
        require_limits_for_all(limits, rows, what)
        return rows, named_limits(limits, rows, what)
    if sides is None:
        raise ValueError(f"{what} is by name, so constraints must return a dict")
    if sizes and isinstance(values, np.ndarray) and values.ndim > 1:
        sides = named_limits(limits, Form("y", [("", values.shape, "float")]), what)
    return Form.flat("y", flat_floats(values, "what constraints returns").size), sides


def _with_linear(rows: Form, count: int) -> Form:
    if not rows.is_named:
        return Form.flat("y", rows.size + count)
    if count and LINEAR in rows.parts:
        raise ValueError(f"constraints returns the name {LINEAR!r}, which the linear rows have")
    return Form("y", rows.description() + [(LINEAR, (count,), "float")] * bool(count))
