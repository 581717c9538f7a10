"""One compiled workspace, and the Python side of its loop. One thread uses it at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Arena, Bytes, Floats, OwnedArena, kernel, take_exception
from pdip_numba._native.threads import usable_threads
from pdip_numba.callbacks._interface import Model
from pdip_numba.callbacks._model import Probe
from pdip_numba.derivatives.scalar._team import attach_team
from pdip_numba.ipm._codes import Event, Status
from pdip_numba.ipm._loop import advance, resume
from pdip_numba.ipm._mips import run_mips
from pdip_numba.ipm._state import PlugIns, Settings, Workspace
from pdip_numba.ipm._uncondensed import uncondensed_rescue
from pdip_numba.ipm._workspace import attach_model, new_workspace
from pdip_numba.ipm.penalty_barrier.inexact._plug_in import attend_to_approximations
from pdip_numba.ipm.penalty_barrier.kinks._plug_in import attend_to_kinks
from pdip_numba.linalg._back_ends import choose_back_end
from pdip_numba.linalg._small import SMALL, Routines, choose_for_small, routines_up_to
from pdip_numba.model._plan import Plan
from pdip_numba.model._planning import grown_plan, without_hessian
from pdip_numba.model._validation import INFINITE_LIMIT
from pdip_numba.options import Options

# The endings that wrong or undefined derivatives lead to.
BROKEN = (Status.STALLED, Status.EVALUATION_ERROR)
_PLAIN = frozenset((bool, int, float, np.float64, str, type(None)))


def make_settings(options: Options, infinity: float = INFINITE_LIMIT) -> Settings:
    """The loop takes a limit as large as `infinity` to be open."""
    tol, mips = float(options.tol), options.method == "mips"
    return Settings(
        tol=tol,
        max_iter=min(int(options.max_iter), 2**62),
        time_limit=math.inf if options.time_limit is None else float(options.time_limit),
        mu_init=float(options.mu_init or 0.0),
        infinity=infinity,
        observed=bool(options.verbose or options.history or options.callback),
        mips=mips,
        step_control=bool(options.step_control),
        max_reductions=min(int(options.max_red), 2000),
        cost_mult=float(options.cost_mult),
        feastol=float(options.feastol or tol),
        gradtol=float(options.gradtol or tol),
        comptol=float(options.comptol or tol),
        costtol=float(options.costtol or tol),
    )


def read_options(keywords: dict[str, Any]) -> tuple[Options, Settings]:
    """Checking options costs more than a small solve, so plain ones are remembered."""
    if _PLAIN.issuperset(map(type, keywords.values())):
        return _remembered_options(**keywords)
    return _remembered_options.__wrapped__(**keywords)


@functools.lru_cache(maxsize=32, typed=True)
def _remembered_options(**keywords: Any) -> tuple[Options, Settings]:
    options = Options._from_keywords(keywords)
    return options, make_settings(options, np.inf)  # large limits were opened as they were read


@functools.cache
def _plug_ins(is_mips: bool, is_inexact: bool, has_kinks: bool) -> PlugIns:
    plug_ins = PlugIns(loop=advance.address)
    if is_mips:
        plug_ins.method = run_mips.address
        return plug_ins
    if is_inexact:
        plug_ins.inexact = attend_to_approximations.address
    if has_kinks:
        plug_ins.kinks = attend_to_kinks.address
    return plug_ins


@kernel
def _small_workspace(
    arena: Arena,
    model: Model,
    settings: Settings,
    plug_ins: PlugIns,
    equalities: Bytes,
    routines: Routines,
) -> Workspace:
    """All of the set-up in one call, since each call from Python costs as much as an iteration."""
    ws = new_workspace(arena, model, settings, plug_ins)
    choice = choose_for_small(arena, attach_model(arena, ws, model, equalities), routines)
    ws.system.primary, ws.system.rescue = choice.primary, choice.rescue
    return ws


class Engine:
    """Owns a `Workspace` and all that it points to.

    The rows flagged in `equalities` get an unknown of their own. Without `python_allowed` the
    loop never takes the GIL, so the callbacks and the back end must not need it.
    """

    def __init__(
        self,
        plan: Plan,
        settings: Settings,
        linear_solver: str,
        equalities: Bytes,
        python_allowed: bool = True,
        threads: int = 1,
    ) -> None:
        self.plan = plan
        self._settings = settings
        self._linear_solver = linear_solver
        self._python_allowed = python_allowed
        self._threads = usable_threads(int(threads)) if threads > 1 else 1
        evaluator = plan.evaluator
        # Held here, since the cache keeps only one of those that two threads make at once.
        self._plug_ins = _plug_ins(settings.mips, evaluator.is_inexact, evaluator.has_kinks)
        parts = (OwnedArena(), evaluator.model, settings, self._plug_ins)
        if linear_solver == "auto" and evaluator.unknowns <= SMALL:
            routines = routines_up_to(evaluator.unknowns)
            self.ws = _small_workspace.compiled(*parts, equalities, routines)
            self._equalities, self.is_usable = equalities, True
        else:
            self.ws = new_workspace.compiled(*parts)
            self._analyse(plan, equalities)
        self._probe: Probe | None = None
        self._first_analysis = plan, equalities
        if not python_allowed:
            self.ws.request.without_python = True
        if self._threads > 1:
            self._tape_team = attach_team(self.ws.request, plan.scratch.largest_tape, self._threads)

    def _analyse(self, plan: Plan, equalities: Bytes) -> None:
        arena = OwnedArena()
        self.is_usable = False  # until the workspace points at nothing half-built
        matrix = attach_model.compiled(arena, self.ws, plan.evaluator.model, equalities)
        system = self.ws.system
        is_condensed = matrix.order < system.primal + len(equalities)
        primary, rescue = choose_back_end(
            arena,
            matrix,
            self._linear_solver,
            self._python_allowed,
            self._threads,
            functools.partial(uncondensed_rescue, self.ws) if is_condensed else None,
        )
        system.primary, system.rescue = primary, rescue or primary
        self.plan, self._equalities, self._probe = plan, equalities, None
        self._analysis: tuple[Any, ...] = (arena, primary, rescue)
        self.is_usable = True

    @property
    def is_as_built(self) -> bool:
        plan, equalities = self._first_analysis
        return self.is_usable and self.plan is plan and self._equalities is equalities

    def slopes(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient and the nonlinear rows' Jacobian, which must be a trace's, with no params.

        They are worked out in the solve's own memory, which has them if `x` was its last point.
        """
        evaluator = self.plan.evaluator
        if self._probe is None:
            point = np.zeros(len(x))
            self._probe = Probe(0, point, np.zeros(0), (point, point))
            self._probe.request.scratch = self.ws.request.scratch
        self._probe.request.x[:], entries = x, len(evaluator.pattern("jacobian"))
        gradient = self._probe(evaluator.sources["gradient"].callback, len(x))
        if not entries:
            return gradient, gradient[:0]
        return gradient, self._probe(evaluator.sources["jacobian"].callback, entries)

    def fit_equalities(self, equalities: Bytes) -> None:
        """Analyse again if other rows are equalities now, since only inequalities are condensed."""
        if (equalities != self._equalities).any():
            self._analyse(self.plan, equalities)

    def fit_grown_pattern(self) -> None:
        replan = without_hessian if self.ws.given.misleads else grown_plan
        self._analyse(replan(self.plan), self._equalities)

    def doubt_given_hessian(self) -> None:
        """Let a run give it up for good, if it is the user's Python function and misleads."""
        if (
            self.plan.origins["hessian"].kind == "given"
            and self.plan.sources["hessian"].needs_python
        ):
            self.ws.given.may_be_dropped = True

    def finish(self, event: int, observer: Callable[[Workspace], None] | None = None) -> None:
        """Serve the loop's events, from the one that `begin` returned, until the run is over."""
        while event != Event.FINISHED:
            if event == Event.RAISED:
                raise take_exception()
            if event == Event.PATTERN_GREW:
                self.fit_grown_pattern()
            elif observer is not None:
                observer(self.ws)
            event = resume.compiled(self.ws)
