"""The few building blocks that all compiled code in the package is written with. Internal.

- ``@kernel`` marks a nopython function; its annotations are its one signature.
- A ``Vector`` is a pointer and a length, and a ``Record`` is a pointer to a C struct. Neither
  is reference counted, so passing them around costs nothing.
- Memory comes from an ``Arena`` during set-up and is freed with it. A kernel has no other way
  to allocate.
- A ``Callback`` is the one C signature through which the core reaches code compiled elsewhere.
"""

from pdip_numba._native.arena import (
    Arena,
    OwnedArena,
    allocate,
    grown,
    grown_floats,
    new_floats,
    new_indices,
    new_longs,
)
from pdip_numba._native.arithmetic import (
    float_bits,
    float_from_bits,
    is_finite,
    larger,
    larger_magnitude,
    smaller,
)
from pdip_numba._native.calls import (
    Callback,
    Outcome,
    call,
    compiled_callback,
    python_callback,
    take_exception,
)
from pdip_numba._native.clock import now
from pdip_numba._native.kernels import kernel
from pdip_numba._native.records import Record, address_of, clear, record_at
from pdip_numba._native.vector_ops import copy, dot, fill, max_norm
from pdip_numba._native.vectors import Bytes, Floats, Indices, Longs, data_address, floats_at

__all__ = [
    "Arena",
    "Bytes",
    "Callback",
    "Floats",
    "Indices",
    "Longs",
    "Outcome",
    "OwnedArena",
    "Record",
    "address_of",
    "allocate",
    "call",
    "clear",
    "compiled_callback",
    "copy",
    "data_address",
    "dot",
    "fill",
    "float_bits",
    "float_from_bits",
    "floats_at",
    "grown",
    "grown_floats",
    "is_finite",
    "kernel",
    "larger",
    "larger_magnitude",
    "max_norm",
    "new_floats",
    "new_indices",
    "new_longs",
    "now",
    "python_callback",
    "record_at",
    "smaller",
    "take_exception",
]
