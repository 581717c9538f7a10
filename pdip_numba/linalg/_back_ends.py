"""Choose and set up a back end for a pattern."""

import numpy as np

from pdip_numba._native import Arena, OwnedArena, address_of, allocate, kernel
from pdip_numba.linalg._dense import factor_dense, new_dense, solve_dense
from pdip_numba.linalg._interface import Factorization, Matrix
from pdip_numba.linalg._ldl import factor_sparse, new_sparse, solve_sparse
from pdip_numba.linalg._ordering import minimum_degree_order
from pdip_numba.linalg._scipy import scipy_factorization
from pdip_numba.linalg._symbolic import Structure, analyse

_ALWAYS_DENSE = 30  # up to this order, analysing the pattern costs more than it saves
_DENSE_RESCUE = 300  # up to this order, dense pivoting is quicker than a call of SciPy
_DENSE_ADVANTAGE = 3.0  # how many more operations dense code does in the same time
_LARGEST_DENSE = 30_000


@kernel
def _dense(arena: Arena, order: int, factor: int, solve: int) -> Factorization:
    factorization = allocate(arena, Factorization)
    factorization.factor, factorization.solve, factorization.pivots = factor, solve, True
    factorization.context = factorization.solve_context = address_of(new_dense(arena, order))
    return factorization


@kernel
def _sparse(arena: Arena, structure: Structure, factor: int, solve: int) -> Factorization:
    factorization = allocate(arena, Factorization)
    factorization.factor, factorization.solve = factor, solve
    factorization.context = factorization.solve_context = address_of(new_sparse(arena, structure))
    return factorization


def dense_factorization(arena: Arena, order: int) -> Factorization:
    if order > _LARGEST_DENSE:
        raise ValueError(
            f"linear_solver='dense' would need a matrix of order {order:,}; use 'auto' or 'ldl'"
        )
    return _dense.compiled(arena, order, factor_dense.address, solve_dense.address)


def choose_back_end(
    arena: Arena, matrix: Matrix, name: str, python_allowed: bool = True
) -> tuple[Factorization, Factorization | None]:
    """The back end called `name`, and one to turn to when its fixed order proves unstable."""
    order = matrix.order
    if name == "dense" or (name == "auto" and order <= _ALWAYS_DENSE):
        return dense_factorization(arena, order), None
    if name == "scipy":
        elimination_order = np.empty(order, np.int32)
        minimum_degree_order(OwnedArena(), matrix, elimination_order)
        return scipy_factorization(matrix, elimination_order), scipy_factorization(matrix, None)
    structure = analyse(arena, OwnedArena(), matrix)
    if name == "auto" and _DENSE_ADVANTAGE * structure.operations > order**3 / 6:
        return dense_factorization(arena, order), None
    sparse = _sparse(arena, structure, factor_sparse.address, solve_sparse.address)
    if name == "auto" and order <= _DENSE_RESCUE:
        return sparse, dense_factorization(arena, order)
    return sparse, scipy_factorization(matrix, None) if name == "auto" and python_allowed else None
