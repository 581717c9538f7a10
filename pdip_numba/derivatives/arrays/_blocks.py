"""What all blocks share, and the two that only move numbers: the inputs and the scatter."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._code import EACH, Code, Matrix, Walk, Weights
from pdip_numba.derivatives.arrays._tangents import Pair, Term, combine

NOT_QUADRATIC = 3  # the degree of anything but a polynomial in x of degree 2 or less


class Stored:
    """An array that a block leaves in memory, with room for its adjoints if it has a derivative.

    Its tangent is worked out only if something asks for it, from the terms that its block gives.
    """

    def __init__(
        self, block: "Block", size: int, degree: int, terms: Callable[[], list[Term]] | None
    ) -> None:
        self.block, self.size, self.degree = block, size, degree
        self.varies, self.terms = terms is not None, terms or list
        self.values = block.code.allocate(size)
        self.adjoints = block.code.allocate(size) if self.varies else 0
        block.outputs.append(self)

    @cached_property
    def tangent(self) -> Matrix | None:
        if not self.varies:
            return None
        _make_tangents(self.block.tangent_inputs(self))
        return self.block.tangent_of(self)


class Part(NamedTuple):
    """Some `entries` of an operand (None for all), which lie along a walk through an array."""

    source: Stored
    walk: Walk
    size: int
    entries: Any = None

    @property
    def is_whole(self) -> bool:
        walk = self.walk
        return walk.is_contiguous and walk.offset == 0 and self.size == self.source.size

    @property
    def values(self) -> int:
        return self.source.values + 8 * self.walk.offset

    @property
    def adjoints(self) -> int:
        return self.source.adjoints + 8 * self.walk.offset

    def terms(self, rows: Walk = EACH, weights: Weights | None = None) -> list[Term]:
        tangent = self.source.tangent
        return [Term(self.size, rows, tangent, self.walk, weights)] if tangent else []


class Block:
    """Writes the instructions for a few arrays. By default these have no derivative.

    `pairs` and the tangents come first, then the derivatives, and the values last, since each
    decides what the next must leave in memory.
    """

    has_a_term_for_each_row = False  # in the tangent of each output
    has_kinks = False  # that can be smoothed; it writes their arguments with its values

    def __init__(self, code: Code, variables: int) -> None:
        self.code, self.variables = code, variables
        self.outputs: list[Stored] = []
        self.value_inputs: list[Stored] = []  # the others are needed only for derivatives

    def sources_of_values(self) -> list[Stored]:
        return self.value_inputs

    def write_values(self) -> None:
        pass

    def write_slopes(self) -> None:
        """Work out the local derivatives that the terms of its tangents use."""

    def write_adjoints(self, with_slopes: bool) -> None:
        """Pass the outputs' adjoints to the inputs, and work out the weights of its `pairs`."""

    def pairs(self) -> list[Pair]:
        """Its own curvature."""
        return []

    def tangent_inputs(self, output: Stored) -> list[Stored]:
        """The arrays whose tangents that of `output` is made from."""
        return [source for source in self.value_inputs if source.varies]

    def tangent_of(self, output: Stored) -> Matrix | None:
        return combine(self.code, output.size, output.terms(), self.variables)


def _make_tangents(pending: list[Stored]) -> None:
    """Make these tangents and all that they need, without recursion: a loop makes long chains."""
    pending = list(pending)
    while pending:
        last = pending[-1]
        is_known = "tangent" in vars(last) or not last.varies
        needed = [] if is_known else last.block.tangent_inputs(last)
        if missing := [source for source in needed if "tangent" not in vars(source)]:
            pending += missing
        else:
            pending.pop().tangent  # noqa: B018 (makes it)


class Inputs(Block):
    """x and the parameters, at the start of the memory."""

    def __init__(self, code: Code, variables: int, parameters: int) -> None:
        super().__init__(code, variables)
        start = code.allocate(variables + parameters)
        self.x, self.params = Stored(self, variables, 1, list), Stored(self, 0, 0, None)
        self.x.values, self.params.values = start, start + 8 * variables
        self.params.size = parameters

    def tangent_of(self, output: Stored) -> Matrix | None:
        return Matrix(self.code.hold(np.ones(n := self.variables)), n, 0, n, _Identity(n))


class _Identity:
    """The pattern of the identity. SciPy's matrix is slow to make, and seldom needed."""

    def __init__(self, order: int) -> None:
        self.nnz, self.indptr = order, np.arange(order + 1, dtype=np.int32)
        self.indices = self.indptr[:-1]

    @property
    def T(self) -> "_Identity":
        return self

    def __matmul__(self, other: Any) -> Any:
        return other

    __rmatmul__ = __matmul__


class Operand(NamedTuple):
    """An operand, taken apart. `constants` is 0 wherever a part supplies the entry."""

    size: int
    parts: list[Part]
    constants: Floats | None = None


class ScatterBlock(Block):
    """``result[rows[k]] += factors[k] * operand[k]``: a copy, a sum or a sparse product."""

    def __init__(
        self,
        code: Code,
        variables: int,
        operand: Operand,
        size: int,
        rows: Walk = EACH,
        factors: Floats | None = None,
    ) -> None:
        super().__init__(code, variables)
        self.value_inputs = [part.source for part in operand.parts]
        self._is_unweighted = factors is None
        self._parts = [
            (part, rows.at(part.entries), self._weights(factors, part)) for part in operand.parts
        ]
        self._constants = None
        if operand.constants is not None:
            terms = operand.constants if factors is None else operand.constants * factors
            self._constants = code.hold(np.bincount(rows.positions(operand.size), terms, size))
        varies = any(source.varies for source in self.value_inputs)
        degree = max((source.degree for source in self.value_inputs), default=0)
        self.result = Stored(self, size, degree, self._terms if varies else None)

    def _weights(self, factors: Floats | None, part: Part) -> Weights | None:
        if factors is None:
            return None
        return Weights(self.code.hold(factors if part.entries is None else factors[part.entries]))

    def write_values(self) -> None:
        target, size = self.result.values, self.result.size
        self.code.clear(target, size)
        if self._constants is not None:
            self.code.add_numbers((target, EACH), (self._constants, EACH), size)
        for part, rows, weights in self._parts:
            source = (part.source.values, part.walk)
            self.code.add_numbers((target, rows), source, part.size, weights)

    def write_adjoints(self, with_slopes: bool) -> None:
        for part, rows, weights in self._parts:
            if part.source.varies:
                target = (part.source.adjoints, part.walk)
                self.code.add_numbers(target, (self.result.adjoints, rows), part.size, weights)

    def _sums_terms_of(self, part: Part) -> bool:
        """Whether to sum the terms of a long array's tangent, which then need not be stored."""
        return part.source.block.has_a_term_for_each_row and self._is_unweighted and part.is_whole

    def tangent_inputs(self, output: Stored) -> list[Stored]:
        found: list[Stored] = []
        for part, _, _ in self._parts:
            source = part.source
            found += source.block.tangent_inputs(source) if self._sums_terms_of(part) else [source]
        return found

    def _terms(self) -> list[Term]:
        terms: list[Term] = []
        for part, rows, weights in self._parts:
            if self._sums_terms_of(part):
                terms += [term._replace(rows=rows) for term in part.source.terms()]
            else:
                terms += part.terms(rows, weights)
        return terms
