"""``pdip warmup``: fill the disk cache of compiled code.

What must be cached is each kernel that Python code names; the others are compiled into those. They
are found in the package's own bytecode, so there is no list to keep up to date.
"""

import argparse
import dis
import importlib
import os
import pkgutil
import time
from collections.abc import Iterator
from types import CodeType, ModuleType
from typing import Any

import pdip_numba
from pdip_numba._native.kernels import Kernel
from pdip_numba.cli._console import Exit, UsageError

_WITHOUT_KERNELS = ("__main__", "cli", "examples")
_REQUIRED = ("pdip_numba", "numpy", "scipy", "numba", "llvmlite")


def run(arguments: argparse.Namespace) -> Exit:
    started, kernels = time.perf_counter(), entry_kernels()
    for count, kernel in enumerate(kernels, 1):
        print(f"[{count}/{len(kernels)}] {kernel.__module__}.{kernel.__name__}", flush=True)
        kernel.compiled  # noqa: B018 (compiles it, or loads it)
        if kernel.cache.path() is None:
            raise UsageError(
                "the cache cannot be written; set NUMBA_CACHE_DIR to a writable folder"
            )
    folders = [kernel.cache.path().parent for kernel in kernels]
    seconds = time.perf_counter() - started
    print(f"Ready after {seconds:.0f} s. The cache is under {os.path.commonpath(folders)}")
    return Exit.SUCCESS


def entry_kernels() -> list[Any]:
    """The kernels that Python calls, or whose address it takes."""
    found: list[Any] = []
    for module in _modules(pdip_numba):
        loader: Any = module.__loader__
        found += _kernels_named(loader.get_code(module.__name__), vars(module))
    return list(dict.fromkeys(found))


def _modules(package: ModuleType) -> Iterator[ModuleType]:
    for _, name, is_package in pkgutil.iter_modules(package.__path__):
        if name in _WITHOUT_KERNELS:
            continue
        try:
            module = importlib.import_module(f"{package.__name__}.{name}")
        except ModuleNotFoundError as error:
            if (error.name or "").partition(".")[0] in _REQUIRED:
                raise
            continue  # it serves an extra that is not installed, so no run can use it either
        yield module
        if is_package:
            yield from _modules(module)


def _kernels_named(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The kernels that this code loads, or the code within it that is not itself a kernel."""
    loaded = None
    for instruction in dis.get_instructions(code):
        name, operation = instruction.argval, instruction.opname
        if operation in ("LOAD_GLOBAL", "LOAD_NAME"):
            loaded = namespace.get(name)
        elif operation in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(loaded, ModuleType):
            loaded = vars(loaded).get(name)
        elif operation != "EXTENDED_ARG":
            loaded = None
        if isinstance(loaded, Kernel):
            yield loaded
    for inner in code.co_consts:
        if isinstance(inner, CodeType) and not isinstance(namespace.get(inner.co_qualname), Kernel):
            yield from _kernels_named(inner, namespace)
