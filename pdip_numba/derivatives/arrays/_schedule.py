"""From the pieces of a recording to blocks, in an order in which they can run."""

from typing import Any

import numpy as np

from pdip_numba.derivatives.arrays import _steps as steps
from pdip_numba.derivatives.arrays._blocks import Block, Inputs, Operand, Part, ScatterBlock, Stored
from pdip_numba.derivatives.arrays._calls import CallBlock, LinearBlock, TakeBlock
from pdip_numba.derivatives.arrays._code import EACH, FIRST, Code, Walk
from pdip_numba.derivatives.arrays._convolution import ConvolutionBlock
from pdip_numba.derivatives.arrays._fused import Chain, FusedBlock
from pdip_numba.derivatives.arrays._graphs import graph_of
from pdip_numba.derivatives.arrays._matrices import CrossBlock, FrozenBlock, ProductBlock
from pdip_numba.derivatives.arrays._pieces import Piece, Pieces, Read, Reading
from pdip_numba.derivatives.arrays._recurrence import RecurrenceBlock
from pdip_numba.derivatives.arrays._smoothing import Smoothing
from pdip_numba.derivatives.primitives import Op


class Schedule:
    """The `blocks`, the first of which holds the `inputs`, and the function's `result`."""

    def __init__(
        self, code: Code, recorded: steps.Recorded, pieces: Pieces, smooths_kinks: bool
    ) -> None:
        self._shared = code, recorded.variables
        self._code, self._columns, self._pieces = code, recorded.columns, pieces
        self.inputs = Inputs(code, recorded.variables, recorded.parameters)
        self.blocks: list[Block] = [self.inputs]
        self.smoothing, self._smooths_kinks = Smoothing(*self._shared), smooths_kinks
        self._stored = {self._pieces.x: self.inputs.x, self._pieces.params: self.inputs.params}
        self._renamed: dict[Piece, Any] = {}  # for scalars: each one's node in its block
        groups: dict[Any, list[Piece]] = {}
        for piece in self._pieces.needed:
            groups.setdefault(piece.formula or (piece.level, piece), []).append(piece)
        for key in sorted(groups, key=lambda key: key[0]):
            if (piece := groups[key][0]).formula:
                self._add_formula(groups[key])
            else:
                self._stored[piece] = self._add_step(piece) if piece.step else self._add_run(piece)
        self.result = self._contiguous(self._pieces.result, is_whole=True).source
        self.smoothing.close()

    def _add(self, block: Any) -> Stored:
        self.blocks.append(block)
        return block.result

    def _part(self, read: Read) -> Part:
        piece, walk, size, entries = read
        if piece in self._renamed and (walk.stays or size == 1):
            walk = Walk(int(self._renamed[piece][walk.positions(1)[0]]), int(size == 1))
        elif piece in self._renamed:
            walk = Walk.through(self._renamed[piece][walk.positions(size)])
        return Part(self._stored[piece], walk, size, entries)

    def _operand(self, reading: Reading) -> Operand:
        constants: Any = reading.constants
        constants = None if constants is None else np.broadcast_to(constants, reading.size)
        return Operand(reading.size, list(map(self._part, reading.reads)), constants)

    def _contiguous(self, reading: Reading, is_whole: bool = False) -> Part:
        """The operand as one stretch of memory, copied there if need be."""
        operand = self._operand(reading)
        if len(operand.parts) == 1 and operand.constants is None:
            if (part := operand.parts[0]).is_whole or (part.walk.is_contiguous and not is_whole):
                return part
        copy = self._add(ScatterBlock(*self._shared, operand, reading.size))
        return Part(copy, EACH, reading.size)

    def _add_step(self, piece: Piece) -> Stored:
        step, readings = piece.step, piece.operands
        if isinstance(step, steps.Scatter):
            rows = FIRST if step.rows is None else Walk.through(step.rows)
            operand = self._operand(readings[0])
            return self._add(ScatterBlock(*self._shared, operand, step.size, rows, step.factors))
        if isinstance(step, steps.Product):
            given = readings[0]
            is_data = isinstance(given.constants, np.ndarray) and not given.reads
            matrix = self._code.hold(given.constants) if is_data else self._contiguous(given)
            other, reads = self._contiguous(readings[1]), readings[1].reads
            is_x = [(read.piece, read.entries is None) for read in reads] == [
                (self._pieces.x, True)
            ]
            walk_in_x = reads[0].walk if is_x else None
            return self._add(ProductBlock(*self._shared, step, matrix, other, walk_in_x))
        parts = list(map(self._contiguous, readings))
        if isinstance(step, steps.Convolution):
            return self._add(ConvolutionBlock(*self._shared, step, *parts))
        if isinstance(step, steps.Cross):
            return self._add(CrossBlock(*self._shared, step, *parts))
        if isinstance(step, steps.Call):
            return self._add(CallBlock(*self._shared, step.routine, *parts))
        if isinstance(step, steps.Take):
            return self._add(TakeBlock(*self._shared, step.size, *parts))
        if isinstance(step, steps.Linear):
            return self._add(LinearBlock(*self._shared, step.operation, *parts))
        assert step is not None
        return self._add(FrozenBlock(*self._shared, step, parts))

    def _add_formula(self, members: list[Piece]) -> None:
        chain, nodes = Chain(), {}  # type: ignore[var-annotated]
        for piece in members:
            assert isinstance(piece.step, steps.Map)
            operands = [self._in_chain(chain, nodes, reading) for reading in piece.operands]
            nodes[piece] = chain.node(piece.step.op, operands[0], operands[-1])
        stored = [piece for piece in members if piece.is_stored]
        has_kinks = any(piece.step and piece.step.has_likely_kink for piece in members)
        smoothing = self.smoothing if has_kinks and self._smooths_kinks else None
        roots = [nodes[piece] for piece in stored]
        block = FusedBlock(*self._shared, chain, roots, members[0].size, smoothing)
        self.blocks.append(block)
        self._stored.update(zip(stored, block.outputs))

    def _in_chain(self, chain: Chain, nodes: dict[Piece, int], reading: Reading) -> int:
        size, reads, constants, is_aligned = reading
        if not reads:
            is_array = isinstance(constants, np.ndarray)
            return chain.input(constants) if is_array else chain.node(Op.CONSTANT, 0, 0, constants)  # type: ignore[arg-type]
        if not is_aligned:
            is_simple = len(reads) == 1 and constants is None
            return chain.input(self._part(reads[0]) if is_simple else self._contiguous(reading))
        total = None if constants is None else chain.input(np.asarray(constants))
        for piece, _, _, entries in reads:
            node = nodes.get(piece)
            node = chain.input(self._part(Read(piece, EACH, size))) if node is None else node
            if entries is not None:  # a choice that the data make, as in np.where(y > 0, a, b)
                (is_chosen := np.zeros(size))[entries] = 1.0
                node = chain.node(Op.GATE, chain.input(is_chosen), node)
            total = node if total is None else chain.node(Op.ADD, total, node)
        assert total is not None
        return total

    def _add_run(self, piece: Piece) -> Stored:
        """Number the scalars afresh: varying imports, fixed imports, constants, their own."""
        given, outside = self._operand(piece.operands[0]), self._pieces.outside_operands(piece)
        kind, degree = np.full(given.size, 2), np.zeros(given.size, int)
        for part in given.parts:
            block, entries = (
                part.source.block,
                slice(None) if part.entries is None else part.entries,
            )
            varies: Any = part.source.varies
            if isinstance(block, RecurrenceBlock):
                varies = block.node_varies[part.walk.positions(part.size)]
            kind[entries], degree[entries] = 1 - varies, part.source.degree
        order = np.argsort(kind, kind="stable")
        (new := np.empty(given.size + 1, np.int32))[order] = np.arange(given.size)
        varying, fixed, _ = np.bincount(kind, minlength=3).tolist()

        def renumbered(nodes: Any) -> Any:
            own = nodes - piece.first
            imported = new[np.searchsorted(outside, nodes)]
            return np.where((own >= 0) & (own < piece.size), own + given.size, imported)

        op, left, right, value = (part[piece.first :][: piece.size] for part in self._columns)
        head = np.where(kind[order] == 2, Op.CONSTANT, Op.INPUT).astype(np.int32)
        numbers = np.zeros(given.size) if given.constants is None else given.constants[order]
        pairs: Any = (
            (head, op),
            (head, renumbered(left)),
            (head, renumbered(right)),
            (numbers, value),
        )
        columns: Any = tuple(map(np.concatenate, pairs))
        exported = np.concatenate(
            [r.walk.positions(1 if r.walk.stays else r.size) for r in piece.read_at]
        )
        graph, roots = graph_of(columns, exported + given.size, varying, fixed, weights=0)
        parts = [
            p._replace(entries=new[:-1] if p.entries is None else new[p.entries])
            for p in given.parts
        ]
        known = degree[order][: varying + fixed].tolist()
        kinks = None
        if self._smooths_kinks:
            graph, roots, arguments, first = self.smoothing.correct(graph, roots, 1, weights=0)
            if count := len(arguments):
                kinks = Part(self.smoothing.arguments, Walk(first), count), Walk.through(arguments)
                for part in self.smoothing.inputs(first, 1, count):
                    parts.append(part._replace(entries=len(known) + np.arange(count)))
                    known += [0] * count
        self._renamed[piece] = np.zeros(piece.size, np.int32)
        self._renamed[piece][exported] = roots
        inputs = Operand(len(known), parts)
        return self._add(RecurrenceBlock(*self._shared, graph, inputs, known, kinks))
