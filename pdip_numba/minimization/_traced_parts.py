"""The traced functions of a SciPy problem, evaluated from Python to be joined with the others."""

from functools import cached_property

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._model import Probe
from pdip_numba.callbacks._patterns import Bordered
from pdip_numba.callbacks._source import Scratch, Source
from pdip_numba.derivatives._plan._parts import Traced
from pdip_numba.minimization._functions import UserFunction
from pdip_numba.minimization._matrices import Entries, entries_of


class TracedParts:
    """One trace of `functions`, which are the objective, some constraints, or both."""

    def __init__(self, functions: list[UserFunction], traced: Traced) -> None:
        self.functions, self.traced = functions, traced
        self._rows: dict[UserFunction, slice] = {}
        rows = 0
        for function in functions:
            if function.role == "constraints":
                self._rows[function] = slice(rows, rows := rows + function.size)
        self._x, self._y = np.zeros(functions[0].variables), np.zeros(rows)

    @cached_property
    def _evaluator(self) -> tuple[dict[str, Source], Probe]:
        sources = self.traced.sources(scratch := Scratch())
        probe = Probe(scratch.size, self._x, np.zeros(0), (self._x, self._x))
        probe.request.y = self._y
        return sources, probe

    def _run(self, name: str, x: Floats, obj_factor: float = 1.0) -> Floats:
        sources, probe = self._evaluator
        self._x[:], probe.request.obj_factor, source = x, obj_factor, sources[name]
        return probe(source.callback, len(x if source.pattern is None else source.pattern))

    def gradient(self, x: Floats) -> Floats:
        return self._run("gradient", x)

    def jacobians(self, functions: list[UserFunction], x: Floats) -> list[Entries]:
        values, pattern = self._run("jacobian", x), self._evaluator[0]["jacobian"].pattern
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
            if function.hess is None and function.role == "objective":
                obj_factor = float(weights[function][0])
            elif function.hess is None:
                self._y[self._rows[function]] = weights[function]
        values, pattern = self._run("hessian", x, obj_factor), self._evaluator[0]["hessian"].pattern
        assert pattern is not None
        if isinstance(pattern, Bordered):
            return entries_of(pattern.matrix(values))
        return Entries(pattern.row, pattern.column, values)

    def holds_at(self, x: Floats, reported: dict[str, Floats] | None = None) -> bool:
        """Whether the trace gives what the real functions now give, apart from rounding.

        At a solution, the values that were `reported` spare evaluating it.
        """
        for role in dict.fromkeys(function.role for function in self.functions):
            own, given = [f for f in self.functions if f.role == role], reported and reported[role]
            if reported and self.traced.has_own_answer:  # what was reported is the real values
                real, given = np.concatenate([f.values(x) for f in own]), None
            else:
                with np.errstate(all="ignore"):
                    real = np.concatenate([f.fresh_values(x) for f in own])
            if not self.traced.holds(role, x, real, given):
                return False
        return True
