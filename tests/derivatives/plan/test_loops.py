"""A loop on new data stops recording and building, and the cache stays bounded, weak and safe."""

import functools
import gc
import multiprocessing
import os
import threading
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import pdip_numba as pdip
from pdip_numba.derivatives._plan import _cache
from pdip_numba.derivatives._plan._cache import CACHE
from tests.derivatives.plan.support import counted_work

SEEN, BUFFER = np.zeros(0), np.zeros(40)


def misfit(p, y):
    """Least at the mean, and at the logarithm of the standard deviation."""
    return np.mean((y - p[0]) ** 2) / 2 * np.exp(-2 * p[1]) + p[1]


class Sample:
    def __init__(self, y):
        self.y = y

    def misfit(self, p):
        return misfit(p, self.y)


def by_global(y):
    globals()["SEEN"] = y
    return lambda p: misfit(p, SEEN)


def by_buffer(y):
    BUFFER[:] = y
    return lambda p: misfit(p, BUFFER)


def by_table(y):
    table = pd.DataFrame({"y": y})
    return lambda p: misfit(p, table["y"].to_numpy())


WAYS = {
    "closure": lambda y: lambda p: misfit(p, y),
    "partial": lambda y: functools.partial(misfit, y=y),
    "attribute": lambda y: Sample(y).misfit,
    "dict": lambda y: lambda p, data={"y": y}: misfit(p, data["y"]),
    "global": by_global,
    "buffer": by_buffer,
    "table": by_table,
}
FRONTS = {
    "minimize": lambda f: pdip.minimize(f, [0.0, 0.0]).x,
    "solve": lambda f: pdip.solve(pdip.Problem(f, [0.0, 0.0])).x,
}


def check_sample(solve, y):
    assert solve(y) == pytest.approx([y.mean(), np.log(y.std())], abs=1e-6)


@pytest.mark.parametrize("front", FRONTS.values(), ids=FRONTS)
@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_new_data_are_recorded_once_however_they_arrive(front, way):
    with counted_work() as work:
        for y in np.random.default_rng(0).normal(2, 3, (6, 40)):
            check_sample(lambda y: front(way(y)), y)
    assert (work.records, work.builds, work.denials) == (2, 2, 0)


@pytest.mark.parametrize("front", FRONTS.values(), ids=FRONTS)
def test_other_lengths_share_what_was_built(front):
    y = np.random.default_rng(0).normal(2, 3, 256)
    with counted_work() as work:
        for length in range(140, 200):
            check_sample(lambda y: front(WAYS["closure"](y)), y[:length])
    assert work.builds <= 4 and work.denials == 0
    assert work.records <= 5


def line(t, slope, base):
    return slope * t + base


def test_fits_of_any_length_share_a_formula():
    draw = np.random.default_rng(0)
    with counted_work() as work:
        for length in range(34, 64):
            t, y = draw.normal(size=(2, length))
            assert pdip.curve_fit(line, t, y, [1, 1])[0] == pytest.approx(np.polyfit(t, y, 1))
            found = pdip.least_squares(lambda p, t, y: line(t, *p) - y, [1, 1], args=(t, y))
            assert found.x == pytest.approx(np.polyfit(t, y, 1))
    assert work.records <= 8 and work.builds <= 6


def test_constraints_and_bounds_change_too():
    with counted_work() as work:
        for k in np.linspace(1, 2, 8):
            rows = [{"type": "eq", "fun": lambda x, k: x[0] - k, "args": (k,)}]
            rows += [LinearConstraint([[0, k, 0]], 3, np.inf)]
            found = pdip.minimize(
                lambda x: x @ x, [0, 0, 9], bounds=[(0, 9), (0, 9), (k, 9)], constraints=rows
            )
            assert found.x == pytest.approx([k, 3 / k, k])
            assert found.multipliers == pytest.approx([2 * k, 6 / k**2])
    assert work.records == 2


def test_a_changing_index_is_an_input():
    table = np.random.default_rng(0).normal(size=(9, 40))
    groups = np.random.default_rng(1).integers(3, size=(9, 40))
    with counted_work() as work:
        for k in range(9):
            found = pdip.minimize(lambda p, k: np.sum((p[groups[k]] - table[k]) ** 2), [0, 0, 0], k)
            assert found.x == pytest.approx([table[k][groups[k] == j].mean() for j in range(3)])
    assert work.records == 2


def test_a_zero_in_the_data_at_an_infinite_slope_is_no_failure():
    for scale in 1.0, 2.0, 3.0:
        t = scale * np.arange(4.0)
        found = pdip.minimize(
            lambda p, t: np.sum((np.sqrt(p[0] * t) - 2 * np.sqrt(t)) ** 2), [1.0], (t,)
        )
        assert found.success and found.x == pytest.approx([4.0])


def test_a_given_gradient_that_is_wrong_is_never_replaced():
    calls = [
        pdip.minimize(lambda x, c: (x[0] - c) ** 2, [0.0], c, jac=lambda x, c: 2 * (x - c - 1))
        for c in np.linspace(1, 2, 12)
    ]
    assert {each.derivatives["fun"] for each in calls} == {"given"}


def test_an_earlier_results_inverse_is_of_its_own_data():
    samples = np.random.default_rng(0).normal(size=(4, 40)) * np.c_[1:5]
    results = [pdip.minimize(misfit, [0.0, 0.0], (y,)) for y in samples]
    assert [each.hess_inv[0, 0] for each in results] == pytest.approx(samples.var(axis=1))


def test_nothing_of_the_users_is_kept_alive():
    def model(held):
        class Local(Sample):
            pass

        sample, t = Local(np.arange(9.0) + len(held)), np.arange(9.0)
        curve = lambda t, a: a * t * sample.y.mean()  # noqa: E731
        for k in range(3):
            sample.y, t = sample.y + k, t + k
            pdip.minimize(sample.misfit, [0.0, 0.0])
            pdip.solve(pdip.Problem(sample.misfit, [0.0, 0.0]))
            pdip.curve_fit(curve, t, t, [1.0])
            pdip.least_squares(lambda p: np.cumsum(p[0] - sample.y), [0.0])
        return [*held, *map(weakref.ref, (sample, sample.y, Local, curve, t))]

    held = model(model([]))
    gc.collect()
    assert len(CACHE) > 0 and [each() for each in held] == [None] * 10


@pytest.mark.parametrize(("entries", "nbytes"), [(5, 1 << 30), (999, 300_000)])
def test_the_cache_is_bounded(monkeypatch, entries, nbytes):
    monkeypatch.setattr(_cache, "MOST_ENTRIES", entries)
    monkeypatch.setattr(_cache, "MOST_BYTES", nbytes)
    for n in [*range(1, 9)] * 2:
        for c in 1.0, 2.0:
            found = pdip.minimize(lambda x, c: np.sum((x - c) ** 2), np.zeros(n), c)
            assert found.x == pytest.approx(c)
            assert 0 < len(CACHE) <= entries and CACHE.nbytes <= nbytes


def solve_some(seed):
    for y in np.random.default_rng(seed).normal(seed, 2, (20, 40)):
        check_sample(lambda y: pdip.minimize(misfit, [0.0, 0.0], (y,)).x, y)
        t = np.arange(40.0) + seed
        assert pdip.curve_fit(line, t, y, [1, 1])[0] == pytest.approx(np.polyfit(t, y, 1))


def test_threads_share_the_cache():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve_some, range(8))) == [None] * 8


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_can_use_the_cache_that_a_thread_had_locked():
    solve_some(0)
    steps = types.SimpleNamespace(locked=threading.Event(), forked=threading.Event())

    def hold():
        with CACHE._lock:
            steps.locked.set()
            steps.forked.wait()

    (holder := threading.Thread(target=hold)).start()
    steps.locked.wait()
    (child := multiprocessing.get_context("fork").Process(target=solve_some, args=(1,))).start()
    steps.forked.set()
    holder.join()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
