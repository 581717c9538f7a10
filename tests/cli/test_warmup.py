"""``pdip warmup`` covers every kernel that a later run loads."""

import importlib.util

import pytest

from pdip_numba._native.cache import KernelCache
from pdip_numba._native.vector_ops import dot
from pdip_numba.cli._warmup import kernels_named
from tests.cli.support import Command, run_python
from tests.formats.nl_writer import production

# In a process of its own, where no other test has called a kernel directly.
USE_EVERYTHING = """
import sys
for extra in ("tqdm", "matplotlib", "pandas", "dask", "distributed"):
    sys.modules[extra] = None  # as in a plain installation
import numba
import numpy as np
import pdip_numba as pdip
from pdip_numba._native import kernels
from pdip_numba.cli import main

assert main(["warmup"]) == 0
late, cache_for = [], kernels.KernelCache
kernels.KernelCache = lambda function: late.append(function.__name__) or cache_for(function)

def objective(x):
    return ((x[1:] - x[:-1] ** 2) ** 2).sum() + ((x - 1) ** 2).sum()

def problem(function, n, **keywords):
    return pdip.Problem(function, np.zeros(n), linear=(np.ones(n), None, 1), **keywords)

from_file = pdip.read_nl(sys.stdin.read())
for linear_solver in ("dense", "ldl", "scipy"):
    for method in ("penalty_barrier", "mips"):
        pdip.solve(from_file, linear_solver=linear_solver, method=method, history=True)
pdip.solve(problem(objective, 50))
pdip.solve(problem(objective, 3, trace=False))
pdip.solve(problem(objective, 600, trace=False), max_iter=2)
pdip.solve(problem(lambda x: x @ x, 3, gradient=lambda x: 2 * x, trace=False))
pdip.solve(problem(numba.njit(lambda x: (x[0] - 1) ** 2), 1, trace=False))
pdip.check_derivatives(problem(lambda x: x @ x, 3, gradient=lambda x: 2 * x))
pdip.minimize(objective, np.zeros(3))
pdip.solve_batch(problem(objective, 3), x0=np.eye(3), workers=2)
print("loaded late:", late)
"""


def test_nothing_is_loaded_or_compiled_after_warmup(tmp_path):
    done = run_python(USE_EVERYTHING, input=str(production().write(tmp_path / "model.nl")))
    assert done.returncode == 0, done.stderr
    assert "Ready after" in done.stdout
    assert done.stdout.splitlines()[-1] == "loaded late: []"


def test_warmup_fails_when_nothing_would_be_kept(capsys, monkeypatch):
    monkeypatch.setattr(KernelCache, "path", lambda cache: None)
    assert "NUMBA_CACHE_DIR" in Command(capsys).mistake("warmup")


HOME = "pdip_numba._native.vector_ops"


@pytest.mark.parametrize(
    ("source", "is_named"),
    [
        (f"from {HOME} import dot\nTABLE = [dot]", True),
        (f"from {HOME} import dot\nclass A:\n def f(self): return lambda: dot.address", True),
        (f"dot = 1\ndef f():\n from {HOME} import dot\n return dot", True),
        (f"def f():\n from {HOME} import dot as other\n return other", True),
        (f"def f():\n import {HOME}\n return {HOME}.dot", True),
        (f"def f():\n import {HOME} as home\n return home.dot", True),
        ("def f():\n from pdip_numba._native import vector_ops\n return vector_ops.dot", True),
        ("from pdip_numba._native import dot, kernel\n@kernel\ndef f(x): return dot(x, x)", False),
        (f"from {HOME} import dot\ndef f(x): return x.dot", False),
        (f"from {HOME} import dot\ndef f(x):\n dot = x\n return dot", False),
        (f"from {HOME} import dot\ndef f(dot=dot): return dot", True),
    ],
)
def test_each_way_of_naming_a_kernel_is_found(source, is_named, tmp_path):
    (tmp_path / "user.py").write_text(source)
    spec = importlib.util.spec_from_file_location("user", tmp_path / "user.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    assert list(kernels_named(module)) == [dot] * is_named
