"""Find which bounds the subproblem's solution lies on.

Block principal pivoting takes a factorisation or two, as it starts from the last answer. Where it
cycles, as it does on ill-conditioned problems, a primal-dual interior-point method takes over.
"""

import math

from pdip_numba._native import copy, fill, kernel, larger, smaller
from pdip_numba.ipm.trust_region._subproblem import (
    AT_LOWER,
    AT_UPPER,
    FIXED,
    FREE,
    Subproblem,
    damping,
    find_slopes_at_step,
    predicted_reduction,
    solve_on_face,
)

_PATIENCE = 3  # exchanges that leave no fewer variables in the wrong state
_MOST_INTERIOR_STEPS = 80
_FRACTION_TO_BOUNDARY = 0.995
_GAP = 1e-9  # of the predicted reduction


@kernel
def _due_state(sub: Subproblem, j: int, shift: float) -> int:
    """Held if the step leaves the box, and free if the slope in `work` points inwards."""
    state, step = sub.state[j], sub.step[j]
    if state == FREE:
        return AT_LOWER if step < sub.lower[j] else AT_UPPER if step > sub.upper[j] else FREE
    slope = sub.work[j] + damping(sub, j, shift) * step
    is_released = (state == AT_LOWER and slope < 0.0) or (state == AT_UPPER and slope > 0.0)
    return FREE if is_released else state


@kernel(rare=True)
def _pivot(sub: Subproblem, shift: float) -> bool:
    """From a solution on some face. False if that gets nowhere."""
    fewest, patience = len(sub.step) + 1, _PATIENCE
    while True:
        find_slopes_at_step(sub)
        wrong = 0
        for j in range(len(sub.step)):
            state = _due_state(sub, j, shift)
            wrong, sub.state[j] = wrong + (state != sub.state[j]), state
        if wrong == 0:
            return True
        patience, fewest = _PATIENCE if wrong < fewest else patience - 1, smaller(fewest, wrong)
        if patience < 0 or not solve_on_face(sub, shift):
            return False


@kernel(inline=True)
def _distance(sub: Subproblem, k: int) -> float:
    """Of the interior point from bound k: the lower ones come first. Infinite if there is none."""
    n, p = len(sub.step), sub.interior
    if sub.state[k % n] == FIXED:
        return math.inf
    return p[k] - sub.lower[k] if k < n else sub.upper[k - n] - p[k - n]


@kernel
def _start_interior(sub: Subproblem) -> float:
    """Near 0, on the central path. Returns the barrier parameter."""
    n, mu = len(sub.step), sub.cost / len(sub.step)
    fill(sub.interior, 0.0)
    for j in range(n):
        if sub.state[j] != FIXED:
            sub.state[j] = FREE
            room = 0.25 * (sub.upper[j] - sub.lower[j])
            margin = smaller(math.sqrt(mu / sub.normal[sub.diagonal[j]]), room)
            sub.interior[j] = smaller(larger(0.0, sub.lower[j] + margin), sub.upper[j] - margin)
    for k in range(2 * n):
        sub.interior[n + k] = mu / _distance(sub, k)
    return mu


@kernel
def _step_interior(sub: Subproblem, shift: float, mu: float) -> float:
    """One Newton step towards ``d z = mu``. Returns its length, or 0 if there is none."""
    n, length = len(sub.step), 1.0
    p, z, change = sub.interior[:n], sub.interior[n : 3 * n], sub.interior[3 * n :]
    for j in range(n):
        below, above = _distance(sub, j), _distance(sub, n + j)
        sub.barrier[j] = z[j] / below + z[n + j] / above
        sub.barrier_slopes[j] = mu / above - mu / below - sub.barrier[j] * p[j]
    sub.has_barrier = True
    is_solved, sub.has_barrier = solve_on_face(sub, shift), False
    if not is_solved:
        return 0.0
    for k in range(2 * n):
        d, move = _distance(sub, k), (sub.step[k % n] - p[k % n]) * (1.0 if k < n else -1.0)
        change[k] = (mu - z[k] * move) / d - z[k]
        if move < 0.0:
            length = smaller(length, -_FRACTION_TO_BOUNDARY * d / move)
        if change[k] < 0.0:
            length = smaller(length, -_FRACTION_TO_BOUNDARY * z[k] / change[k])
    for k in range(2 * n):
        z[k] += length * change[k]
    for j in range(n):
        p[j] += length * (sub.step[j] - p[j])
    return length


@kernel(rare=True)
def _solve_from_inside(sub: Subproblem, shift: float) -> bool:
    """Sets the step, which is feasible in any case, and the states. False if it is not optimal."""
    n, mu, is_optimal = len(sub.step), _start_interior(sub), False
    z = sub.interior[n:]
    for _ in range(_MOST_INTERIOR_STEPS):
        length, gap, count = _step_interior(sub, shift, mu), 0.0, 0
        copy(sub.interior[:n], sub.step)
        for k in range(2 * n):
            if z[k] > 0.0:
                gap, count = gap + z[k] * _distance(sub, k), count + 1
        is_optimal = gap <= _GAP * abs(predicted_reduction(sub)) + 1e-16 * sub.cost
        if is_optimal or not length > 0.0:
            break
        mu = (0.05 if length > 0.7 else 0.3) * gap / count
    for k in range(2 * n):
        if z[k] > _distance(sub, k) * sub.normal[sub.diagonal[k % n]]:
            sub.state[k % n] = AT_LOWER if k < n else AT_UPPER
    return is_optimal


@kernel
def solve(sub: Subproblem, shift: float) -> bool:
    """Set the step. False if the matrix is not positive definite."""
    sub.is_solved = True
    if not solve_on_face(sub, shift):
        return False
    if not sub.has_box or _pivot(sub, shift):
        return True
    is_optimal = _solve_from_inside(sub, shift)
    if not (solve_on_face(sub, shift) and _pivot(sub, shift)):  # which would be exact
        copy(sub.interior[: len(sub.step)], sub.step)
        sub.is_solved = is_optimal
    return True
