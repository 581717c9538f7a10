"""The block for nodes that were recorded one at a time: scalar arithmetic and recurrences."""

from itertools import pairwise
from typing import Any

import numpy as np

from pdip_numba.derivatives.arrays._blocks import (
    NOT_QUADRATIC,
    Block,
    Operand,
    Part,
    ScatterBlock,
    Stored,
)
from pdip_numba.derivatives.arrays._code import EACH, Code, Matrix, Walk, Weights
from pdip_numba.derivatives.arrays._graphs import degrees
from pdip_numba.derivatives.arrays._tangents import (
    ALWAYS_DENSE,
    DENSE_SHARE,
    Pair,
    Term,
    add_terms,
    flags,
    hull,
    new_matrix,
    pattern_of,
)
from pdip_numba.derivatives.arrays.machine._format import Kind
from pdip_numba.derivatives.primitives._dispatch import has_partials
from pdip_numba.derivatives.primitives._formulas import PARTIALS
from pdip_numba.derivatives.scalar._graph import Graph

_SHORT = 2000  # nodes; a longer sequence is not searched for being quadratic
# A running sum over many variables has tangents whose entries grow with the square of its length.
_LISTED_ENTRIES, _ENTRIES_PER_NODE = 1_000_000, 20
_NODE_COST = 8.0  # nanoseconds


class RecurrenceBlock(Block):
    """Its one output holds all the nodes of a graph, whose inputs are the entries of `given`."""

    def __init__(
        self,
        code: Code,
        variables: int,
        graph: Graph,
        given: Operand,
        known_degrees: list[int],
        kinks: tuple[Part, Walk] | None = None,  # where their arguments go, and their nodes
    ) -> None:
        super().__init__(code, variables)
        self._kinks, self.has_kinks = kinks, kinks is not None
        size, self._first = graph.size, graph.inputs
        columns = graph.op, graph.left, graph.right, graph.varies
        self._op, self._left, self._right, varies = (column[:size].copy() for column in columns)
        self.node_varies = varies != 0
        degree = NOT_QUADRATIC
        if size < _SHORT:
            lists = self._op.tolist(), self._left.tolist(), self._right.tolist()
            degree = max(degrees(known_degrees, *lists))
        # The inputs are gathered straight into the first nodes.
        self._gather = gather = ScatterBlock(code, variables, given, given.size)
        self.value_inputs = gather.value_inputs
        self.result = Stored(self, size, degree, list if graph.variables else None)
        gather.result.values, gather.result.adjoints = self.result.values, self.result.adjoints
        self._partials = code.allocate(PARTIALS * size)
        self._has_tangent = False
        self._words = (
            self._first,
            size,
            *(
                code.hold(column, np.int32)
                for column in (self._op, self._left, self._right, varies)
            ),
            code.hold(graph.value[:size].copy()),
            self.result.values,
            self.result.adjoints,
            self._partials,
        )

    def write_values(self) -> None:
        self._gather.write_values()
        self.code.emit(Kind.SEQUENCE, *self._words)
        if self._kinks:
            target, nodes = self._kinks
            self.code.clear(target.values, target.size)
            self.code.add_numbers((target.values, EACH), (self.result.values, nodes), target.size)

    def write_slopes(self) -> None:
        if self._has_tangent:
            self.code.emit(Kind.SEQUENCE_BACK, *self._words)

    def write_adjoints(self, with_slopes: bool) -> None:
        self.code.emit(Kind.SEQUENCE_BACK, *self._words)
        self.code.cost += _NODE_COST * self.result.size
        self._gather.write_adjoints(with_slopes)

    def tangent_inputs(self, output: Stored) -> list[Stored]:
        return self._gather.tangent_inputs(self._gather.result)

    def tangent_of(self, output: Stored) -> Matrix | None:
        """Each node's row is a combination of two earlier rows."""
        if not (terms := self._gather.result.terms()):
            return None
        self._has_tangent = True
        operands = np.column_stack([self._left, self._right])
        is_used = has_partials()[:2, self._op].T
        is_used &= self.node_varies[operands] & self.node_varies[:, None]
        is_used[: self._first] = False
        node, side = np.nonzero(is_used)
        operand, (first, width) = operands[node, side], hull(terms)
        pattern = self._pattern(terms, node, operand, width) if width > ALWAYS_DENSE else None
        tangent = new_matrix(self.code, output.size, first, width, pattern)
        slopes = Weights(self._partials, Walk.through(PARTIALS * node + side))
        own = Term(len(node), Walk.through(node), tangent, Walk.through(operand), slopes)
        add_terms(self.code, tangent, [*terms, own])
        return tangent

    def _pattern(self, terms: list[Term], node: Any, operand: Any, width: int) -> Any:
        """The variables that each node depends on, or None if that is a good share of all."""
        size, given = self.result.size, pattern_of(terms, self._first, self.variables)
        start, column = given.indptr.tolist(), given.indices.tolist()
        sets = [frozenset(column[low:high]) for low, high in pairwise(start)]
        sets += [frozenset()] * (size - self._first)
        allowance = min(DENSE_SHARE * size * width, _LISTED_ENTRIES + _ENTRIES_PER_NODE * size)
        for k, source in zip(node.tolist(), operand.tolist()):
            sets[k] = sets[k] | sets[source] if sets[k] else sets[source]
            if (allowance := allowance - len(sets[source])) < 0:
                return None
        rows = np.repeat(np.arange(size), list(map(len, sets)))
        return flags(rows, [k for each in sets for k in each], (size, self.variables))

    def pairs(self) -> list[Pair]:
        found, varies = [], self.node_varies
        ends = (self._left, self._left), (self._left, self._right), (self._right, self._right)
        for sides, (a, b) in enumerate(ends if self.result.varies else ()):
            node = np.flatnonzero(
                has_partials()[2 + sides, self._op] & varies & varies[a] & varies[b]
            )
            if len(node) and (tangent := self.result.tangent):
                weights = Weights(self._partials + 8 * (2 + sides), Walk.through(PARTIALS * node))
                rows = (tangent, Walk.through(a[node])), (tangent, Walk.through(b[node]))
                found.append(Pair(len(node), *rows, weights, sides != 1))
        return found
