"""Which of a wheel's kernels a process takes."""

import importlib.machinery
import runpy

import llvmlite
import numba
import pytest
from llvmlite import binding
from numba.core import codegen, config
from numba.core.registry import cpu_target

from pdip_numba._native import target

# The flags of each level in the x86-64 psABI, as LLVM spells them.
NEHALEM = "+cx16,+sahf,+popcnt,+sse3,+sse4.1,+sse4.2,+ssse3,+crc32"
HASWELL = f"{NEHALEM},+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
SKYLAKE_SERVER = f"{HASWELL},+avx512f,+avx512bw,+avx512cd,+avx512dq,+avx512vl"
V4, V3 = target._LEVELS["x86_64"]


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Import the module anew, on a pretended processor and beside a wheel's folder of kernels."""
    copy = tmp_path / "_native" / "target.py"
    copy.parent.mkdir()
    copy.write_text(target.__loader__.get_source(target.__name__))
    (tmp_path / "_kernels").mkdir()
    monkeypatch.setattr(target, "_ARCHITECTURE", "x86_64")
    monkeypatch.delenv("PDIP_NUMBA_PREBUILT", raising=False)

    def start(features, levels, allowed=None, change=lambda: None):
        for level in levels:
            key = target.key_for(level, level.vector_size)
            (tmp_path / "_kernels" / f"a-{key}-0.kernel").touch()
        setting = ("x86_64-pc-any", "a chip", features if allowed is None else allowed)
        monkeypatch.setattr(cpu_target.target_context.codegen(), "magic_tuple", lambda: setting)
        monkeypatch.setattr(codegen, "get_host_cpu_features", lambda: features)
        change()
        return runpy.run_path(str(copy))

    return start


@pytest.mark.parametrize(
    ("features", "levels", "taken", "vector_size"),
    [
        (NEHALEM, [V3, V4], None, 4),
        (HASWELL, [V3, V4], V3, 4),
        (HASWELL + ",+avx512f,+avx512cd", [V4], None, 8),  # Xeon Phi
        (SKYLAKE_SERVER, [V3, V4], V4, 8),
        (SKYLAKE_SERVER, [V3], V3, 4),
        (SKYLAKE_SERVER, [], None, 8),
    ],
)
def test_the_best_level_that_fits_is_taken(start, features, levels, taken, vector_size):
    found = start(features, levels)
    assert (found["PREBUILT_LEVEL"], found["VECTOR_SIZE"]) == (taken, vector_size)


@pytest.mark.parametrize("flag", HASWELL.split(","))
def test_one_missing_feature_rules_a_level_out(start, flag):
    fewer = ",".join(f"-{each[1:]}" if each == flag else each for each in HASWELL.split(","))
    assert start(fewer, [V3], allowed=HASWELL)["PREBUILT_KEY"] is None
    assert start(HASWELL, [V3], allowed=fewer)["PREBUILT_KEY"] is None


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (numba, "__version__", "0.1"),
        (llvmlite, "__version__", "0.1"),
        (binding, "llvm_version_info", (1, 0, 0)),
        (importlib.machinery, "EXTENSION_SUFFIXES", [".cpython-39-other.so"]),
        (config, "USING_SVML", not config.USING_SVML),
    ],
)
def test_another_compiler_or_python_takes_nothing(start, monkeypatch, owner, name, value):
    found = start(HASWELL, [V3], change=lambda: monkeypatch.setattr(owner, name, value))
    assert found["PREBUILT_KEY"] is None


def test_kernels_compiled_for_two_vector_sizes_never_meet(start, monkeypatch):
    beside_prebuilt = start(SKYLAKE_SERVER, [V3])
    monkeypatch.setenv("PDIP_NUMBA_PREBUILT", "0")
    alone = start(SKYLAKE_SERVER, [V3])
    assert alone["PREBUILT_KEY"] is None
    assert alone["HOST_KEY"] != beside_prebuilt["HOST_KEY"]
