"""The coefficients of the three Runge-Kutta methods, each with a polynomial for dense output."""

import functools
import importlib
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from pdip_numba._native import Floats, Indices, Record

RADAU_STAGES, _GAUSS_STAGES = 5, 16
_DEFECT_AT = 0.43  # in the widest gap between Radau's nodes


class Weights(Record):
    """Sparse rows, each of which combines the stages' slopes."""

    start: Indices
    stage: Indices
    value: Floats


class Method(Record):
    nodes: Floats  # where in the step each stage is
    stages: Weights  # a row for each stage's state
    end: Weights  # the state at the end of the step, and then what the error is estimated from
    dense: Weights  # a row for each power of ``2 * share of the step - 1``
    # Radau's alone. With `stages` as the matrix A, these are T and its inverse in A = T D / T.
    eigenvectors: Weights
    inverse_eigenvectors: Weights
    eigenvalues: Floats  # D: the real one, then both parts of one of each conjugate pair


def _weights(matrix: Any) -> Weights:
    matrix = np.asarray(matrix)
    row, stage = np.nonzero(matrix)
    start = np.searchsorted(row, np.arange(len(matrix) + 1)).astype(np.int32)
    return Weights(start=start, stage=stage.astype(np.int32), value=matrix[row, stage])


@functools.cache
def dormand_prince() -> Method:
    """The explicit method of order 8, from SciPy's table. The last three stages are for output."""
    table = importlib.import_module("scipy.integrate").DOP853
    stages = np.zeros((16, 16))
    stages[:12, :12], stages[12, :12], stages[13:] = table.A, table.B, table.A_EXTRA
    end = np.zeros((3, 16))
    end[0], end[1, :13], end[2, :13] = stages[12], table.E5, table.E3
    first, last = np.eye(16)[[0, 12]]
    # Its interpolant is s (F0 + (1 - s) (F1 + s (F2 + ...))), for the share s of the step.
    terms = [end[0], first - end[0], 2 * end[0] - first - last, *table.D]
    dense, factor = np.zeros((8, 16)), np.ones(1)
    for k, term in enumerate(terms):
        factor = np.convolve(factor, [0.5, -0.5 if k % 2 else 0.5])
        dense[: len(factor)] += np.outer(factor, term)
    nodes = np.r_[table.C, 1.0, table.C_EXTRA]
    return Method(nodes=nodes, stages=_weights(stages), end=_weights(end), dense=_weights(dense))


def _collocation(points: Floats) -> tuple[Any, Any]:
    """For slopes at points in [-1, 1]: the Legendre series through them, and half its integral."""
    series = np.linalg.inv(legendre.legvander(points, len(points) - 1))
    return series, legendre.legint(series, lbnd=-1) / 2


def _in_powers(series: Floats) -> Floats:
    powers = np.eye(len(series))
    for k in range(1, len(series) - 1):  # Bonnet's recursion
        powers[k + 1] = ((2 * k + 1) * np.roll(powers[k], 1) - k * powers[k - 1]) / (k + 1)
    return powers.T @ series


@functools.cache
def radau() -> Method:
    """Radau IIA, of order 9, for stiff systems."""
    points = legendre.legroots([0] * (RADAU_STAGES - 1) + [-1, 1]).real
    series, integral = _collocation(points)
    dense = _in_powers(integral)
    stages = polynomial.polyvander(points, RADAU_STAGES) @ dense
    inside = legendre.legvander(2 * _DEFECT_AT - 1, RADAU_STAGES)[0]
    values, vectors = np.linalg.eig(stages)
    real, *pairs = np.argsort(values.imag)[RADAU_STAGES // 2 :]
    transform = np.column_stack([vectors[:, real].real, vectors[:, pairs].copy().view(float)])
    return Method(
        nodes=np.append((points + 1) / 2, _DEFECT_AT),
        stages=_weights(np.vstack([stages, inside @ integral])),
        end=_weights([stages[-1], inside[:-1] @ series]),  # and the slope at that last node
        dense=_weights(dense),
        eigenvectors=_weights(transform),
        inverse_eigenvectors=_weights(np.linalg.inv(transform)),
        eigenvalues=np.append(values[real].real, values[pairs].view(float)),
    )


@functools.cache
def gauss() -> Method:
    """For integrals. It never evaluates at an end, where the integrand may be undefined."""
    points = legendre.leggauss(_GAUSS_STAGES)[0]
    series, integral = _collocation(points)
    end = _weights([series[0], *series[-2:]])
    return Method(nodes=(points + 1) / 2, end=end, dense=_weights(_in_powers(integral)))
