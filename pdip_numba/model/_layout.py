"""The input vector: all that can change between solves, in the order that kernels read it."""

from typing import NamedTuple

from pdip_numba._native import Bytes, Floats


class InputLayout(NamedTuple):
    """Where each part lies. Checkpoints hold digests of the vector, so the order is fixed."""

    start: slice
    lower: slice
    row_lower: slice
    upper: slice
    row_upper: slice
    params: slice

    @classmethod
    def of(cls, variables: int, rows: int, parameters: int) -> "InputLayout":
        parts, end = [], 0
        for length in (variables, variables, rows, variables, rows, parameters):
            parts.append(slice(end, end + length))
            end += length
        return cls(*parts)

    def equalities(self, inputs: Floats) -> Bytes:
        """A flag for each row whose limits are equal."""
        return (inputs[self.row_lower] == inputs[self.row_upper]).view("u1")
