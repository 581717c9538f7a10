"""`CompiledSolver`: a solver that the user's own ``@njit`` code can call."""

import operator
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import overload, overload_method

from pdip_numba._native import Floats, address_of
from pdip_numba._native.calls import call_with_arrays
from pdip_numba._native.records import RecordType
from pdip_numba.ipm._codes import Status, Summary
from pdip_numba.ipm._entry import ARGUMENTS, HEAD, Arguments, Handle, Slot, solve_in_slot
from pdip_numba.model._pairs import bounds_as_sides
from pdip_numba.model._validation import limit_arrays
from pdip_numba.options import Options
from pdip_numba.problem import Problem, labels_of, prepared
from pdip_numba.reporting._messages import describe
from pdip_numba.solving._engine import Engine, make_settings

__all__ = ["CompiledResult", "CompiledSolver"]


class CompiledResult(NamedTuple):
    """The parts of a `Result` that compiled code can hold. `status` is a `Status` as a number."""

    x: Floats
    fun: float
    y: Floats
    z: Floats
    success: bool
    status: int
    nit: int
    violation: float
    optimality: float


class CompiledSolver(Handle):
    """Pass one to an ``@njit`` function as an argument, and call its `solve` there.

    It holds `workspaces` independent workspaces: under ``prange``, make one for each thread and
    choose with ``numba.get_thread_id()``. The problem's callbacks must be jitted or traceable.
    Compiled code has no dicts, so it takes and gives vectors, even for a problem with names.
    """

    def __init__(self, problem: Problem, workspaces: int = 1, **options: Any) -> None:
        model = prepared(problem)
        if operator.index(workspaces) < 1:
            raise ValueError(f"workspaces must be at least 1, not {workspaces}")
        checked, plan = Options._from_keywords(options), model.plan(recheck=True)
        settings = make_settings(checked)
        if settings.observed or checked.linear_solver == "scipy":
            raise ValueError(
                "verbose, history, callback and linear_solver='scipy' need Python, "
                "so a CompiledSolver cannot use them"
            )
        for name, source in plan.evaluator.sources.items():
            if source.needs_python:
                raise ValueError(
                    f"a CompiledSolver cannot call Python, but the problem's {name} does: "
                    "compile it with @njit, or give only functions that can be traced"
                )
        n, m, inputs = problem.n, problem.m, model.inputs
        self._labels = labels_of(problem)
        equalities = model.equalities
        self._engines = [
            Engine(plan, settings, checked.linear_solver, equalities, python_allowed=False)
            for _ in range(workspaces)
        ]
        unused = np.zeros(Summary.SIZE + 2 * (n + m))
        unused[Summary.STATUS] = Status.NOT_RUN
        self._slots = [
            Slot(ws=engine.ws, inputs=inputs.copy(), output=unused.copy())
            for engine in self._engines
        ]
        super().__init__(
            entry=solve_in_slot.address,
            variables=n,
            rows=m,
            defaults=inputs,
            multipliers=np.zeros(m) if model.start_multipliers is None else model.start_multipliers,
            slots=np.array([slot.address for slot in self._slots], np.int64),
        )

    def solve(
        self,
        x0: Any = None,
        params: Any = None,
        bounds: Any = None,
        constraint_bounds: Any = None,
        warm_start: CompiledResult | None = None,
        workspace: int = 0,
    ) -> CompiledResult:
        """As `Solver.solve`, from compiled code or from Python.

        It never raises, since ``prange`` loses exceptions. Bad arguments, and a workspace that does
        not exist or is in use, give the status NOT_RUN; `message` then says why.
        """
        if isinstance(bounds, list) or hasattr(bounds, "lb"):  # forms that Numba cannot take
            bounds = _as_arrays(bounds, self.variables)
        arguments = (x0, params, bounds, constraint_bounds, warm_start, workspace)
        return _solve_from_python(self, *arguments)

    def message(self, workspace: int = 0) -> str:
        """From Python: how the last solve in this workspace ended, or that one was refused."""
        if self.refused:
            self.refused = False
            return "Not run: a solve asked for a workspace that does not exist or was in use."
        slot = self._slots[workspace]
        if slot.wrong_argument:
            return f"Not run: {ARGUMENTS[slot.wrong_argument - 1]} has the wrong length."
        return describe(slot.output, self._labels)


def _as_arrays(bounds: Any, n: int) -> tuple[Floats, Floats]:
    try:
        lower, upper = limit_arrays(bounds_as_sides(bounds, n), "bounds")
        return lower, upper
    except ValueError:  # pass on a wrong length, which gives NOT_RUN and its message
        return np.zeros(n + 1), np.zeros(n + 1)


# The rest teaches Numba the method. Users' cached code holds only this much of the solver, and
# reaches all else through `Handle.entry`, so it stays valid when the package is upgraded.
# The plain version of each function runs under NUMBA_DISABLE_JIT.

_NOTHING = np.zeros(0)


def _is_none(kind: Any) -> bool:
    return kind is None or isinstance(kind, types.NoneType | types.Omitted)


def _vector(value: Any, fallback: Any) -> Any:
    """`value` as contiguous floats, or `fallback` in place of None."""
    return np.array(fallback if value is None else value, np.float64, order="C")


@overload(_vector, strict=False)
def _compile_vector(value: Any, fallback: Any) -> Any:
    if _is_none(value):
        return lambda value, fallback: _vector(fallback, None)
    if isinstance(value, types.Array) and (value.dtype, value.layout) == (types.float64, "C"):
        return lambda value, fallback: value
    return lambda value, fallback: np.asarray(value, np.float64).copy()


def _parts(value: Any) -> Any:
    """A result's x, z and y, or a pair's two limits, as three vectors."""
    if value is None:
        return _NOTHING, _NOTHING, _NOTHING
    if hasattr(value, "x"):
        return _vector(value.x, None), _vector(value.z, None), _vector(value.y, None)
    return _vector(value[0], -np.inf), _vector(value[1], np.inf), _NOTHING


@overload(_parts, strict=False)
def _compile_parts(value: Any) -> Any:
    if _is_none(value):
        return lambda value: (_NOTHING, _NOTHING, _NOTHING)
    if isinstance(value, types.BaseNamedTuple):
        return lambda value: (
            _vector(value.x, None),
            _vector(value.z, None),
            _vector(value.y, None),
        )
    return lambda value: (_vector(value[0], -np.inf), _vector(value[1], np.inf), _NOTHING)


def _enter(solver: Any, workspace: int, vectors: Any) -> int:
    """Solve, with the fields of `Arguments` in their order."""
    return solve_in_slot(solver, Arguments(**dict(zip(Arguments.layout, (workspace, *vectors)))))


@overload(_enter, strict=False)
def _compile_enter(solver: Any, workspace: Any, vectors: Any) -> Any:
    return lambda solver, workspace, vectors: call_with_arrays(
        solver.entry, address_of(solver), workspace, vectors
    )


def _solve(
    solver: Any,
    x0: Any = None,
    params: Any = None,
    bounds: Any = None,
    constraint_bounds: Any = None,
    warm_start: Any = None,
    workspace: Any = 0,
) -> Any:
    n, m = solver.variables, solver.rows
    out = np.empty(HEAD + 2 * n + m)
    box, limits, warm = _parts(bounds), _parts(constraint_bounds), _parts(warm_start)
    start, values = _vector(x0, warm[0]), _vector(params, _NOTHING)
    arrays = (out, start, values, box[0], box[1], limits[0], limits[1], warm[1], warm[2])
    status = _enter(solver, workspace, arrays)
    x, z, y = out[HEAD : HEAD + n], out[HEAD + n : HEAD + 2 * n], out[HEAD + 2 * n :]
    success = status <= Status.ACCEPTABLE.value
    return CompiledResult(x, out[0], y, z, success, status, int(out[1]), out[2], out[3])


@overload_method(RecordType, "solve")
def _compile_solve(
    solver: Any,
    x0: Any = None,
    params: Any = None,
    bounds: Any = None,
    constraint_bounds: Any = None,
    warm_start: Any = None,
    workspace: Any = 0,
) -> Any:
    return _solve if solver.declaration is CompiledSolver else None


_solve_from_python = numba.njit(_solve)
