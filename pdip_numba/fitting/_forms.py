"""Choose how a model is evaluated: as one formula, by its whole trace, or by calling it."""

import functools
from collections.abc import Callable

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives._plan._parts import Part
from pdip_numba.derivatives._plan._planner import Model, plan_traces
from pdip_numba.fitting._formula import find_formula
from pdip_numba.fitting._model import FitModel, Form
from pdip_numba.fitting._registers import PointwiseForm
from pdip_numba.fitting._sources import GeneralForm, pattern_of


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
