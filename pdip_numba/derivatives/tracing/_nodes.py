"""A growing list of scalar operations."""

from array import array
from typing import Any

import numpy as np

from pdip_numba._native import Floats, Indices
from pdip_numba.derivatives.arrays._steps import Columns
from pdip_numba.derivatives.primitives import Op


class NodeList:
    """Nodes in the order that they were made. The inputs come first."""

    def __init__(self, inputs: int) -> None:
        self.size = inputs
        self.limit = 2**30
        self._triples = array("i", bytes(12 * inputs))  # operation, left operand, right operand
        self._constants = array("d")  # a constant's operands are its place in this list
        self._constant_nodes: dict[float, int] = {}

    def require_room(self, count: int) -> None:
        """Called before the list grows by many nodes, or by one at its `limit`."""

    def add(self, op: int, left: int, right: int) -> int:
        node = self.size
        if node >= self.limit:
            self.require_room(1)
        self._triples.fromlist([op, left, right])
        self.size = node + 1
        return node

    def add_many(self, op: Any, left: Any, right: Any) -> Indices:
        """One node for each pair of operands, which are broadcast together."""
        pairs = np.broadcast(left, right)
        self.require_room(pairs.size)
        triples = np.empty((*pairs.shape, 3), np.int32)
        triples[..., 0], triples[..., 1], triples[..., 2] = op, left, right
        self._triples.frombytes(triples.tobytes())
        self.size += pairs.size
        return np.arange(self.size - pairs.size, self.size, dtype=np.int32).reshape(pairs.shape)

    def constant(self, value: float) -> int:
        node = self._constant_nodes.get(value)
        if node is None:
            place = len(self._constants)
            self._constants.append(value)
            node = self._constant_nodes[value] = self.add(Op.CONSTANT, place, place)
        return node

    def operation_of(self, node: int) -> tuple[int, int, int]:
        triples, at = self._triples, 3 * node
        return triples[at], triples[at + 1], triples[at + 2]

    def value_of(self, constant: int) -> float:
        return self._constants[self._triples[3 * constant + 1]]

    def truncate(self, size: int, constants: int) -> None:
        del self._triples[3 * size :], self._constants[constants:]
        self.size, known = size, self._constant_nodes
        while known and next(reversed(known.values())) >= size:
            known.popitem()

    def add_constants(self, values: Floats) -> Indices:
        places = len(self._constants) + np.arange(len(values))
        nodes = self.add_many(Op.CONSTANT, places, places)
        self._constants.frombytes(values.tobytes())
        return nodes

    def add_tree(self, op: int, nodes: Indices) -> Indices:
        """Combine along the first axis in a balanced tree, each level of which is one loop."""
        while len(nodes) > 1:
            paired = len(nodes) & ~1
            nodes = np.concatenate(
                [self.add_many(op, nodes[:paired:2], nodes[1::2]), nodes[paired:]]
            )
        return nodes[0]

    def add_group_sums(self, nodes: Indices, group: Any, groups: int, empty: Any = None) -> Indices:
        """Each group's sum. That of an empty group is `empty`, or else a node for 0."""
        order = np.argsort(group, kind="stable")
        nodes, group = nodes[order], group[order]
        sums = np.full(groups, self.constant(0.0) if empty is None else empty, np.int32)
        rank = np.arange(len(group)) - np.searchsorted(group, group)
        while len(nodes):
            has_next, is_even = np.append(rank[1:] > 0, False), rank % 2 == 0
            done, left = (rank == 0) & ~has_next, np.flatnonzero(is_even & has_next)
            sums[group[done]] = nodes[done]
            nodes[left] = self.add_many(Op.ADD, nodes[left], nodes[left + 1])
            kept = is_even & ~done
            nodes, group, rank = nodes[kept], group[kept], rank[kept] // 2
        return sums

    def add_lookup(self, keys: Indices, edges: Floats, table: Floats) -> Indices:
        """``table[searchsorted(edges, keys, "right")]``, as a sum in which one term is not 0."""
        ends = (
            np.full((1, len(keys)), self.constant(1.0)),
            np.full((1, len(keys)), self.constant(0)),
        )
        passed = self.add_many(Op.LESS_EQUAL, self.add_constants(edges)[:, None], keys)
        passed = np.concatenate([ends[0], passed, ends[1]])
        is_inside = self.add_many(Op.SUBTRACT, passed[:-1], passed[1:])
        terms = self.add_many(Op.GATE, is_inside, self.add_constants(table)[:, None])
        return self.add_tree(Op.ADD, terms)

    def columns(self) -> Columns:
        """The operations, left operands, right operands and constants' values, by node."""
        return self.columns_from(0)

    def columns_from(self, first: int) -> Columns:
        op, left, right = np.frombuffer(self._triples, np.int32).reshape(-1, 3)[first:].T.copy()
        value, is_constant = np.zeros(len(op)), op == Op.CONSTANT
        value[is_constant] = np.frombuffer(self._constants)[left[is_constant]]
        return op, left, right, value
