"""A sparse problem of any size: steer a Van der Pol oscillator to rest with a bounded force.

    minimise  the integral of p^2 + q^2 + u^2 over 10 seconds
    such that p' = (1 - q^2) p - q + u,  q' = p,  p >= -0.25,  |u| <= 1,  (p, q) = (0, 1) at first

Euler's rule gives three variables and two rows for each step. The derivatives are written by hand
as values on a declared structure. Run it with ``python -m pdip_numba.examples.control [steps]``.
"""

import sys

import numpy as np
from numba import njit
from numpy.typing import NDArray

import pdip_numba as pdip

__all__ = ["make_problem"]

Array = NDArray[np.float64]
HORIZON = 10.0


@njit(cache=True)
def step_length(x: Array) -> float:
    """x holds (p, q, u) for each step, and then the last (p, q)."""
    return HORIZON / (len(x) // 3)


@njit(cache=True)
def objective(x: Array) -> float:
    return step_length(x) * (x * x).sum()


@njit(cache=True)
def gradient(x: Array) -> Array:
    return 2 * step_length(x) * x


@njit(cache=True)
def constraints(x: Array) -> Array:
    h, defects = step_length(x), np.empty(2 * (len(x) // 3))
    for k in range(len(x) // 3):
        p, q, u = x[3 * k], x[3 * k + 1], x[3 * k + 2]
        defects[2 * k] = p + h * ((1 - q * q) * p - q + u) - x[3 * k + 3]
        defects[2 * k + 1] = q + h * p - x[3 * k + 4]
    return defects


@njit(cache=True)
def jacobian(x: Array) -> Array:
    h, values = step_length(x), np.empty((len(x) // 3, 7))
    for k in range(len(values)):
        p, q = x[3 * k], x[3 * k + 1]
        row = (1 + h * (1 - q * q), -h * (2 * p * q + 1), h, -1.0, h, 1.0, -1.0)
        for entry in range(7):
            values[k, entry] = row[entry]
    return values.ravel()


@njit(cache=True)
def hessian(x: Array, y: Array, obj_factor: float) -> Array:
    """The objective's diagonal, then the (q, p) and (q, q) entries of each step's first row."""
    h, n = step_length(x), len(x)
    values = np.full(n + len(y), 2 * h * obj_factor)
    for k in range(n // 3):
        values[n + 2 * k] = -2 * h * x[3 * k + 1] * y[2 * k]
        values[n + 2 * k + 1] = -2 * h * x[3 * k] * y[2 * k]
    return values


def make_problem(steps: int = 1000) -> pdip.Problem:
    """The problem with ``3 * steps + 2`` variables."""
    n, k = 3 * steps + 2, np.arange(steps)[:, None]
    lower = np.resize([-0.25, -np.inf, -1.0], n)
    upper = np.resize([np.inf, np.inf, 1.0], n)
    lower[:2] = upper[:2] = 0.0, 1.0

    def for_each_step(stride: int, offsets: list[int]) -> NDArray[np.int64]:
        return (stride * k + offsets).ravel()

    return pdip.Problem(
        objective,
        np.zeros(n),
        bounds=(lower, upper),
        constraints=constraints,
        constraint_bounds=(np.zeros(2 * steps), np.zeros(2 * steps)),
        gradient=gradient,
        jacobian=jacobian,
        hessian=hessian,
        jacobian_structure=(
            for_each_step(2, [0, 0, 0, 0, 1, 1, 1]),
            for_each_step(3, [0, 1, 2, 3, 0, 1, 4]),
        ),
        hessian_structure=(
            np.concatenate([np.arange(n), for_each_step(3, [1, 1])]),
            np.concatenate([np.arange(n), for_each_step(3, [0, 1])]),
        ),
    )


if __name__ == "__main__":
    pdip.solve(make_problem(*map(int, sys.argv[1:2])), verbose=True)
