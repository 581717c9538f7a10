"""Choose, by counting work, between a scalar tape and an array program.

A tape is the quicker for small and sparse models, but takes about a microsecond to build for each
of its nodes. An array program takes about a millisecond in all.
"""

import math

from pdip_numba.derivatives.arrays._steps import Product, Recorded, Step
from pdip_numba.derivatives.tracing._record import DATA_LENGTH, MAX_RECORDED
from pdip_numba.derivatives.tracing.building._expansion import nodes_for

_SMALL = 10_000  # nodes
_LONG_RECURRENCE, _FEW_VARIABLES = 20_000, 32


def suits_arrays(recorded: Recorded) -> bool:
    scalars, n = len(recorded.columns[0]), recorded.variables
    nodes = scalars + sum(map(nodes_for, recorded.steps))
    if nodes > MAX_RECORDED:
        return True
    if scalars > _LONG_RECURRENCE and n <= _FEW_VARIABLES:
        return True
    work = nodes + sum(map(_hessian_nodes, recorded.steps))
    return work > _SMALL and max(map(_length, recorded.steps), default=0) >= DATA_LENGTH * n


def _length(step: Step) -> float:
    return (
        max(length for _, length in step.operands) if math.isfinite(nodes_for(step)) else math.inf
    )


def _hessian_nodes(step: Step) -> float:
    """A function of a dense product has a term for each pair of entries in a row."""
    return math.prod(step.shape) * step.shape[1] / 2 if isinstance(step, Product) else 0.0
