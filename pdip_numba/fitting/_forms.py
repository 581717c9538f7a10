"""Choose how a model is evaluated: as one formula, by its whole trace, or by calling it.

A single fit takes its fitter from `open_fitter`, and hands it back with `close_fitter`. A batch
takes a form from `choose_form`, and makes a fitter of it for each thread.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives._plan._parts import Part
from pdip_numba.derivatives._plan._planner import Model, plan_traces
from pdip_numba.fitting._fitter import Fitter, Goal
from pdip_numba.fitting._formula import find_formula
from pdip_numba.fitting._model import FitModel, Form
from pdip_numba.fitting._registers import PointwiseEvaluator, PointwiseForm
from pdip_numba.fitting._sources import GeneralForm, pattern_of
from pdip_numba.model._prepared import PreparedProblem

_KEPT_FITTERS, _MOST_KEPT_POINTS = 4, 100_000
_idle_fitters: dict[Any, Fitter] = {}  # oldest first


def open_fitter(
    model: FitModel, limits: PreparedProblem, goal: Goal, why_not_traced: str | None = None
) -> Fitter:
    """With the start, the bounds and the params loaded. The caller writes `y` and `sigma`.

    Making one costs more than most fits, so one that has had the same formula is reused.
    """
    definition = limits.definition
    start = definition.point if definition.start is None else definition.start
    if why_not_traced:
        return Fitter(model, called_form(model, start, why_not_traced), limits, goal)
    form = choose_form(model, start, lambda: definition.points_near_start(3))
    fitter = _idle_fitters.pop(_key_of(model, form, limits.variables, limits.rows, goal), None)
    if fitter is None:
        return Fitter(model, form, limits, goal)
    assert isinstance(fitter.evaluator, PointwiseEvaluator) and isinstance(form, PointwiseForm)
    fitter.evaluator.use_columns(form.formula.columns)
    fitter.model, fitter.form, fitter.inputs[: len(limits.inputs)] = model, form, limits.inputs
    return fitter


def close_fitter(fitter: Fitter) -> None:
    """The caller must not use it again."""
    key = _key_of(fitter.model, fitter.form, fitter.n, fitter.m, fitter.goal)
    if key is not None and fitter.is_as_new:
        del fitter.model  # which holds the user's function
        _idle_fitters[key] = fitter
        for old in list(_idle_fitters)[:-_KEPT_FITTERS]:
            _idle_fitters.pop(old, None)


def _key_of(model: FitModel, form: Form, n: int, m: int, goal: Goal) -> Any:
    is_plain = m == 0 and goal.sizes is None and model.size <= _MOST_KEPT_POINTS
    if not (isinstance(form, PointwiseForm) and is_plain):
        return None
    return form.formula.nodes, len(form.formula.columns), n, model.size, model.loss, goal


def called_form(model: FitModel, start: Floats, why_not_traced: str) -> Form:
    if model.jacobian is None:
        return GeneralForm(model, f"differences: {why_not_traced}")
    with np.errstate(all="ignore"):
        return GeneralForm(
            model, "given", None, pattern_of(model.jacobian(*model.arguments(start)))
        )


def choose_form(model: FitModel, start: Floats, points: Callable[[], list[Floats]]) -> Form:
    """`points` gives some at which to check a trace. The caller must check a formula itself."""
    called = functools.partial(called_form, model, start)
    if not model.trace:
        return called("tracing is turned off")
    # A loss of the caller's own may need all the residuals at once.
    own_form = None if callable(model.loss.rho) else find_formula
    part = Part("constraints", model.function, (), model.size)
    traced, failures = plan_traces(Model([part], start, points, model.params, own_form=own_form))
    if traced is None:
        return called(failures[0])
    if traced.structure.form is not None:
        return PointwiseForm(traced.structure.form, model.loss)
    return GeneralForm(model, "traced", traced.sources)
