"""`solve`, for one solve, and `Solver`, for many solves of one problem."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Iterator, Sequence
from types import NoneType
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives._plan._agreement import (
    STALLED_ON_CALL,
    is_sampled,
    warn_of_jumps,
    warn_of_mismatch,
)
from pdip_numba.derivatives._plan._parts import Traced
from pdip_numba.ipm._codes import Stage, Summary
from pdip_numba.ipm._loop import begin
from pdip_numba.ipm._state import Settings
from pdip_numba.model._forms import Forms, NamedLimits, Values
from pdip_numba.model._pairs import AnyBounds
from pdip_numba.model._plan import Plan, functions_agree
from pdip_numba.model._planning import known_trace, make_plan
from pdip_numba.options import Options
from pdip_numba.problem import Problem, labels_of, prepared, replace_inputs, require_valid_indices
from pdip_numba.reporting._messages import with_notes
from pdip_numba.result import Result, Status, warm_parts
from pdip_numba.sensitivity import DegenerateSolutionWarning, Sensitivity
from pdip_numba.solving._engine import BROKEN, Engine, make_settings, read_options
from pdip_numba.solving._kept import KeptEngine, Shape
from pdip_numba.solving._observer import Observer
from pdip_numba.solving._real_values import RealValues, with_real_values

__all__ = ["Solver", "solve"]

_WarmStart = Result | tuple[Values | None, Values | None, Values | None]
_BUSY = "this Solver is already solving; use a separate one for each thread or nested solve"
_SUMMARY_SIZE = Summary.SIZE.value


def solve(
    problem: Problem,
    *,
    x0: Values | None = None,
    params: Values | None = None,
    bounds: AnyBounds | NamedLimits | None = None,
    constraint_bounds: NamedLimits | None = None,
    warm_start: _WarmStart | None = None,
    **options: Any,
) -> Result:
    """Solve a problem once. See `Solver.solve` for the named keywords, `Options` for the rest."""
    return _OneSolve(problem, **options).solve_once(
        x0, params, bounds, constraint_bounds, warm_start
    )


class Solver:
    """Analyses a problem and allocates for it once, so that each `solve` only computes.

    A solver does one solve at a time; give each thread its own. See `Options` for the keywords.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        self._prepared = prepared(problem)
        self._problem, self._keywords = problem, options
        self._options, self._settings = read_options(options)
        self._labels = labels_of(problem)
        self._output_size = _SUMMARY_SIZE + 2 * (self._labels.n + self._labels.m)
        self._has_indices = problem._forms is not None and problem._forms.params.has_indices
        self._is_observed = self._settings.observed
        self._begin = begin.compiled
        self._busy = threading.Lock()
        self._build_engine()

    def _build_engine(self) -> None:
        self._use_plan(self._prepared.plan(recheck=True))

    def _use_plan(self, plan: Plan) -> None:
        options, equalities = self._options, self._prepared.equalities
        self._use_engine(
            Engine(plan, self._settings, options.linear_solver, equalities, threads=options.threads)
        )
        self._engine.doubt_given_hessian()

    def _use_engine(self, engine: Engine) -> None:
        self._engine, problem, plan = engine, self._prepared, engine.plan
        self._labels = with_notes(self._labels, self._labels.forms, plan.evaluator.approximations)
        self._successes = 0
        if jumps := problem.behind_jumps(plan):
            warn_of_jumps([self._labels.variable(k) for k in jumps])
        self._is_traced = plan.traced is not None  # by this solver, which must then check the trace
        self._has_own_answer = plan.traced is not None and plan.traced.has_own_answer
        self._has_multipliers = problem.start_multipliers is not None
        self._had_other_rows = False
        self._own_settings: Settings | None = None  # once a call has had limits of its own
        self._last_run: tuple[Floats, Floats] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Solver, **self._keywords), (self._problem,)

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def options(self) -> Options:
        return self._options

    def solve(
        self,
        x0: Values | None = None,
        params: Values | None = None,
        bounds: AnyBounds | NamedLimits | None = None,
        constraint_bounds: NamedLimits | None = None,
        warm_start: _WarmStart | None = None,
        *,
        max_iter: int | None = None,
        time_limit: float | None = None,
    ) -> Result:
        """Solve, with these in place of the problem's own values for this call only.

        A dict may hold only some of the names. `constraint_bounds` without names covers either the
        nonlinear rows or all the rows. `max_iter` and `time_limit` replace the solver's options.

        `warm_start` is an earlier result, or ``(x, y, z)`` in the forms of a result's. It supplies
        the multipliers (not to MIPS), and x except for what `x0` gives. Where it has None or lacks
        a name, x is the problem's start and a multiplier is 0.
        """
        call = x0, params, bounds, constraint_bounds, warm_start, max_iter, time_limit
        if not self._busy.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            result = self._run(*call)
            if self._is_traced and self._engine.plan.calls_out and result.status in BROKEN:
                result = self._again_without_trace(result, call)
            may_have_changed = True
            while self._is_traced and result.success and not self._is_confirmed(result):
                if not (may_have_changed and self._engine.plan.is_stale()):
                    warn_of_mismatch()
                    self._prepared = self._prepared.without_trace()
                may_have_changed = False  # one that changes at every call cannot be traced
                self._build_engine()
                result = self._run(*call)
            if self._has_indices and result.status == Status.EVALUATION_ERROR:
                assert self._last_run is not None
                require_valid_indices(self._problem, self._last_run[0], result._flat().x)
            return result
        finally:
            self._busy.release()

    def _run(
        self,
        x0: Any,
        params: Any,
        bounds: Any,
        constraint_bounds: Any,
        warm_start: Any,
        max_iter: Any,
        time_limit: Any,
    ) -> Result:
        if not self._engine.is_usable:
            self._build_engine()
        engine, inputs = self._engine, self._prepared.inputs
        if not (x0 is params is bounds is constraint_bounds is warm_start is None):
            inputs = inputs.copy()
        is_warm = False
        if warm_start is not None or self._has_multipliers:
            is_warm = self._load_warm_start(warm_start, inputs)
        if not (x0 is params is bounds is constraint_bounds is None):
            replace_inputs(self._problem, inputs, x0, params, bounds, constraint_bounds)
        if not (max_iter is time_limit is self._own_settings is None):
            self._set_limits(max_iter, time_limit)
        if constraint_bounds is not None or self._had_other_rows:
            self._had_other_rows = True  # even if this is interrupted
            engine.fit_equalities(self._prepared.layout.equalities(inputs))
            self._had_other_rows = constraint_bounds is not None
        result = self._run_on(inputs, is_warm)
        return self._with_real_values(result, self._real_values) if self._has_own_answer else result

    def _run_on(self, inputs: Floats, is_warm: bool) -> Result:
        engine, output = self._engine, np.empty(self._output_size)
        self._last_run = (inputs, output)  # the workspace points into both
        event = self._begin(engine.ws, inputs, output, is_warm)
        if self._is_observed:
            return self._observe(event, output)
        if event:
            engine.finish(event)
        return Result(output, self._labels, None)

    def _again_without_trace(self, stalled: Result, call: tuple[Any, ...]) -> Result:
        """If that succeeds, later solves do without the trace too."""
        traced, last_run = self._prepared, self._last_run
        self._prepared = traced.without_trace(STALLED_ON_CALL)
        self._build_engine()
        if (result := self._run(*call)).success:
            return result
        self._prepared = traced
        self._build_engine()
        self._last_run = last_run
        return stalled

    def _real_values(self, x: Floats) -> tuple[float, Floats]:
        assert self._last_run is not None
        return self._engine.plan.real_values(x, self._last_run[0][self._prepared.layout.params])

    def _with_real_values(self, result: Result, real_values: RealValues) -> Result:
        def solve_again(inputs: Floats, last: Result) -> Result:
            return self._run_on(inputs, self._load_warm_start(last, inputs))

        assert self._last_run is not None
        inputs, layout = self._last_run[0], self._prepared.layout
        return with_real_values(
            result, real_values, inputs, layout, self._settings.tol, solve_again
        )

    def _is_confirmed(self, result: Result) -> bool:
        """Compare the first success with the real functions, and then ever fewer."""
        if is_sampled(self._successes) or self._has_own_answer:
            assert self._last_run is not None
            params = self._last_run[0][self._prepared.layout.params]
            plan, flat = self._engine.plan, result._flat()
            if not plan.holds_at(
                flat.x, params, flat.fun, flat.constraint_values, self._has_own_answer
            ):
                return False
        self._successes += 1
        return True

    def sensitivity(self, params: Sequence[str] | None = None) -> Sensitivity:
        """The derivatives of the last solution's x, objective and y with respect to `params`.

        They come from the Newton system at the solution, with no further solve. Where the solution
        is degenerate they may not exist, and a `DegenerateSolutionWarning` says why. `params` may
        list some of the parameters' names; by default they are all but the integers and booleans.
        """
        from pdip_numba.solving import _analysis as analysis

        forms, (n, m, _, _) = self._forms, self._labels
        wanted = analysis.Wanted.read(forms, False, True if params is None else params)
        with self._last_solution("sensitivity") as last:
            if not np.isclose(self._engine.ws.point.values[0], last.fun, rtol=1e-4, atol=1e-6):
                raise RuntimeError(
                    "the solver moved on from the solution; solve again with warm_start"
                )
            analysis.require_second_derivatives(self._engine.plan, "sensitivity")
            analysis.run_analysis(self._engine, wanted, out := np.empty(wanted.size(n, m)))
        if faults := analysis.describe_degeneracy(out[0], out[1], self._labels):
            message = f"The sensitivities may be wrong or one-sided: {faults}."
            warnings.warn(message, DegenerateSolutionWarning, stacklevel=2)
        found = {k: out[place].reshape(shape) for k, (shape, place) in wanted.arrays(n, m).items()}
        assert wanted.parameters is not None
        return Sensitivity(
            forms.x.split_matrix(found["dx_dparams"], wanted.parameters.form),
            wanted.parameters.form.split(found["df_dparams"]),
            forms.rows.split_matrix(found["dy_dparams"], wanted.parameters.form),
        )

    def covariance(self) -> Any:
        """The inverse of the Hessian at the last solution, within the limits that are active.

        If the objective is a negative log-likelihood, this is the covariance of the estimates. A
        variable that is not identified gets an infinite variance, and a warning names it. With
        names, ``covariance[a][b]`` has the shape of `a` and then that of `b`.
        """
        from pdip_numba.solving._curvature import inverse_reduced_hessian

        with self._last_solution("covariance") as last:
            assert self._last_run is not None
            units = self._engine.ws.scaling.units.copy()
            matrix = inverse_reduced_hessian(
                self._engine.plan, self._last_run[0], last, units, self._labels
            )
        return self._forms.x.split_matrix(matrix, self._forms.x)

    @contextlib.contextmanager
    def _last_solution(self, caller: str) -> Iterator[Result]:
        """In vectors. No other solve can begin meanwhile."""
        if not self._busy.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            if self._last_run is None or self._engine.ws.run.stage != Stage.DONE:
                raise RuntimeError(f"{caller} needs a finished solve first")
            if not (last := Result(self._last_run[1], self._labels, None)).success:
                raise RuntimeError(
                    f"{caller} needs a solution, but the solve ended {last.status.name}"
                )
            yield last._flat()
        finally:
            self._busy.release()

    def _observe(self, event: int, output: Floats) -> Result:
        observer = Observer(self._options, self._labels)
        self._engine.finish(event, observer)
        result = Result(output, self._labels, observer.history)
        if self._options.verbose:
            print(result)
        return result

    def _load_warm_start(self, warm_start: Any, inputs: Floats) -> bool:
        """Set the start and the starting multipliers. False if there are none of the latter."""
        n, y0 = self._labels.n, self._prepared.start_multipliers
        multipliers = self._engine.ws.run.warm
        x, y, z = (None, None, None) if warm_start is None else warm_parts(warm_start)
        self._has_multipliers = True
        multipliers[:] = 0.0
        start, forms = inputs[:n], self._forms
        if x is not None:
            forms.x.write(x, start, "warm_start.x", fills=True)
            forms.x.require_finite(start, "warm_start")
        if y is None and z is None:
            multipliers[n:] = 0.0 if y0 is None else y0
            self._has_multipliers = y0 is not None
            return False
        if z is not None:
            forms.x.write(z, multipliers[:n], "warm_start.z", fills=True)
        if y is not None:
            forms.rows.write(y, multipliers[n:], "warm_start.y", fills=True)
        if np.count_nonzero(np.isfinite(multipliers)) < len(multipliers):
            forms.rows.require_finite(multipliers[n:], "warm_start.y")
            # A fixed variable's multiplier is NaN where the function has no derivative.
            np.nan_to_num(multipliers, copy=False, posinf=0.0, neginf=0.0)
        return True

    @functools.cached_property
    def _forms(self) -> Forms:
        return self._problem._all_forms()

    def _set_limits(self, max_iter: Any, time_limit: Any) -> None:
        """Solvers with the same options share their settings, so these go into a copy."""
        is_plain = type(max_iter) in (int, NoneType) and type(time_limit) in (float, NoneType)
        if not (is_plain and (max_iter or 0) >= 0 and (time_limit is None or time_limit > 0.0)):
            given = {"max_iter": max_iter, "time_limit": time_limit}
            Options(**{name: value for name, value in given.items() if value is not None})
        if (settings := self._own_settings) is None:
            settings = self._own_settings = make_settings(self._options, np.inf)
            self._engine.ws.settings = settings
        usual = self._settings
        settings.max_iter = usual.max_iter if max_iter is None else min(int(max_iter), 2**62)
        settings.time_limit = usual.time_limit if time_limit is None else float(time_limit)


class _OneSolve(Solver):
    """For `solve`, which scripts call in loops on new problems: it reuses earlier calls' work."""

    _kept: KeptEngine | None = None
    _borrowed: Traced | None = None  # a trace that owes something to an earlier call
    _is_first = True

    def _build_engine(self) -> None:
        problem, is_first, self._is_first = self._prepared, self._is_first, False
        if not is_first:
            super()._build_engine()
        elif (plan := problem.current_plan()) is not None:
            self._use_plan(plan)
        elif not self._is_observed and (traced := known_trace(problem.definition)) is not None:
            definition, parameters = problem.definition, len(problem.inputs[problem.layout.params])
            sizes = problem.variables, definition.nonlinear_rows, parameters
            shape = Shape(*sizes, definition.linear, problem.equalities, definition.maximize)
            self._kept = KeptEngine.borrow(traced, shape, self._options, self._settings)
            self._use_engine(self._kept.engine)
            self._borrowed, self._has_multipliers = traced, True  # so the last ones are cleared
        else:
            self._use_plan(plan := make_plan(problem.definition, reuse=True))
            if plan.traced is None or plan.traced.is_stale is not None:
                problem.use_plan(plan)  # it is what the problem would have made itself
            else:
                self._borrowed = plan.traced

    def solve_once(self, *call: Any) -> Result:
        if (traced := self._borrowed) is None:
            return self.solve(*call)
        with self._kept or contextlib.nullcontext():
            result = self._run(*(*call, None, None))
        assert self._last_run is not None
        problem, flat = self._prepared, result._flat()
        values = flat.x, self._last_run[0][problem.layout.params], flat.fun, flat.constraint_values
        if (
            functions_agree(problem.definition, traced, *values)
            if result.success
            else result.status not in BROKEN
        ):
            return result
        self._build_engine()
        return self.solve(*call)
