"""Choose how a model is evaluated: as one formula, by its whole trace, or by calling it.

A single fit takes its fitter from `open_fitter`, and hands it back with `close_fitter`. A batch
takes a form from `choose_form`, and makes a fitter of it for each thread.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives._plan._cache import CACHE
from pdip_numba.derivatives._plan._parts import Part, Traced
from pdip_numba.derivatives._plan._planner import Model, plan_traces, recall
from pdip_numba.fitting.forms._formula import find_formula
from pdip_numba.fitting.forms._losses import Loss
from pdip_numba.fitting.forms._model import FitModel, Form
from pdip_numba.fitting.forms._registers import PointwiseForm
from pdip_numba.fitting.forms._sources import GeneralForm, pattern_of
from pdip_numba.fitting.inputs._limits import box_limits
from pdip_numba.fitting.local._fitter import Fitter, Goal
from pdip_numba.model._prepared import PreparedProblem


def open_fitter(
    model: FitModel,
    limits: PreparedProblem,
    goal: Goal,
    why_not_traced: str | None = None,
    reuse: bool = True,
) -> Fitter:
    """With the start, the bounds and the params loaded. The caller writes `y` and `sigma`.

    Making one costs more than most fits, so one that has had the same structure is reused.
    """
    definition = limits.definition
    start = definition.point if definition.start is None else definition.start
    if why_not_traced:
        return Fitter(model, called_form(model, start, why_not_traced), limits, goal)
    form = choose_form(model, start, lambda: definition.points_near_start(3), reuse)
    key = None
    if form.traced is not None and not limits.rows:
        key = key_of(form.traced, limits.variables, model.size, model.loss, goal)
    if (fitter := CACHE.take(key)) is None:
        fitter = Fitter(model, form, limits, goal)
        fitter.idle_model = FitModel(np.negative, model.size, model.loss)
    else:
        fitter.evaluator.use_data(form.traced)
        fitter.model, fitter.form, fitter.inputs[: len(limits.inputs)] = model, form, limits.inputs
    fitter.key = key
    return fitter


def idle_fitter(traced: Traced, n: int, size: int, loss: Loss, goal: Goal) -> Fitter | None:
    """One for a known trace, with its data loaded. It may have room for more points."""
    structure = traced.structure
    padded = None if structure.sizes else structure.recorded
    room = padded.size if padded else size
    if (fitter := CACHE.take(key := key_of(traced, n, room, loss, goal))) is not None:
        fitter.evaluator.use_data(traced)
    elif padded and key is not None:  # one fitter serves all the lengths that round to this
        limits = box_limits(np.zeros(n), None).problem
        fitter = Fitter(
            FitModel(np.negative, room, loss), PointwiseForm(traced, loss), limits, goal
        )
        fitter.key = key
    return fitter


def close_fitter(fitter: Fitter) -> None:
    """The caller must not use it again."""
    if fitter.key is not None and fitter.is_as_new:
        fitter.model = fitter.idle_model
        if isinstance(fitter.form, GeneralForm):
            fitter.form.model = fitter.idle_model
        CACHE.put(fitter.key, fitter, fitter.nbytes)


def key_of(traced: Traced, n: int, size: int, loss: Loss, goal: Goal) -> Any:
    """Under which a fitter without constraints waits in the cache; None if it cannot."""
    structure = traced.structure
    if goal.sizes is not None or callable(loss.rho):
        return None
    if (formula := structure.form) is not None:
        return formula.nodes, len(formula.columns), n, size, loss, goal
    return (structure.serial, loss, goal) if structure.is_kept else None


def called_form(model: FitModel, start: Floats, why_not_traced: str) -> Form:
    if model.jacobian is None:
        return GeneralForm(model, f"differences: {why_not_traced}")
    with np.errstate(all="ignore"):
        return GeneralForm(
            model, "given", None, pattern_of(model.jacobian(*model.arguments(start)))
        )


def choose_form(
    model: FitModel, start: Floats, points: Callable[[], list[Floats]], reuse: bool = False
) -> Form:
    """`points` gives some at which to check a trace. The caller must check a formula itself."""
    called = functools.partial(called_form, model, start)
    if not model.trace:
        return called("tracing is turned off")
    # A loss of the caller's own may need all the residuals at once.
    own_form = None if callable(model.loss.rho) else find_formula
    bare = model.bare or (model.function, ())
    traced = known_trace(bare, len(start), model.size) if reuse and own_form else None
    if traced is None:
        parts = [Part("constraints", *bare, model.size)]
        traced, failures = plan_traces(
            Model(parts, start, points, model.params, reuse, own_form=own_form)
        )
    if traced is None:
        return called(failures[0])
    if traced.structure.form is not None:
        return PointwiseForm(traced, model.loss)
    return GeneralForm(model, "traced", traced)


def known_trace(bare: tuple[Any, tuple[Any, ...]], n: int, size: int) -> Traced | None:
    """That of a model with no params, if it can be had without calling the model."""
    traced = recall([Part("constraints", *bare)], n, None, find_formula)
    return traced if traced and traced.structure.sizes in ((), (size,)) else None
