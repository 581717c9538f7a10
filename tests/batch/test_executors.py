"""Batches in other processes: executors, a Dask cluster, fork and spawn."""

import multiprocessing
import os
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest

import pdip_numba as pdip
from pdip_numba.batch import _remote
from pdip_numba.examples import hs71
from tests.batch.support import ROOT, assert_identical, hs71_limits, projection, targets

METHODS = [name for name in ("fork", "spawn") if name in multiprocessing.get_all_start_methods()]
SHIFT = 0.0


def shifted_square(x):
    return (x[0] - SHIFT) ** 2


def solve_on_threads():
    return pdip.solve_batch(hs71.make_problem(), constraint_bounds=hs71_limits(300), workers=2)


def refuse_far_points(p):
    if p[0] > 2:
        raise ValueError("too far")


@pytest.fixture(scope="module", params=METHODS)
def processes(request):
    solve_on_threads()  # so that the fork follows a use of threads
    with ProcessPoolExecutor(2, multiprocessing.get_context(request.param)) as executor:
        yield executor


def test_a_batch_runs_in_a_child_process(processes):
    assert_identical(processes.submit(solve_on_threads).result(), solve_on_threads())


@pytest.mark.parametrize("hook", [None, refuse_far_points], ids=["traced", "python"])
def test_lambdas_and_closures_run_on_processes(processes, hook):
    problem, points = projection(hook), targets(100)
    batch = pdip.solve_batch(problem, points, executor=processes)
    assert_identical(batch, pdip.solve_batch(problem, points))


def test_a_worker_with_other_globals_is_found_out(processes, monkeypatch):
    processes.submit(int).result()  # the workers now exist
    monkeypatch.setitem(globals(), "SHIFT", 3.0)
    with pytest.raises(RuntimeError, match="objective gives other values on a worker"):
        pdip.solve_batch(pdip.Problem(shifted_square, [1.0]), executor=processes)


def test_a_problem_that_cannot_be_sent(processes):
    lock = threading.Lock()
    problem = projection(lambda p: lock.locked())
    with pytest.raises(TypeError, match="cannot be sent"):
        pdip.solve_batch(problem, targets(3), executor=processes)
    with ThreadPoolExecutor(2) as threads:  # which need no pickling, and stay open
        assert pdip.solve_batch(problem, targets(3), executor=threads).success.all()
        assert threads.submit(int).result() == 0


class Forgetful(Executor):
    """One worker, in this process, that is replaced by a new one at its fourth task."""

    _max_workers = 1

    def __init__(self):
        self.carried_problem = []

    def submit(self, function, token, packed, *task):
        self.carried_problem.append(packed is not None)
        if len(self.carried_problem) == 4:
            _remote.forget(token)
        future = Future()
        future.set_result(function(token, packed, *task))
        return future


def test_the_problem_is_sent_and_prepared_only_for_a_new_worker(monkeypatch):
    prepared, unpack = [], _remote._unpack
    monkeypatch.setattr(_remote, "_unpack", lambda packed: prepared.append(1) or unpack(packed))
    executor, points = Forgetful(), targets(20_000)
    batch = pdip.solve_batch(projection(), points, executor=executor)
    assert len(prepared) == 2 and sum(executor.carried_problem) <= 3
    assert not executor.carried_problem[-1]
    assert_identical(batch, pdip.solve_batch(projection(), points))


def dying_once(marker, point):
    """A problem that ends its worker's process, without any clean-up, at one instance."""
    caller = os.getpid()

    def die(p):
        if p[0] == point[0] and os.getpid() != caller and not os.path.exists(marker):
            marker.touch()
            os.kill(os.getpid(), 9)

    return projection(die)


def test_a_broken_pool_leaves_a_checkpoint_to_resume(tmp_path):
    points, counts = targets(200), []
    problem = dying_once(tmp_path / "died", points[150])
    with ProcessPoolExecutor(1, multiprocessing.get_context(METHODS[0])) as executor:
        with pytest.raises(BrokenProcessPool):
            pdip.solve_batch(problem, points, executor=executor, checkpoint=tmp_path)
    batch = pdip.solve_batch(
        problem, points, checkpoint=tmp_path, progress=lambda done, _: counts.append(done)
    )
    assert counts[0] > 1
    assert_identical(batch, pdip.solve_batch(problem, points))


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("dask")),
        env={"PYTHONPATH": str(ROOT)},
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def recipes_held():
    return len(_remote._delivered)


def test_dask_gives_the_same_bits_and_leaves_nothing_behind(client):
    problem, limits = hs71.make_problem(), hs71_limits(5000)
    batch = pdip.solve_batch(problem, constraint_bounds=limits, executor=client)
    assert_identical(batch, pdip.solve_batch(problem, constraint_bounds=limits))
    assert list(client.run(recipes_held).values()) == [0, 0]


def test_dask_prepares_once_on_each_worker(client, tmp_path):
    class Witness:
        def __setstate__(self, state):
            self.__dict__.update(state)
            with open(self.path, "a") as file:
                print(os.getpid(), file=file)

        def __call__(self, p):
            pass

    witness = Witness()
    witness.path = tmp_path / "unpickled"
    assert pdip.solve_batch(projection(witness), targets(300), executor=client).success.all()
    assert sorted(np.loadtxt(witness.path, int)) == sorted(client.run(os.getpid).values())


def test_dask_is_interrupted_and_resumed(client, tmp_path):
    def interrupt(done, total):
        raise KeyboardInterrupt

    problem, points = projection(), targets(500)
    with pytest.raises(KeyboardInterrupt):
        pdip.solve_batch(problem, points, executor=client, checkpoint=tmp_path, progress=interrupt)
    batch = pdip.solve_batch(problem, points, executor=client.get_executor(), checkpoint=tmp_path)
    assert_identical(batch, pdip.solve_batch(problem, points))


def test_dask_survives_a_killed_worker(client, tmp_path):
    points = targets(300)
    problem = dying_once(tmp_path / "died", points[150])
    batch = pdip.solve_batch(problem, points, executor=client)
    assert (tmp_path / "died").exists()
    assert_identical(batch, pdip.solve_batch(problem, points))
