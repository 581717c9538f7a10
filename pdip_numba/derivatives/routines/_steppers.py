"""One attempt at a step by each method. Each fills `new_state`, and returns its error norm."""

import math

from pdip_numba._native import Floats, allocate, fill, is_finite, kernel, max_norm, new_floats
from pdip_numba._native.packs import PACK
from pdip_numba.derivatives.routines._band import (
    Band,
    add_entry,
    factor,
    new_band,
    set_to_identity,
    solve,
)
from pdip_numba.derivatives.routines._dense import polynomial_at
from pdip_numba.derivatives.routines._jets import add_scaled, copy_packs, evaluate_values, row_of
from pdip_numba.derivatives.routines._methods import RADAU_STAGES
from pdip_numba.derivatives.routines._state import (
    Progress,
    Stiff,
    combine,
    error_norm,
    evaluate_stage,
    set_error_weights,
    slope_at,
)

LAST_STAGE = 12  # of the explicit method: the slope at the end, which starts the next step
_NEWTON_STEPS, _NEWTON_TOLERANCE = 12, 0.01


@kernel
def _finish_step(progress: Progress) -> None:
    end = progress.method.end
    combine(end, 0, progress.step, progress.slopes, progress.state, progress.new_state)
    set_error_weights(progress)


@kernel
def _estimate(progress: Progress, row: int) -> float:
    end = progress.method.end
    combine(end, row, progress.step, progress.slopes, progress.zero, progress.spare)
    return error_norm(progress, progress.spare)


@kernel
def gauss_step(progress: Progress) -> float:
    """The error is taken to be the size of the last two terms of the integrand's series."""
    nodes = progress.method.nodes
    for stage in range(len(nodes)):
        slope_at(progress, nodes[stage], progress.slopes[stage * progress.jets.size :])
    _finish_step(progress)
    return _estimate(progress, 1) + _estimate(progress, 2)


@kernel
def explicit_step(progress: Progress) -> float:
    jets, slopes, size = progress.jets, progress.slopes, progress.jets.size
    for stage in range(1 if progress.has_first_slope else 0, LAST_STAGE):
        evaluate_stage(progress, stage, slopes[stage * size :])
    progress.has_first_slope = True
    _finish_step(progress)
    fifth, third = _estimate(progress, 1), _estimate(progress, 2)
    error = fifth * fifth / math.sqrt(fifth * fifth + 0.01 * third * third + 1e-300)
    if not error <= 1.0:
        return error
    # The last two stages are at one time, so their difference shows how fast the slope changes.
    apart = change = 0.0
    for i in range(jets.inner.states):
        apart += ((progress.new_state[i] - jets.point[i]) * progress.weights[i]) ** 2
    copy_packs(progress.new_state, jets.point)
    last, before = slopes[LAST_STAGE * size :], slopes[(LAST_STAGE - 1) * size :]
    slope_at(progress, 1.0, last)
    for i in range(jets.inner.states):
        change += ((last[i] - before[i]) * progress.weights[i]) ** 2
    progress.fastest_rate = math.sqrt(change / apart) if apart > 0.0 else 0.0
    return error if is_finite(max_norm(last[: jets.inner.states])) else math.nan


@kernel
def prepare_implicit(progress: Progress) -> None:
    jets, half_width = progress.jets, progress.task.half_width
    arena, n = jets.arena, jets.inner.states
    progress.stiff = stiff = allocate(arena, Stiff)
    stiff.real = new_band(arena, n, half_width)
    stiff.first_pair = new_band(arena, 2 * n, 2 * half_width + 1)
    stiff.second_pair = new_band(arena, 2 * n, 2 * half_width + 1)
    stiff.residuals = new_floats(arena, RADAU_STAGES * jets.size)
    stiff.transformed = new_floats(arena, RADAU_STAGES * jets.size)
    stiff.sides = new_floats(arena, 2 * n * (jets.width + PACK))


@kernel
def _factor(progress: Progress, band: Band, real: float, imaginary: float) -> bool:
    """``I - step * eigenvalue * J``. A complex one is a real matrix, with two rows for a state."""
    jets, place, first = progress.jets, progress.task.place, progress.jets.inner.body.first
    set_to_identity(band, 1.0)
    for state in range(jets.inner.states):
        for k in range(first.start[state], first.start[state + 1]):
            entry = -progress.step * first.factor[k] * jets.slots[first.slot[k]]
            if first.column[k] >= jets.inner.states or not is_finite(entry):
                continue
            i, j = place[state], place[first.column[k]]
            if imaginary == 0.0:
                add_entry(band, i, j, real * entry)
            else:
                add_entry(band, 2 * i, 2 * j, real * entry)
                add_entry(band, 2 * i, 2 * j + 1, imaginary * entry)
                add_entry(band, 2 * i + 1, 2 * j, -imaginary * entry)
                add_entry(band, 2 * i + 1, 2 * j + 1, real * entry)
    return factor(band)


@kernel
def _solve(progress: Progress, band: Band, vectors: Floats) -> None:
    """In place, for one vector of jets, or for the two parts of a complex one."""
    jets, sides, place = progress.jets, progress.stiff.sides, progress.task.place
    n, width = jets.inner.states, jets.width + PACK
    parts = band.order // n
    for part in range(parts):
        vector = vectors[part * jets.size :]
        for i in range(n):
            side = sides[(parts * place[i] + part) * width :]
            copy_packs(row_of(jets, vector, n, i), side)
            side[jets.width] = vector[i]
    solve(band, sides, width)
    for part in range(parts):
        vector = vectors[part * jets.size :]
        for i in range(n):
            side = sides[(parts * place[i] + part) * width :]
            copy_packs(side[: jets.width], row_of(jets, vector, n, i))
            vector[i] = side[jets.width]


@kernel
def _guess_slopes(progress: Progress) -> None:
    """Continue the last step's polynomial, if there is one."""
    size = progress.jets.size
    fill(progress.slopes[: RADAU_STAGES * size], 0.0)
    for stage in range(RADAU_STAGES if progress.last_step != 0.0 else 0):
        share = 1.0 + progress.method.nodes[stage] * progress.step / progress.last_step
        polynomial_at(progress, share, 1, progress.spare)
        add_scaled(1.0 / progress.last_step, progress.spare, progress.slopes[stage * size :])


@kernel
def _newton_step(progress: Progress) -> float:
    """Correct the stages' slopes, and return about how far that moves their states."""
    method, stiff, size = progress.method, progress.stiff, progress.jets.size
    residuals, transformed, zero = stiff.residuals, stiff.transformed, progress.zero
    for stage in range(RADAU_STAGES):
        evaluate_stage(progress, stage, residuals[stage * size :])
    add_scaled(-1.0, progress.slopes[: RADAU_STAGES * size], residuals)
    for row in range(RADAU_STAGES):
        combine(method.inverse_eigenvectors, row, 1.0, residuals, zero, transformed[row * size :])
    _solve(progress, stiff.real, transformed)
    _solve(progress, stiff.first_pair, transformed[size:])
    _solve(progress, stiff.second_pair, transformed[3 * size :])
    for row in range(RADAU_STAGES):
        combine(method.eigenvectors, row, 1.0, transformed, zero, residuals[row * size :])
    add_scaled(1.0, residuals, progress.slopes)
    _finish_step(progress)
    total = 0.0
    for stage in range(RADAU_STAGES):
        total += error_norm(progress, residuals[stage * size :])
    return total * abs(progress.step) / RADAU_STAGES


@kernel
def implicit_step(progress: Progress) -> float:
    """Radau IIA by simplified Newton steps. NaN if they do not converge.

    The error comes from the polynomial's defect between two nodes, so it covers the dense output.
    """
    jets, stiff, method = progress.jets, progress.stiff, progress.method
    copy_packs(progress.state, jets.point)
    evaluate_values(jets, jets.inner.body, 1, progress.time, progress.spare)
    values = method.eigenvalues
    if not (
        _factor(progress, stiff.real, values[0], 0.0)
        and _factor(progress, stiff.first_pair, values[1], values[2])
        and _factor(progress, stiff.second_pair, values[3], values[4])
    ):
        return math.nan
    _guess_slopes(progress)
    before = math.inf
    for count in range(_NEWTON_STEPS):
        moved = _newton_step(progress)
        rate, before = moved / before, moved
        left = moved * rate / (1.0 - rate) if count > 0 and rate < 0.5 else moved
        if left <= _NEWTON_TOLERANCE:
            defect = progress.spare
            evaluate_stage(progress, RADAU_STAGES, defect)
            combine(method.end, 1, -1.0, progress.slopes, defect, defect)
            _solve(progress, stiff.real, defect)
            return abs(progress.step) * values[0] * error_norm(progress, defect)
        if not (rate < 1.0 or (count == 1 and is_finite(moved))):  # sensitivities lag by a step
            break
    return math.nan
