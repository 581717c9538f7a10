"""Let the solver smooth a program's kinks, with the corrections that a tape gets.

Those are added to the scalar graph inside a block. A kink of a formula is one kink for each row.
"""

from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import OwnedArena
from pdip_numba.derivatives.arrays._blocks import Block, Part, Stored
from pdip_numba.derivatives.arrays._code import Code, Walk
from pdip_numba.derivatives.scalar._corrections import copy_with_corrections
from pdip_numba.derivatives.scalar._graph import Graph, new_graph
from pdip_numba.derivatives.scalar._kinks import find_kinks


class Corrected(NamedTuple):
    """A graph whose last parameters are the widths of its kinks, and then their duals."""

    graph: Graph
    roots: Any
    arguments: Any  # for each kink, the node that is 0 on it
    first: int = 0  # among the program's kinks


class Smoothing(Block):
    """The memory of all the program's kinks, which has its places once it is closed."""

    def __init__(self, code: Code, variables: int) -> None:
        super().__init__(code, variables)
        self.count = 0
        self.widths, self.duals, self.arguments = (Stored(self, 0, 0, None) for _ in range(3))

    def correct(self, graph: Graph, roots: Any, rows: int, weights: int) -> Corrected:
        found = find_kinks(graph, graph.size, roots, True)
        arguments, roots = np.zeros(found.count, np.int32), roots.copy()
        if not found.count:
            return Corrected(graph, roots, arguments)
        parameters = graph.parameters + 2 * found.count
        copy = new_graph(OwnedArena(), graph.variables, parameters, weights, 2 * graph.size)
        copy_with_corrections(graph, found, copy, roots, arguments, False)
        first, self.count = self.count, self.count + found.count * rows
        return Corrected(copy, roots, arguments, first)

    def inputs(self, first: int, count: int, length: int) -> list[Part]:
        """The widths, and then the duals, of `count` stretches of kinks."""
        walks = [Walk(first + k * length) for k in range(count)]
        return [
            Part(source, walk, length) for source in (self.widths, self.duals) for walk in walks
        ]

    def close(self) -> None:
        """The duals follow the widths, as in `Request.smoothing`."""
        start = self.code.allocate(3 * self.count)
        for k, stored in enumerate(self.outputs):
            stored.values, stored.size = start + 8 * k * self.count, self.count
