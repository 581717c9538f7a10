"""Choose the back ends for a small matrix in compiled code, as Python would take a solve's time."""

import functools

from pdip_numba._native import Arena, Record, address_of, allocate, call, kernel, new_indices
from pdip_numba.linalg._dense import PANEL, factor_dense, new_dense, solve_dense
from pdip_numba.linalg._interface import Factorization, Matrix
from pdip_numba.linalg._ldl import SHORT, WIDEST, factor_sparse, new_sparse, solve_sparse
from pdip_numba.linalg._ordering import minimum_degree_order
from pdip_numba.linalg._symbolic import Structure, analyse

SMALL = 300  # up to this order, dense pivoting is quicker than sparse
_ALWAYS_DENSE = 30  # up to this one, analysing the pattern costs more than it saves
_DENSE_ADVANTAGE = 3.0  # how many more operations dense code does in the same time


class Routines(Record):
    """Addresses, so that a run compiles only what it can use."""

    factor_dense: int
    solve_dense: int
    factor_sparse: int
    solve_sparse: int
    try_sparse: int


class Choice(Record):
    arena: Arena
    routines: Routines
    primary: Factorization
    rescue: Factorization  # the primary again, if that pivots


@kernel
def dense_factorization(arena: Arena, order: int, routines: Routines) -> Factorization:
    factorization = allocate(arena, Factorization)
    factorization.factor, factorization.solve = routines.factor_dense, routines.solve_dense
    factorization.context = factorization.solve_context = address_of(new_dense(arena, order, PANEL))
    factorization.pivots = True
    return factorization


@kernel
def sparse_factorization(arena: Arena, structure: Structure, routines: Routines) -> Factorization:
    factorization = allocate(arena, Factorization)
    factorization.factor, factorization.solve = routines.factor_sparse, routines.solve_sparse
    factorization.context = factorization.solve_context = address_of(new_sparse(arena, structure))
    return factorization


@kernel
def is_nearly_dense(structure: Structure) -> bool:
    order = float(len(structure.original))
    return _DENSE_ADVANTAGE * structure.operations > order * order * order / 6.0


@kernel
def _try_sparse(choice: Choice, matrix: Matrix) -> int:
    arena = choice.arena
    unknowns = new_indices(arena, matrix.order)
    minimum_degree_order(arena, matrix, new_indices(arena, matrix.order), unknowns)
    structure = analyse(arena, arena, matrix, unknowns, SHORT, WIDEST)
    if not is_nearly_dense(structure):
        choice.primary = sparse_factorization(arena, structure, choice.routines)
    return 0


@kernel
def choose_for_small(arena: Arena, matrix: Matrix, routines: Routines) -> Choice:
    choice = allocate(arena, Choice)
    choice.arena, choice.routines = arena, routines
    choice.primary = choice.rescue = dense_factorization(arena, matrix.order, routines)
    if matrix.order > _ALWAYS_DENSE:
        call(routines.try_sparse, address_of(choice), matrix)
    return choice


@functools.cache
def dense_routines() -> Routines:
    return Routines(factor_dense=factor_dense.address, solve_dense=solve_dense.address)


@functools.cache
def sparse_routines() -> Routines:
    return Routines(factor_sparse=factor_sparse.address, solve_sparse=solve_sparse.address)


@functools.cache
def _all_routines() -> Routines:
    return Routines(
        factor_dense=factor_dense.address,
        solve_dense=solve_dense.address,
        factor_sparse=factor_sparse.address,
        solve_sparse=solve_sparse.address,
        try_sparse=_try_sparse.address,
    )


def routines_up_to(order: int) -> Routines:
    """What `choose_for_small` needs for a matrix of at most this order."""
    return _all_routines() if order > _ALWAYS_DENSE else dense_routines()
