"""The disk cache of compiled kernels.

Numba's own cache notices a change only in the file that defines a function. This one is keyed
on that file and on every file of the package that it imports, directly or not.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import config
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from pdip_numba._native.vectors import CHECK_BOUNDS

_DIGEST_SIZE = 32  # each file starts with its checksum, as damaged machine code would crash
_ROOT = Path(__file__).resolve().parents[2]
_IMPORT = re.compile(rb"^from (pdip_numba\.[\w.]+) import (\w*)", re.MULTILINE)


@functools.cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """A file's digest, and the files of the package that it imports."""
    text = path.read_bytes()
    imported = []
    for module, name in _IMPORT.findall(text):
        stem = _ROOT.joinpath(*module.decode().split("."))
        places = (stem.with_suffix(".py"), stem / "__init__.py", stem / f"{name.decode()}.py")
        imported += [place for place in places if place.is_file()]
    return hashlib.sha256(text).digest(), imported


@functools.cache
def sources_digest(path: Path) -> str:
    """A digest of the file and of all that it imports from the package."""
    seen = [path]
    for file in seen:
        seen.extend(dict.fromkeys(found for found in _source(file)[1] if found not in seen))
    return hashlib.sha256(b"".join(_source(file)[0] for file in seen)).hexdigest()


def _folders(source: Path) -> list[Path]:
    """Where to look, in order. A folder that cannot be written to is still read."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR) / "pdip_numba"]
    user_wide = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir) / "pdip_numba"
    return [source.parent / "__pycache__", user_wide]


class KernelCache:
    """The machine code of one kernel, in a file whose name says what it was made from."""

    _has_warned = False

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename).resolve()
        self._folders: list[Path] = []
        with contextlib.suppress(OSError):  # without its source, a change would go unnoticed
            machine = cpu_target.target_context.codegen().magic_tuple()
            setting = (numba.__version__, sys.implementation.cache_tag, machine, CHECK_BOUNDS)
            name = re.sub(r"[<>]", "", f"{function.__module__}.{function.__qualname__}")
            self._stem = f"{name}-{hashlib.sha256(repr(setting).encode()).hexdigest()[:12]}"
            self._name = f"{self._stem}-{sources_digest(source)[:20]}.kernel"
            self._folders = _folders(source)

    def path(self) -> Path | None:
        """The file that holds the kernel, if there is one."""
        files = (folder / self._name for folder in self._folders)
        return next(filter(os.path.isfile, files), None)

    def load(self) -> Any:
        for folder in self._folders:
            with contextlib.suppress(OSError):
                data = (folder / self._name).read_bytes()
                if hashlib.sha256(data[_DIGEST_SIZE:]).digest() == data[:_DIGEST_SIZE]:
                    parts = pickle.loads(data[_DIGEST_SIZE:])
                    return CompileResult._rebuild(cpu_target.target_context, *parts)
        return None

    def save(self, result: Any) -> None:
        """Where no folder takes it, the next process compiles again."""
        data = dumps(result._reduce())
        for folder in self._folders:
            partial = folder / f"{self._name}.{uuid.uuid4().hex}"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                for outdated in folder.glob(f"{self._stem}-*.kernel"):
                    outdated.unlink(missing_ok=True)
                partial.write_bytes(hashlib.sha256(data).digest() + data)
                partial.replace(folder / self._name)
                return
            except OSError:
                with contextlib.suppress(OSError):
                    partial.unlink()
        if not KernelCache._has_warned:
            KernelCache._has_warned = True
            warnings.warn(self._why_not_saved(), RuntimeWarning, stacklevel=2)

    def _why_not_saved(self) -> str:
        if self._folders:
            cause = f"it cannot write to {' or '.join(map(str, self._folders))}"
            remedy = "Set the environment variable NUMBA_CACHE_DIR to a writable folder"
        else:
            cause = "it cannot read its own source files"
            remedy = "Install it as ordinary .py files"
        return (
            f"pdip_numba must compile its solver again in every run, which is slow, because "
            f"{cause}. {remedy}, and run `pdip warmup` once."
        )
