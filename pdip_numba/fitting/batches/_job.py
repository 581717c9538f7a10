"""Many fits of one model: the recipe and the job that `batch` runs."""

import dataclasses
import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats, Longs, Record, address_of, call, copy, kernel, now
from pdip_numba.batch._columns import Chunk, Field, columns_of
from pdip_numba.batch._identity import start_values
from pdip_numba.batch._instances import Instances
from pdip_numba.batch._job import Report, Stopped, Task, describe
from pdip_numba.derivatives._plan._agreement import MISMATCH, sample_of
from pdip_numba.fitting._checking import costs_agree, real_values
from pdip_numba.fitting.batches._pilots import Experience, chance_pattern, fly_pilots
from pdip_numba.fitting.forms._choice import called_form, choose_form
from pdip_numba.fitting.forms._model import FitModel, Form
from pdip_numba.fitting.inputs._data import order_of
from pdip_numba.fitting.local._attempt import Attempt
from pdip_numba.fitting.local._fitter import Fitter, Goal
from pdip_numba.fitting.local._run import Entry, Fit, Note, abandon_fit, is_sound, run_fit
from pdip_numba.fitting.reports import _verdicts as verdicts
from pdip_numba.fitting.search._recovery import outcome_of, search_and_refit
from pdip_numba.fitting.search._search import Clues
from pdip_numba.ipm._codes import Cause, Event, Status, Summary
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.trust_region._sums import load_data
from pdip_numba.model._definition import Definition
from pdip_numba.problem import Problem, prepared

_NO_POINTS = "Not run: every point is missing."
_IN_DOUBT = -1  # in place of an `Event`: a fit is over, and may need a search


def covariance_field(n: int) -> Field:
    return Field("covariance", "<f8", (n, n), slice(0, 0))


@dataclasses.dataclass
class FitRecipe:
    model: FitModel
    limits: Callable[..., Problem]  # makes a new one, since its functions may keep state
    goal: Goal
    shared: Floats  # these two are as in `Instances`
    positions: Longs
    names: list[str]  # of the parameters
    predictors: list[Floats] | None  # None if each fit has its own, in its params
    is_guessed: bool
    is_mismatched: bool = False  # a trace has been found wrong
    experience: Experience = dataclasses.field(default_factory=Experience)
    own_job: "FitJob | None" = None  # of this process

    def job(self) -> "FitJob":
        if self.own_job is None:
            self.own_job = FitJob(dataclasses.replace(self))
        return self.own_job

    def start_values(self) -> dict[str, Floats]:
        return start_values(with_model(prepared(self.limits()).definition, self.model))

    def with_experience(self, instances: Instances) -> "FitRecipe":
        """From pilot fits, unless the caller has given starts."""
        if not self.is_guessed:
            self.experience = self.job().gain_experience(instances)
        return self

    def without_trace(self) -> "FitRecipe":
        """After one has been found wrong."""
        limits = functools.partial(self.limits, may_trace=False)
        return dataclasses.replace(
            self, limits=limits, is_mismatched=True, experience=Experience(), own_job=None
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"own_job": None}


def with_model(definition: Definition, model: FitModel) -> Definition:
    """For sampling the functions: the model's values stand in for the objective."""
    functions = {name: f for name, f in definition.functions.items() if name == "constraints"}
    functions["f"] = lambda x: model.function(*model.arguments(x))
    return dataclasses.replace(definition, functions=functions, tape=None)


class _Cursor(Record):
    run_fit: int  # its address, so that it is not compiled again
    afresh: Entry
    inputs: Floats
    results: Floats
    positions: Longs
    table: Floats
    kept: Floats  # the results of each row
    count: int
    done: int
    seconds: float
    deadline: float
    chance_pattern: float  # these three are as in `Experience`
    usual_pattern: float
    usual_cost: float
    usual_unexplained: float


@kernel
def _is_in_doubt(fit: Fit, cursor: _Cursor) -> bool:
    """A fit that is not sound is left alone if its residuals are mere noise."""
    pattern, cost = fit.notes[Note.AUTOCORRELATION], fit.output[Summary.OBJECTIVE]
    if fit.output[Summary.STATUS] == Status.EVALUATION_ERROR:
        return fit.judges_all
    if pattern > (cursor.usual_pattern if is_sound(fit) else cursor.chance_pattern):
        return True
    return cost > cursor.usual_cost and fit.notes[Note.UNEXPLAINED] > cursor.usual_unexplained


@kernel
def _fit_rows(fit: Fit, cursor: _Cursor) -> int:
    """Go on from row `cursor.done`. Any event but FINISHED leaves that row unfinished."""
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
        if _is_in_doubt(fit, cursor):
            return _IN_DOUBT
        copy(cursor.results, cursor.kept[cursor.done * len(cursor.results) :])
        cursor.done += 1
    return Event.FINISHED.value


class FitJob:
    """The `Runner` of fits. Each thread borrows a fitter."""

    def __init__(self, recipe: FitRecipe) -> None:
        self._recipe, self._limits, self._lock = recipe, recipe.limits(), threading.Lock()
        definition = prepared(self._limits).definition
        start, model = definition.point, recipe.model
        self.form: Form = (
            called_form(model, start, MISMATCH)
            if recipe.is_mismatched
            else choose_form(model, start, lambda: definition.points_near_start(3))
        )
        self._order = order_of(recipe.predictors or [])
        self._idle_fitters = [self._new_fitter()]
        self.needs_python = self._idle_fitters[0].needs_python
        self.stopping = threading.Event()

    def _new_fitter(self) -> Fitter:
        recipe = self._recipe
        with self._lock:
            limits = prepared(self._limits)
            if limits.definition.nonlinear_rows and limits.plan().evaluator.needs_python:
                limits = prepared(recipe.limits())
            fitter = Fitter(recipe.model, self.form, limits, recipe.goal)
        fitter.inputs[:] = recipe.shared
        fitter.choose_to_judge(not recipe.is_guessed, self._order)
        if recipe.experience.starts is not None:
            fitter.screener.use_starts(recipe.experience.starts, recipe.experience.linear or [])
        return fitter

    def _borrow_fitter(self) -> Fitter:
        try:
            return self._idle_fitters.pop()
        except IndexError:
            return self._new_fitter()

    def _predictors(self, fitter: Fitter) -> list[Floats]:
        if self._recipe.predictors is not None:
            return self._recipe.predictors
        return (
            list(fitter.params.reshape(-1, len(fitter.y)))
            if fitter.model.has_params_by_point
            else []
        )

    def _load(self, fitter: Fitter, instances: Instances, row: int) -> list[Floats]:
        fitter.inputs[self._recipe.positions] = instances.table(row, row + 1)[0]
        return self._predictors(fitter)

    def gain_experience(self, instances: Instances) -> Experience:
        fitter = self._borrow_fitter()
        with np.errstate(all="ignore"):
            found = fly_pilots(fitter, instances.count, lambda k: self._load(fitter, instances, k))
        self._recipe.experience = found
        if fitter.is_as_new and found.starts is None:
            self._idle_fitters.append(fitter)
        return found

    def is_confirmed(self, instances: Instances, columns: dict[str, np.ndarray]) -> bool:
        """Compare the first success with the real function, and then ever fewer."""
        if not self.form.is_traced:
            return True
        fitter, is_run = self._borrow_fitter(), columns["status"] != Status.NOT_RUN.value
        rows = sample_of(columns["status"] <= Status.ACCEPTABLE.value)
        with np.errstate(all="ignore"):
            # With no success at all, it may be the trace that has no values.
            for row in (
                rows or np.flatnonzero(is_run & np.isfinite(columns["x"]).all(axis=1))[:1].tolist()
            ):
                self._load(fitter, instances, row)
                load_data(fitter.sums)
                x = columns["x"][row]
                try:
                    values, _, real, *_ = real_values(fitter, x)
                except Exception:
                    values, real = np.full(len(fitter.y), np.nan), np.nan
                if not costs_agree(fitter, x, columns["fun"][row], real, values):
                    return False
        return True

    def run(self, task: Task) -> Report:
        fitter, count, experience = self._borrow_fitter(), len(task.table), self._recipe.experience
        kept = np.empty((count, len(fitter.results)))
        cursor = _Cursor(
            run_fit=run_fit.address,
            afresh=Entry(is_new=True),
            positions=self._recipe.positions,
            table=task.table,
            kept=kept,
            count=count,
            seconds=task.seconds,
            chance_pattern=max(
                chance_pattern(len(fitter.y)),
                experience.pattern if experience.cost < np.inf else 0.0,
            ),
            usual_pattern=experience.pattern,
            usual_cost=experience.cost,
            usual_unexplained=experience.unexplained,
        )
        notes: dict[int, str] = {}
        started = time.perf_counter()
        with np.errstate(all="ignore"):
            interruption = self._serve(fitter, cursor, kept, notes)
        columns = self._columns(kept[: cursor.done], notes)
        errors = {task.start + row: text for row, text in notes.items()}
        return Report(
            Chunk(task.start, columns, errors), time.perf_counter() - started, interruption
        )

    def _columns(self, results: Floats, notes: dict[int, str]) -> dict[str, np.ndarray]:
        """A fit with a parameter that is not determined is only acceptable, and gets a note."""
        n, m, names = self._limits.n, self._limits.m, self._recipe.names
        findings = results[:, -n * n - n : -n * n]
        columns = columns_of(results, n, m) | {
            "covariance": results[:, -n * n :].reshape(-1, n, n).copy()
        }
        for row in np.flatnonzero(columns["cause"] == Cause.BAD_PARAMS).tolist():
            notes[row] = _NO_POINTS
        sentences: dict[bytes, str] = {}
        rows = np.flatnonzero(findings.any(axis=1) & (columns["status"] <= Status.ACCEPTABLE.value))
        columns["status"][rows] = Status.ACCEPTABLE
        for row, flags in zip(rows.tolist(), findings[rows] != 0.0):
            if (key := flags.tobytes()) not in sentences:
                sentences[key] = verdicts.undetermined_in_batch(names, flags, self.form.jumps)
            notes[row] = f"{notes[row]} {sentences[key]}" if row in notes else sentences[key]
        return columns

    def _serve(
        self, fitter: Fitter, cursor: _Cursor, kept: Floats, notes: dict[int, str]
    ) -> BaseException | None:
        """Returns a KeyboardInterrupt or SystemExit that a callback raised."""
        cursor.inputs, cursor.results = fitter.inputs, fitter.results
        while not self.stopping.is_set() and (event := _fit_rows(fitter.fit, cursor)):
            try:
                if event != _IN_DOUBT:
                    fitter.finish(event, self._stop_if_asked)
                attempt = fitter.outcome()
                if event == _IN_DOUBT or _is_in_doubt(fitter.fit, cursor):
                    attempt = self._search(fitter, attempt, cursor.done, notes)
            except Exception as error:
                abandon_fit(fitter.fit)
                attempt, notes[cursor.done] = fitter.outcome(), describe(error)
            except BaseException as error:
                return None if isinstance(error, Stopped) else error
            kept[cursor.done] = attempt.results
            cursor.done += 1
            if not fitter.is_as_new:
                fitter = self._new_fitter()
                cursor.inputs, cursor.results = fitter.inputs, fitter.results
        self._idle_fitters.append(fitter)
        return None

    def _search(self, fitter: Fitter, first: Attempt, row: int, notes: dict[int, str]) -> Attempt:
        recipe, experience = self._recipe, self._recipe.experience
        guess = fitter.start.copy() if recipe.is_guessed else np.full(fitter.n, np.nan)
        pattern = min(experience.pattern, 1.0) if experience.cost < np.inf else None
        clues = Clues(self._predictors(fitter), guess, False, experience.linear, pattern)
        try:
            found = search_and_refit(fitter, outcome_of(fitter, first), clues)
        finally:
            if experience.starts is not None:
                fitter.screener.use_linear(experience.linear or [])
        found.attempt.output[Summary.CALLS] = found.evaluations
        if found.is_from_search and found.attempt.success and recipe.is_guessed:
            notes[row] = verdicts.SEARCHED
        return found.attempt

    def _stop_if_asked(self, ws: Workspace) -> None:
        if self.stopping.is_set():
            raise Stopped
