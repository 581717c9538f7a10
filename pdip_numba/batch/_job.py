"""Solve chunks of a batch in this process: the compiled loop over instances, and its events."""

import sys
import threading
import time
from typing import NamedTuple, Protocol

import numpy as np

from pdip_numba._native import (
    Bytes,
    Floats,
    Longs,
    Record,
    address_of,
    call,
    is_finite,
    kernel,
    max_norm,
    now,
    take_exception,
)
from pdip_numba.batch._columns import Chunk, analysis_fields, columns_of, output_size
from pdip_numba.batch._identity import start_values
from pdip_numba.ipm._codes import Event
from pdip_numba.ipm._loop import abandon, begin
from pdip_numba.ipm._sensitivity import Analysis, analyse
from pdip_numba.ipm._state import Workspace
from pdip_numba.options import Options
from pdip_numba.problem import Problem, prepared
from pdip_numba.solving._analysis import (
    Wanted,
    new_analysis,
    require_second_derivatives,
    run_analysis,
)
from pdip_numba.solving._engine import Engine, make_settings

_LONGEST_ERROR = 1000  # characters; a million instances may each raise


class Recipe(Protocol):
    """What all the instances of a batch have in common. It pickles if the user's functions do."""

    def job(self) -> "Runner":
        """Make it ready in this process."""

    def start_values(self) -> dict[str, Floats]:
        """Of each function, by which to tell that another process has the same ones."""


class Runner(Protocol):
    """A prepared recipe. Any number of threads may call `run`."""

    stopping: threading.Event

    @property
    def needs_python(self) -> bool: ...

    def run(self, task: "Task") -> "Report": ...


class SolveRecipe(NamedTuple):
    """The recipe of `solve_batch`."""

    problem: Problem
    options: Options
    shared: Floats  # these three are as in `Instances`
    positions: Longs
    equalities: Bytes
    wanted: Wanted = Wanted()

    def job(self) -> "Job":
        return Job(self)

    def start_values(self) -> dict[str, Floats]:
        return start_values(prepared(self.problem).definition)


class Task(NamedTuple):
    """Consecutive instances to solve. No further one is begun after `seconds`."""

    start: int
    table: Floats
    seconds: float


class Report(NamedTuple):
    """The results for the first instances of a task: all, unless time ran out or it was stopped."""

    chunk: Chunk
    seconds: float
    interruption: BaseException | None  # a KeyboardInterrupt or SystemExit from a callback


class _Cursor(Record):
    inputs: Floats  # the solver's own, and then the multipliers of a warm start
    own_inputs: int
    positions: Longs
    table: Floats
    outputs: Floats  # for each instance, the solver's own and then the analysis'
    output_size: int
    own_output: int
    analyse: int  # the address of that kernel, so that it is compiled only if wanted; or 0
    analysis: Analysis
    is_analysing: bool
    count: int
    done: int
    seconds: float
    deadline: float


@kernel
def _load_multipliers(ws: Workspace, given: Floats) -> bool:
    """False, for a cold start, if there are none, or if they are of a solve that never began."""
    if len(given) == 0:
        return False
    is_usable = is_finite(max_norm(given[ws.model.variables :]))
    has_any = False
    for j in range(len(given)):  # a fixed variable's is NaN where the function has no derivative
        has_any = has_any or is_finite(given[j])
        ws.run.warm[j] = given[j] if is_usable and is_finite(given[j]) else 0.0
    return is_usable and has_any


@kernel
def _solve_instances(ws: Workspace, cursor: _Cursor) -> int:
    """Go on from instance `cursor.done`. Any event but FINISHED leaves that instance mid-run."""
    width, size, own = len(cursor.positions), cursor.output_size, cursor.own_inputs
    if cursor.done == 0:
        cursor.deadline = now() + cursor.seconds
    while cursor.done < cursor.count and (cursor.done == 0 or now() < cursor.deadline):
        i, cursor.is_analysing = cursor.done, False
        for k in range(width):
            cursor.inputs[cursor.positions[k]] = cursor.table[i * width + k]
        output = cursor.outputs[i * size : (i + 1) * size]
        is_warm = _load_multipliers(ws, cursor.inputs[own:])
        event = begin(ws, cursor.inputs[:own], output[: cursor.own_output], is_warm)
        if event == Event.FINISHED and cursor.analyse:
            cursor.analysis.out, cursor.is_analysing = output[cursor.own_output :], True
            event = call(cursor.analyse, address_of(ws), cursor.analysis)
        if event != Event.FINISHED:
            return event
        cursor.done += 1
    return Event.FINISHED.value


class Stopped(BaseException):
    """Abandons a solve when the batch is being stopped."""


class Job:
    """The `Runner` of solves. Each thread borrows an engine."""

    def __init__(self, recipe: SolveRecipe) -> None:
        self._recipe = recipe
        self._plan = prepared(recipe.problem).plan(recheck=True)
        self._settings = make_settings(recipe.options)
        self._extra = analysis_fields(recipe.wanted, recipe.problem.n, recipe.problem.m)
        if self._extra:
            require_second_derivatives(self._plan, "a batch's covariance or sensitivity")
        self._analyse = analyse.address if self._extra else 0
        self._solve_instances = _solve_instances.compiled
        self._idle_engines = [self._new_engine()]
        self.stopping = threading.Event()

    @property
    def needs_python(self) -> bool:
        return self._plan.evaluator.needs_python

    def _new_engine(self) -> Engine:
        problem, options, _, _, equalities, _ = self._recipe
        engine = Engine(self._plan, self._settings, options.linear_solver, equalities)
        if (multipliers := prepared(problem).start_multipliers) is not None:
            engine.ws.run.warm[problem.n :] = multipliers
        return engine

    def run(self, task: Task) -> Report:
        try:
            engine = self._idle_engines.pop()
        except IndexError:
            engine = self._new_engine()
        n, m = self._recipe.problem.n, self._recipe.problem.m
        own_output, wanted = output_size(n, m), self._recipe.wanted
        size = own_output + (wanted.size(n, m) if self._extra else 0)
        outputs = np.empty((len(task.table), size))
        outputs[:, :own_output] = np.nan
        cursor = _Cursor(
            inputs=self._recipe.shared.copy(),
            own_inputs=len(prepared(self._recipe.problem).inputs),
            own_output=own_output,
            analyse=self._analyse,
            positions=self._recipe.positions,
            table=task.table,
            outputs=outputs,
            output_size=outputs.shape[1],
            count=len(outputs),
            seconds=task.seconds,
        )
        if self._extra:
            cursor.analysis = new_analysis(self._plan, wanted)
        errors: dict[int, str] = {}
        interruption, started = None, time.perf_counter()
        while not self.stopping.is_set() and (event := self._solve_instances(engine.ws, cursor)):
            try:
                if error := self._finish(engine, event, cursor, outputs[cursor.done, own_output:]):
                    errors[task.start + cursor.done] = error
            except BaseException as raised:
                interruption = None if isinstance(raised, Stopped) else raised
                break
            cursor.done += 1
            if not self._is_as_new(engine):
                engine = self._new_engine()
        if self._is_as_new(engine):
            self._idle_engines.append(engine)
        chunk = Chunk(task.start, columns_of(outputs[: cursor.done], n, m, self._extra), errors)
        return Report(chunk, time.perf_counter() - started, interruption)

    def _finish(self, engine: Engine, event: int, cursor: _Cursor, analysed: Floats) -> str:
        """Serve an instance that the kernel left. Gives the text of what it raised, if it did."""
        error = ""
        try:
            if not cursor.is_analysing:
                engine.finish(event, self._stop_if_asked)
        except Exception as raised:
            abandon(engine.ws)
            error = describe(raised)
        try:
            if cursor.is_analysing and event == Event.RAISED:
                raise take_exception()
            if cursor.is_analysing:
                engine.fit_grown_pattern()
            if self._extra:
                run_analysis(engine, self._recipe.wanted, analysed)
        except Exception as raised:  # the solution stands, and the kernel has marked it
            error = describe(raised)
        return error

    def _is_as_new(self, engine: Engine) -> bool:
        """A grown pattern changes the rounding, so later instances must not inherit it."""
        return engine.is_usable and engine.plan is self._plan

    def _stop_if_asked(self, ws: Workspace) -> None:
        if self.stopping.is_set():
            raise Stopped


def describe(error: Exception) -> str:
    try:
        text = str(error)
    except Exception:  # a broken __str__ is still only this instance's fault
        text = ""
    name = type(error).__name__
    return sys.intern(f"{name}: {text}"[:_LONGEST_ERROR] if text else name)
