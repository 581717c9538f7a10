"""`solve_batch` on threads: broadcasting, reproducibility, faults and progress."""

import io
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy import sparse

import pdip_numba as pdip
from pdip_numba import Status
from pdip_numba.batch import _job, _schedule
from pdip_numba.examples import control, hs71
from pdip_numba.problem import prepared
from tests.batch.support import (
    NAMES,
    assert_identical,
    hs71_limits,
    nearest_in_disc,
    projection,
    targets,
)

HS71, DISC = hs71.make_problem(), projection()


def test_solutions_come_back_in_input_order():
    points = targets(3000)
    batch = pdip.solve_batch(DISC, points, workers=3)
    assert len(batch) == 3000 and batch.success.all()
    np.testing.assert_allclose(batch.x, nearest_in_disc(points), atol=1e-4)


@pytest.mark.parametrize("method", ["penalty_barrier", "mips"])
@pytest.mark.parametrize("linear_solver", ["dense", "ldl", "scipy"])
def test_each_instance_is_what_a_new_solver_gives(method, linear_solver):
    """With failures among them, so that any state that one solve left for the next would show."""
    options = {"method": method, "linear_solver": linear_solver, "max_iter": 60}
    lower, upper = hs71_limits(16)
    lower[::5, 0] = 1000.0
    starts = np.random.default_rng(1).uniform(0, 6, (16, 4))
    least = np.ones((16, 4))
    least[::3, 1] = 5.0
    batch = pdip.solve_batch(HS71, None, starts, (least, 5), (lower, upper), workers=1, **options)
    assert batch.success.any() and not batch.success.all()
    for i, result in enumerate(batch):
        solver = pdip.Solver(HS71, **options)
        assert_identical(result, solver.solve(starts[i], None, (least[i], 5), (lower[i], upper[i])))


@pytest.mark.parametrize("n", [3, 40, 250])
def test_approximate_hessians_start_afresh_for_each_instance(n):
    problem = pdip.Problem(
        lambda x, p: np.sum(np.cosh(x - p[0])) + np.sum((x[1:] - x[:-1]) ** 2),
        np.linspace(0, 1, n),
        gradient=lambda x, p: np.sinh(x - p[0]) - 2 * np.diff(np.diff(x), prepend=0, append=0),
        params=[0.0],
        trace=False,
    )
    shifts = np.array([1.0, -2.0, 0.5])
    batch = pdip.solve_batch(problem, shifts)
    assert batch.success.all()
    for result, shift in zip(batch, shifts):
        assert_identical(result, pdip.Solver(problem).solve(params=shift))


@pytest.mark.parametrize("workers", [2, 7])
def test_any_number_of_workers_gives_the_same_bits(workers):
    lower, upper = hs71_limits(2000)
    upper[1500, 0] = lower[1500, 0]  # an equality in one instance alone
    one = pdip.solve_batch(HS71, constraint_bounds=(lower, upper), workers=1)
    assert one.constraint_values[1500, 0] == pytest.approx(lower[1500, 0])
    assert_identical(one, pdip.solve_batch(HS71, constraint_bounds=(lower, upper), workers=workers))


def test_chunks_that_run_out_of_time_give_the_rest_back(monkeypatch):
    expected = pdip.solve_batch(DISC, targets(200))
    monkeypatch.setattr(_schedule, "_OVERRUN", 0.0)
    steps = []
    batch = pdip.solve_batch(DISC, targets(200), workers=3, progress=lambda k, _: steps.append(k))
    assert steps == list(range(1, 201))
    assert_identical(batch, expected)


def test_a_sparse_problem():
    problem = control.make_problem(150)
    lower, upper = (np.tile(side, (12, 1)) for side in problem.bounds)
    lower[:, 1] = upper[:, 1] = np.linspace(0.5, 1.0, 12)
    batch = pdip.solve_batch(problem, bounds=(lower, upper), workers=3)
    assert batch.success.all() and (np.diff(batch.fun) > 0).all()
    assert_identical(batch[7], pdip.Solver(problem).solve(bounds=(lower[7], upper[7])))


def test_a_grown_pattern_stays_with_its_instance():
    n = 40
    chain = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    hub = sparse.coo_array((np.full(n - 1, 0.1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))

    def matrix(p):
        return chain + hub + hub.T if p[0] > 1 else chain

    problem = pdip.Problem(
        lambda x, p: 0.5 * x @ (matrix(p) @ x) - p[0] * x.sum(),
        np.zeros(n),
        bounds=(-1, 0.7),
        gradient=lambda x, p: matrix(p) @ x - p[0],
        hessian=lambda x, y, weight, p: weight * matrix(p),
        params=[0.0],
    )
    loads = np.array([0.3, 2.0, 0.3, 0.9, 3.0, 0.8])
    for workers in (1, 2):
        batch = pdip.solve_batch(problem, loads, workers=workers, linear_solver="ldl")
        assert batch.success.all()
        for result, load in zip(batch, loads):
            assert_identical(result, pdip.Solver(problem, linear_solver="ldl").solve(params=load))


def test_starting_multipliers_act_as_in_a_solver():
    problem = hs71.make_problem()
    prepared(problem).start_multipliers = np.array([-0.5, 3.0])
    batch = pdip.solve_batch(problem, x0=np.tile(problem.x0, (3, 1)), max_iter=1)
    assert_identical(batch[2], pdip.solve(problem, max_iter=1))
    assert not np.array_equal(batch.x[2], pdip.solve(HS71, max_iter=1).x)


def test_no_python_runs_between_solves(monkeypatch):
    tasks, run = [], _job.Job.run
    monkeypatch.setattr(_job.Job, "run", lambda job, task: tasks.append(task) or run(job, task))
    assert pdip.solve_batch(HS71, constraint_bounds=hs71_limits(5000), workers=1).success.all()
    assert len(tasks) < 500


@given(
    st.lists(st.sampled_from(["scalar", "row", "one", "column", "full"]), min_size=4, max_size=4)
)
def test_limits_broadcast_like_their_full_arrays(forms):
    rng, count = np.random.default_rng(0), 5
    sides, full = [], []
    for form, base, width in zip(forms, (1.0, 5.0, 25.0, 40.0), (4, 4, 2, 2)):
        shapes = {"row": (width,), "one": (1, width), "column": (count, 1), "full": (count, width)}
        sides.append(base + 0.2 * rng.random(shapes.get(form, ())))
        full.append(np.broadcast_to(sides[-1], (count, width)).copy())
    starts = rng.uniform(1, 5, (count, 4))
    assert_identical(
        pdip.solve_batch(HS71, x0=starts, bounds=sides[:2], constraint_bounds=sides[2:]),
        pdip.solve_batch(HS71, x0=starts, bounds=full[:2], constraint_bounds=full[2:]),
    )


def test_any_real_array_will_do_and_is_left_alone():
    points = np.arange(-6, 6).reshape(6, 2)
    expected = pdip.solve_batch(DISC, points.astype(float))
    frozen = points.astype(float)
    frozen.flags.writeable = False
    strided = np.repeat(points, 2, axis=1)[:, ::2]
    others = (points.astype("f4"), points.astype(">f8"), np.asfortranarray(frozen), points.tolist())
    for given_points in (points, frozen, strided, *others):
        assert_identical(pdip.solve_batch(DISC, given_points), expected)
        np.testing.assert_array_equal(given_points, np.arange(-6, 6).reshape(6, 2))


def test_none_and_huge_limits_are_open():
    rows = [[None, 0.1], [1e20, 0.1], [np.inf, 0.1]]
    batch = pdip.solve_batch(DISC, [0.5, 0.5], bounds=(None, rows))
    np.testing.assert_allclose(batch.x, [[0.5, 0.1]] * 3, atol=1e-6)


def test_row_limits_cover_the_nonlinear_rows_or_all():
    problem = projection(linear=([[1.0, 0.0]], None, 0.5))
    some = pdip.solve_batch(problem, [3, 0], constraint_bounds=(None, [[0.04], [4.0]]))
    every = pdip.solve_batch(problem, [3, 0], constraint_bounds=(None, [[4, 1.5], [4, 9]]))
    np.testing.assert_allclose(some.x[:, 0], [0.2, 0.5], atol=1e-6)
    np.testing.assert_allclose(every.x[:, 0], [1.5, 2.0], atol=1e-6)


def test_a_vector_is_one_value_each_where_the_width_is_one():
    batch = pdip.solve_batch(DISC, [3, 0], constraint_bounds=(None, [1.0, 4.0, 0.25]))
    np.testing.assert_allclose(batch.x[:, 0], [1.0, 2.0, 0.5], atol=1e-6)


def test_batches_of_one_and_of_none():
    assert_identical(pdip.solve_batch(HS71)[0], pdip.solve(HS71))
    empty = pdip.solve_batch(DISC, np.zeros((0, 2)))
    assert len(empty) == 0 and empty.x.shape == (0, 2) and "0 of 0" in str(empty)


def test_broadcasts_are_not_materialised(monkeypatch):
    monkeypatch.setattr(_schedule, "_FLOATS_IN_FLIGHT", 2**16)
    width, count = 2000, 5000  # 80 MB, were the parameters copied for each instance
    problem = pdip.Problem(lambda x, p: (x[0] - p[0]) ** 2, [0.0], params=np.zeros(width))
    params = np.broadcast_to(np.ones(width, "f4"), (count, width))
    pdip.solve_batch(problem)
    tracemalloc.start()
    try:
        batch = pdip.solve_batch(problem, params)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert batch.success.all() and peak < 8e6


def test_bad_data_fails_only_its_instance():
    points, starts, upper = targets(6), np.zeros((6, 2)), np.full((6, 2), 9.0)
    points[1, 1], starts[2, 0], upper[3, 1], upper[4, 0] = np.nan, np.inf, -10.0, np.nan
    batch = pdip.solve_batch(projection(variable_names=["u", "v"]), points, starts, (-9, upper))
    assert batch.status.tolist() == [Status.OPTIMAL, *[Status.NOT_RUN] * 4, Status.OPTIMAL]
    for i, words in enumerate(["params[1]", "x0 is not finite", "variable 1 (v)", "(u)"], 1):
        assert words in batch.message[i]
    assert np.isnan(batch.fun[1:5]).all()


@pytest.mark.parametrize("workers", [1, 3])
def test_an_exception_fails_only_its_instance(workers):
    def refuse(p):
        if p[0] > 2:
            raise ValueError(f"too far: {p[0]}")

    points = targets(40)
    batch, raises = pdip.solve_batch(projection(refuse), points, workers=workers), points[:, 0] > 2
    assert raises.any() and (batch.status[raises] == Status.EVALUATION_ERROR).all()
    for i in np.flatnonzero(raises):
        assert "objective" in batch.message[i]
        assert f"ValueError: too far: {points[i, 0]}" in batch[i].message
    assert_identical(batch[~raises], pdip.solve_batch(projection(refuse), points[~raises]))


def test_compiled_callbacks_may_raise_or_misbehave_mid_solve():
    @njit
    def gradient(x, p):
        if p[0] == 1 and x[0] > 0.5:
            raise ArithmeticError("no slope here")
        return np.full(2 if p[0] == 2 else 1, np.nan if p[0] == 3 else 2 * (x[0] - 1))

    problem = pdip.Problem(
        njit(lambda x, p: (x[0] - 1) ** 2), [0.0], gradient=gradient, params=[0.0], trace=False
    )
    batch = pdip.solve_batch(problem, np.arange(200) % 4, workers=2)
    assert batch.success.tolist() == [True, False, False, False] * 50
    assert "ArithmeticError: no slope here" in batch.message[197]
    assert "expected length 1" in batch.message[198] and "NaN" in batch.message[199]
    assert_identical(batch[196], batch[0])


def test_keyboard_interrupt_in_a_callback_ends_the_batch_and_its_threads():
    def interrupt(p):
        if p[0] > 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pdip.solve_batch(projection(interrupt), targets(100), workers=2)
    for thread in threading.enumerate():
        if thread.name.startswith("pdip_numba"):
            thread.join(30)
            assert not thread.is_alive()


def test_python_callbacks_get_one_thread_and_the_callers_errstate():
    seen = set()
    problem = projection(lambda p: seen.add((threading.get_ident(), np.geterr()["over"])))
    pdip.solve(problem)
    seen.clear()
    with np.errstate(over="raise"):
        pdip.solve_batch(problem, targets(20))
    assert [state for _, state in seen] == ["raise"]


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"params": np.zeros((5, 3))}, ValueError, r"params has shape \(5, 3\).*\(instances, 2\)"),
        ({"params": np.zeros((2, 2, 2))}, ValueError, "params has shape"),
        ({"x0": np.zeros((5, 1))}, ValueError, "x0 has shape"),
        (
            {"params": np.zeros((5, 2)), "x0": np.zeros((4, 2))},
            ValueError,
            "x0 has 4, params has 5",
        ),
        ({"params": [[1, 2], [3]]}, TypeError, "params must be real numbers"),
        ({"params": np.zeros((2, 2), complex)}, TypeError, "params must be real numbers"),
        ({"bounds": np.zeros((5, 2))}, ValueError, "must be a pair"),
        ({"bounds": (np.zeros(5), 1)}, ValueError, r"bounds\[0\] has shape"),
        ({"constraint_bounds": (0, np.ones((5, 2)))}, ValueError, r"constraint_bounds\[1\]"),
        ({"workers": 0}, ValueError, "workers"),
        ({"workers": 1.5}, ValueError, "workers"),
        ({"executor": "dask"}, TypeError, "executor must be"),
        ({"checkpoint": True}, TypeError, "checkpoint must be"),
        ({"progress": "yes"}, TypeError, "progress must be"),
        ({"tolerance": 1}, TypeError, "not one of the options"),
        ({"history": True}, ValueError, "history"),
        ({"callback": print}, ValueError, "callback"),
    ],
)
def test_a_wrong_call_is_refused_with_its_cause(keywords, error, words):
    with pytest.raises(error, match=words):
        pdip.solve_batch(DISC, **keywords)


def test_params_need_a_problem_that_takes_them():
    with pytest.raises(ValueError, match="made without params"):
        pdip.solve_batch(HS71, np.zeros((3, 1)))
    with pytest.raises(TypeError, match="must be a Problem"):
        pdip.solve_batch([HS71, HS71])


def test_the_names_are_those_of_a_result():
    batch = pdip.solve_batch(HS71, constraint_bounds=hs71_limits(4))
    for name in NAMES:
        np.testing.assert_array_equal(getattr(batch, name), [getattr(r, name) for r in batch])


def test_verbose_prints_the_summary_alone(capsys):
    batch = pdip.solve_batch(DISC, targets(5), verbose=True)
    assert capsys.readouterr().out == f"{batch}\n"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("progress", "stream", "shows"),
    [
        (True, io.StringIO, True),
        (None, Terminal, True),
        (None, io.StringIO, False),
        (False, Terminal, False),
    ],
)
def test_when_the_bar_shows(monkeypatch, progress, stream, shows):
    pytest.importorskip("tqdm")
    monkeypatch.setattr("pdip_numba.batch._progress._QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys, "stderr", stream())
    pdip.solve_batch(DISC, targets(50), progress=progress)
    assert ("50/50" in sys.stderr.getvalue()) == shows


def test_without_tqdm_only_a_requested_bar_is_an_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert pdip.solve_batch(DISC, targets(5)).success.all()
    with pytest.raises(ImportError, match=r"pdip_numba\[progress\]"):
        pdip.solve_batch(DISC, targets(5), progress=True)
