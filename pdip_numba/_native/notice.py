"""Tell whoever is waiting that kernels are being compiled. Pipes and log files get nothing."""

import contextlib
import math
import os
import sys
import time
from collections.abc import Iterator

_FRONT_ENDS = ("ipykernel", "marimo", "idlelib")  # which show a stream that is no terminal
_PAUSE = 5.0  # seconds; compilations that follow each other more closely are one wait to the user
_quiet_until = -math.inf


def _is_watched() -> bool:
    in_front_end = any(name in sys.modules for name in _FRONT_ENDS)
    return in_front_end or "PYCHARM_HOSTED" in os.environ or sys.stderr.isatty()


@contextlib.contextmanager
def compiling(duration: str = "half a minute") -> Iterator[None]:
    """Announce the compilation in this block, unless it continues one that was announced."""
    global _quiet_until
    if time.monotonic() > _quiet_until:
        with contextlib.suppress(AttributeError, OSError, ValueError):  # no stream, or a closed one
            if _is_watched():
                sys.stderr.write(
                    f"pdip_numba: compiling for this machine, which may take {duration}. "
                    "Later runs reuse the result.\n"
                )
                sys.stderr.flush()
    _quiet_until = math.inf
    try:
        yield
    finally:
        _quiet_until = time.monotonic() + _PAUSE
