"""The callbacks that the user wrote."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pdip_numba.callbacks._jitted import jitted_source
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._python import PythonFunction
from pdip_numba.callbacks._results import as_floats, is_sparse, lower_triangle
from pdip_numba.model._definition import Definition
from pdip_numba.model._plan import DERIVATIVE_OF, Origin, Plan

_SINGLE_NOISE = float(np.finfo(np.float32).eps)


def add_given(plan: Plan, skipped: Collection[str] = ()) -> None:
    """Call each of the user's functions once, to check it and to see what it returns."""
    definition = plan.definition
    n, m = len(definition.point), definition.nonlinear_rows
    takes_params = definition.params is not None
    sizes = {"objective": 1, "constraints": m, "gradient": n}
    for name, function in definition.functions.items():
        if name in skipped or (m == 0 and name == "jacobian"):
            continue
        sample = definition.call(name, definition.point)
        given = PythonFunction(name, function, takes_params, None, definition.structures.get(name))
        if name not in sizes:
            given.pattern = _first_pattern(given, sample, n if name == "hessian" else m, n)
        given.store(sample, np.zeros(sizes[name] if given.pattern is None else len(given.pattern)))
        room = n + m + (0 if definition.params is None else len(definition.params))
        plan.sources[name] = jitted_source(given, sample, plan.scratch, room) or given.source()
        plan.origins[name] = Origin("given", "the caller supplied it")
        if name in sizes and _is_single_precision(definition, name, sample):
            plan.noise = _SINGLE_NOISE


def _is_single_precision(definition: Definition, name: str, sample: Any) -> bool:
    """By its type; or by values that always fit a float32. A given gradient speaks for itself."""
    if getattr(sample, "dtype", None) == np.float32:
        return True

    def fits(value: Any) -> bool:
        values = as_floats(value, name)
        with np.errstate(over="ignore"):
            return bool((values.astype(np.float32) == values).all())

    if DERIVATIVE_OF.get(name) in definition.functions or not fits(sample):
        return False
    irregular = definition.call(name, definition.points_near_start(2)[1])
    return fits(irregular) and not np.array_equal(irregular, sample)


def _first_pattern(given: PythonFunction, sample: Any, rows: int, columns: int) -> Pattern:
    is_hessian = given.name == "hessian"
    if given.structure is not None:
        return given.structure.pattern
    if not is_sparse(sample):
        return Pattern.lower_triangle(rows) if is_hessian else Pattern.full(rows, columns)
    empty = Pattern.of_entries(rows, columns, [], 0)
    row, column, _ = given.entries(sample, empty)
    return empty.with_entries(*(lower_triangle(row, column) if is_hessian else (row, column)))
