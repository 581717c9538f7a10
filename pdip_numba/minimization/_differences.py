"""Differences of one function alone, so that the others can keep their exact derivatives."""

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._interface import Function
from pdip_numba.callbacks._model import Probe
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._python import PythonFunction
from pdip_numba.callbacks._source import Scratch
from pdip_numba.derivatives.approximate._differences import first_differences
from pdip_numba.minimization._functions import UserFunction
from pdip_numba.minimization._matrices import Entries


class Differences:
    """The solver's own differences, on the function's declared sparsity if it has one.

    The intervals follow the variables' `units`, which the caller keeps up to date.
    """

    def __init__(
        self, function: UserFunction, bounds: tuple[Floats, Floats], units: Floats
    ) -> None:
        self.noise = float(np.finfo(function.precision).eps)
        self._is_dense = not function.sparsity
        self._pattern = function.sparsity or Pattern.full(function.size, function.variables)
        self._x, scratch = np.zeros(function.variables), Scratch()
        self._values = PythonFunction("constraints", function.values, False).source()
        self._source = first_differences(
            self._values, Function.CONSTRAINTS, self._pattern, self.noise, scratch
        )
        self._probe = Probe(scratch.size, self._x, np.zeros(0), bounds)
        self._probe.request.units = units

    def __call__(self, x: Floats) -> Floats | Entries:
        self._x[:], pattern = x, self._pattern
        values = self._probe(self._source.callback, len(pattern))
        if self._is_dense:
            return values.reshape(pattern.rows, pattern.columns)
        return Entries(pattern.row, pattern.column, values)
