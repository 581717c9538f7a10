"""What a trace records of operations on long arrays: one step for each, whatever its length.

Every entry of a step's result is a node, numbered from `FIRST_ARRAY_NODE` on. Smaller numbers are
the inputs and the nodes that were recorded one at a time.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats, Indices
from pdip_numba.derivatives.scalar._operations import Op

FIRST_ARRAY_NODE = 1 << 30
Columns = tuple[Indices, Indices, Indices, Floats]  # operations, operands and constants, by node


class Run(NamedTuple):
    """The nodes ``first + k * step``."""

    first: int
    step: int


class Gather(NamedTuple):
    """Any nodes. Where one is -1, the entry is a constant."""

    nodes: Indices
    constants: Floats | None = None


Operand = float | np.ndarray | Run | Gather  # a number or an array is a constant


@dataclass(eq=False)
class Step:
    size: int
    operands: list[tuple[Operand, int]]  # each with its length
    first: int = field(init=False)  # node
    scalars_before: int = field(init=False)
    has_likely_kink: bool = field(init=False, default=False)


@dataclass(eq=False)
class Map(Step):
    """One operation, entry by entry."""

    op: int


@dataclass(eq=False)
class Scatter(Step):
    """``result[rows[k]] += factors[k] * operand[k]``. Without `rows` it is one sum."""

    rows: Indices | None = None
    factors: Floats | None = None


@dataclass(eq=False)
class Product(Step):
    """A dense matrix, which counts as constant, times a matrix. Both are stored by rows."""

    shape: tuple[int, int, int]  # the rows, the inner size and the columns
    change_only: bool = False  # the value is 0; only the derivatives are those of the product


@dataclass(eq=False)
class Cross(Step):
    """The product of the changes of A and B, given A and B': a term of second order alone."""

    shape: tuple[int, int, int]


@dataclass(eq=False)
class Lookup(Step):
    """``table[searchsorted(edges, operand, "right")]``, which has no derivative."""

    edges: Floats
    table: Floats


@dataclass(eq=False)
class Cholesky(Step):
    """The lower factor, with no derivative; NaN if the matrix is not positive definite."""

    order: int


@dataclass(eq=False)
class Inverse(Step):
    """The inverse, then the determinant's sign and logarithm, with no derivative."""

    order: int
    is_lower: bool = False  # a lower triangle, whose determinant is not wanted


@dataclass(eq=False)
class IncompleteBeta(Step):
    """`scipy.special.betainc`, with no derivative."""


class Recorded(NamedTuple):
    """One call of a function."""

    variables: int
    parameters: int
    columns: Columns
    steps: list[Step]
    result: Operand
    size: int


def nodes_in(operand: Run | Gather, length: int) -> Any:
    if isinstance(operand, Gather):
        return operand.nodes
    return operand.first + operand.step * np.arange(length, dtype=np.int32)


def is_condition(step: Step) -> bool:
    return isinstance(step, Map) and Op.LESS <= step.op <= Op.EQUAL
