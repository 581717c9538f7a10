"""The optional pieces of the default method, by name.

All are always on for users. The tests turn each off in turn to show what it is for.
"""

import enum

from pdip_numba._native import kernel
from pdip_numba.ipm._state import Workspace


class Safeguard(enum.IntEnum):
    # Takes back a scale factor that suited the start but not the current point.
    RESCALING = 1 << 0
    # Leaves out a row's curvature while its multiplier has the sign of a limit that is not there.
    SIGNED_CURVATURE = 1 << 1
    # Mehrotra's rule: probes with mu = 0, multiplies the average d z by the cube of the ratio
    # reached, and corrects for the second-order term.
    PREDICTOR = 1 << 2
    # With 100 bounds or more, lengthens a blocked step by up to two of Gondzio's correctors.
    CENTRALITY = 1 << 3
    # After 6 iterations with no gain, holds mu until its barrier problem is solved.
    MONOTONE_FALLBACK = 1 << 4
    # Shrinks rho, and the least delta, while they are what limits progress.
    VANISHING_REGULARIZATION = 1 << 5
    # After a very short step, sets rho in proportion to the residual, which asks less of linearised
    # rows that cannot be met.
    RELAXATION = 1 << 6
    # After 3 backtracks, starts the next iteration with a larger delta.
    DAMPING = 1 << 7
    # Keeps sigma high enough that y'r cannot long reward a growing residual.
    LEAST_PENALTY = 1 << 8
    # Moves the slack of a row that is well inside its limit towards the row's value, as far as the
    # merit falls.
    SLACK_RESET = 1 << 9
    # When a step doubles the residual, solves again allowing for the rows' curvature (in
    # the restoration phase, after any refused step).
    CORRECTION = 1 << 10
    # Goes past a full step while the merit falls faster than a quadratic would.
    EXTENSION = 1 << 11
    # Trusts Newton's step where the predicted reduction is below the merit's round-off.
    ROUNDING_ALLOWANCE = 1 << 12
    # Minimises the violation alone, once Newton steps stop reducing it.
    RESTORATION = 1 << 13
    # At a stationary point that needs a delta, finds a downward direction by inverse iteration and
    # follows it.
    NEGATIVE_CURVATURE = 1 << 14
    # Makes the further attempts, with the monotone rule.
    RESTART = 1 << 15
    # When bounds cut a step short, raises mu in keeping with its predicted reduction, unless that
    # cost feasibility.
    UNBLOCKING = 1 << 16
    # While a delta is needed, moves the variables' sizes every 30 iterations towards those in which
    # the derivatives' columns are alike. Restoration and two restarts begin in such sizes.
    EQUILIBRATION = 1 << 17
    # While a problem behaves as a convex linear or quadratic program, moves to Mehrotra's start,
    # takes whole steps with no search, and watches y for a proof of infeasibility.
    QUADRATIC = 1 << 18


@kernel(inline=True)
def uses(ws: Workspace, safeguard: Safeguard) -> bool:
    return ws.settings.disabled & safeguard == 0
