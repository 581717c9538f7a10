"""Let a function that logs, prints or keeps results be traced.

In the sandbox its writes go to copies, and its output goes nowhere. The real function is then
called beside its trace (`_plan._effects`), so that the effects happen at each point, with real
numbers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba.derivatives.tracing._record import ACTIVE, refuse
from pdip_numba.derivatives.tracing._values import UNSEEN

_OUTPUT = {
    "logging": "debug info warning warn error critical exception log",
    "_io": "write writelines flush close",
    "io": "write writelines flush close",
    "tempfile": "write writelines flush",
    "_csv": "writerow writerows",
    "csv": "writerow writerows",
    "pprint": "pprint pp",
    "numpy": "save savez savez_compressed savetxt",
    "pickle": "dump",
    "_pickle": "dump",
    "json": "dump",
    "queue": "put put_nowait",
}
_CLOCKS = frozenset("time perf_counter monotonic process_time now strftime ctime".split())
CONTAINER_WRITES = frozenset("append appendleft extend add update clear __setitem__".split())


def note_effect(*_: Any, **__: Any) -> None:
    ACTIVE.get().has_effects = True


class _Sink:
    """A path, a file, a logger or a writer that the function made itself."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("_", "read")):
            raise AttributeError(name)
        return note_effect

    def __enter__(self) -> "_Sink":
        return self

    __exit__ = staticmethod(note_effect)


def open_file(file: Any, mode: str = "r", *_: Any, **__: Any) -> _Sink:
    if "r" in mode or "+" in mode:
        refuse("it reads a file")
    note_effect()
    return _Sink()


def output_call(package: str, name: str) -> Callable[..., Any] | None:
    """What stands in for a library's function that only writes something out, or tells the time."""
    if name in _OUTPUT.get(package, "").split():
        return note_effect
    if (package, name) in (
        ("logging", "getLogger"),
        ("_csv", "writer"),
        ("pathlib", "__truediv__"),
    ):
        return lambda *args, **options: _Sink()
    if package in ("time", "datetime") and name in _CLOCKS:
        return lambda *args, **options: UNSEEN
    return None


def private_copy(array: Any, copies: dict[int, Any]) -> Any:
    """Arrays that share memory get copies that do. `copies` are by the owner of the memory."""
    owner = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if not (owner.flags.c_contiguous or owner.flags.f_contiguous) or not array.size:
        return np.array(array)
    if id(owner) not in copies:
        copies[id(owner)] = np.array(owner, order="K").ravel("K")
    offset = array.__array_interface__["data"][0] - owner.__array_interface__["data"][0]
    return np.ndarray(array.shape, array.dtype, copies[id(owner)], offset, array.strides)
