"""The blocks that call out of the program: to a routine, or to a linear operation."""

import numpy as np

from pdip_numba.derivatives.arrays._blocks import NOT_QUADRATIC, Block, Part, Stored
from pdip_numba.derivatives.arrays._code import EACH, Code, Matrix, Walk, Weights
from pdip_numba.derivatives.arrays._tangents import Pair, Term, combine, new_matrix, require_room
from pdip_numba.derivatives.arrays.machine._format import Kind
from pdip_numba.derivatives.primitives._indexing import add_back, take
from pdip_numba.derivatives.primitives._linear import LinearOperation
from pdip_numba.derivatives.primitives._routine import Routine
from pdip_numba.derivatives.scalar._graph import GraphTooLargeError

_LINEAR_ENTRY = 10.0  # nanoseconds


class Site:
    """The memory of one call, and the instructions that make it."""

    def __init__(self, code: Code, routine: Routine) -> None:
        self._code, self._routine, layout = code, routine, routine.layout
        self._place = code.allocate(layout.end)
        self.inputs = self._place + 8 * layout.inputs
        self.values = self._place + 8 * layout.values
        self.jacobian = self._place + 8 * layout.jacobian
        code.routines.append(routine)

    def write_values(self, inputs: int) -> None:
        size = self._routine.rows * self._routine.inputs
        self._code.call(Kind.COPY, self.inputs, size, inputs)
        self.write(0)

    def write_values_of(self, first: Part, rest: int) -> None:
        """The inputs are a contiguous part, and then what lies at `rest`."""
        self._code.call(Kind.COPY, self.inputs, first.size, first.values)
        size = self._routine.inputs - first.size
        self._code.call(Kind.COPY, self.inputs + 8 * first.size, size, rest)
        self.write(0)

    def write(self, order: int, hessian: int = 0) -> None:
        self._code.call(Kind.ROUTINE, self._place, order, hessian, self._routine.layout.address)


class CallBlock(Block):
    """A routine of a contiguous operand. Its derivatives are asked for in their own stages."""

    def __init__(self, code: Code, variables: int, routine: Routine, operand: Part) -> None:
        super().__init__(code, variables)
        self._routine, self._operand, self._site = routine, operand, Site(code, routine)
        self.value_inputs = [operand.source]
        varies = operand.source.varies and routine.derivatives > 0
        degree = NOT_QUADRATIC if operand.source.degree else 0
        self.result = Stored(self, routine.size(0), degree, self._terms if varies else None)
        self.result.values = self._site.values

    def write_values(self) -> None:
        self._site.write_values(self._operand.values)

    def write_slopes(self) -> None:
        if self.result.varies:
            self._site.write(1)

    def write_adjoints(self, with_slopes: bool) -> None:
        if with_slopes:
            self.write_slopes()
        self._add_weighted(self._operand.adjoints, self._site.jacobian, self._routine.inputs)

    def _add_weighted(self, target: int, derivatives: int, width: int) -> None:
        """Sum the derivatives of each row's outputs, weighted by their adjoints."""
        rows, size = self._routine.rows, self.result.size
        row_of = None, Walk.through(np.arange(size) // self._routine.outputs)
        source = Matrix(derivatives, size, 0, width), EACH
        weights = Weights(self.result.adjoints)
        self.code.add_outer(Matrix(target, rows, 0, width), size, row_of, source, weights)

    def _times_tangent(self, place: int, height: int) -> list[Term]:
        """For each row, a matrix of this `height` times the tangent of that row's inputs."""
        rows, inputs, tangent = (
            self._routine.rows,
            self._routine.inputs,
            self._operand.source.tangent,
        )
        require_room(size := rows * height * inputs)
        row, column = np.divmod(np.arange(size, dtype=np.int32), inputs)
        walk = self._operand.walk.at(row // height * inputs + column)
        return [Term(size, Walk.through(row), tangent, walk, Weights(place))] if tangent else []

    def _terms(self) -> list[Term]:
        return self._times_tangent(self._site.jacobian, self._routine.outputs)

    def pairs(self) -> list[Pair]:
        """``T' W T``, where T is the inputs' tangent and W the weighted sum of the Hessians."""
        routine, code, size = self._routine, self.code, self._operand.size
        if not self.result.varies or (tangent := self._operand.source.tangent) is None:
            return []
        if routine.derivatives < 2:
            raise GraphTooLargeError
        require_room(routine.size(2))
        self._site.write(2, hessians := code.allocate(routine.size(2)))
        weighted = new_matrix(code, size, 0, routine.inputs).place
        self._add_weighted(weighted, hessians, routine.inputs**2)
        product = combine(code, size, self._times_tangent(weighted, routine.inputs), self.variables)
        assert product is not None
        return [Pair(size, (tangent, self._operand.walk), (product, EACH), code.uniform(0.5))]


class LinearBlock(Block):
    """The operation maps the values and the columns of the tangent; its transpose, the adjoints."""

    def __init__(self, code: Code, variables: int, operation: LinearOperation, part: Part) -> None:
        super().__init__(code, variables)
        self._operation, self._operand, source = operation, part, part.source
        self._site, self.value_inputs = Site(code, operation.routine(1)), [source]
        self.result = Stored(
            self, operation.outputs, source.degree, list if source.varies else None
        )
        self.result.values = self._site.values

    def _count(self, columns: int) -> None:
        self.code.cost += _LINEAR_ENTRY * columns * max(self.result.size, self._operand.size)

    def write_values(self) -> None:
        self._site.write_values(self._operand.values)
        self._count(1)

    def write_adjoints(self, with_slopes: bool) -> None:
        site, part = Site(self.code, self._operation.routine(1, True)), self._operand
        site.write_values(self.result.adjoints)
        self.code.add_numbers((part.adjoints, EACH), (site.values, EACH), part.size)
        self._count(1)

    def tangent_of(self, output: Stored) -> Matrix | None:
        if not (given := combine(self.code, self._operand.size, self._operand.terms(), None)):
            return None
        require_room(output.size * given.width)
        site = Site(self.code, self._operation.routine(given.width))
        site.write_values(given.place)
        self._count(given.width)
        return Matrix(site.values, output.size, given.first, given.width)


class TakeBlock(Block):
    """Rows of a table, by indices that have no derivative. It is linear in the table."""

    def __init__(self, code: Code, variables: int, size: int, indices: Part, table: Part) -> None:
        super().__init__(code, variables)
        self._indices, self._table, source = indices, table, table.source
        self._width = size // indices.size
        self._shape = indices.size, table.size // self._width
        self._site = Site(code, take(*self._shape, self._width))
        self.value_inputs = [indices.source, source]
        degree = NOT_QUADRATIC if indices.source.degree else source.degree
        self.result = Stored(self, size, degree, list if source.varies else None)
        self.result.values = self._site.values

    def write_values(self) -> None:
        self._site.write_values_of(self._indices, self._table.values)

    def write_adjoints(self, with_slopes: bool) -> None:
        site, table = Site(self.code, add_back(*self._shape, self._width)), self._table
        site.write_values_of(self._indices, self.result.adjoints)
        self.code.add_numbers((table.adjoints, EACH), (site.values, EACH), table.size)

    def tangent_inputs(self, output: Stored) -> list[Stored]:
        return [self._table.source]

    def tangent_of(self, output: Stored) -> Matrix | None:
        if not (given := combine(self.code, self._table.size, self._table.terms(), None)):
            return None
        require_room(output.size * given.width)
        site = Site(self.code, take(*self._shape, self._width * given.width))
        site.write_values_of(self._indices, given.place)
        self.code.cost += (output.size + self._table.size) * given.width
        return Matrix(site.values, output.size, given.first, given.width)
