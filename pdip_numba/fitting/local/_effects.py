"""Find the parameters that have no effect on a fit, as a decay rate has once it is huge.

Such a one's derivative is tiny, but so is a harmless one's beside a value of 0. So a doubtful
parameter is moved by as much as should show, and the cost is compared with the prediction.
"""

import math

from pdip_numba._native import Floats, Outcome, Record, copy, kernel, larger, smaller
from pdip_numba.ipm.trust_region._sums import (
    EPSILON,
    Level,
    Sums,
    effect_of,
    evaluate_at,
    residual_norm,
    size_of_terms,
    variance,
)

_VISIBLE = 0.1  # of the residuals' standard deviation
_ABOVE_ROUNDING = 1e-12  # of the terms of the values
_FLAT, _STEEP = 0.05, 100.0  # times the predicted change


class Effects(Record):
    moved: Floats
    slopes: Floats  # of the plain sum of squares, at the solution
    squares: Floats  # the diagonal of J'J there
    cost: float
    outcome: int


@kernel
def _visible_change(sums: Sums) -> float:
    """The square of a change of the residuals that stands out from rounding and noise."""
    deviations = _VISIBLE**2 * variance(sums, sums.cost)
    terms = size_of_terms(sums)
    noise = larger(1e3 * sums.noise, 10.0 * EPSILON * terms) * residual_norm(sums.cost)
    return larger(larger(deviations, noise), (_ABOVE_ROUNDING * terms) ** 2)


@kernel
def _change_ratio(effects: Effects, sums: Sums, x: Floats, j: int, length: float) -> float:
    """The change of the cost over a move, beside the predicted one. Outwards, if there is room."""
    above, below = sums.upper[j] - x[j], x[j] - sums.lower[j]
    is_upwards = x[j] >= 0.0 if smaller(above, below) >= length else above > below
    move = smaller(length, 0.9 * above) if is_upwards else -smaller(length, 0.9 * below)
    copy(x, effects.moved)
    effects.moved[j] += move
    effects.outcome = effects.outcome or evaluate_at(sums, effects.moved, Level.COST)
    change, quadratic = abs(sums.cost - effects.cost), 0.5 * effects.squares[j] * move * move
    if not change > 1e-14 * effects.cost:
        return 0.0
    return change / (quadratic if change < quadratic else quadratic + abs(effects.slopes[j] * move))


@kernel(rare=True)
def _probe(effects: Effects, sums: Sums, x: Floats, is_idle: Floats, has_loss: bool) -> None:
    """Clear the flags of those that do have an effect."""
    if has_loss:
        sums.is_probing, sums.known = True, Level.NOTHING
    effects.outcome = evaluate_at(sums, x, Level.SLOPES)
    effects.cost, visible, sums.is_probing = sums.cost, _visible_change(sums), True
    for j in range(len(x)):
        effects.slopes[j], effects.squares[j] = sums.gradient[j], sums.normal[sums.diagonal[j]]
    for j in range(len(x)):
        if is_idle[j] and effects.squares[j] > 0.0:
            length = math.sqrt(larger(visible, 1e-200)) / math.sqrt(effects.squares[j])
            ratio = _change_ratio(effects, sums, x, j, length)
            if 0.0 < ratio < _FLAT:  # or else the slope and the curvature cancel there by chance
                ratio = _change_ratio(effects, sums, x, j, 3.0 * length)
            is_idle[j] = not _FLAT <= ratio <= _STEEP
    sums.is_probing, sums.known = False, Level.NOTHING


@kernel
def find_idle_parameters(
    effects: Effects, sums: Sums, x: Floats, is_idle: Floats, has_loss: bool
) -> int:
    """Set a flag for each. The sums must know their slopes at x. Returns an `Outcome`."""
    visible, is_in_doubt, effects.outcome = _visible_change(sums), False, Outcome.OK
    for j in range(len(x)):
        is_idle[j] = sums.lower[j] < sums.upper[j] and effect_of(sums, j) <= visible
        is_in_doubt |= is_idle[j] != 0.0 and sums.normal[sums.diagonal[j]] > 0.0
    if is_in_doubt:
        _probe(effects, sums, x, is_idle, has_loss)
    return effects.outcome
