"""`Fitter`: a model, its limits and the loop, put together for one thread."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Callback, Floats, compiled_callback, take_exception
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._python import PythonFunction
from pdip_numba.callbacks._results import Structure
from pdip_numba.callbacks._source import Source
from pdip_numba.fitting import _sums
from pdip_numba.fitting._covariance import Covariance
from pdip_numba.fitting._model import Evaluator, FitModel, Form
from pdip_numba.fitting._region import Region
from pdip_numba.fitting._run import Entry, Fit, run_fit
from pdip_numba.fitting._steering import Steering
from pdip_numba.fitting._sums import Hessian, Sums
from pdip_numba.ipm._codes import Event, Summary
from pdip_numba.ipm._safeguards import Safeguard
from pdip_numba.ipm._state import Settings, Workspace
from pdip_numba.model._approximated import complete
from pdip_numba.model._plan import Origin, Plan
from pdip_numba.model._prepared import PreparedProblem
from pdip_numba.options import Options
from pdip_numba.solving._engine import Engine, make_settings

_AFRESH, _ONWARD = Entry(is_new=True), Entry()
_OURS = Origin("exact", "from the residuals")


class Goal(NamedTuple):
    """When to stop, and what to work out then."""

    ftol: float = 1e-8
    xtol: float = 1e-8
    most_evaluations: int | None = None
    sizes: Floats | None = None  # of the variables
    covariance: str | None = None  # "absolute" or "estimated": how sigma is to be read
    options: Options = Options()


class Fitter:
    """`limits` has the start, the bounds and the constraints; its objective is 0.

    Write the loop's inputs and then y, sigma and the params into `inputs`, and `run`.
    """

    def __init__(self, model: FitModel, form: Form, limits: PreparedProblem, goal: Goal) -> None:
        n, size, own = limits.variables, model.size, len(limits.inputs)
        self.inputs = inputs = first_inputs(model, limits)
        self.y, self.sigma = inputs[own : own + size], inputs[own + size : own + 2 * size]
        self.output = np.empty(Summary.SIZE + 2 * (n + limits.rows))
        x, gradient, *vectors = np.zeros((10, n))
        self.sums = sums = Sums(
            x=x,
            gradient=gradient,
            units=np.ones(n),
            inverse_units=np.ones(n),
            lower=inputs[limits.layout.lower],
            upper=inputs[limits.layout.upper],
            y=self.y,
            sigma=self.sigma,
            params=inputs[own + 2 * size :],
        )
        sums.params_by_point = len(sums.params) * model.has_params_by_point
        self.evaluator = form.attach(sums)
        steering = Steering(
            cost_tolerance=1e-5 * goal.ftol,
            step_tolerance=goal.xtol,
            most_evaluations=min(goal.most_evaluations or 2**62, 2**62),
            least_shift=min(self.evaluator.derivative_noise**2 * 10.0, 1e-8),
            region=Region(start_sizes=vectors[0], stiffness=vectors[1]),
            before=vectors[2],
            gradient_before=vectors[3],
            correction=vectors[4],
        )
        if goal.sizes is not None:
            steering.region.given_sizes = goal.sizes
        covariance = Covariance(is_absolute=goal.covariance == "absolute")
        if goal.covariance is not None:
            covariance.matrix = np.empty(n * n)
            covariance.scale, covariance.row, covariance.product = vectors[5:]
        self.fit = Fit(
            steering=steering,
            covariance=covariance,
            inputs=inputs[:own],
            inputs_in_units=np.empty(own),
            output=self.output,
            is_robust=not model.loss.is_linear,
        )
        self._plan = _plan_for(self.fit, sums, self.evaluator, limits)
        settings = _settings_for(
            goal.options, limits.rows > 0, limits.definition.nonlinear_rows > 0
        )
        self._engine = Engine(self._plan, settings, goal.options.linear_solver, limits.equalities)
        self.fit.ws = self._engine.ws

    @property
    def needs_python(self) -> bool:
        return self._plan.evaluator.needs_python

    @property
    def is_as_new(self) -> bool:
        """A grown pattern changes the rounding, so a batch's later fits must not inherit it."""
        return self._engine.is_usable and self._engine.plan is self._plan

    def run(self, observer: Callable[[Workspace], None] | None = None) -> None:
        self.fit.is_observed = observer is not None
        self.finish(run_fit.compiled(self.fit, _AFRESH), observer)

    def finish(self, event: int, observer: Callable[[Workspace], None] | None = None) -> None:
        """Serve events, from the one given, until the fit is over."""
        while event != Event.FINISHED:
            if event == Event.RAISED:
                raise take_exception()
            if event == Event.PATTERN_GREW:
                self._engine.fit_grown_pattern()
            elif observer is not None:
                observer(self._engine.ws)
            event = run_fit.compiled(self.fit, _ONWARD)


def first_inputs(model: FitModel, limits: PreparedProblem) -> Floats:
    """With y at 0 and sigma at 1."""
    params = () if model.params is None else model.params
    return np.concatenate([limits.inputs, np.zeros(model.size), np.ones(model.size), params])


@functools.lru_cache(maxsize=16)
def _settings_for(options: Options, has_rows: bool, has_curved_rows: bool) -> Settings:
    """Without rows it is the steering that stops a fit, and the barrier may fall without end."""
    settings = make_settings(dataclasses.replace(options, tol=1e-10 if has_rows else 1e-40))
    settings.observed = settings.keeps_start = True
    settings.disabled = Safeguard.EQUILIBRATION + Safeguard.EXTENSION
    if not has_curved_rows:  # another start would be another basin
        settings.disabled += Safeguard.RESTART + Safeguard.DAMPING
    return settings


def _plan_for(fit: Fit, sums: Sums, evaluator: Evaluator, limits: PreparedProblem) -> Plan:
    plan, of_rows = Plan(limits.definition), Source(Callback())
    if limits.definition.nonlinear_rows:
        theirs = limits.plan()
        plan.scratch.size, plan.noise = theirs.scratch.size, theirs.noise
        plan.origins = dict(theirs.origins)
        plan.sources = {k: v for k, v in theirs.sources.items() if k in ("constraints", "jacobian")}
        of_rows = theirs.sources.get("hessian") or _differenced_hessian(limits)
    plan.sources |= {
        "objective": Source(compiled_callback(_sums.objective, sums), None, evaluator.needs_python),
        "gradient": Source(compiled_callback(_sums.gradient, sums)),
        "hessian": _hessian(fit, sums, evaluator, of_rows),
    }
    plan.origins |= dict.fromkeys(("objective", "gradient", "hessian"), _OURS)
    plan.evaluator = complete(plan)
    # The steering sees to noise in the residuals, so only the rows need the loop's care.
    is_inexact = bool(limits.definition.nonlinear_rows) and limits.plan().evaluator.is_inexact
    plan.evaluator = dataclasses.replace(plan.evaluator, is_inexact=is_inexact)
    return plan


def _differenced_hessian(limits: PreparedProblem) -> Source:
    """Of constraints that have none. The loop's own approximations would take in the cost too."""
    n, definition = limits.variables, limits.definition
    own = limits
    if own.plan().origins["hessian"].kind != "differences":
        structure = Structure.of_hessian(n, *np.tril_indices(n))
        own = PreparedProblem(
            dataclasses.replace(
                definition, structures=definition.structures | {"hessian": structure}
            ),
            limits.inputs,
        )

    def hessian(x: Floats, y: Floats, obj_factor: float) -> Any:
        return own.evaluate("hessian", x, np.zeros(0), y, 0.0)

    return PythonFunction("hessian", hessian, False, Pattern.lower_triangle(n)).source()


def _hessian(fit: Fit, sums: Sums, evaluator: Evaluator, of_rows: Source) -> Source:
    """Make room in `sums` for the evaluator's pattern, and join that with the constraints'."""
    own = pattern = evaluator.pattern
    sums.normal, sums.curvature = np.zeros((2, len(own)))
    sums.diagonal, sums.known, sums.column = own.start[1:] - 1, min(sums.known, 1), own.column
    parts = Hessian(sums=sums, of_rows=Callback(), position=np.arange(len(own), dtype=np.int32))
    if of_rows.pattern:
        pattern = own.with_entries(of_rows.pattern.row, of_rows.pattern.column)
        parts.of_rows, parts.row_values = of_rows.callback, np.zeros(len(of_rows.pattern))
        parts.position = pattern.keys.searchsorted(own.keys).astype(np.int32)
        parts.row_position = pattern.keys.searchsorted(of_rows.pattern.keys).astype(np.int32)
    fit.steering.hessian = parts

    def grow() -> Source | None:
        larger = of_rows.grow()
        return (
            _hessian(fit, sums, evaluator, larger or of_rows)
            if evaluator.grow() or larger
            else None
        )

    return Source(compiled_callback(_sums.hessian, parts), pattern, of_rows.needs_python, grow=grow)
