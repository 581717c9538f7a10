"""Allocate the records that a fit's kernels work on."""

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.fitting.forms._model import FitModel
from pdip_numba.fitting.local._attempt import parts_of
from pdip_numba.fitting.local._covariance import Covariance
from pdip_numba.fitting.local._effects import Effects
from pdip_numba.fitting.local._run import Fit
from pdip_numba.ipm.trust_region._levenberg_marquardt import LevenbergMarquardt
from pdip_numba.ipm.trust_region._subproblem import Subproblem
from pdip_numba.ipm.trust_region._sums import Sums

_LARGEST_JACOBIAN = 100_000_000  # entries, for QR; the memory is touched only when that is needed


def new_sums(
    model: FitModel, box: tuple[Floats, Floats], data: Floats, rows: int, keeps_jacobian: bool
) -> Sums:
    """`data` holds y, sigma and the params. The Jacobian has room for the constraints' rows."""
    n, size = len(box[0]), model.size
    sums = Sums(
        x=np.zeros(n),
        gradient=np.zeros(n),
        lower=box[0],
        upper=box[1],
        y=data[:size],
        sigma=data[size : 2 * size],
        params=data[2 * size :],
        params_by_point=(len(data) - 2 * size) * model.has_params_by_point,
        is_counts=model.loss.is_poisson,
        stride=size + rows,
    )
    if keeps_jacobian and (entries := (size + rows) * (n + 1)) <= _LARGEST_JACOBIAN:
        sums.columns = np.empty(entries)
    return sums


def new_subproblem(n: int, entries: int, is_dense: bool) -> Subproblem:
    gradient, scaling, lower, upper, step, units, barrier, slopes = np.zeros((8, n))
    normal, hessian = np.zeros((2, entries))
    sub = Subproblem(
        gradient=gradient,
        normal=normal,
        hessian=hessian,
        scaling=scaling,
        lower=lower,
        upper=upper,
        state=np.zeros(n, np.int32),
        barrier=barrier,
        barrier_slopes=slopes,
        interior=np.zeros(5 * n),
        step=step,
        work=np.zeros(n + 1),
    )
    if is_dense:
        sub.factor, sub.jacobian = np.zeros((2, n * (n + 1)))
    else:
        sub.units = units
    return sub


def new_strategy(sums: Sums, subproblem: Subproblem, sizes: Floats | None) -> LevenbergMarquardt:
    start_sizes, full_step, last_step, spare = np.zeros((4, len(sums.x)))
    strategy = LevenbergMarquardt(
        sums=sums,
        subproblem=subproblem,
        start_sizes=start_sizes,
        full_step=full_step,
        last_step=last_step,
        spare=spare,
    )
    if sizes is not None:
        strategy.given_sizes = sizes
    return strategy


def new_fit(sums: Sums, results: Floats, rows: int, kind_of_covariance: str | None) -> Fit:
    """With all that it writes into `results`."""
    n = len(sums.x)
    output, notes, findings, matrix = parts_of(results, n, rows)
    covariance = Covariance(findings=findings, is_absolute=kind_of_covariance == "absolute")
    effects = Effects()
    if kind_of_covariance is not None:
        covariance.matrix, covariance.triangle = matrix, np.empty(n * (n + 1))
        covariance.scale, covariance.row, covariance.product = vectors = np.empty((3, n))
        effects.moved, effects.slopes, effects.squares = vectors  # which it needs earlier
    return Fit(sums=sums, covariance=covariance, effects=effects, output=output, notes=notes)
