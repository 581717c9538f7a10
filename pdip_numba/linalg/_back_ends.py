"""Choose and set up a back end for a pattern."""

from collections.abc import Callable

import numpy as np

from pdip_numba._native import Arena, Indices, OwnedArena, address_of, allocate, kernel
from pdip_numba.linalg._blocks import BLOCK
from pdip_numba.linalg._dense import PANEL, factor_dense, new_dense, solve_dense
from pdip_numba.linalg._dissection import dissection_stages
from pdip_numba.linalg._interface import Factorization, Matrix
from pdip_numba.linalg._large_dense import large_dense_factorization
from pdip_numba.linalg._large_ldl import large_factorization
from pdip_numba.linalg._ldl import SHORT, WIDEST, factor_sparse, new_sparse, solve_sparse
from pdip_numba.linalg._ordering import minimum_degree_order
from pdip_numba.linalg._pivoting import Pivoting, pivoting_factorization
from pdip_numba.linalg._scipy import scipy_factorization
from pdip_numba.linalg._symbolic import Structure, analyse

ALWAYS_DENSE = 30  # up to this order, analysing the pattern costs more than it saves
_DENSE_RESCUE = 300  # up to this order, dense pivoting is quicker than sparse
_DENSE_ADVANTAGE = 3.0  # how many more operations dense code does in the same time
_LARGEST_DENSE = 30_000
# These three are numbers of multiplications in one factorisation.
_LARGE = 1e8  # with fewer, the kernels for large factors are not worth compiling
_TALL = 2000.0  # for each unknown; with fewer, short columns matter more than large blocks
_DISSECTION_COST = 1000.0  # for each entry; with fewer, a solve cannot win back the search


@kernel
def dense_factorization(arena: Arena, order: int, factor: int, solve: int) -> Factorization:
    factorization = allocate(arena, Factorization)
    factorization.factor, factorization.solve, factorization.pivots = factor, solve, True
    factorization.context = factorization.solve_context = address_of(new_dense(arena, order, PANEL))
    return factorization


@kernel
def _sparse(arena: Arena, structure: Structure, factor: int, solve: int) -> Factorization:
    factorization = allocate(arena, Factorization)
    factorization.factor, factorization.solve = factor, solve
    factorization.context = factorization.solve_context = address_of(new_sparse(arena, structure))
    return factorization


def _minimum_degree(matrix: Matrix, stage: Indices) -> tuple[float, Indices]:
    order = np.empty(matrix.order, np.int32)
    return minimum_degree_order(OwnedArena(), matrix, stage, order), order


def elimination_order(matrix: Matrix, threads: int = 1) -> tuple[float, Indices]:
    """About how many multiplications the best order found takes, and that order."""
    best = _minimum_degree(matrix, np.zeros(matrix.order, np.int32))
    if best[0] > max(_LARGE, _DISSECTION_COST * len(matrix.column)):
        dissected = _minimum_degree(matrix, dissection_stages(matrix, threads))
        best = dissected if dissected[0] < best[0] else best
    return best


def pivoting_back_end(matrix: Matrix) -> Pivoting:
    """For a pattern that no fixed order has been found for."""
    unknowns = elimination_order(matrix)[1]
    return Pivoting(matrix, analyse(OwnedArena(), OwnedArena(), matrix, unknowns, 0, BLOCK))


def choose_back_end(
    arena: Arena,
    matrix: Matrix,
    name: str,
    python_allowed: bool = True,
    threads: int = 1,
    sparse_rescue: Callable[[], Factorization] | None = None,
) -> tuple[Factorization, Factorization | None]:
    """The back end called `name`, and one to turn to when its fixed order proves unstable.

    `sparse_rescue` makes the second, in place of sparse pivoting on this same matrix.
    The choice does not depend on `threads`, so neither do the results.
    """
    order = matrix.order

    def dense() -> Factorization:
        if order > _LARGEST_DENSE:
            raise ValueError(
                f"linear_solver='dense' would need a matrix of order {order:,}; use 'auto' or 'ldl'"
            )
        if python_allowed and order**3 / 6 > _LARGE:
            return large_dense_factorization(arena, matrix, threads)
        return dense_factorization.compiled(arena, order, factor_dense.address, solve_dense.address)

    if name == "dense" or (name == "auto" and order <= ALWAYS_DENSE):
        return dense(), None
    work, unknowns = elimination_order(matrix, threads)
    if name == "scipy":
        return scipy_factorization(matrix, unknowns), scipy_factorization(matrix, None)
    is_large = python_allowed and work > max(_LARGE, _TALL * order)
    short, widest = (0, BLOCK) if is_large else (SHORT, WIDEST)
    structure = analyse(arena, OwnedArena(), matrix, unknowns, short, widest)
    if name == "auto" and _DENSE_ADVANTAGE * structure.operations > order**3 / 6:
        return dense(), None
    if is_large:
        sparse = large_factorization(arena, matrix, structure, threads)
    else:
        sparse = _sparse(arena, structure, factor_sparse.address, solve_sparse.address)
    if name == "auto" and order <= _DENSE_RESCUE:
        return sparse, dense()
    if name == "auto" and python_allowed:
        rescue = sparse_rescue() if sparse_rescue else pivoting_factorization(matrix, structure)
        return sparse, rescue
    return sparse, None
