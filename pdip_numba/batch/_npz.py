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
from pdip_numba.batch._columns import Columns, analysis_fields, fields
from pdip_numba.callbacks._interface import Function
from pdip_numba.ipm._codes import Cause, Status
from pdip_numba.model import _validation as check
from pdip_numba.model._forms import Form, Forms
from pdip_numba.reporting._messages import Labels, with_notes
from pdip_numba.solving._analysis import Wanted

FORMAT, VERSION = "pdip_numba batch", 2  # which added names, shapes, covariances and sensitivities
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


def write_npz(
    path: Path, columns: Columns, errors: dict[int, str], labels: Labels, wanted: Wanted
) -> None:
    """Write beside `path` and then rename, so that a failure leaves an older file whole."""
    header = {"format": FORMAT, "version": 1, "release": __version__, **labels._asdict()}
    if labels.forms is not None or wanted != Wanted():  # otherwise older releases can read it
        header |= {"version": VERSION, **_forms_as_json(labels, wanted)}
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


def read_npz(path: Path) -> tuple[Columns, dict[int, str], Labels, Wanted]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                return _read(archive)
        except _FAULTS as error:
            raise ValueError(f"cannot load {path} as a saved BatchResult: {error}") from error


def _read(archive: Any) -> tuple[Columns, dict[int, str], Labels, Wanted]:
    header = json.loads(archive["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] not in range(1, VERSION + 1):
        raise ValueError(
            f"it has version {header['version']} of the format, but this release reads only "
            f"versions up to {VERSION}; upgrade pdip_numba"
        )
    n, m = int(header["n"]), int(header["m"])
    variable_names = check.name_list(header["variable_names"], n, "variable_names")
    labels = Labels(n, m, variable_names, check.name_list(header["row_names"], m, "row_names"))
    wanted = Wanted()
    if header["version"] >= 2:
        labels, wanted = _forms_from_json(header, labels)
    count, columns = len(archive["status"]), {}
    for name, dtype, shape, _ in (*fields(n, m), *analysis_fields(wanted, n, m)):
        columns[name] = array = archive[name]
        if array.shape != (count, *shape) or array.dtype != dtype:
            raise ValueError(f"{name} is not an array of {dtype} with shape {(count, *shape)}")
        if name in _CODES and not np.isin(array, list(_CODES[name])).all():
            raise ValueError(f"{name} holds codes that this release does not know")
    errors = {int(index): str(text) for index, text in header["errors"].items()}
    return columns, errors, labels, wanted


def _forms_as_json(labels: Labels, wanted: Wanted) -> dict[str, Any]:
    parameters = 0 if wanted.parameters is None else wanted.parameters.form.size
    forms = labels.forms or Forms.flat(labels.n, labels.m, parameters)
    selected = [k and (list(k.form.parts) if k.form.is_named else True) for k in wanted]
    return {
        "forms": {name: form.description() for name, form in forms._asdict().items()},
        **dict(zip(("covariance", "sensitivity"), selected)),
    }


def _forms_from_json(header: dict[str, Any], labels: Labels) -> tuple[Labels, Wanted]:
    titles = [form.title for form in Forms.flat(0, 0, 0)]
    described = [header["forms"][name] for name in Forms._fields]
    for name, shape, _ in (part for parts in described for part in parts):
        if not (isinstance(name, str) and all(type(k) is int and k >= 0 for k in shape)):
            raise ValueError(f"{name!r} with shape {shape} is no part of a vector")
    forms = Forms(*map(Form, titles, described))
    if (forms.x.size, forms.rows.size) != labels[:2]:
        raise ValueError("its names and shapes do not fit its sizes")
    wanted = Wanted.read(forms, header["covariance"], header["sensitivity"])
    return with_notes(labels, None if all(form.is_flat for form in forms) else forms), wanted
