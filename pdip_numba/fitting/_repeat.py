"""A `curve_fit` of a model that has been fitted before, in as few steps as it allows.

Such a fit takes a few microseconds, so the set-up is nearly all of its cost. Here the data go
straight into an idle fitter, and the one real call of the model is the check of the answer.
Whatever is out of the ordinary is left to the usual way, which also words errors and warnings.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.fitting._checking import costs_agree
from pdip_numba.fitting._single import Data, first_try
from pdip_numba.fitting.forms._choice import close_fitter, idle_fitter, known_trace
from pdip_numba.fitting.inputs._arguments import Keywords
from pdip_numba.fitting.inputs._curve import bare_model


def fit_again(
    f: Callable[..., Any],
    data: Data,
    start: Floats,
    box: tuple[Floats, Floats] | None,
    is_guessed: bool,
    keywords: Keywords,
) -> tuple[Floats, Floats] | None:
    """The parameters and their covariance, or None if this call must go the usual way."""
    (y, sigma, x), (goal, loss, differences, trace), n = data, keywords, len(start)
    if not (
        trace and loss.is_linear and sigma.ndim == 1 and differences[0] is differences[1] is None
    ):
        return None
    if box is not None and np.count_nonzero((start < box[0]) | (start > box[1])):
        return None
    traced = known_trace(bare_model(f, x, len(y)), n, len(y))
    if traced is None or (fitter := idle_fitter(traced, n, len(y), loss, goal)) is None:
        return None
    fitter.start[:], fitter.y[: len(y)], fitter.sigma[: len(y)] = start, y, sigma
    fitter.y[len(y) :] = math.nan  # which marks a point as missing
    fitter.lower[:], fitter.upper[:] = box or (-math.inf, math.inf)
    with np.errstate(all="ignore"):
        (attempt, *_), is_final = first_try(fitter, x, is_guessed, None, len(y))
        is_plain = is_final and attempt.is_sound and fitter.sums.points == len(y) > n
        values = f(x, *attempt.x) if is_plain else None
        if is_plain := getattr(values, "shape", None) == y.shape:
            residuals = (np.asarray(values) - y) / sigma
            is_plain = residuals.dtype == float and costs_agree(
                fitter, attempt.x, attempt.cost, 0.5 * residuals.dot(residuals), np.asarray(values)
            )
    close_fitter(fitter)
    covariance = attempt.covariance
    if not (is_plain and math.isfinite(np.add.reduce(covariance, None))):
        return None
    return attempt.x.copy(), covariance.copy()
