"""What a trace records of operations on long arrays: one step for each, whatever its length.

Every entry of a step's result is a node, numbered from `FIRST_ARRAY_NODE` on. Smaller numbers are
the inputs and the nodes that were recorded one at a time.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats, Indices
from pdip_numba.derivatives.primitives import Trait, having
from pdip_numba.derivatives.primitives._indexing import take
from pdip_numba.derivatives.primitives._linear import LinearOperation
from pdip_numba.derivatives.primitives._routine import Routine

FIRST_ARRAY_NODE = 1 << 30
COMPARISONS = having(Trait.COMPARES)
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

    def value(self, *operands: Floats) -> Any:
        """Its result in plain NumPy, for the few evaluations that are made while tracing."""
        raise NotImplementedError


@dataclass(eq=False)
class Map(Step):
    """One operation, entry by entry."""

    op: int


@dataclass(eq=False)
class Scatter(Step):
    """``result[rows[k]] += factors[k] * operand[k]``. Without `rows` it is one sum."""

    rows: Indices | None = None
    factors: Floats | None = None

    def value(self, *operands: Floats) -> Any:
        terms = operands[0] if self.factors is None else self.factors * operands[0]
        return terms.sum() if self.rows is None else np.bincount(self.rows, terms, self.size)


@dataclass(eq=False)
class Product(Step):
    """A dense matrix, which counts as constant, times a matrix. Both are stored by rows."""

    shape: tuple[int, int, int]  # the rows, the inner size and the columns
    change_only: bool = False  # the value is 0; only the derivatives are those of the product

    def value(self, *operands: Floats) -> Any:
        (matrix, other), inner = operands, self.shape[1]
        return 0.0 if self.change_only else matrix.reshape(-1, inner) @ other.reshape(inner, -1)


@dataclass(eq=False)
class Cross(Step):
    """The product of the changes of A and B, given A and B': a term of second order alone."""

    shape: tuple[int, int, int]

    def value(self, *operands: Floats) -> Any:
        return 0.0


@dataclass(eq=False)
class Convolution(Step):
    """The entries of two vectors' full convolution from `start` on."""

    start: int

    def value(self, *operands: Floats) -> Any:
        return np.convolve(operands[0], operands[1])[self.start : self.start + self.size]


@dataclass(eq=False)
class Lookup(Step):
    """``table[searchsorted(edges, operand, "right")]``, which has no derivative."""

    edges: Floats
    table: Floats

    def value(self, *operands: Floats) -> Any:
        (keys,) = operands
        return np.where(keys == keys, self.table[np.searchsorted(self.edges, keys, "right")], keys)


@dataclass(eq=False)
class Cholesky(Step):
    """The lower factor, with no derivative; NaN if the matrix is not positive definite."""

    order: int

    def value(self, *operands: Floats) -> Any:
        try:
            return np.linalg.cholesky(operands[0].reshape(self.order, -1))
        except np.linalg.LinAlgError:
            return np.nan


@dataclass(eq=False)
class Inverse(Step):
    """The inverse, then the determinant's sign and logarithm, with no derivative."""

    order: int
    is_lower: bool = False  # a lower triangle, whose determinant is not wanted

    def value(self, *operands: Floats) -> Any:
        matrix = operands[0].reshape(self.order, -1)
        matrix = np.tril(matrix) if self.is_lower else matrix
        try:
            return np.append(np.linalg.inv(matrix), np.linalg.slogdet(matrix))
        except np.linalg.LinAlgError:
            return np.nan


@dataclass(eq=False)
class IncompleteBeta(Step):
    """`scipy.special.betainc`, with no derivative."""


@dataclass(eq=False)
class Call(Step):
    """The values of a routine, whose inputs are the one operand."""

    routine: Routine

    def value(self, *operands: Floats) -> Any:
        return self.routine(operands[0])


@dataclass(eq=False)
class Linear(Step):
    operation: LinearOperation

    def value(self, *operands: Floats) -> Any:
        return self.operation.apply(operands[0][:, None])


@dataclass(eq=False)
class Take(Step):
    """``table[indices]``, given the indices and then a matrix by rows. NaN for a wrong index."""

    def value(self, *operands: Floats) -> Any:
        count, width = len(operands[0]), self.size // len(operands[0])
        return take(count, len(operands[1]) // width, width)(np.concatenate(operands))


class Recorded(NamedTuple):
    """One call of a function."""

    variables: int
    parameters: int
    columns: Columns
    steps: list[Step]
    result: Operand
    size: int

    @property
    def calls(self) -> list[Call]:
        return [step for step in self.steps if isinstance(step, Call)]


def nodes_in(operand: Run | Gather, length: int) -> Any:
    if isinstance(operand, Gather):
        return operand.nodes
    return operand.first + operand.step * np.arange(length, dtype=np.int32)


def is_condition(step: Step) -> bool:
    return isinstance(step, Map) and step.op in COMPARISONS
