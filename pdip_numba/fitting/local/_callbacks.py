"""Join a fit's cost to its constraints, as the plan of one problem for the loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Callback, Floats, compiled_callback
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._python import PythonFunction
from pdip_numba.callbacks._results import Structure
from pdip_numba.callbacks._source import Source
from pdip_numba.fitting.forms._model import Evaluator
from pdip_numba.fitting.local import _objective
from pdip_numba.fitting.local._objective import Objective
from pdip_numba.ipm.trust_region._sums import Sums
from pdip_numba.model._approximated import complete
from pdip_numba.model._plan import Origin, Plan
from pdip_numba.model._prepared import PreparedProblem

_OURS = Origin("exact", "from the residuals")


def plan_for(
    objective: Objective,
    sums: Sums,
    evaluator: Evaluator,
    limits: PreparedProblem,
    on_growth: Callable[[], None],
) -> Plan:
    """`on_growth` is called when the pattern of J'J has grown."""
    plan, of_rows = Plan(limits.definition), Source(Callback())
    has_curved_rows = limits.definition.nonlinear_rows > 0
    if has_curved_rows:
        theirs = limits.plan()
        plan.scratch.size, plan.noise = theirs.scratch.size, theirs.noise
        plan.origins = dict(theirs.origins)
        plan.sources = {k: v for k, v in theirs.sources.items() if k in ("constraints", "jacobian")}
        of_rows = theirs.sources.get("hessian") or _differenced_hessian(limits)
    cost = gradient = compiled_callback(_objective.cost, sums)
    if limits.rows:  # or else the derivatives' callbacks are never called, and need not compile
        cost = compiled_callback(_objective.limited_cost, objective)
        gradient = compiled_callback(_objective.gradient, sums)
    plan.sources |= {
        "objective": Source(cost, None, evaluator.needs_python),
        "gradient": Source(gradient),
        "hessian": _hessian(objective, sums, evaluator, of_rows, limits.rows > 0, on_growth),
    }
    plan.origins |= dict.fromkeys(("objective", "gradient", "hessian"), _OURS)
    plan.evaluator = complete(plan)
    # The trust-region method has no use for the default one's plug-in.
    is_inexact = has_curved_rows and limits.plan().evaluator.is_inexact
    plan.evaluator = dataclasses.replace(plan.evaluator, is_inexact=is_inexact)
    return plan


def _differenced_hessian(limits: PreparedProblem) -> Source:
    """Of constraints that have none. The loop's own approximations would take in the cost too."""
    n, definition = limits.variables, limits.definition
    own = limits
    if own.plan().origins["hessian"].kind != "differences":
        structure = Structure.of_hessian(n, *np.tril_indices(n))
        own = PreparedProblem(
            dataclasses.replace(
                definition, structures=definition.structures | {"hessian": structure}
            ),
            limits.inputs,
        )

    def hessian(x: Floats, y: Floats, obj_factor: float) -> Any:
        return own.evaluate("hessian", x, np.zeros(0), y, 0.0)

    return PythonFunction("hessian", hessian, False, Pattern.lower_triangle(n)).source()


def _hessian(
    objective: Objective,
    sums: Sums,
    evaluator: Evaluator,
    of_rows: Source,
    is_called: bool,
    on_growth: Callable[[], None],
) -> Source:
    """Make room in the sums for the evaluator's pattern, and join that with the constraints'."""
    own = evaluator.pattern
    sums.normal, sums.curvature = np.zeros((2, len(own)))
    sums.diagonal, sums.known, sums.column = own.start[1:] - 1, min(sums.known, 1), own.column
    pattern, callback = own, Callback()
    if is_called:
        callback = compiled_callback(_objective.hessian, objective)
        if of_rows.pattern:
            pattern = own.with_entries(of_rows.pattern.row, of_rows.pattern.column)
            objective.row_values = np.zeros(len(of_rows.pattern))
            objective.row_position = pattern.keys.searchsorted(of_rows.pattern.keys).astype("i4")
        objective.of_rows = of_rows.callback if of_rows.pattern else Callback()
        objective.position = pattern.keys.searchsorted(own.keys).astype("i4")

    def grow() -> Source | None:
        larger = of_rows.grow()
        if not (evaluator.grow() or larger):
            return None
        on_growth()
        return _hessian(objective, sums, evaluator, larger or of_rows, is_called, on_growth)

    return Source(callback, pattern, of_rows.needs_python, grow=grow)
