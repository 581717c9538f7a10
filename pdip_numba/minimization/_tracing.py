"""Trace those of a SciPy problem's functions that allow it, and notice if they later change."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._model import Probe
from pdip_numba.callbacks._source import Scratch, Source
from pdip_numba.derivatives._plan._agreement import Agreement
from pdip_numba.derivatives.scalar._graph import GraphTooLargeError
from pdip_numba.minimization._functions import Objective, UserFunction
from pdip_numba.minimization._matrices import Entries
from pdip_numba.minimization._reuse import keep, recall

if TYPE_CHECKING:
    from pdip_numba.derivatives.tracing._compile import Compiled
    from pdip_numba.derivatives.tracing._trace import Trace

_Samples = dict[str, tuple[Floats, Floats]]


class Traced:
    """One tape for `functions`, which are the objective, some constraints, or both."""

    def __init__(
        self,
        functions: list[UserFunction],
        tape: "Compiled",
        samples: _Samples,
        agreement: Agreement,
    ) -> None:
        self.functions, self.tape, self._agreement = functions, tape, agreement
        self._joined, self._samples = _joined(functions), samples
        self._rows: dict[UserFunction, slice] = {}
        rows = 0
        for function in functions:
            if not isinstance(function, Objective):
                self._rows[function] = slice(rows, rows + function.size)
                rows += function.size
        self._row_count = rows
        self.has_hessian = "hessian" in self.tape.names
        self._sources: dict[str, Source] = {}
        self._x, self._y = np.zeros(functions[0].variables), np.zeros(rows)

    def _run(self, name: str, x: Floats, obj_factor: float = 1.0) -> Floats:
        if not self._sources:  # not needed while the solver runs the tape itself
            scratch = Scratch()
            self._sources = self.tape.sources(scratch)
            self._probe = Probe(scratch.size, self._x, np.zeros(0), (self._x, self._x))
            self._probe.request.y = self._y
        self._x[:] = x
        self._probe.request.obj_factor = obj_factor
        source, sizes = self._sources[name], {"objective": 1, "gradient": len(x)}
        size = sizes.get(name, self._row_count) if source.pattern is None else len(source.pattern)
        return self._probe(source.callback, size)

    def gradient(self, x: Floats) -> Floats:
        return self._run("gradient", x)

    def jacobians(self, functions: list[UserFunction], x: Floats) -> list[Entries]:
        values, pattern = self._run("jacobian", x), self._sources["jacobian"].pattern
        assert pattern is not None
        parts = []
        for rows in map(self._rows.__getitem__, functions):
            own = slice(pattern.start[rows.start], pattern.start[rows.stop])
            parts.append(Entries(pattern.row[own] - rows.start, pattern.column[own], values[own]))
        return parts

    def hessian(self, x: Floats, weights: dict[UserFunction, Floats]) -> Entries:
        """Of the weighted sum of those functions that have no `hess` of their own."""
        obj_factor = 0.0
        for function in self.functions:
            if function.hess is None and isinstance(function, Objective):
                obj_factor = float(weights[function][0])
            elif function.hess is None:
                self._y[self._rows[function]] = weights[function]
        values, pattern = self._run("hessian", x, obj_factor), self._sources["hessian"].pattern
        assert pattern is not None
        return Entries(pattern.row, pattern.column, values)

    def has_changed(self) -> bool:
        """Whether a function now gives another value at the point where its trace was checked."""
        return any(
            not np.array_equal(self._real_values(name, x), values, equal_nan=True)
            for name, (x, values) in self._samples.items()
        )

    def holds_at(self, x: Floats) -> bool:
        """Whether the tape gives what the real functions give, apart from rounding."""
        return all(
            self._agreement.holds(name, x, self._real_values(name, x), self._run(name, x))
            for name in self._joined
        )

    def _real_values(self, name: str, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self._joined[name](x)


def trace_what_allows_it(
    functions: list[UserFunction], points: Sequence[Floats]
) -> tuple[Traced | None, dict[UserFunction, str]]:
    """A tape of the functions that can be traced, and the reason for each one that cannot."""
    key = [(_role(f), f.variables, f.size, f.hess is None, f.traceable()) for f in functions]
    if kept := recall(key):  # the functions were last called at the first point
        samples = {
            name: (points[0], _values(functions, name, points[0])) for name in _joined(functions)
        }
        return Traced(functions, kept[0], samples, kept[1]), {}
    return _trace_afresh(functions, points, key)


def _values(functions: list[UserFunction], role: str, x: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.concatenate([f.values(x) for f in functions if _role(f) == role])


def _trace_afresh(
    functions: list[UserFunction], points: Sequence[Floats], key: Any
) -> tuple[Traced | None, dict[UserFunction, str]]:
    """With a `key`, the trace is for a solve, and is kept for the next one if it is complete."""
    from pdip_numba.derivatives.tracing._compile import compile_trace

    failures: dict[UserFunction, str] = {}
    try:
        while functions:
            found = _trace(functions, points)
            if not found.failures:
                wanted = {"objective", "gradient"} if "objective" in found.samples else set()
                wanted |= {"constraints", "jacobian"} if "constraints" in found.samples else set()
                is_complete = key and all(f.hess is not None for f in failures)
                if is_complete and any(function.hess is None for function in functions):
                    wanted.add("hessian")
                tape, agreement = (
                    compile_trace(found, wanted),
                    Agreement(found.tests, found.samples),
                )
                if key and not failures:
                    keep(key, found.reads, (tape, agreement))
                return Traced(functions, tape, found.samples, agreement), failures
            for name, reason in found.failures.items():
                failures |= _culprits([f for f in functions if _role(f) == name], reason, points)
            functions = [function for function in functions if function not in failures]
    except GraphTooLargeError:
        failures |= dict.fromkeys(functions, "its expression graph is too large")
    return None, failures


def _culprits(
    group: list[UserFunction], reason: str, points: Sequence[Floats]
) -> dict[UserFunction, str]:
    """Find which of a group that was refused is to blame; all are, if each passes alone."""
    alone = {f: _trace([f], points).failures for f in group} if len(group) > 1 else {}
    blamed = {function: why[_role(function)] for function, why in alone.items() if why}
    return blamed or dict.fromkeys(group, reason)


def _trace(functions: list[UserFunction], points: Sequence[Floats]) -> "Trace":
    from pdip_numba.derivatives.tracing._trace import trace  # slow to import, and often not needed

    rows = sum(function.size for function in functions if _role(function) == "constraints")
    return trace(_joined(functions), points, None, rows)


def _role(function: UserFunction) -> str:
    return "objective" if isinstance(function, Objective) else "constraints"


def _joined(functions: list[UserFunction]) -> dict[str, Callable[[Floats], Any]]:
    """The functions as the tracer takes them: an objective, and one function for all the rows."""
    groups: dict[str, list[UserFunction]] = {}
    for function in functions:
        groups.setdefault(_role(function), []).append(function)
    return {name: _concatenation(tuple(group)) for name, group in groups.items()}


def _concatenation(group: tuple[UserFunction, ...]) -> Callable[[Floats], Any]:
    bare = tuple(function.traceable() for function in group)
    are_scalars = all(function.is_scalar for function in group)

    def joined(x: Floats) -> Any:
        if type(x) is np.ndarray:  # a real call, to check the trace, so it is counted
            return np.concatenate([function.fresh_values(x) for function in group])
        if len(bare) == 1:
            return bare[0][0](x, *bare[0][1])
        if are_scalars:  # much the quicker to trace
            return [fun(x.copy(), *args) for fun, args in bare]
        return np.concatenate([np.ravel(fun(x.copy(), *args)).copy() for fun, args in bare])

    return joined
