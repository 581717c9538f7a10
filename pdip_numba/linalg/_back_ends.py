"""Choose and set up a back end for a pattern."""

from collections.abc import Callable

import numpy as np

from pdip_numba._native import Arena, Indices, OwnedArena
from pdip_numba.linalg._blocks import BLOCK
from pdip_numba.linalg._dissection import dissection_stages
from pdip_numba.linalg._interface import Factorization, Matrix
from pdip_numba.linalg._large_dense import large_dense_factorization
from pdip_numba.linalg._large_ldl import large_factorization
from pdip_numba.linalg._ldl import SHORT, WIDEST
from pdip_numba.linalg._ordering import minimum_degree_order
from pdip_numba.linalg._pivoting import Pivoting, pivoting_factorization
from pdip_numba.linalg._scipy import scipy_factorization
from pdip_numba.linalg._small import (
    SMALL,
    choose_for_small,
    dense_factorization,
    dense_routines,
    is_nearly_dense,
    routines_up_to,
    sparse_factorization,
    sparse_routines,
)
from pdip_numba.linalg._symbolic import analyse

_LARGEST_DENSE = 30_000
# These three are numbers of multiplications in one factorisation.
_LARGE = 1e8  # with fewer, the kernels for large factors are not worth compiling
_TALL = 2000.0  # for each unknown; with fewer, short columns matter more than large blocks
_DISSECTION_COST = 1000.0  # for each entry; with fewer, a solve cannot win back the search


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
        return dense_factorization(arena, order, dense_routines())

    if name == "dense":
        return dense(), None
    if name == "auto" and order <= SMALL:
        choice = choose_for_small(arena, matrix, routines_up_to(order))
        return choice.primary, choice.rescue
    work, unknowns = elimination_order(matrix, threads)
    if name == "scipy":
        return scipy_factorization(matrix, unknowns), scipy_factorization(matrix, None)
    is_large = python_allowed and work > max(_LARGE, _TALL * order)
    short, widest = (0, BLOCK) if is_large else (SHORT, WIDEST)
    structure = analyse(arena, OwnedArena(), matrix, unknowns, short, widest)
    if name == "auto" and is_nearly_dense(structure):
        return dense(), None
    if is_large:
        sparse = large_factorization(arena, matrix, structure, threads)
    else:
        sparse = sparse_factorization(arena, structure, sparse_routines())
    if name == "auto" and python_allowed:
        rescue = sparse_rescue() if sparse_rescue else pivoting_factorization(matrix, structure)
        return sparse, rescue
    return sparse, None
