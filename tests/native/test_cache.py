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
from pdip_numba.inner import once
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


def start(package, script=USE, cache="", **variables):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": "", **variables}
    command = [sys.executable, "-B", "-c", script]
    done = subprocess.run(command, cwd=package.parent, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().split(), done.stderr.decode()


def run(package, **variables):
    printed, warned = start(package, **variables)
    assert warned == ""
    return printed


def test_a_change_in_another_file_or_damage_compiles_again(package):
    assert run(package) == ["compiled", "4.0"]
    assert run(package) == ["4.0"]
    write_inner(package, "x + 2")
    assert run(package) == ["compiled", "6.0"]
    [file] = package.glob("__pycache__/*.kernel")
    file.write_bytes(file.read_bytes()[:-1] + b"?")
    assert run(package) == ["compiled", "6.0"]


def test_with_nowhere_to_write_it_runs_and_warns_once(package):
    script = "import warnings; warnings.simplefilter('always')" + USE + "print(once(1.0))"
    printed, warned = start(package, script, cache=package / "inner.py" / "not a folder")
    assert printed == ["compiled", "4.0", "compiled", "2.0"]
    assert warned.count("RuntimeWarning: ") == 1
    assert "not a folder" in warned and "NUMBA_CACHE_DIR" in warned


def test_kernels_compile_though_the_users_code_does_not(package):
    write_inner(package, "max(x, 0.5) + int(x) ** 2")  # from Numba's own library
    script = USE + "import numba; print(numba.njit(f := lambda: 0) is f)"
    assert run(package, script=script, NUMBA_DISABLE_JIT="1") == ["compiled", "4.0", "True"]


def test_a_new_problem_compiles_nothing_of_the_solver(monkeypatch):
    from pdip_numba._native import kernels

    pdip_numba.solve(pdip_numba.Problem(lambda x: x @ x, [1, 2]))
    monkeypatch.setattr(kernels.Kernel, "_compile", lambda *arguments: pytest.fail("compiled"))
    problem = pdip_numba.Problem(lambda x: sum((x - 3) ** 4), [1, 2, 3], linear=([[1, 1, 1]], 0, 6))
    assert pdip_numba.solve(problem).x == pytest.approx([2, 2, 2], abs=1e-6)
