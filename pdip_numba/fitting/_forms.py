"""Choose how a model is evaluated: as one formula, by its whole trace, or by calling it."""

import functools
from collections.abc import Callable

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.scalar._graph import GraphTooLargeError
from pdip_numba.derivatives.tracing._compile import compile_trace
from pdip_numba.derivatives.tracing._reads import Reads
from pdip_numba.derivatives.tracing._record import ACTIVE, Recording, Untraceable
from pdip_numba.derivatives.tracing._trace import _record, trace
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
    parameters = 0 if model.params is None else len(model.params)
    token = ACTIVE.set(Recording(len(start), parameters, Reads()))
    try:
        with np.errstate(all="ignore"):
            recorded = _record(model.function, len(start), model.params, model.size)
    except Untraceable as refusal:
        return called(str(refusal))
    finally:
        ACTIVE.reset(token)
    try:
        # A loss of the caller's own may need all the residuals at once.
        if not callable(model.loss.rho) and (formula := find_formula(recorded)):
            return PointwiseForm(formula, model.loss)
        found = trace({"constraints": model.function}, points(), model.params, model.size)
        if found.failures:
            return called(found.failures["constraints"])
        compiled = compile_trace(found, {"constraints", "jacobian", "hessian"})
    except GraphTooLargeError:
        return called("its expression graph is too large")
    return GeneralForm(model, "traced", compiled.sources)
