"""The disk cache: used by a later process, never stale, never trusted when damaged."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pdip_numba

USE = """
from pdip_numba._native import kernels
from pdip_numba.outer import twice
kernels._announce_compilation = lambda: print("compiled")
print(twice(1.0))
"""
KERNEL = """
from pdip_numba._native import kernel
{imports}
@kernel
def {name}(x: float) -> float:
    return {value}
"""


@pytest.fixture
def package(tmp_path):
    """A package with the real building blocks, and a kernel that calls one in another file."""
    folder = tmp_path / "pdip_numba"
    native = Path(pdip_numba.__file__).parent / "_native"
    shutil.copytree(native, folder / "_native", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "__init__.py").touch()
    imports = "from pdip_numba.inner import once"
    (folder / "outer.py").write_text(
        KERNEL.format(imports=imports, name="twice", value="2 * once(x)")
    )
    write_inner(folder, "x + 1")
    return folder


def write_inner(package, value):
    (package / "inner.py").write_text(KERNEL.format(imports="", name="once", value=value))


def run(package, cache=""):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": ""}
    command = [sys.executable, "-B", "-c", USE]
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).split()


def test_a_change_in_another_file_or_damage_compiles_again(package):
    assert run(package) == ["compiled", "4.0"]
    assert run(package) == ["4.0"]
    write_inner(package, "x + 2")
    assert run(package) == ["compiled", "6.0"]
    [file] = package.glob("__pycache__/*.kernel")
    file.write_bytes(file.read_bytes()[:-1] + b"?")
    assert run(package) == ["compiled", "6.0"]


def test_it_runs_with_nowhere_to_write(package):
    assert run(package, cache=package / "inner.py" / "not a folder") == ["compiled", "4.0"]


def test_a_new_problem_compiles_nothing_of_the_solver(monkeypatch):
    from pdip_numba._native import kernels

    pdip_numba.solve(pdip_numba.Problem(lambda x: x @ x, [1, 2]))
    monkeypatch.setattr(kernels.Kernel, "_compile", lambda *arguments: pytest.fail("compiled"))
    problem = pdip_numba.Problem(lambda x: sum((x - 3) ** 4), [1, 2, 3], linear=([[1, 1, 1]], 0, 6))
    assert pdip_numba.solve(problem).x == pytest.approx([2, 2, 2], abs=1e-6)
