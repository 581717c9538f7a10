"""Record calls of routines and of linear operations."""

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import Call, Linear
from pdip_numba.derivatives.primitives._linear import LinearOperation
from pdip_numba.derivatives.primitives._routine import Routine
from pdip_numba.derivatives.tracing._long import whole
from pdip_numba.derivatives.tracing._record import ACTIVE


def record_call(routine: Routine, cells: Floats) -> Floats:
    """The cells of its values, by row and output. `cells` are its inputs, by row and input."""
    if cells.size != routine.rows * routine.inputs:  # kernels do not check their indices
        raise ValueError(f"{routine.name} takes {routine.rows * routine.inputs} numbers")
    step = Call(routine.size(0), [whole(np.asarray(cells))], routine)
    return ACTIVE.get().add_step(step).reshape(routine.rows, routine.outputs)


def record_linear(operation: LinearOperation, cells: Floats) -> Floats:
    """The cells of its result, as a vector."""
    if cells.size != operation.inputs:
        raise ValueError(f"{operation.name} takes {operation.inputs} numbers")
    return ACTIVE.get().add_step(Linear(operation.outputs, [whole(cells)], operation))
