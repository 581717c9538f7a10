"""The block for a chain of elementwise steps: one small formula, run over many rows.

The formula is differentiated once, as a scalar graph. So ``sum(f(X @ w))`` has the Hessian
``X' D X``, however many operations f has.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._blocks import Block, Part, Stored
from pdip_numba.derivatives.arrays._code import EACH, Code, Walk, Weights
from pdip_numba.derivatives.arrays._formula import Formula, Output
from pdip_numba.derivatives.arrays._graphs import degrees, graph_of
from pdip_numba.derivatives.arrays._smoothing import Smoothing
from pdip_numba.derivatives.arrays._tangents import Pair, Term
from pdip_numba.derivatives.arrays.machine._rows import STAYS, Move
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.scalar._entries import Entries
from pdip_numba.derivatives.scalar._first_order import gradients
from pdip_numba.derivatives.scalar._graph import Graph
from pdip_numba.derivatives.scalar._second_order import lagrangian_hessian

_MAX_PRODUCTS = 200_000  # in a formula's Hessian; each of its entries costs an instruction


class Chain:
    """A formula as it is put together. Inputs have negative numbers until it is finished."""

    def __init__(self) -> None:
        self.inputs: list[Part | Floats] = []
        self._known: dict[object, int] = {}
        self._nodes: list[tuple[int, int, int]] = []
        self._values: list[float] = []

    def node(self, op: int, left: int, right: int, value: float = 0.0) -> int:
        self._nodes.append((op, left, right))
        self._values.append(value)
        return len(self._nodes) - 1

    def input(self, given: Part | Floats) -> int:
        key: object
        if isinstance(given, Part):
            offset, step, listed = given.walk
            key = (given.source, offset, step, None if listed is None else listed.tobytes())
        else:  # each use of the data made a copy, which would hide that a choice is continuous
            key = given[:: 1 + len(given) // 16].tobytes()
            twin: Any = self.inputs[~self._known[key]] if key in self._known else given
            if twin is not given and not np.array_equal(twin, given):
                key = id(given)
        if key not in self._known:
            self.inputs.append(given)
            self._known[key] = -len(self.inputs)
        return self._known[key]

    def finish(self, roots: list[int]) -> tuple[Graph, np.ndarray]:
        """Sort the `inputs` so that those with a derivative come first, and make the graph."""
        is_fixed = [not (isinstance(k, Part) and k.source.varies) for k in self.inputs]
        order, count = sorted(range(len(is_fixed)), key=is_fixed.__getitem__), len(is_fixed)
        self.inputs = [self.inputs[k] for k in order]
        renamed = np.arange(count, 2 * count + len(self._nodes), dtype=np.int32)
        renamed[[-1 - k for k in order]] = range(count)
        op, left, right = np.array([(0, 0, 0)] * count + self._nodes, np.int32).T
        columns = op.copy(), renamed[left], renamed[right], np.array([0.0] * count + self._values)
        return graph_of(columns, renamed[roots], count - sum(is_fixed), sum(is_fixed), len(roots))


def _listed(entries: Entries) -> list[tuple[int, int, float, int]]:
    size = entries.size
    parts = entries.row, entries.column, entries.factor, entries.node
    return list(zip(*(part[:size].tolist() for part in parts)))


class FusedBlock(Block):
    has_a_term_for_each_row = True

    def __init__(
        self,
        code: Code,
        variables: int,
        chain: Chain,
        roots: list[int],
        rows: int,
        smoothing: Smoothing | None,
    ) -> None:
        super().__init__(code, variables)
        graph, self._roots = chain.finish(roots)
        self._inputs, self._arguments = chain.inputs, {}
        if smoothing:
            graph, self._roots, kinks, first = smoothing.correct(
                graph, self._roots, rows, len(roots)
            )
            self._inputs += smoothing.inputs(first, len(kinks), rows)
            for k, node in enumerate(kinks.tolist()):
                self._arguments[Part(smoothing.arguments, Walk(first + k * rows), rows)] = node
        self.has_kinks = bool(self._arguments)
        self._graph, self._rows, self._size = graph, rows, graph.size
        self._parts = {k: part for k, part in enumerate(self._inputs) if isinstance(part, Part)}
        self._slopes = _listed(gradients(graph, self._size, self._roots))
        self._formula: Formula | None = None
        # Outputs that tangents and pairs have asked for, each still to be scaled by a factor.
        self._weights: list[tuple[Output, float]] = []
        self._curvatures: list[tuple[Output, float]] = []
        self._stored_slopes: dict[int, list[tuple[Part, Weights | None]]] = {}
        self._kept: dict[int, int] = {}  # costly values, which the derivatives need not repeat

        known = [part.source.degree if isinstance(part, Part) else 0 for part in self._inputs]
        lists = (column[: self._size].tolist() for column in (graph.op, graph.left, graph.right))
        degree, moving = degrees(known, *lists), {slope[0] for slope in self._slopes}
        for k, root in enumerate(self._roots.tolist()):
            Stored(self, rows, degree[root], partial(self._terms, k) if k in moving else None)
        first_weight = graph.variables + graph.parameters + 1
        self._adjoints = {first_weight + k: out.adjoints for k, out in enumerate(self.outputs)}

    @cached_property
    def _places(self) -> dict[int, int]:
        return dict(enumerate(map(self._place_of, self._inputs)))

    def _place_of(self, given: Part | Floats) -> int:
        if not isinstance(given, Part):
            return self.code.hold(given)
        if given.walk.stays or given.walk.is_contiguous:
            return given.values + STAYS * given.walk.stays
        return self.code.allocate(self._rows)

    @property
    def formula(self) -> Formula:
        """To be read only once all derivatives are in the graph."""
        self._formula = self._formula or Formula(self._graph, self._size)
        return self._formula

    def _gathered(self) -> list[tuple[int, Part]]:
        parts = self._parts.items()
        return [(k, p) for k, p in parts if not (p.walk.stays or p.walk.is_contiguous)]

    def sources_of_values(self) -> list[Stored]:
        used = self.formula.last_uses(self._roots.tolist(), {})
        return [part.source for k, part in self._parts.items() if k in used]

    def _write_gathers(self, for_values: bool) -> None:
        used = self.formula.last_uses(self._roots.tolist(), {}) if self._gathered() else {}
        for k, part in self._gathered():
            if (k in used) == for_values:
                self.code.clear(self._places[k], self._rows)
                source = (part.source.values, part.walk)
                self.code.add_numbers((self._places[k], EACH), source, self._rows)

    def write_values(self) -> None:
        formula, roots = self.formula, self._roots.tolist()
        self._write_gathers(for_values=True)
        outputs = [Output(Move.COPY, out.values, root) for out, root in zip(self.outputs, roots)]
        kept = [Output(Move.COPY, place, node) for node, place in self._kept.items()]
        outputs += [Output(Move.COPY, out.values, node) for out, node in self._arguments.items()]
        formula.write(self.code, self._rows, self._places, outputs + kept)

    def _write_derivatives(self, outputs: list[Output]) -> None:
        formula, known = self.formula, self._places | self._adjoints
        self._write_gathers(for_values=False)
        values = formula.last_uses(self._roots.tolist(), {})
        costly = {node: 0 for node in values if formula.is_costly(node)}
        for node in formula.last_uses([output.node for output in outputs], costly):
            if node in costly and node not in self._kept:
                self._kept[node] = self.code.allocate(self._rows)
        formula.write(self.code, self._rows, known | self._kept, outputs)

    def _slope_outputs(self) -> list[Output]:
        return [out._replace(node=self.formula.scaled(f, out.node)) for out, f in self._weights]

    def write_slopes(self) -> None:
        if self._weights:
            self._write_derivatives(self._slope_outputs())

    def write_adjoints(self, with_slopes: bool) -> None:
        formula, code, rows = self.formula, self.code, self._rows
        totals: dict[int, int] = {}
        weights = list(self._adjoints)
        for output, k, factor, node in self._slopes:
            term = formula.weighted(weights[output], formula.scaled(factor, node))
            totals[k] = formula.add(Op.ADD, totals[k], term) if k in totals else term
        outputs, scattered = self._slope_outputs() if with_slopes else [], []
        for k, node in totals.items():
            if (part := self._parts[k]).walk.stays:
                outputs.append(Output(Move.SUM_TO, part.adjoints + STAYS, node))
            elif part.walk.is_contiguous:
                outputs.append(Output(Move.ADD_TO, part.adjoints, node))
            else:
                outputs.append(Output(Move.COPY, place := code.allocate(rows), node))
                scattered.append(((part.source.adjoints, part.walk), (place, EACH), rows))
        for (move, place, node), factor in self._curvatures:
            if move == Move.SUM_TO:
                code.clear(place - STAYS, 1)
            outputs.append(Output(move, place, formula.scaled(factor, node)))
        self._write_derivatives(outputs)
        for arguments in scattered:
            code.add_numbers(*arguments)

    def tangent_inputs(self, output: Stored) -> list[Stored]:
        row = self.outputs.index(output)
        return [self._parts[k].source for i, k, _, _ in self._slopes if i == row]

    def _terms(self, row: int) -> list[Term]:
        if row not in self._stored_slopes:
            self._stored_slopes[row] = [
                (self._parts[k], self._stored(factor, node))
                for i, k, factor, node in self._slopes
                if i == row and self._parts[k].source.tangent
            ]
        return [term for part, by in self._stored_slopes[row] for term in part.terms(EACH, by)]

    def _stored(self, factor: float, node: int) -> Weights | None:
        if node == self._graph.one:
            return None if factor == 1.0 else self.code.uniform(factor)
        place = self.code.allocate(self._rows)
        self._weights.append((Output(Move.COPY, place, node), factor))
        return Weights(place)

    def pairs(self) -> list[Pair]:
        found = []
        entries = lagrangian_hessian(self._graph, self._size, self._lagrangian(), _MAX_PRODUCTS)
        for i, j, factor, node in _listed(entries):
            a, b = self._parts[i], self._parts[j]
            if not (a.source.tangent and b.source.tangent):
                continue
            is_one_number = a.walk.stays and b.walk.stays
            count = 1 if is_one_number else self._rows
            place = self.code.allocate(count)
            move = (Move.SUM_TO, place + STAYS) if is_one_number else (Move.COPY, place)
            self._curvatures.append((Output(*move, node), factor))
            sides = (a.source.tangent, a.walk), (b.source.tangent, b.walk)
            found.append(Pair(count, *sides, Weights(place), i == j))
        return found

    def _lagrangian(self) -> np.ndarray:
        """The roots, after an objective of 0."""
        return np.concatenate([np.full(1, self._graph.zero, np.int32), self._roots])
