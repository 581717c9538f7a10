"""Evaluate the user's own function at a fit's result, and compare its trace with that."""

import math
from typing import NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats
from pdip_numba.derivatives._plan._agreement import are_close
from pdip_numba.fitting.local._attempt import Attempt
from pdip_numba.fitting.local._fitter import Fitter
from pdip_numba.ipm.trust_region._sums import load_data


class RealValues(NamedTuple):
    values: Floats
    residuals: Floats  # 0 for a missing point
    cost: float
    slopes: Floats  # of the cost, by each residual
    weights: Floats | None  # for a covariance, unless they are all 1


def real_values(fitter: Fitter, x: Floats) -> RealValues:
    """For the data that the fitter holds."""
    model = fitter.model
    values = as_floats(model.function(*fitter.arguments(x)), model.name).ravel()
    residuals = (values - fitter.y) / fitter.sigma
    if fitter.sums.points < len(residuals):
        residuals[fitter.missing()] = 0.0
    return RealValues(values, residuals, *model.loss.weigh(residuals, fitter.y))


def trace_holds(fitter: Fitter, attempt: Attempt, real: RealValues) -> bool:
    return costs_agree(fitter, attempt.x, attempt.cost, real.cost, real.values)


def costs_agree(fitter: Fitter, x: Floats, traced: float, real: float, values: Floats) -> bool:
    """A fit that had no finite cost is no success, so there both may lack one.

    The real `values` settle it where the model integrates or iterates only to a tolerance.
    """
    if not math.isfinite(traced):
        return not math.isfinite(real)
    real_norm, traced_norm = math.sqrt(abs(real)), math.sqrt(abs(traced))
    if abs(real_norm - traced_norm) <= 1e-12 * traced_norm:
        return True
    if are_close(real_norm, traced_norm, math.sqrt(fitter.sums.data_square)):
        return True
    if (trace := fitter.form.traced) is not None and trace.structure.is_inexact:
        return trace.holds("constraints", np.concatenate(fitter.arguments(x)), values)
    load_data(fitter.sums)
    effects = abs(fitter.evaluator.jacobian(x)) @ abs(x)  # the values may be what is left of these
    return are_close(real_norm, traced_norm, np.sqrt(np.nansum(effects * effects)))
