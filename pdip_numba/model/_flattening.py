"""From the arguments of a `Problem`, which may have names and shapes, to vectors."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import flat_floats
from pdip_numba.model import _validation as check
from pdip_numba.model._definition import strictly_inside
from pdip_numba.model._forms import LINEAR, Form, Forms
from pdip_numba.model._named_functions import NamedFunction
from pdip_numba.model._named_limits import (
    flat_linear,
    is_by_name,
    named_limits,
    require_limits_for_all,
)


class Arguments(NamedTuple):
    functions: dict[str, Callable[..., Any]]
    x0: Any
    params: Any
    bounds: Any
    constraint_bounds: Any
    linear: Any


def flattened(given: Arguments, variable_names: Any) -> tuple[Arguments, Forms | None]:
    """The same problem in vectors, and its forms unless it has neither names nor shapes."""
    x = Form.of(given.x0, "x", "x0")
    p = Form.of(() if given.params is None else given.params, "params", "params", True)
    x0 = check.finite_vector(given.x0, "x0") if x.is_flat else x.join(given.x0, "x0")
    params = given.params
    if params is not None:
        params = check.finite_vector(params, "params") if p.is_flat else p.join(params, "params")
    if len(x0) == 0:
        raise ValueError("x0 is empty: the problem needs at least one variable")
    if x.is_flat and not is_by_name(given.bounds):
        names = check.name_list(variable_names, len(x0), "variable_names")
        bounds = check.bounds(given.bounds, len(x0), names)
    else:
        bounds = named_limits(given.bounds, x, "bounds")
    given = given._replace(x0=x0, params=params, bounds=bounds, linear=flat_linear(given.linear, x))
    rows, row_limits = _read_rows(given, x, p)
    given = given._replace(constraint_bounds=row_limits)
    if x.is_flat and p.is_flat and rows.is_flat:
        return given, None
    functions: dict[str, Any] = {
        name: NamedFunction(name, function, x, p, rows)
        for name, function in given.functions.items()
    }
    linear = check.linear_rows(given.linear, x.size)[0].pattern.rows
    return given._replace(functions=functions), Forms(x, _with_linear(rows, linear), p)


def _read_rows(given: Arguments, x: Form, p: Form) -> tuple[Form, Any]:
    """The form of the nonlinear rows, and their limits."""
    limits, what = given.constraint_bounds, "constraint_bounds"
    if "constraints" not in given.functions:
        return Form.flat("y", 0), None
    sides = None if is_by_name(limits) else check.row_sides(limits)
    sizes = [side.size for side in sides or () if side.ndim > 0]
    if sizes and x.is_flat and p.is_flat:  # so the function need not be called yet
        return Form.flat("y", max(sizes)), sides
    values = _first_values(given, x, p)
    if isinstance(values, Mapping):
        rows = Form.of(values, "y", "what constraints returns")
        require_limits_for_all(limits, rows, what)
        return rows, named_limits(limits, rows, what)
    if sides is None:
        raise ValueError(f"{what} is by name, so constraints must return a dict")
    count = flat_floats(values, "what constraints returns").size
    is_shaped = isinstance(values, np.ndarray) and values.ndim > 1
    if is_shaped and not all(side.shape in ((), (count,)) for side in sides):
        sides = named_limits(limits, Form("y", [("", values.shape, "float")]), what)
    count = max(sizes) if sizes and not is_shaped else count  # a mismatch is reported by the call
    spread = [side if side.ndim else np.full(count, side) for side in sides]
    return Form.flat("y", count), check.Sides(*spread)


def _first_values(given: Arguments, x: Form, p: Form) -> Any:
    arguments: list[Floats] = [strictly_inside(given.x0, *given.bounds)]
    arguments += [] if given.params is None else [given.params.copy()]
    function = NamedFunction("constraints", given.functions["constraints"], x, p, Form.flat("y", 0))
    with np.errstate(all="ignore"):
        return function.as_given(*arguments)


def _with_linear(rows: Form, count: int) -> Form:
    if not rows.is_named:
        return Form.flat("y", rows.size + count)
    if count and LINEAR in rows.parts:
        raise ValueError(f"constraints returns the name {LINEAR!r}, which the linear rows have")
    return Form("y", rows.description() + [(LINEAR, (count,), "float")] * bool(count))
