"""What an analysis is asked for, its memory, and what it can find."""

import enum
import math

from pdip_numba._native import (
    Floats,
    Longs,
    Record,
    kernel,
)
from pdip_numba.callbacks._interface import Request

HEAD = 2  # of the output: a sum of `Degeneracy` values, and the entry of v that is weakly active
CLEAR = 0.01  # a share this near 0 or 1 leaves no doubt


class Degeneracy(enum.IntEnum):
    """Why derivatives of a solution may not exist. The numbers are stored in files."""

    WEAKLY_ACTIVE = 1
    FLAT = 2
    DEPENDENT = 4
    KINK = 8
    INACCURATE = 16
    UNAVAILABLE = 32


class Analysis(Record):
    """What to work out, and the memory for it."""

    variables: Longs  # those of the covariance
    parameters: Longs  # those of the sensitivities
    out: Floats  # the `HEAD`, the covariance, then dx, df and dy with a column for each parameter
    relative_step: float  # of differences in the parameters
    hessian_error: float  # relative
    has_kinks: bool
    probe: Request  # for evaluating elsewhere, with an x, params and jacobian of its own
    above: Floats  # these three hold the Lagrangian, its gradient and the rows, or their changes
    below: Floats
    change: Floats
    curvature: Floats  # the magnitudes of the Hessian's diagonal
    is_held: Floats  # 1 for each entry of v that is fixed or on an active bound, otherwise 0
    needs_refinement: bool  # as a solve for irregular forces did; checking doubles the cost
    faults: int
    error: float  # the largest relative residual of a solve


@kernel(inline=True)
def irregular(j: int) -> float:
    """Between 0.5 and 1.5 in size, in no pattern that a symmetry of the problem could share."""
    value = math.sin(1.0 + 2.4 * j * (j + 1))
    return value + math.copysign(0.5, value)
