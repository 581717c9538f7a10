"""A batch's results as a .npz file, without pickle. docs/formats.md gives the layout."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pdip_numba._version import __version__
from pdip_numba.batch._columns import Columns, fields
from pdip_numba.callbacks._interface import Function
from pdip_numba.ipm._codes import Cause, Status
from pdip_numba.model import _validation as check
from pdip_numba.reporting._messages import Labels

FORMAT, VERSION = "pdip_numba batch", 1
_CODES = {"status": Status, "cause": Cause, "fault_function": Function}
_FAULTS = (
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_npz(path: Path, columns: Columns, errors: dict[int, str], labels: Labels) -> None:
    """Write beside `path` and then rename, so that a failure leaves an older file whole."""
    header = {"format": FORMAT, "version": VERSION, "release": __version__, **labels._asdict()}
    text = json.dumps({**header, "errors": dict(sorted(errors.items()))})
    arrays: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **columns}
    path = path.resolve()  # through a symbolic link, not over it
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {path.parent}")
    if path.exists() and not path.is_file():
        raise OSError(f"cannot save to {path}: it is not a regular file")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read_npz(path: Path) -> tuple[Columns, dict[int, str], Labels]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                return _read(archive)
        except _FAULTS as error:
            raise ValueError(f"cannot load {path} as a saved BatchResult: {error}") from error


def _read(archive: Any) -> tuple[Columns, dict[int, str], Labels]:
    header = json.loads(archive["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] != VERSION:
        raise ValueError(
            f"it has version {header['version']} of the format, but this release reads only "
            f"version {VERSION}; upgrade pdip_numba"
        )
    n, m = int(header["n"]), int(header["m"])
    variable_names = check.name_list(header["variable_names"], n, "variable_names")
    labels = Labels(n, m, variable_names, check.name_list(header["row_names"], m, "row_names"))
    count, columns = len(archive["status"]), {}
    for name, dtype, shape, _ in fields(n, m):
        columns[name] = array = archive[name]
        if array.shape != (count, *shape) or array.dtype != dtype:
            raise ValueError(f"{name} is not an array of {dtype} with shape {(count, *shape)}")
        if name in _CODES and not np.isin(array, list(_CODES[name])).all():
            raise ValueError(f"{name} holds codes that this release does not know")
    return columns, {int(index): str(text) for index, text in header["errors"].items()}, labels
