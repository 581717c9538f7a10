"""The block for a convolution of two arrays that both depend on the inputs."""

from pdip_numba.derivatives.arrays import _steps as steps
from pdip_numba.derivatives.arrays._blocks import NOT_QUADRATIC, Block, Part, Stored
from pdip_numba.derivatives.arrays._calls import Site
from pdip_numba.derivatives.arrays._code import EACH, Code, Matrix, Walk
from pdip_numba.derivatives.arrays._tangents import Pair, Term, combine, require_room
from pdip_numba.derivatives.arrays.machine._format import Kind
from pdip_numba.derivatives.primitives._filters import Sliding

_MULTIPLICATION = 0.15  # nanoseconds


class ConvolutionBlock(Block):
    """It is linear in each operand, with the other's values as the weights."""

    def __init__(
        self, code: Code, variables: int, step: steps.Convolution, a: Part, b: Part
    ) -> None:
        super().__init__(code, variables)
        self._step, self._a, self._b = step, a, b
        self._varying = [pair for pair in ((a, b), (b, a)) if pair[0].source.varies]
        self.value_inputs = [a.source, b.source]
        degree = min(a.source.degree + b.source.degree, NOT_QUADRATIC)
        self.result = Stored(self, step.size, degree, self._terms if self._varying else None)

    def _of(self, own: Part, other: Part) -> Sliding:
        return Sliding.convolving(own.size, other.size, self._step.start, self._step.size)

    def _slide(self, sliding: Sliding, matrix: int, weights: int, columns: int = 1) -> int:
        """Return the place of the result."""
        require_room(sliding.outputs * columns)
        site, size = Site(self.code, sliding.routine(columns)), sliding.length * columns
        self.code.call(Kind.COPY, site.inputs, size, matrix)
        self.code.call(Kind.COPY, site.inputs + 8 * size, sliding.taps, weights)
        site.write(0)
        self.code.cost += _MULTIPLICATION * self._a.size * self._b.size * columns
        return site.values

    def _on_tangent(self, sliding: Sliding, own: Part, weights: int) -> Matrix | None:
        if not (given := combine(self.code, own.size, own.terms(), None)):
            return None
        place = self._slide(sliding, given.place, weights, given.width)
        return Matrix(place, sliding.outputs, given.first, given.width)

    def write_values(self) -> None:
        place = self._slide(self._of(self._a, self._b), self._a.values, self._b.values)
        self.code.call(Kind.COPY, self.result.values, self.result.size, place)

    def write_adjoints(self, with_slopes: bool) -> None:
        for own, other in self._varying:
            place = self._slide(self._of(own, other).transposed, self.result.adjoints, other.values)
            self.code.add_numbers((own.adjoints, EACH), (place, EACH), own.size)

    def _terms(self) -> list[Term]:
        found = [self._on_tangent(self._of(a, b), a, b.values) for a, b in self._varying]
        return [Term(self.result.size, EACH, tangent, EACH) for tangent in found if tangent]

    def pairs(self) -> list[Pair]:
        """For adjoints w, the sum of ``w[i] da[k] db[i + start - k]``. It runs over k backwards."""
        a, b, step = self._a, self._b, self._step
        if len(self._varying) < 2 or (by_a := a.source.tangent) is None:
            return []
        sliding = Sliding(b.size, step.size, a.size, step.start - a.size + 1)
        if not (weighted := self._on_tangent(sliding, b, self.result.adjoints)):
            return []
        return [Pair(a.size, (by_a, a.walk), (weighted, Walk(a.size - 1, -1)), None)]
