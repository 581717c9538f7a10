"""A linear operation that is not kept as a matrix: a transform, a filter or a convolution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives._routine import Routine, python_routine


@dataclass(frozen=True, eq=False)
class LinearOperation:
    """It is its own derivative and has no curvature, so it needs only itself and its transpose.

    Each takes a matrix, and works on every column.
    """

    name: str
    inputs: int
    outputs: int
    apply: Callable[[Floats], Any]
    transpose: Callable[[Floats], Any]

    def routine(self, columns: int, is_transposed: bool = False) -> Routine:
        """For a matrix that is stored by rows. A subclass may give a compiled one."""
        function = self.transpose if is_transposed else self.apply
        sizes = self.inputs * columns, self.outputs * columns
        inputs, outputs = sizes[::-1] if is_transposed else sizes
        return python_routine(
            self.name, [lambda flat: function(flat.reshape(-1, columns))], inputs, outputs
        )
