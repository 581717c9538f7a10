"""A new solve answers for the functions as they are then, wherever in x a change shows."""

import gc
import types
import weakref

import numba
import numpy as np
import pytest

import pdip_numba as pdip
from pdip_numba.problem import prepared

PRELUDE = """
import collections, dataclasses, functools, types
import numpy as np, pandas as pd, scipy.interpolate, scipy.sparse
def cell():
    value = 1.0
    def read(): return value
    def write(new):
        nonlocal value
        value = new
    return read, write
class Terms:
    shared = 1.0
    def __init__(self): self.own, self.array = 1.0, np.ones(1)
    def method(self): return 1.0
    @property
    def derived(self): return self.own
    def __array__(self, dtype=None, copy=None): return self.array
terms = Terms()
"""
# How the fee is stored, how it is read, and how it becomes 4.
CHANGES = [
    ("fee = 1.0", "fee", "fee = 4.0"),
    ("", "abs(1.0)", "abs = lambda v: 4.0"),
    ("read, write = cell()", "read()", "write(4.0)"),
    ("table = {'a': [1.0]}", "table['a'][0]", "table['a'][0] = 4.0"),
    ("table = {}", "table.get('a', 1.0)", "table['a'] = 4.0"),
    ("table = collections.OrderedDict(a=1.0)", "table['a']", "table['a'] = 4.0"),
    ("queue = collections.deque([1.0])", "sum(queue)", "queue.append(3.0)"),
    ("queue = collections.deque([1.0])", "np.sum(queue)", "queue.append(3.0)"),
    ("names = {1}", "len(names)", "names |= {2, 3, 4}"),
    ("a = np.ones(3)", "a[1]", "a[1] = 4.0"),
    ("a = np.ones(3, int)", "a.max()", "a[2] = 4"),
    ("a = np.ones((300, 300)).T[::2]", "a[70, 5]", "a[70, 5] = 4.0"),
    ("a = np.array([None, [1.0]], object)", "a[1][0]", "a[1][0] = 4.0"),
    ("a = np.ones(2, [('u', float)]); row = a[0]", "row['u']", "a['u'] = 4.0"),
    ("a = np.rec.array([(1.0, 2)], names='u,v'); row = a[0]", "row.u", "a.u[0] = 4.0"),
    ("a = np.array([([1.0],)], [('u', object)]); row = a[0]", "row['u'][0]", "a['u'][0][0] = 4.0"),
    ("", "terms.own", "terms.own = 4.0"),
    ("", "terms.derived", "terms.own = 4.0"),
    ("", "terms.derived", "Terms.derived = property(lambda self: 4.0)"),
    ("", "terms.shared", "Terms.shared = 4.0"),
    ("", "Terms().shared", "Terms.shared = 4.0"),
    ("", "terms.method()", "Terms.method = lambda self: 4.0"),
    ("", "getattr(terms, 'extra', 1.0)", "terms.extra = 4.0"),
    ("", "(4.0 if hasattr(terms, 'extra') else 1.0)", "terms.extra = None"),
    ("", "np.sum(terms)", "terms.array[0] = 4.0"),
    ("space = types.SimpleNamespace(a=1.0)", "space.a", "space.a = 4.0"),
    ("module = types.ModuleType('m'); module.a = 1.0", "module.a", "module.a = 4.0"),
    ("helper = lambda: 1.0", "helper()", "helper = lambda: 4.0"),
    ("helper = lambda: 1.0", "helper()", "helper.__code__ = (lambda: 4.0).__code__"),
    ("helper = lambda a=1.0: a", "helper()", "helper.__defaults__ = (4.0,)"),
    ("helper = lambda: helper.a; helper.a = 1.0", "helper()", "helper.a = 4.0"),
    ("helper = functools.partial(lambda a: a, a=1.0)", "helper()", "helper.keywords['a'] = 4.0"),
    ("a = 1.0; f = functools.cache(lambda: a)", "f()", "a = 4.0; f.cache_clear()"),
    ("m = scipy.sparse.csr_array([[1.0]])", "(m.T @ np.ones(1))[0]", "m.data[0] = 4.0"),
    ("m = scipy.sparse.lil_array([[1.0]])", "m.sum()", "m[0, 0] = 4.0"),
    ("s = scipy.interpolate.PPoly([[1.0]], [0, 1])", "s(0.5)", "s.c[0, 0] = 4.0"),
    ("frame = pd.DataFrame({'a': [1.0]})", "frame['a'].sum()", "frame.loc[0, 'a'] = 4.0"),
]


def problem_in(space, stored, read):
    """The fee shows only beyond x = 5, far from the start. At 1, x is 7.5; at 4, x is 6."""
    spending = f"spending = lambda x: [x[0] + {read} * np.logaddexp(0, 50 * (x[0] - 5)) / 50]"
    exec("\n".join([PRELUDE, stored, spending]), space)
    return pdip.Problem(
        lambda x: -x[0], [1.0], constraints=space["spending"], constraint_bounds=(None, 10)
    )


@pytest.mark.parametrize(("stored", "read", "change"), CHANGES)
def test_a_change_is_noticed_and_no_change_costs_no_trace(stored, read, change):
    problem = problem_in(space := {"__name__": "script"}, stored, read)
    assert problem.derivatives["jacobian"].kind == "exact"
    plan = prepared(problem).plan()
    assert pdip.solve(problem).x[0] == pytest.approx(7.5)
    assert prepared(problem).plan(recheck=True) is plan
    exec(change, space)
    assert pdip.solve(problem).x[0] == pytest.approx(6.0)


def test_batches_and_compiled_solvers_notice_a_change():
    problem = problem_in(space := {"__name__": "script"}, "fee = 1.0", "fee")
    pdip.solve(problem)
    space["fee"] = 4.0
    assert pdip.solve_batch(problem, x0=[[1.0], [2.0]]).x[:, 0] == pytest.approx(6.0)
    space["fee"] = 9.0
    stale = prepared(problem).plan()
    pdip.CompiledSolver(problem)
    assert prepared(problem).plan() is not stale


def test_a_file_is_read_again_for_a_new_solve(tmp_path):
    (path := tmp_path / "fee.csv").write_text("fee\n1.0\n")
    problem = problem_in({"__name__": "script"}, "", f"pd.read_csv({str(path)!r}).fee[0]")
    assert pdip.solve(problem).x[0] == pytest.approx(7.5)
    path.write_text("fee\n4.0\n")
    assert problem.derivatives["jacobian"].kind == "exact"
    assert pdip.solve(problem).x[0] == pytest.approx(6.0)


def test_a_global_that_numba_froze_is_not_a_change():
    space = {"fee": 1.0, "np": np}
    source = "lambda x: x[0] + fee * np.logaddexp(0, 50 * (x[0] - 5)) / 50"
    spending = numba.njit(eval(source, space))
    problem = pdip.Problem(lambda x: -x[0], [1.0], constraints=spending, constraint_bounds=(0, 10))
    pdip.solve(problem)
    space["fee"] = 4.0
    assert spending(pdip.solve(problem).x) == pytest.approx(10.0)


def test_what_was_read_is_freed_with_the_problem():
    terms = types.SimpleNamespace(data=np.ones(3))
    problem = pdip.Problem(lambda x, terms=terms: np.sum((x - terms.data) ** 2), np.zeros(3))
    pdip.solve(problem)
    data = weakref.ref(terms.data)
    del problem, terms
    gc.collect()
    assert data() is None
