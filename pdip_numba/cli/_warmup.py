"""``pdip warmup``: fill the disk cache of compiled code. A release wheel's kernels are made so too.

What must be cached is each kernel that Python code names; the others are compiled into those. They
are found in the package's own source, so there is no list to keep up to date. `tests/conftest.py`
fails if any test makes the package load a kernel that is not found here.
"""

import argparse
import ast
import contextlib
import importlib
import os
import pkgutil
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import pdip_numba
from pdip_numba._native.kernels import Kernel
from pdip_numba._native.notice import compiling
from pdip_numba._native.target import PREBUILT_FOLDER
from pdip_numba.cli._console import Exit, UsageError

_WITHOUT_KERNELS = ("__main__", "examples")
_REQUIRED = ("pdip_numba", "numpy", "scipy", "numba", "llvmlite")


def run(arguments: argparse.Namespace) -> Exit:
    started, kernels = time.perf_counter(), entry_kernels()
    are_stored = all(kernel.cache.path() for kernel in kernels)
    with contextlib.nullcontext() if are_stored else compiling("several minutes"):
        for count, kernel in enumerate(kernels, 1):
            print(f"[{count}/{len(kernels)}] {kernel.__module__}.{kernel.__name__}", flush=True)
            kernel.compiled  # noqa: B018 (compiles it, or loads it)
            if kernel.cache.path() is None:
                raise UsageError(
                    "the cache cannot be written; set NUMBA_CACHE_DIR to a writable folder"
                )
    folders = {kernel.cache.path().parent for kernel in kernels} - {PREBUILT_FOLDER}
    print(f"Ready after {time.perf_counter() - started:.0f} s.", _whereabouts(folders))
    return Exit.SUCCESS


def _whereabouts(folders: set[Path]) -> str:
    if not folders:
        return "All the kernels came with the package."
    drives = sorted({folder.anchor for folder in folders})
    places = (os.path.commonpath([f for f in folders if f.anchor == drive]) for drive in drives)
    return f"The cache is under {' and '.join(places)}"


def entry_kernels() -> list[Any]:
    """The kernels that Python calls, or whose address it takes."""
    modules = list(_modules(pdip_numba))
    return list(dict.fromkeys(kernel for module in modules for kernel in kernels_named(module)))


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


def kernels_named(module: ModuleType) -> Iterator[Any]:
    """The kernels that a module names outside its kernels. What it imports must be loaded."""
    loader: Any = module.__loader__
    if (source := loader.get_source(module.__name__)) is None:
        raise UsageError("nothing can be cached unless pdip_numba is installed as .py files")
    for statement in ast.parse(source).body:
        if not isinstance(vars(module).get(getattr(statement, "name", "")), Kernel):
            yield from _named_in(statement, vars(module))


def _named_in(node: ast.AST, meanings: dict[str, Any]) -> Iterator[Any]:
    if isinstance(node, ast.FunctionDef):
        own = list(_own_nodes(node.body))
        stored = [n.id for n in own if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
        arguments = [n.arg for n in ast.walk(node.args) if isinstance(n, ast.arg)]
        inside = meanings | dict.fromkeys(stored + arguments) | dict(_imported(own))
        for child in ast.iter_child_nodes(node):
            yield from _named_in(child, inside if child in node.body else meanings)
    elif isinstance(value := _value(node, meanings), Kernel):
        yield value
    else:
        for child in ast.iter_child_nodes(node):
            yield from _named_in(child, meanings)


def _own_nodes(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """These and what they hold, short of the scopes that have variables of their own."""
    for node in nodes:
        yield node
        if not isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Lambda | ast.comprehension):
            yield from _own_nodes(ast.iter_child_nodes(node))


def _imported(nodes: list[ast.AST]) -> Iterator[tuple[str, Any]]:
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and (module := sys.modules.get(node.module or "")):
            offered = vars(module)
            yield from ((each.asname or each.name, offered.get(each.name)) for each in node.names)
        elif isinstance(node, ast.Import):
            for each in node.names:
                top = each.name.partition(".")[0]
                yield each.asname or top, sys.modules.get(each.name if each.asname else top)


def _value(node: ast.AST, meanings: dict[str, Any]) -> Any:
    """What ``name`` or ``module.name`` stands for. None for any other expression."""
    if isinstance(node, ast.Attribute):
        home = _value(node.value, meanings)
        return vars(home).get(node.attr) if isinstance(home, ModuleType) else None
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
        return meanings.get(node.id)
    return None
