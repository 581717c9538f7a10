"""The inverse of the Hessian within the active limits; see `Solver.covariance`.

The answer is a dense matrix, so the work is dense too. Each variable is measured in the unit that
makes its own curvature 1, so that no choice of units hides a flat direction or feigns one.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np
from scipy.linalg import null_space

from pdip_numba._native import Floats
from pdip_numba.callbacks._model import PatternGrewError, Probe
from pdip_numba.callbacks._results import Structure
from pdip_numba.model._approximated import complete
from pdip_numba.model._layout import InputLayout
from pdip_numba.model._plan import Plan
from pdip_numba.model._planning import grown_plan
from pdip_numba.reporting._messages import Labels
from pdip_numba.result import Result
from pdip_numba.sensitivity import DegenerateSolutionWarning
from pdip_numba.solving._analysis import FLAT_IF_EXACT, hessian_error

_CLEAR = 100.0  # a limit is clearly active, or not, if it is this much stiffer or softer than f
_INVOLVED = 1e-3  # a variable's share in a flat direction, above which it is not identified
_ACROSS_KINK = 1e-4  # in standard errors: beyond the solution's error, but too short to curve
_WIDEST_RATIO = 1e3
_NAMED = 5


def inverse_reduced_hessian(
    plan: Plan,
    inputs: Floats,
    result: Result,
    units: Floats,
    labels: Labels,
    stacklevel: int = 3,
    last_derivatives: tuple[Floats, Floats] | None = None,
) -> Floats:
    """`inputs` are those of the solve, and `units` its variables'.

    `last_derivatives` are the values of the solver's last Hessian and Jacobian. They are given if
    the functions have changed since, and then nothing is evaluated.
    """
    n, m = labels.n, labels.m
    layout = InputLayout.of(n, m, plan.evaluator.parameters)
    faults = []
    if last_derivatives is None:
        hessian, jacobian, flat = _derivatives(plan, inputs, layout, result, units)
    else:
        (hessian, jacobian), flat = _dense(plan, *last_derivatives), FLAT_IF_EXACT
        faults.append(
            "the functions or their data have changed since the solve, so it comes from the "
            "solver's last Hessian, which may be a quasi-Newton one; read it right after the solve"
        )
    lower = np.append(inputs[layout.lower], inputs[layout.row_lower])
    upper = np.append(inputs[layout.upper], inputs[layout.row_upper])
    size = _sizes(hessian, jacobian, np.maximum(units, abs(result.x)))

    # A limit's stiffness is its multiplier over its distance.
    values, force = np.append(result.x, result.constraint_values), np.append(result.z, result.y)
    reach = np.append(size**2, np.nansum((jacobian * size) ** 2, axis=1))
    with np.errstate(all="ignore"):
        stiffness = abs(force) * reach / abs(np.where(force > 0, upper - values, values - lower))
    is_active = (lower == upper) | (stiffness > 1.0)
    if len(
        weak := np.flatnonzero((lower < upper) & (stiffness > 1 / _CLEAR) & (stiffness < _CLEAR))
    ):
        faults.append(f"the limit of {_names(weak, labels)} is only weakly active")

    if plan.evaluator.has_kinks and last_derivatives is None:
        move = np.where(is_active[:n], 0.0, _ACROSS_KINK * size * np.cos(2.4 * np.arange(n) ** 2))
        jump = _change_of_slopes(plan, inputs, layout, result, move) - 2.0 * hessian @ move
        if len(kinked := np.flatnonzero(~is_active[:n] & (abs(jump) * size > _ACROSS_KINK))):
            faults.append(f"the solution lies on a kink in {_names(kinked, labels)}")

    free, covariance = np.flatnonzero(~is_active[:n]), np.zeros((n, n))
    scale = np.outer(size[free], size[free])
    matrix, rows = (
        hessian[np.ix_(free, free)] * scale,
        (jacobian * size)[np.ix_(is_active[n:], free)],
    )
    if not (np.isfinite(matrix).all() and np.isfinite(rows).all()):
        faults, covariance = ["the derivatives are not finite there"], covariance * np.nan
    elif len(free):
        inverse, is_lost = _invert_within(matrix, rows, flat)
        covariance[np.ix_(free, free)] = inverse * scale
        if len(lost := free[is_lost]):
            covariance[lost, :] = covariance[:, lost] = np.nan
            covariance[lost, lost] = np.inf
            verb = "is" if len(lost) == 1 else "are"
            faults.append(f"{_names(lost, labels)} {verb} not identified, as the objective is flat")
    if not result.success:
        faults.append(f"the solve ended {result.status.name}")
    if faults:
        message = f"The covariance is in doubt: {'; '.join(faults)}."
        warnings.warn(message, DegenerateSolutionWarning, stacklevel=stacklevel)
    return covariance


def _sizes(hessian: Floats, jacobian: Floats, natural: Floats) -> Floats:
    """The unit that makes each variable's curvature 1, or its `natural` size if it has none.

    A variable in a row takes its curvature from the others there. Its own may be all but 0, from a
    multiplier that is, and must not make it dwarf them.
    """
    own = abs(hessian.diagonal())
    is_curved = np.isfinite(own) & (own > 0.0)
    ratio = np.where(is_curved, np.where(is_curved, own, 1.0) ** -0.5 / natural, 1.0)
    most = _WIDEST_RATIO * max(1.0, ratio[is_curved].min(initial=np.inf))
    return np.asarray(natural * np.where(jacobian.any(axis=0), np.minimum(ratio, most), ratio))


def _invert_within(matrix: Floats, rows: Floats, flat: float) -> tuple[Floats, Any]:
    """The inverse on the null space of `rows`, and a flag for each variable in a flat direction."""
    norms = np.linalg.norm(rows, axis=1)
    rows = rows[norms > 0] / norms[norms > 0, None]
    basis = null_space(rows, 1e-9) if len(rows) else None
    curvature, directions = np.linalg.eigh(matrix if basis is None else basis.T @ matrix @ basis)
    directions = directions if basis is None else basis @ directions
    is_flat = curvature <= flat * curvature.max(initial=1.0)
    root = directions[:, ~is_flat] / np.sqrt(curvature[~is_flat])
    return root @ root.T, np.linalg.norm(directions[:, is_flat], axis=1) > _INVOLVED


def _derivatives(
    plan: Plan, inputs: Floats, layout: InputLayout, result: Result, units: Floats
) -> tuple[Floats, Floats, float]:
    """The Lagrangian's Hessian, the Jacobian, and the relative error of the first."""
    if not plan.evaluator.exact_hessian:  # a declared pattern is always differenced
        n, definition = len(result.x), plan.definition
        structures = definition.structures | {
            "hessian": Structure.of_hessian(n, *np.tril_indices(n))
        }
        definition = dataclasses.replace(definition, structures=structures)
        plan = dataclasses.replace(plan, definition=definition, origins=dict(plan.origins))
        plan.evaluator = complete(plan)
    while True:
        try:
            hessian, jacobian = _evaluate(plan, inputs, layout, result, units)
            break
        except PatternGrewError:
            plan = grown_plan(plan)
    return hessian, jacobian, hessian_error(plan)


def _evaluate(
    plan: Plan, inputs: Floats, layout: InputLayout, result: Result, units: Floats
) -> tuple[Floats, Floats]:
    evaluator = plan.evaluator
    bounds = inputs[layout.lower], inputs[layout.upper]
    probe = Probe(evaluator.scratch_size, result.x.copy(), inputs[layout.params], bounds)
    request, first, second = (
        probe.request,
        evaluator.pattern("jacobian"),
        evaluator.pattern("hessian"),
    )
    request.units, request.y = units, result.y[: first.rows].copy()
    request.obj_factor = -1.0 if evaluator.maximize else 1.0
    request.gradient = probe(evaluator.sources["gradient"].callback, len(units))
    if first.rows:
        request.jacobian = probe(evaluator.sources["jacobian"].callback, len(first))
    return _dense(plan, probe(evaluator.sources["hessian"].callback, len(second)), request.jacobian)


def _dense(plan: Plan, hessian: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
    """The whole matrices, from the values on the callbacks' patterns."""
    first, second = plan.evaluator.pattern("jacobian"), plan.evaluator.pattern("hessian")
    triangle, linear, n = second.matrix(hessian).toarray(), plan.definition.linear, first.columns
    matrix = triangle + np.tril(triangle, -1).T
    if len(matrix) > n:  # a limited-memory Hessian is this Schur complement
        matrix = matrix[:n, :n] - matrix[:n, n:] @ np.linalg.pinv(matrix[n:, n:]) @ matrix[n:, :n]
    parts = first.matrix(jacobian[: len(first)]), linear.pattern.matrix(linear.values)
    return matrix, np.vstack([part.toarray() for part in parts])


def _change_of_slopes(
    plan: Plan, inputs: Floats, layout: InputLayout, result: Result, move: Floats
) -> Floats:
    """Of the Lagrangian, from ``x - move`` to ``x + move``."""
    evaluator, bounds = plan.evaluator, (inputs[layout.lower], inputs[layout.upper])
    pattern, slopes = evaluator.pattern("jacobian"), []
    for x in result.x + move, result.x - move:
        probe = Probe(evaluator.scratch_size, np.clip(x, *bounds), inputs[layout.params], bounds)
        slope = probe(evaluator.sources["gradient"].callback, len(x))
        slopes.append(-slope if evaluator.maximize else slope)
        if pattern.rows:
            jacobian = pattern.matrix(probe(evaluator.sources["jacobian"].callback, len(pattern)))
            slopes[-1] += jacobian.T @ result.y[: pattern.rows]
    return slopes[0] - slopes[1]


def _names(indices: Any, labels: Labels) -> str:
    named = [
        labels.variable(j) if j < labels.n else labels.row(j - labels.n)
        for j in indices[:_NAMED].tolist()
    ]
    return ", ".join(named) + (
        f" and {len(indices) - _NAMED} more" if len(indices) > _NAMED else ""
    )
