"""Value-function iteration for the neoclassical growth model, with the solver inside ``prange``.

With capital k, choose consumption c and next capital k' to maximise ``log(c) + BETA V(k')``, where
``c + k' = k^ALPHA``. V is a polynomial in log k, refitted after each sweep over a grid of k. The
exact policy is ``k' = ALPHA BETA k^ALPHA``. Run it with ``python -m pdip_numba.examples.growth``.
"""

import numba
import numpy as np
from numpy.typing import NDArray

import pdip_numba as pdip

__all__ = ["ALPHA", "BETA", "solve_growth_model"]

Array = NDArray[np.float64]
ALPHA, BETA, DEGREE = 0.3, 0.9, 3


def lifetime_utility(x: Array, params: Array) -> float:
    """`params` holds k, and then V's coefficients from the highest power down."""
    value = 0.0
    for coefficient in params[1:]:
        value = value * np.log(x[1]) + coefficient
    return np.log(x[0]) + BETA * value


def budget(x: Array, params: Array) -> list[float]:
    return [x[0] + x[1] - params[0] ** ALPHA]


@numba.njit(parallel=True)
def iterate(solver: pdip.CompiledSolver, grid: Array, fit: Array, sweeps: int) -> Array:
    coefficients, policy, values = np.zeros(len(fit)), np.empty(len(grid)), np.empty(len(grid))
    for _ in range(sweeps):
        for i in numba.prange(len(grid)):
            params = np.append(grid[i], coefficients)
            result = solver.solve(params=params, workspace=numba.get_thread_id())
            policy[i], values[i] = result.x[1], result.fun if result.success else np.nan
        coefficients = fit @ values
    return policy


def solve_growth_model(grid: Array, sweeps: int = 30) -> Array:
    """Next capital for each capital in `grid`."""
    problem = pdip.Problem(
        lifetime_utility,
        [0.3, 0.2],
        bounds=([0.0, grid.min()], [np.inf, grid.max()]),
        constraints=budget,
        constraint_bounds=([0.0], [0.0]),
        params=np.ones(DEGREE + 2),
        maximize=True,
    )
    solver = pdip.CompiledSolver(problem, workspaces=numba.get_num_threads())
    fit = np.linalg.pinv(np.vander(np.log(grid), DEGREE + 1))
    return np.asarray(iterate(solver, grid, fit, sweeps))


if __name__ == "__main__":
    capital = np.linspace(0.05, 0.5, 1000)
    error = abs(solve_growth_model(capital) - ALPHA * BETA * capital**ALPHA).max()
    print(f"30,000 solves; the largest error of the policy is {error:.1e}")
