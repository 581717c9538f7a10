"""One conformance check for every back end: solve, multiply back, and confirm the inertia."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

from pdip_numba._native import Outcome, OwnedArena, call, kernel
from pdip_numba.linalg._back_ends import choose_back_end, elimination_order
from pdip_numba.linalg._interface import Factorization, Matrix
from pdip_numba.linalg._symbolic import analyse

BACK_ENDS = ["dense", "ldl", "scipy", "auto"]


@kernel
def factor(factorization: Factorization, matrix: Matrix) -> int:
    return call(factorization.factor, factorization.context, matrix)


@kernel
def solve(factorization: Factorization, matrix: Matrix) -> int:
    return call(factorization.solve, factorization.solve_context, matrix)


def as_matrix(symmetric):
    symmetric = sp.csr_array(symmetric)
    n, below = symmetric.shape[0], sp.tril(symmetric, -1, format="csr")
    return Matrix(
        order=n,
        start=(below.indptr + np.arange(n + 1)).astype(np.int32),
        column=np.insert(below.indices, below.indptr[:-1], np.arange(n)).astype(np.int32),
        value=np.insert(below.data, below.indptr[:-1], symmetric.diagonal()).astype(float),
        vector=np.zeros(n),
    )


def quasi_definite(rng, n, m, density):
    upper = sp.random_array((n, n), density=density / 2, random_state=rng)
    hessian = upper + upper.T
    hessian = hessian + sp.diags_array(abs(hessian).sum(axis=1) + 0.1)
    jacobian = sp.random_array((m, n), density=density, random_state=rng)
    return sp.block_array([[hessian, jacobian.T], [jacobian, -0.1 * sp.eye_array(m)]]).tocsr()


def grid(side):
    line = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kronsum(line, line).tocsr()


def check(factorization, matrix, symmetric, negative, accuracy=1e-11):
    rhs = np.cos(np.arange(matrix.order))
    assert factor(factorization, matrix) == Outcome.OK
    matrix.vector[:] = rhs
    solve(factorization, matrix)
    size = abs(symmetric).max() * abs(matrix.vector).max()
    assert abs(symmetric @ matrix.vector - rhs).max() <= accuracy * size
    assert matrix.negative == negative


@pytest.mark.parametrize("name", BACK_ENDS)
@given(
    n=st.integers(1, 150),
    m=st.integers(1, 80),
    density=st.sampled_from([0.0, 0.02, 0.1, 0.9]),
    seed=st.integers(0, 1000),
)
def test_quasi_definite_systems(name, n, m, density, seed):
    symmetric = quasi_definite(np.random.default_rng(seed), n, m, density)
    arena, matrix = OwnedArena(), as_matrix(symmetric)
    factorization, _ = choose_back_end(arena, matrix, name)
    check(factorization, matrix, symmetric, m)
    matrix.value[:] *= -2  # new values on the same pattern
    check(factorization, matrix, -2 * symmetric, n)


@given(n=st.integers(2, 90), zero_diagonal=st.booleans(), seed=st.integers(0, 1000))
def test_dense_pivoting_handles_any_symmetric_matrix(n, zero_diagonal, seed):
    lower = np.tril(np.random.default_rng(seed).normal(size=(n, n)), -1 if zero_diagonal else 0)
    symmetric = lower + lower.T
    arena, matrix = OwnedArena(), as_matrix(symmetric)
    negative = (np.linalg.eigvalsh(symmetric) < 0).sum()
    check(choose_back_end(arena, matrix, "dense")[0], matrix, symmetric, negative)


@pytest.mark.parametrize("name", BACK_ENDS)
@pytest.mark.parametrize("corner", [1.0, np.nan])
def test_singular_and_nan_matrices_fail(name, corner):
    arena, matrix = OwnedArena(), as_matrix(np.array([[1.0, 1.0], [1.0, corner]]))
    assert factor(choose_back_end(arena, matrix, name)[0], matrix) == Outcome.FAILED


def test_pivoting_rescues_a_matrix_that_no_fixed_order_can_factorise():
    symmetric = sp.kron(sp.eye_array(200), np.array([[0.0, 1.0], [1.0, 0.0]])).tocsr()
    arena, matrix = OwnedArena(), as_matrix(symmetric)
    primary, rescue = choose_back_end(arena, matrix, "auto")
    assert factor(primary, matrix) == Outcome.FAILED
    check(rescue, matrix, symmetric, 200)


def test_the_order_fills_about_as_little_as_superlus():
    symmetric = grid(60)
    arena, matrix = OwnedArena(), as_matrix(symmetric)
    order = elimination_order(matrix)[1]
    assert sorted(order) == list(range(3600))
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    ours = splu(symmetric[order][:, order].tocsc(), "NATURAL", **options).L.nnz
    assert ours <= 1.15 * splu(symmetric.tocsc(), "MMD_AT_PLUS_A", **options).L.nnz
    check(choose_back_end(arena, matrix, "ldl")[0], matrix, symmetric, 0)


def test_a_dense_row_is_ordered_last():
    arrow = sp.lil_array(sp.eye_array(2000))
    arrow[0, :] = arrow[:, [0]] = 1e-3
    arena, matrix = OwnedArena(), as_matrix(arrow)
    structure = analyse(arena, OwnedArena(), matrix, elimination_order(matrix)[1], 12, 64)
    assert structure.original[-1] == 0
    assert structure.panel_start[-1] < 5000
