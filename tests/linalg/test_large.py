"""The back ends for large matrices: dissection, blocks, threads and sparse pivoting."""

import multiprocessing
import os
import threading

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

from pdip_numba._native import Outcome, OwnedArena
from pdip_numba._native.threads import run_together
from pdip_numba.linalg import _pivoting, _scipy
from pdip_numba.linalg._back_ends import choose_back_end, elimination_order
from pdip_numba.linalg._dissection import _bisect
from pdip_numba.linalg._large_ldl import large_factorization
from pdip_numba.linalg._separator import SEPARATOR
from pdip_numba.linalg._symbolic import analyse

from .test_linalg import as_matrix, check, factor, grid, quasi_definite


def cube(side):
    line = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kronsum(grid(side), line).tocsr()


def structure_of(arena, matrix, short, widest):
    return analyse(arena, OwnedArena(), matrix, elimination_order(matrix)[1], short, widest)


def solution(symmetric, negative, name, threads):
    arena, matrix = OwnedArena(), as_matrix(symmetric)
    check(choose_back_end(arena, matrix, name, threads=threads)[0], matrix, symmetric, negative)
    return matrix.vector.tobytes()


def test_dissection_orders_a_cube_with_far_less_work_than_minimum_degree():
    symmetric = cube(24)
    matrix = as_matrix(symmetric)
    estimate, order = elimination_order(matrix)
    assert sorted(order) == list(range(24**3))
    ours = analyse(OwnedArena(), OwnedArena(), matrix, order, 0, 128).operations
    theirs = splu(symmetric.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).L
    assert ours < 0.6 * np.sum(0.5 * np.diff(theirs.indptr) ** 2.0)
    assert estimate == pytest.approx(ours, rel=0.05)


@given(n=st.integers(2, 900), degree=st.sampled_from([0, 1, 4, 40]), seed=st.integers(0, 1000))
def test_no_edge_crosses_a_separator(n, degree, seed):
    ends = np.random.default_rng(seed).integers(n, size=(2, n * degree))
    edges = sp.triu(sp.csr_array((np.ones(n * degree), ends), (n, n)), 1)
    adjacency = sp.csr_array((edges + edges.T > 0).astype(np.int32))
    side = _bisect(adjacency)
    assert set(side) <= {0, 1, SEPARATOR}
    assert adjacency[np.flatnonzero(side == 0)][:, np.flatnonzero(side == 1)].nnz == 0


def test_merging_finds_the_waist_that_shortcuts_hide_from_a_search_by_distance():
    rng, n = np.random.default_rng(0), 2000
    ends = np.hstack([rng.integers(n, size=(2, 6 * n)) + offset for offset in (0, n)])
    ends = np.hstack([ends, [np.arange(150), n + np.arange(150)]])
    edges = sp.triu(sp.csr_array((np.ones(ends.shape[1]), np.sort(ends, 0)), (2 * n, 2 * n)), 1)
    side = _bisect(sp.csr_array((edges + edges.T > 0).astype(np.int32)))
    assert np.count_nonzero(side == SEPARATOR) <= 160
    assert np.bincount(side)[:2].min() > 0.9 * n


@given(
    n=st.integers(1, 300),
    m=st.integers(1, 150),
    density=st.sampled_from([0.0, 0.005, 0.02, 0.5]),
    seed=st.integers(0, 1000),
)
def test_any_number_of_threads_gives_the_same_bits_on_any_tree(n, m, density, seed):
    symmetric, found = quasi_definite(np.random.default_rng(seed), n, m, density), set()
    for threads in (1, 3):
        arena, matrix = OwnedArena(), as_matrix(symmetric)
        structure = structure_of(arena, matrix, 0, 128)
        check(large_factorization(arena, matrix, structure, threads), matrix, symmetric, m)
        found.add(matrix.vector.tobytes())
    assert len(found) == 1


def test_a_large_dense_matrix_is_pivoted_alike_by_any_number_of_threads():
    lower = np.tril(np.random.default_rng(0).normal(size=(901, 901)), -1)
    symmetric = lower + lower.T
    negative = (np.linalg.eigvalsh(symmetric) < 0).sum()
    assert solution(symmetric, negative, "auto", 1) == solution(symmetric, negative, "auto", 3)
    symmetric[700] = symmetric[:, 700] = 0.0
    arena, matrix = OwnedArena(), as_matrix(symmetric)
    assert factor(choose_back_end(arena, matrix, "dense")[0], matrix) == Outcome.FAILED


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_leave_nothing_behind_and_work_again_after_a_fork():
    symmetric, before = cube(22), threading.active_count()
    expected = solution(symmetric, 0, "ldl", 1)
    assert solution(symmetric, 0, "ldl", 2) == expected
    assert threading.active_count() == before
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(solution, (symmetric, 0, "ldl", 2)).get(60) == expected


@pytest.mark.parametrize("culprit", [0, 1])
def test_an_exception_in_one_thread_ends_the_others(culprit):
    def work(k, abandoned):
        if k == culprit:
            raise KeyboardInterrupt
        ended.append(abandoned.wait(60))

    ended = []
    with pytest.raises(KeyboardInterrupt):
        run_together(work, 3)
    assert ended == [True, True]


def pivoting(symmetric):
    arena, matrix = OwnedArena(), as_matrix(symmetric)
    return _pivoting.pivoting_factorization(matrix, structure_of(arena, matrix, 12, 64)), matrix


def saddle_point(rng, n, density):
    """An indefinite Hessian with no diagonal, and rows with none: no fixed order can take it."""
    upper = sp.triu(sp.random_array((n, n), density=density, random_state=rng), 1)
    jacobian = sp.random_array((n, n), density=density, random_state=rng) / n + sp.eye_array(n)
    return sp.block_array([[upper + upper.T, jacobian.T], [jacobian, None]]).tocsr()


@given(n=st.integers(1, 200), density=st.sampled_from([0.0, 0.01, 0.1]), seed=st.integers(0, 1000))
def test_sparse_pivoting_solves_saddle_points_and_counts_their_inertia(n, density, seed):
    symmetric = saddle_point(np.random.default_rng(seed), n, density)
    factorization, matrix = pivoting(symmetric)
    check(factorization, matrix, symmetric, n, 1e-7)
    matrix.value[:] *= -1e6
    check(factorization, matrix, -1e6 * symmetric, n, 1e-7)


@pytest.mark.parametrize("corner", [1.0, np.nan])
def test_sparse_pivoting_refuses_singular_and_nan_matrices(corner):
    symmetric = sp.block_diag([grid(5), np.array([[1.0, 1.0], [1.0, corner]])])
    assert factor(*pivoting(symmetric)) == Outcome.FAILED


def test_scipy_is_the_last_resort_and_only_where_it_cannot_take_long(monkeypatch):
    monkeypatch.setattr(_pivoting, "_MOST_WORK", 0.0)
    monkeypatch.setattr(_pivoting, "_FREE_WORK", 0.0)
    symmetric = saddle_point(np.random.default_rng(0), 100, 0.02)
    check(*pivoting(symmetric), symmetric, -1)
    assert factor(*pivoting(grid(80))) == Outcome.FAILED


def test_a_dense_row_does_not_fill_scipys_lu():
    n = 2000
    chain = sp.lil_array(sp.diags_array([1.0, 0.1, 1.0], offsets=[-1, 0, 1], shape=(n, n)))
    chain[0, :] = chain[:, [0]] = 10.0
    matrix = as_matrix(chain)
    lu = _scipy.SuperLU(matrix, None)
    assert lu.factor(0) == Outcome.OK
    assert lu._lu.nnz < 20 * n
    check(_scipy.scipy_factorization(matrix, None), matrix, sp.csr_array(chain), -1)
