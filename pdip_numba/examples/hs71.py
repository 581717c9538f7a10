"""A small dense problem with hand-written derivatives: Hock and Schittkowski's number 71.

    minimise  x1 x4 (x1 + x2 + x3) + x3
    such that x1 x2 x3 x4 >= 25,  |x|^2 = 40,  1 <= x <= 5

Run it with ``python -m pdip_numba.examples.hs71``.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

import pdip_numba as pdip

__all__ = ["OPTIMUM", "make_problem"]

Array = NDArray[np.float64]
OPTIMUM = 17.0140173


@njit(cache=True)
def objective(x: Array) -> float:
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


@njit(cache=True)
def gradient(x: Array) -> Array:
    total = x[0] + x[1] + x[2]
    return np.array((x[3] * (x[0] + total), x[0] * x[3], x[0] * x[3] + 1.0, x[0] * total))


@njit(cache=True)
def constraints(x: Array) -> Array:
    return np.array((x[0] * x[1] * x[2] * x[3], x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2))


@njit(cache=True)
def jacobian(x: Array) -> Array:
    a, b, c, d = x[0], x[1], x[2], x[3]
    return np.array(((b * c * d, a * c * d, a * b * d, a * b * c), (2 * a, 2 * b, 2 * c, 2 * d)))


@njit(cache=True)
def hessian(x: Array, y: Array, obj_factor: float) -> Array:
    """One triangle is enough."""
    a, b, c, d = x[0], x[1], x[2], x[3]
    h = np.zeros((4, 4))
    h[0, 0] = h[1, 1] = h[2, 2] = h[3, 3] = 2 * y[1]
    h[0, 0] += obj_factor * 2 * d
    h[1, 0] = obj_factor * d + y[0] * c * d
    h[2, 0] = obj_factor * d + y[0] * b * d
    h[2, 1] = y[0] * a * d
    h[3, 0] = obj_factor * (2 * a + b + c) + y[0] * b * c
    h[3, 1] = obj_factor * a + y[0] * a * c
    h[3, 2] = obj_factor * a + y[0] * a * b
    return h


def make_problem(*, traced: bool = False) -> pdip.Problem:
    """The problem; with `traced`, its derivatives are left for the solver to find."""
    return pdip.Problem(
        objective,
        [1.0, 5.0, 5.0, 1.0],
        bounds=(1.0, 5.0),
        constraints=constraints,
        constraint_bounds=([25.0, 40.0], [np.inf, 40.0]),
        gradient=None if traced else gradient,
        jacobian=None if traced else jacobian,
        hessian=None if traced else hessian,
    )


if __name__ == "__main__":
    pdip.solve(make_problem(), verbose=True)
