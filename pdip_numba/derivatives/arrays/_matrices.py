"""The blocks for dense products, and those for results that have no derivative."""

from pdip_numba.derivatives.arrays import _steps as steps
from pdip_numba.derivatives.arrays._blocks import NOT_QUADRATIC, Block, Part, Stored
from pdip_numba.derivatives.arrays._code import EACH, Code, Matrix, Walk, transposed
from pdip_numba.derivatives.arrays._tangents import Pair, combine, hull, new_matrix
from pdip_numba.derivatives.arrays.machine._factors import PANEL
from pdip_numba.derivatives.arrays.machine._format import Kind


def _add_product(code: Code, target: int, left: Matrix, right: int, columns: int) -> None:
    """``target += left' right``, where `right` and the target have this many columns."""
    into, rows = Matrix(target, left.width, 0, columns), Matrix(right, left.rows, 0, columns)
    code.add_outer(into, left.rows, (left, EACH), (rows, EACH))


def _dense_tangent(code: Code, part: Part) -> Matrix | None:
    return combine(code, part.size, part.terms(), None)


class ProductBlock(Block):
    """A matrix that counts as constant (a place, or a part) times a contiguous operand.

    If that is a slice of x, at `walk_in_x`, the matrix is itself the tangent.
    """

    def __init__(
        self,
        code: Code,
        variables: int,
        step: steps.Product,
        matrix: int | Part,
        operand: Part,
        walk_in_x: Walk | None,
    ) -> None:
        super().__init__(code, variables)
        self._step, self._operand, self._walk_in_x = step, operand, walk_in_x
        self._matrix = matrix if isinstance(matrix, int) else matrix.values
        read = [operand.source] if isinstance(matrix, int) else [operand.source, matrix.source]
        self.value_inputs = [] if step.change_only else read
        is_fixed = isinstance(matrix, int) or matrix.source.degree == 0
        degree = operand.source.degree if is_fixed else NOT_QUADRATIC
        self.result = Stored(self, step.size, degree, list if operand.source.varies else None)

    def write_values(self) -> None:
        (rows, inner, columns), code, target = self._step.shape, self.code, self.result.values
        if self._step.change_only:
            return
        if columns == 1:
            code.cost += 0.3 * rows * inner
            code.call(
                Kind.MATRIX_VECTOR, target, rows, self._matrix, self._operand.values, 0, inner
            )
        else:
            code.clear(target, rows * columns)
            left = transposed(self._matrix, rows, inner)
            _add_product(code, target, left, self._operand.values, columns)

    def write_adjoints(self, with_slopes: bool) -> None:
        rows, inner, columns = self._step.shape
        target, weights = self._operand.adjoints, self.result.adjoints
        if columns == 1:  # as a row times the matrix, which reads the matrix in order
            _add_product(self.code, target, Matrix(weights, rows, 0, 1), self._matrix, inner)
        else:
            _add_product(self.code, target, Matrix(self._matrix, rows, 0, inner), weights, columns)

    def tangent_inputs(self, output: Stored) -> list[Stored]:
        return [self._operand.source]

    def tangent_of(self, output: Stored) -> Matrix | None:
        (rows, inner, columns), code, part = self._step.shape, self.code, self._operand
        if columns == 1 and (walk := self._walk_in_x) and walk.listed is None and walk.step > 0:
            return Matrix(self._matrix, rows, walk.offset, inner, spacing=walk.step)
        if not (terms := part.terms()):
            return None
        left = transposed(self._matrix, rows, inner)
        result = new_matrix(code, rows * columns, *hull(terms))
        if columns == 1:
            code.add_outer(result, inner, (left, EACH), (terms[0].tangent, part.walk))
        elif dense := _dense_tangent(code, part):
            _add_product(code, result.place, left, dense.place, columns * dense.width)
        return result


class CrossBlock(Block):
    """For adjoints W, the curvature of ``A @ B`` is the sum of ``dA * (W @ dB')``."""

    def __init__(self, code: Code, variables: int, step: steps.Cross, a: Part, b: Part) -> None:
        super().__init__(code, variables)
        self._shape, self._a, self._b_transposed = step.shape, a, b
        varies = a.source.varies and b.source.varies
        self.result = Stored(self, step.size, NOT_QUADRATIC, list if varies else None)

    def pairs(self) -> list[Pair]:
        (rows, inner, columns), code = self._shape, self.code
        by_a = self._a.source.tangent if self.result.varies else None
        if by_a is None or not (by_b := _dense_tangent(code, self._b_transposed)):
            return []
        weighted = new_matrix(code, rows * inner, by_b.first, by_b.width)
        left = transposed(self.result.adjoints, rows, columns)
        _add_product(code, weighted.place, left, by_b.place, inner * by_b.width)
        return [Pair(rows * inner, (by_a, self._a.walk), (weighted, EACH), None)]


class FrozenBlock(Block):
    """A factorisation, a table or a special function, of contiguous operands."""

    def __init__(self, code: Code, variables: int, step: steps.Step, parts: list[Part]) -> None:
        super().__init__(code, variables)
        self._step, self._operands = step, [part.values for part in parts]
        self.value_inputs = [part.source for part in parts]
        is_fixed = not any(source.degree for source in self.value_inputs)
        self.result = Stored(self, step.size, 0 if is_fixed else NOT_QUADRATIC, None)

    def write_values(self) -> None:
        step, code, target, operands = self._step, self.code, self.result.values, self._operands
        code.cost += 0.1 * getattr(step, "order", 0) ** 3
        if isinstance(step, steps.Lookup):
            tables = code.hold(step.edges), code.hold(step.table)
            code.call(Kind.LOOKUP, target, step.size, *operands, *tables, len(step.edges))
        elif isinstance(step, steps.Cholesky):
            code.call(Kind.CHOLESKY, target, step.order, *operands)
        elif isinstance(step, steps.Inverse) and step.is_lower:
            code.call(Kind.INVERSE_OF_LOWER, target, step.order, *operands)
        elif isinstance(step, steps.Inverse):
            n, work = step.order, code.allocate((2 * PANEL + 1) * step.order)
            panels = (
                (transposed(work, n, PANEL), EACH),
                (Matrix(work + 8 * PANEL * n, 0, 0, n), EACH),
            )
            update = code.outer_words(Matrix(target, n, 0, n), PANEL, *panels)
            code.emit(Kind.INVERSE, target, n, *operands, work, 0, 0, *update)
        else:
            code.call(Kind.INCOMPLETE_BETA, target, step.size, *operands)
