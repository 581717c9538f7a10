"""Derivatives of a solution with respect to the parameters; see `Solver.sensitivity`."""

import warnings
from typing import NamedTuple

import numpy as np

from pdip_numba._native import Floats, Outcome, take_exception
from pdip_numba.callbacks._model import PatternGrewError, Probe
from pdip_numba.ipm._sensitivity import RHO, factorize_at_solution, respond
from pdip_numba.ipm._state import Workspace
from pdip_numba.model._plan import Plan
from pdip_numba.model._planning import grown_plan
from pdip_numba.reporting._messages import Labels
from pdip_numba.result import Result
from pdip_numba.solving._engine import Engine

__all__ = ["DegenerateSolutionWarning", "Sensitivity"]

_WEAK = 1e-3  # a bound with both its distance and its multiplier under this is weakly active
_FLAT = 1e7  # a response this large to a unit force means no curvature


class Sensitivity(NamedTuple):
    """Derivatives at a solution, with one column for each parameter."""

    dx_dparams: Floats
    df_dparams: Floats
    dy_dparams: Floats


class DegenerateSolutionWarning(UserWarning):
    """The solution may not be a differentiable function of the parameters."""


def _sensitivity(engine: Engine, result: Result, labels: Labels) -> Sensitivity:
    ws, (n, m, _, _) = engine.ws, labels
    if not (ws.model.exact_hessian or ws.model.true_hessian.function):
        raise ValueError(
            "sensitivity needs second derivatives, and this problem's are quasi-Newton: "
            "give hessian or hessian_structure, or make the functions traceable"
        )
    params = ws.request.params.copy()
    evaluate = _Conditions(engine.plan, result, (ws.request.lower.copy(), ws.request.upper.copy()))
    noise = engine.plan.evaluator.derivative_noise or engine.plan.evaluator.value_noise
    changes = np.array(
        [_difference(evaluate, params, k, noise ** (1 / 3)) for k in range(len(params))]
    )

    while True:
        ws.run.interruption = Outcome.OK
        is_factorized, is_strict = factorize_at_solution(ws)
        if ws.run.interruption != Outcome.PATTERN_GREW:
            break
        engine.fit_grown_pattern()
    responses = np.full((len(params), n + m), np.nan)
    faults = ["its Newton system is singular"]
    if is_factorized:
        errors = [respond(ws, change[1:], response) for change, response in zip(changes, responses)]
        faults = _degeneracies(ws, labels, is_strict, max(errors))
    if ws.run.interruption == Outcome.RAISED:
        raise take_exception()
    if faults:
        message = f"The sensitivities may be wrong or one-sided: {'; '.join(faults)}."
        warnings.warn(message, DegenerateSolutionWarning, stacklevel=3)
    sign = -1.0 if ws.model.maximize else 1.0
    return Sensitivity(responses[:, :n].T, sign * changes[:, 0], responses[:, n:].T)


class _Conditions:
    """The Lagrangian, its gradient and the rows at a fixed point, as functions of `params`."""

    def __init__(self, plan: Plan, result: Result, bounds: tuple[Floats, Floats]) -> None:
        self._plan, self._x, self._y, self._bounds = plan, result.x.copy(), result.y, bounds

    def __call__(self, params: Floats) -> Floats:
        while True:
            try:
                return self._evaluate(params)
            except PatternGrewError:
                self._plan = grown_plan(self._plan)

    def _evaluate(self, params: Floats) -> Floats:
        evaluator, n = self._plan.evaluator, len(self._x)
        probe = Probe(evaluator.scratch_size, self._x, params, self._bounds)
        sources, pattern = evaluator.sources, evaluator.pattern("jacobian")
        sign, rows = -1.0 if evaluator.maximize else 1.0, np.zeros(len(self._y))
        value = sign * probe(sources["objective"].callback, 1)
        gradient = sign * probe(sources["gradient"].callback, n)
        if pattern.rows:
            rows[: pattern.rows] = probe(sources["constraints"].callback, pattern.rows)
            jacobian = probe(sources["jacobian"].callback, len(pattern))
            gradient += np.bincount(pattern.column, jacobian * self._y[pattern.row], n)
        return np.concatenate([value + self._y @ rows, gradient, rows])


def _difference(function: _Conditions, params: Floats, k: int, relative_step: float) -> Floats:
    """A central difference, with a smaller step for a small parameter that the result bends on."""

    def slope(step: float) -> Floats:
        above, below = params.copy(), params.copy()
        above[k] += step
        below[k] -= step
        with np.errstate(all="ignore"):
            return (function(above) - function(below)) / (above[k] - below[k])

    size = abs(params[k])
    coarse = slope(relative_step * max(1.0, size))
    if not 0 < size < 0.01:
        return coarse
    is_smooth = np.allclose(coarse, slope(relative_step / 2), rtol=1e-5, atol=1e-6, equal_nan=False)
    return coarse if is_smooth else slope(relative_step * size)


def _degeneracies(ws: Workspace, labels: Labels, is_strict: bool, error: float) -> list[str]:
    (n, m, _, _), bounds, faults = labels, ws.bounds, []
    count, unit = bounds.count, ws.errors.unit or 1.0
    weak = np.flatnonzero((ws.point.d[:count] < _WEAK) & (ws.point.z[:count] < _WEAK * unit))
    if len(weak):
        j = int(bounds.index[weak[0]])
        which = labels.variable(j) if j < n else labels.row(j - n)
        more = f" (and {len(weak) - 1} more)" if len(weak) > 1 else ""
        faults.append(f"{which}{more} is at a limit with a zero multiplier")

    # Irregular forces, of size 1 in the scaled problem, show up any direction that is singular.
    force, response, scale = (
        np.sin(1 + np.arange(n + m) ** 2.0),
        np.empty(n + m),
        abs(ws.scaling.objective),
    )
    respond(ws, np.append(force[:n] / scale, np.zeros(m)), response)
    if not is_strict or abs(response[:n]).max() > _FLAT:
        faults.append("the solution is not isolated, as the objective is flat in some direction")
    respond(ws, np.append(np.zeros(n), force[n:] / ws.scaling.rows), response)
    if RHO * scale * abs(response[n:] / ws.scaling.rows).max(initial=0) > 1e-3:
        faults.append("the active rows and bounds are linearly dependent")
    if not faults and not error < 1e-6:
        faults.append("its Newton system could not be solved accurately")
    return faults
