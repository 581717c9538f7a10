"""The list of operations that one call of a function performs, and the way to give up on it.

A traced array keeps its entries in *cells*: an ordinary float64 array in which a constant is
itself, and a value that depends on the inputs is a quiet NaN whose low bits are its node number.
NumPy can therefore index, reshape and stack cells, with its own rules for views. It must never do
arithmetic on them.
"""

import os
import struct
import sys
from array import array
from collections.abc import Iterable
from contextvars import ContextVar
from traceback import walk_stack
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from pdip_numba._native import Floats, Indices
from pdip_numba.expressions._operations import Op
from pdip_numba.tracing._reads import Reads

MAX_RECORDED = 20_000_000
SANDBOX_MARK = "__traced_copy__"  # a key in the globals of the user's functions as they are traced
_TAG = 0x7FFC5EED  # the high half of a cell that holds a node
_AS_BITS, _AS_FLOAT = struct.Struct("q"), struct.Struct("d")


class Untraceable(BaseException):
    """Ends a trace. It is not an `Exception`, so that library code does not catch it."""


class Recording:
    """Nodes in the order that they were made. The variables and the parameters come first."""

    def __init__(self, variables: int, parameters: int, reads: Reads) -> None:
        self.reads = reads
        self.variables = variables
        self.size = inputs = variables + parameters
        self.refusal: str | None = None  # kept here in case the exception is swallowed
        self.has_conditions = False
        self._triples = array("i", bytes(12 * inputs))  # operation, left operand, right operand
        self._constants = array("d")  # a constant's operands are its place in this list
        self._constant_nodes: dict[float, int] = {}

    def add(self, op: int, left: int, right: int) -> int:
        node = self.size
        if node >= MAX_RECORDED:
            self.require_room(1)
        self._triples.fromlist([op, left, right])
        self.size = node + 1
        return node

    def add_many(self, op: int, left: Any, right: Any) -> Indices:
        """One node for each pair of operands, which are broadcast together."""
        pairs = np.broadcast(left, right)
        self.require_room(pairs.size)
        triples = np.empty((*pairs.shape, 3), np.int32)
        triples[..., 0], triples[..., 1], triples[..., 2] = op, left, right
        self._triples.frombytes(triples.tobytes())
        self.size += pairs.size
        return np.arange(self.size - pairs.size, self.size, dtype=np.int32).reshape(pairs.shape)

    def require_room(self, count: int) -> None:
        if self.size + count > MAX_RECORDED:
            refuse(f"it takes more than {MAX_RECORDED:,} operations")

    def constant(self, value: float) -> int:
        node = self._constant_nodes.get(value)
        if node is None:
            place = len(self._constants)
            self._constants.append(value)
            node = self._constant_nodes[value] = self.add(Op.CONSTANT, place, place)
        return node

    def nodes_of(self, cells: Floats) -> Indices:
        """The node of each cell. Constants get new ones."""
        nodes, is_constant = cells.view(np.int64).astype(np.int32), ~holds_node(cells)
        if is_constant.any():
            values = cells[is_constant]
            places = len(self._constants) + np.arange(len(values))
            nodes[is_constant] = self.add_many(Op.CONSTANT, places, places)
            self._constants.frombytes(values.tobytes())
        return nodes

    def is_condition(self, node: int) -> bool:
        return Op.LESS <= self._triples[3 * node] <= Op.EQUAL

    def are_conditions(self, cells: Floats) -> bool:
        """Whether these cells hold nodes, and all of those are the results of comparisons."""
        if not self.has_conditions:
            return False
        nodes = cells.view(np.int64)[holds_node(cells)].astype(np.int32)
        op = np.frombuffer(self._triples, np.int32)[3 * nodes]
        return len(op) > 0 and bool(((op >= Op.LESS) & (op <= Op.EQUAL)).all())

    def inputs_behind(self, cells: Floats) -> str:
        """For messages: "x" if any of these cells depends on it, and otherwise "params"."""
        pending = cells.view(np.int64)[holds_node(cells)].astype(np.int32).tolist()
        seen = set()
        while pending:
            node = pending.pop()
            if node < self.variables:
                return "x"
            if node not in seen and self._triples[3 * node] > Op.CONSTANT:
                seen.add(node)
                pending += self._triples[3 * node + 1 : 3 * node + 3]
        return "params"

    def columns(self) -> tuple[Indices, Indices, Indices, Floats]:
        """The operations, left operands, right operands and constants' values, by node."""
        op, left, right = np.frombuffer(self._triples, np.int32).reshape(-1, 3).T.copy()
        value = np.zeros(self.size)
        value[op == Op.CONSTANT] = self._constants
        # Kernels do not check their indices, and uninitialised memory can look like a node.
        operands, nodes = np.maximum(left.view(np.uint32), right.view(np.uint32)), len(op)
        if ((operands >= np.arange(nodes)) & (op > Op.CONSTANT)).any():
            refuse("it reads uninitialised memory")
        return op, left, right, value


ACTIVE: ContextVar[Recording] = ContextVar("recording")


def holds_node(cells: Floats) -> Any:
    return cells.view(np.int64) >> 32 == _TAG


def cells_for(nodes: Any) -> Floats:
    cells = np.array(nodes, np.int64)
    cells += _TAG << 32
    return cells.view(np.float64)


def cell_for(node: int) -> float:
    return _AS_FLOAT.unpack(_AS_BITS.pack(_TAG << 32 | node))[0]


def node_in(cell: float) -> int:
    """The node that a cell holds, or -1 for a constant."""
    bits: int = _AS_BITS.unpack(_AS_FLOAT.pack(cell))[0]
    return bits & 0xFFFFFFFF if bits >> 32 == _TAG else -1


def place(file: str, line: int | None) -> str:
    return f" ({os.path.basename(file)}, line {line})"


def user_place(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The file and line of the first of these frames that runs the user's code."""
    for frame, line in frames:
        if SANDBOX_MARK in frame.f_globals:
            return place(frame.f_code.co_filename, line)
    return ""


def refuse(reason: str, where: str | None = None) -> NoReturn:
    """Give up the trace. The first reason is the one that the user sees."""
    recording = ACTIVE.get()
    if recording.refusal is None:
        where = user_place(walk_stack(sys._getframe())) if where is None else where
        recording.refusal = reason + where
    raise Untraceable(recording.refusal)
