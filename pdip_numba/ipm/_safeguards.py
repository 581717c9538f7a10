"""The optional pieces of the default method, by name.

All are always on for users. The tests turn each off in turn to show what it is for.
"""

import enum

from pdip_numba._native import kernel
from pdip_numba.ipm._state import Workspace


class Safeguard(enum.IntEnum):
    RESCALING = 1 << 0
    STARTING_MULTIPLIERS = 1 << 1
    SIGNED_CURVATURE = 1 << 2
    PREDICTOR = 1 << 3
    CENTRALITY = 1 << 4
    MONOTONE_FALLBACK = 1 << 5
    VANISHING_REGULARIZATION = 1 << 6
    RELAXATION = 1 << 7
    DAMPING = 1 << 8
    LEAST_PENALTY = 1 << 9
    SLACK_RESET = 1 << 10
    CORRECTION = 1 << 11
    EXTENSION = 1 << 12
    ROUNDING_ALLOWANCE = 1 << 13
    PENALTY_PHASE = 1 << 14
    NEGATIVE_CURVATURE = 1 << 15
    RESTART = 1 << 16
    UNBLOCKING = 1 << 17
    EQUILIBRATION = 1 << 18
    PROGRAM = 1 << 19


@kernel(inline=True)
def uses(ws: Workspace, safeguard: Safeguard) -> bool:
    return ws.settings.disabled & safeguard == 0
