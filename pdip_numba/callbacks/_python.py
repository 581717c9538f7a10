"""Plain Python functions as callbacks."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats, Outcome, python_callback
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._results import (
    Structure,
    add_up,
    as_floats,
    as_vector,
    is_sparse,
    lower_triangle,
    require_shape,
    without_mirrors,
)
from pdip_numba.callbacks._source import Source

_MEANINGS = {
    "objective": "a single number",
    "constraints": "one value for each of constraint_bounds' rows",
    "gradient": "one value for each variable",
    "jacobian": "one value for each entry of jacobian_structure",
    "hessian": "one value for each entry of hessian_structure",
}


class PythonFunction:
    """Calls a user's function on copies of the request's vectors, and checks the result."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        takes_params: bool,
        pattern: Pattern | None = None,
        structure: Structure | None = None,
    ) -> None:
        self.name = name
        self.function = function
        self.takes_params = takes_params
        self.pattern = pattern
        self.structure = structure
        self._larger_patterns: dict[int, Pattern] = {}  # by the thread that needs one

    def source(self) -> Source:
        return Source(python_callback(self._run), self.pattern, needs_python=True, grow=self._grow)

    def _grow(self) -> Source | None:
        pattern = self._larger_patterns.pop(threading.get_ident(), None)
        if pattern is None:
            return None
        return PythonFunction(self.name, self.function, self.takes_params, pattern).source()

    def _run(self, address: int) -> int:
        request = Request.at(address)
        arguments: list[Any] = [request.x.copy()]
        if self.name == "hessian":
            arguments += [request.y.copy(), request.obj_factor]
        if self.takes_params:
            arguments.append(request.params.copy())
        return self.store(self.function(*arguments), request.out)

    def store(self, value: Any, out: Floats) -> int:
        """Write a result of the function to `out`."""
        name, pattern = self.name, self.pattern
        if pattern is None:
            is_number = isinstance(value, float) and len(out) == 1
            out[:] = value if is_number else as_vector(value, len(out), name, _MEANINGS[name])
        elif self.structure is not None:
            position = self.structure.position
            values = as_vector(value, len(position), name, _MEANINGS[name])
            out[:] = add_up(position, values, len(out))
        elif is_sparse(value):
            return self._store_entries(pattern, *self.entries(value, pattern), out)
        else:
            matrix = as_floats(value, f"what {name} returns")
            shape = (pattern.rows, pattern.columns)
            require_shape(matrix.shape, shape, name)
            return self._store_dense(pattern, matrix.reshape(shape), out)
        return Outcome.OK

    def entries(self, matrix: Any, pattern: Pattern) -> tuple[Any, Any, Floats]:
        require_shape(matrix.shape, (pattern.rows, pattern.columns), self.name)
        listed = matrix.reshape(pattern.rows, pattern.columns).tocoo()
        return listed.row, listed.col, as_floats(listed.data, f"what {self.name} returns")

    def _store_dense(self, pattern: Pattern, matrix: Floats, out: Floats) -> int:
        n = pattern.columns
        if self.name == "jacobian" and len(pattern) == matrix.size:
            out[:] = matrix.ravel()
        elif self.name == "hessian" and len(pattern) == n * (n + 1) // 2:
            out[:] = np.where(matrix != 0, matrix, matrix.T).take(pattern.keys)
        else:
            row, column = np.nonzero(matrix)
            return self._store_entries(pattern, row, column, matrix[row, column], out)
        return Outcome.OK

    def _store_entries(
        self, pattern: Pattern, row: Any, column: Any, values: Floats, out: Floats
    ) -> int:
        is_upper = row < column
        if self.name == "hessian":
            row, column = lower_triangle(row, column)
        position = pattern.positions(row, column)
        if (position < 0).any():
            self._larger_patterns[threading.get_ident()] = pattern.with_entries(row, column)
            return Outcome.PATTERN_GREW
        if self.name == "hessian":
            position = without_mirrors(position, is_upper, len(out))
        out[:] = add_up(position, values, len(out))
        return Outcome.OK
