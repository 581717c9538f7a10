"""Weigh building against solving, for a model that may be solved only once.

A `Problem` is built for the long run. A call of `minimize` pays for all that is built, so it takes
a cheaper way where the counts say that this is likely to end sooner. If such a way has not ended
by the time that it has cost as much as the thorough one would, the front starts on that. So no
choice costs much more than twice the best. All work is counted in rough nanoseconds, never timed.
"""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Any

from pdip_numba.derivatives.arrays import _steps as steps
from pdip_numba.derivatives.arrays._steps import FIRST_ARRAY_NODE, Gather, Operand, Recorded, Run
from pdip_numba.derivatives.primitives import Trait, having
from pdip_numba.derivatives.scalar._graph import Graph

PUT_OFF = "recording it would take longer than solving without"
NODES_PER_OPERATION = 20  # that are recorded and built in the time that a rule takes for one
_NEWTON_ITERATIONS = 15
_PRODUCT = 150.0  # for each product in a tape's Hessian, to find it and to lay it out
_PROGRAM, _STEP = 2e6, 1e5  # to build an array program, and each of its steps
_OPERATION, _LIBRARY_CALL = 2e4, 1e4  # a rule's operation as it is recorded; a real call
_ENTRY = 10.0  # of the data, in a real call or a gradient
_NOT_WORTH_SAVING = 1e7
_FLOP, _LIMITED_MEMORY = 0.1, 400.0  # the second is for each variable in an iteration
_DENSE_UPDATES = 200  # variables, up to which a quasi-Newton matrix is as dense as any
_FILL = 3.0  # entries of a factor, for each of a matrix that is not a band
_LONGEST_TRIAL = 500  # iterations; the count of the factor's work may be far too high
_LINEAR, _PRODUCTS = having(Trait.LINEAR), having(Trait.PRODUCT)


@dataclass
class Effort:
    """For a call that is the last of `calls` like it, so that as many more are to be expected."""

    calls: int = 1
    has_slopes: bool = False  # whether the user gave all the first derivatives
    iterations: int = 0  # set with a cheaper way: after so many, ask again without an `Effort`
    excess: float = 0.0  # operations that rules have taken beyond their `allowance`

    def allowance(self, variables: int) -> float:
        """The operations that the rule for one call may take, in the time that differences would.

        One that works entry by entry, as on a small matrix, is as slow as a thousand real calls.
        """
        return self._evaluations(variables) * _LIBRARY_CALL / _OPERATION

    def reserve(self, variables: int, entries: int) -> float:
        """Those that all the rules together may take beyond that, in a model of this much data."""
        return (
            _NOT_WORTH_SAVING + self._evaluations(variables) * _ENTRY * entries
        ) / _OPERATION - self.excess

    def _evaluations(self, variables: int) -> int:
        return self.calls * 2 * _NEWTON_ITERATIONS * (2 if self.has_slopes else variables + 1)

    def put_off_recording(self, variables: int) -> None:
        self.iterations = 100 + 5 * variables

    def most_products(self, graph: Graph, steps: int) -> float:
        """In a tape's Hessian, beyond which an array program ends sooner, slower though it runs."""
        n = graph.variables
        iteration = graph.size * (40.0 + n + 0.02 * n * n)  # with dense tangents
        building = _PROGRAM + _STEP * steps
        repeats = 1 if self.calls == 1 else 16 * self.calls
        return (
            _NOT_WORTH_SAVING / 4 + building + repeats * _NEWTON_ITERATIONS * iteration
        ) / _PRODUCT

    def gradients_per_hessian(self, variables: int) -> float:
        """Beyond this cost, updates end sooner, with one Hessian by differences to confirm them."""
        return 2.0 + variables / 4

    def wants_hessian(self, recorded: Recorded) -> bool:
        """Not at first, if its factor would be so dense as to cost many quasi-Newton iterations."""
        n = recorded.variables
        if n <= _DENSE_UPDATES or not recorded.steps:
            return True
        products, entries = _count_products(recorded)
        row = min(n, _FILL * products / n)
        newton = _NEWTON_ITERATIONS * _FLOP * n * row * row / 3
        affordable = int(newton / (_LIMITED_MEMORY * n + _ENTRY * entries))
        if affordable < 10 * _NEWTON_ITERATIONS:
            return True
        self.iterations = min(affordable, _LONGEST_TRIAL)
        return False


def _count_products(recorded: Recorded) -> tuple[float, int]:
    """About how many terms the long arrays add off the Hessian's diagonal, and their entries.

    Only variables that are read an array at a time count. One that all the entries share adds a
    single dense row, which costs a factor little.
    """
    n, firsts = recorded.variables, [step.first for step in recorded.steps]
    reads: list[dict[Any, float]] = []  # of each step: how many variables an entry gets from each

    def read(operand: Operand) -> dict[Any, float]:
        if not isinstance(operand, Run | Gather) or (isinstance(operand, Run) and not operand.step):
            return {}
        key: Any = operand if isinstance(operand, Run) else operand.nodes[:64].tobytes()
        node = operand.first if isinstance(operand, Run) else int(operand.nodes.max())
        if node < FIRST_ARRAY_NODE:
            return {key: 1.0} if 0 <= node < n else {}
        source = reads[k := bisect_right(firsts, node) - 1]
        return source if key == (firsts[k], 1) else {key: min(n, sum(source.values()))}

    products = 0.0
    for step in recorded.steps:
        given = [read(operand) for operand, _ in step.operands]
        width, length = sum(given[-1].values()), step.operands[-1][1]
        if isinstance(step, steps.Map):
            reads.append(given[0] | given[-1])
            is_curved = step.op not in _LINEAR and (step.op not in _PRODUCTS or all(given))
            width = min(n, sum(reads[-1].values())) if is_curved else 0.0
            products = max(products, step.size * width * (width - 1))
        elif isinstance(step, steps.Product):
            reads.append({step: width * step.shape[1]})
        else:
            reads.append({step: width * length / step.size})
    return products, sum(step.size for step in recorded.steps)
