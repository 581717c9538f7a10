"""`Fitter`: a model, its limits and the loop, put together for one thread."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats, Outcome, take_exception
from pdip_numba.fitting.forms._model import Evaluator, FitModel, Form
from pdip_numba.fitting.inputs._limits import box_limits
from pdip_numba.fitting.local._attempt import Attempt, results_size
from pdip_numba.fitting.local._callbacks import plan_for
from pdip_numba.fitting.local._objective import Objective
from pdip_numba.fitting.local._records import new_fit, new_strategy, new_subproblem, new_sums
from pdip_numba.fitting.local._run import Entry, abandon_fit, run_fit
from pdip_numba.fitting.local._screener import Screener
from pdip_numba.fitting.local._screening import Residuals, judge_residuals
from pdip_numba.ipm._codes import Event
from pdip_numba.ipm._loop import advance
from pdip_numba.ipm._safeguards import Safeguard
from pdip_numba.ipm._state import PlugIns, Settings, Workspace
from pdip_numba.ipm._workspace import TABLE_POINTS
from pdip_numba.ipm.trust_region._stages import run_trust_region
from pdip_numba.ipm.trust_region._stopping import TrustRegion
from pdip_numba.ipm.trust_region._subproblem import Subproblem
from pdip_numba.ipm.trust_region._sums import Level, evaluate_at
from pdip_numba.model._prepared import PreparedProblem
from pdip_numba.options import Options
from pdip_numba.solving._engine import Engine, make_settings

UNLIMITED = 2**62
MOST_DENSE = 100  # variables, beyond which steps come from the loop's back end
_AFRESH, _ONWARD = Entry(is_new=True), Entry()

Observer = Callable[[Workspace], None]


class Goal(NamedTuple):
    """When to stop, and what to work out then."""

    ftol: float = 1e-8
    xtol: float = 1e-8
    most_evaluations: int | None = None
    sizes: Floats | None = None  # of the variables
    covariance: str | None = None  # "absolute" or "estimated": how sigma is to be read
    options: Options = Options()
    limits_iterations: bool = True  # by the options
    counts_differences: bool = False  # among the evaluations, as MINPACK does


class Fitter:
    """`limits` has the start, the bounds and the constraints; its objective is 0.

    Write the loop's inputs and then y, sigma and the params into `inputs`, and `run`.
    """

    def __init__(self, model: FitModel, form: Form, limits: PreparedProblem, goal: Goal) -> None:
        self.model, self.form, self.goal = model, form, goal
        self.key: Any = None  # under which it waits in the cache between single fits
        self.idle_model = model  # for while it waits: one without the user's function
        self.n, self.m = n, m = limits.variables, limits.rows
        size, own, layout = model.size, len(limits.inputs), limits.layout
        self.inputs = inputs = first_inputs(model, limits)
        self.start, self.lower, self.upper = inputs[:n], inputs[layout.lower], inputs[layout.upper]
        self.data = inputs[own:]
        self.y, self.sigma = self.data[: 2 * size].reshape(2, size)
        self.params = self.data[2 * size :]
        self.results = np.empty(results_size(n, m, goal.covariance is not None))
        keeps_jacobian = n <= MOST_DENSE or goal.covariance is not None
        self.sums = new_sums(model, (self.lower, self.upper), self.data, m, keeps_jacobian)
        self.evaluator = form.attach(self.sums)
        floats = (
            12 * size
            + len(self.sums.columns)
            + 20 * n * n
            + getattr(self.evaluator, "scratch_size", 0)
        )
        self.nbytes = 50_000 + 8 * floats + (form.traced.structure.nbytes if form.traced else 0)
        self._subproblems: list[Subproblem] = []
        on_growth = functools.partial(_make_room, self._subproblems, self.evaluator)
        self._objective = Objective(sums=self.sums, most_evaluations=UNLIMITED)
        self._plan = plan_for(self._objective, self.sums, self.evaluator, limits, on_growth)
        self._has_curved_rows = limits.definition.nonlinear_rows > 0
        self._engine = Engine(
            self._plan, self._settings(False), goal.options.linear_solver, limits.equalities
        )
        self._region = TrustRegion(
            cost_tolerance=1e-5 * goal.ftol,
            step_tolerance=goal.xtol,
            counts_differences=goal.counts_differences,
            may_be_noisy=not form.is_formula,
        )
        self._residuals = Residuals()
        self.fit = fit = new_fit(self.sums, self.results, m, goal.covariance)
        fit.ws, fit.region, fit.objective = self._engine.ws, self._region, self._objective
        fit.residuals, fit.inputs, fit.has_loss = (
            self._residuals,
            inputs[:own],
            not model.loss.is_linear,
        )
        self._limit_evaluations(goal.most_evaluations)
        if m == 0:
            self._use_trust_region()

    def _use_trust_region(self) -> None:
        """In place of the default method."""
        n, ws = self.n, self._engine.ws
        is_dense = n <= MOST_DENSE and self.goal.options.linear_solver == "auto"
        self._strategy = new_strategy(self.sums, self._new_subproblem(is_dense), self.goal.sizes)
        self._region.strategy = self._strategy
        ws.plug_ins = PlugIns(
            loop=advance.address, method=run_trust_region.address, strategy=self._region.address
        )
        if not self.form.is_formula:
            self._noise = (np.zeros(1), np.zeros(TABLE_POINTS), np.zeros(n))
            ws.request.noise, ws.noise.table, ws.noise.direction = self._noise

    def _new_subproblem(self, is_dense: bool) -> Subproblem:
        self._subproblems.append(new_subproblem(self.n, len(self.evaluator.pattern), is_dense))
        return self._subproblems[-1]

    def _settings(self, is_observed: bool) -> Settings:
        goal = self.goal
        return _settings_for(
            goal.options, goal.limits_iterations, self._has_curved_rows, is_observed
        )

    def _limit_evaluations(self, most: int | None) -> None:
        self._region.most_evaluations = self._objective.most_evaluations = most or UNLIMITED

    @property
    def needs_python(self) -> bool:
        return self._plan.evaluator.needs_python

    @property
    def is_as_new(self) -> bool:
        """A grown pattern changes the rounding, so a batch's later fits must not inherit it."""
        return self._engine.is_usable and self._engine.plan is self._plan

    def choose_to_judge(self, always: bool, order: np.ndarray | None = None) -> None:
        """Those of a fit that is not sound are judged in any case. `order` sorts the points."""
        self.fit.judges_all = always
        if order is not None or len(self._residuals.order):
            self._residuals.order = np.zeros(0, np.int64) if order is None else order

    def run(self, observer: Observer | None = None) -> Attempt:
        """From `start`."""
        if observer is None:
            self.finish(run_fit.compiled(self.fit, _AFRESH))
            return self.outcome()
        self._engine.ws.settings = self._settings(True)
        try:
            self.finish(run_fit.compiled(self.fit, _AFRESH), observer)
        finally:
            self._engine.ws.settings = self._settings(False)
        return self.outcome()

    def run_from(
        self,
        start: Floats,
        most: int | None,
        projects: bool = False,
        observer: Observer | None = None,
    ) -> Attempt:
        """With at most this many evaluations. `projects` needs the screener's `use_linear`."""
        given, starts = self.start.copy(), self.fit.starts
        self.start[:] = start
        self._limit_evaluations(most)
        if self.m == 0:
            self._strategy.projects = projects
        if len(starts):
            self.fit.starts = starts[:0]
        try:
            return self.run(observer)
        finally:
            self.start[:] = given
            self._limit_evaluations(self.goal.most_evaluations)
            if self.m == 0:
                self._strategy.projects = False
            if len(starts):
                self.fit.starts = self.screener.starts

    def try_from(self, start: Floats, most: int | None) -> Attempt:
        """From a start that is not the caller's, which may lead outside the model's domain."""
        try:
            return self.run_from(start, most)
        except (ValueError, ArithmeticError):
            abandon_fit(self.fit)
            return self.outcome()

    def finish(self, event: int, observer: Observer | None = None) -> None:
        """Serve events, from the one given, until the fit is over."""
        while event != Event.FINISHED:
            if event == Event.PAUSED and observer is not None:
                observer(self._engine.ws)
            self._serve(event)
            event = run_fit.compiled(self.fit, _ONWARD)

    def _serve(self, outcome: int) -> None:
        if outcome == Outcome.RAISED:
            raise take_exception()
        if outcome == Outcome.PATTERN_GREW:
            self._engine.fit_grown_pattern()

    def arguments(self, x: Floats) -> list[Floats]:
        """For the model's functions."""
        return [x.copy()] if self.model.params is None else [x.copy(), self.params.copy()]

    def missing(self) -> np.ndarray:
        """A flag for each point."""
        flags = np.isnan(self.y + self.sigma)
        if self.model.has_params_by_point:
            flags |= np.isnan(self.params).reshape(-1, len(flags)).any(axis=0)
        return flags

    def outcome(self) -> Attempt:
        """Of the last fit."""
        return Attempt(self.results.copy(), self.n, self.m)

    def residuals(self, x: Floats) -> Floats:
        """Weighted, and 0 for a missing point. NaN if the Jacobian is too large to keep."""
        sums, size = self.sums, self.model.size
        if not len(sums.columns):
            return np.full(size, np.nan)
        while outcome := evaluate_at(sums, np.ascontiguousarray(x), Level.COLUMNS):
            self._serve(outcome)
        return sums.columns[self.n * sums.stride :][:size].copy()

    def judgement(self) -> Residuals:
        """Of the residuals of the fit that has just ended."""
        self._serve(judge_residuals(self._residuals, self.sums))
        return self._residuals

    def is_amplitude(self, x: Floats, j: int) -> bool:
        """Whether other parameters lose all their effect when this one is 0."""
        sums, zeroed = self.sums, np.where(np.arange(self.n) == j, 0.0, x)
        sums.is_probing, sums.known = True, Level.NOTHING
        try:
            self._serve(evaluate_at(sums, zeroed, Level.SLOPES))
        except Exception:
            return False
        finally:
            sums.is_probing, sums.known = False, Level.NOTHING
        return bool(((sums.normal[sums.diagonal] == 0.0) & (self.lower < self.upper)).any())

    def without_constraints(self) -> "Fitter":
        """One for the same data and bounds."""
        if self.m == 0:
            return self
        if "_free" not in vars(self):
            limits = box_limits(np.zeros(self.n), None).problem
            self._free = Fitter(self.model, self.form, limits, self.goal)
        free = self._free
        free.start[:], free.lower[:], free.upper[:] = self.start, self.lower, self.upper
        free.data[:] = self.data
        free.choose_to_judge(True, self._residuals.order.copy())
        return free

    @functools.cached_property
    def screener(self) -> Screener:
        screener = Screener(self.fit, self.sums, self._new_subproblem(True), self.model.loss)
        if self.m == 0:
            self._strategy.projection, self._strategy.project = (
                screener.projection,
                screener.project,
            )
        return screener

    def screen(self, draws: Floats) -> Floats:
        """The cost of each row, once its linear parameters have been solved for in place."""
        return self.screener.costs(draws, self._serve)


def _make_room(subproblems: list[Subproblem], evaluator: Evaluator) -> None:
    """After the pattern of J'J has grown."""
    for sub in subproblems:
        sub.normal, sub.hessian = np.zeros((2, len(evaluator.pattern)))


def first_inputs(model: FitModel, limits: PreparedProblem) -> Floats:
    """With y at 0 and sigma at 1."""
    params = () if model.params is None else model.params
    return np.concatenate([limits.inputs, np.zeros(model.size), np.ones(model.size), params])


@functools.lru_cache(maxsize=32)
def _settings_for(
    options: Options, limits_iterations: bool, has_curved_rows: bool, is_observed: bool
) -> Settings:
    """The tolerance and the safeguards are for a fit with constraints."""
    settings = make_settings(dataclasses.replace(options, tol=1e-10), math.inf)
    settings.observed, settings.keeps_start = is_observed, True
    if not limits_iterations:
        settings.max_iter = UNLIMITED
    settings.disabled = Safeguard.EQUILIBRATION + Safeguard.EXTENSION
    if not has_curved_rows:  # another start would be another basin
        settings.disabled += Safeguard.RESTART
    return settings
