"""Workspaces that wait in the cache for the next call on the same structure.

Setting one up costs far more than a small solve. All its callbacks come from a trace, so it holds
nothing of the user's: a call writes its own data over those of the one before.
"""

from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Bytes
from pdip_numba.callbacks._model import LinearRows
from pdip_numba.derivatives._plan._cache import CACHE
from pdip_numba.derivatives._plan._parts import Traced
from pdip_numba.ipm._state import Settings
from pdip_numba.model._definition import Definition
from pdip_numba.model._plan import Plan
from pdip_numba.model._planning import plan_around
from pdip_numba.options import Options
from pdip_numba.solving._engine import Engine


class Shape(NamedTuple):
    """All that a workspace depends on, besides the trace and the options."""

    variables: int
    nonlinear_rows: int
    parameters: int
    linear: LinearRows
    equalities: Bytes
    maximize: bool = False

    def plan(self, traced: Traced) -> Plan:
        point, params = np.zeros(self.variables), np.zeros(self.parameters)
        bounds, rows = (point - np.inf, point + np.inf), self.nonlinear_rows
        definition = Definition(
            {}, {}, self.linear, rows, bounds, point, params, self.maximize, False
        )
        return plan_around(definition, traced, traced.names)


class KeptEngine:
    """Use it in a ``with``, which gives it back unless an exception leaves it half-way."""

    def __init__(
        self, traced: Traced, shape: Shape, options: Options, settings: Settings, key: Any
    ) -> None:
        self._key, self._data = key, traced.data.copy()
        self._linear = shape.linear.values.copy()
        shape = shape._replace(linear=LinearRows(shape.linear.pattern, self._linear))
        plan = shape.plan(Traced(traced.structure, self._data))
        self.engine = Engine(
            plan, settings, options.linear_solver, shape.equalities, threads=options.threads
        )
        self._is_kept = traced.structure.is_kept
        evaluator = plan.evaluator
        entries = len(evaluator.pattern("hessian")) + len(evaluator.model.jacobian_column)
        factor = min(evaluator.unknowns**2, 20 * entries)
        floats = evaluator.scratch_size + 100 * evaluator.unknowns + 8 * entries + 2 * factor
        # It keeps what was built alive, even once the structure has left the cache.
        self._nbytes = 50_000 + 8 * floats + traced.structure.nbytes

    @classmethod
    def borrow(
        cls, traced: Traced, shape: Shape, options: Options, settings: Settings
    ) -> "KeptEngine":
        linear = shape.linear
        rows = linear.pattern.keys.tobytes(), shape.equalities.tobytes()
        key = traced.structure.serial, id(settings), shape.maximize, rows  # it holds the settings
        if (kept := CACHE.take(key)) is None:
            return cls(traced, shape, options, settings, key)
        kept._data[:] = traced.data
        if len(linear.values):
            kept._linear[:] = kept.engine.ws.request.jacobian[-len(linear.values) :] = linear.values
        return kept

    def __enter__(self) -> "KeptEngine":
        return self

    def __exit__(self, kind: Any, *exception: Any) -> None:
        engine = self.engine
        if kind is None and self._is_kept and engine.is_as_built:
            CACHE.put(self._key, self, self._nbytes)
