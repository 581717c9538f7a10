"""Many fits of one model: the recipe and the job that `batch` runs."""

import dataclasses
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdip_numba._native import (
    Floats,
    Longs,
    Record,
    address_of,
    call,
    copy,
    kernel,
    now,
)
from pdip_numba.batch._columns import Chunk, Field, columns_of
from pdip_numba.batch._identity import start_values
from pdip_numba.batch._job import Report, Stopped, Task, describe
from pdip_numba.fitting._fitter import Fitter, Goal
from pdip_numba.fitting._forms import called_form, choose_form
from pdip_numba.fitting._model import FitModel, Form
from pdip_numba.fitting._registers import PointwiseForm
from pdip_numba.fitting._run import Entry, Fit, abandon_fit, run_fit
from pdip_numba.fitting._sums import Level, evaluate_at, load_data
from pdip_numba.ipm._codes import Cause, Event
from pdip_numba.ipm._state import Workspace
from pdip_numba.model._definition import Definition
from pdip_numba.problem import Problem, prepared

_NO_POINTS = "Not run: every point is missing."


def covariance_field(n: int) -> Field:
    return Field("covariance", "<f8", (n, n), slice(0, 0))


class FitRecipe(NamedTuple):
    model: FitModel
    limits: Callable[[], Problem]  # makes a new one, since its functions may keep state
    goal: Goal
    shared: Floats  # these two are as in `Instances`
    positions: Longs

    def job(self) -> "FitJob":
        return FitJob(self)

    def start_values(self) -> dict[str, Floats]:
        return start_values(with_model(prepared(self.limits()).definition, self.model))


def with_model(definition: Definition, model: FitModel) -> Definition:
    """For sampling the functions: the model's values stand in for the objective."""
    functions = {name: f for name, f in definition.functions.items() if name == "constraints"}
    functions["f"] = lambda x: model.function(*model.arguments(x))
    return dataclasses.replace(definition, functions=functions, tape=None)


class _Cursor(Record):
    run_fit: int  # its address, so that it is not compiled again
    afresh: Entry
    inputs: Floats
    positions: Longs
    table: Floats
    outputs: Floats
    covariances: Floats
    count: int
    done: int
    seconds: float
    deadline: float


@kernel
def _keep_result(fit: Fit, cursor: _Cursor) -> None:
    copy(fit.output, cursor.outputs[cursor.done * len(fit.output) :])
    copy(fit.covariance.matrix, cursor.covariances[cursor.done * len(fit.covariance.matrix) :])
    cursor.done += 1


@kernel
def _fit_rows(fit: Fit, cursor: _Cursor) -> int:
    """Go on from row `cursor.done`. Any event but FINISHED leaves that fit mid-run."""
    width = len(cursor.positions)
    if cursor.done == 0:
        cursor.deadline = now() + cursor.seconds
    # The loop has read the clock as the last fit began.
    while cursor.done < cursor.count and (cursor.done == 0 or fit.ws.run.time < cursor.deadline):
        row = cursor.table[cursor.done * width :]
        for k in range(width):
            cursor.inputs[cursor.positions[k]] = row[k]
        event = call(cursor.run_fit, address_of(fit), cursor.afresh)
        if event != Event.FINISHED:
            return event
        _keep_result(fit, cursor)
    return Event.FINISHED.value


class FitJob:
    """The `Runner` of fits. Each thread borrows a fitter."""

    def __init__(self, recipe: FitRecipe) -> None:
        self._recipe, self._limits, self._lock = recipe, recipe.limits(), threading.Lock()
        definition = prepared(self._limits).definition
        start, model = definition.point, recipe.model
        self._form: Form = choose_form(model, start, lambda: definition.points_near_start(3))
        if isinstance(self._form, PointwiseForm) and not self._formula_holds(definition):
            self._form = called_form(model, start, "its trace gives other values")
        self._idle_fitters = [self._new_fitter()]
        self.needs_python = self._idle_fitters[0].needs_python
        self.stopping = threading.Event()

    def _formula_holds(self, definition: Definition) -> bool:
        """Whether the function's own values fit it perfectly, at some points near the start."""
        model, checked = self._recipe.model, 0
        fitter = Fitter(model, self._form, prepared(self._limits), self._recipe.goal)
        for x in definition.points_near_start(3):
            try:
                with np.errstate(all="ignore"):
                    values = np.asarray(model.function(*model.arguments(x)), float)
            except Exception:  # outside its domain, where no fit may ever go
                continue
            fitter.y[:] = np.where(abs(values) < 1e150, values, np.nan)
            load_data(fitter.sums)
            evaluate_at(fitter.sums, x, Level.SLOPES)
            effects = np.nansum(fitter.y**2) + np.nansum(
                fitter.sums.normal[fitter.sums.diagonal] * x * x
            )
            if not fitter.sums.cost <= 1e-20 * effects:
                return False
            checked += fitter.sums.points
        return checked > 0

    def _new_fitter(self) -> Fitter:
        recipe = self._recipe
        with self._lock:
            limits = prepared(self._limits)
            if limits.definition.nonlinear_rows and limits.plan().evaluator.needs_python:
                limits = prepared(recipe.limits())
            fitter = Fitter(recipe.model, self._form, limits, recipe.goal)
        fitter.inputs[:] = recipe.shared
        return fitter

    def run(self, task: Task) -> Report:
        try:
            fitter = self._idle_fitters.pop()
        except IndexError:
            fitter = self._new_fitter()
        n, m, count = self._limits.n, self._limits.m, len(task.table)
        outputs, covariances = np.empty((count, len(fitter.output))), np.empty((count, n, n))
        cursor = _Cursor(
            run_fit=run_fit.address,
            afresh=Entry(is_new=True),
            positions=self._recipe.positions,
            table=task.table,
            outputs=outputs,
            covariances=covariances,
            count=count,
            seconds=task.seconds,
        )
        errors: dict[int, str] = {}
        started = time.perf_counter()
        with np.errstate(all="ignore"):
            interruption = self._serve(
                fitter, cursor, lambda text: errors.update({task.start + cursor.done: text})
            )
        columns = columns_of(outputs[: cursor.done], n, m) | {
            "covariance": covariances[: cursor.done]
        }
        for row in np.flatnonzero(columns["cause"] == Cause.BAD_PARAMS).tolist():
            errors[task.start + row] = _NO_POINTS
        return Report(
            Chunk(task.start, columns, errors), time.perf_counter() - started, interruption
        )

    def _serve(
        self, fitter: Fitter, cursor: _Cursor, note_error: Callable[[str], None]
    ) -> BaseException | None:
        """Returns a KeyboardInterrupt or SystemExit that a callback raised."""
        cursor.inputs = fitter.inputs
        while not self.stopping.is_set() and (event := _fit_rows(fitter.fit, cursor)):
            try:
                fitter.finish(event, self._stop_if_asked)
            except Exception as error:
                abandon_fit(fitter.fit)
                note_error(describe(error))
            except BaseException as error:
                return None if isinstance(error, Stopped) else error
            _keep_result(fitter.fit, cursor)
            if not fitter.is_as_new:
                fitter = self._new_fitter()
                cursor.inputs = fitter.inputs
        self._idle_fitters.append(fitter)
        return None

    def _stop_if_asked(self, ws: Workspace) -> None:
        if self.stopping.is_set():
            raise Stopped
