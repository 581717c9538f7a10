"""Sums from the values and the Jacobian as wholes: for any model, traced, given or differenced."""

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
    smaller,
)
from pdip_numba.callbacks._interface import Request
from pdip_numba.fitting._losses import Weighing
from pdip_numba.fitting._sums import Level, Sums, is_missing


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
    is_differenced: bool
    least_unit: float


@kernel(inline=True)
def _call(general: General, callback: Callback, out: Floats) -> int:
    general.request.out = out
    return call(callback.function, callback.context, general.request)


@kernel
def _load(general: General, sums: Sums) -> None:
    sums.points = 0
    for i in range(len(sums.y)):
        general.scale[i] = 0.0 if is_missing(sums, i) else 1.0 / sums.sigma[i]
        sums.points += not is_missing(sums, i)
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
    if general.loss.function == 0:
        weighing.cost = 0.5 * dot(weighing.residuals, weighing.residuals)
    else:
        weighing.for_covariance = sums.for_covariance
        outcome = call(general.loss.function, general.loss.context, weighing)
    sums.cost = weighing.cost
    return outcome


@kernel(vectorize=True)
def _add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for k in range(len(source)):
        target[k] += factor * source[k]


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
                _add_multiple(total[place:], factor, row[: a + 1])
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
    jacobian = general.jacobian
    if sums.is_rough:
        general.request.is_forward = not sums.wants_central
    outcome = _call(general, general.derivatives, jacobian.values)
    for i in range(len(general.scale)):
        scale = general.scale[i]
        for k in range(jacobian.start[i], jacobian.start[i + 1]):
            jacobian.values[k] = jacobian.values[k] * scale if scale != 0.0 else 0.0
    fill(sums.normal, 0.0)
    _add_products(jacobian, general.weighing.weight, sums.normal)
    return outcome


@kernel
def _find_slopes(general: General, sums: Sums) -> int:
    secant, units, slope = general.secant, general.request.units, general.weighing.slope
    if secant.has_history:
        _multiply_transposed(general.jacobian, slope, secant.change)
    for j in range(len(units)):  # of the differences' intervals: a start tells a variable's size
        if units[j] == 0.0:
            units[j] = smaller(general.least_unit, abs(sums.x[j])) if sums.x[j] != 0.0 else 1.0
    outcome, was_too_short = _find_jacobian(general, sums), False
    for j in range(len(units) if general.is_differenced else 0):
        if sums.normal[sums.diagonal[j]] == 0.0 and units[j] < 1.0:  # unless it only stood for 0
            units[j], was_too_short = 1.0, True
    if was_too_short and outcome == Outcome.OK:
        outcome = _find_jacobian(general, sums)
    if outcome != Outcome.OK:
        secant.has_history = False
        return outcome
    _multiply_transposed(general.jacobian, slope, sums.gradient)
    if secant.has_history:
        _update_secant(secant, sums)
    if len(secant.x) > 0:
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
            general.request.y[i] = general.weighing.slope[i] * general.scale[i]
        outcome = _call(general, general.hessian, general.hessian_values)
        for k in range(len(general.hessian_values)):
            sums.curvature[general.hessian_position[k]] = general.hessian_values[k]
    if general.loss.function != 0:
        _add_products(general.jacobian, general.weighing.bend, sums.curvature)
    return outcome


@kernel
def evaluate(general: General, sums: Sums) -> int:
    if sums.wanted == Level.NOTHING:
        _load(general, sums)
    while sums.known < sums.wanted:
        if sums.known == Level.NOTHING:
            outcome = _find_cost(general, sums)
        elif sums.known == Level.COST:
            outcome = _find_slopes(general, sums)
        else:
            outcome = _find_curvature(general, sums)
        if outcome != Outcome.OK:
            return outcome
        sums.known += 1
    return Outcome.OK
