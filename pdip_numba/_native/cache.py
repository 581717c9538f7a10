"""The disk cache of compiled kernels.

Numba's own cache notices a change only in the file that defines a function. This one is keyed
on that file and on every file of the package that it imports, directly or not. The kernels that
a release wheel carries are files of the same kind, and are looked for first.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from numba.core import config
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from pdip_numba._native.target import HOST_KEY, PREBUILT_FOLDER, PREBUILT_KEY

_DIGEST_SIZE = 32  # each file starts with its checksum, as damaged machine code would crash
_ROOT = Path(__file__).resolve().parents[2]
_PACKAGE = "pdip_numba"
# Parsing the files with `ast` would add a tenth of a second to every start. A test checks that
# these patterns find what `ast` finds. They start with a literal, which makes the search fast.
_IMPORT = re.compile(r"import(?:_module)?\b[ \t]*(\([^)]*|[^\n;]*)")
_FROM = re.compile(r"\bfrom[ \t]*(\.*)[ \t]*([\w.]*)[ \t]*$")
_NAME = re.compile(r"(?:^|,)[\s(\"']*([\w.]+)")
_COMMENT = re.compile(r"#[^\n]*")
_FOR_TYPE_CHECKERS = re.compile(r"\nif TYPE_CHECKING:(?:\n+ [^\n]*)*")


def _imported_modules(text: str, path: Path) -> Iterator[str]:
    """The dotted names that the file's imports, at any depth and in any form, may stand for."""
    text = _COMMENT.sub("", text.replace("\r", "")).replace("\\\n", " ")
    if path.name != "__init__.py":  # which lists there the names that it imports on first use
        text = _FOR_TYPE_CHECKERS.sub("", text)
    for statement in _IMPORT.finditer(text):
        names = _NAME.findall(statement[1])
        line_start = text.rfind("\n", 0, statement.start()) + 1
        if origin := _FROM.search(text, line_start, statement.start()):
            dots, module = origin.groups()
            if dots and path.is_relative_to(_ROOT):
                package = path.relative_to(_ROOT).parts[: -len(dots)]
                module = ".".join(filter(None, (*package, module)))
            names = [module, *(f"{module}.{name}" for name in names)]
        yield from (name for name in names if name.partition(".")[0] == _PACKAGE)


@functools.cache
def _listing(folder: str) -> frozenset[str]:
    return frozenset(os.listdir(folder) if os.path.isdir(folder) else ())


@functools.cache
def _file_of(module: str) -> Path | None:
    """None for a name that is no module, such as a function's."""
    *packages, name = module.split(".")
    folder = os.path.join(_ROOT, *packages)
    if name in _listing(folder) and "__init__.py" in _listing(os.path.join(folder, name)):
        return Path(folder, name, "__init__.py")
    return Path(folder, f"{name}.py") if f"{name}.py" in _listing(folder) else None


@functools.cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """A file's digest, and the files of the package that it imports."""
    data = path.read_bytes()
    files = map(_file_of, _imported_modules(data.decode(errors="replace"), path))
    return hashlib.sha256(data).digest(), [file for file in dict.fromkeys(files) if file]


@functools.cache
def sources_digest(path: Path) -> str:
    """A digest of the file and of all that it imports from the package."""
    files, seen = [path], {path}
    for file in files:
        files += [found for found in _source(file)[1] if found not in seen]
        seen.update(_source(file)[1])
    return hashlib.sha256(b"".join(_source(file)[0] for file in files)).hexdigest()


def _folders(source: Path) -> list[Path]:
    """Where to look, in order. A folder that cannot be written to is still read."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR) / "pdip_numba"]
    user_wide = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir) / "pdip_numba"
    return [source.parent / "__pycache__", user_wide]


def _checksum(file: Path, data: bytes) -> bytes:
    """It covers the name too, so that a file cannot pass for one that was made for other use."""
    return hashlib.sha256(file.name.encode() + data).digest()


class KernelCache:
    """The machine code of one kernel, in a file whose name says what it was made from, and for."""

    _has_warned = False

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename).resolve()
        module = function.__module__.removeprefix(f"{_PACKAGE}.")  # Windows limits a path's length
        self._name = re.sub(r"[<>]", "", f"{module}.{function.__qualname__}")
        self._prebuilt: list[Path] = []
        self._own: list[Path] = []
        with contextlib.suppress(OSError):  # without its source, a change would go unnoticed
            ending = f"{sources_digest(source)[:20]}.kernel"
            if PREBUILT_KEY:
                self._prebuilt = [PREBUILT_FOLDER / f"{self._name}-{PREBUILT_KEY}-{ending}"]
            self._own = [place / f"{self._name}-{HOST_KEY}-{ending}" for place in _folders(source)]

    def path(self) -> Path | None:
        """The file that holds the kernel, if there is one."""
        return next(filter(os.path.isfile, self._prebuilt + self._own), None)

    def load(self) -> Any:
        for file in self._prebuilt + self._own:
            with contextlib.suppress(OSError):
                stored = file.read_bytes()
                checksum, data = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
                if checksum == _checksum(file, data):
                    return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(data))
        return None

    def save(self, result: Any) -> None:
        """Where no folder takes it, the next process compiles again."""
        data = dumps(result._reduce())
        for file in self._own:
            partial = file.with_name(f"{uuid.uuid4().hex}.partial")
            try:
                file.parent.mkdir(parents=True, exist_ok=True)
                for outdated in file.parent.glob(f"{self._name}-{HOST_KEY}-*.kernel"):
                    with contextlib.suppress(OSError):  # on Windows, while another process reads it
                        outdated.unlink()
                partial.write_bytes(_checksum(file, data) + data)
                partial.replace(file)
                return
            except OSError:
                with contextlib.suppress(OSError):
                    partial.unlink()
        if not KernelCache._has_warned:
            KernelCache._has_warned = True
            warnings.warn(self._why_not_saved(), RuntimeWarning, stacklevel=2)

    def _why_not_saved(self) -> str:
        if self._own:
            cause = f"it cannot write to {' or '.join(str(file.parent) for file in self._own)}"
            remedy = "Set the environment variable NUMBA_CACHE_DIR to a writable folder"
        else:
            cause = "it cannot read its own source files"
            remedy = "Install it as ordinary .py files"
        return (
            f"pdip_numba must compile its solver again in every run, which is slow, because "
            f"{cause}. {remedy}, and run `pdip warmup` once."
        )
