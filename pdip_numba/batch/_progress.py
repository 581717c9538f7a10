"""Show how far a batch has got."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import numpy as np

Progress = bool | Callable[[int, int], object] | None

_QUIET_SECONDS = 2.0  # a bar that nobody asked for appears only in a run this long


def check_progress(progress: Progress) -> None:
    if not (progress is None or isinstance(progress, bool | np.bool_) or callable(progress)):
        raise TypeError(
            f"progress must be None, True, False or a function of (done, total), not {progress!r}"
        )


@contextlib.contextmanager
def reporter(progress: Progress, done: int, total: int) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with the number of instances that are done."""
    if callable(progress):
        yield lambda done: progress(done, total)
        return
    bar = None
    if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
        try:
            from tqdm import tqdm
        except ImportError as error:
            if progress:
                raise ImportError(
                    "progress=True needs tqdm: pip install 'pdip_numba[progress]'"
                ) from error
        else:
            delay = 0.0 if progress else _QUIET_SECONDS
            bar = tqdm(total=total, initial=done, unit=" solves", delay=delay)
    if bar is None:
        yield lambda done: None
        return
    with bar:
        yield lambda done: bar.update(done - bar.n)
