"""What machine code is made for, and whether the kernels in a release wheel fit this process.

A wheel's kernels are compiled for a level of processor, such as x86-64-v3. They are used only if
this processor has every feature of that level, and Python, Numba and LLVM are those that made them.
"""

import hashlib
import importlib.machinery
import os
from pathlib import Path
from typing import NamedTuple

import llvmlite
import numba
from llvmlite import binding
from numba.core import config
from numba.core.codegen import get_host_cpu_features
from numba.core.registry import cpu_target

from pdip_numba._native.vectors import CHECK_BOUNDS

PREBUILT_FOLDER = Path(__file__).resolve().parents[1] / "_kernels"  # which only a wheel has


class Processor(NamedTuple):
    """In LLVM's words, as NUMBA_CPU_NAME and NUMBA_CPU_FEATURES take them."""

    name: str
    features: str

    @property
    def vector_size(self) -> int:
        """How many floats the hand-written vector code takes at once."""
        return 8 if "+avx512f" in self.features.split(",") else 4


# The levels of the x86-64 psABI. v3 is AVX2 with fused multiply-add, and v4 is AVX-512.
_V2 = "+crc32,+cx16,+popcnt,+sahf,+sse3,+sse4.1,+sse4.2,+ssse3"
_V3 = f"{_V2},+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
_V4 = f"{_V3},+avx512bw,+avx512cd,+avx512dq,+avx512f,+avx512vl"
_LEVELS = {
    "x86_64": [Processor("x86-64-v4", _V4), Processor("x86-64-v3", _V3)],
    "aarch64": [Processor("generic", "")],
    "arm64": [Processor("generic", "")],  # as Apple calls it
}

_triple, *_chosen = cpu_target.target_context.codegen().magic_tuple()
_ARCHITECTURE = _triple.partition("-")[0]
_HOST = Processor(*_chosen)  # what Numba compiles for


def usable_levels() -> list[Processor]:
    """Those that this processor can run, and that Numba's settings allow; the best comes first."""
    present = {*get_host_cpu_features().split(",")} & {*_HOST.features.split(",")}
    levels = _LEVELS.get(_ARCHITECTURE, [])
    return [level for level in levels if {*level.features.split(",")} <= present | {""}]


def key_for(processor: Processor, vector_size: int) -> str:
    """A digest of all that a kernel's machine code depends on, but for its source."""
    python = importlib.machinery.EXTENSION_SUFFIXES[0]  # names its version, its ABI and the system
    compiler = (numba.__version__, llvmlite.__version__, binding.llvm_version_info)
    switches = (config.USING_SVML, CHECK_BOUNDS)
    setting = (python, compiler, switches, _ARCHITECTURE, *processor, vector_size)
    return hashlib.sha256(repr(setting).encode()).hexdigest()[:12]


def _prebuilt_level() -> Processor | None:
    if os.environ.get("PDIP_NUMBA_PREBUILT") == "0" or not os.path.isdir(PREBUILT_FOLDER):
        return None
    for level in usable_levels():
        if any(PREBUILT_FOLDER.glob(f"*-{key_for(level, level.vector_size)}-*.kernel")):
            return level
    return None


PREBUILT_LEVEL = _prebuilt_level()
# Kernels share storage that is laid out by this size. So one that is compiled here, beside prebuilt
# ones, takes their size even if the processor has wider vectors.
VECTOR_SIZE = (PREBUILT_LEVEL or _HOST).vector_size
PREBUILT_KEY = key_for(PREBUILT_LEVEL, VECTOR_SIZE) if PREBUILT_LEVEL else None
HOST_KEY = key_for(_HOST, VECTOR_SIZE)
