"""The disk cache of compiled kernels.

Numba's own cache notices a change only in the file that defines a function. This one is keyed
on that file and on every file of the package that it imports, directly or not.
"""

import contextlib
import functools
import hashlib
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

from pdip_numba._native.vectors import CHECK_BOUNDS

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


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = self._impl.filename_base + ("-checked" if CHECK_BOUNDS else "")
        stamp = sources_digest(Path(function.__code__.co_filename).resolve())
        self._cache_file = IndexDataCacheFile(self._cache_path, name, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Unlike the inherited method, skip importing Numba's code generators: loading needs none.
        try:
            return self._load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs time, not the answer
            super().save_overload(sig, data)


def cache_for(function: Callable[..., Any]) -> Any:
    """The cache of one kernel, or one that keeps nothing where no folder is writable."""
    try:
        return _KernelCache(function)
    except (RuntimeError, OSError):
        return NullCache()
