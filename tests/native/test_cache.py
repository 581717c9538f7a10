"""The disk cache: used by a later process, never stale, never trusted when damaged."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pdip_numba
from pdip_numba._native import cache, target

USE = """
import contextlib
from pdip_numba._native import kernels
from pdip_numba.inner import once
from pdip_numba.outer import twice
kernels.compiling = lambda: print("compiled") or contextlib.nullcontext()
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
    imports = "from pdip_numba import (\n    inner,\n)"
    (folder / "outer.py").write_text(
        KERNEL.format(imports=imports, name="twice", value="2 * inner.once(x)")
    )
    write_inner(folder, "x + 1")
    return folder


def write_inner(package, value):
    (package / "inner.py").write_text(KERNEL.format(imports="", name="once", value=value))


def start(package, script=USE, folder="", **variables):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder), "PYTHONPATH": "", **variables}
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


@pytest.fixture
def level():
    if not target.usable_levels():
        pytest.skip("no wheel is made for a processor like this one")
    return target.usable_levels()[-1]


def prebuild(package, level):
    """As `.ci/wheel` does."""
    built = package.parent / "built"
    run(package, folder=built, NUMBA_CPU_NAME=level.name, NUMBA_CPU_FEATURES=level.features)
    return (built / "pdip_numba").rename(package / "_kernels")


def test_a_wheels_kernels_are_used_only_where_they_fit(package, level):
    [file] = prebuild(package, level).iterdir()
    assert run(package) == ["4.0"]
    assert not (package / "__pycache__").exists()
    assert run(package, script="import numba; numba.__version__ += '1'" + USE)[0] == "compiled"
    if level.features:  # which all ARM processors have
        assert run(package, NUMBA_CPU_FEATURES=level.features.replace("+fma", "-fma")) == [
            "compiled",
            "4.0",
        ]
    write_inner(package, "x + 2")
    assert run(package) == ["compiled", "6.0"]

    # Nor does it help to give the old code the name that the new would have.
    own = max(package.glob("__pycache__/*.kernel"), key=os.path.getmtime)
    file.rename(file.with_name(f"{file.name.rpartition('-')[0]}-{own.name.rpartition('-')[2]}"))
    own.unlink()
    assert run(package) == ["compiled", "6.0"]


def test_with_nowhere_to_write_it_runs_and_warns_once(package):
    script = "import warnings; warnings.simplefilter('always')" + USE + "print(once(1.0))"
    printed, warned = start(package, script, folder=package / "inner.py" / "not a folder")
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


@pytest.mark.parametrize(
    "statement",
    [
        "from pdip_numba._native.lanes import a",
        "from pdip_numba._native.lanes import *",
        "from pdip_numba._native import lanes",
        "from pdip_numba._native import clock, lanes as other",
        "from pdip_numba._native import (\n    clock,  # (a remark)\n    lanes,\n)",
        "from pdip_numba._native import (\r\n    clock,\r\n    lanes,\r\n)",
        "from pdip_numba._native \\\n    import clock, \\\n    lanes",
        "import pdip_numba._native.lanes",
        "import os, pdip_numba._native.lanes as lanes",
        "import os; from .._native import lanes",
        "from .._native.lanes import a",
        "try: from pdip_numba._native import lanes\nfinally: pass",
        "def later():\n    from pdip_numba._native import lanes",
        "\nif TYPE_CHECKING:\n    import os\nelse:\n    from pdip_numba._native import lanes",
        "lanes = importlib.import_module(\n    'pdip_numba._native.lanes'\n)",
    ],
)
def test_every_form_of_import_is_followed(statement):
    importer = Path(pdip_numba.__file__).resolve().parent / "ipm" / "_loop.py"
    assert "pdip_numba._native.lanes" in cache._imported_modules(statement, importer)


def imports_that_run(node):
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.stmt | ast.ExceptHandler):
                yield from imports_that_run(child)


def test_the_imports_found_include_all_that_pythons_parser_finds():
    root = Path(pdip_numba.__file__).resolve().parents[1]
    files = set(root.glob("pdip_numba/**/*.py"))
    for file in files:
        stems = [
            root.joinpath(*m.split(".")) for m in imports_that_run(ast.parse(file.read_bytes()))
        ]
        places = {place for s in stems for place in (s.with_suffix(".py"), s / "__init__.py")}
        assert places & files <= set(cache._source(file)[1]), file
