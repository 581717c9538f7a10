"""Sums from the values and the Jacobian as wholes: for any model, traced, given or differenced."""

import math

from pdip_numba._native import (
    Callback,
    Floats,
    Indices,
    Outcome,
    Record,
    call,
    copy,
    dot,
    fill,
    kernel,
    larger,
    smaller,
)
from pdip_numba.callbacks._interface import Function, Request
from pdip_numba.fitting.forms._losses import Weighing
from pdip_numba.ipm.trust_region._sums import Level, Sums, is_missing
from pdip_numba.ipm.trust_region._triangular import add_multiple

_NOISE_MARGIN = 10.0  # noise is measured in a few values only


class Jacobian(Record):
    """That of the residuals, by rows. With it are its pattern by columns, and that of J'J."""

    values: Floats
    start: Indices
    column: Indices
    by_column_start: Indices  # these three are empty if the Jacobian is full
    by_column_entry: Indices
    by_column_row: Indices
    normal_start: Indices
    normal_column: Indices
    row_of_normal: Floats


class Secant(Record):
    """For the estimate of the curvature. Empty if there is none."""

    x: Floats  # where the Jacobian was last evaluated
    gradient: Floats
    change: Floats
    product: Floats
    estimate: Floats
    has_history: bool


class General(Record):
    request: Request
    values: Callback
    derivatives: Callback
    hessian: Callback  # of a weighted sum of the values; its function may be 0
    hessian_position: Indices
    hessian_values: Floats
    jacobian: Jacobian
    secant: Secant
    loss: Callback
    weighing: Weighing
    scale: Floats  # 1 / sigma, and 0 for a missing point
    ones: Floats
    starts_forward: bool  # differences do, and may go over to central ones
    forward_error: float  # these two are relative, and 0 unless the Jacobian is differenced
    central_error: float
    least_unit: float
    noise: float  # for which the intervals were chosen


@kernel(inline=True)
def _call(general: General, callback: Callback, out: Floats) -> int:
    general.request.out = out
    return call(callback.function, callback.context, general.request)


@kernel(inline=True)
def _has_loss(general: General, sums: Sums) -> bool:
    return general.loss.function != 0 and not sums.is_probing


@kernel(inline=True)
def _slopes(general: General, sums: Sums) -> Floats:
    """The cost's derivative by each residual."""
    return general.weighing.slope if _has_loss(general, sums) else general.weighing.residuals


@kernel(inline=True)
def _weights(general: General, sums: Sums) -> Floats:
    return general.weighing.weight if _has_loss(general, sums) else general.ones


@kernel
def _load(general: General, sums: Sums) -> None:
    sums.points, sums.data_square, sums.is_forward = 0, 0.0, general.starts_forward
    for i in range(len(sums.y)):
        general.scale[i] = 0.0 if is_missing(sums, i) else 1.0 / sums.sigma[i]
        if not is_missing(sums, i):
            sums.points += 1
            sums.data_square += (sums.y[i] * general.scale[i]) ** 2
    general.noise = -1.0  # so that the differences are set up anew
    general.secant.has_history = False
    fill(general.secant.estimate, 0.0)
    fill(general.request.units, 0.0)


@kernel
def _find_cost(general: General, sums: Sums) -> int:
    weighing, values = general.weighing, general.request.values[1:]
    outcome = _call(general, general.values, values)
    if outcome != Outcome.OK:
        return outcome
    for i in range(len(values)):
        scale = general.scale[i]
        weighing.residuals[i] = (values[i] - sums.y[i]) * scale if scale != 0.0 else 0.0
    if not _has_loss(general, sums):
        weighing.cost = 0.5 * dot(weighing.residuals, weighing.residuals)
    else:
        weighing.y, weighing.for_covariance = sums.y, sums.for_covariance
        outcome = call(general.loss.function, general.loss.context, weighing)
    sums.cost = weighing.cost
    return outcome


@kernel
def _add_dense_products(jacobian: Jacobian, weights: Floats, total: Floats) -> None:
    n = len(jacobian.row_of_normal)
    for i in range(len(weights)):
        row, place = jacobian.values[i * n :], 0
        for a in range(n):
            factor = weights[i] * row[a]
            if a < 8:  # too short for vector instructions to pay
                for b in range(a + 1):
                    total[place + b] += factor * row[b]
            elif factor != 0.0:
                add_multiple(total[place:], factor, row[: a + 1])
            place += a + 1


@kernel
def _add_products(jacobian: Jacobian, weights: Floats, total: Floats) -> None:
    """Add ``J' diag(weights) J``."""
    if len(jacobian.by_column_start) == 0:
        _add_dense_products(jacobian, weights, total)
        return
    work = jacobian.row_of_normal
    for j in range(len(work)):
        for position in range(jacobian.by_column_start[j], jacobian.by_column_start[j + 1]):
            entry, i = jacobian.by_column_entry[position], jacobian.by_column_row[position]
            factor = weights[i] * jacobian.values[entry]
            for k in range(jacobian.start[i], entry + 1):
                work[jacobian.column[k]] += factor * jacobian.values[k]
        for k in range(jacobian.normal_start[j], jacobian.normal_start[j + 1]):
            total[k] += work[jacobian.normal_column[k]]
            work[jacobian.normal_column[k]] = 0.0


@kernel
def _multiply_transposed(jacobian: Jacobian, vector: Floats, out: Floats) -> None:
    fill(out, 0.0)
    for i in range(len(vector)):
        for k in range(jacobian.start[i], jacobian.start[i + 1]):
            out[jacobian.column[k]] += vector[i] * jacobian.values[k]


@kernel
def _update_secant(secant: Secant, sums: Sums) -> None:
    """Dennis, Gay and Welsch's update of the curvature, "An adaptive nonlinear least-squares
    algorithm", 1981. On entry `change` is the old Jacobian's transpose times the new slopes.
    """
    step, rise, wanted, product = secant.x, secant.gradient, secant.change, secant.product
    estimate, n = secant.estimate, len(step)
    for j in range(n):
        step[j], rise[j] = sums.x[j] - step[j], sums.gradient[j] - rise[j]
        wanted[j] = sums.gradient[j] - wanted[j]
    along = dot(rise, step)
    if not along > 0.0:
        return
    fill(product, 0.0)
    for i in range(n):
        for j in range(i + 1):
            entry = estimate[i * (i + 1) // 2 + j]
            product[i] += entry * step[j]
            product[j] += entry * step[i] if j != i else 0.0
    shrink = smaller(1.0, abs(dot(wanted, step) / dot(product, step)))  # as the residuals fall
    for j in range(n):
        wanted[j] = (wanted[j] - shrink * product[j]) / along
    excess = dot(wanted, step) / along
    for i in range(n):
        for j in range(i + 1):
            k = i * (i + 1) // 2 + j
            added = wanted[i] * rise[j] + rise[i] * wanted[j] - excess * rise[i] * rise[j]
            estimate[k] = shrink * estimate[k] + added


@kernel
def _find_jacobian(general: General, sums: Sums) -> int:
    jacobian, calls = general.jacobian, general.request.calls
    calls[Function.CONSTRAINTS] = 0
    outcome = _call(general, general.derivatives, jacobian.values)
    sums.difference_calls += calls[Function.CONSTRAINTS]
    for i in range(len(general.scale)):
        scale = general.scale[i]
        for k in range(jacobian.start[i], jacobian.start[i + 1]):
            jacobian.values[k] = jacobian.values[k] * scale if scale != 0.0 else 0.0
    fill(sums.normal, 0.0)
    _add_products(jacobian, _weights(general, sums), sums.normal)
    return outcome


@kernel
def _set_precision(general: General, sums: Sums) -> None:
    """Tell the differences what the method has found out. A change outdates the secant too."""
    request = general.request
    is_forward = sums.is_forward if general.starts_forward else request.is_forward
    if is_forward != request.is_forward or sums.noise != general.noise:
        request.is_forward, request.history, general.noise = is_forward, 0, sums.noise
        sums.difference_error = general.forward_error if is_forward else general.central_error
        for i in range(len(general.scale)):
            scale = abs(general.scale[i])
            request.noise[1 + i] = _NOISE_MARGIN * sums.noise / scale if scale != 0.0 else 0.0
        general.secant.has_history = False
        fill(general.secant.estimate, 0.0)


@kernel
def _difference(general: General, sums: Sums) -> int:
    """An interval is relative to the variable, or near 0 to its unit.

    The start tells the first unit. After that it is kept near the move that would change the
    values by their own size, so that the Jacobian at a solution does not depend on the start.
    """
    units, was_too_short = general.request.units, False
    _set_precision(general, sums)
    for j in range(len(units)):
        if units[j] == 0.0:
            units[j] = smaller(general.least_unit, abs(sums.x[j])) if sums.x[j] != 0.0 else 1.0
    outcome = _find_jacobian(general, sums)
    for j in range(len(units)):
        square, is_free = sums.normal[sums.diagonal[j]], sums.lower[j] < sums.upper[j]
        if square == 0.0 and units[j] < 1.0 and is_free:  # the start only stood for 0
            units[j], was_too_short = 1.0, True
        elif 0.0 < square < math.inf and sums.data_square > 0.0 and not sums.is_probing:
            reach = math.sqrt(sums.data_square / square)
            units[j] = smaller(larger(units[j], smaller(1e-3 * reach, 1.0)), reach)
    if was_too_short and outcome == Outcome.OK:
        outcome = _find_jacobian(general, sums)
    general.request.history += not general.request.is_forward
    return outcome


@kernel
def _find_slopes(general: General, sums: Sums) -> int:
    secant, slope = general.secant, _slopes(general, sums)
    secant.has_history &= not sums.is_probing
    if secant.has_history:
        _multiply_transposed(general.jacobian, slope, secant.change)
    is_differenced = general.central_error > 0.0
    outcome = _difference(general, sums) if is_differenced else _find_jacobian(general, sums)
    if outcome != Outcome.OK:
        secant.has_history = False
        return outcome
    _multiply_transposed(general.jacobian, slope, sums.gradient)
    if secant.has_history:
        _update_secant(secant, sums)
    if len(secant.x) > 0 and not sums.is_probing:
        copy(sums.x, secant.x)
        copy(sums.gradient, secant.gradient)
        secant.has_history = True
    return outcome


@kernel
def _find_curvature(general: General, sums: Sums) -> int:
    outcome = Outcome.OK.value
    fill(sums.curvature, 0.0)
    copy(general.secant.estimate, sums.curvature)
    if general.hessian.function != 0:
        for i in range(len(general.scale)):
            general.request.y[i] = _slopes(general, sums)[i] * general.scale[i]
        outcome = _call(general, general.hessian, general.hessian_values)
        for k in range(len(general.hessian_values)):
            sums.curvature[general.hessian_position[k]] = general.hessian_values[k]
    if _has_loss(general, sums):
        _add_products(general.jacobian, general.weighing.bend, sums.curvature)
    return outcome


@kernel(rare=True)
def _write_columns(general: General, sums: Sums) -> None:
    jacobian, columns, stride = general.jacobian, sums.columns, sums.stride
    slopes, weights = _slopes(general, sums), _weights(general, sums)
    fill(columns, 0.0)
    for i in range(len(general.scale)):
        root = math.sqrt(weights[i])
        if general.scale[i] != 0.0 and root > 0.0:
            columns[len(sums.x) * stride + i] = slopes[i] / root
            for k in range(jacobian.start[i], jacobian.start[i + 1]):
                columns[jacobian.column[k] * stride + i] = root * jacobian.values[k]


@kernel
def evaluate(general: General, sums: Sums) -> int:
    if sums.wanted == Level.NOTHING:
        _load(general, sums)
    level = Level.SLOPES.value if sums.wanted == Level.COLUMNS else sums.wanted
    while sums.known < level:
        if sums.known == Level.NOTHING:
            outcome = _find_cost(general, sums)
        elif sums.known == Level.COST:
            outcome = _find_slopes(general, sums)
        else:
            outcome = _find_curvature(general, sums)
        if outcome != Outcome.OK:
            return outcome
        sums.known += 1
    if sums.wanted == Level.COLUMNS:
        _write_columns(general, sums)
    return Outcome.OK
